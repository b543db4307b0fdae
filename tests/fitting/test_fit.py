"""What a Fit offers."""

import contextlib
import threading

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.integrate import solve_ivp

import epibayes as eb
from epibayes.fitting import sampling


def test_the_summary_has_the_promised_shape(school_fit):
    summary = school_fit.summary()
    assert " ".join(summary.columns) == "mean sd q2.5 q50 q97.5 ess_bulk ess_tail r_hat"
    assert list(summary.index[:3]) == ["beta", "gamma", "phi"]
    on_a_day = school_fit.summary("I").loc["I[1978-01-27]", "q50"]
    assert on_a_day == np.median(school_fit.posterior["I"][..., 5])
    with pytest.raises(eb.OptionError, match="Did you mean 'beta'"):
        school_fit.summary("betta")


def test_a_forecast_continues_the_equations(school_fit, no_compiling):
    forecast = school_fit.forecast(3)
    assert forecast.dims == ("chain", "draw", "date")
    assert list(forecast.indexes["date"]) == list(pd.date_range("1978-02-05", periods=3))
    assert forecast.equals(school_fit.forecast(3))
    assert not forecast.equals(school_fit.forecast(3, seed=2))
    states = school_fit.project(3)["I"]
    beta, gamma = (float(school_fit.posterior[name][0, 0]) for name in ("beta", "gamma"))

    def sir(t, y):
        return [-beta * y[0] * y[1] / 763, (beta * y[0] / 763 - gamma) * y[1]]

    exact = solve_ivp(sir, (0, 17), [762, 1], t_eval=[15, 16, 17], rtol=1e-10, atol=1e-10).y[1]
    np.testing.assert_allclose(states[0, 0], exact, rtol=1e-4)
    errors = (forecast - states).values.reshape(-1, 3)
    assert (abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / np.sqrt(len(errors))).all()


def test_a_refit_on_weekly_counts_of_another_length_compiles_nothing(school_fit, no_compiling):
    weekly = pd.Series(
        [3, 20, 90, np.nan, 210, 120, 50], pd.date_range("2024-01-06", periods=7, freq="7D")
    )
    priors = {"beta": "Normal(0.4, 0.2)", "gamma": "Normal(0.1, 0.1)"}
    result = school_fit.refit(weekly, population=900, priors=priors)
    assert result.posterior["S"].max() > 763
    assert result.groups["log_likelihood"]["counts"].shape == (4, 1000, 6)
    assert result.forecast(2).indexes["date"][-1] == pd.Timestamp("2024-03-02")


@pytest.mark.filterwarnings("ignore:Do not trust")
@pytest.mark.parametrize("sampler", ["nuts", "metropolis"])
def test_the_seed_alone_fixes_the_draws(school, sampler):
    short = {"draws": 50, "tune": 100, "searches": 2}
    first = eb.fit(school, sampler, cores=1, **short)
    again = eb.fit(school, sampler, cores=3, seed=first.seed, **short)
    for group in ("posterior", "posterior_predictive"):
        assert first.groups[group].equals(again.groups[group])


@pytest.mark.parametrize("sampler", ["nuts", "metropolis"])
def test_ctrl_c_stops_the_sampling(school, sampler, monkeypatch):
    shares = []

    def advance(share):
        shares.append(share)
        if len(shares) == 3:
            raise KeyboardInterrupt  # as Python does on Ctrl-C, in the thread that waits

    monkeypatch.setattr(sampling, "progress_bar", lambda *_: contextlib.nullcontext(advance))
    threads = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        eb.fit(school, sampler, draws=50_000, searches=0)
    assert max(shares) < 0.5
    assert threading.active_count() == threads


def test_any_continuous_model_can_be_fitted_saved_and_reported(tmp_path):
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 1)
        pm.Poisson("y", rate, observed=pm.Data("data", np.array([3, 5, 4])))
    result = eb.fit(model, seed=1)
    assert result.summary().loc["rate", "mean"] == pytest.approx(14 / 4, abs=0.1)
    assert float(result.groups["posterior_predictive"]["y"].mean()) == pytest.approx(3.5, abs=0.15)
    loaded = eb.load(result.save(tmp_path / "own.nc"))
    assert loaded.diagnose().ok
    assert "rate" in loaded.report(tmp_path / "own.html").read_text()
    with pytest.raises(eb.OptionError, match="factories"):
        loaded.forecast(3)


def test_a_fit_is_not_changed_by_what_happens_to_its_arguments(school_fit):
    priors = {"gamma": "Normal(0.4, 0.5)"}
    model = eb.models.ode_sir(eb.example("boarding_school"), priors=priors)
    priors["gamma"] = 0.1
    assert model.blueprint.options["priors"] == {"gamma": "Normal(0.4, 0.5)"}
    pm.set_data({"population": 5000.0}, model=model)
    with pytest.raises(eb.OptionError, match="population was changed"):
        eb.fit(model)


def test_refit_keeps_the_priors_that_it_is_not_given(school_fit):
    counts = eb.example("boarding_school")
    first = school_fit.refit(counts, priors={"gamma": "Normal(0.5, 0.3)"}, draws=200)
    second = first.refit(counts, priors={"beta": "Normal(2, 2)"})
    assert set(second.options["priors"]) == {"beta", "gamma"}
    assert list(second.summary(["I[1978-01-23]", "beta"]).index) == ["I[1978-01-23]", "beta"]
    with pytest.raises(eb.OptionError, match="Did you mean 'population'"):
        first.refit(counts, populaton=900)
