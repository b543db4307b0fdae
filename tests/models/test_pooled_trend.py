import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import real_data

import epibayes as eb
from epibayes.cli.main import main
from epibayes.data.regions import find_total
from epibayes.models._pooled_trend import terms as trend_terms
from epibayes.models._pooled_trend.panel import Panel

SHORT = {"draws": 300, "tune": 300, "chains": 2, "cores": 1}
VALUES = {
    **{"momentum": 0.5, "earlier_momentum": 0.1, "reversion": 0.04, "depletion": 0.003},
    **{"season": np.linspace(-0.01, 0.01, 8), "smoothing": np.ones(3), "shock": 0.02},
    **{"count_noise": 1.0, "own_momentum": np.array([0.4, 0.3, 0.2]), "own_reversion": 0.1},
    **{"own_shock": 0.04, "scatter": np.linspace(0.8, 1.2, 5)},
}


@pytest.fixture(scope="module")
def fitted(weekly):
    counts = weekly.iloc[:-4].assign(US=weekly.sum(axis=1))
    return eb.fit(eb.models.pooled_trend(counts), seed=1, **SHORT)


def by_hand(counts, week):
    """Return the means and scales of the changes into a week, from the manual's equations."""
    v, size = VALUES, counts.mean().to_numpy() + 0.5
    z = ((counts.to_numpy() + 0.5) / size) ** 0.25
    w = size / (size + 30) / np.sum(size / (size + 30))
    g = z @ w
    e = z - g[:, None]
    chance = 1 / (16 * np.sqrt(size * np.maximum(counts.to_numpy()[week - 1] + 0.5, 1)))
    dg, de = (np.diff(x[week - 4 : week], axis=0)[::-1] for x in (g, e))
    undo, level = v["smoothing"] * [1, 0.6, 0.3], g[week - 1]
    years = (counts.index[week] - pd.Timestamp("1970-01-01")).days / 365.25
    waves = [f(2 * np.pi * k * years) / k**0.5 for k in (1, 2, 3, 4) for f in (np.sin, np.cos)]
    pooled = chance @ w**2
    mean = v["momentum"] * dg[0] + v["earlier_momentum"] * dg[1] + v["season"] @ waves
    mean += v["reversion"] * (g.mean() - level) - pooled / (pooled + 0.03**2) * undo @ dg
    mean += v["depletion"] * (0.5 - level * np.mean(g[week - 8 : week] ** 4))
    scale = np.sqrt(v["shock"] ** 2 * level**3 + v["count_noise"] ** 2 * pooled)
    own = v["own_momentum"] @ de - chance / (chance + 0.03**2) * (undo @ de)
    own += v["own_reversion"] * (e[:week].mean(axis=0) - e[week - 1])
    variance = v["own_shock"] ** 2 * (z[week - 1] ** 2 + 0.2) + v["count_noise"] ** 2 * chance
    own_scale = v["scatter"] * np.sqrt((1 - w) * variance)
    return (g[week] - level, mean, scale), (e[week] - e[week - 1], own, own_scale)


def test_likelihood_follows_the_manual(fitted, weekly, monkeypatch):
    for name in VALUES:
        monkeypatch.setitem(VALUES, name, fitted.posterior[name].values[1, 7])
    shared, own = by_hand(weekly.iloc[:-4], 125)
    found = fitted.groups["log_likelihood"].isel(chain=1, draw=7)
    for name, (change, mean, scale) in {"shared_change": shared, "own_change": own}.items():
        expected = np.ravel(stats.t.logpdf(change, 4, mean, scale))
        np.testing.assert_allclose(found[name].values[-len(expected) :], expected)


def test_forecast_takes_the_same_step_as_the_likelihood(weekly):
    whole, count = Panel.of(weekly), 20_000
    parts = (whole.shared, whole.own, whole.seen, whole.years)
    before = Panel(whole.sizes, whole.weights, *(part[:-1] for part in parts), whole.grid)
    draws = {name: np.tile(v, (count, 1)).squeeze() for name, v in VALUES.items()}
    rng = np.random.default_rng(1)
    simulated = next(trend_terms.simulate(before, draws, rng))[:, -1]
    shared, own = by_hand(weekly, 129)
    level = whole.shared[-2] + whole.own[-2, -1]
    level += stats.t.rvs(4, shared[1], shared[2], count, random_state=rng)
    level += stats.t.rvs(4, own[1][-1], own[2][-1], count, random_state=rng)
    expected = np.round(level**4 * whole.sizes[-1] - 0.5)
    assert stats.ks_2samp(simulated, expected).pvalue > 0.001


def test_forecast_follows_the_season_and_adds_up(fitted, weekly):
    assert fitted.diagnose().level != "fail"
    ahead = fitted.project(4)
    assert list(ahead["date"].values) == list(weekly.index[-4:])
    np.testing.assert_array_equal(ahead["US"], ahead.drop_vars("US").to_dataarray().sum("variable"))
    truth = weekly.sum(axis=1)
    lower, median, upper = ahead["US"].quantile([0.005, 0.5, 0.995], ("chain", "draw")).values
    assert ((lower < truth[-4:]) & (truth[-4:] < upper)).all()
    assert abs(median - truth[-4:]).sum() < abs(truth.iloc[-5] - truth[-4:]).sum()


def test_saved_fit_forecasts_alike(fitted, tmp_path):
    loaded = eb.load(fitted.save(tmp_path / "fit.nc"))
    assert loaded.project(2).equals(fitted.project(2))


def test_a_region_that_comes_or_goes_is_no_jump():
    counts = pd.DataFrame({"a": 100.0, "b": 5.0, "c": 900.0}, index=range(12))
    counts.loc[:3, "a"], counts.loc[9:, "c"], counts.loc[6] = np.nan, np.nan, np.nan
    panel = Panel.of(counts)
    np.testing.assert_allclose(panel.shared, 1)
    assert panel.is_telling(np.arange(5, 9)).tolist() == [True, False, False, True]


def test_silence_widens_a_forecast(weekly):
    draws = {name: np.tile(v, (4000, 1)).squeeze() for name, v in VALUES.items()}

    def width(counts):
        path = trend_terms.simulate(Panel.of(counts), draws, np.random.default_rng(1))
        first = next(itertools.islice(path, 1))[:, 3]
        return stats.iqr(first) / np.median(first)

    silent = weekly.copy()
    silent.iloc[-4:, 3] = np.nan
    assert width(silent) > 1.5 * width(weekly)


def test_total_is_told_from_a_large_region(weekly):
    assert find_total(weekly) is None
    assert find_total(weekly.assign(All=np.round(1.01 * weekly.sum(axis=1)))) == "All"


def test_awkward_regions_do_not_stop_the_rest(weekly):
    counts = weekly.assign(zeros=0.0, rates=0.5, blank=np.nan, new=weekly["02"].iloc[-3:])
    counts.iloc[60:70], counts.iloc[-1, 0], counts.iloc[-2, 1] = np.nan, np.nan, -3
    counts = {**counts, "Sundays": weekly["04"].shift(1, "D")}
    with pytest.warns(eb.EpibayesWarning) as caught:
        table = eb.forecast_quantiles(counts, seed=1, fit_options=SHORT, horizons=2)
    said = " ".join(str(warning.message) for warning in caught)
    assert "'Sundays' is left out" in said
    assert "'rates' is left out" in said
    assert "'blank' has no forecast" in said
    medians = table.query("horizon == 0").set_index("location")["q0.5"]
    assert list(medians.index) == [*weekly, "zeros", "new"]
    assert medians["zeros"] <= 1
    assert 0.5 < medians["new"] / weekly["02"].iloc[-1] < 2


@pytest.mark.parametrize(
    ("counts", "options", "cause"),
    [
        ([5, 6, 7, 8], {}, "needs 6 weeks in a row"),
        ([0] * 20, {}, "All counts are zero"),
        ("nyc_cases", {}, "needs weekly counts"),
        ([5] * 20, {"history": 2}, "history must be at least 6"),
        ([5] * 20, {"priors": {"own_shock": 1}}, "Unknown parameter"),
    ],
)
def test_bad_input_is_named(counts, options, cause):
    with pytest.raises(eb.EpibayesError, match=cause):
        eb.models.pooled_trend(eb.example(counts) if counts == "nyc_cases" else counts, **options)


def test_command_writes_a_valid_hub_file(weekly, tmp_path):
    data, out, page = tmp_path / "data.csv", tmp_path / "out.csv", tmp_path / "page.html"
    weekly.rename_axis(columns="location").stack().rename("value").to_csv(data)
    arguments = f"--column value --by location --draws 200 --tune 200 --out {out} --report {page}"
    main(["forecast", str(data), *arguments.split()])
    rows = pd.read_csv(out, dtype={"location": str}, keep_default_na=False)
    assert " ".join(rows) == (
        "reference_date target horizon target_end_date location output_type output_type_id value"
    )
    assert len(rows) == 5 * 4 * 23
    assert set(rows["location"]) == {"01", "02", "04", "NA", "'=A/B $x$"}
    assert set(rows["reference_date"]) == {"2023-12-30"}
    ends = pd.Timestamp("2023-12-30") + pd.to_timedelta(7 * rows["horizon"], "D")
    assert (pd.to_datetime(rows["target_end_date"]) == ends).all()
    assert rows["output_type_id"][:5].tolist() == [0.01, 0.025, 0.05, 0.1, 0.15]
    assert rows["value"].dtype == int
    assert (np.diff(rows["value"].to_numpy().reshape(-1, 23), prepend=0) >= 0).all()
    assert page.read_text().count("<img") == 5


@pytest.mark.slow
def test_one_sparse_series_keeps_honest_intervals():
    dates = pd.date_range("2022-01-01", periods=80, freq="7D")
    counts = pd.Series(np.random.default_rng(2).poisson(0.4, 80), dates, name="rare")
    row = eb.forecast_quantiles(counts, seed=1).iloc[0]
    assert row["q0.25"] == 0
    assert stats.poisson.ppf(0.9, 0.4) <= row["q0.95"] <= 6


@pytest.mark.slow
def test_flu_season_meets_its_marks():
    result = eb.backtest(
        real_data("flusight_admissions_as_of_2023-24.csv"),
        by="location",
        as_of_column="reference_date",
        reading={"column": "value"},
        truth=real_data("flusight_admissions.csv"),
        others=real_data("flusight_forecasts_2023-24.csv"),
        baseline="baseline",
        seed=1,
    )
    row = result.summary().loc["pooled_trend"]
    assert (row["forecasts"], result.failures) == (5720, {})
    assert row["relative_wis"] <= 0.82
    assert 0.42 <= row["coverage_50"] <= 0.58
    assert row["coverage_95"] >= 0.88
