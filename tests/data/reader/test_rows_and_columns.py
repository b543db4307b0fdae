"""The right column, the right header, and no row of counts lost in silence."""

import numpy as np
import pandas as pd
import pytest

from epibayes.data import limits
from epibayes.data.reader.series import by_region
from epibayes.errors import DataError, EpibayesWarning


def table(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


RELEASES, COUNTS = ["2024-03-15", "2024-03-22", "2024-03-29", "2024-04-05"], [30, 80, 50, 60]
WEEKS = [202401, 202402, 202403, 202404]


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("release_date,epiweek", WEEKS),
        ("date,epiweek", WEEKS),
        ("päivä,epiweek", WEEKS),
        ("date,week", [f"2024-W0{n}" for n in (1, 2, 3, 4)]),
        ("exported,week", [1, 2, 3, 4]),
        ("updated,day", [1, 2, 3, 4]),
        ("date,month", [f"2023-0{n}" for n in (1, 2, 3, 4)]),
    ],
)
def test_release_date_is_not_taken_for_the_time(read, header, times):
    text, (dates, time) = table(f"{header},cases", RELEASES, times, COUNTS), header.split(",")
    with pytest.raises(DataError, match=f"'{dates}'.*'{time}'.*--date-column"):
        read(text, column="cases")
    assert read(text, date_column=time).tolist() == COUNTS


def test_date_of_the_export_is_passed_over(read):
    export = ["2024-04-05"] * 4
    series = read(table("date,epiweek,cases", export, WEEKS, COUNTS))
    assert series.to_dict() == dict(
        zip(pd.date_range("2024-01-06", periods=4, freq="7D"), COUNTS, strict=True)
    )
    assert read(table("as_of,day,cases", export, [1, 2, 3, 4], COUNTS)).index.tolist() == [
        1,
        2,
        3,
        4,
    ]
    assert read("as_of,area,W1,W2,W3\n2024-04-05,a,1,5,2\n2024-04-05,b,9,4,6\n").tolist() == [
        10,
        9,
        8,
    ]


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("epiweek", [202411, 202412, 202413, 202414]),
        ("week", [1, 2, 3, 4]),
        ("month", [3, 3, 3, 4]),
    ],
)
def test_dates_that_agree_with_another_column_stand(read, header, times):
    series = read(table(f"date,{header},cases", RELEASES, times, COUNTS))
    assert series.to_dict() == dict(zip(pd.to_datetime(RELEASES), COUNTS, strict=True))


ONSETS = [f"2024-05-{day:02}" for day in (1, 2, 4, 7, 8, 11)]
EVERY_DAY = [f"2024-05-0{day}" for day in range(1, 7)]
FLAGS = [0, 1, 0, 0, 1, 0]


@pytest.mark.parametrize(
    "text",
    [
        table("case_id,onset,hospitalised", range(1, 7), ONSETS, FLAGS),
        table("case_id,onset,hospitalised", range(1, 7), EVERY_DAY, FLAGS),
        table("case_id,onset,deaths", range(1, 7), ONSETS, FLAGS),
        table("onset,sex,doses", ONSETS, "FMMFMF", [3, 0, 1, 2, 4, 1]),
        table("onset,icu", ONSETS, [1, 2, 2, 9, 1, 2]),
        table("onset,died", ONSETS[:2] * 2 + ONSETS[:1] * 2, FLAGS),
        table("id,onset,contacts", "abcdef", ONSETS, [4, 17, 0, 3, 8, 5]),
    ],
)
def test_flag_of_each_case_is_not_taken_for_counts(read, text):
    with pytest.raises(DataError, match=r"list of cases.*--line-list.*--column"):
        read(text)
    assert read(text, line_list=True).sum() == 6


def test_rare_disease_is_not_taken_for_flags(read):
    assert read(table("date,measles", EVERY_DAY, FLAGS)).tolist() == FLAGS
    assert read(table("date,cases", ONSETS[:3], FLAGS[:3])).sum() == 1
    assert read(table("id,date,measles", range(1, 7), EVERY_DAY, [4, 7, 0, 3, 8, 5])).sum() == 27


@pytest.mark.filterwarnings("ignore:Suppressed")
@pytest.mark.parametrize("cell", ["NA", "-", "*", ""])
@pytest.mark.parametrize("missing", range(5))
@pytest.mark.parametrize("header", ["epidemic week,confirmed\n", "viikko,tapaukset\n", ""])
def test_row_with_a_missing_count_is_no_header(read, cell, missing, header):
    counts = [12, 9, 25, 20, 31]
    counts[missing] = cell
    series = read(header + "".join(f"Week {n + 1},{count}\n" for n, count in enumerate(counts)))
    expected = {n + 1: count for n, count in enumerate(counts) if count != cell}
    assert series.dropna().to_dict() == expected


@pytest.mark.parametrize("cell", ["-", "NA", "closed"])
@pytest.mark.parametrize("place", range(4))
def test_row_of_dashes_is_no_header(read, cell, place):
    rows = ["A,1,2,3", "C,4,5,6", "D,2,2,5"]
    rows.insert(place, f"B,{cell},{cell},{cell}")
    text = "\n".join(["district,2024-03-01,2024-03-02,2024-03-03", *rows])
    with pytest.warns(EpibayesWarning, match="'B'"):
        frame = read(text, by="district")
    assert frame.to_dict("list") == {"A": [1, 2, 3], "C": [4, 5, 6], "D": [2, 2, 5]}


def test_row_of_words_is_named_and_no_header(read):
    with pytest.raises(DataError, match=r"row 3.*'pending' is not a count"):
        read("viikko,tapaukset\nWeek 1,12\nWeek 2,pending\nWeek 3,25\nWeek 4,20\n")


@pytest.mark.parametrize("name", ["Late", "*Late", "Zone: late"])
def test_region_that_is_empty_at_first_is_no_footnote(read, name):
    dates = ",".join(pd.date_range("2024-01-01", periods=60).astype(str))
    early, late = ",".join(["3", "2"] * 30), "," * 57 + "5,7,6"
    frame = read(f"region,{dates}\nA,{early}\nB,{early}\n{name},{late}\n", by="region")
    assert frame.sum().to_dict() == {"A": 150, "B": 150, name: 18}


def test_short_row_of_a_region_is_no_remark(read):
    with pytest.warns(EpibayesWarning, match="fewer cells"):
        frame = read("region,3/12/20,3/13/20\nAsh,1,2\nElm,4,3\nNew Town,5\n", by="region")
    assert frame.sum().to_dict() == {"Ash": 3, "Elm": 7, "New Town": 5}


@pytest.mark.parametrize(
    ("text", "total"),
    [
        ("date,cases\n2024-03-01,4\n2024-03-02,2\nDate pending,17\n", 6),
        ("date,cases\n2024-03-01,4\n2024-03-02,2\nCases with no date yet:,17\n", 6),
        ("date,cases\n2024-03-01,4\n2024-03-02,2\nunknown,17\n", 6),
        ("2024-02-28,17\n\ndate,cases\n2024-03-01,4\n2024-03-02,2\n", 6),
        ("case,onset,sex\nc1,2024-03-01,F\nc2,2024-03-01,M\nc3,,F\n", 2),
        ("onset,sex,town\n2024-03-01,F,Ash\n2024-03-01,M,Elm\npending,F,Ash\n", 2),
    ],
)
def test_row_that_holds_counts_is_dropped_aloud(read, text, total):
    with pytest.warns(EpibayesWarning, match="[Ll]eft out"):
        assert read(text).sum() == total


def sparse(regions):
    rows = (
        f"{day},r{n},{n % 5 + 1}" for n in range(regions) for day in ("1900-01-01", "2020-01-02")
    )
    return "\n".join(["date,region,cases", *rows])


@pytest.mark.parametrize("options", [{}, {"line_list": True, "column": "cases"}])
def test_too_many_regions_times_dates_are_refused_before_any_is_read(read, monkeypatch, options):
    monkeypatch.setattr(by_region, "_series", None)
    text = sparse(limits.MAX_GRID_CELLS // 43_000).replace("2020-01-02,r0", "1960-01-01,r0")
    with pytest.raises(DataError, match="regions times dates"):
        read(text + "\n1960-01-02,r0,1\n1990-01-01,r0,1", by="region", **options)


def test_lack_of_memory_is_a_plain_error(read, monkeypatch):
    monkeypatch.setattr(by_region, "_series", lambda *_: np.empty(1 << 58))
    with pytest.raises(DataError, match=r"not enough memory.*--where"):
        read(sparse(2), by="region")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            table("year,week,date,cases", [2024] * 4, range(10, 14), RELEASES, COUNTS),
            "do not lie in",
        ),
        (
            table("date,week_ending,cases", [*RELEASES[1:], "2024-04-12"], RELEASES, COUNTS),
            "lie after",
        ),
        ("region,3/12/20,3/13/20,Unknown\nAsh,4,2,9\n", "'Unknown', which have no date"),
    ],
)
def test_dates_or_counts_that_are_doubted(read, text, cause):
    with pytest.warns(EpibayesWarning, match=cause):
        read(text, **({"column": "cases"} if "cases" in text else {}))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("month,day,cases\n1,30,1\n1,31,5\n2,1,3\n2,2,4\n", "no year"),
        ("date,cases\n2024-03-01,4\n2024-03-02,2\ndate,deaths\n2024-03-03,1\n", "a second table"),
        (table("onset,sex,hospitalised", EVERY_DAY, "FMMFMF", FLAGS), "list of cases"),
    ],
)
def test_table_that_is_refused(read, text, cause):
    with pytest.raises(DataError, match=cause):
        read(text)
