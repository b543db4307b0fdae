"""Each check fires when it should, with a remedy."""

import numpy as np
import pytest
import xarray as xr
from support import unwrapped

import epibayes as eb
from epibayes.fitting import checks
from epibayes.fitting.summary import summarise

SETTINGS = {"method": "nuts", "draws": 1000, "tune": 1000, "chains": 4, "target_accept": 0.8}
NOISE = np.random.default_rng(1).normal(size=(4, 1000))


def levels(findings):
    findings = list(findings)
    assert all(bool(finding.remedy) == (finding.level != "ok") for finding in findings)
    return {finding.check: finding.level for finding in findings}


@pytest.mark.parametrize(
    ("draws", "expected"),
    [
        (NOISE, {"r_hat": "ok", "ess": "ok"}),
        (NOISE + np.array([[0], [0], [0], [2]]), {"r_hat": "fail", "ess": "fail"}),
        (NOISE[:, :60], {"ess": "caution"}),
        (np.ones((4, 100)), {"stuck": "fail"}),
    ],
)
def test_convergence(draws, expected):
    assert (
        levels(checks.convergence(summarise({"x": draws}), ["x"], SETTINGS)).items()
        >= expected.items()
    )


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("diverging", np.arange(4000) < 1, {"divergences": "ok"}),
        ("diverging", np.arange(4000) < 5, {"divergences": "caution"}),
        ("diverging", np.arange(4000) < 50, {"divergences": "fail"}),
        ("energy", NOISE, {"energy": "ok"}),
        ("energy", NOISE.cumsum(axis=1), {"energy": "caution"}),
        ("accepted", np.full(4000, 0.3), {"acceptance": "ok"}),
        ("accepted", np.full(4000, 0.99), {"acceptance": "caution"}),
        ("accepted", np.full(4000, 1e-4), {"acceptance": "fail"}),
    ],
)
def test_sampler_health(name, values, expected):
    statistics = xr.Dataset({name: (("chain", "draw"), values.reshape(4, 1000))})
    assert levels(checks.sampler_health(statistics, SETTINGS)) == expected


def test_good_fits_pass(school_fit, nyc_fit):
    assert school_fit.diagnose().ok
    assert nyc_fit.diagnose().ok  # though I0 lies far out in the tail of its flat prior
    assert str(nyc_fit.diagnose()).startswith("No problem found")


def test_a_model_that_misses_the_counts_fails_although_it_converged(nyc_fit):
    verdict = nyc_fit.refit(eb.example("nyc_cases")[:45], draws=1000).diagnose()
    assert levels(verdict.problems)["coverage"] == "fail"
    assert "negative binomial" in unwrapped(verdict)


def test_a_conflict_with_the_prior_is_named(school_fit):
    tight = school_fit.refit(eb.example("boarding_school"), priors={"beta": "Normal(0.5, 0.25)"})
    assert "posterior of beta conflict" in tight.diagnose().problems[0].text


def test_a_failed_fit_warns_without_being_asked(school):
    with pytest.warns(eb.EpibayesWarning, match="Do not trust this fit"):
        eb.fit(school, "metropolis", seed=1, draws=20, thin=1, searches=0)
