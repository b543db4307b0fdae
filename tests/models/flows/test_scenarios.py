"""Scenarios against SciPy and a plain recursion, at given values of the parameters."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from simulations import AGES, CONTACTS

import epibayes as eb
from epibayes.compiling.interpreter import evaluate
from epibayes.dynamics.compartments import SIR
from epibayes.dynamics.noise import binomial_quantile, coupled_scatter, poisson_quantile, scatter
from epibayes.fitting.forecasting.comparison import compare
from epibayes.models.components.draws import for_each_draw, labelled
from epibayes.models.components.projection import Future, project
from epibayes.models.components.scenarios import project_scenario
from epibayes.report import Verdict

DATES = pd.date_range("2023-01-02", periods=200)
CASES = pd.Series(20.0, DATES[:30], name="cases")
WEIGHTS, LAGS = np.array([0, 0.2, 0.5, 0.3]), np.array([0.0, 0.0, 0.4, 0.6])
RENEWAL = {"generation_interval": WEIGHTS, "delay": LAGS, "weekday_effects": False}


class At:
    """A model with draws as given, or else 0 for a vector and a half for a number."""

    def __init__(self, model, draws=1, **given):
        shapes = evaluate([rv.shape for rv in model.free_RVs], {}, np.random.default_rng(0))
        free = {
            rv.name: np.full((1, draws, *n), given.get(rv.name, 0 if len(n) else 0.5), float)
            for rv, n in zip(model.free_RVs, shapes, strict=True)
        }
        derived = for_each_draw(model, model.deterministics, free)
        names = [item.name for item in model.deterministics]
        self.model = model
        self.posterior = labelled(model, free | dict(zip(names, derived, strict=True)))

    def future(self, intervals):
        return Future(self.model, self.posterior, intervals, np.random.default_rng(1))

    def project(self, intervals, scenario=None):
        future = self.future(intervals)
        return project(future) if scenario is None else project_scenario(future, scenario, 1)

    def compare(self, scenario, intervals):
        return compare(self.future(max(intervals, 1)), {"it": scenario}, intervals, 1, Verdict(()))

    def under(self, scenario, intervals):
        return self.compare(scenario, intervals).draws.sel(scenario="it", chain=0)


def solved(slopes, start, times, breaks):
    """Solve from each time or break to the next. `slopes` also gets the middle of that stretch."""
    grid, path = np.union1d([0, *breaks], times), [np.array(start, float)]
    for a, b in itertools.pairwise(grid):
        step = solve_ivp(slopes, (a, b), path[-1], args=((a + b) / 2,), rtol=1e-10, atol=1e-10)
        path.append(step.y[:, -1])
    return np.array(path)[np.searchsorted(grid, times)].T


def sir(beta, gamma, size):
    def slopes(t, y, now):
        new, over = beta(now) * y[0] * y[1] / size, gamma(now) * y[1]
        return [-new, new - over, over]

    return slopes


@pytest.fixture(scope="module")
def plain():
    model = eb.models.ode_sir(CASES, population=1e5, observe="incidence")
    return At(model, 300, beta=0.45, gamma=0.2, phi=30, reporting=0.5)


def test_steps_multiply_from_the_start_of_their_day_until_the_start_of_their_end(plain):
    steps = [
        eb.Scenario({"beta": 0.6}, DATES[20], DATES[40]),
        eb.Scenario({"infection": 0.5, "gamma": 1.5}, "2023-02-06"),
    ]
    slopes = sir(
        lambda t: 0.45 * 0.6 ** (20 < t < 40) * 0.5 ** (t > 35), lambda t: 0.2 + 0.1 * (t > 35), 1e5
    )
    s, i, _ = solved(slopes, [1e5 - 1, 1, 0], np.arange(51), [])
    draws = plain.under(steps, 20).isel(draw=0)
    assert list(draws.indexes["date"]) == list(DATES[20:50])
    np.testing.assert_allclose(draws["expected"], -0.5 * np.diff(s)[20:], rtol=1e-4)
    ahead = plain.project(20, steps)
    assert list(ahead.indexes["date"]) == list(DATES[30:50])
    np.testing.assert_allclose(ahead["I"][0, 0], i[31:], rtol=1e-4)


def test_the_baseline_holds_until_the_start_and_the_noise_is_coupled_after(plain):
    usual = plain.project(20)
    assert plain.project(20, eb.Scenario({"beta": 1}, DATES[5])).identical(usual)
    cut = plain.project(20, eb.Scenario({"beta": 0.97}, DATES[35]))
    assert cut.isel(date=slice(5)).identical(usual.isel(date=slice(5)))
    fewer = (usual - cut)["counts"][..., 5:9]
    assert fewer.min() >= 0 and fewer.mean() > 10


@pytest.mark.parametrize("start", [DATES[14], DATES[28]])
def test_series_of_any_step_or_end_are_compared_over_the_same_days(start):
    counts = {"weekly": 7 * CASES[6::7], "daily": CASES[:28], "short": CASES[:20]}
    given = {"compartments": SIR, "population": 1e5, "noise": "poisson", "initial": {"I": 50}}
    given |= {
        "observe": dict.fromkeys(counts, "infection"),
        "priors": {"beta": "Gamma(2, 4)", "gamma": 0.2},
    }
    at = At(eb.models.compartmental(counts, **given), beta=0.4)
    table = at.compare(eb.Scenario({"beta": 0.5}, start), 2).table.query("scenario == 'it'")
    np.testing.assert_allclose(table["averted"], table["averted"].iloc[0], rtol=1e-6)
    if start == DATES[28]:
        assert (abs(table["forecast_total"] - table["total"]) < 5 * table["total"] ** 0.5).all()


@pytest.mark.slow
def test_a_weekly_series_is_changed_from_within_a_week():
    weekly = pd.Series(20.0, DATES[6:34:7], name="cases")
    at = At(eb.models.ode_sir(weekly, population=1e5, observe="incidence"), beta=0.4, gamma=0.2)
    s = solved(
        sir(lambda t: 0.4 / 2 ** (t > 31), lambda t: 0.2, 1e5),
        [1e5 - 1, 1, 0],
        7 * np.arange(7),
        [31],
    )[0]
    draws = at.under(eb.Scenario({"beta": 0.5}, DATES[31]), 2)
    np.testing.assert_allclose(draws["expected"][0], -0.5 * np.diff(s)[4:], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["daily", "cumulative"])
def test_delayed_deaths_change_on_the_date_whenever_the_epidemic_began(likelihood):
    model = eb.models.delayed_deaths_sir(CASES, population=1e7, likelihood=likelihood)
    begun = np.array([-45.3, -30.6])
    given = {"R0": 2.2, "infectious_period": 4, "rho": 0.01, "eta": 0.1, "psi": 12.5}
    at = At(model, 2, introduction=begun, **given)
    draws = at.under(eb.Scenario({"R0": 0.6, "infectious_period": 0.8}, DATES[10]), 10)
    for draw, origin in enumerate(begun):
        turn = 9 - origin
        slopes = sir(
            lambda t, turn=turn: 2.2 * 0.6 / 3.2 if t > turn else 2.2 / 4,
            lambda t, turn=turn: 1 / 3.2 if t > turn else 1 / 4,
            1e7,
        )
        removed = solved(slopes, [1e7 - 1, 1, 0], np.arange(9, 40) - origin - 12.5, [turn])[2]
        np.testing.assert_allclose(draws["expected"][draw], 1e-3 * np.diff(removed), rtol=1e-3)


@pytest.mark.parametrize("noise", [pytest.param("normal", marks=pytest.mark.slow), "binomial"])
def test_sirh_admits_by_the_rates_of_the_day(noise):
    model = eb.models.sirh(CASES, population=1e6, noise=noise)
    at = At(model, 400, rho=2, gamma=0.1, phi=0.03, S0=0.9, I0=0.002)
    scenario = eb.Scenario({"phi": 0.5, "gamma": 1.2, "rho": 0.7}, DATES[33])
    slopes = sir(
        lambda t: 0.2 * (1.2 * 0.7) ** (t > 32), lambda t: 0.12 * 1.015 if t > 32 else 0.103, 1e6
    )
    infectious = solved(slopes, [9e5, 2e3, 0], np.arange(30, 40), [])[1]
    admitted = infectious * np.where(np.arange(30, 40) >= 33, 0.015 * 0.12, 0.003)
    np.testing.assert_allclose(at.under(scenario, 10)["expected"][0], admitted, rtol=1e-4)
    counts = at.project(10, scenario)["counts"][0]
    assert (abs(counts.mean("draw") - admitted) < 4.5 * np.sqrt(admitted / 400)).all()
    assert (counts <= at.project(10)["counts"][0]).all()


def test_a_walk_goes_on_as_in_the_baseline_and_its_curve_shows_the_factor():
    model = eb.models.compartmental(
        CASES,
        compartments=SIR,
        population=1e6,
        observe="infection",
        varying={"beta": "random_walk"},
        priors={"beta": "LogNormal(-1, 0.5)", "gamma": 0.2},
    )
    at = At(model, 3, beta=0.4, beta_walk=[0.1, -0.2, 0.1, 0.2, -0.1], beta_walk_sd=0.2)
    draws = at.compare(eb.Scenario({"beta": 0.7}, DATES[0], DATES[40]), 20).draws.isel(chain=0)
    usual, cut = draws["beta_t"].values
    assert np.ptp(usual[:, -1]) > 0.01
    np.testing.assert_allclose(cut / usual, np.tile(np.where(np.arange(50) < 40, 0.7, 1), (3, 1)))
    slopes = sir(lambda t: cut[2, int(t)], lambda t: 0.2, 1e6)
    s = solved(slopes, [1e6 - 1, 1, 0], np.arange(51), [])[0]
    np.testing.assert_allclose(draws["expected"][1, 2], -np.diff(s), rtol=1e-4)
    np.testing.assert_allclose(draws["Rt"][1, 2], cut[2] / 0.2 * s[1:] / 1e6, rtol=1e-4)


@pytest.mark.slow
def test_a_parameter_that_an_extension_sets_is_multiplied(plain):
    def extend(model):
        pm.Binomial("survey", 100, 1 - model["S"][-1] / 1e5, observed=3)
        return pm.do(model, {"beta": 0.45})

    model = eb.models.ode_sir(CASES, population=1e5, observe="incidence", extend=extend)
    at, cut = At(model, gamma=0.2, phi=30, reporting=0.5), eb.Scenario({"beta": 0.5}, DATES[20])
    np.testing.assert_allclose(at.under(cut, 5)["I"][0], plain.under(cut, 5)["I"][0])


def recursion(r, seeds, size=np.inf):
    new, left = list(seeds), size
    for today in r:
        force = today * WEIGHTS[:0:-1] @ new[-3:]
        new.append(force if np.isinf(size) else -left * np.expm1(-force / size))
        left -= new[-1]
    return np.array(new)


@pytest.mark.parametrize("start", [27, 33])
def test_renewal_multiplies_r_with_no_fading(start):
    at = At(eb.models.renewal(CASES, **RENEWAL), 50, initial_R=1.3, initial_infections=20, k=20)
    scenario = eb.Scenario({"Rt": 0.7}, DATES[start], DATES[45])
    draws = at.compare([eb.Scenario({"R": 1}, DATES[5]), scenario], 25).draws.isel(chain=0)
    usual, cut = draws["R"].values
    factors = np.where((np.arange(5, 55) >= start) & (np.arange(5, 55) < 45), 0.7, 1)
    np.testing.assert_allclose(cut, usual * factors)
    for draw in (0, 1):
        new = recursion(cut[draw], at.posterior["infections"].values[0, draw, 2:5])
        np.testing.assert_allclose(draws["infections"][1, draw], new[3:])
        np.testing.assert_allclose(draws["expected"][1, draw], np.convolve(new, LAGS, "valid"))
    before, after = at.project(25)["counts"], at.project(25, scenario)["counts"]
    assert (after <= before).all() and (after < before).any()
    assert (after == before)[..., : max(start + 2 - 30, 0)].all()


@pytest.mark.slow
def test_renewal_changes_one_region_and_depletes_it():
    model = eb.models.renewal(
        {"North": CASES, "South": CASES},
        by="region",
        population={"North": 1e4, "South": 2e4},
        **RENEWAL,
    )
    at = At(model, initial_R=1.25, initial_infections=5, k=20)
    result = at.compare(eb.Scenario({"R": {"South": 0.8}}, DATES[10]), 0)
    new = result.draws["infections"].isel(chain=0, draw=0)
    np.testing.assert_array_equal(*new.sel(region="North"))
    fitted = at.posterior.sel(region="South").isel(chain=0, draw=0)
    past = fitted["infections"].values
    # The susceptibles that are left follow from one day of the fitted path.
    left = past[10] / -np.expm1(-1.25 * WEIGHTS[:0:-1] @ past[7:10] / 2e4)
    path = list(past[7:10])
    for _ in range(12):
        path.append(-left * np.expm1(-0.8 * 1.25 * WEIGHTS[:0:-1] @ path[-3:] / 2e4))
        left -= path[-1]
    np.testing.assert_allclose(new.sel(region="South", scenario="it")[:12], path[3:])
    averted = result.table.query("scenario == 'it'").set_index("group")["averted"]
    assert averted["North"] == 0 and averted["all"] == pytest.approx(averted["South"])


@pytest.mark.slow
def test_renewal_streams_and_a_factor_of_zero():
    counts = {"cases": CASES, "deaths": pd.Series(9.0, DATES[6:28:7])}
    options = RENEWAL | {"delay": dict.fromkeys(counts, LAGS)}
    at = At(eb.models.renewal(counts, **options), initial_R=1.1, initial_infections=20)
    result = at.compare(eb.Scenario({"R": 0}, DATES[30]), 21)
    assert list(result.table["series"]) == ["cases", "cases", "deaths", "deaths"]
    stopped = result.draws.sel(scenario="it")
    assert stopped["expected_deaths"][..., 1:].max() < 1e-6 < stopped["expected_deaths"].max()
    assert np.isfinite(stopped["growth_rate"]).all()


@pytest.mark.slow
def test_weekday_effects_count_in_totals_and_do_not_pass_for_a_peak():
    model = eb.models.renewal(CASES, **RENEWAL | {"weekday_effects": True})
    at = At(model, initial_R=1.05, initial_infections=20, weekday_contrasts=-np.arange(6) / 8)
    result = at.compare(eb.Scenario({"R": 1.2}, DATES[10]), 0)
    row, expected = result.table.iloc[1], result.draws["expected"].sel(scenario="it").squeeze()
    assert expected.idxmax() != DATES[29] == row["peak_date"] and row["peak_at_edge"] == 1
    assert row["peak"] == pytest.approx(expected[-1] / at.posterior["weekday"][0, 0, 1])
    assert row["total"] == pytest.approx(expected.sum())


def test_one_policy_has_a_fixed_effect_beside_one_that_is_estimated():
    def with_cut(factor):
        policies = {"old rule": DATES[10], "cut": DATES[33]}
        priors = {"effect_cut": np.log(factor), "effect": "Normal(0, 0.1)"}
        model = eb.models.renewal(CASES, policies=policies, priors=priors, **RENEWAL)
        assert model.blueprint.parameters["effect_old_rule"].prior == eb.Prior("Normal", 0, 0.1)
        assert not model.blueprint.cautions
        return At(model, 5, initial_R=1.3, initial_infections=20, effect_old_rule=-0.2)

    usual, cut = with_cut(1), with_cut(0.7)
    r = cut.posterior["R"].values[0, 0]
    np.testing.assert_allclose(r, 1.3 * np.exp(-0.2 * (np.arange(30) >= 10)))
    same = usual.project(10, eb.Scenario({"R": 0.7}, DATES[33]))
    np.testing.assert_allclose(cut.project(10)["infections"], same["infections"])
    with pytest.raises(eb.OptionError, match="Did you mean 'effect_cut'"):
        eb.models.renewal(CASES, policies={"cut": DATES[9]}, priors={"effect_cat": 0}, **RENEWAL)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (eb.Scenario({"betta": 0.5}, DATES[31]), "Did you mean 'beta'"),
        (
            eb.Scenario({"beta": 0.5}, DATES[40]),
            "after the last date of the projection, 2023-02-10",
        ),
        (eb.Scenario({"beta": 0.5}, "2023-01-01"), "The earliest is 2023-01-02"),
        (eb.Scenario({"beta": [1, 0.5]}, DATES[31]), "no groups or regions"),
        (eb.Scenario({"beta": 0.5}, 31.5), "whole days"),
        ({"beta": 0.5}, "must be an eb.Scenario"),
    ],
)
def test_a_scenario_that_does_not_suit_the_model_is_refused(plain, scenario, message):
    with pytest.raises(eb.OptionError, match=message):
        plain.project(10, scenario)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"beta": -0.3}, 1), "at least 0"),
        (({"beta": np.nan}, 1), "finite number"),
        (({}, 1), "must map names"),
        (({"beta": 1}, "02/03/2023"), "must be a date"),
        (({"beta": 1}, None), "must be a date"),
        (({"beta": 1}, "2023-02-01", "2023-02-01"), "must come after"),
    ],
)
def test_a_scenario_checks_its_arguments(arguments, message):
    with pytest.raises(eb.OptionError, match=message):
        eb.Scenario(*arguments)


def test_what_cannot_act_is_refused_or_warned_of(plain):
    cut = eb.Scenario({"beta": 0.5}, DATES[31])
    with pytest.warns(eb.EpibayesWarning, match="Look further ahead"):
        plain.project(5, [cut, eb.Scenario({"beta": 2}, DATES[60])])
    with pytest.raises(eb.OptionError, match="poisson_sir takes no scenarios"):
        project_scenario(
            Future(eb.models.poisson_sir(CASES, population=1e5), None, 5, None), cut, 1
        )
    at = At(eb.models.renewal(CASES, **RENEWAL), initial_R=1.3, initial_infections=20)
    with pytest.warns(eb.EpibayesWarning, match="changes no expected count up to 2023-02-03"):
        at.project(3, eb.Scenario({"R": 0.5}, DATES[31]))
    assert at.compare(eb.Scenario({"R": 0.5}, DATES[31]), 3).diagnose().level == "caution"


@pytest.mark.parametrize(
    ("build", "factors", "message"),
    [
        (eb.models.seireir, {"beta_b": 2}, "beta_b is 0 wherever"),
        (lambda *a, **k: eb.models.seireir(*a, restrictions=9, **k), {"beta_or": 2}, "name beta_o"),
        (eb.models.seapird, {"alpha": 3}, "alpha is a proportion"),
        (eb.models.seapird, {"onset": 3}, "No parameter multiplies the flow onset alone"),
    ],
)
def test_the_papers_models_say_why_a_factor_is_refused(build, factors, message):
    model = build(CASES, population=1e6)
    posterior = labelled(model, {"alpha": np.full((1, 1), 0.5)})
    with pytest.raises(eb.OptionError, match=message):
        project_scenario(Future(model, posterior, 5, None), eb.Scenario(factors, 31), 1)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "rate"), [("seireir", "beta_o"), ("seapird", "beta")])
def test_a_factor_from_the_first_day_is_another_value_of_the_parameter(name, rate):
    model = getattr(eb.models, name)(CASES, population=1e6)
    halved = At(model, **{rate: 0.8}).project(5, eb.Scenario({rate: 0.5}, DATES[0]))
    np.testing.assert_allclose(halved["S"], At(model, **{rate: 0.4}).project(5)["S"])


DOSED = eb.Compartments(
    list("SIRV"),
    {
        "infection": ("S", "I", "beta * contact(I / N)"),
        "recovery": ("I", "R", "gamma"),
        "vaccination": ("S", "V", "doses / S"),
    },
    groups=AGES,
)


@pytest.mark.slow
def test_groups_doses_and_equations_that_cannot_be_solved():
    sizes = np.array([2e4, 2.3e4, 4e4])
    model = eb.models.compartmental(
        {"cases": dict.fromkeys(AGES, CASES), "over": CASES[6::7].rename("over")},
        compartments=DOSED,
        population=sizes,
        contacts=CONTACTS,
        observe={"cases": "infection", "over": "R"},
        noise={"over": "poisson"},
        covariates=pd.Series([0.0, 100], DATES[[0, 20]], name="doses"),
        varying={"beta": "random_walk"},
        priors={"beta": "LogNormal(-1, 0.5)", "gamma": 0.2},
    )
    at = At(model, 2, beta=0.4, beta_walk_sd=1e-9)
    scenario = eb.Scenario({"doses": {"40+": 3}, "beta": [0.5, 1, 1]}, DATES[25])

    def slopes(t, y, now):
        s, i = y.reshape(3, 3)[:2]
        new = 0.4 * np.array([0.5, 1, 1]) ** (now > 25) * s * (CONTACTS @ (i / sizes))
        doses = 100 * (now > 20) * np.array([1, 1, 3]) ** (now > 25)
        return np.r_[-new - doses, new - 0.2 * i, new]

    new = np.diff(solved(slopes, np.r_[sizes - 1, 1, 1, 1, 0, 0, 0], np.arange(45), [])[6:])[:, 25:]
    result = at.compare(scenario, 14)
    rows = result.table.query("scenario == 'it' and series == 'cases'").set_index("group")
    np.testing.assert_allclose(rows.loc[list(AGES), "total"], new.sum(axis=1), rtol=1e-4)
    assert rows.loc["all", "peak"] == pytest.approx(new.sum(axis=0).max(), rel=1e-4)
    assert "'over' are the people in a state" in str(result)
    ahead = at.project(14, scenario)
    assert ahead["counts_cases"].dims == ahead["beta_t"].dims == ("chain", "draw", "group", "date")
    np.testing.assert_allclose(ahead["beta_t"][0, 0, :, -1], [0.2, 0.4, 0.4], rtol=1e-6)

    with pytest.raises(eb.OptionError, match="doses is 0 wherever"):
        at.project(5, eb.Scenario({"doses": 2}, DATES[3], DATES[20]))
    with pytest.raises(
        eb.SamplingError, match=r"'it': Under the scenario.*2 of 2 draws.*min\(doses"
    ):
        at.compare(eb.Scenario({"doses": 50}, DATES[30]), 14)
    with pytest.raises(eb.SamplingError, match="In the projection, the equations cannot be solved"):
        at.project(300)


def test_the_inverse_cdfs_are_scipys():
    rng = np.random.default_rng(1)
    level, mean = rng.random(3000), np.r_[0, 10 ** rng.uniform(-3, 3.9, 2999)]
    np.testing.assert_array_equal(poisson_quantile(level, mean), stats.poisson.ppf(level, mean))
    trials, chance = np.floor(mean), rng.beta(0.5, 0.5, 3000)
    found = binomial_quantile(level, trials, chance)
    np.testing.assert_array_equal(found, stats.binom.ppf(level, trials, chance))
    assert (
        abs(poisson_quantile(level, mean + 1e4) - stats.poisson.ppf(level, mean + 1e4)).max() <= 1
    )


def test_coupled_counts_have_the_distribution_of_plain_ones():
    mean = np.full(20_000, 30.0)
    plain = scatter(mean, 8.0, np.random.default_rng(1), 0.3)
    coupled = coupled_scatter(mean, 8.0, np.random.default_rng(2), 0.3)
    assert stats.ks_2samp(plain, coupled).pvalue > 1e-3
    assert (coupled_scatter(0.9 * mean, 8.0, np.random.default_rng(2), 0.3) <= coupled).all()
