"""Calendar months, quarters and years, told from the index alone."""

import numpy as np
import pandas as pd
import pytest

from epibayes.data.counts import as_counts, as_reported
from epibayes.data.gridding import label
from epibayes.data.regions import aligned, common_dates, on_grids, until
from epibayes.errors import DataError, EpibayesWarning, OptionError

VALUES = [3.0, 5, 9, 14]


def on(dates, values=VALUES, **attrs):
    series = pd.Series(values[: len(dates)], pd.DatetimeIndex(dates))
    series.attrs = attrs
    return series


def days_of(counts):
    return [label(date) for date in counts.dates]


@pytest.mark.parametrize(
    ("codes", "interval", "first", "lengths"),
    [
        (("ME", "MS", "M"), "month", "2024-01-31", [31, 29, 31, 30]),
        (("QE", "QS", "Q"), "quarter", "2024-03-31", [91, 91, 92, 92]),
        (("YE", "YS", "Y"), "year", "2024-12-31", [366, 365, 365, 365]),
        (("YE-JUN", "YS-JUL", None), "year", "2024-06-30", None),
    ],
)
def test_last_days_first_days_and_periods_agree(codes, interval, first, lengths):
    ends = pd.date_range("2024-01-01", periods=4, freq=codes[0])
    starts = pd.date_range(end=ends[-1], periods=4, freq=codes[1])
    indexes = [ends, starts, starts.tz_localize("Asia/Manila"), starts.strftime("%Y-%m")]
    for at, index in enumerate([*indexes, ends.to_period(codes[2])]):
        counts = as_counts(pd.Series(VALUES, index)[::-1])
        assert (counts.interval, days_of(counts)[0], counts.unit) == (interval, first, "day")
        assert (list(counts.dates), list(counts.values)) == (list(ends), VALUES)
        assert list(counts.lengths) == (lengths or [366, 365, 365, 365])
        assert bool(counts.notes) == (at in (1, 2, 3))
        assert as_counts(counts.to_series()).interval == interval


def test_periods_that_are_left_out_are_missing_and_totals_cover_periods():
    dates = ["2023-01-01", "2023-02-01", "2023-05-01", "2023-07-01"]
    counts = as_counts(on(dates, spans={"2023-05-01": 3}))
    np.testing.assert_array_equal(counts.values, [3, 5, np.nan, np.nan, 9, np.nan, 14])
    assert counts.covered[4] == 31 + 30 + 31
    assert counts.to_series().attrs == {"spans": {"2023-05-31": 3}}
    alternate = pd.Series(VALUES, pd.period_range("2023-01", periods=8, freq="M")[::2])
    assert (as_counts(alternate).interval, len(as_counts(alternate))) == ("month", 7)


def test_totals_over_days_stay_totals_over_days():
    spans = {"2023-02-28": 28, "2023-03-31": 31}
    counts = as_counts(on(["2023-01-31", "2023-02-28", "2023-03-31"], spans=spans))
    assert (counts.interval, list(counts.spans[counts.observed])) == ("day", [1, 28, 31])


@pytest.mark.parametrize(
    ("index", "interval"),
    [
        (["2023-02-01", "2023-03-01"], "28 days"),
        (["2023-02-01", "2023-03-01", "2023-03-29"], "28 days"),
        (["2023-02-01", "2023-03-01", "2023-03-08"], "week"),
        (["2023-01-31", "2023-02-28"], "month"),
        (["2024-01-01", "2024-04-01", "2024-07-01"], "quarter"),  # and 13 weeks apart
        (pd.date_range("2023-02-01", periods=2, freq="MS"), "month"),
        (pd.date_range("2023-01-31", periods=2, freq="28D"), "28 days"),
        (pd.date_range("2023-01-31", periods=1, freq="ME"), "month"),
        (["2023-01-31"], "day"),
    ],
)
def test_short_series(index, interval):
    counts = as_reported(on(index))
    assert counts.interval == as_reported(counts.to_series()).interval == interval


@pytest.mark.parametrize(
    ("index", "period", "step"),
    [
        (pd.date_range("2023-01-01", periods=4, freq="MS") + pd.Timedelta(days=14), "M", "1D"),
        (pd.date_range("2023-02-01", periods=4, freq="BME"), "M", "1D"),
        (pd.date_range("2023-01-01", periods=4, freq="WOM-1FRI"), "M", "7D"),
        (["2021-06-15", "2022-06-15", "2023-06-15", "2024-06-15"], "Y", "1D"),
    ],
)
def test_other_days_of_the_month_are_refused_with_advice_that_works(index, period, step):
    with pytest.raises(DataError, match=rf"to_period\('{period}'\).*asfreq\('{step}'\)"):
        as_counts(on(index))
    assert list(as_counts(on(index).to_period(period)).values) == VALUES
    assert as_counts(on(index).asfreq(step)).step == int(step[0])


def test_days_and_positions():
    counts = as_counts(on(pd.date_range("2023-12-31", periods=4, freq="ME")))
    assert list(counts.edges) == [-31, 0, 31, 60, 91]
    assert counts.day_of("2024-03-01", "when") == 61
    days = [-31, -30, 0, 1, 60, 61, 92]
    assert [counts.position_of(day) for day in days] == [-1, 0, 0, 1, 2, 3, 4]
    assert days_of(counts.window(-1, 1)) == ["2023-11-30", "2023-12-31"]
    assert days_of(counts.extended(11))[-1] == "2025-02-28"
    with pytest.raises(OptionError, match="2261"):
        counts.extended(3000)


def test_regions_share_their_months():
    ash = on(pd.date_range("2023-01-31", periods=4, freq="ME"))
    elm = on(pd.date_range("2023-02-01", periods=4, freq="MS"))
    both = aligned({"Ash": as_counts(ash), "Elm": as_counts(elm)})
    np.testing.assert_array_equal(both["Elm"].values, [np.nan, *VALUES])
    assert days_of(both["Ash"])[-1] == "2023-05-31"
    with pytest.warns(EpibayesWarning, match="'Oak' is left out"):
        regions = on_grids({"Ash": ash, "Elm": elm, "Oak": ash.resample("QE").sum()}, weekly=True)
    assert common_dates(regions)[1] == pd.offsets.MonthEnd()
    cut = until(regions, pd.Timestamp("2023-02-28"))
    assert (cut["Ash"].tolist(), cut["Elm"].tolist()) == ([3, 5], [3])
    assert as_reported(cut["Elm"]).interval == "month"
