import numpy as np
import pandas as pd
import pymc as pm
import pytest

import epibayes as eb
from epibayes.cli.main import main
from epibayes.data.counts import as_counts
from epibayes.data.regions import in_weeks
from epibayes.models import observation
from epibayes.models.blueprint import Blueprint, start_model
from epibayes.models.traits import Traits
from epibayes.workflows.forecasts.scoring import QUANTILES

pytestmark = pytest.mark.filterwarnings("ignore::epibayes.errors.EpibayesWarning")
ORIGIN = pd.Timestamp("2020-03-30")


def made(result):
    return result.forecasts.drop(columns="observed")


@pytest.fixture(scope="module")
def first(daily, quick):
    return eb.backtest(daily, "poisson_sir", origins=[ORIGIN], **quick)


def test_later_counts_cannot_change_a_forecast(first, daily, quick):
    changed = daily.copy()
    changed[changed.index > ORIGIN] *= 7
    second = eb.backtest(changed, "poisson_sir", origins=[ORIGIN], **quick)
    pd.testing.assert_frame_equal(made(first), made(second))
    assert (second.forecasts["observed"] == 7 * first.forecasts["observed"]).all()
    changed.loc[ORIGIN] *= 7
    third = eb.backtest(changed, "poisson_sir", origins=[ORIGIN], **quick)
    assert (third.forecasts["q0.5"] != first.forecasts["q0.5"]).all()


def test_later_counts_cannot_change_a_pooled_forecast(weekly, quick):
    how = {**quick, "options": {}, "origins": [weekly.index[100]]}
    changed = weekly.assign(late=weekly["01"].iloc[101:])
    changed.iloc[101:] *= 9
    pd.testing.assert_frame_equal(*(made(eb.backtest(x, **how)) for x in (weekly, changed)))


def test_later_revision_of_running_totals_cannot_either(first, daily, quick, tmp_path):
    totals = daily.cumsum()
    totals.iloc[-6:] -= totals.iloc[-6] - totals.iloc[25]  # takes back counts from before ORIGIN
    totals.to_csv(path := tmp_path / "totals.csv")
    how = {"by": "columns", "reading": {"cumulative": True}, "origins": [ORIGIN]}
    second = eb.backtest(path, "poisson_sir", **how, **quick)
    order = ["model", "location", "horizon"]
    pd.testing.assert_frame_equal(
        *(made(x).sort_values(order, ignore_index=True) for x in (first, second))
    )


def _as_known(name, value, origin):
    return Traits().known_at(origin, {name: value})[name]


def test_options_lose_what_came_after_the_origin(daily):
    assert _as_known("recoveries", daily["Up"], ORIGIN).index[-1] == ORIGIN
    assert _as_known("change_points", ["2020-03-09", "2020-04-01"], ORIGIN) == ["2020-03-09"]
    assert _as_known("second_strain", "2020-04-01", ORIGIN) is None
    policies = {"a": ["2020-03-09", "2020-04-01"], "b": "2020-04-02"}
    assert _as_known("policies", policies, ORIGIN) == {"a": "2020-03-09"}


def test_each_release_is_forecast_as_it_stood(daily, quick):
    early, late = daily["Up"][:"2020-03-20"] * 3, daily["Up"]
    releases = pd.concat({"2020-03-21": early, "2020-04-10": late}, names=["as_of"]).reset_index()
    result = eb.backtest(releases, "poisson_sir", as_of_column="as_of", **quick)
    flat = result.forecasts.query("model == 'flat' and horizon == 0")
    assert flat["q0.5"].tolist() == [early.iloc[-1], late.iloc[-1]]
    assert flat["observed"].iloc[0] == late["2020-03-21"]
    assert result.summary().loc["poisson_sir", "forecasts"] == 4


def test_other_teams_are_scored_on_the_same_tasks(first, daily, quick):
    oracle = first.forecasts.query("model == 'flat'").drop(columns="model")
    oracle[QUANTILES] = oracle[["observed"] * 23].to_numpy() + 2
    result = eb.backtest(
        daily, "poisson_sir", origins=[ORIGIN], others={"near": oracle}, baseline="near", **quick
    )
    table = result.summary()
    assert table.loc["near", ["wis", "overprediction", "bias"]].tolist() == pytest.approx([2, 2, 1])
    np.testing.assert_allclose(table["relative_wis"], table["wis"] / 2)
    assert len(result.summary(["horizon", "location"])) == 3 * 4 * 2


def test_failed_fit_is_reported_and_the_rest_resume(daily, quick, tmp_path):
    how = {**quick, "options": {"population": {"Up": 1e7}}, "out": tmp_path, "horizons": 1}
    with pytest.warns(eb.EpibayesWarning, match="1 of 2 fits failed.*needs a value for population"):
        one = eb.backtest(daily, "poisson_sir", origins=1, **how)
    assert set(one.scores["location"]) == {"Up"}
    assert "&lt;b&gt;" in (tmp_path / "report.html").read_text()
    two = eb.backtest(daily, "poisson_sir", origins=2, **how)
    assert two.resumed == [(daily.index[-2], "Up")]
    assert list(two.verdicts) == [(daily.index[-9], "Up"), *two.resumed]


@pytest.mark.parametrize(
    ("how", "cause"),
    [
        ({"origins": ["2021-01-01"]}, "not a date of the counts"),
        ({"origins": ["2020-04-09"]}, "nothing to score"),
        ({"horizons": 40}, "too short for a backtest"),
        ({"baseline": "hub"}, "Unknown baseline"),
        ({"options": {"populace": 5}}, "Did you mean 'population'"),
        ({"fit_options": {"draws": 1}}, "draws must be at least"),
    ],
)
def test_bad_input_is_named(daily, quick, how, cause):
    with pytest.raises(eb.EpibayesError, match=cause):
        eb.backtest(daily, "poisson_sir", **{**quick, **how})


def test_days_add_up_to_whole_weeks():
    days = pd.Series(1.0, pd.date_range("2024-01-03", "2024-02-06"))
    days[["2024-01-15", "2024-01-22"]], days["2024-01-23"] = np.nan, 2
    days.attrs["spans"] = {"2024-01-23": 2}
    weeks = in_weeks(days)
    assert weeks.index.strftime("%m-%d").tolist() == ["01-13", "01-20", "01-27", "02-03"]
    np.testing.assert_array_equal(weeks, [7, np.nan, 7, 7])


def test_command_writes_scores_and_a_page(tmp_path, capsys):
    arguments = "--model poisson-sir --origins 2 --horizons 3 --draws 100 --workers 1 --seed 1"
    main(["backtest", "nyc_cases", *arguments.split(), "--out", str(tmp_path)])
    assert capsys.readouterr().out.strip() == str(tmp_path / "report.html")
    scores = pd.read_csv(tmp_path / "scores.csv").query("model == 'poisson_sir'")
    assert scores["observed"].tolist() == [1512, 1397, 1238, 1285, 1333, 1111]


def test_loo_prefers_the_true_noise_and_refuses_what_it_cannot_judge(daily, quick):
    rng = np.random.default_rng(3)
    counts = pd.Series(rng.negative_binomial(5, 5 / (5 + 20 * np.exp(0.08 * np.arange(40)))))
    how = {**quick["fit_options"], "seed": 1, "cores": 1}
    fits = {"narrow": eb.fit(exponential(counts, 1e4), **how)}
    fits["true"] = eb.fit(exponential(counts, 5.0), **how)
    with pytest.warns(eb.EpibayesWarning, match="unreliable for 'narrow'"):
        table = eb.compare_models(fits)
    assert list(table.index) == ["true", "narrow"]
    assert table.loc["narrow", "difference"] < -2 * table.loc["narrow", "difference_se"]
    # With no influential count, plain importance sampling estimates the same thing.
    pointwise = fits["true"].groups["log_likelihood"]["counts"]
    plain = -np.log(np.exp(-pointwise).mean(("chain", "draw"))).sum()
    assert table.loc["true", "elpd"] == pytest.approx(float(plain), abs=0.2)
    with pytest.raises(eb.OptionError, match="not fitted to the same counts"):
        eb.compare_models({**fits, "other": eb.fit(exponential(counts + 1, 5.0), **how)})
    dependent = eb.fit(eb.models.poisson_sir(daily["Up"], population=1e7), **how)
    with pytest.raises(eb.OptionError, match="enters the mean of later ones"):
        eb.compare_models({**fits, "dependent": dependent})


def exponential(counts, dispersion):
    series = as_counts(counts)
    with start_model(Blueprint("Exponential growth", series, {})) as model:
        line = pm.Normal("line", 0, 5, shape=2)
        mean = pm.math.exp(line[0] + line[1] * np.linspace(-1, 1, len(counts)))
        observation.observe(series, mean, observation.negative_binomial(pm.Data("k", dispersion)))
    return model
