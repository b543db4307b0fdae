"""The random walk and the reporting process, in a model that is not `renewal`."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest

import epibayes as eb
from epibayes.authoring import (
    Blueprint,
    Parameter,
    RandomWalk,
    Reporting,
    Simulator,
    as_counts,
    declare,
    factory,
    scatter,
    start_model,
    with_priors,
)
from epibayes.compiling.interpreter import evaluate

DELAY = np.array([0.2, 0.5, 0.3])
WEEK = np.array([1.3, 1.2, 1.1, 1.0, 1.0, 0.8, 0.6])
DATES = pd.date_range("2021-01-04", periods=63)  # from a Monday


@factory
def trend(counts, *, simulator=True, priors=None):
    series = as_counts(counts)
    reporting = Reporting([series], DELAY, weekdays=True)
    span = range(reporting.first_event_day, len(series))
    walk = RandomWalk(len(span) - 1, knot_days=7)
    defaults = {
        "level": Parameter("events a day at the start", eb.Prior("LogNormal", 5, 3)),
        "walk_sd": Parameter("sd of the log's change over a week", eb.Prior("HalfNormal", 0.5)),
    }
    blueprint = Blueprint("Trend", series, with_priors(defaults | reporting.parameters, priors))
    with start_model(blueprint) as model:
        value = {name: declare(name, item) for name, item in blueprint.parameters.items()}
        value |= reporting.declare_weekdays(blueprint, value)
        drift = walk.path(walk.declare("walk", value["walk_sd"]), np.arange(len(span)))
        events = value["level"] * pt.exp(drift)
        reporting.observe(blueprint, events, span, value)

    def advance(future):
        (past,), days = future.evaluate([events]), future.intervals
        change = walk.ahead(np.log(past[:, -1]), future["walk_sd"], days, 1.0, future.rng)
        rows, longer = np.hstack([past, past[:, -1:] * np.exp(change)]), pt.vector()
        mean = reporting.extended(days).expected(longer, range(span.start, span.stop + days), value)
        (means,) = future.evaluate([mean], {longer: rows})
        return {"counts": scatter(means[:, -days:], future["k"][:, None], future.rng)}

    blueprint.simulator = Simulator(advance if simulator else None)
    return model


@pytest.fixture(scope="module")
def truth():
    events = 200 * np.exp(0.6 * np.sin(np.arange(-2, 63) / 14))
    return np.convolve(events, DELAY, "valid") * np.tile(WEEK, 9)


@pytest.fixture(scope="module")
def fitted(truth):
    counts = pd.Series(np.random.default_rng(1).poisson(truth), DATES)[:56]
    return eb.fit(trend(counts), seed=1, chains=2, draws=500, tune=500, searches=0)


def test_the_parts_recover_the_curve_and_the_weekdays(fitted, truth):
    for name, true in (("expected", truth[:56]), ("weekday", WEEK)):
        table = fitted.summary(name)
        assert (abs(table["mean"] - true) < 4 * table["sd"]).all(), name
        assert (table["sd"] < 0.1 * true).all(), name


def test_a_simulator_carries_the_parts_forward(fitted, truth):
    ahead = fitted.forecast(7)
    assert (ahead.indexes["date"] == DATES[56:]).all()
    lower, upper = ahead.quantile([0.005, 0.995], ["chain", "draw"]).values
    assert ((lower < truth[56:]) & (truth[56:] < upper)).all()
    # By the last date, five to seven of the walk's new days have passed through the delay.
    spread, weekly_sd = np.log(ahead[..., -1]).std(), fitted.posterior["walk_sd"].mean()
    assert np.sqrt(5 / 7) * weekly_sd < spread < 2 * weekly_sd


@pytest.mark.filterwarnings("ignore:Do not trust")
def test_a_walk_without_a_simulator_is_not_forecast_as_if_it_stood_still(fitted):
    bare = fitted.refit(fitted.blueprint.data, simulator=False, draws=100)
    with pytest.raises(eb.OptionError, match="walk grows with the series"):
        bare.forecast(14)


def test_the_reporting_process_refuses_events_that_miss_some_days():
    reporting = Reporting([as_counts([3, 5, 8])], np.array([0.5, 0.5]))
    with pytest.raises(eb.OptionError, match="from day -1 to day 2"):
        reporting.expected(np.ones(2), range(-1, 1), {"ascertainment": 1.0})


def test_the_reporting_process_matches_a_convolution():
    weekly = as_counts(pd.Series([5.0, 6, 7], pd.date_range("2021-01-09", periods=3, freq="7D")))
    reporting = Reporting([weekly], DELAY).incomplete(eb.Delay([0.25, 0.75]), None)
    span = range(reporting.first_event_day, reporting.days[-1] + 1)
    events = np.random.default_rng(0).uniform(1, 9, len(span))
    (found,) = evaluate([reporting.expected(pt.as_tensor(events), span, {"ascertainment": 0.5})])
    daily = 0.5 * np.convolve(events, DELAY, "valid") * np.r_[np.ones(20), 0.25]
    np.testing.assert_allclose(found, daily.reshape(3, 7).sum(axis=1))


@pytest.mark.parametrize("damping", [1.0, 0.5])
def test_the_walk_goes_ahead_as_an_autoregression(damping):
    rows, kept = 20_000, damping ** (1 / 7)
    now, sd = np.full(rows, 2.0), np.full(rows, 0.3)
    week = RandomWalk.ahead(now, sd, 7, damping, np.random.default_rng(0))[:, -1]
    spread = 0.3 * np.sqrt(np.mean(kept ** (2 * np.arange(7))))
    assert week.mean() == pytest.approx(2 * (damping - 1), abs=4 * spread / np.sqrt(rows))
    assert week.std() == pytest.approx(spread, rel=4 / np.sqrt(2 * rows))
