"""`compare_models` on the groups that any PyMC model can give, against exact answers."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import epibayes as eb

Y = np.random.default_rng(0).normal(size=12)
ABOUT = {"sampler": "nuts", "seed": 1, "settings": {}, "seconds": 0, "factory": None}


def dataset(arrays, lead=("chain", "draw")):
    def dims(name, values):
        return (*lead, *(f"{name}_{axis}" for axis in range(np.ndim(values) - len(lead))))

    return xr.Dataset({name: (dims(name, values), values) for name, values in arrays.items()})


def fit_of(observed, terms):
    """Return a fit with a clean verdict that has these observations and log-likelihoods."""
    groups = {"observed_data": dataset(observed, ()), "log_likelihood": dataset(terms)}
    groups = {name: group for name, group in groups.items() if group}
    if terms:
        groups["posterior"] = groups["log_likelihood"]
    return eb.Fit(groups, {**ABOUT, "findings": []})


def normal_terms(sd=1.0, draws=2000):
    """Return the log-likelihoods of `Y` at exact draws of its mean, under a flat prior."""
    mean = np.random.default_rng(1).normal(Y.mean(), sd / np.sqrt(len(Y)), (2, draws, 1))
    return stats.norm.logpdf(Y, mean, sd)


def exact_elpds(sd):
    others = (Y.sum() - Y) / (len(Y) - 1)
    return stats.norm.logpdf(Y, others, sd * np.sqrt(1 + 1 / (len(Y) - 1)))


def test_several_variables_are_scored_together_in_any_order():
    def split(values, names):
        parts = {"a": values[..., :5], "b": values[..., 5:11], "c": values[..., 11]}
        return {name: parts[name] for name in names}

    fits = {
        "narrow": fit_of(split(Y, "abc"), split(normal_terms(1), "bca")),
        "wide": fit_of(split(Y, "cba"), split(normal_terms(3), "cba")),
    }
    table, gaps = eb.compare_models(fits), exact_elpds(3) - exact_elpds(1)
    # The Monte Carlo error of each sum is about 0.02.
    assert table.loc["narrow", "elpd"] == pytest.approx(exact_elpds(1).sum(), abs=0.1)
    assert table.loc["wide", "difference"] == pytest.approx(gaps.sum(), abs=0.1)
    assert table.loc["wide", "difference_se"] == pytest.approx(np.sqrt(12 * gaps.var()), abs=0.05)


@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_the_limit_of_pareto_k_is_arviz_s_for_the_number_of_draws():
    # Weights at the quantiles of Pareto tails, from light to heavy
    quantiles = np.random.default_rng(2).permutation(np.arange(0.5, 100) / 100).reshape(2, 50, 1)
    fit = fit_of({"y": Y}, {"y": np.log(quantiles) * np.linspace(0.1, 1.2, 12)})
    loo = az.loo(fit.idata, pointwise=True)
    assert (loo.pareto_k > loo.good_k).sum() > (loo.pareto_k > 0.7).sum()
    with pytest.warns(eb.EpibayesWarning, match=r"for 'few': .* above 0\.50"):
        table = eb.compare_models({"few": fit, "many": fit_of({"y": Y}, {"y": normal_terms()})})
    assert table["influential"].to_dict() == {"few": (loo.pareto_k > loo.good_k).sum(), "many": 0}


def test_a_term_that_never_varies_counts_as_it_is():
    terms = np.concatenate([normal_terms(), np.full((2, 2000, 1), -2.0)], axis=2)
    fit = fit_of({"y": np.append(Y, 0)}, {"y": terms})
    row = eb.compare_models({"a": fit, "b": fit}).iloc[0]
    assert row["elpd"] == pytest.approx(exact_elpds(1).sum() - 2, abs=0.1)
    assert row["influential"] == 0


def test_rows_of_a_multivariate_variable_are_compared_only_with_rows():
    terms, table = normal_terms().reshape(2, -1, 6, 2), {"y": Y.reshape(6, 2)}
    rows, cells = fit_of(table, {"y": terms.sum(axis=-1)}), fit_of(table, {"y": terms})
    assert eb.compare_models({"a": rows, "b": rows})["difference"].tolist() == [0, 0]
    with pytest.raises(eb.OptionError, match="likelihoods have 6 and 12 terms"):
        eb.compare_models({"rows": rows, "cells": cells})


@pytest.mark.parametrize(
    ("observed", "terms", "words"),
    [
        ({"y": Y}, {}, "could not record the pointwise log-likelihood of y"),
        ({"y": Y, "z": Y}, {"y": normal_terms()}, "log-likelihood of z"),
        ({}, {}, "no observed variable"),
        ({"y": Y}, {"y": normal_terms().sum(axis=-1)}, "one term for all"),
        ({"y": Y[None]}, {"y": normal_terms().sum(axis=-1, keepdims=True)}, "one term for all"),
        ({"y": Y}, {"y": normal_terms()[..., :5]}, "do not match its observations"),
        ({"y": Y}, {"y": np.where(Y > 1, np.nan, normal_terms())}, "y is not finite"),
    ],
)
def test_what_cannot_be_scored_is_named(observed, terms, words):
    fits = {"good": fit_of({"y": Y}, {"y": normal_terms()}), "bad": fit_of(observed, terms)}
    with pytest.raises(eb.OptionError, match=f"not valid for 'bad': .*{words}") as caught:
        eb.compare_models(fits)
    assert "hidden random process" not in str(caught.value)
