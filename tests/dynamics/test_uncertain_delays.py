"""Delays with priors: how they are written, and the probabilities of each draw."""

from types import SimpleNamespace

import numpy as np
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import epibayes as eb
from epibayes.compiling.interpreter import evaluate
from epibayes.dynamics.delays import as_delay, generation_weights, trimmed
from epibayes.dynamics.delays.probabilities import Lags
from epibayes.dynamics.delays.uncertain import prior_values

TEXT = "Gamma(mean=Normal(5, 1), sd=2)"
MOMENTS = "mean=Normal(5, 1), sd=LogNormal(0.7, 0.3)"


def padded(pmf):
    return np.pad(pmf, (0, 400 - len(pmf)))


def estimate(family="Weibull", **posterior):
    """A stand-in for the fit that `estimate_delay` returns."""
    draws = {name: (("chain", "draw"), np.reshape(v, (2, -1))) for name, v in posterior.items()}
    return SimpleNamespace(posterior=xr.Dataset(draws), options={"family": family})


def test_every_way_to_write_it_gives_the_same_delay():
    delay = eb.Delay("Gamma", sd=2, mean=eb.Prior("Normal", 5, 1))
    table = {"family": "Gamma", "mean": "Normal(5, 1)", "sd": 2}
    assert delay == eb.Delay(TEXT) == as_delay(table, "delay", uncertain=True)
    assert delay.is_uncertain
    assert (delay.mean, delay.central.mean) == pytest.approx((5, 5), abs=1e-4)
    total = (
        eb.Delay("covid_incubation") + delay + "LogNormal(mu=Normal(-0.1, 0.123456789), sigma=1)"
    )
    assert eb.Delay(total.to_text()) == total
    assert delay.plot().axes[0].get_legend_handles_labels()[1][0] == "95% prior interval"


@pytest.mark.parametrize("is_generation", [False, True])
@pytest.mark.parametrize(
    ("written", "known", "points"),
    [
        *(
            (f"{f}({MOMENTS})", f"{f}(mean={{}}, sd={{}})", [(5, 2), (2.5, 1.6), (7, 0.3), (6, 3)])
            for f in ("LogNormal", "Gamma", "Weibull")
        ),
        ("LogNormal(mu=Normal(1, 0.2), sigma=0.4)", "LogNormal(mu={}, sigma=0.4)", [(1.3,)]),
        ("Gamma(shape=4, rate=Gamma(20, 20))", "Gamma(shape=4, rate={})", [(0.8,)]),
        ("Gamma(scale=Gamma(20, 20), shape=4)", "Gamma(shape=4, scale={})", [(1.2,)]),
        (
            f"{TEXT} + 1 + Weibull(shape=Normal(3, 0.3), scale=4) + covid_incubation",
            "Gamma(mean={}, sd=2) + 1 + Weibull(shape={}, scale=4) + covid_incubation",
            [(4, 3.5), (6.5, 2.4)],
        ),
    ],
)
def test_each_draw_is_discretised_as_a_known_delay_is(written, known, points, is_generation):
    rows = Lags.of(eb.Delay(written), 1e-5, is_generation).at(np.array(points, float))
    for row, point in zip(rows, points, strict=True):
        delay = eb.Delay(known.format(*point))
        wanted = generation_weights(delay) if is_generation else trimmed(delay.pmf, 1e-5)
        # The tail of 1e-5 fades out, where a known delay's is cut off.
        assert padded(row) == pytest.approx(padded(wanted), abs=2e-5)


@pytest.mark.parametrize("family", ["LogNormal", "Gamma", "Weibull"])
def test_the_gradient_gives_the_slopes_of_the_moments(family):
    """The mean lag is the mean, and the variance of the lags is about sd² + 1/6."""
    values, lags = pt.vector(), Lags.of(eb.Delay(f"{family}({MOMENTS})"), 1e-7, True)
    days, pmf = np.arange(len(lags.known)), lags.graph(values)
    slopes = [pt.grad(pt.sum(pmf * weights), values) for weights in (days, (days - 6.0) ** 2)]
    of_mean, of_variance = evaluate(slopes, {values: np.array([6.0, 1.5])})
    assert of_mean == pytest.approx([1, 0], abs=1e-4)
    assert of_variance == pytest.approx([0, 3], abs=0.02)


def test_the_longest_lag_covers_the_tail_of_the_prior():
    longest = len(Lags.of(eb.Delay("Gamma(mean=LogNormal(2, 0.4), sd=3)"), 1e-4).known) - 1
    mean = stats.lognorm(0.4, scale=np.exp(2)).ppf(0.999)
    assert 1e-8 < stats.gamma((mean / 3) ** 2, scale=9 / mean).sf(longest + 1) < 1e-3
    with pytest.raises(eb.OptionError, match=r"beyond 2,000 days.*bounds"):
        Lags.of(eb.Delay("Gamma(mean=LogNormal(4, 2), sd=30)"), 1e-4)


def test_an_estimate_keeps_its_correlation_in_text():
    covariance = np.array([[0.01, 0.014], [0.014, 0.04]])
    logs = np.random.default_rng(0).multivariate_normal([1.6, 0.7], covariance, 4000).T
    delay = eb.Delay(estimate(mean=np.exp(logs[0]), sd=np.exp(logs[1])))
    assert delay.to_text().startswith("Weibull(mean=LogNormal(")
    again = np.log(prior_values(eb.Delay(delay.to_text()).uncertain_parts)).T
    assert again.mean(axis=1) == pytest.approx(logs.mean(axis=1), abs=1e-3)
    assert np.cov(again) == pytest.approx(np.cov(logs), rel=0.02)


@pytest.mark.parametrize(
    ("given", "said"),
    [
        (estimate(beta=np.ones(40)), "not an estimate of a delay"),
        (estimate(None, mean=np.ones(40), sd=np.ones(40)), "not an estimate of a delay"),
        (estimate(mean=np.arange(40), sd=np.ones(40)), "positive, finite"),
        ("Gamma(mean=Normal(-9, 1), sd=2)", "impossible for mean of a Gamma delay"),
        ("Gamma(mean=Normal(5, 1))", "takes mean and sd"),
        ("Gamma(mean=Nromal(5, 1), sd=2)", "Did you mean 'Normal'"),
        ("Gamma(mean=Normal(5, 1), sd=2, correlation=0.5)", "two LogNormal priors"),
    ],
)
def test_what_is_no_uncertain_delay_is_refused(given, said):
    with pytest.raises(eb.OptionError, match=said):
        eb.Delay(given)


def test_nothing_takes_the_central_value_in_silence():
    with pytest.raises(eb.OptionError, match="no single set of probabilities"):
        _ = eb.Delay(TEXT).pmf
    sir = eb.Compartments(["S", "I"], {"infection": ("S", "I", "beta*I/N")})
    flows = {"compartments": sir, "population": 99, "observe": "infection", "priors": {"beta": 1}}
    for ask in (
        lambda: eb.ops.convolve([1, 2], TEXT),
        lambda: eb.ops.renew([1, 2], eb.Delay(TEXT), 1),
        lambda: eb.models.renewal([5] * 9, reporting_delay=TEXT),
        lambda: eb.models.compartmental([5] * 9, delay=TEXT, **flows),
    ):
        with pytest.raises(eb.OptionError, match=r"must be a known delay here.*central value"):
            ask()


def test_published_intervals_lie_about_the_presets():
    table = eb.diseases().query("uncertain != ''").set_index(["disease", "quantity"])
    for row in table.itertuples():
        assert padded(trimmed(eb.Delay(row.uncertain).central.pmf, 1e-4)) == pytest.approx(
            padded(trimmed(eb.Delay(row.delay).pmf, 1e-4)), abs=1e-8
        )
    # Madewell et al. give 7.3 to 9.9 and 4.0 to 6.4, which are not quite symmetric on the log.
    mpox = eb.Delay(table.loc[("mpox", "generation_interval"), "uncertain"])
    ends = np.quantile(prior_values(mpox.uncertain_parts), [0.025, 0.975], axis=0)
    assert ends.T.ravel() == pytest.approx([7.3, 9.9, 4.0, 6.4], abs=0.1)
