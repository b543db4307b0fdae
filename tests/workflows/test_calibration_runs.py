"""The calibration runs of docs/calibration.md. Add -s to see their results."""

import pytest

import epibayes as eb

RENEWAL_PRIORS = {
    "initial_infections": "LogNormal(4, 0.5)",
    "initial_R": "LogNormal(0, 0.15)",
    "walk_sd": "HalfNormal(0.1)",
    "k": "LogNormal(3, 0.5)",
}
# For each factory: the template, which gives only the length, and the options
CASES = {
    "ode_sir": ([1] * 14, {"population": 763}),
    "sirh": ([1] * 15, {"population": 8_500_000}),
    "poisson_sir": ([1] * 30, {"population": 5000, "initial_infected": 50, "change_points": [15]}),
    "delayed_deaths_sir": (
        [0] * 40 + [1] * 30,
        {"population": 60e6, "likelihood": "daily", "introduction": 0},
    ),
    "renewal": (
        [50] * 28,
        {
            "generation_interval": [0, 0.3, 0.4, 0.3],
            "delay": [0.3, 0.4, 0.3],
            "knot_days": 7,
            "priors": RENEWAL_PRIORS,
        },
    ),
}
SETTINGS = {
    "nuts": {"draws": 400, "tune": 300, "searches": 8},
    "metropolis": {"draws": 150, "tune": 100, "searches": 8},
}


def calibrated(name, sampler, **more):
    counts, options = CASES[name]
    return eb.calibrate(
        name, counts, sampler=sampler, seed=1, settings=SETTINGS[sampler], **options, **more
    )


@pytest.mark.slow
@pytest.mark.parametrize("sampler", SETTINGS)
@pytest.mark.parametrize("name", CASES)
def test_200_replicates_give_uniform_ranks(name, sampler):
    result = calibrated(name, sampler, replicates=200)
    print(f"\n{name}, {sampler}: {result}")
    assert result.ok
