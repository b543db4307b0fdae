"""A line list runs from start to end, with zeros where it has no row."""

import pandas as pd
import pytest

import epibayes as eb
from epibayes.errors import EpibayesWarning

CASES = "id,onset,town\n1,2020-03-02,Ash\n2,2020-03-02,Elm\n3,2020-03-04,Ash\n"


def notes(counts):
    return " ".join(counts.attrs["notes"])


def test_a_list_runs_from_start_to_end(read):
    series = read(CASES, start="2020-03-01", end="2020-03-07")
    assert series.tolist() == [0, 2, 0, 1, 0, 0, 0]
    assert "Added 1 quiet day as zeros before" in notes(series)
    assert "Added 3 quiet days as zeros after" in notes(series)
    assert series.attrs["line_list"]
    assert read(CASES, start="2020-03-01", end="2020-03-07", mend_revisions=True).equals(series)


def test_every_region_runs_to_the_end(read, saved):
    table = read(CASES, by="town", end="2020-03-05")
    assert table.to_dict("list") == {"Ash": [1, 0, 1, 0], "Elm": [1, 0, 0, 0]}
    assert notes(table).count("Added 1 quiet day") == 1
    regions = eb.read_regions(saved(CASES), by="town")
    assert table["Elm"].attrs["line_list"] is regions["Elm"].attrs["line_list"] is True
    assert read(CASES, where={"town": "Elm"}, end="2020-03-05").tolist() == [1, 0, 0, 0]


def test_without_an_end_a_note_asks_for_it(read, daily):
    assert "stops at the last case, 2020-03-04. Give the date of the data" in notes(read(CASES))
    table = daily(3, 1, 2, end="2020-03-09")
    assert len(table) == 3
    assert "line_list" not in table.attrs


@pytest.mark.parametrize(
    ("cells", "end", "wanted", "said"),
    [
        (
            "onset 2020-03-01 2020-03-08 2020-03-22",
            "2020-04-07",
            [1, 1, 0, 1, 0, 0],
            "2 quiet weeks",
        ),
        ("onset 2020-W10 2020-W11", "2020-03-29", [1, 1, 0, 0], "2 quiet weeks"),
        ("onset 2020-W10 2020-W10", "2020-03-15", [2, 0], "1 quiet week"),
        ("week 3 3 5", 7, [2, 0, 1, 0, 0], "2 quiet weeks"),
        ("day 3 3 5", "6", [2, 0, 1, 0], "1 quiet day"),
    ],
)
def test_weekly_and_numbered_lists(read, cells, end, wanted, said):
    series = read(cells.replace(" ", "\n"), line_list=True, end=end)
    assert series.tolist() == wanted
    assert said in notes(series)


def test_days_to_come_are_not_zeros():
    today = pd.Timestamp.today().normalize()
    onsets = pd.DataFrame({"onset": today - pd.to_timedelta([5, 5, 3], unit="D")})
    with pytest.warns(EpibayesWarning, match="after today"):
        series = eb.read_counts(onsets, end=today + pd.Timedelta(days=30))
    assert series.tolist() == [2, 0, 1, 0, 0, 0]


@pytest.mark.parametrize("bound", [{"end": "2202-03-07"}, {"start": "1900-01-01"}])
def test_an_absurd_bound_adds_nothing(read, bound):
    with pytest.warns(EpibayesWarning, match="too far to be filled"):
        assert read(CASES, **bound).tolist() == [2, 0, 1]


def test_a_quiet_year_is_added_with_a_warning(read):
    with pytest.warns(EpibayesWarning, match=r"365 days after the last case.*mistyped"):
        assert len(read(CASES, end="2021-03-04")) == 368


def test_a_release_has_no_quiet_days_after_its_date(saved):
    text = "onset,as_of\n2020-03-02,2020-03-03\n2020-03-02,2020-03-06\n2020-03-04,2020-03-06\n"
    options = {"date_column": "onset", "line_list": True, "end": "2020-03-06"}
    releases = eb.read_vintages(saved(text), as_of_column="as_of", **options)
    assert [each["cases"].tolist() for each in releases.values()] == [[1, 0], [1, 0, 1, 0, 0]]
