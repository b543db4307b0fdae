import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def weekly():
    """Two seasons and a half of five regions, with one epidemic that they share."""
    rng = np.random.default_rng(5)
    dates = pd.date_range("2021-07-03", periods=130, freq="7D", name="date")
    shared = 1.3 * np.cos(2 * np.pi * (np.arange(130) - 26) / 52.18)
    sizes = {"01": 8, "02": 40, "04": 150, "NA": 400, "=A/B $x$": 900}
    own = rng.normal(0, 0.06, (130, 5)).cumsum(axis=0) / 2
    means = np.exp(shared[:, None] + own) * list(sizes.values())
    return pd.DataFrame(rng.poisson(means), dates, list(sizes)).astype(float)


@pytest.fixture(scope="session")
def daily():
    """Forty days of a growing and of a shrinking epidemic."""
    rng = np.random.default_rng(6)
    means = np.exp(np.outer(np.arange(40), [0.05, -0.04])) * [50, 600]
    dates = pd.date_range("2020-03-01", periods=40, name="date")
    return pd.DataFrame(rng.poisson(means), dates, ["Up", "../Down <b>"]).astype(float)


@pytest.fixture(scope="session")
def quick():
    """Keywords that make a small model quick to fit."""
    settings = {"draws": 200, "tune": 200, "chains": 2, "searches": 0}
    return {"options": {"population": 1e7}, "fit_options": settings, "workers": 1, "seed": 1}
