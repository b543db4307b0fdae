"""What all results, and all workflows, have in common."""

import inspect

import pandas as pd
import pytest
from matplotlib.figure import Figure

import epibayes as eb
from epibayes.report import Result, Section, Verdict

pytestmark = pytest.mark.filterwarnings("ignore::epibayes.errors.EpibayesWarning")
SHORT = {"draws": 100, "tune": 100, "chains": 2, "searches": 2}
SEARCH = {"particles": 100, "iterations": 3, "replicates": 2, "workers": 1, "seed": 1}
RATES = {"beta": 2.7, "gamma": 0.6}
ADMISSIONS, SCHOOL = eb.example("nyc_admissions"), eb.example("boarding_school")
USUAL = {"model", "options", "fit_options", "out", "executor", "workers", "seed", "progress"}


def effects():
    model = eb.models.death_deconvolution(eb.example("nyc_deaths"), policies={"a": "2020-03-22"})
    return eb.policy_effects(eb.fit(model, seed=1, draws=50, tune=100, chains=2))


@pytest.fixture(scope="module")
def makers(school, school_fit, stochastic_school, daily, quick):
    chain, short = stochastic_school, {"fit_options": SHORT, "workers": 1, "seed": 1}
    return {
        "posterior.nc": lambda: school_fit,
        "scores.csv": lambda: eb.backtest(daily, "poisson_sir", origins=1, **quick),
        "calibration.csv": lambda: eb.calibrate("ode_sir", SCHOOL, replicates=20, **short),
        "comparison.csv": lambda: eb.compare_samplers(school, **short),
        "regions.csv": lambda: eb.fit_regions("poisson_sir", daily, **quick),
        "searches.csv": lambda: eb.if2(chain, RATES, starts=2, **SEARCH),
        "filter.csv": lambda: eb.particle_filter(chain, RATES, workers=1, seed=1),
        "policy_effects.csv": effects,
        "profile.csv": lambda: eb.profile_likelihood(chain, "gamma", [0.5, 0.6, 0.7], **SEARCH),
        "intervals.csv": lambda: eb.rolling(ADMISSIONS, last_day=15, **short),
    }


@pytest.mark.parametrize(
    "file",
    [
        *("posterior.nc", "scores.csv", "calibration.csv", "comparison.csv", "regions.csv"),
        *("searches.csv", "filter.csv", "policy_effects.csv", "profile.csv", "intervals.csv"),
    ],
)
def test_every_result_has_the_same_shape(makers, file, tmp_path):
    result = makers[file]()
    assert isinstance(result, Result)
    assert isinstance(result.summary(), pd.DataFrame)
    assert len(result.summary()) > 0
    assert isinstance(result.diagnose(), Verdict)
    assert isinstance(result.plot(), Figure)
    assert "<" in result._repr_html_()
    assert "object at 0x" not in repr(result)
    path = result.report(tmp_path / "a.html", title="<i>", sections=[Section("Mine", ["Text."])])
    page = path.read_text(encoding="utf-8")
    assert all(part in page for part in ("&lt;i&gt;", "Mine", "data:image/png"))
    is_fit = isinstance(result, eb.Fit)
    assert result.save(tmp_path / "kept" / file if is_fit else tmp_path / "kept").is_file()
    assert (tmp_path / "kept" / file).is_file()


@pytest.mark.parametrize(
    ("workflow", "does_not_apply"),
    [
        (eb.backtest, set()),
        (eb.calibrate, set()),
        (eb.fit_regions, set()),
        (eb.forecast_quantiles, set()),
        (eb.rolling, {"executor"}),
        (eb.run_study, {"model"}),
        (eb.compare_samplers, {"options", "executor"}),
        (eb.if2, {"options", "fit_options"}),
    ],
)
def test_workflows_name_their_arguments_alike(workflow, does_not_apply):
    assert USUAL - set(inspect.signature(workflow).parameters) == does_not_apply


def test_fit_options_may_hold_the_seed(school):
    comparison = eb.compare_samplers(school, fit_options={**SHORT, "seed": 7})
    assert {fit.seed for fit in comparison.fits.values()} == {7}


def test_old_names_mean_the_same(tmp_path, stochastic_school):
    same = {"last_day": 15, "seed": 1}
    old = eb.rolling(ADMISSIONS, population=8e6, settings=SHORT, folder=tmp_path, **same)
    new = eb.rolling(ADMISSIONS, options={"population": 8e6}, fit_options=SHORT, **same)
    assert old.table.equals(new.table)
    assert (tmp_path / "intervals.csv").is_file()
    with pytest.raises(eb.OptionError, match="folder is another name for out"):
        eb.if2(stochastic_school, RATES, out=tmp_path, folder=tmp_path, **SEARCH)
