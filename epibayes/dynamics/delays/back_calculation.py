"""A rough curve of the daily events behind delayed counts."""

import numpy as np
from scipy import linalg, ndimage

_ROUNDS = 40
# Bends that are sharper than this share of the delay's sd leave no mark on the counts.
_BLUR = 0.3


def rough_log_events(counts: np.ndarray, pmf: np.ndarray, stiffness: float) -> np.ndarray:
    """Return the log events by day, by Fisher scoring on Poisson counts with NaN for missing.

    `stiffness` is the penalty on the square of each day's change in the growth rate. As under a
    flat prior on the simplex, each day has one event more, which keeps unseen days from emptying.
    """
    days, seen = len(counts), ~np.isnan(counts)
    delayed = linalg.toeplitz(np.pad(pmf, (0, days))[:days], np.zeros(days))[seen]
    bends = np.diff(np.eye(days), 2, axis=0)
    penalty, y = 2 * stiffness * bends.T @ bends, counts[seen]
    logs = np.full(days, np.log(y.mean()))
    for _ in range(_ROUNDS):
        events = np.exp(logs)
        slopes, even = delayed * events, days * events / events.sum()
        mean = slopes.sum(axis=1) + 1e-9
        score = slopes.T @ (y / mean - 1) + 1 - even - penalty @ logs
        information = slopes.T @ (slopes / mean[:, None]) + np.diag(1 + even) + penalty
        step = np.linalg.solve(information, score)
        logs += step / max(1, abs(step).max())
    lags = np.arange(len(pmf))
    sd = np.sqrt(max(pmf @ lags**2 - (pmf @ lags) ** 2, 0))
    return ndimage.gaussian_filter1d(logs, max(_BLUR * sd, 0.5), mode="nearest")
