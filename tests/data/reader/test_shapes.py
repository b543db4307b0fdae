"""Long, wide and line-list tables; regions, their parts, and releases."""

import pandas as pd
import pytest

from epibayes.data.reading import read_counts, read_regions, read_vintages
from epibayes.errors import DataError, EpibayesWarning, OptionError

LONG = """date,state,county,code,cases
2020-03-02,North,Ash,01,4
2020-03-01,North,Ash,01,1
2020-03-01,North,Elm,02,20
2020-03-02,North,Elm,02,10
2020-03-01,South,Ash,NA,300
2020-03-02,South,Ash,NA,200
"""
WIDE = """state,county,code,Lat,3/12/20,3/13/20
North,Ash,01,1.5,1,4
North,Elm,02,2.5,20,10
South,Ash,NA,3.5,300,200
"""
CASES = """id,onset,age,town
1,2020-03-04,34,Ash
2,2020-03-01,71,Elm
3,2020-03-01,8,Ash
4,2020-03-02,34,Ash
"""


def rows(**regions):
    return "date,region,cases\n" + "".join(
        f"2020-03-{day:02},{region},{value}\n"
        for region, values in regions.items()
        for day, value in enumerate(values, start=1)
        if value is not None
    )


@pytest.mark.parametrize("text", [LONG, WIDE], ids=["long", "wide"])
class TestRegions:
    def test_parts_are_summed_and_that_is_said(self, read, text):
        series = read(text, where={"State": " north"})
        assert series.tolist() == [21, 14]
        assert "Summed 2 series that differ in 'county'" in " ".join(series.attrs["notes"])
        assert read(text).tolist() == [321, 214]

    def test_codes_stay_text(self, read, text):
        assert read(text, by="code").to_dict("list") == {
            "01": [1, 4],
            "02": [20, 10],
            "NA": [300, 200],
        }
        assert read(text, where={"code": ["01", "NA"]}).tolist() == [301, 204]
        assert read(text, where={"code": 2}).tolist() == [20, 10]
        with pytest.raises(OptionError, match=r"Unknown code '1'.*01, 02, NA"):
            read(text, where={"code": "1"})

    def test_filters_that_leave_nothing(self, read, text):
        with pytest.raises(DataError, match="no row that fits all"):
            read(text, where={"state": "South", "county": "Elm"})

    def test_exact_duplicate_counts_once(self, read, text):
        with pytest.warns(EpibayesWarning, match="1 duplicate row"):
            assert read(text + text.splitlines()[-1]).tolist() == [321, 214]

    def test_conflicting_duplicate_is_refused(self, read, text):
        with pytest.raises(DataError, match=r"rows \d and \d .*different"):
            read(text + text.splitlines()[-1] + "0")


def test_several_candidates_are_listed(read):
    with pytest.raises(DataError, match=r"'cases', 'deaths'\. .*--column"):
        read("date,fips,cases,deaths,rate\n2020-03-01,36,5,1,0.25\n")
    with pytest.raises(DataError, match=r"'onset', 'report_date'.*--date-column"):
        read("onset,report_date\n2020-03-01,2020-03-03\n2020-03-02,2020-03-04\n")


def test_column_for_each_region(read):
    text = "Date,ID,New York,=1+1\n2020-03-01,7,20,\n2020-03-02,3,10,6\n"
    assert read(text, column="new york").tolist() == [20, 10]
    assert read(text, by="columns").sum().to_dict() == {"=1+1": 6, "ID": 10, "New York": 30}


@pytest.mark.parametrize(
    "headers",
    ["2020-03-12,2020-03-13,2020-03-14", "X3.12.20,X3.13.20,X3.14.20", "43902,43903,43904"],
)
def test_headers_of_a_wide_table(read, headers):
    series = read(f"region,{headers}\nAsh,1,4,2\nElm,20,10,30\n", start="2020-03-13")
    assert series.to_dict() == {pd.Timestamp(2020, 3, 13): 14, pd.Timestamp(2020, 3, 14): 32}


def test_wide_table_of_numbered_weeks(read):
    series = read("region,1,2,3\nAsh,1,4,2\nElm,9,0,3\n", unit="week")
    assert series.to_dict() == {1: 10, 2: 4, 3: 5}


def test_faults_of_a_wide_table(read):
    with pytest.raises(OptionError, match=r"column for each date.*--where"):
        read(WIDE, column="cases")
    with pytest.raises(DataError, match="more than one column for 2020-03-13"):
        read(WIDE.replace("3/12/20", "3/13/20"))
    with pytest.raises(DataError, match="header: '3/32/20' is not a date"):
        read("region,3/30/20,3/31/20,3/32/20\nAsh,1,2,3\n")
    with pytest.raises(DataError, match=r"row 3 \(2020-03-13\).*'ten' is not a count"):
        read(WIDE.replace("20,10", "20,ten"))


@pytest.mark.parametrize("name", ["Total", "Testland"])
def test_total_beside_its_parts_is_caught(read, name):
    text = rows(a=[1, 4, 9], b=[20, 10, 30], **{name: [21, 14, 39]})
    with pytest.raises(DataError, match=f"'{name}' looks like the total.*--where"):
        read(text)
    assert read(text, where={"region": name}).tolist() == [21, 14, 39]
    assert read(text, by="region").shape == (3, 3)


def test_listing_the_parts_overrides_a_chance_equality(read):
    text = rows(a=[1, 4, 9], b=[20, 10, 30], c=[21, 14, 39])
    assert read(text, where={"region": ["a", "b", "c"]}).tolist() == [42, 28, 78]


def test_rough_total_and_nested_codes_are_doubted(read):
    parts = {f"r{n}": [10, 30, 20] for n in range(12)}
    with pytest.warns(EpibayesWarning, match="'land' is about as large"):
        read(rows(land=[105, 320, 210], **parts))
    with pytest.warns(EpibayesWarning, match="'01001' may lie within '01'"):
        read(rows(**{"01": [9, 8], "01001": [1, 2], "02": [5, 4]}))


def test_measures_and_releases_are_not_added(read):
    with pytest.raises(DataError, match=r"'cases', 'deaths'.*--where"):
        read(rows(cases=[10, 20], deaths=[1, 2]))
    later = "2020-03-15,2020-03-08,3"
    with pytest.raises(DataError, match=r"differ in 'as_of'.*releases"):
        read("as_of,date,n\n2020-03-08,2020-03-01,1\n2020-03-15,2020-03-01,2\n" + later)


@pytest.mark.parametrize("hole", ["", None])
def test_sum_with_a_missing_part_is_not_observed(read, hole):
    with pytest.warns(EpibayesWarning, match="not observed on 2020-03-02"):
        series = read(rows(a=[1, 4, 9], b=[20, hole, 30]))
    assert series.fillna(-1).tolist() == [21, -1, 39]


def test_part_that_starts_late_or_stops_is_no_revision(read):
    with pytest.warns(EpibayesWarning, match="'b' stop before the last date"):
        series = read(rows(a=[1, 4, 9, 12], b=[None, 5, 7, None]), cumulative=True)
    assert series.tolist() == [1, 8, 7, 3]
    with pytest.warns(EpibayesWarning, match="'b' begin late with a large running total"):
        read(rows(a=[1, 4, 9, 12], b=[None, 500, 503, 507]), cumulative=True)


def test_part_with_no_counts_is_left_out_aloud(read):
    with pytest.warns(EpibayesWarning, match="leaves out 'b'"):
        assert read(rows(a=[1, 4], b=["", ""])).tolist() == [1, 4]


def test_line_list_has_zeros_between_cases(read):
    assert read(CASES).tolist() == [2, 1, 0, 1]
    assert read(CASES, end="2020-03-03").tolist() == [2, 1, 0]
    assert read(CASES, by="town").to_dict("list") == {"Ash": [1, 1, 0, 1], "Elm": [1, 0, 0, 0]}
    assert read(CASES, by="town", start="2020-03-03")["Elm"].tolist() == [0, 0]
    assert read("onset\n2020-03-01\n2020-03-03\n2020-03-01\n").tolist() == [2, 0, 1]
    assert read_counts(pd.Series(pd.to_datetime(["2020-03-01 10:00"] * 2))).tolist() == [2]


def test_line_list_with_faults(read):
    with pytest.warns(EpibayesWarning, match=r"1 row with no date \(row 6\)"):
        assert read(CASES + "5,,50,Elm\n").sum() == 4
    with pytest.warns(EpibayesWarning, match=r"1 duplicate row \(row 6\)"):
        assert read(CASES + "4,2020-03-02,34,Ash\n").sum() == 4
    with pytest.raises(DataError, match="row 3: 'early March' is not a date"):
        read(CASES.replace("2020-03-01,71", "early March,71"))
    with pytest.raises(DataError, match="no column of counts"):
        read(CASES, cumulative=True)


def test_line_list_with_other_numbers_names_the_option(read):
    text = "onset,batch\n2020-03-01,7\n2020-03-01,6\n2020-03-03,8\n"
    with pytest.raises(DataError, match="--line-list"):
        read(text)
    assert read(text, line_list=True).tolist() == [2, 0, 1]
    assert read(text, line_list=True, column="batch").tolist() == [13, 0, 8]


def test_table_of_regions_is_not_taken_for_a_line_list(read):
    text = rows(a=[1, 3], b=[2, 4])
    assert read(text.replace("cases", "number")).tolist() == [3, 7]
    with pytest.raises(DataError, match=r"no column of counts.*--column"):
        read(text.replace("cases", "population"))


def test_equal_counts_at_different_times_are_not_duplicates(read):
    with pytest.raises(DataError, match=r"rows 2 and 3 are both for 2020-03-01.*--line-list"):
        read("date,n\n2020-03-01 08:00,5\n2020-03-01 20:00,5\n")


def test_last_row_of_suppressed_cells_is_no_footnote(read):
    with pytest.warns(EpibayesWarning, match="Suppressed"):
        assert read("region,3/12/20,3/13/20\na,1,2\nb,3,*\n").fillna(-1).tolist() == [4, -1]
    with pytest.raises(DataError, match="blank or suppressed"):
        read("region,3/13/20\na,1\nc,2\nb,*\n")


def test_bad_region_is_named_and_the_others_are_read(saved):
    path = saved(rows(a=[1, 4], b=[2, "oops"], c=[3]))
    with pytest.warns(EpibayesWarning, match=r"'b' is left out.*row 5.*'oops'"):
        regions = read_regions(path, by="region")
    assert (list(regions), list(regions.skipped)) == (["a", "c"], ["b"])
    with pytest.raises(DataError, match=r"No region can be read.*'oops'"):
        read_regions(path, by="region", where={"region": "b"})
    with pytest.warns(EpibayesWarning, match=r"'c' is left out.*no dates from start"):
        read_regions(path, by="region", where={"region": ["a", "c"]}, start="2020-03-02")


def test_one_warning_covers_regions_with_the_same_doubt(saved):
    with pytest.warns(EpibayesWarning, match=r"'a': .*negative.*holds for 'b'") as caught:
        regions = read_regions(saved(rows(a=[5, -1], b=[7, -2], c=[1, 1])), by="region")
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert [len(series.attrs["doubts"]) for series in regions.values()] == [1, 1, 0]


def test_frame_warns_that_it_cannot_hold_totals_over_gaps(read):
    with pytest.warns(EpibayesWarning, match="'b' cover several rows"):
        frame = read(rows(a=[1, 2, 3], b=[1, None, 5]), by="region", cumulative=True)
    assert frame["b"].fillna(-1).tolist() == [1, -1, 4]


def test_vintages(saved):
    path = saved(
        "as_of,date,location,value\n2020-03-21,2020-03-07,01,6\n2020-03-21,2020-03-14,01,9\n"
        "2020-03-14,2020-03-07,01,5\n2020-03-21,2020-03-14,02,1\n"
    )
    releases = read_vintages(path, as_of_column="as_of", by="location")
    assert [(f"{d:%d}", {k: s.tolist() for k, s in r.items()}) for d, r in releases.items()] == [
        ("14", {"01": [5]}),
        ("21", {"01": [6, 9], "02": [1]}),
    ]
    one = read_vintages(path, as_of_column="as_of", where={"location": "01"})
    assert one[pd.Timestamp(2020, 3, 21)]["value"].tolist() == [6, 9]


def test_named_region_below_numeric_codes_is_no_footnote(read):
    frame = read("code,2020-03-01,2020-03-02\n01,1,2\n02,4,3\nUS,9,7\n", by="code")
    assert frame.sum().to_dict() == {"01": 3, "02": 7, "US": 16}


def test_no_break_space_does_not_split_a_region(read):
    frame = read("date,state,n\n2020-03-01,New\xa0York,2\n2020-03-02,New York,1\n", by="state")
    assert frame.to_dict("list") == {"New York": [2, 1]}


def test_stray_byte_does_not_garble_the_other_names(read):
    rows = [f"2020-03-0{day},Zürich,{9 - day}\n".encode() for day in range(1, 7)]
    rows[2] = rows[2].decode().encode("cp1252")
    with pytest.warns(EpibayesWarning, match="UTF-8 but for some bytes, from row 4"):
        frame = read(b"date,city,cases\n" + b"".join(rows), by="city")
    assert frame.to_dict("list") == {"Zürich": [8, 7, 6, 5, 4, 3]}
