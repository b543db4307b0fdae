"""``epibayes backtest``: forecasts from past dates, scored."""

from pathlib import Path
from typing import Any

import click

from epibayes.cli.common import Keywords, out_option, say, show
from epibayes.cli.forecast import forecast_options

_COUNT = click.IntRange(min=1)


@click.command("backtest")
@click.argument("data")
@click.option("--as-of-column", metavar="COLUMN", help="The column that dates each release.")
@click.option(
    "--origins",
    type=_COUNT,
    metavar="N",
    help="How many of the latest origins to take; by default every release, or else 10.",
)
@click.option(
    "--origin",
    "dates",
    multiple=True,
    metavar="DATE",
    help="Fit the counts up to this date. Repeat it for more, in place of --origins.",
)
@click.option("--every", type=_COUNT, metavar="N", help="Intervals between origins: 1, or 7 days.")
@click.option("--window", type=_COUNT, metavar="N", help="Fit only the last N intervals each time.")
@click.option("--truth", metavar="FILE", help="Score against these counts, not the latest in DATA.")
@click.option(
    "--others",
    multiple=True,
    metavar="PATH",
    help="A file or folder of other teams' forecasts, to score too. Repeat it for more.",
)
@click.option(
    "--baseline",
    default="flat",
    show_default=True,
    metavar="MODEL",
    help="What relative WIS refers to: flat, or a model among --others.",
)
@out_option("backtest")
@forecast_options
def command(
    data: str, origins: int | None, dates: Any, others: Any, settings: Keywords, **more: Any
) -> None:
    """Forecast DATA from past dates, with only what was known then, and score the forecasts.

    A second run with the same --out does only what the first left unfinished.
    """
    if dates and (origins or more["every"]):
        raise click.UsageError("--origin names the dates, so leave out --origins and --every.")
    from epibayes.workflows.forecasts.backtests import backtest

    more.update(origins=dates or origins, others=others or None, seed=settings.pop("seed", None))
    say(backtest(data, fit_options=settings, **more))
    show(Path(more["out"]) / "report.html")
