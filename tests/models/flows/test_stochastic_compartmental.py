"""The binomial chain with groups, walks, several series and open flows, against the ODE."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from simulations import AGES, CONTACTS, daily

import epibayes as eb
from epibayes.compiling.interpreter import evaluate
from epibayes.dynamics.compartments import SIR
from epibayes.dynamics.particles.block_rates import rates_kernel
from epibayes.dynamics.particles.paths import carried_on, name_paths
from epibayes.dynamics.particles.system import ParticleSystem
from epibayes.workflows.particles.parameter_values import exact_values

OPEN = eb.Compartments(
    list("SIRD"),
    {
        "birth": (None, "S", "b * N"),
        "infection": ("S", "I", "beta * exp(a * mobility) * contact(I / N)"),
        "recovery": ("I", "R", "max(gamma, 0.01 * t)"),
        "death": ("I", "D", "mu"),
        "leaving": ("S", None, "0.02 * (t > 8.5)"),
    },
    groups=AGES,
)
DATES = pd.date_range("2023-01-02", periods=30)
CONTRASTS = [0.2, -0.1, 0.0, 0.3, 0.1, 0.4]
TRUTH = {
    **{"beta": 0.5, "a": -0.8, "mu": [0.001, 0.004, 0.02], "reporting_cases": [0.2, 0.4, 0.5]},
    **{"phi_cases": 40.0, "phi_deaths": 25.0, "weekday_contrasts_cases": CONTRASTS},
    **{"beta_walk_sd": 0.2, "reporting_deaths_walk_sd": 0.1},
}
PRIORS = {"beta": "LogNormal(-0.7, 0.2)", "a": "Normal(-0.8, 0.3)", "gamma": 0.2, "b": 0.01}
PRIORS |= {"mu": "LogNormal(-5, 1)", "reporting_cases": "Beta(4, 6)"}
PRIORS |= {"reporting_deaths": [0.8, 0.6, 0.9]}


def build(counts=None, size=2e4, **changes):
    """Daily cases in two of three groups, weekly deaths, and a count of states every fifth day."""
    counts = counts or {
        "cases": pd.DataFrame(1.0, DATES, ["40+", "0-19"]),
        "deaths": pd.Series(1.0, DATES[9::7]),
        "over": pd.Series(1.0, DATES[4:25:5]),
    }
    options = {
        "compartments": OPEN,
        "population": size * np.array([1, 1.2, 2]),
        "contacts": CONTACTS,
        "observe": {"cases": "infection", "deaths": "death", "over": "R + D"},
        "noise": {"over": "normal"},
        "delay": {"deaths": [0.1, 0.2, 0.3, 0.4], "over": [0.5, 0.5]},
        "weekday_effects": {"cases": True},
        "varying": {"beta": "random_walk", "reporting_deaths": "random_walk"},
        "knot_days": 6,
        "covariates": pd.Series([0.0, 0.5, -0.25], DATES[[0, 10, 20]], name="mobility"),
        "change_points": {"gamma": [DATES[5]]},
        "initial": {"I": [size / 500, size / 1000, 0]},
        "by_group": ["mu", "reporting_cases"],
        "priors": PRIORS | {"tau_over": 3},
        "process": "stochastic",
    }
    return eb.models.compartmental(counts, **options | changes)


def by_label(values):
    found = {}
    for name, value in values.items():
        entries = AGES if np.size(value) == 3 else range(np.size(value))
        own = {f"{name}[{entry}]": v for entry, v in zip(entries, np.ravel(value), strict=True)}
        found |= own if np.ndim(value) else {name: value}
    return found


def counts_of(path):
    cases = path["counts_cases"].to_pandas().T[["40+", "0-19"]]
    return {"cases": cases, **{n: path[f"counts_{n}"].to_pandas() for n in ("deaths", "over")}}


@pytest.fixture(scope="module")
def counts():
    return counts_of(eb.simulate(build(), by_label(TRUTH), paths=1, seed=1).isel(path=0))


@pytest.mark.slow
def test_a_large_population_with_small_steps_follows_the_ode():
    ode, errors = build(size=1e12, process="ode"), []
    names = [item.name for item in ode.deterministics if item.name.startswith("expected_")]
    names = [*"SIRD", "beta_t", "reporting_deaths_t", *(n for n in names if n.count("_") == 1)]
    for substeps in (100, 1000):
        chain = build(size=1e12, substeps=substeps)
        path = eb.simulate(chain, by_label(TRUTH), paths=1, seed=2).isel(path=0)
        given = {**TRUTH, **{name: path[name].values for name in path if name.endswith("_walk")}}
        at = {rv: np.asarray(given[rv.name]) for rv in ode.free_RVs}
        solved = dict(zip(names, evaluate([ode[name] for name in names], at), strict=True))
        errors.append(max(abs(path[n].values - solved[n]).max() / solved[n].max() for n in names))
        for name in [*names, "beta_walk"]:
            assert path[name].dims == tuple(ode.named_vars_to_dims[name])
    # The error is of the first order in the step.
    assert errors[1] < 1e-3
    assert errors[1] == pytest.approx(errors[0] / 10, rel=0.2)


def test_variables_and_streams_are_named_as_the_odes():
    chain, ode = build(), build(process="ode")

    def described(model):
        dims = {rv.name: model.named_vars_to_dims[rv.name] for rv in model.observed_RVs}
        return dims, [
            (s.name, s.expected, s.dim, s.part_of, s.group) for s in model.blueprint.streams
        ]

    assert described(chain) == described(ode)
    assert chain.blueprint.parameters == ode.blueprint.parameters


def test_one_particle_is_weighed_by_scipys_densities_about_its_own_path(counts):
    cases = {group: counts["cases"][group].copy() for group in counts["cases"]}
    cases["40+"].iloc[[5, 11, 12]] = np.nan
    cases["40+"].attrs["spans"] = {str(DATES[13].date()): 3}
    model = build({**counts, "cases": cases})
    process, values = model.blueprint.process, exact_values(model, by_label(TRUTH), "")
    assert process.series[0].counts[2].spans.max() == 3
    one = ParticleSystem(process, values, 1, rng := np.random.default_rng(1), history=True)
    one.advance()
    named, total = name_paths(process, one.paths(np.array([0])), values, rng), 0
    for series, k in zip(process.series, (40, 25, None), strict=True):
        means = named[f"expected{series.suffix}"].reshape(len(series.counts), -1)
        for own, mean in zip(series.counts, means, strict=True):
            y, mean = own.values[own.observed], own.over_spans(mean)[own.observed]
            normal = stats.norm.logpdf(y, mean, np.sqrt(3 * mean))
            total += (stats.nbinom.logpmf(y, k, k / (k + mean)) if k else normal).sum()
    assert np.isfinite(total)
    assert one.log_likelihoods.sum() == pytest.approx(total, rel=1e-10)


def test_resampling_keeps_each_particles_delay_and_walk():
    """Among so many people only the walk is random, so the likelihood is a mean over walks."""
    options = {
        "compartments": SIR,
        "population": 1e14,
        "observe": "infection",
        "initial": {"I": 1e11},
    }
    options |= {"delay": [0.2, 0.3, 0.5], "varying": {"beta": "random_walk"}, "knot_days": 3}
    priors = {"beta": 0.3, "gamma": 0.2, "reporting": 1e-9, "beta_walk_sd": 0.5}
    seen = [5, 17, 40, 41, 55, 52, 70, 66, 61]
    model = eb.models.compartmental(
        daily(seen), **options, noise="poisson", priors=priors, process="stochastic"
    )
    rng, size = np.random.default_rng(1), 400_000
    heights = np.pad(rng.normal(0, 0.5 * np.sqrt(3 / 7), (3, size)), [(2, 0), (0, 0)]).cumsum(
        axis=0
    )
    s, i, new, logs = 1e14 - 1e11, 1e11, [0, 0], 0
    for day, y in enumerate(seen):
        (a, b, c), u = heights[day // 3 : day // 3 + 3], day % 3 / 3
        beta = 0.3 * np.exp(a * (1 - u) ** 2 / 2 + b * (0.5 + u * (1 - u)) + c * u**2 / 2)
        new.append(-s * np.expm1(-beta * i / 1e14))
        s, i = s - new[-1], i * np.exp(-0.2) + new[-1]
        logs += stats.poisson.logpmf(y, 1e-9 * (0.2 * new[-1] + 0.3 * new[-2] + 0.5 * new[-3]))
    weights = np.exp(logs)
    found = eb.particle_filter(model, particles=5000, replicates=20, seed=1, workers=1)
    error = np.hypot(found.standard_error, weights.std() / weights.mean() / np.sqrt(size))
    assert error < 0.02
    assert found.log_likelihood == pytest.approx(np.log(weights.mean()), abs=4 * error)
    assert found.states["beta_t", "mean"].iloc[-1] == pytest.approx(
        beta @ weights / weights.sum(), rel=0.03
    )


def test_a_forecast_carries_on_the_walks_and_the_people_in_a_delay():
    """With next to no chance in the flows, it is the ODE's on a longer series."""
    model, rng = build(size=1e12, substeps=300), np.random.default_rng(1)
    process, values = model.blueprint.process, exact_values(model, by_label(TRUTH), "")[None]
    past = {n: v.values for n, v in eb.simulate(model, by_label(TRUTH), paths=1, seed=3).items()}
    again = carried_on(process, values, past, 1, rng, rerun=12, scenario=())
    for name in ("I", "beta_t", "expected_cases"):
        np.testing.assert_allclose(again[name][..., :-1], past[name][..., -12:], rtol=1e-3)
    # The week to 24 January began before the rerun, and its deaths come of days before that.
    np.testing.assert_allclose(
        again["expected_deaths"][0, 0], past["expected_deaths"][0, 2], rtol=1e-3
    )
    ahead = carried_on(process, values, past, 1, rng, scenario=())
    for name in ("expected_deaths", "expected_over"):
        np.testing.assert_allclose(ahead[name][0, -1], again[name][0, -1], rtol=1e-3)


def test_a_rerun_from_the_middle_of_a_week_keeps_the_weeks_first_days():
    weekly = {"cases": daily([1] * 14), "over": daily([1] * 14)[6::7]}
    options = {"compartments": SIR, "population": 1e14, "initial": {"I": 1e12}, "noise": "poisson"}
    options |= {"observe": {"cases": "infection", "over": "recovery"}, "process": "stochastic"}
    model = eb.models.compartmental(weekly, priors={"beta": 0.3, "gamma": 0.2}, **options)
    past = {name: v.values for name, v in eb.simulate(model, paths=1, seed=1).items()}
    values, rng = exact_values(model, None, "")[None], np.random.default_rng(1)
    again = carried_on(model.blueprint.process, values, past, 1, rng, rerun=3, scenario=())
    assert again["expected_over"][0, 0] == pytest.approx(past["recovery"][0, 7:].sum(), rel=1e-4)


def test_a_walk_to_come_has_the_spread_of_one_from_the_start():
    def model(days):
        options = {"compartments": SIR, "population": 100, "observe": "I", "process": "stochastic"}
        priors = {"beta": 0.3, "gamma": 0.2, "beta_walk_sd": 0.4, "phi": 5}
        walk = {"varying": {"beta": "random_walk"}, "knot_days": 4}
        return eb.models.compartmental([1] * days, priors=priors, **walk, **options)

    short, size = model(9), 20_000
    past = {name: v.values for name, v in eb.simulate(short, paths=size, seed=1).items()}
    values = np.tile(exact_values(short, None, ""), (size, 1))
    ahead = carried_on(short.blueprint.process, values, past, 11, np.random.default_rng(2))
    joined = np.log(np.hstack([past["beta_t"], ahead["beta_t"]]))
    whole = np.log(eb.simulate(model(20), paths=size, seed=3)["beta_t"].values)
    np.testing.assert_allclose(np.diff(joined).std(axis=0), np.diff(whole).std(axis=0), rtol=0.03)
    np.testing.assert_allclose(joined[:, 1:].std(axis=0), whole[:, 1:].std(axis=0), rtol=0.03)


@pytest.mark.slow
def test_pymc_draws_all_series_from_one_epidemic_and_counts_their_likelihood_once():
    twice = {"a": daily([50] * 4), "b": daily([50] * 4)}
    options = {"compartments": SIR, "population": 1e6, "initial": {"I": 50}, "noise": "binomial"}
    options |= {"observe": {"a": "I", "b": "I"}, "process": "stochastic"}
    priors = {"beta": "Uniform(0.2, 0.4)", "gamma": 0.3, "reporting_a": 0.999, "reporting_b": 0.999}
    model = eb.models.compartmental(twice, priors=priors, **options)
    drawn = pm.sample_prior_predictive(50, model, random_seed=1)["prior_predictive"]
    assert abs(drawn["counts_a"].values - drawn["counts_b"].values).max() <= 3
    assert drawn["counts_a"].std() > 5
    terms = model.point_logps()
    assert terms["counts_a"] < 0 == terms["counts_b"]


def test_a_profile_takes_the_sd_of_the_rate_noise():
    options = {"compartments": SIR, "population": 1e6, "initial": {"I": 1000}, "noise": "poisson"}
    options |= {"observe": "infection", "rate_noise": "beta", "process": "stochastic"}
    options["priors"] = {"beta": "Uniform(0.1, 0.4)", "gamma": 0.2, "reporting": 0.2}
    truth = {"beta": 0.22, "beta_noise_sd": 0.4}
    blank = eb.models.compartmental([1] * 40, **options)
    counts = eb.simulate(blank, truth, paths=1, seed=1)["counts"].values[0]
    effort = {"particles": 200, "iterations": 3, "replicates": 2, "seed": 1, "workers": 1}
    model = eb.models.compartmental(counts, **options)
    profile = eb.profile_likelihood(model, "beta_noise_sd", [0.1, 0.4, 1.6], truth, **effort)
    assert profile.table["log_likelihood"].idxmax() == 0.4


def test_any_number_of_groups_shares_the_code():
    more = eb.Compartments(**OPEN.to_dict() | {"groups": range(16)})
    assert rates_kernel(more) is rates_kernel(OPEN)


def test_the_filter_names_the_count_that_no_particle_can_give(counts):
    with pytest.warns(eb.EpibayesWarning, match="counted in 'deaths', but no particle had anyone"):
        found = eb.particle_filter(build(counts), by_label(TRUTH | {"mu": 0}), particles=50, seed=1)
    assert "2023-01-11" in found.failure


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"noise": {"over": "binomial"}, "priors": PRIORS},
            "whole people",
        ),
        ({"rate_noise": "a"}, "Name the flow in rate_noise instead, as 'infection'"),
        ({"rate_noise": "gamma"}, "no plain factor"),
        ({"robust": True}, 'belong to process="ode"'),
    ],
)
def test_what_has_no_meaning_in_a_chain_is_refused(options, message):
    with pytest.raises(eb.OptionError, match=message):
        build(**options)


def test_the_filter_and_a_search_take_groups_series_and_signed_parameters(counts):
    model = build(counts)
    start = by_label(TRUTH | {"a": 0.2})
    steps = dict.fromkeys(start, 0) | {"a": 0.05}
    search = eb.if2(
        model,
        start,
        starts=1,
        walk_sd=steps,
        particles=200,
        iterations=15,
        replicates=2,
        seed=1,
        workers=1,
    )
    assert search.log_likelihood > search.table["start_log_likelihood"].iloc[0]
    assert search.best["a"] < -0.2
    found = search.filter(replicates=2, workers=1)
    assert found.by_date["log_likelihood"].sum() == pytest.approx(found.log_likelihood)
    assert found.by_date["benchmark"].sum() == pytest.approx(found.benchmark.log_likelihood)
    means = found.states.xs("mean", axis=1, level=1)
    np.testing.assert_allclose(means[[f"I[{age}]" for age in AGES]].sum(axis=1), means["I"])
    assert found.forecast(3, paths=5).sizes == {"path": 5, "group": 3, "date": 3}
    weekly = found.forecast(9, stream="deaths", paths=5)
    assert list(weekly.indexes["date"]) == list(pd.to_datetime(["2023-02-01", "2023-02-08"]))


@pytest.mark.slow
def test_a_fit_is_saved_forecast_and_reported(counts, tmp_path):
    effort = {"draws": 30, "tune": 30, "chains": 2, "thin": 2, "particles": 64, "searches": 4}
    with pytest.warns(eb.EpibayesWarning):
        fit = eb.fit(build(counts, rate_noise="beta"), **effort, seed=1, cores=1, progress=False)
    assert fit.posterior["expected_cases"].dims == ("chain", "draw", "group", "date")
    assert fit.groups["posterior_predictive"]["counts_cases"].shape == (2, 30, 60)
    loaded = eb.load(fit.save(tmp_path / "fit.nc"))
    assert loaded.model is not None
    ahead = loaded.project(9)
    assert ahead.equals(fit.project(9))
    assert ahead["counts_cases"].dims == ("chain", "draw", "group", "date")
    assert ahead["expected_deaths"].dims == ahead["counts_deaths"].dims
    assert "beta over time" in loaded.report(tmp_path / "fit.html", forecast=9).read_text()

    cut = eb.Scenario({"beta": {"0-19": 0.5}}, start="2023-01-20")
    paths = loaded.compare_scenarios({"cut": cut}, 9).draws
    ratio = paths["beta_t"].sel(scenario="cut") / paths["beta_t"].sel(scenario="baseline")
    np.testing.assert_allclose(ratio.sel(group="0-19"), 0.5)
    np.testing.assert_allclose(ratio.sel(group="40+"), 1)
    own = paths["beta_t"].sel(scenario="baseline", group="40+", date=DATES[18:])
    np.testing.assert_allclose(own, fit.posterior["beta_t"].sel(date=DATES[18:]))
