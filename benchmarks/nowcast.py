"""Time of a nowcast of simulated reports, from the triangle to the draws, at the defaults.

A first small fit compiles the model, and is not timed.
"""

import time

import numpy as np
import pandas as pd

import epibayes as eb
from benchmarks._common import row

MAX_DELAY = 40


def reports(dates: int) -> object:
    """Simulate waves of about 1,000 a day, with a weekend dip and a delay that drifts."""
    rng, t = np.random.default_rng(1), np.arange(dates)
    means = 900 * np.exp(0.7 * np.sin(2 * np.pi * t / 150)) * np.where(t % 7 > 4, 0.6, 1.16)
    at = np.repeat(t, rng.negative_binomial(200, 200 / (200 + means)))
    delays = rng.gamma(0.7, 9 + 2 * np.sin(at / 25)).astype(int)
    delays += ((at + delays) % 7 == 6) & (rng.random(len(at)) < 0.6)
    days = pd.DataFrame({"onset": at, "reported": at + delays}).value_counts().reset_index()
    for column in ("onset", "reported"):
        days[column] = pd.Timestamp("2021-01-04") + pd.to_timedelta(days[column], "D")
    columns = {"date_column": "onset", "report_column": "reported", "column": "count"}
    return eb.read_reports(days, **columns, shape="changes", as_of=days["onset"].max())


def timed(triangle: object, **options: int) -> tuple[float, float]:
    """Return the seconds of a nowcast, and its smallest bulk or tail ESS."""
    start = time.perf_counter()
    model = eb.models.nowcast(triangle, max_delay=MAX_DELAY, **options)
    fit = eb.fit(model, seed=1, progress=False)
    fit.nowcast()
    taken = time.perf_counter() - start
    return taken, float(fit.summary()[["ess_bulk", "ess_tail"]].min().min())


def run() -> list[dict]:
    few, many = reports(120), reports(1200)
    eb.fit(eb.models.nowcast(few, max_delay=MAX_DELAY), draws=20, tune=20, progress=False).summary()
    usual, whole = timed(few), timed(few, window=120)
    longer, longest = timed(many), timed(many, window=1200)
    return [
        row("nowcast, 120 dates by 40 delays", usual[0], "s"),
        row("the same, smallest ESS", usual[1], "draws"),
        row("the same, 1,200 dates against 120", longer[0] / usual[0], "times"),
        row("with a window of all 120 dates", whole[0], "s"),
        row("the same, smallest ESS", whole[1], "draws"),
        row("with a window of all 1,200 dates, against 120", longest[0] / whole[0], "times"),
        row("the same, smallest ESS", longest[1], "draws"),
    ]
