"""Helpers that several test files share."""

from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]
REAL_DATA = ROOT.parent / "shared" / "data"


def real_data(name):
    """Return the path of a real data file, or skip the test where the data are absent."""
    path = REAL_DATA / name
    if not path.exists():
        pytest.skip(f"needs the data file {name}")
    return path


def assert_matches(summary, reference):
    """Check means against {name: (mean, sd)} to 0.15 posterior sd, and sds to a fifth."""
    for name, (mean, sd) in reference.items():
        assert summary.loc[name, "mean"] == pytest.approx(mean, abs=0.15 * sd), name
        assert summary.loc[name, "sd"] == pytest.approx(sd, rel=0.2), name


def assert_converged(fit):
    """Check R-hat, the bulk ESS and the share of divergent draws."""
    summary, statistics = fit.summary(), fit.groups["sample_stats"]
    assert summary["r_hat"].max() <= 1.01
    assert summary["ess_bulk"].min() >= 400
    assert "diverging" not in statistics or statistics["diverging"].mean() < 0.0005


def unwrapped(result):
    """Return a printed result on one line, since its breaks move with the numbers in it."""
    return " ".join(str(result).split())


def slopes(function, point, step=1e-6):
    """Return a gradient by central differences."""
    offsets = step * np.eye(len(point))
    return np.array([function(point + e) - function(point - e) for e in offsets]) / (2 * step)
