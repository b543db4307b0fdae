"""The delayed-deaths model against SciPy and the reference's two modes."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from support import assert_converged, assert_matches, real_data

import epibayes as eb
from epibayes.compiling.interpreter import evaluate

MAIN = {
    "R0": (2.35, 0.19),
    "infectious_period": (3.29, 0.45),
    "rho": (1.35e-4, 0.14e-4),
    "eta": (0.138, 0.007),
    "psi": (13.4, 1.2),
}


@pytest.mark.parametrize("likelihood", ["cumulative", "daily"])
def test_expected_deaths_follow_removals_by_a_fractional_delay(likelihood):
    deaths = pd.Series(np.ones(40), pd.date_range("2020-03-01", periods=40))
    options = {"likelihood": likelihood, "introduction": "2020-02-10", "population": 1e6}
    model = eb.models.delayed_deaths_sir(deaths, **options)
    at = {"R0": 2.5, "infectious_period": 4.0, "rho": 0.01, "eta": 0.1, "psi": 23.3}
    (found,) = evaluate([model["expected"]], {model[n]: np.array(v) for n, v in at.items()})

    def sir(t, y):
        return np.array([-2.5 * y[0] / 1e6, 2.5 * y[0] / 1e6 - 1, 1]) * y[1] / 4

    path = solve_ivp(sir, (0, 60), [1e6 - 1, 1, 0], dense_output=True, rtol=1e-10, atol=1e-10).sol
    dead = 0.001 * path(np.maximum(np.arange(-1, 40) + 20 - 23.3, 0))[2]
    np.testing.assert_allclose(
        found, dead[1:] if likelihood == "cumulative" else np.diff(dead), rtol=1e-4
    )


def test_the_introduction_is_estimated_only_where_deaths_begin_early():
    early, late = (eb.models.delayed_deaths_sir([0] * n + [1, 2], population=1e4) for n in (10, 35))
    assert "introduction" in [rv.name for rv in early.free_RVs]
    assert "introduction is estimated" in early.blueprint.notes[0]
    assert "introduction" not in [rv.name for rv in late.free_RVs]


def test_a_blank_breaks_the_running_total():
    with pytest.raises(eb.DataError, match='likelihood="daily"'):
        eb.models.delayed_deaths_sir([1, np.nan, 2, 3], population=1e4)


@pytest.mark.slow
def test_new_york_needs_no_download():
    model = eb.models.delayed_deaths_sir(eb.example("nyc_deaths"), likelihood="daily")
    assert_converged(eb.fit(model, seed=1))


@pytest.fixture(scope="module")
def uk():
    path = real_data("uk_covid_vintage_2020-03-27.csv")
    deaths = eb.read_counts(path, column="cumulative_deaths", cumulative=True, start="2020-01-26")
    return eb.models.delayed_deaths_sir(deaths, population=60e6)


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(s, marks=pytest.mark.slow) for s in range(2, 11))]
)
def test_the_uk_fit_lands_in_the_main_mode_and_reports_the_other(uk, seed):
    result = eb.fit(uk, seed=seed)
    assert_matches(result.summary(), MAIN)
    assert_converged(result)
    assert result.summary().loc["already_infected", "mean"] == pytest.approx(0.86, abs=0.01)
    assert result.modes[1]["log_mass"] == pytest.approx(-31, abs=1.5)
    assert "another mode" in str(result.diagnose())
    assert "posterior of rho conflict" in result.diagnose().problems[0].text
    assert 20 < result.forecast(2).median() < 200  # new deaths, not the running total of 580


@pytest.mark.slow
def test_the_posts_sampler_stays_in_the_lesser_mode(uk):
    comparison = eb.compare_samplers(uk, ["nuts", "paper"], seed=1)
    lesser = {"R0": (2.18, 0.16), "infectious_period": (4.31, 0.59), "psi": (12.9, 1.3)}
    for name, (mean, sd) in lesser.items():
        row = comparison.fits["paper"].summary().loc[name]
        assert row["mean"] == pytest.approx(mean, abs=4 * sd / np.sqrt(row["ess_bulk"]) + 0.05 * sd)
    assert "sit in different modes" in str(comparison)
