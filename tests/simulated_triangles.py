"""A simulated table of late reports, for the tests of nowcast backtests and of the command."""

import numpy as np
import pandas as pd

MAX_DELAY = 6
QUICK = {"draws": 150, "tune": 150, "chains": 2}
# The last two delays lie beyond MAX_DELAY.
_CHANCES = np.array([0.3, 0.25, 0.17, 0.1, 0.07, 0.04, 0.03, 0.02, 0.02])


def late_reports(dates=40, step=1, size=150, seed=1):
    """Return counts by ``onset`` and ``reported``, as they stand on the last date."""
    rng = np.random.default_rng(seed)
    onsets = pd.date_range("2024-01-06", periods=dates, freq=f"{step}D")
    totals = rng.poisson(size * np.exp(0.02 * np.arange(dates)))
    table = pd.DataFrame({"onset": onsets.repeat(len(_CHANCES))})
    delays = np.tile(np.arange(len(_CHANCES)), dates)
    table["reported"] = table["onset"] + pd.to_timedelta(step * delays, unit="D")
    table["cases"] = rng.multinomial(totals, _CHANCES).ravel()
    return table[table["reported"] <= onsets[-1]].reset_index(drop=True)


def in_two_strata(names, **shape):
    """Return such a table with a column ``age``."""
    parts = [late_reports(size=100 * n, seed=n, **shape) for n in (1, 2)]
    return pd.concat([part.assign(age=name) for part, name in zip(parts, names, strict=True)])
