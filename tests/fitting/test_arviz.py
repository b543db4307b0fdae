"""ArviZ's LOO and predictive plots take a fit as it is, or say why they cannot."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from triangles import line_list, triangle

import epibayes as eb
from epibayes.dynamics.compartments import SIR
from epibayes.models.components.draws import for_each_draw

OLD = az.__version__.startswith("0.")
SHORT = {"seed": 1, "chains": 2, "draws": 100, "tune": 150, "searches": 0, "cores": 1}
PLOTS = ["ppc", "bpv"] if OLD else ["ppc_dist", "ppc_interval", "ppc_pit", "ppc_tstat"]
pytestmark = pytest.mark.filterwarnings("ignore")


def nyc(name, start, end):
    """Return some of New York's counts, with one of them missing."""
    counts = eb.example(f"nyc_{name}")[start:end].astype(float)
    counts.iloc[-6] = np.nan
    return counts


def streams():
    delays = {"admissions": "Gamma(mean=9, sd=4)", "deaths": "Gamma(mean=18, sd=7)"}
    counts = {"admissions": nyc("admissions", 20, 41), "deaths": nyc("deaths", 20, 39)}
    return eb.models.renewal(counts, delay=delays)


def early_zeros():
    dates = pd.date_range("2020-01-15", "2020-04-03")
    deaths = nyc("deaths", 0, 35).reindex(dates, fill_value=0)
    return eb.models.delayed_deaths_sir(deaths, population=8.5e6, likelihood="daily")


def weeks():
    admissions = eb.example("nyc_admissions")[1:71].resample("W-SAT").sum()
    return eb.models.pooled_trend(
        {"A": admissions, "B": admissions[::-1].set_axis(admissions.index)}
    )


def flows(**options):
    priors = {"beta": "Uniform(1, 4)", "gamma": "Uniform(0.2, 1.2)", "phi": 20}
    school = eb.example("boarding_school")
    return eb.models.compartmental(school, compartments=SIR, observe="I", priors=priors, **options)


m = eb.models
# How to build each, and the words with which az.loo must stop
CASES = {
    "ode_sir": (lambda: m.ode_sir(eb.example("boarding_school")), None),
    "sirh": (lambda: m.sirh(nyc("admissions", 0, 15), population=8.5e6), None),
    "early zeros": (early_zeros, None),
    "totals": (lambda: m.delayed_deaths_sir(eb.example("nyc_deaths")[:35]), "running totals"),
    "poisson_sir": (lambda: m.poisson_sir(nyc("cases", 0, 30)), "enters the mean of later"),
    "deconvolution": (lambda: m.death_deconvolution(nyc("deaths", 0, 35)), None),
    "renewal": (lambda: m.renewal(nyc("cases", 30, 51)), None),
    "nowcast": (lambda: m.nowcast(triangle(line_list([30] * 21))), "delays of its reports"),
    "streams": (streams, None),
    "regions": (
        lambda: m.renewal({"A": nyc("cases", 20, 41), "B": nyc("deaths", 20, 41)}, by="region"),
        None,
    ),
    "pooled_trend": (weeks, "enters the mean of later"),
    "seireir": (lambda: m.seireir(nyc("cases", 10, 24)), None),
    "seapird": (lambda: m.seapird(nyc("cases", 10, 24), noise="negative_binomial"), None),
    "compartmental": (flows, None),
    "stochastic": (lambda: flows(process="stochastic"), "log likelihood not found"),
}
QUICK = ("poisson_sir",)


def elpds(idata, **options):
    loo = az.loo(idata, pointwise=True, **options)
    return np.asarray(loo.loo_i if OLD else loo.elpd_i)


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[] if c in QUICK else [pytest.mark.slow]) for c in CASES]
)
def test_arviz_takes_a_factory_s_fit(case, tmp_path):
    build, refusal = CASES[case]
    more = {"particles": 64, "tune": 20, "thin": 2, "searches": 2} if case == "stochastic" else {}
    made = eb.fit(build(), **SHORT | more)
    loaded = eb.load(made.save(tmp_path / "fit.nc"))
    others = made.blueprint.likelihoods
    observed, drawn = (loaded.groups[name] for name in ("observed_data", "posterior_predictive"))
    assert {n: v.dims for n, v in observed.items()} == {n: v.dims[2:] for n, v in drawn.items()}
    assert set(loaded.groups.get("log_likelihood", observed)) == {*observed, *others}

    for fit in (made, loaded):
        if refusal:
            with pytest.raises(TypeError, match=refusal):
                az.loo(fit.idata)
            continue
        named = [{"var_name": name} for name in observed] if case == "streams" else [{}]
        found = np.concatenate([elpds(fit.idata, **options) for options in named])
        assert found.shape == (sum(values.size for values in observed.values()),)
        assert np.isfinite(found).all()

    counted = ["ppc_rootogram"] if not OLD and case not in ("sirh", "pooled_trend") else []
    for kind in (*PLOTS, *counted, *([] if refusal else ["loo_pit"])):
        options = {"y": next(iter(observed))} if OLD and kind == "loo_pit" else {}
        plot = getattr(az, f"plot_{kind}")(loaded.idata, **options)
        axes = np.ravel(plot) if OLD else plot.viz["figure"].item().axes
        assert sum(each.has_data() for each in axes) == (1 if options else len(observed))


@pytest.mark.slow
def test_regions_replicas_lie_beside_their_own_counts():
    groups = eb.fit(CASES["regions"][0](), **SHORT).groups
    drawn, seen = groups["posterior_predictive"]["counts"], groups["observed_data"]["counts"]
    np.testing.assert_array_equal(seen[20:], nyc("deaths", 20, 41).dropna())
    own = np.delete(groups["predictions"]["counts_1"].values, -6, axis=-1)
    np.testing.assert_array_equal(drawn[..., 20:], own)


@pytest.mark.slow
def test_pooled_trend_s_replicas_follow_its_likelihood():
    fit = eb.fit(weeks(), **SHORT)
    for rv in fit.model.observed_RVs:
        mean, variance = for_each_draw(fit.model, rv.owner.inputs[1:3], fit.posterior)
        scores = (fit.groups["posterior_predictive"][rv.name].values - mean) / np.sqrt(variance)
        assert len(np.unique(scores)) == scores.size
        assert stats.kstest(scores.ravel(), stats.t(4).cdf).pvalue > 1e-4


def test_every_factory_is_among_the_cases():
    renamed = {"delayed_deaths_sir": "totals", "death_deconvolution": "deconvolution"}
    of_counts = set(eb.models.__all__) - {"delay_distribution"}  # see test_delay_estimates.py
    assert {renamed.get(name, name) for name in of_counts} <= set(CASES)


def test_a_hidden_process_gives_counts_that_arviz_knows_for_counts(tiny):
    groups = eb.fit(tiny([1, 2, np.nan, 2, 1]), seed=3, draws=20, tune=20, cores=1).groups
    assert groups["observed_data"]["counts"].values.tolist() == [1, 2, 2, 1]
    drawn = groups["posterior_predictive"]["counts"]
    assert drawn.dtype == groups["observed_data"]["counts"].dtype == np.int64
    np.testing.assert_array_equal(drawn, groups["predictions"]["counts"][..., [0, 1, 3, 4]])


@pytest.mark.slow
def test_terms_that_never_vary_are_spread_by_next_to_nothing():
    fit = eb.fit(early_zeros(), **SHORT)
    first = fit.groups["log_likelihood"]["counts"].values[..., 0]
    assert fit.posterior["expected"][..., 0].max() == 0
    assert 0 < np.ptp(first) <= abs(first).max() < 2e-10
    assert az.loo(fit.idata, pointwise=True).pareto_k[0] < 0.5


@pytest.mark.slow
def test_a_single_multinomial_gives_no_number():
    with pm.Model() as model:
        pm.Multinomial("y", 10, pm.Dirichlet("p", np.ones(3)), observed=[2, 3, 5])
    fit = eb.fit(model, **SHORT)
    with pytest.raises(TypeError, match=r"LOO is not valid: .* one term for all counts"):
        az.loo(fit.idata)
    assert list(fit.groups["log_likelihood"]) == ["y"]
