"""Priors, as drawn and as a density, against SciPy."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import epibayes as eb
from epibayes.compiling.interpreter import evaluate
from epibayes.models.parameters import Parameter, declare
from epibayes.models.priors import as_prior
from epibayes.samplers.space import draw_prior

POSITIVE = {
    "Normal(0.4, 0.5)": stats.truncnorm(-0.8, np.inf, 0.4, 0.5),
    "Normal(-4, 1)": stats.truncnorm(4, np.inf, -4, 1),
    "TruncatedNormal(mu=1, sigma=2, upper=3)": stats.truncnorm(-0.5, 1, 1, 2),
    "HalfNormal(2)": stats.halfnorm(0, 2),
    "LogNormal(1, 0.5)": stats.lognorm(0.5, 0, np.e),
    "HalfCauchy(2)": stats.halfcauchy(0, 2),
    "Exponential(4)": stats.expon(0, 0.25),
    "Gamma(2, 5)": stats.gamma(2, 0, 0.2),
    "InverseGamma(3, 5)": stats.invgamma(3, 0, 5),
    "Weibull(2, 3)": stats.weibull_min(2, 0, 3),
    "Beta(2, 5)": stats.beta(2, 5),
    "Uniform(-1, 3)": stats.uniform(0, 3),
}


@pytest.mark.parametrize("text", POSITIVE)
def test_a_prior_is_cut_to_its_parameters_range(text):
    with pm.Model() as model:
        x = declare("x", Parameter("positive", as_prior(text, "x")))
    exact = POSITIVE[text]
    assert (
        stats.kstest(draw_prior(model, 3000, np.random.default_rng(1))["x"], exact.cdf).pvalue
        > 1e-4
    )
    (found,) = evaluate([pm.logp(x, np.float64(exact.median()))])
    assert found == pytest.approx(exact.logpdf(exact.median()), rel=1e-6)


@pytest.mark.parametrize("family", ["Gamma", "Beta"])
def test_a_prior_given_by_its_moments_has_them(family):
    prior = eb.Prior(family, mu=0.3, sigma=0.1)
    assert [prior.uncut.mean(), prior.uncut.std()] == pytest.approx([0.3, 0.1])


def test_quantiles_stay_within_bounds_that_lie_far_out_in_the_tails():
    assert list(eb.Prior("Normal", 0.5, 0.01).quantile([0, 0.5, 1], 0, 1)) == [0, 0.5, 1]
