"""``epibayes fit``: one model on one series, or on every region of a table."""

from typing import Any

import click

from epibayes.cli.common import executor_options, out_option, say, show
from epibayes.cli.model_options import forecast_option, model_options, sampling_options
from epibayes.cli.reading_options import reading_options, say_notes


@click.command("fit")
@click.argument("model")
@click.argument("data")
@model_options
@sampling_options
@forecast_option
@click.option(
    "--by",
    metavar="COLUMN",
    help="Fit each region that COLUMN names; with renewal and --set by=region, all together.",
)
@out_option("results")
@reading_options
@executor_options
def command(model: str, data: str, forecast: int, by: str | None, out: str, **running: Any) -> None:
    """Fit MODEL to DATA, and write the posterior, a summary and a report.

    MODEL is one of ode-sir, sirh, delayed-deaths-sir, poisson-sir, death-deconvolution, renewal,
    seireir, seapird, pooled-trend and compartmental. DATA is a file, an address, - for standard
    input, or a built-in example such as nyc_admissions.
    """
    from epibayes.data.reading import read_counts, read_regions

    options, settings, reading = map(running.pop, ("options", "settings", "reading"))
    counts = read_counts(data, **reading) if by is None else read_regions(data, by=by, **reading)

    from epibayes.files import check_folder
    from epibayes.fitting import fit
    from epibayes.models.registry import factory_named, traits_of
    from epibayes.workflows.outputs import write_outputs
    from epibayes.workflows.regions.fits import fit_regions

    build, folder = factory_named(model), check_folder(out)
    if by is not None and not traits_of(build).asked_to_pool(options):
        running.update(seed=settings.pop("seed", None), forecast=forecast, out=folder)
        say(fit_regions(model, counts, options=options, fit_options=settings, **running))
        show(folder / "index.html")
        return
    if not isinstance(counts, dict):
        say_notes(counts)
    result = fit(build(counts, **options), **settings)
    report = write_outputs(result, folder, forecast=forecast)
    say(result)
    show(report)
