"""``epibayes forecast``: quantiles in the format of the FluSight hub."""

from typing import Any

import click

from epibayes.cli.common import check_not_overwritten, executor_options, say, show, with_options
from epibayes.cli.model_options import model_options, sampling_options
from epibayes.cli.reading_options import reading_options, say_notes
from epibayes.data.limits import MAX_INTERVALS_AHEAD

# The options that `forecast` and `backtest` share
forecast_options = with_options(
    click.option("--by", metavar="COLUMN", help="The column that names the regions."),
    click.option(
        "--model",
        default="pooled-trend",
        show_default=True,
        metavar="MODEL",
        help="Any model of `epibayes fit`. The default pools the regions, and works in weeks.",
    ),
    click.option(
        "--horizons",
        type=click.IntRange(1, MAX_INTERVALS_AHEAD),
        default=4,
        metavar="N",
        help="Intervals to look ahead. The default, 4, gives the horizons 0 to 3.",
    ),
    click.option(
        "--target",
        default="wk inc flu hosp",
        show_default=True,
        metavar="NAME",
        help="The hub's name for what is forecast.",
    ),
    *(model_options, sampling_options, reading_options, executor_options),
)


@click.command("forecast")
@click.argument("data")
@click.option("--out", metavar="FILE.csv", help="The file to write; by default, standard output.")
@click.option("--report", metavar="FILE.html", help="Also write a page that draws the forecasts.")
@forecast_options
def command(data: str, out: str | None, report: str | None, by: str | None, **more: Any) -> None:
    """Forecast DATA, and write quantiles in the format of the FluSight hub.

    The reference date, horizon 0, is one interval after the last count.
    """
    from epibayes.files import check_file

    for path in map(check_file, filter(None, (out, report))):
        check_not_overwritten(data, path)

    from epibayes.data.gridding import label
    from epibayes.data.notes import counted
    from epibayes.report.verdict import assumed_in
    from epibayes.workflows.forecasts import hub, quantiles
    from epibayes.workflows.forecasts.rounds import read_named

    target, settings, reading = map(more.pop, ("target", "settings", "reading"))
    regions = read_named(data, by, reading)
    if by is None:
        say_notes(*regions.values())
    seed = settings.pop("seed", None)
    table = quantiles.forecast_quantiles(regions, seed=seed, fit_options=settings, **more)
    if out is None:
        click.echo(hub.hub_text(table, target), nl=False)
    else:
        show(hub.write_hub_file(table, out, target=target))
    if report is not None:
        say(quantiles.write_report(table, regions, report))
    verdicts = table.attrs["verdicts"].values()
    for note in table.attrs["notes"]:
        say(note)
    for assumed in assumed_in(verdicts):
        say(assumed.text)
    say(
        f"Forecast {counted(table['location'].nunique(), 'location')} with the reference date "
        f"{label(table['reference_date'].iloc[0])}. {sum(v.ok for v in verdicts)} of "
        f"{counted(len(verdicts), 'fit')} passed every check."
    )
