import numpy as np
import pymc as pm
import pytest
from enumeration import filter_exactly
from scipy import stats

import epibayes as eb
from epibayes import compat
from epibayes.samplers.particle_metropolis import EstimatedDensity

pytestmark = pytest.mark.filterwarnings("ignore:With 4 particles")

COUNTS = [1, 2, np.nan, 2, 1]


@pytest.fixture(scope="module")
def exact():
    """The posterior's means of beta, of its square, and of I on the last date."""
    grid = np.linspace(0.05, 8, 54)
    filters = [
        filter_exactly([(y, 1) for y in COUNTS], beta, 0.6, lambda y, h: stats.binom.pmf(y, h, 0.7))
        for beta in grid
    ]
    weights = np.exp([terms.sum() for terms, _ in filters]) * stats.gamma.pdf(grid, 3, scale=0.5)
    last = [means[-1] for _, means in filters]
    return np.average([grid, grid**2, last], axis=1, weights=weights)


@pytest.fixture(scope="module")
def fit(tiny):
    return eb.fit(tiny(COUNTS), seed=1, particles=4, draws=1500, thin=4, cores=1)


def assert_means(draws, expected):
    values = np.stack(draws, axis=-1)
    errors = compat.monte_carlo_error(values, "mean")
    assert (abs(values.mean(axis=(0, 1)) - expected) < 4 * errors).all()
    return errors


def test_four_particles_give_the_exact_posterior_and_hidden_states(fit, exact):
    beta, last = fit.posterior["beta"].values, fit.posterior["I"].values[..., -1]
    errors = assert_means([beta, beta**2, last], exact)
    assert exact[0] - 1.5 > 8 * errors[0]  # the prior's mean would not pass


def test_hidden_paths_can_give_the_counts(fit):
    recoveries = fit.posterior["R"].diff("date").values
    assert (recoveries[..., [0, 2, 3]] >= [2, 2, 1]).all()
    assert fit.groups["posterior_predictive"]["counts"].shape == (4, 1500, 4)


def test_a_saved_fit_forecasts_from_each_draw_s_own_state(fit, tmp_path):
    ahead = eb.load(fit.save(tmp_path / "fit.nc")).project(2)
    np.testing.assert_array_equal(ahead["counts"], fit.forecast(2))
    infectious = fit.posterior["I"].values[..., -1]
    assert (ahead["counts"].values[infectious == 0] == 0).all()
    residuals = ahead["counts"].values[..., 0] - 0.7 * -np.expm1(-0.6) * infectious
    assert abs(residuals.mean()) < 4 * stats.sem(residuals.ravel())


@pytest.mark.slow
def test_the_report_shows_the_benchmark(fit, tmp_path):
    page = fit.report(tmp_path / "report.html", forecast=3).read_text(encoding="utf-8")
    assert "negative binomial autoregression reaches" in page


@pytest.mark.filterwarnings("ignore")
def test_the_step_method_is_exact_and_keeps_its_estimate(tiny, exact, monkeypatch):
    calls, original = [], EstimatedDensity.estimate
    monkeypatch.setattr(EstimatedDensity, "estimate", lambda *a: calls.append(0) or original(*a))
    with tiny(COUNTS):
        step = eb.ParticleMetropolis(particles=30)
        options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
        groups = compat.groups_of(
            pm.sample(3000, tune=300, chains=2, cores=1, step=step, **options)
        )
    beta = groups["posterior"]["beta"].values
    assert_means([beta, beta**2], exact[:2])
    estimates = groups["sample_stats"]["estimated_log_likelihood"].values
    stayed = np.diff(beta) == 0
    assert stayed.mean() > 0.5
    assert (np.diff(estimates)[stayed] == 0).all()
    assert len(calls) < 2 * 3300 + 20


@pytest.mark.filterwarnings("ignore::epibayes.EpibayesWarning")
def test_the_draws_do_not_depend_on_the_cores(tiny):
    one, two = (eb.fit(tiny(COUNTS), seed=3, draws=20, tune=20, cores=cores) for cores in (1, 2))
    assert one.posterior.equals(two.posterior)


def test_too_few_particles_are_warned_of(stochastic_school):
    with pytest.warns(eb.EpibayesWarning) as caught:
        eb.fit(stochastic_school, seed=1, particles=1, draws=10, tune=10, chains=2)
    assert "With 1 particle the filter's log-likelihood has an sd" in str(caught[0].message)


def test_methods_that_need_an_exact_likelihood_are_refused(tiny):
    with pytest.raises(eb.OptionError, match="cannot be fitted with sampler='nuts'"):
        eb.fit(tiny(COUNTS), "nuts")
    with pytest.raises(eb.OptionError, match="ParticleMetropolis"):
        pm.sample(model=tiny(COUNTS))


def test_impossible_counts_are_explained(tiny):
    with pytest.raises(eb.SamplingError, match="Every particle died on interval 0"):
        eb.fit(tiny([9, 1, 1]), seed=1)
