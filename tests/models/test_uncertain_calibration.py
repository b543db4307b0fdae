"""Calibration of `renewal` with an uncertain generation interval. Add -s to see the result."""

import pytest

import epibayes as eb

# Those of the runs in tests/workflows/test_calibration_runs.py
PRIORS = {
    "initial_infections": "LogNormal(4, 0.5)",
    "initial_R": "LogNormal(0, 0.15)",
    "walk_sd": "HalfNormal(0.1)",
    "k": "LogNormal(3, 0.5)",
}
INTERVAL = "Gamma(mean=LogNormal(1.2, 0.2), sd=LogNormal(0.3, 0.2), correlation=0.5)"


@pytest.mark.slow
def test_200_replicates_give_uniform_ranks():
    options = {"generation_interval": INTERVAL, "delay": [0.3, 0.4, 0.3], "knot_days": 7}
    result = eb.calibrate(
        "renewal",
        [50] * 28,
        replicates=200,
        options=options | {"priors": PRIORS},
        fit_options={"draws": 400, "tune": 300, "searches": 8},
        seed=1,
        workers=1,
        progress=False,
    )
    print(f"\n{result}\n{result.table.round(3)}")
    assert {"generation_interval_mean", "generation_interval_sd"} <= set(result.ranks)
    assert result.ok
