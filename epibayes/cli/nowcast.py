"""``epibayes nowcast``: eventual counts from late reports, or a backtest of those."""

from typing import Any

import click

from epibayes.cli.common import (
    Keywords,
    check_not_overwritten,
    executor_options,
    out_option,
    say,
    show,
)
from epibayes.cli.model_options import forecast_option, model_options, sampling_options
from epibayes.cli.reading_options import read_triangle, report_options

_COUNT = click.IntRange(min=1)


@click.command("nowcast")
@click.argument("data")
@report_options
@click.option(
    "--max-delay",
    type=_COUNT,
    metavar="N",
    help="The longest delay to allow for, in days or weeks; by default that by which 99% are in.",
)
@click.option(
    "--model",
    default="nowcast",
    show_default=True,
    metavar="MODEL",
    help="With renewal, it also estimates Rt.",
)
@model_options
@sampling_options
@forecast_option
@click.option(
    "--backtest",
    "origins",
    type=_COUNT,
    metavar="N",
    help="Score nowcasts from N past releases against the uncorrected counts.",
)
@click.option(
    "--origin",
    "dates",
    multiple=True,
    metavar="DATE",
    help="Score the nowcast from this release. Repeat it for more, in place of --backtest.",
)
@click.option("--every", type=_COUNT, metavar="N", help="Releases between origins: 1; 4 if daily.")
@out_option(None)
@executor_options
def command(
    data: str,
    model: str,
    reading: Keywords,
    options: Keywords,
    settings: Keywords,
    max_delay: int | None,
    forecast: int,
    origins: int | None,
    dates: Any,
    out: str | None,
    **running: Any,
) -> None:
    """Estimate the counts that the latest dates of DATA will have once late reports are in.

    DATA is a line list with the dates of event and report, counts by both dates, or successive
    releases. The folder nowcast, or --out, gets nowcast.csv, the posterior and a report. A backtest
    goes to the folder backtest, and a second run does only what the first left unfinished.
    """
    is_backtest = bool(origins or dates)
    if dates and (origins or running["every"]):
        raise click.UsageError("--origin names the dates, so leave out --backtest and --every.")
    if is_backtest and forecast:
        raise click.UsageError("A backtest scores nowcasts alone, so leave out --forecast.")
    if not is_backtest and any(value is not None for value in running.values()):
        raise click.UsageError("--every, --workers and --scheduler are for --backtest.")
    if max_delay is not None and options.setdefault("max_delay", max_delay) != max_delay:
        raise click.UsageError("--max-delay and --set max_delay differ. Give one of them.")

    from epibayes.files import check_folder

    folder = check_folder(out or ("backtest" if is_backtest else "nowcast"))
    check_not_overwritten(data, folder / ("nowcasts.csv" if is_backtest else "nowcast.csv"))
    reports, notes = read_triangle(data, reading)

    from epibayes.fitting import fit
    from epibayes.models.registry import factory_named
    from epibayes.workflows.forecasts.backtests import backtest
    from epibayes.workflows.forecasts.nowcasts import nowcast_model
    from epibayes.workflows.outputs import write_outputs

    if is_backtest:
        running.update(origins=dates or origins, seed=settings.pop("seed", None), out=folder)
        say(backtest(reports, model, options=options, fit_options=settings, **running))
        show(folder / "report.html")
        return
    for note in notes:
        say(note)
    result = fit(nowcast_model(factory_named(model), reports, options), **settings)
    report = write_outputs(result, folder, forecast=forecast or None, reports=reports)
    say(result)
    say(f"The eventual counts are in {folder / 'nowcast.csv'}.")
    show(report)
