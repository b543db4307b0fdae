import tracemalloc

import numpy as np
import pandas as pd
import pytest
from enumeration import filter_exactly
from scipy import stats

import epibayes as eb
from epibayes.data.counts import as_counts
from epibayes.dynamics.compartments import SIR
from epibayes.dynamics.particles.particle_filter import log_mean_exp, score
from epibayes.models.components.autoregression import fit_autoregression

COUNTS = [1, 0, 2, np.nan, 1, 1]
SCHOOL = {"beta": 2.5, "gamma": 0.6}


def point_mass_or(density):
    return lambda y, h: np.where(h == 0, y == 0, density(y, 0.7 * np.maximum(h, 1e-9)))


NOISES = {
    "binomial": ({}, lambda y, h: stats.binom.pmf(y, h, 0.7)),
    "poisson": ({}, lambda y, h: stats.poisson.pmf(y, 0.7 * h)),
    "negative_binomial": ({"phi": 3}, lambda y, h: stats.nbinom.pmf(y, 3, 3 / (3 + 0.7 * h))),
    "normal": ({"tau": 2}, point_mass_or(lambda y, m: stats.norm.pdf(y, m, np.sqrt(2 * m)))),
}


@pytest.mark.parametrize("noise", NOISES)
def test_the_filter_matches_enumeration(tiny, noise):
    priors, density = NOISES[noise]
    terms, means = filter_exactly([(y, 1) for y in COUNTS], 1.4, 0.6, density, substeps=2)
    model = tiny(COUNTS, noise, priors, substeps=2)
    found = eb.particle_filter(model, {"beta": 1.4}, particles=20_000, replicates=20, seed=1)
    assert found.standard_error < 0.006
    assert found.log_likelihood == pytest.approx(terms.sum(), abs=4 * found.standard_error)
    np.testing.assert_allclose(found.by_date["log_likelihood"], terms, atol=0.012)
    np.testing.assert_allclose(found.states["I", "mean"], means, atol=0.08)
    assert found.by_date["ess"][3] == 20_000
    assert found.by_date["log_likelihood"].sum() == pytest.approx(found.log_likelihood)


def test_the_likelihood_is_unbiased_with_three_particles(tiny):
    terms, _ = filter_exactly([(y, 1) for y in COUNTS], 1.4, 0.6, NOISES["binomial"][1])
    process = tiny(COUNTS).blueprint.process
    found = score(process, np.array([1.4, 0.6, 2, 0.7]), 3, range(4000))
    ratios = np.exp(np.nansum(found.by_date, axis=1) - terms.sum())
    assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios))


def test_a_total_over_a_gap_counts_the_whole_gap(tiny):
    counts = pd.Series([1, np.nan, np.nan, 4, 1])
    counts.attrs["spans"] = {"3": 3}
    terms, _ = filter_exactly([(1, 1), (4, 3), (1, 1)], 1.4, 0.6, NOISES["binomial"][1])
    found = eb.particle_filter(tiny(counts), {"beta": 1.4}, particles=5000, replicates=20, seed=1)
    assert found.log_likelihood == pytest.approx(terms.sum(), abs=4 * found.standard_error)


def test_consett(consett):
    values = {"beta": 3.629, "reporting": 0.0557, "R0": 38_000 - round(0.6126 * 38_000) - 1}
    found = eb.particle_filter(consett, values, particles=5000, seed=1)
    assert found.log_likelihood == pytest.approx(-104.35, abs=0.15)


def test_the_result_depends_on_the_seed_alone(school):
    one, three, other = (
        eb.particle_filter(school, SCHOOL, particles=3001, replicates=2, seed=seed, cores=cores)
        for seed, cores in [(1, 1), (1, 3), (2, 3)]
    )
    pd.testing.assert_frame_equal(one.by_date, three.by_date, check_exact=True)
    pd.testing.assert_frame_equal(one.states, three.states, check_exact=True)
    assert other.log_likelihood != one.log_likelihood


def test_paths_are_whole_histories_and_a_forecast_carries_them_on(school):
    found = eb.particle_filter(school, SCHOOL, particles=2000, seed=1)
    paths = found.paths(50)
    assert (paths["infection"].cumsum("date") == 762 - paths["S"]).all()
    ahead = found.forecast(2, paths=4000)
    assert ahead.indexes["date"][0] == pd.Timestamp("1978-02-05")
    s, i = (found.states[name, "mean"].iloc[-1] for name in "SI")
    expected = i * (np.exp(-0.6) + 2.5 * s / 763)
    assert ahead[:, 0].mean() == pytest.approx(expected, rel=0.05)


def test_memory_does_not_grow_with_the_days(tiny):
    peaks = []
    for days in (20, 20, 200):
        model = tiny([1] + [0] * days, "poisson")
        tracemalloc.start()
        eb.particle_filter(model, {"beta": 1}, particles=20_000, replicates=1, seed=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.05 * peaks[1]


@pytest.mark.parametrize(
    ("counts", "beta", "why"),
    [
        ([1, 0, 9], 0.0, "2020-03-03: the count of 9 is impossible.*the most in recovery was 1"),
        ([2, 0, 1], 0.0, "2020-03-03: 1 were counted, but no particle had anyone in recovery"),
    ],
)
def test_when_every_particle_dies_it_says_when_and_why(tiny, counts, beta, why):
    model = tiny(pd.Series([*counts, 0], pd.date_range("2020-03-01", periods=4)))
    with pytest.warns(eb.EpibayesWarning, match=why):
        found = eb.particle_filter(model, {"beta": beta}, seed=1)
    assert found.log_likelihood == -np.inf
    assert found.states["I", "mean"].notna().tolist() == [True, True, False, False]
    with pytest.raises(eb.SamplingError, match=why):
        found.forecast(3)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({"beta": 1}, {}, "Give a value in parameters for: gamma"),
        ({**SCHOOL, "bta": 1}, {}, "Did you mean 'beta'"),
        ({**SCHOOL, "reporting": 2}, {}, "reporting must be at most 1"),
        (SCHOOL, {"particles": 0}, "particles must be at least 1"),
        ([1, 2], {}, "must map"),
    ],
)
def test_bad_input_is_named(school, values, options, message):
    with pytest.raises(eb.OptionError, match=message):
        eb.particle_filter(school, values, **options)


def test_an_ode_model_is_refused():
    priors = {"beta": 1, "gamma": 1}
    model = eb.models.compartmental(
        [1, 2, 3], compartments=SIR, population=9, observe="I", priors=priors
    )
    with pytest.raises(eb.OptionError, match='process="stochastic"'):
        eb.particle_filter(model, {})


def test_log_mean_exp_has_the_delta_method_error_for_a_small_spread():
    logs = np.random.default_rng(1).normal(-1000, 0.05, 200)
    estimate, error = log_mean_exp(logs)
    weights = np.exp(logs + 1000)
    assert estimate == pytest.approx(np.log(weights.mean()) - 1000)
    assert error == pytest.approx(stats.sem(weights) / weights.mean(), rel=1e-3)


def test_the_benchmark_recovers_an_autoregression():
    rng, counts = np.random.default_rng(1), [20]
    for _ in range(5000):
        counts.append(rng.negative_binomial(8, 8 / (8 + 5 + 0.7 * counts[-1])))
    found = fit_autoregression(as_counts(counts))
    assert found[2:] == pytest.approx((5, 0.7, 8), rel=0.12)
    mean, k = found.intercept + found.slope * np.r_[20, counts[:-1]], found.dispersion
    assert found.log_likelihood == pytest.approx(
        stats.nbinom.logpmf(counts, k, k / (k + mean)).sum()
    )
