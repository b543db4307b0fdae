"""Counts by week number give the model that the same counts on weekly dates give."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import epibayes as eb
from epibayes.authoring import Forecast, Forecaster
from epibayes.compiling.interpreter import evaluate
from epibayes.data.counts import as_counts
from epibayes.data.regions import aligned, until
from epibayes.dynamics.compartments import SIR
from epibayes.errors import DataError

VALUES = [3.0, 5, 9, 14, 22, 31, 45, 52, 48, 37, 25, 16]
WEEKS = pd.Series(VALUES, pd.RangeIndex(3, 15, name="week"), name="cases")
DATES = pd.Series(VALUES, pd.date_range("2023-01-07", periods=12, freq="7D"), name="cases")
PEOPLE = {"population": 1e5}
FLOWS = {"compartments": SIR, "observe": "infection", **PEOPLE}
FLOWS["priors"] = {"beta": "LogNormal(0.5, 0.3)", "gamma": 1}
QUICK = {"draws": 30, "tune": 30, "chains": 1, "searches": 0, "seed": 1, "progress": False}


def log_density(model):
    point = model.initial_point()
    rng = np.random.default_rng(1)
    given = {v: point[v.name] + rng.normal(0, 0.05, point[v.name].shape) for v in model.value_vars}
    (total,) = evaluate([model.logp()], given)
    assert np.isfinite(total)
    return float(total)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("renewal", lambda at: {"policies": {"masks": at[5]}}),
        ("renewal", lambda at: {"covariates": pd.Series(np.arange(12.0) % 3, at)}),
        ("ode_sir", lambda at: {"observe": "incidence", **PEOPLE}),
        ("delayed_deaths_sir", lambda at: {"likelihood": "daily", **PEOPLE}),
        ("seapird", lambda at: {"change_points": [at[5]], **PEOPLE}),
        ("seireir", lambda at: {"restrictions": at[5], **PEOPLE}),
    ],
)
def test_week_numbers_give_the_density_of_weekly_dates(name, options):
    build = getattr(eb.models, name)
    numbered, dated = (log_density(build(y, **options(y.index))) for y in (WEEKS, DATES))
    assert numbered == pytest.approx(dated, rel=1e-9)


@pytest.mark.parametrize("name", ["sirh", "poisson_sir", "death_deconvolution"])
def test_daily_models_refuse_week_numbers(name):
    with pytest.raises(DataError, match="needs daily counts, but these are numbered by week"):
        getattr(eb.models, name)(WEEKS, **({} if name == "death_deconvolution" else PEOPLE))


def test_pooled_trend_takes_weeks_and_months():
    data = eb.models.pooled_trend({"Ash": WEEKS, "Elm": WEEKS[2:] + 4}).blueprint.data
    assert data["Elm"].attrs["unit"] == "week"
    assert eb.models.pooled_trend(WEEKS.rename_axis("month")).blueprint.counts.interval == "month"
    with pytest.raises(DataError, match="come every 2 weeks"):
        eb.models.pooled_trend(WEEKS[::2])


def test_labels_and_days():
    counts = as_counts(WEEKS)
    assert (counts.unit, counts.step, counts.interval) == ("week", 7, "week")
    assert counts.day_of(5, "when") == 14
    assert list(counts.dates_at([-7, 0, 1, 7, 8])) == [2, 3, 4, 4, 5]
    assert list(counts.window(10, 14).dates) == [13, 14, 15, 16]
    assert as_counts(counts.to_series()).step == as_counts(counts.in_own_unit()).step == 7
    assert as_counts(WEEKS[::2]).interval == "2 weeks"
    assert (as_counts(VALUES).unit, as_counts(DATES.rename_axis("month")).step) == ("day", 7)


def test_a_unit_is_lent_only_to_counts_that_have_none():
    lend = as_counts(WEEKS).lend_unit
    assert as_counts(lend(VALUES)).unit == as_counts(lend({"Ash": VALUES})["Ash"]).unit == "week"
    assert as_counts(lend(WEEKS.rename_axis("day"))).unit == as_counts(lend(DATES)).unit == "day"


def test_regions_keep_their_unit():
    series = WEEKS.copy()
    series.attrs = {"unit": "week", "zeros": "observed", "disease": "measles", "population": 900}
    cut = until({"Ash": series}, 9, window=4)["Ash"]
    assert (list(cut.index), cut.attrs) == ([6, 7, 8, 9], series.attrs)
    both = aligned({"Ash": as_counts(WEEKS[:-2]), "Elm": as_counts(WEEKS[1:])})
    assert all(list(each.dates) == list(WEEKS.index) and each.step == 7 for each in both.values())
    with pytest.raises(DataError, match="one unit of time"):
        aligned({"Ash": as_counts(WEEKS), "Elm": as_counts(VALUES)})


def test_tables_of_policies_and_covariates_by_week():
    policies = pd.DataFrame({"region": ["Ash"], "policy": ["masks"], "week": [8]})
    covariates = pd.DataFrame({"week": WEEKS.index, "mobility": np.arange(12.0) % 3})
    model = eb.models.renewal(WEEKS, policies=policies, covariates=covariates)
    assert list(model.coords["covariate"]) == ["masks", "mobility"]
    assert model.blueprint.marks == (8,)
    for option, table in {"policies": policies, "covariates": covariates}.items():
        with pytest.raises(DataError, match="numbered by day, but the counts by week"):
            eb.models.renewal(WEEKS, **{option: table.rename(columns={"week": "day"})})


@dataclass(frozen=True)
class DaysInAStep(Forecaster):
    def forecast(self, regions, horizons, seed):
        return Forecast({n: np.full((9, horizons), as_counts(y).step) for n, y in regions.items()})


@pytest.mark.filterwarnings("ignore::epibayes.errors.EpibayesWarning")
def test_backtests_go_by_the_numbers():
    rows = eb.backtest(WEEKS, DaysInAStep(), origins=[10], horizons=2, workers=1).forecasts
    rows = rows[rows["model"] != "flat"]
    assert rows["target_end_date"].tolist() == [11, 12]
    assert rows["observed"].tolist() == [48, 37]
    assert rows["q0.5"].tolist() == [7, 7]


def test_compartmental_runs_in_the_series_own_unit():
    weeks, steps = (
        eb.models.compartmental(y, change_points={"beta": [8]}, **FLOWS)
        for y in (WEEKS, WEEKS.rename_axis(None))
    )
    assert log_density(weeks) == log_density(steps)


@pytest.mark.filterwarnings("ignore::epibayes.errors.EpibayesWarning")
def test_the_unit_outlives_saving_and_refitting(tmp_path):
    fit = eb.load(eb.fit(eb.models.compartmental(WEEKS, **FLOWS), **QUICK).save(tmp_path / "f.nc"))
    for each in (fit, fit.refit(WEEKS[:-1], progress=False)):
        assert "The counts are numbered by week, so rates are per week." in str(each)
    assert "peaks in week" in str(fit)
    assert list(fit.forecast(2)["date"]) == [15, 16]
    assert fit.plot("counts").axes[0].get_xlabel() == "week"
