"""Numbers in place of dates carry their unit."""

import pandas as pd
import pytest

import epibayes as eb
from epibayes.data.counts import as_counts
from epibayes.errors import DataError, EpibayesWarning, OptionError


def numbered(header, mark="", numbers=(1, 2, 3, 4)):
    rows = (f"{mark}{n},{count}" for n, count in zip(numbers, (5, 9, 4, 7), strict=True))
    return "\n".join([f"{header},cases", *rows])


@pytest.mark.parametrize(
    ("header", "mark", "unit"),
    [
        *((name, "", "week") for name in ("week", "epiweek", "wk", "Semana", "KW", "weeknum")),
        ("week_of_year", "", "week"),
        ("time (weeks)", "", "week"),
        ("time", "Week ", "week"),
        ("period", "W", "week"),
        ("day", "", "day"),
        ("month", "", "month"),
        ("t", "Month ", "month"),
        ("Jahr", "", "year"),
    ],
)
def test_the_header_or_the_cells_tell_the_unit(read, header, mark, unit):
    series = read(numbered(header, mark))
    assert series.to_dict() == {1: 5, 2: 9, 3: 4, 4: 7}
    assert series.attrs["unit"] == eb.read_counts(series).attrs["unit"] == unit
    assert f"are read as {unit}s" in " ".join(series.attrs["notes"])
    assert as_counts(series).step == {"day": 1, "week": 7, "month": 30, "year": 365}[unit]


def test_months_need_not_come_first_and_their_length_is_noted(read):
    series = read("cases,month\n5,1\n9,2\n4,3\n")
    assert "A month counts as 30 days" in " ".join(series.attrs["notes"])


@pytest.mark.parametrize("header", ["t", "time", "period", "date"])
def test_numbers_of_no_unit_are_days_with_one_warning(read, header):
    with pytest.warns(EpibayesWarning, match=r"taken as days.*unit=") as caught:
        assert read(numbered(header)).attrs["unit"] == "day"
    assert len(caught) == 1


def test_the_option_says_or_overrules_the_unit(read, saved, run_cli):
    assert read(numbered("t"), unit="week").attrs["unit"] == "week"
    assert read(numbered("week"), unit="day").attrs["unit"] == "day"
    code, _, said = run_cli("read", saved(numbered("t")), "--unit", "month")
    assert not code
    assert "read as months" in said


def test_every_region_has_the_unit(read, saved):
    wide = "region,W1,W2,W3\nAsh,1,4,2\nElm,9,0,3\n"
    table = read(wide, by="region")
    assert table["Elm"].attrs["unit"] == "week"
    assert eb.read_counts(table, column="Elm").attrs["unit"] == "week"
    assert eb.read_regions(saved(wide), by="region", unit="year")["Ash"].attrs["unit"] == "year"


def test_units_that_cannot_be(read):
    with pytest.raises(OptionError, match="has dates"):
        read("date,cases\n2020-03-01,1\n2020-03-02,4\n", unit="week")
    with pytest.raises(OptionError, match="Did you mean 'week'"):
        read(numbered("t"), unit="weeks")
    with pytest.raises(DataError, match="mix units"):
        read("t,cases\nDay 1,4\nDay 2,3\nWeek 3,9\n")
    with pytest.raises(DataError, match="month numbers start again"):
        read(numbered("month", numbers=(11, 12, 1, 2)))
    with pytest.raises(DataError, match="week numbers start again"):
        read(numbered("t", "W", (51, 52, 1, 2)))
    series = pd.Series([1, 2, 3])
    series.attrs["unit"] = "weekly"
    with pytest.raises(DataError, match="not 'weekly'"):
        as_counts(series)
