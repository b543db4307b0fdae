from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import epibayes as eb
from epibayes.authoring import Finding, Forecast, Forecaster

pytestmark = pytest.mark.filterwarnings("ignore::epibayes.errors.EpibayesWarning")
ORIGIN = pd.Timestamp("2020-03-30")
POOLED = {"by": "region", "delay": 0, "weekday_effects": False}
QUICK = {"draws": 200, "tune": 200, "chains": 2}


@dataclass(frozen=True)
class Last(Forecaster):
    """The last count for certain, plus `extra` for each region that came with it."""

    extra: int = 0
    together: bool = False

    def forecast(self, regions, horizons, seed):
        last = {name: own.iloc[-1] + self.extra * len(regions) for name, own in regions.items()}
        draws = {name: np.full((10, horizons), count) for name, count in last.items()}
        return Forecast(draws, [Finding("own", "caution", "model", "It is naive.")])


@pytest.mark.parametrize(("together", "added"), [(False, 100), (True, 200)])
def test_a_forecaster_gets_each_region_or_all(daily, together, added):
    table = eb.forecast_quantiles(daily, Last(100, together), horizons=1, workers=1)
    assert table["q0.5"].tolist() == (daily.iloc[-1] + added).tolist()
    assert {verdict.level for verdict in table.attrs["verdicts"].values()} == {"caution"}


def test_a_forecaster_is_scored_and_resumed_by_its_fields(daily, tmp_path):
    def run(forecaster):
        return eb.backtest(daily, forecaster, origins=[ORIGIN], horizons=2, out=tmp_path, workers=1)

    first, again, other = run(Last()), run(Last()), run(Last(1))
    # The WIS of a point forecast is its absolute error.
    errors = abs(daily.loc["2020-03-31":"2020-04-01"] - daily.loc[ORIGIN])
    assert first.summary().loc["last", "wis"] == pytest.approx(errors.mean(axis=None))
    assert [len(result.resumed) for result in (first, again, other)] == [0, 2, 0]


def test_what_a_forecaster_cannot_take_or_give_is_named(daily):
    class Short(Forecaster):
        def forecast(self, regions, horizons, seed):
            return Forecast(dict.fromkeys(regions, np.ones((10, 1))))

    with pytest.raises(eb.DataError, match=r"draws by 4 horizons, not \(10, 1\)"):
        eb.forecast_quantiles(daily, Short(), workers=1)
    with pytest.raises(eb.OptionError, match="last is not one"):
        eb.backtest(daily, Last(), options={"population": 5})


def test_a_region_cannot_vanish_or_appear_unseen(daily):
    @dataclass(frozen=True)
    class Only(Forecaster):
        region: str
        together = True

        def forecast(self, regions, horizons, seed):
            return Forecast({self.region: np.ones((10, horizons))})

    with pytest.warns(eb.EpibayesWarning, match="Down <b>' has no forecast"):
        eb.forecast_quantiles(daily, Only("Up"))
    with pytest.raises(eb.DataError, match="A forecast must be of 'Up'"):
        eb.forecast_quantiles(daily, Only("up"))


@pytest.mark.slow
def test_a_region_without_cases_does_not_stop_a_pooled_forecast(daily):
    with pytest.warns(eb.EpibayesWarning) as caught:
        table = eb.forecast_quantiles(
            daily.assign(Empty=0.0), "renewal", options=POOLED, fit_options=QUICK, seed=1
        )
    assert set(table["location"]) == set(daily)
    assert any("'Empty' is left out. All counts are zero" in str(w.message) for w in caught)


def expected_counts(dates):
    """Return the means behind `daily`."""
    days = (pd.DatetimeIndex(dates) - pd.Timestamp("2020-03-01")).days.to_numpy()
    return {"Up": 50 * np.exp(0.05 * days), "../Down <b>": 600 * np.exp(-0.04 * days)}


def test_pooled_renewal_is_backtested_as_one_fit_that_sees_no_later_count(daily):
    def run(counts):
        how = {"options": POOLED, "fit_options": QUICK, "seed": 1, "workers": 1}
        return eb.backtest(counts, "renewal", origins=[ORIGIN], horizons=3, **how)

    result, changed = run(daily), daily.copy()
    changed[changed.index > ORIGIN] *= 7
    assert list(result.verdicts) == [(ORIGIN, "all regions")]
    ours = result.forecasts.query("model == 'renewal'")
    for region, rows in ours.groupby("location"):
        means = expected_counts(rows["target_end_date"])[region]
        np.testing.assert_allclose(rows["q0.5"], means, rtol=0.2)
    assert len(ours) == 6
    assert run(changed).forecasts["q0.9"].equals(result.forecasts["q0.9"])


@pytest.mark.slow
@pytest.mark.parametrize("command", ["fit", "forecast"])
def test_pooled_renewal_is_reached_from_the_command_line(daily, run_cli, tmp_path, command):
    daily.rename_axis(columns="area").stack().rename("cases").to_csv(tmp_path / "areas.csv")
    flags = [f"--set={name}={value}" for name, value in POOLED.items()]
    flags += ["--by=area", "--seed=1", *(f"--{name}={value}" for name, value in QUICK.items())]
    if command == "fit":
        code, _, said = run_cli("fit", "renewal", "areas.csv", "--forecast=1", *flags)
        assert code == 0, said
        assert eb.load("results/posterior.nc").posterior["R"].sizes["region"] == 2
        medians = pd.read_csv("results/forecast.csv", index_col="region")["q50"]
    else:
        code, _, said = run_cli("forecast", "areas.csv", "--model=renewal", "--out=a.csv", *flags)
        assert (code, "of 1 fit passed" in said) == (0, True), said
        hub = pd.read_csv("a.csv", index_col="location")
        medians = hub.query("horizon == 0 and output_type_id == 0.5")["value"]
    for region, (mean,) in expected_counts(["2020-04-10"]).items():
        assert medians[region] == pytest.approx(mean, rel=0.2)
