"""What the values mean: steps, blanks, running totals, revisions and doubts."""

import numpy as np
import pandas as pd
import pytest

from epibayes.data.counts import as_counts
from epibayes.data.reading import read_counts
from epibayes.data.revisions import mend_revisions
from epibayes.errors import DataError, EpibayesWarning


def values(series):
    return [None if np.isnan(value) else value for value in series]


def notes(series):
    return " ".join(series.attrs["notes"])


def test_every_seventh_date_is_a_weekly_series(read, daily):
    listed = read("date,n\n2020-03-01,700\n2020-03-08,700\n2020-03-22,700\n")
    assert values(listed) == [700, 700, None, 700]
    among_blanks = daily(*[700, *[""] * 6] * 3)
    with pytest.warns(EpibayesWarning, match="every seventh date"):
        among_zeros = daily(*[700, *[0] * 6] * 3)
    assert values(among_blanks) == values(among_zeros) == [700] * 3
    for series in (listed, among_blanks, among_zeros):
        with pytest.raises(DataError, match=r"needs daily counts.*every 7 days"):
            as_counts(series).require_daily("sirh")


def test_running_total_that_moves_once_a_week_is_weekly(daily):
    with pytest.warns(EpibayesWarning, match="every seventh date"):
        series = daily(0, *[700] * 7, *[1300] * 7, 2100, cumulative=True)
    assert (values(series), as_counts(series).step) == ([700, 600, 800], 7)


def test_uneven_reports_are_doubted(read):
    text = "date,n\n2020-03-01,70\n2020-03-08,90\n2020-03-16,80\n2020-03-22,60\n"
    with pytest.warns(EpibayesWarning, match=r"uneven.*--totals"):
        read(text)
    series = read(text, totals=True)
    assert series.attrs["spans"] == {"2020-03-08": 7, "2020-03-16": 8, "2020-03-22": 6}
    assert series.dropna().tolist() == [90, 80, 60]


def test_missing_dates_and_blanks_are_not_zero(read):
    text = "date,n\n2020-03-01,0\n2020-03-02,0\n2020-03-03,NA\n2020-03-05,2\n2020-03-06,\n"
    assert values(read(text)) == [0, 0, None, None, 2, None]


@pytest.mark.parametrize("cell", ["<5", "≤ 10", "*", "1-4", "Suppressed"])
def test_suppressed_cell_is_not_observed(daily, cell):
    with pytest.warns(EpibayesWarning, match=r"Suppressed.*2020-03-02"):
        assert values(daily(7, cell, 9)) == [7, None, 9]


def test_total_after_a_suppressed_one_covers_only_its_own_day(daily):
    with pytest.warns(EpibayesWarning, match="Suppressed"):
        assert daily(7, "<5", 9, "", 8, totals=True).attrs["spans"] == {"2020-03-05": 2}


def test_nothing_observed_is_an_error(daily):
    with pytest.raises(DataError, match="'cases' has no counts"):
        daily("", "<5", "")


def test_revision_keeps_the_total_and_is_reported(daily):
    series = daily(10, 15, 13, 20, cumulative=True)
    assert values(series) == [10, 3, 0, 7]
    assert "2020-03-03 (-2)" in notes(series)


def test_rows_after_end_play_no_part(daily):
    assert values(daily(10, 15, 13, "oops", cumulative=True, end="2020-03-02")) == [10, 5]


def test_differencing_comes_before_start(daily):
    assert values(daily(900, 910, 930, 935, cumulative=True, start="2020-03-03")) == [20, 5]


def test_gap_in_running_totals_gives_a_total(daily):
    series = daily(1, 3, "", "", 12, 14, cumulative=True)
    assert (values(series), series.attrs["spans"]) == ([1, 2, None, None, 9, 2], {"2020-03-05": 3})
    assert as_counts(series).spans.tolist() == [1, 1, 1, 1, 3, 1]
    assert read_counts(series).attrs["spans"] == series.attrs["spans"]
    cut = daily(1, 3, "", "", 12, 14, cumulative=True, start="2020-03-04")
    assert (values(cut), "spans" in cut.attrs) == ([None, None, 2], False)


def test_first_running_total_far_above_the_rest_is_blank(daily):
    with pytest.warns(EpibayesWarning, match="5,000 on 2020-03-01"):
        assert values(daily(5000, 5010, 5025, cumulative=True)) == [None, 10, 15]
    assert values(daily(50, 110, 190, cumulative=True)) == [50, 60, 80]


def test_running_total_of_zero_does_not_erase_the_past(daily):
    with pytest.warns(EpibayesWarning, match="drops to 0 on 2020-03-03"):
        assert values(daily(10, 30, 0, 70, cumulative=True)) == [10, 20, None, 40]


def test_large_revision_is_doubted(daily):
    with pytest.warns(EpibayesWarning, match="takes back 270 of the 300"):
        assert daily(100, 300, 30, 400, cumulative=True).sum() == 400


def test_undeclared_and_wrongly_declared_running_totals(daily):
    with pytest.warns(EpibayesWarning, match="give cumulative=True"):
        daily(1, 3, 3, 8, 15, 21, 30, 34)
    with pytest.warns(EpibayesWarning, match="give cumulative=True"):
        daily(1, 3, 8, header="total_cases")
    with pytest.warns(EpibayesWarning, match="leave out cumulative=True"):
        daily(1, 5, 3, 9, 14, 8, 10, 4, cumulative=True)


def test_zero_between_large_counts_is_doubted(daily):
    with pytest.warns(EpibayesWarning, match="2020-03-02 may be a reporting gap"):
        assert values(daily(120, 0, 250)) == [120, 0, 250]
    assert values(daily(3, 0, 2)) == [3, 0, 2]


def test_negative_counts_pass_with_a_warning_or_are_mended(daily):
    with pytest.warns(EpibayesWarning, match=r"2020-03-03.*mend_revisions=True \(--mend-revisions"):
        assert values(daily(10, 5, -2, 7)) == [10, 5, -2, 7]
    assert values(daily(10, 5, -2, 7, mend_revisions=True)) == [10, 3, 0, 7]


def test_mend_revisions_skips_blanks_and_leaves_its_argument_alone():
    series = pd.Series([-1, 4, 2, np.nan, -3, 5], name="deaths")
    series.attrs["notes"] = ["Earlier."]
    mended = mend_revisions(series)
    assert values(mended) == [0, 2, 0, None, 0, 5]
    assert "0 (-1), 4 (-3)" in notes(mended)
    assert (series.attrs["notes"], series[4], mended.name) == (["Earlier."], -3, "deaths")
    with pytest.raises(DataError, match="sum to -2"):
        mend_revisions(pd.Series([1, -3]))
