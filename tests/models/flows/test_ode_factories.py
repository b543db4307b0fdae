"""ode_sir, sirh and compartmental against reference values and SciPy."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats
from scipy.integrate import solve_ivp
from support import assert_converged, assert_matches

import epibayes as eb
from epibayes import compat
from epibayes.compiling.interpreter import evaluate
from epibayes.dynamics.compartments import SIR
from epibayes.models.observation import binomial
from epibayes.samplers.space import Space

LOO_BY_DATE = "loo_i" if az.__version__.startswith("0.") else "elpd_i"
SCHOOL = {"beta": (1.735, 0.053), "gamma": (0.542, 0.045), "R0": (3.22, 0.28)}
NYC = {"rho": (4.99, 0.66), "gamma": (0.109, 0.016), "phi": (0.0224, 0.0123), "S0": (0.875, 0.092)}


def test_the_boarding_school_matches_stan(school_fit):
    assert_matches(school_fit.summary(), SCHOOL)
    assert_converged(school_fit)


def test_new_york_matches_the_reference(nyc_fit):
    assert_matches(nyc_fit.summary(), NYC)
    assert_converged(nyc_fit)
    peak = nyc_fit.summary().loc["peak_day"]
    assert [peak["q2.5"], peak["q97.5"]] == pytest.approx([19.9, 33.1], abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2, 7))
@pytest.mark.parametrize("sampler", ["nuts", "metropolis"])
def test_the_references_hold_on_other_seeds(school, nyc, sampler, seed):
    for model, reference in ((school, SCHOOL), (nyc, NYC)):
        result = eb.fit(model, sampler, seed=seed)
        assert_matches(result.summary(), reference)
        assert_converged(result)


def sirh_in_scipy(rho, gamma, phi, S0, I0):
    def equations(t, y):
        return [-rho * gamma * y[0] * y[1], (rho * y[0] - 1 - phi) * gamma * y[1]]

    return solve_ivp(equations, (0, 14), [S0, I0], t_eval=range(15), rtol=1e-10, atol=1e-16).y[1]


@pytest.mark.parametrize("charted", [True, False])
def test_the_coordinates_of_sirh_leave_its_posterior_as_the_paper_writes_it(nyc, charted):
    admissions = eb.example("nyc_admissions")[:15].to_numpy()
    space = Space(nyc, joint=nyc.blueprint.sampling.coordinates if charted else None)

    def as_written(rho, gamma, phi, S0, I0):
        mean = 8.5e6 * phi * gamma * sirh_in_scipy(rho, gamma, phi, S0, I0)
        priors = stats.norm([4, 0.1, 0.03], [1, 0.02, 0.01]).logpdf([rho, gamma, phi]).sum()
        return priors + stats.norm(mean, np.sqrt(mean * (1 - phi * gamma))).logpdf(admissions).sum()

    def gap(**values):
        position = space.from_natural({name: np.array([v]) for name, v in values.items()})[0]
        back = space.to_natural(position[None])
        assert {name: v[0] for name, v in back.items()} == pytest.approx(values)
        steps = position + 1e-6 * np.vstack([np.eye(5), -np.eye(5)])
        moved = np.column_stack(list(space.to_natural(steps).values()))
        jacobian = np.linalg.slogdet((moved[:5] - moved[5:]) / 2e-6)[1]
        return space.density(gradient=True)(position) - jacobian - as_written(**values)

    first = gap(rho=5.0, gamma=0.11, phi=0.02, S0=0.9, I0=7e-5)
    assert gap(rho=6.0, gamma=0.12, phi=0.002, S0=0.65, I0=7e-4) == pytest.approx(first, abs=1e-3)
    assert gap(rho=3.0, gamma=0.08, phi=2e-4, S0=0.3, I0=0.4) == pytest.approx(first, abs=1e-2)


def test_sirh_needs_no_search_to_find_the_posterior(nyc):
    assert_matches(eb.fit(nyc, seed=1, searches=0).summary(), NYC)


def test_sirh_mixes_when_counts_are_large_and_a_third_are_infectious(nyc_fit):
    truth = {"rho": 4.0, "gamma": 0.1, "phi": 0.03, "S0": 0.5, "I0": 0.3}
    mean = 8.5e6 * 0.003 * sirh_in_scipy(**truth)
    result = nyc_fit.refit(np.random.default_rng(0).poisson(mean))
    assert_converged(result)
    summary = result.summary(list(truth))
    assert (abs(summary["mean"] - list(truth.values())) < 3 * summary["sd"]).all()


@pytest.mark.parametrize(
    ("priors", "charted"),
    [
        ({"phi": "Normal(0.007, 0.0001)", "S0": "Normal(0.9, 0.01)"}, True),
        ({"gamma": 0.1}, False),
        ({"rho": "Uniform(1, 6)"}, False),
        ({"phi": "Beta(1, 1)"}, False),
        ({"S0": "Uniform(0, 0.9)"}, False),
    ],
)
def test_sirh_has_its_chart_unless_a_prior_puts_a_wall_in_it(nyc, priors, charted):
    model = nyc.blueprint.rebuild(nyc.blueprint.data, priors=priors)
    assert (model.blueprint.sampling.coordinates is not None) == charted


def sir_in_scipy(days, betas=(1.7, 1.7), change=7):
    def equations(t, y):
        infections = betas[int(t > change)] * y[0] * y[1] / 763
        return [-infections, infections - 0.5 * y[1]]

    return solve_ivp(equations, (0, days[-1]), [762, 1], t_eval=days, rtol=1e-11, atol=1e-11).y


def own_sir(counts, **options):
    priors = {"beta": "LogNormal(0, 1)", "gamma": 0.5, **options.pop("priors", {})}
    return eb.models.compartmental(
        counts, compartments=SIR, population=763, priors=priors, **options
    )


def log_likelihood(model, **values):
    (rv,) = model.observed_RVs
    at = {model[name]: np.asarray(value) for name, value in values.items()}
    return evaluate([pm.logp(rv, model.rvs_to_values[rv], warn_rvs=False)], at)[0]


@pytest.mark.parametrize(
    ("noise", "fixed", "expected"),
    [
        ("poisson", {}, lambda y, m: stats.poisson(m).logpmf(y)),
        ("negative_binomial", {"phi": 4}, lambda y, m: stats.nbinom(4, 4 / (4 + m)).logpmf(y)),
        ("normal", {"tau": 3}, lambda y, m: stats.norm(m, np.sqrt(3 * m)).logpdf(y)),
    ],
)
def test_each_noise_on_a_state_with_a_blank(noise, fixed, expected):
    counts = eb.example("boarding_school")
    counts.iloc[3] = np.nan
    model = own_sir(counts, observe="I", noise=noise, priors=fixed)
    wanted = np.delete(expected(counts.to_numpy(), sir_in_scipy(np.arange(1, 15))[1]), 3)
    np.testing.assert_allclose(log_likelihood(model, beta=1.7), wanted, rtol=1e-4)


def test_incidence_counts_a_share_of_each_days_infections():
    counts = eb.example("boarding_school") // 10
    model = eb.models.ode_sir(counts, population=763, observe="incidence")
    mean = -0.3 * np.diff(sir_in_scipy(np.arange(15))[0])
    found = log_likelihood(model, beta=1.7, gamma=0.5, phi=4.0, reporting=0.3)
    np.testing.assert_allclose(found, stats.nbinom(4, 4 / (4 + mean)).logpmf(counts), rtol=1e-4)


def test_incidence_is_fitted_and_forecast():
    mean = -0.6 * np.diff(sir_in_scipy(np.arange(17))[0])
    counts = np.random.default_rng(0).poisson(mean[:14])
    model = eb.models.ode_sir(counts, population=763, observe="incidence", priors={"gamma": 0.5})
    result = eb.fit(model, seed=1)
    summary = result.summary(["beta", "reporting"])
    assert (abs(summary["mean"] - [1.7, 0.6]) < 3 * summary["sd"]).all()
    lower, upper = result.forecast(2).quantile([0.025, 0.975], ("chain", "draw")).values
    assert ((lower <= mean[14:]) & (mean[14:] <= upper)).all()


@pytest.mark.parametrize("noise", ["binomial", "negative_binomial"])
def test_the_other_noises_of_sirh(noise):
    admissions = eb.example("nyc_admissions")[:15].to_numpy()
    model = eb.models.sirh(admissions, population=8.5e6, noise=noise)
    values = {"rho": 5.0, "gamma": 0.11, "phi": 0.02, "S0": 0.9, "I0": 7e-5}
    people, chance = 8.5e6 * sirh_in_scipy(**values), 0.02 * 0.11
    if noise == "binomial":  # of a fractional number of people
        ways = -np.log(people + 1) - special.betaln(people - admissions + 1, admissions + 1)
        wanted = ways + admissions * np.log(chance) + (people - admissions) * np.log1p(-chance)
    else:
        values["k"] = 4.0
        wanted = stats.nbinom(4, 4 / (4 + people * chance)).logpmf(admissions)
    np.testing.assert_allclose(log_likelihood(model, **values), wanted, rtol=1e-4)
    result = eb.fit(model, seed=1, chains=2, draws=300, searches=4)
    assert result.summary()["r_hat"].max() < 1.1
    assert result.diagnose().level_of("model") != "fail"


def test_binomial_noise_is_the_binomial_at_whole_numbers_of_people():
    distribution = binomial(0.3).distribution(pm.math.constant([3.0, 30.0, 0.6]))
    found = evaluate([pm.logp(distribution, [4, 25, 3])])[0]
    np.testing.assert_allclose(found, stats.binom([10, 100, 2], 0.3).logpmf([4, 25, 3]), rtol=1e-6)


def test_a_flow_is_summed_over_each_interval_and_a_rate_changes_with_its_day():
    counts = pd.Series([30, 400, 60], pd.date_range("2020-01-03", periods=3, freq="3D"))
    changes = {"beta": ["2020-01-06"]}  # time 0 is the start of 1 January
    model = own_sir(counts, observe="infection", noise="poisson", change_points=changes)
    new = -np.diff(sir_in_scipy([0, 3, 6, 9], betas=(1.7, 0.8), change=5)[0])
    found = log_likelihood(model, beta=[1.7, 0.8])
    np.testing.assert_allclose(found, stats.poisson(new).logpmf(counts), rtol=1e-4)


def test_loo_works_on_a_fit(school_fit):
    pointwise = school_fit.groups["log_likelihood"]["counts"]
    draw = school_fit.posterior.isel(chain=0, draw=0)
    k, mean = float(draw["phi"]), draw["expected"].values
    expected = stats.nbinom(k, k / (k + mean)).logpmf(eb.example("boarding_school"))
    np.testing.assert_allclose(pointwise[0, 0], expected, rtol=1e-8)
    in_sample = np.log(np.exp(pointwise).mean(("chain", "draw"))).sum()
    assert in_sample - 6 < az.loo(school_fit.idata, pointwise=True)[LOO_BY_DATE].sum() < in_sample


def pymc_by_itself(model, draws):
    with model:
        prior = pm.sample_prior_predictive(20, random_seed=1)
        idata = pm.sample(
            draws, tune=draws, chains=1, random_seed=1, nuts_sampler="pymc", progressbar=False
        )
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, progressbar=False)
        pm.compute_log_likelihood(idata, progressbar=False)
    groups = compat.groups_of(idata) | compat.groups_of(prior)
    days = len(model.coords["date"])
    for name in ("prior_predictive", "posterior_predictive", "log_likelihood"):
        assert groups[name]["counts"].sizes["date"] == days
        assert np.isfinite(groups[name]["counts"]).all()
    return groups["posterior"]


@pytest.mark.slow
def test_pymc_samples_and_predicts_with_no_help_from_us(school):
    assert pymc_by_itself(school, 300)["beta"].mean() == pytest.approx(1.735, abs=0.03)


@pytest.mark.slow
def test_pymc_does_so_with_sirh_and_with_flows_of_ones_own(nyc):
    assert pymc_by_itself(nyc, 300)["rho"].mean() == pytest.approx(4.99, abs=0.5)
    own = own_sir(eb.example("boarding_school"), observe="I", priors={"gamma": 0.54})
    assert pymc_by_itself(own, 300)["beta"].mean() == pytest.approx(1.735, abs=0.05)


def test_a_parameter_is_cut_at_zero_only_where_its_sign_is_known():
    flows = {
        "vaccination": ("S", "V", "v * (1 - V / N)"),
        "infection": ("S", "X", "beta * exp(trend * t) * (1 + tilt) * X / N"),
        "onset": ("X", "V", "gamma * X / N"),
    }
    priors = dict.fromkeys(["v", "beta", "trend", "gamma"], "Normal(0, 1)") | {
        "tilt": "Uniform(-1, 1)"
    }
    system = eb.Compartments(["S", "X", "V"], flows)
    model = eb.models.compartmental(
        [1, 2, 3], compartments=system, population=99, observe="X", priors=priors
    )
    parameters = model.blueprint.parameters
    assert [name for name, p in parameters.items() if p.lower < 0] == ["trend", "tilt"]
    assert "X0" in parameters  # the state that drives another's inflow is seeded
