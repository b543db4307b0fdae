"""What a fit records beside its draws, for models that users write or extend."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats

import epibayes as eb
from epibayes.fitting.recording import record
from epibayes.fitting.sampling import Sampled

Y = np.array([0.3, -1.0, 1.0, 1.0])
MU = np.random.default_rng(1).normal(0, 0.5, (2, 400))


@pytest.fixture(autouse=True)
def in_numpy():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def recorded(model, seed=1, **draws):
    return record(model, Sampled(draws or {"mu": MU}, {}, {}, 0), np.random.default_rng(seed))


def test_a_residual_added_to_a_factory_comes_from_the_counts(nyc_fit):
    counts = eb.example("nyc_admissions")[:15]
    with eb.models.sirh(counts, population=8_500_000) as model:
        pm.Deterministic("residual", model["counts"] - model["expected"])
    draws = {rv.name: nyc_fit.posterior[rv.name].values[:, :5] for rv in model.free_RVs}
    posterior = recorded(model, **draws)["posterior"]
    np.testing.assert_allclose(posterior["residual"], counts.values - posterior["expected"].values)


def test_a_censored_likelihood_is_that_of_each_draw_and_is_replicated():
    with pm.Model() as model:
        pm.Censored("y", pm.Normal.dist(pm.Normal("mu", 0, 10), 1), None, 1, observed=Y)
    groups, mu = recorded(model), MU[..., None]
    wanted = np.where(Y < 1, stats.norm.logpdf(Y, mu), stats.norm.logsf(1, mu))
    np.testing.assert_allclose(groups["log_likelihood"]["y"], wanted, rtol=1e-6)

    replicas = groups["posterior_predictive"]["y"].values
    spread = np.random.default_rng(2).uniform(stats.norm.cdf(1, mu), 1, replicas.shape)
    places = np.where(replicas < 1, stats.norm.cdf(replicas, mu), spread)
    assert replicas.max() == 1
    assert stats.kstest(places.ravel(), "uniform").pvalue > 1e-5
    again, other = (recorded(model, seed)["posterior_predictive"]["y"].values for seed in (1, 2))
    assert (again == replicas).all()
    assert (other != replicas).any()


def test_a_multivariate_likelihood_has_a_value_for_each_row():
    with pm.Model(coords={"week": [1, 2], "variant": list("abc")}) as model:
        w = pm.Dirichlet("w", np.ones(3), dims="variant")
        pm.Multinomial("y", 10, w, observed=[[1, 2, 7], [0, 5, 5]], dims=("week", "variant"))
    shares = np.random.default_rng(1).dirichlet(np.ones(3), (2, 5))
    groups = recorded(model, w=shares)
    assert groups["log_likelihood"]["y"].dims == ("chain", "draw", "week")
    wanted = stats.multinomial.logpmf([[1, 2, 7], [0, 5, 5]], 10, shares[:, :, None])
    np.testing.assert_allclose(groups["log_likelihood"]["y"], wanted, rtol=1e-6)
    assert (groups["posterior_predictive"]["y"].sum("variant") == 10).all()


def test_what_cannot_be_computed_is_named_and_the_rest_is_kept():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Deterministic("doubled", 2 * mu)
        pm.Deterministic("beyond", (mu * np.eye(2))[pm.Data("i", np.array([36_061_000])), [0]])
        pm.CustomDist("y", mu, logp=lambda value, mu: -((value - mu) ** 2), observed=Y)
        pm.Normal("z", mu, observed=Y)
    with pytest.warns(eb.EpibayesWarning) as said:
        groups = recorded(model)
    first, second = (str(item.message) for item in said if item.category is eb.EpibayesWarning)
    assert first.startswith("The draws of beyond could not be computed (IndexError")
    assert second.startswith("The posterior predictive draws of y could not be computed")
    np.testing.assert_array_equal(groups["posterior"]["doubled"], 2 * MU)
    np.testing.assert_allclose(groups["log_likelihood"]["y"], -((Y - MU[..., None]) ** 2))
    assert list(groups["posterior_predictive"]) == ["z"]


@pytest.mark.filterwarnings("ignore::epibayes.EpibayesWarning")
@pytest.mark.parametrize("broken", ["for_each_draw", "dated"])
def test_a_factorys_draws_outlive_any_failure_to_record(broken, school, monkeypatch, tmp_path):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(f"epibayes.fitting.recording.{broken}", fail)
    with pytest.warns(eb.EpibayesWarning, match="MemoryError"):
        fit = eb.fit(school, seed=1, draws=10, tune=10, chains=2, searches=0)
    loaded = eb.load(fit.save(tmp_path / "fit.nc"))
    assert loaded.summary().loc["beta", "mean"] == pytest.approx(fit.posterior["beta"].mean())
    assert "could not be made" in str(loaded)
    assert not loaded.diagnose().ok


def test_an_observation_takes_the_new_values_of_those_that_it_depends_on(school_fit):
    counts = eb.example("boarding_school")
    with eb.models.ode_sir(counts) as model:
        tested = pm.CustomDist(
            "tested",
            model["counts"],
            dist=lambda ill, size: pm.Binomial.dist(ill, 0.9, size=size),
            observed=counts.values,
        )
        pm.CustomDist("other", model["beta"], logp=lambda value, beta: -beta * value, observed=1.0)
        pm.Binomial("positive", tested, 0.9, observed=counts.values)
    draws = {rv.name: school_fit.posterior[rv.name].values[:, :50] for rv in model.free_RVs}
    with pytest.warns(eb.EpibayesWarning, match="draws of other could not"):
        new = recorded(model, **draws)["posterior_predictive"]
    for child, parent in [("tested", "counts"), ("positive", "tested")]:
        assert (new[child].values <= new[parent].values).all()
        trials = int(new[parent].sum())
        assert new[child].sum() == pytest.approx(0.9 * trials, abs=4 * np.sqrt(0.09 * trials))


@pytest.mark.filterwarnings("ignore::epibayes.EpibayesWarning")
def test_a_fit_outlasts_new_data_and_saves_any_labels(tmp_path):
    days, ages = pd.date_range("2020", periods=2).date, pd.interval_range(0, 40, 2)
    with pm.Model(coords={"day": days, "age": ages}) as model:
        level = pm.Normal("level", pm.Data("centre", 0.0), dims="age")
        pm.Deterministic("rising", level[1] > level[0])
        pm.Normal(
            "y",
            level,
            observed=pm.Data("seen", np.eye(2), dims=("day", "age")),
            dims=("day", "age"),
        )
        fit = eb.fit(model, seed=1, draws=200, tune=200, chains=2, searches=0)
        pm.set_data({"centre": 50.0, "seen": np.ones((3, 2))}, coords={"day": range(3)})
    assert fit.prior["level"].mean() == pytest.approx(0, abs=4 / np.sqrt(8000))
    doubts = {finding.check for finding in fit.diagnose().problems}
    assert not doubts & {"prior_conflict", "unchecked"}
    assert model["centre"].get_value() == 50
    assert "rising" in fit.prior_sensitivity().index
    saved = eb.load(fit.save(tmp_path / "fit.nc")).groups["observed_data"]
    assert list(saved["age"].values) == ["(0, 20]", "(20, 40]"]
    assert list(saved.indexes["day"].date) == list(days)


@pytest.mark.filterwarnings("ignore:Do not trust")
def test_an_observation_that_pymc_has_listed_twice_counts_once(school):
    model = eb.models.ode_sir(eb.example("boarding_school"))
    model.observed_RVs.append(model["counts"])  # as sample_posterior_predictive does in PyMC 5
    settings = {"seed": 1, "draws": 10, "tune": 10, "chains": 2, "searches": 0}
    twice, once = eb.fit(model, **settings), eb.fit(school, **settings)
    for name in ("posterior", "log_likelihood", "posterior_predictive"):
        assert twice.groups[name].equals(once.groups[name])
    assert twice.refit(eb.example("boarding_school")).posterior.equals(once.posterior)
