"""The Poisson-day model against its conjugate posterior, simulations and the reference."""

import numpy as np
import pytest
from scipy import stats
from support import assert_converged, real_data

import epibayes as eb
from epibayes.dynamics.compartments import SIR
from epibayes.models._poisson_sir.days import impute_recoveries

US_CHANGES = ["2020-10-19", "2021-05-23", "2021-07-13", "2021-11-01"]


def outbreak(people, first, days):
    rates = {"beta": np.repeat([0.15, 0.1], days // 2), "gamma": 0.05}
    path = eb.gillespie(SIR, rates, {"S": people - first, "I": first}, days, seed=1)
    options = {
        "recoveries": path["recovery"],
        "initial_infected": first,
        "change_points": [days // 2],
    }
    return path, eb.models.poisson_sir(path["infection"], population=people, **options)


def assert_conjugate(result, path, people):
    exposure, half = path["S"] * path["I"] / people, len(path) // 2
    exact = {
        "beta[0]": (2 + path["infection"][:half].sum(), 5 + exposure[:half].sum()),
        "beta[1]": (2 + path["infection"][half:].sum(), 5 + exposure[half:].sum()),
        "gamma": (20 + path["recovery"].sum(), 95 + path["I"].sum()),
    }
    for name, (shape, rate) in exact.items():
        row, sd = result.summary().loc[name], np.sqrt(shape) / rate
        assert row["mean"] == pytest.approx(shape / rate, abs=4 * sd / np.sqrt(row["ess_bulk"]))
        assert row["sd"] == pytest.approx(sd, rel=4 / np.sqrt(row["ess_tail"]))
        assert result.tables["Exact posterior"].loc[name, "mean"] == pytest.approx(shape / rate)


@pytest.mark.parametrize("sampler", ["nuts", "paper"])
def test_a_village_has_the_conjugate_posterior(sampler):
    path, model = outbreak(300, 5, 60)
    assert_conjugate(eb.fit(model, sampler, seed=1), path, 300)


def test_a_nation_has_the_conjugate_posterior_and_its_rates_are_recovered():
    path, model = outbreak(330_000_000, 20_000, 60)
    result = eb.fit(model, seed=1)
    assert_conjugate(result, path, 330_000_000)
    assert_converged(result)
    # I is held at its value at dawn, and so is short by half of the day's growth.
    growth = np.array([0.1, 0.05, 0.055])
    expected = np.array([0.15, 0.1, 0.05]) * np.expm1(growth) / growth
    assert result.summary()["mean"][:3].to_numpy() == pytest.approx(expected, rel=0.01)


def test_a_forecast_carries_parameter_and_process_noise():
    path, model = outbreak(3000, 10, 40)
    result = eb.fit(model, seed=1)
    last = path.iloc[-1]
    exposure = (last.S - last.infection) * (last.I + last.infection - last.recovery) / 3000
    beta = result.summary().loc["beta[1]"]
    first_day, mean = result.forecast(3)[..., 0], beta["mean"] * exposure
    assert float(first_day.mean()) == pytest.approx(mean, rel=0.02)
    assert float(first_day.var()) == pytest.approx(mean + (beta["sd"] * exposure) ** 2, rel=0.1)


def test_imputed_recoveries_follow_the_rounded_log_normal():
    found = impute_recoveries(np.eye(1, 60)[0] * 1e9, 1.5, 0.5, np.random.default_rng(1))
    expected = np.diff(stats.lognorm(0.5, scale=np.exp(1.5)).cdf(np.arange(61) - 0.5))
    np.testing.assert_allclose(found / 1e9, expected, atol=6e-5)


def test_introductions_and_blanks_carry_no_likelihood():
    model = eb.models.poisson_sir([0, 4, 2, np.nan, 1], recoveries=[0, 0, 1, 1, 1], population=99)
    assert model["counts_data"].get_value().tolist() == [2, 1]
    assert "interpolation" in model.blueprint.cautions[0][0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"recoveries": [0, 9, 0]}, "more people have recovered"),
        ({"recoveries": [0, 1]}, "must cover the dates"),
        ({"change_points": [2, 1]}, "must rise"),
        ({"change_points": [7]}, "must rise"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(eb.EpibayesError, match=cause):
        eb.models.poisson_sir([1, 2, 3], population=100, **options)


@pytest.fixture(scope="module")
def united_states():
    cases = eb.read_counts(real_data("us_covid_daily.csv"), column="new_cases", end="2022-04-09")
    return eb.models.poisson_sir(cases, population=332_915_074, change_points=US_CHANGES)


def test_the_united_states_match_the_reference(united_states):
    result = eb.fit(united_states, seed=1)
    assert_converged(result)
    reference = [0.205, 0.209, 0.214, 0.227, 0.244, 0.197]
    assert result.summary()["mean"][:6].to_numpy() == pytest.approx(reference, rel=0.01)
    assert float(result.forecast(9).sum("date").mean()) == pytest.approx(325_000, rel=0.01)
    assert result.diagnose().level_of("model") == "fail"  # the counts are far from Poisson


def test_the_papers_sampler_almost_never_accepts_on_national_counts(united_states):
    with pytest.warns(eb.EpibayesWarning, match="Do not trust"):
        result = eb.fit(united_states, "paper", seed=1, draws=100, searches=0)
    assert result.groups["sample_stats"]["accepted"].mean() < 0.002


def test_counts_that_depend_on_no_free_parameter_still_vary_from_draw_to_draw():
    path, model = outbreak(3000, 10, 40)
    result = eb.fit(model.blueprint.rebuild(path["infection"], priors={"gamma": 0.05}), seed=1)
    variance = result.groups["predictions"]["recoveries"].var(("chain", "draw"))
    np.testing.assert_allclose(variance, 0.05 * path["I"], rtol=0.15)


def test_blanks_at_either_end_invent_no_cases():
    cases = [5, 8, 12, 20, 30, 45, 70, 100]
    plain = eb.fit(eb.models.poisson_sir(cases, population=1e6), seed=1)
    padded = plain.refit([np.nan] * 3 + cases + [np.nan] * 7)
    assert padded.posterior["S"][0, 0, 3] == 1e6
    assert float(padded.forecast(1).median()) == pytest.approx(
        float(plain.forecast(8)[..., -1].median()), rel=0.25
    )
