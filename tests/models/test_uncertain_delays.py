"""Models whose delays have priors, against the same models with each draw's delay known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import epibayes as eb
from epibayes.dynamics.delays import generation_weights
from epibayes.models.components.projection import Future, project_with_history
from epibayes.samplers.space import draw_prior

INTERVAL = "Gamma(mean=Normal(5, 1), sd=2)"
DATES = pd.date_range("2023-01-02", periods=42)
CASES = pd.Series(np.random.default_rng(1).poisson(100 * np.exp(0.04 * np.arange(42))), DATES)


def with_mean(mean):
    return eb.Delay("Gamma", mean=float(mean), sd=2)


def stated(model):
    checks = model.blueprint.reporters[0].checks
    return checks(xr.Dataset())[0].text


def test_each_stream_and_part_has_its_own_variables(value_at):
    delays = {"cases": 1, "deaths": f"{INTERVAL} + Weibull(mean=3, sd=Uniform(1, 2))"}
    streams = {"cases": CASES, "deaths": CASES // 10}
    options = {"generation_interval": INTERVAL, "weekday_effects": False}
    model = eb.models.renewal(streams, delay=delays, **options)
    point = {k: v[0] for k, v in draw_prior(model, 2, np.random.default_rng(0)).items()}
    point |= {"generation_interval_mean": 3.5, "delay_1_mean_deaths": 6, "delay_2_sd_deaths": 1.2}
    r, infections = value_at(model, "R", point), value_at(model, "infections", point)
    weights, delay = generation_weights(with_mean(3.5)), with_mean(6) + "Weibull(mean=3, sd=1.2)"
    assert infections[30:] == pytest.approx((r * np.convolve(infections, weights)[:42])[30:], 1e-3)
    deaths = point["ascertainment_deaths"] * np.convolve(infections, delay.pmf)[30:42]
    assert value_at(model, "expected_deaths", point)[30:] == pytest.approx(deaths, 1e-3)
    assert "The delay from infection to the counted date of cases is taken as known" in stated(
        model
    )
    assert "generation interval is uncertain, with a mean of 3.0 to 7.0 days" in stated(model)


def test_regions_share_a_delay_whose_prior_keeps_its_correlation():
    delay = "Gamma(mean=LogNormal(1.6, 0.1), sd=LogNormal(0.7, 0.2), correlation=-0.6)"
    model = eb.models.renewal({"A": CASES, "B": CASES[3:]}, by="region", delay=delay)
    drawn = draw_prior(model, 4000, np.random.default_rng(0))
    logs = np.log([drawn["delay_mean"], drawn["delay_sd"]])
    assert logs.mean(axis=1) == pytest.approx([1.6, 0.7], abs=0.015)
    assert np.cov(logs).ravel() == pytest.approx([0.01, -0.012, -0.012, 0.04], rel=0.12)


def test_presets_are_known_unless_asked():
    plain = eb.models.renewal(CASES[:10], disease="ebola")
    assert not [name for name in plain.named_vars if name.startswith(("delay", "generation"))]
    model = plain.blueprint.rebuild(CASES[:10], uncertain_delays=True)
    assert {"delay_mean", "delay_sd"} <= set(model.blueprint.parameters)
    assert "The generation interval is taken as known" in stated(model)
    assert "No published uncertainty is on record" in model.blueprint.notes[0]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"generation_interval": "Gamma(mean=Normal(3, 2), sd=1)"}, "under 1.1 days"),
        ({"delay": INTERVAL, "priors": {"delay_mean": 4}}, "Change it in delay="),
        ({"uncertain_delays": "yes"}, "true or false"),
    ],
)
def test_bad_options_are_refused(options, said):
    with pytest.raises(eb.OptionError, match=said):
        eb.models.renewal(CASES, **options)


def test_the_deconvolution_uses_each_draws_delays(value_at):
    options = {"delay": INTERVAL, "generation_interval": INTERVAL, "lead_days": 35}
    model = eb.models.death_deconvolution(CASES, **options)
    infections, means = np.exp(np.sin(np.arange(77) / 9) + 4), [3.5, 6.5]
    point = {"log_infections": np.log(infections), "delay_mean": 3.5}
    point["generation_interval_mean"] = 6.5
    ahead = [np.convolve(infections, with_mean(mean).pmf) for mean in means]
    assert value_at(model, "expected", point) == pytest.approx(ahead[0][:77], 1e-4)
    assert value_at(model, "still_to_come", point) == pytest.approx(ahead[0][77:].sum(), 1e-4)
    infectious = np.convolve(infections, generation_weights(with_mean(6.5)))[:77]
    assert value_at(model, "R", point)[35:] == pytest.approx(
        infections[35:] / infectious[35:], 1e-4
    )

    draws = point | {"infections": infections}
    rows = {k: (("chain", "draw", "date")[: 2 + np.ndim(v)], [[v, v]]) for k, v in draws.items()}
    posterior = xr.Dataset(rows | {"delay_mean": (("chain", "draw"), [means])})
    found = model.blueprint.simulator.advance(Future(model, posterior, 5, np.random.default_rng(0)))
    assert found["expected"] == pytest.approx(np.array([row[77:82] for row in ahead]), 1e-3)


@pytest.fixture(scope="module")
def fitted():
    model = eb.models.renewal(CASES, generation_interval=INTERVAL, delay=1, weekday_effects=False)
    return eb.fit(model, draws=600, tune=400, chains=2, seed=1, cores=1, progress=False)


def test_r_follows_the_interval_and_growth_does_not(fitted):
    """With a gamma interval, growth at the rate r means R = (1 + r × scale) ^ shape."""
    day = fitted.posterior.isel(date=20)
    mean, growth = day["generation_interval_mean"].values, day["growth_rate"].values
    assert day["R"].values == pytest.approx((1 + growth * 4 / mean) ** (mean**2 / 4), rel=2e-3)
    assert np.median(growth) == pytest.approx(0.04, abs=0.005)
    assert stats.pearsonr(mean.ravel(), day["R"].values.ravel()).statistic > 0.7
    assert mean.std() == pytest.approx(1, abs=0.25)


def test_the_verdict_doubts_a_pull_and_not_its_absence(fitted):
    doubts = [f.text for f in fitted.diagnose().findings if f.level != "ok" and f.about == "model"]
    assert not doubts
    assert "generation_interval_mean" in fitted.summary().index
    pulled = fitted.posterior.assign(generation_interval_mean=lambda p: p["walk_sd"] + 2.5)
    parts = fitted.blueprint.reporters
    (found,) = [f for part in parts for f in part.checks(pulled) if f.level != "ok"]
    assert "outside its prior's 95% interval of 3.04 to 6.96" in found.text
    (section,) = [section for part in parts for section in part.sections(fitted.posterior)]
    said = [part[:20] for part in section.parts if isinstance(part, str)]
    assert said == ["These are uncertain,", "These are taken as k"]


def test_a_saved_fit_projects_with_each_draws_interval(fitted, tmp_path):
    fitted.save(tmp_path / "fit.nc")
    loaded = eb.load(tmp_path / "fit.nc")
    assert eb.Delay(loaded.options["generation_interval"]) == eb.Delay(INTERVAL)
    some = loaded.posterior.isel(chain=[0], draw=[0, 200, 400])
    paths = project_with_history(
        Future(loaded.model, some, 7, np.random.default_rng(0), history=True)
    )[1]
    for at, mean in enumerate(some["generation_interval_mean"].values[0]):
        r, infections = (paths[name].values[0, at] for name in ("R", "infections"))
        infectious = np.convolve(infections, generation_weights(with_mean(mean)))[42:49]
        assert infections[42:] == pytest.approx(r[42:] * infectious, rel=1e-4)
    cut = loaded.project(7, scenario=eb.Scenario({"R": 0.5}, start="2023-02-13"))
    assert (cut["growth_rate"] < loaded.project(7)["growth_rate"]).all()


@pytest.mark.slow
def test_the_deconvolution_widens_with_an_uncertain_delay():
    days = np.arange(90)
    infections = 300 * np.exp(-(((days - 45) / 12) ** 2) / 2)
    mean = np.convolve(infections, eb.Delay("Gamma", mean=12, sd=4).pmf)[20:90]
    deaths, spreads = np.random.default_rng(0).poisson(mean), []
    for delay in ("Gamma(mean=12, sd=4)", "Gamma(mean=Normal(12, 1.5), sd=4)"):
        model = eb.models.death_deconvolution(deaths, delay=delay, lead_days=20)
        fit = eb.fit(model, chains=2, seed=1, cores=1, progress=False)
        assert fit.summary("R")["r_hat"].max() < 1.05
        seen = fit.posterior["P"].sel(date=slice(None, 55))  # the last two weeks are the prior's
        spreads.append(float(((seen * seen["date"]).sum("date") / seen.sum("date")).std()))
    # The mean date of infection moves day for day with the mean delay.
    assert spreads[0] < 0.5
    assert spreads[1] == pytest.approx(1.5, abs=0.5)
