"""``epibayes fit``: one model on one series, or on every region of a table."""

from typing import Any

import click

from epibayes.cli.common import executor_options, out_option, say, show
from epibayes.cli.model_options import forecast_option, model_options, sampling_options
from epibayes.cli.reading_options import reading_options
from epibayes.cli.scenarios import scenario_options
from epibayes.cli.series_options import read_with_columns, series_options


@click.command("fit")
@click.argument("model")
@click.argument("data", nargs=-1, required=True)
@model_options
@sampling_options
@forecast_option
@scenario_options
@click.option(
    "--by",
    metavar="COLUMN",
    help="Fit each region that COLUMN names; with renewal and --set by=region, all together.",
)
@out_option("results")
@series_options
@reading_options
@executor_options
def command(model: str, data: Any, forecast: int, by: str | None, out: str, **running: Any) -> None:
    """Fit MODEL to DATA, and write the posterior, a summary and a report.

    MODEL is one of ode-sir, sirh, delayed-deaths-sir, poisson-sir, death-deconvolution, renewal,
    seireir, seapird, pooled-trend and compartmental. DATA is a file, an address, - for standard
    input, or a built-in example such as nyc_admissions. Several series, each in a file of its own,
    are written as cases=FILE deaths=FILE.
    """
    options, settings, reading = map(running.pop, ("options", "settings", "reading"))
    scenarios = running.pop("scenarios")
    counts, options = read_with_columns(data, running.pop("several"), reading, by, options)

    from epibayes.files import check_folder
    from epibayes.fitting import fit
    from epibayes.models.registry import factory_named, traits_of
    from epibayes.workflows.outputs import write_outputs
    from epibayes.workflows.regions.fits import fit_regions
    from epibayes.workflows.scenarios import planned

    build, folder = factory_named(model), check_folder(out)
    if by is not None and not traits_of(build).asked_to_pool(options):
        if scenarios:
            raise click.UsageError(
                "Scenarios are compared on one fit. Fit the regions without them, and then give "
                "a region's folder to `epibayes scenarios`."
            )
        running.update(seed=settings.pop("seed", None), forecast=forecast, out=folder)
        say(fit_regions(model, counts, options=options, fit_options=settings, **running))
        show(folder / "index.html")
        return
    built = build(counts, **options)
    plan = planned(built, scenarios, forecast or None)
    result = fit(built, **settings)
    report = write_outputs(result, folder, forecast=forecast or None, plan=plan)
    say(result)
    if plan is not None:
        say(f"The scenarios are compared in the report, and in {folder / 'scenarios.csv'}.")
    show(report)
