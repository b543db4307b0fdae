"""The checks on residuals and priors name what is wrong, and where."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from simulations import FAULTS, daily, noisy, reported_on, seir, seir_onsets
from support import unwrapped

import epibayes as eb
from epibayes.data.counts import as_counts
from epibayes.fitting.residuals.streams import misfits
from epibayes.models.blueprint import Stream

DAYS = np.arange(70)
SETTINGS = {"seed": 1, "progress": False, "cores": 1}
PREDICTED = stats.nbinom.rvs(50, 50 / 250, size=(1, 2000, 70), random_state=0)


def doubts(cases):
    """Check counts against a model that expects 200 a day."""
    stream = Stream("counts", as_counts(cases), "", None)
    found = misfits([stream], xr.Dataset({"counts": (("chain", "draw", "date"), PREDICTED)}))
    return {finding.check: finding for finding in found if finding.level != "ok"}


def around(factors, seed=0):
    return noisy(np.random.default_rng(seed), 200 * factors * np.ones(70), 50)


def test_the_models_own_counts_seldom_raise_a_doubt():
    # Five checks at 0.4% each give 4 in 200, and 11 or more once in 400 times.
    found = [doubts(around(1, seed)) for seed in range(200)]
    assert sum(map(bool, found)) <= 10
    assert all(finding.level == "caution" for each in found for finding in each.values())


@pytest.mark.parametrize(
    ("factors", "check", "level", "words"),
    [
        (1 + 0.4 * np.sin(DAYS / 11), "autocorrelation", "fail", "the counts lie"),
        (
            np.where(DAYS % 7 == 6, 0.55, 1.08),
            "autocorrelation",
            "caution",
            "weekday of 2023-03-12",
        ),
        (np.where(DAYS > 65, 0.6, 1), "recent", "caution", "2023-03-09 to 2023-03-12"),
        (np.where(DAYS > 55, 0.3, 1), "recent", "fail", "2023-02-27 to 2023-03-12"),
        (np.where(DAYS == 30, 3, 1), "outliers", "caution", "2023-02-01"),
        (np.where(DAYS == 30, 0.1, 1), "outliers", "caution", "2023-02-01"),
        (DAYS % 7 < 5, "zeros", "fail", "2023-03-11 to 2023-03-12"),
    ],
)
def test_each_misfit_is_named_with_its_dates(factors, check, level, words):
    finding = doubts(around(factors))[check]
    assert finding.level == level
    assert words in finding.text
    assert finding.remedy


def test_a_long_run_of_small_residuals_is_named():
    finding = doubts(around(1).mask((DAYS >= 20) & (DAYS < 40), 205))["runs"]
    assert "lie above the fit" in finding.text


@pytest.fixture(scope="module")
def lockdown():
    means = seir_onsets(lambda t: 0.45 if t < 40 else 0.15, 90)
    return eb.fit(seir(noisy(np.random.default_rng(1), means, 30)), **SETTINGS)


def test_a_misfit_that_the_dispersion_absorbs_fails(lockdown):
    verdict = lockdown.diagnose()
    levels = {finding.check: finding.level for finding in verdict.findings}
    assert (levels["coverage"], levels["autocorrelation"]) == ("ok", "fail")
    assert levels["recent"] != "ok"
    assert "the model misses the counts" in verdict.headline
    assert "change_points=" in verdict.problems[0].remedy


def test_a_rigid_model_is_told_to_let_its_own_rate_vary(lockdown):
    assert 'varying={"beta": "random_walk"}' in lockdown.diagnose().problems[0].remedy


def test_the_residuals_are_drawn(lockdown):
    (axes,) = lockdown.plot("residuals").axes
    drawn = next(line for line in axes.lines if line.get_marker() == "o").get_ydata()
    predicted, counts = lockdown.groups["predictions"]["counts"], lockdown.blueprint.counts.values
    below = ((predicted < counts) + (predicted == counts) / 2).mean(("chain", "draw"))
    assert stats.norm.cdf(drawn) == pytest.approx(below.values, abs=0.04)


@pytest.mark.slow
def test_where_the_counts_explain_a_failure_that_comes_first():
    cases = reported_on(around(1), DAYS % 7 < 5)
    model = eb.models.renewal(cases, zeros="observed", disease="covid-19")
    with pytest.warns(eb.EpibayesWarning, match="Do not trust this fit. .*(zeros|no report)"):
        verdict = eb.fit(model, draws=10, tune=30, **SETTINGS).diagnose()
    assert verdict.problems[0].check == "zeros"
    assert "does not suit the counts" in verdict.headline
    assert "Run longer" not in unwrapped(verdict)


def test_a_short_run_on_sound_counts_is_told_to_run_longer(school):
    with pytest.warns(eb.EpibayesWarning, match="Do not trust"):
        verdict = eb.fit(school, draws=10, **SETTINGS).diagnose()
    assert verdict.problems[0].about == "sampler"
    assert "Run longer" in unwrapped(verdict)


def test_a_change_point_after_the_last_count_rests_on_the_prior():
    model = FAULTS["change point after the last count"][0](np.random.default_rng(0))
    texts = [finding.text for finding in eb.fit(model, **SETTINGS).diagnose().problems]
    assert "after the last count" in texts[0]
    assert "hardly move beta[1] from the prior" in texts[1]


def normal_mean(prior_sd, gap):
    """Fit a mean whose one observation, with an sd of 1, lies `gap` from the prior's centre."""
    with pm.Model() as model:
        mean = pm.Normal("mean", pm.Data("centre", 10.0), pm.Data("sd", prior_sd))
        pm.Normal("seen", mean, 1, observed=pm.Data("value", [10.0 + gap]))
    return eb.fit(model, searches=0, **SETTINGS)


def test_power_scaling_tells_who_decides():
    vague, tight, torn = normal_mean(30.0, 1), normal_mean(0.1, 0), normal_mean(1.0, 5.5)
    readings = [fit.prior_sensitivity().loc["mean", "reading"] for fit in (vague, tight, torn)]
    assert readings == ["", "the prior decides", "prior and counts both weigh"]
    assert vague.diagnose().ok
    assert "hardly move mean" in tight.diagnose().remarks[0].text
    assert not torn.diagnose().ok
    # With equal weights the posterior moves as far for a power of either.
    row = torn.prior_sensitivity().loc["mean"]
    assert row["prior"] == pytest.approx(row["likelihood"], rel=0.1)


def test_a_prior_that_pulls_a_result_is_named(school_fit):
    fit = school_fit.refit(eb.example("boarding_school"), priors={"beta": "Normal(1.45, 0.06)"})
    (finding,) = (f for f in fit.diagnose().problems if f.check.startswith("prior"))
    assert "beta" in finding.text


def test_a_model_of_the_users_own_is_checked_where_its_counts_have_dates():
    cases = daily(np.random.default_rng(0).poisson(np.linspace(40, 80, 40)))
    with pm.Model(coords={"day": pd.DatetimeIndex(cases.index)}) as model:
        pm.Poisson("cases", pm.HalfNormal("rate", 100), observed=cases.astype(int), dims="day")
    problems = eb.fit(model, searches=0, **SETTINGS).diagnose().problems
    assert "autocorrelation" in [finding.check for finding in problems]
