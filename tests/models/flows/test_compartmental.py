"""`compartmental` with walks, covariates, several series and groups, against SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, linalg, stats
from scipy.integrate import solve_ivp
from simulations import AGES, CONTACTS, daily
from support import slopes

import epibayes as eb
from epibayes.compiling import fence
from epibayes.compiling.graphs import fingerprint, lift_data
from epibayes.compiling.interpreter import evaluate
from epibayes.errors import quietly
from epibayes.models.components.draws import labelled, log_densities
from epibayes.models.components.replicates import replicated
from epibayes.samplers.space import Space

SIRD = eb.Compartments(
    list("SIRD"),
    {
        "infection": ("S", "I", "s * beta * exp(a * mobility) * contact(I / N)"),
        "recovery": ("I", "R", "gamma"),
        "death": ("I", "D", "mu"),
    },
    groups=AGES,
)
SIZES, DAYS = np.array([2e4, 2.3e4, 4e4]), 42
DATES = pd.date_range("2023-01-02", periods=DAYS)
MOBILITY = pd.Series([0.0, -0.5, 0.25], DATES[[0, 10, 20]], name="mobility")
LAGS = [0.1, 0.2, 0.3, 0.4]
TRUTH = {
    "beta": 0.5,
    "a": 0.8,
    "s_20_39": 0.7,
    "mu": np.array([0.001, 0.004, 0.02]),
    "I0": 12.0,
    "reporting_cases": np.array([0.2, 0.4, 0.5]),
    "phi_cases": 40.0,
    "phi_deaths": 25.0,
    "weekday_contrasts_cases": np.array([0.2, -0.1, 0.0, 0.3, 0.1, 0.4]),
    "beta_walk_sd": 0.2,
    "beta_walk": np.array([0.1, -0.2, -0.3, 0.05, 0.2, -0.1]),
}
TRUTH = {name: np.asarray(value) for name, value in TRUTH.items()}


def options(**changes):
    priors = {"beta": "LogNormal(-1, 0.5)", "a": "Normal(0, 1)", "gamma": 0.2}
    priors |= {"s": {"0-19": 1, "40+": 0.9, "20-39": "LogNormal(0, 0.3)"}}
    priors |= {"mu": "LogNormal(-5, 1)", "reporting_cases": "Beta(4, 6)"}
    return {
        "compartments": SIRD,
        "population": dict(zip(AGES, SIZES, strict=True)),
        "contacts": CONTACTS,
        "observe": {"cases": "infection", "deaths": "death", "over": "R + D"},
        "noise": {"over": "poisson"},
        "delay": {"deaths": LAGS},
        "weekday_effects": {"cases": True},
        "varying": {"beta": "random_walk"},
        "covariates": MOBILITY,
        "initial": {"I": "LogNormal(2, 1)"},
        "by_group": ["mu", "reporting_cases"],
        "priors": priors,
        **changes,
    }


def by_scipy(steps, days):
    """Return beta by day, and the states and running totals by kind, group and day from time 0."""
    heights = np.r_[0, 0, np.cumsum(steps)]
    spline = interpolate.BSpline(7.0 * np.arange(-2, len(heights) + 1), heights, 2)
    beta = 0.5 * np.exp(spline(np.arange(days)))
    mobility = np.select([np.arange(days) < 10, np.arange(days) < 20], [0, -0.5], 0.25)
    path = [np.r_[SIZES - 12, [12] * 3, np.zeros(9)]]
    for rate in beta * np.exp(0.8 * mobility):

        def rates(t, y, rate=rate):
            s, i = y[:3], y[3:6]
            new = np.array([1, 0.7, 0.9]) * rate * (CONTACTS @ (i / SIZES)) * s
            return np.r_[-new, new - (0.2 + TRUTH["mu"]) * i, 0.2 * i, TRUTH["mu"] * i, new]

        path.append(solve_ivp(rates, (0, 1), path[-1], rtol=1e-10, atol=1e-10).y[:, -1])
    return beta, np.array(path).T.reshape(5, 3, -1)


@pytest.fixture(scope="module")
def truth():
    beta, (_, infectious, recovered, dead, infected) = by_scipy(TRUTH["beta_walk"], DAYS)
    weekday = np.exp(linalg.helmert(7).T @ TRUTH["weekday_contrasts_cases"])
    cases = np.diff(infected) * TRUTH["reporting_cases"][:, None]
    deaths = np.convolve(np.diff(dead.sum(axis=0)), LAGS)[:DAYS]
    return {
        "beta_t": beta,
        "I": infectious[:, 1:],
        "expected_cases": cases * (weekday / weekday.mean())[DATES.day_of_week],
        "expected_deaths": deaths[3:38].reshape(5, 7).sum(axis=1),
        "expected_over": (recovered + dead).sum(axis=0)[11:31:5],
    }


@pytest.fixture(scope="module")
def counts(truth):
    """Daily cases in two of three groups, weekly deaths, and a count of states every fifth day."""
    rng = np.random.default_rng(1)
    cases = rng.negative_binomial(40, 40 / (40 + truth["expected_cases"]))
    cases = pd.DataFrame(cases.T, DATES, AGES, float)[["40+", "0-19"]]
    cases.iloc[5, 0] = np.nan
    deaths = pd.Series(rng.poisson(truth["expected_deaths"]), DATES[9:38:7])
    over = pd.Series(rng.poisson(truth["expected_over"]), DATES[10:30:5])
    return {"cases": cases, "deaths": deaths, "over": over}


@pytest.fixture(scope="module")
def model(counts):
    return eb.models.compartmental(counts, **options())


def at_the_truth(model, graphs):
    return evaluate(graphs, {rv: TRUTH[rv.name] for rv in model.free_RVs})


def test_paths_and_expected_counts_match_scipy(model, truth):
    found = at_the_truth(model, [model[name] for name in truth])
    for name, values in zip(truth, found, strict=True):
        np.testing.assert_allclose(values, truth[name], rtol=2e-5, err_msg=name)
    assert model.named_vars_to_dims["I"] == ("group", "date")


def test_the_likelihood_matches_scipy(model, counts, truth):
    def negative_binomial(seen, mean, k):
        return np.nansum(stats.nbinom.logpmf(seen, k, k / (k + mean)))

    wanted = [
        negative_binomial(counts["cases"].reindex(columns=AGES).T, truth["expected_cases"], 40),
        negative_binomial(counts["deaths"], truth["expected_deaths"], 25),
        stats.poisson.logpmf(counts["over"], truth["expected_over"]).sum(),
    ]
    found = at_the_truth(model, log_densities(model, model.observed_RVs))
    np.testing.assert_allclose([terms.sum() for terms in found], wanted, rtol=1e-4)


def test_our_compiler_gives_the_gradient_of_finite_differences(model):
    space = Space(model)
    assert not fence.obstacle([space._log_density], space._inputs)
    point = space.from_natural({name: np.array([value]) for name, value in TRUTH.items()})[0]
    density = space.density(gradient=True)
    np.testing.assert_allclose(
        density.with_gradient(point)[1], slopes(density, point, 1e-5), rtol=1e-3, atol=1e-3
    )


@pytest.fixture(scope="module")
def fit(model):
    with quietly():  # so short a run may not converge
        return eb.fit(model, seed=1, draws=100, tune=150, chains=2, progress=False)


def test_each_series_is_forecast_on_its_own_dates(fit):
    cases, deaths = fit.forecast(14), fit.forecast(14, stream="deaths")
    assert cases.dims == ("chain", "draw", "group", "date")
    assert cases.sel(group="20-39").isnull().all()
    assert list(cases.indexes["date"]) == list(DATES[-1] + pd.to_timedelta(range(1, 15), "D"))
    assert list(deaths.indexes["date"]) == list(pd.to_datetime(["2023-02-15", "2023-02-22"]))
    assert cases.sel(group="40+", drop=True).equals(fit.forecast(14, stream="cases_40"))


def test_the_walk_goes_on_under_its_prior(fit):
    """Whole knots apart, the spline's change is a known sum of steps."""
    beta = np.log(fit.project(50)["beta_t"].values)
    scores = (beta[..., 42] - beta[..., 14]) / fit.posterior["beta_walk_sd"].values
    assert stats.kstest(scores.ravel() / np.sqrt(3.5), "norm").pvalue > 1e-4
    assert abs(beta[..., 0] - np.log(fit.posterior["beta_t"][..., -1])).max() < 0.25


def test_a_saved_fit_has_its_model_again(fit, tmp_path):
    again = eb.load(fit.save(tmp_path / "fit.nc"))
    assert again.project(3).equals(fit.project(3))
    assert again.summary().equals(fit.summary())
    seen = again.groups["observed_data"]["counts_cases"]
    assert again.groups["posterior_predictive"]["counts_cases"].shape[2:] == seen.shape == (83,)


def test_replicates_have_the_form_of_the_counts(model, counts):
    other = replicated(model, None, counts, TRUTH, np.random.default_rng(1))
    for old, new in zip(model.blueprint.streams, other.blueprint.streams, strict=True):
        assert (old.name, *old.counts.observed) == (new.name, *new.counts.observed)
        assert not np.array_equal(old.counts.values, new.counts.values, equal_nan=True)


def test_a_total_weighs_each_group_by_its_own_proportion(counts, truth):
    given = options(observe={"cases": "infection"}, noise="poisson", delay=None, by_group="mu")
    given["priors"]["reporting_cases"] = ["Beta(4, 6)"] * 3
    model = eb.models.compartmental({"cases": counts["cases"]["0-19"]}, **given)
    model = replicated(model, None, counts, TRUTH, np.random.default_rng(1))
    (found,) = at_the_truth(model, [model["expected_cases"]])
    np.testing.assert_allclose(found, truth["expected_cases"].sum(axis=0), rtol=2e-5)


def test_the_graph_is_the_same_for_any_number_of_groups_or_days():
    def key(groups, days):
        names = [f"g{i}" for i in range(groups)]
        system = eb.Compartments(**{**SIRD.to_dict(), "groups": names})
        table = pd.DataFrame(3.0, pd.date_range("2023-01-02", periods=days), names)
        changes = {"compartments": system, "population": [1e4] * groups, "noise": "poisson"}
        changes |= {"contacts": np.ones((groups, groups)), "observe": {"cases": "infection"}}
        given = options(**changes, delay=None)
        given["priors"]["s"] = 1
        space = Space(eb.models.compartmental({"cases": table}, **given))
        output, lifted = lift_data(space._log_density, space._inputs)
        return fingerprint([*space._inputs, *lifted], [output])

    assert key(3, 30) == key(16, 70)


SIR = eb.Compartments(
    list("SIR"), {"infection": ("S", "I", "beta * x * I / N"), "recovery": ("I", "R", "gamma")}
)
CASES = daily([3, 5, 8, 13, 20, 31, 45, 60, 72, 80, 75, 66, 50, 40])
X = pd.Series(1.0, CASES.index[:1], name="x")


def plain(counts=CASES, **changes):
    given = {"compartments": SIR, "population": 1e3, "observe": "infection", "covariates": X}
    given |= {"priors": {"beta": "LogNormal(0, 1)", "gamma": 0.2}}
    return eb.models.compartmental(counts, **{**given, **changes})


def expected(model, **values):
    return evaluate([model["expected"]], {model[n]: np.asarray(v) for n, v in values.items()})[0]


@pytest.mark.slow
def test_a_covariate_a_step_and_a_change_point_take_effect_alike():
    date, step = "2023-01-07", "beta * (1 - 0.5 * (t > 5)) * I / N"
    stepped = {**SIR.to_dict(), "flows": {**SIR.to_dict()["flows"], "infection": ("S", "I", step)}}
    by_change = expected(plain(change_points={"beta": [date]}), beta=[0.8, 0.4])
    halved = pd.Series([1, 0.5], pd.to_datetime(["2022-12-01", date]), name="x")
    np.testing.assert_allclose(expected(plain(covariates=halved), beta=0.8), by_change, rtol=1e-9)
    by_step = expected(plain(compartments=stepped, covariates=None), beta=0.8)
    np.testing.assert_allclose(by_step, by_change, rtol=1e-9)


@pytest.mark.parametrize(("ends", "is_said"), [((None, "S"), True), (("R", "S"), False)])
def test_an_open_population_says_what_n_is(ends, is_said):
    system = eb.Compartments(SIR.states, {**SIR.to_dict()["flows"], "more": (*ends, "0.1")})
    notes = plain(compartments=system).blueprint.notes
    assert any("N is S + I + R at each time" in note for note in notes) == is_said


def test_a_walk_multiplies_each_period_and_the_proportion_counted():
    varying = dict.fromkeys(("beta", "reporting"), "random_walk")
    changes = {"change_points": {"beta": ["2023-01-07"]}}
    still = expected(plain(**changes), beta=[0.8, 0.4])
    model, none = plain(varying=varying, **changes), [0.0, 0.0]
    found = expected(model, beta=[0.8, 0.4], beta_walk=none, reporting_walk=[-1.0, 0.0])
    u = np.arange(14) / 7
    np.testing.assert_allclose(
        found / still, np.exp(-np.where(u < 1, u**2 / 2, 1 - (2 - u) ** 2 / 2)), rtol=2e-5
    )


def test_an_earlier_start_or_series_moves_time_zero():
    padded = CASES.reindex(pd.date_range("2022-12-28", CASES.index[-1]))
    early = {"covariates": X.set_axis(padded.index[:1])}
    wanted = expected(plain(padded, **early), beta=0.5)
    np.testing.assert_allclose(expected(plain(start="2022-12-28", **early), beta=0.5), wanted)
    both = {"cases": CASES, "ill": pd.Series([0, 0, 0], padded.index[:3])}
    model = plain(both, observe={"cases": "infection", "ill": "I"}, **early)
    (found,) = evaluate([model["expected_cases"]], {model["beta"]: np.asarray(0.5)})
    np.testing.assert_allclose(found, wanted)


def test_a_covariate_may_change_within_the_first_interval():
    weekly, rates = (
        CASES[6::7].reindex(pd.date_range("2023-01-08", periods=3, freq="7D"), fill_value=9),
        [0.8, 0.24],
    )
    x = pd.Series([7, 1, 0.3], pd.to_datetime(["2022-12-01", "2023-01-02", "2023-01-06"]), name="x")
    stepped = plain(weekly, change_points={"beta": ["2023-01-06"]})
    np.testing.assert_allclose(
        expected(plain(weekly, covariates=x), beta=0.8), expected(stepped, beta=rates)
    )


def test_rare_counts_of_a_state_leave_the_start_where_it_is():
    surveys = pd.Series([2, 700], pd.to_datetime(["2023-01-05", "2023-04-05"]))
    model = plain(
        {"cases": CASES, "immune": surveys}, observe={"cases": "infection", "immune": "R"}
    )
    graphs = [model[name] for name in ("expected_cases", "expected_immune", "R")]
    cases, immune, recovered = evaluate(graphs, {model["beta"]: np.asarray(0.5)})
    np.testing.assert_allclose(cases[:14], expected(plain(), beta=0.5))
    np.testing.assert_allclose(immune, recovered[[3, -1]])


def test_a_model_is_built_again_from_what_it_recorded():
    weekly = pd.Series([1, 4, 9], pd.date_range("2022-12-31", periods=3, freq="7D"))
    given = {"observe": {"cases": "infection", "deaths": "recovery"}, "start": "2022-12-29"}
    given |= {"covariates": X.shift(-30, "D"), "varying": {"beta": "random_walk"}}
    blueprint = plain({"cases": CASES, "deaths": weekly}, **given).blueprint
    assert any("begins before cases does, to cover deaths" in note for note in blueprint.notes)
    with pytest.warns(eb.EpibayesWarning, match="knot_days has no use"):
        again = blueprint.rebuild(blueprint.data, varying=None)
    assert again.blueprint.counts.dates.equals(blueprint.counts.dates)


def test_a_dict_by_date_may_hold_none():
    assert len(plain({**CASES.to_dict(), CASES.index[3]: None}).blueprint.counts.observed) == 13


def test_counts_that_come_before_their_delay_allows_are_doubted():
    model = plain(delay=[0, 0, 0, 0, 0, 0, 1])
    (check,) = [r.checks for r in model.blueprint.reporters if "late_start" in repr(r.checks)]
    mean = expected(model, beta=0.8)[None, None]
    ((text, remedy),) = check(labelled(model, {"expected": mean}))
    assert "Up to 2023-01-07 there are 80 counted, and the model gives 0" in text
    assert "start=" in remedy


def test_covariates_that_are_unused_or_stop_early_are_named():
    with pytest.warns(eb.EpibayesWarning, match="No rate names 'y'"):
        model = plain(covariates=pd.DataFrame(1.0, CASES.index[:6], ["x", "y"]))
    assert "end on 2023-01-07, well before the counts" in model.blueprint.cautions[0][0]


TWO = {"cases": CASES, "deaths": CASES // 10}
BOTH = {"cases": "infection", "deaths": "recovery"}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"counts": TWO}, "give observe= as a mapping that has 'cases'"),
        ({"counts": TWO, "observe": {"cases": "I"}}, "mapping that has 'deaths'"),
        ({"counts": TWO, "observe": {**BOTH, "death": "R"}}, "Did you mean 'deaths'"),
        ({"counts": TWO, "observe": BOTH, "delay": "Gamma(mean=3, sd=1)"}, "delay= as a mapping"),
        ({"counts": {**TWO, "deaths": [1, 2, 3]}, "observe": BOTH}, "Some series have dates"),
        ({"counts": {**TWO, "deaths": -CASES}, "observe": BOTH}, "'deaths': The count at"),
        ({"counts": {**TWO, "deaths": CASES * np.nan}, "observe": BOTH}, "'deaths': .*missing"),
        (
            {"counts": {**TWO, "deaths": 0 * CASES}, "observe": BOTH, "zeros": "unreported"},
            "Nothing is left of 'deaths'",
        ),
        ({"observe": BOTH}, "There is one series"),
        ({"observe": "I + recovery"}, "Add up flows alone, or states alone"),
        ({"observe": "R + R"}, "twice"),
        ({"start": "2023-01-05"}, "start must not be after the first count"),
        ({"varying": {"beta": "spline"}}, "Choose from: random_walk"),
        ({"varying": {"x": "random_walk"}}, "Unknown parameter in varying 'x'"),
        ({"varying": "beta"}, "varying must be a mapping"),
        ({"covariates": X.shift(3, "D")}, "no value of the covariate 'x' on the model's first"),
        ({"covariates": -X}, "negative"),
        ({"covariates": None}, "Give a prior or a fixed value in priors= for: x"),
        ({"priors": {"beta": 1, "gamma": 1, "x": 1}}, "x is a covariate"),
        ({"contacts": CONTACTS}, "contacts has no use"),
        ({"by_group": ["beta"]}, "by_group needs groups"),
        ({"rate_noise": "beta"}, 'belongs to process="stochastic"'),
        ({"noise": "binomial", "weekday_effects": True}, "one constant reporting"),
    ],
)
def test_bad_input_is_named(changes, cause):
    with pytest.raises(eb.EpibayesError, match=cause):
        plain(**changes)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"population": 1e5}, "one value for each of the 3 groups"),
        ({"population": [50, 1e4, 1e4]}, r"population \(50\) is below the count"),
        ({"by_group": ["phi_cases"]}, "Unknown parameter in by_group 'phi_cases'"),
        ({"initial": {"I": [1, 1]}}, "the priors of I0 one value for each of the 3 groups"),
        ({"initial": {"I": 2.1e4}}, r"more people than the population \(20,000\)"),
        ({"covariates": {"mobility": MOBILITY.to_frame("0-19")}}, "no entry in the covariate"),
    ],
)
def test_bad_input_by_group_is_named(counts, changes, cause):
    with pytest.raises(eb.EpibayesError, match=cause):
        eb.models.compartmental(counts, **options(**changes))


def test_covariates_by_group_come_in_either_form(counts):
    """Without contacts between groups, only the group with the true covariate has the same path."""
    table = pd.DataFrame({"40+": 2 * MOBILITY, "0-19": MOBILITY, "20-39": 0 * MOBILITY})
    by_group = {group: column.to_frame("mobility") for group, column in table.items()}
    paths = []
    for covariates in (MOBILITY, {"mobility": table}, by_group):
        model = eb.models.compartmental(
            counts, **options(covariates=covariates, contacts=np.eye(3))
        )
        paths += at_the_truth(model, [model["I"]])
    np.testing.assert_array_equal(paths[1], paths[2])
    assert np.isclose(paths[0], paths[1], rtol=1e-5).all(axis=1).tolist() == [True, False, False]
