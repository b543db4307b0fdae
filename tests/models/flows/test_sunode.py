"""The largest systems through sunode, against the built-in solver."""

import importlib.util

import numpy as np
import pymc as pm
import pytest

import epibayes as eb
from epibayes.dynamics.compartments import SIR
from epibayes.samplers.space import Space

pytestmark = [
    pytest.mark.skipif(not importlib.util.find_spec("sunode"), reason="needs sunode"),
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::epibayes.EpibayesWarning"),
]
EVENTS = {
    "seireir": {"restrictions": "2020-03-22", "second_strain": "2020-04-01"},
    "seapird": {"change_points": ["2020-03-22"], "noise": "negative_binomial"},
}
# All else is fixed, since each gradient takes some milliseconds.
FREE = {"seireir": ("beta_o", "beta_or", "rho"), "seapird": ("beta", "c", "E0")}


def build(name, solver, priors=None):
    counts = eb.example("nyc_cases")[:40]
    return getattr(eb.models, name)(counts, solver=solver, priors=priors, **EVENTS[name])


def assert_same_means(found, reference):
    """Allow four Monte Carlo errors."""
    errors = np.hypot(*(table["sd"] / np.sqrt(table["ess_bulk"]) for table in (found, reference)))
    assert found["ess_bulk"].min() > 50
    assert (abs(found["mean"] - reference["mean"]) < 4 * errors).all()


@pytest.mark.parametrize("name", EVENTS)
def test_densities_and_gradients_match(name):
    ours, theirs = (Space(build(name, solver)) for solver in ("builtin", "sunode"))
    for point in np.random.default_rng(1).normal(ours.initial_point, 0.3, (5, ours.size)):
        value, gradient = ours.density(True).with_gradient(point)
        found, slopes = theirs.density(True).with_gradient(point)
        assert np.isfinite(value)
        assert found == pytest.approx(value, rel=1e-5)
        assert theirs.density(False)(point) == pytest.approx(value, rel=1e-5)
        np.testing.assert_allclose(slopes, gradient, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", EVENTS)
def test_short_fits_match(name):
    parameters = build(name, "builtin").blueprint.parameters
    fixed = {n: item.typical for n, item in parameters.items() if n not in FREE[name]} | {"k": 3}
    ours = eb.fit(build(name, "builtin", fixed), seed=1, searches=4)
    theirs = eb.fit(build(name, "sunode", fixed), seed=1, draws=250, tune=150, chains=2, searches=1)
    assert_same_means(theirs.summary(FREE[name]), ours.summary(FREE[name]))
    assert np.isfinite(theirs.forecast(3)).all()


def test_a_model_of_ones_own_under_both_samplers():
    def own(solver):
        with pm.Model() as model:
            rates = {"beta": pm.LogNormal("beta", 0.5, 0.3), "gamma": pm.Beta("gamma", 5, 5)}
            path = eb.ops.solve_ode(SIR, rates, {"S": 762, "I": 1}, range(1, 15), solver=solver)
            counts = eb.example("boarding_school")
            pm.NegativeBinomial("ill", mu=path["I"], alpha=10, observed=counts)
        return model

    reference = eb.fit(own("builtin"), seed=1).summary()
    short = {"draws": 200, "tune": 200, "chains": 2}
    assert_same_means(eb.fit(own("sunode"), seed=1, searches=0, **short).summary(), reference)
    idata = pm.sample(**short, model=own("sunode"), cores=2, random_seed=1, progressbar=False)
    for name, row in reference.iterrows():
        # Four Monte Carlo errors, at an effective sample size of 100
        assert idata.posterior[name].mean() == pytest.approx(row["mean"], abs=0.4 * row["sd"])
