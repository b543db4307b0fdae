"""Sums that must not be made, and advice that leads to the right one."""

import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest

from epibayes.data.reading import read_counts, read_regions, read_vintages
from epibayes.errors import DataError, EpibayesWarning

DAYS = [f"2024-03-{day:02}" for day in range(1, 6)]
MEN, WOMEN = np.array([11, 14, 10, 15, 12]), np.array([9, 10, 13, 11, 14])


def long(header, series):
    """Write a long table from {labels: counts}."""
    rows = [
        f"{day},{labels},{count}"
        for labels, counts in series.items()
        for day, count in zip(DAYS, counts, strict=False)
    ]
    return "\n".join([f"date,{header},cases", *rows])


def wide(header, series):
    rows = [",".join([labels, *map(str, counts)]) for labels, counts in series.items()]
    return "\n".join([",".join([header, *DAYS]), *rows])


def by_sex(area, unassigned=0, code="0", scale=1):
    men, women = scale * MEN, scale * WOMEN
    return {f"{area},{code}": men + women + unassigned, f"{area},1": men, f"{area},2": women}


def advised(error):
    """Return the filter that an error names."""
    flag = re.search(r"\(--where (.+?)\)[,.]", str(error.value))[1]
    return dict([shlex.split(flag)[0].split("=")])


@pytest.mark.parametrize("shape", [long, wide])
@pytest.mark.parametrize("code", ["0", "3"])
def test_total_that_one_region_shows_is_a_total_in_all(read, shape, code):
    text = shape("area,sex", by_sex("A", code=code) | by_sex("B", 2, code))
    for options in ({"by": "area"}, {"where": {"area": "B"}}, {}):
        with pytest.raises(DataError, match=f"'{code}' looks like the total") as error:
            read(text, **options)
    assert read(text, by="area", where=advised(error))["B"].sum() == 129


def test_total_is_found_in_a_region_too_small_to_show_it(read):
    tiny = {"B,7": [0, 1, 0, 0, 1], "B,1": [0, 1, 0, 0, 0], "B,2": [0, 0, 0, 0, 1]}
    with pytest.raises(DataError, match="'7' looks like the total"):
        read(long("area,sex", by_sex("A", code="7") | tiny), where={"area": "B"})


def test_total_that_is_nowhere_exact(read):
    with pytest.raises(DataError, match="'0' looks like the total"):
        read(long("area,sex", by_sex("B", 3)))
    with pytest.warns(EpibayesWarning, match="'5' is about as large"):
        read(long("area,sex", by_sex("B", 3, code="5")))


def test_chance_total_in_one_region_of_many_is_read(read):
    series = {f"{area},{age}": (n + 4) * MEN for area in "BCD" for n, age in enumerate("xyz")}
    series |= {"A,z": 10 * (MEN + WOMEN) + 3, "A,x": 10 * MEN, "A,y": 10 * WOMEN}
    with pytest.warns(EpibayesWarning, match=r"'A': .*'z' is about as large"):
        frame = read(long("area,age", series), by="area")
    assert frame["A"].tolist() == (20 * (MEN + WOMEN) + 3).tolist()


def test_women_coded_as_zero_are_no_total(read):
    series = {"0": 110 * MEN, "1": 100 * MEN, "9": MEN}
    assert read(long("sex", series)).tolist() == (211 * MEN).tolist()


def test_totals_at_several_levels(read):
    towns = {"a": MEN, "b": WOMEN, "c": 3 * MEN, "d": 2 * WOMEN}
    states = {"n": MEN + WOMEN, "s": 3 * MEN + 2 * WOMEN}
    with pytest.raises(DataError, match="'land' looks like the total"):
        read(long("area", towns | states | {"land": sum(towns.values())}))
    own_names = {"n,n": states["n"], "n,a": MEN, "n,b": WOMEN}
    own_names |= {"s,s": states["s"], "s,c": 3 * MEN, "s,d": 2 * WOMEN}
    with pytest.raises(DataError, match="looks like the total"):
        read(long("state,town", own_names))


@pytest.mark.parametrize("shape", [long, wide])
def test_two_breakdowns_of_one_count(read, shape):
    series = {"m,sex": MEN, "f,sex": WOMEN, "0-17,age": [4] * 5, "18+,age": MEN + WOMEN - 4}
    with pytest.raises(DataError, match="add up to the same counts") as error:
        read(shape("group,by", series))
    assert read(shape("group,by", series), where=advised(error)).tolist() == list(MEN + WOMEN)


BATCHES = """onset,reported,age,count
2024-05-01,2024-05-01,{0},5
2024-05-01,2024-05-01,child,2
2024-05-01,2024-05-01,adult,3
2024-05-01,2024-05-02,{0},4
2024-05-01,2024-05-02,child,1
2024-05-01,2024-05-02,adult,3
2024-05-02,2024-05-02,{0},7
2024-05-02,2024-05-02,child,3
2024-05-02,2024-05-02,adult,4
"""


@pytest.mark.parametrize("total", ["total", "00+", "q"])
def test_total_hidden_in_a_line_list(read, total):
    text, as_list = BATCHES.format(total), {"line_list": True, "column": "count"}
    for options in ({}, as_list):
        with pytest.raises(DataError, match="looks like the total") as error:
            read(text, date_column="onset", **options)
        assert "--line-list" not in str(error.value)
    where = advised(error)
    with pytest.raises(DataError, match=r"late reports.*--line-list"):
        read(text, date_column="onset", where=where)
    assert read(text, date_column="onset", where=where, **as_list).tolist() == [9, 7]


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("issue", "202410", "202411"),
        ("k", "202410", "202411"),
        ("as_of", "2024-03-10", "2024-03-17"),
        ("k", "2024-W10", "2024-W11"),
        ("k", "Mar 2024", "Apr 2024"),
        ("version", "1", "2"),
        ("k", "1", "2"),
        ("status", "provisional", "final"),
    ],
)
def test_releases_are_not_summed(read, header, first, second):
    rows = [
        f"20240{week},{release},{count + late}"
        for week, count in enumerate((100, 200, 150), start=1)
        for release, late in ((first, 0), (second, 5))
    ]
    text = "\n".join([f"epiweek,{header},cases", *rows])
    options = {"column": "cases", "date_column": "epiweek"}
    for more in ({}, {"line_list": True}):
        with pytest.raises(DataError, match=f"differ in '{header}'") as error:
            read(text, **options, **more)
        assert "--line-list" not in str(error.value)
        assert first in ("1", "provisional") or "--sum-over" not in str(error.value)
    assert read(text, **options, where={header: second}).tolist() == [105, 205, 155]


def test_releases_with_no_label_are_not_to_be_read_as_a_list(read):
    rows = [
        f"{day},{count + late}"
        for late in (0, 4)
        for day, count in zip(DAYS, 10 * MEN, strict=True)
    ]
    with pytest.raises(DataError, match=r"Remove one\.$"):
        read("\n".join(["date,cases", *rows]))


def test_line_lists_of_several_releases(read):
    rows = [f"c{n},2024-03-0{n},{release}" for release in DAYS[3:] for n in (1, 2, 3)]
    text = "\n".join(["case_id,onset,as_of", *rows])
    with pytest.raises(DataError, match="differ in 'as_of'") as error:
        read(text, date_column="onset", line_list=True)
    assert read(text, date_column="onset", where=advised(error), line_list=True).sum() == 3


TRIANGLE = """onset,reported,count
2024-05-01,2024-05-01,5
2024-05-01,2024-05-02,4
2024-05-01,2024-05-03,1
2024-05-02,2024-05-02,7
2024-05-02,2024-05-03,3
2024-05-03,2024-05-03,6
"""


def test_late_reports_are_not_releases(saved):
    with pytest.raises(DataError, match=r"only the cases that were new.*line_list=True"):
        read_vintages(saved(TRIANGLE), as_of_column="reported")
    for dates, expected in {"onset": [10, 10, 6], "reported": [5, 11, 10]}.items():
        summed = read_counts(saved(TRIANGLE), date_column=dates, line_list=True, column="count")
        assert summed.tolist() == expected
    with pytest.warns(EpibayesWarning, match=r"'count' are not used.*--column"):
        read_counts(saved(TRIANGLE), date_column="onset", line_list=True)
    cases = pd.read_csv(saved(TRIANGLE))
    cases = cases.loc[cases.index.repeat(cases.pop("count"))]
    with pytest.raises(DataError, match="only the cases that were new"):
        read_vintages(cases, as_of_column="reported", line_list=True)


@pytest.mark.parametrize("shape", [long, wide])
@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("disease", ["Measles", "Mumps", "Dengue"]),
        ("agravo", ["A90", "B05", "B26"]),
        ("name", ["Leptospirosis", "Hepatitis A", "Q fever"]),
    ],
)
def test_diseases_are_not_summed(read, shape, header, labels):
    text = shape(header, dict(zip(labels, [MEN, WOMEN, 7 * MEN], strict=True)))
    with pytest.raises(DataError, match=f"diseases.*--where '?{header}=") as error:
        read(text)
    assert read(text, where=advised(error)).tolist() == MEN.tolist()
    assert read(text, sum_over=header).tolist() == (8 * MEN + WOMEN).tolist()


def test_diseases_behind_other_labels_and_in_line_lists(read):
    with pytest.raises(DataError, match="--where disease=x"):
        read(long("site,disease", {"a,x": MEN, "b,y": 3 * WOMEN}))
    cases = "id,onset,{}\n1,2024-03-01,{}\n2,2024-03-01,{}\n"
    with pytest.raises(DataError, match="--where what=measles"):
        read(cases.format("what", "measles", "mumps"))
    for columns in (("chronic_disease", "yes", "no"), ("condition", "stable", "critical")):
        assert read(cases.format(*columns)).tolist() == [2]


@pytest.mark.parametrize("shape", [long, wide])
def test_labels_of_no_known_kind_are_summed_aloud(read, shape):
    series = {"tuhkarokko": MEN, "sikotauti": 3 * WOMEN}
    with pytest.warns(EpibayesWarning, match=r"--where tauti=tuhkarokko.*--sum-over"):
        assert read(shape("tauti", series)).tolist() == (MEN + 3 * WOMEN).tolist()
    read(shape("tauti", series), sum_over=["tauti"])
    read(shape("name,fips", {"a,01": MEN, "b,02": 3 * WOMEN}))
    read(shape("k", {"0-4": MEN, "5-14": WOMEN, "15+": 5 * MEN}))


@pytest.mark.parametrize("header", ["indicator", "k"])
@pytest.mark.parametrize("rates", [(4.5, 7.1), ("4%", "7%")])
def test_rows_of_rates_are_not_blamed_on_the_decimal_mark(read, header, rates):
    text = long(header, {"positivity": rates, "detections": (12, 20)})
    with pytest.raises(DataError, match=f"--where {header}=detections") as error:
        read(text)
    assert "--decimal" not in str(error.value)
    assert read(text, where=advised(error)).tolist() == [12, 20]


@pytest.mark.parametrize("shape", [long, wide])
def test_part_that_is_missing_in_every_sum(read, shape):
    parts = {"A": [40, 55, "", "", 1], "B": ["", 3, 6, "", ""], "C": [7, "", 2, "", 2]}
    with pytest.raises(DataError, match=r"on each one of its parts is missing.*--partial-sums"):
        read(shape("country", parts))
    series = read(shape("country", parts), partial_sums=True)
    assert series.fillna(-1).tolist() == [47, 58, 8, -1, 3]


def test_batch_with_no_count(read):
    text, as_list = (
        long("country", {"A": [4, 2], "B": [1, ""]}),
        {"line_list": True, "column": "cases"},
    )
    with pytest.warns(EpibayesWarning, match=r"not observed on 2024-03-02.*--partial-sums"):
        assert read(text, **as_list).fillna(-1).tolist() == [5, -1]
    assert read(text, partial_sums=True, **as_list).tolist() == [5, 2]


def test_missing_part_keeps_its_cumulative_count(read):
    text = long("country", {"A": [1, "", 6], "B": [2, 4, ""]})
    assert read(text, cumulative=True, partial_sums=True).tolist() == [3, 2, 5]


def test_letter_case_makes_no_new_region(read, saved):
    text = "date,region,cases\n2024-03-01,NORTH,12\n2024-03-02,North,15\n2024-03-03,North,21\n"
    text += "2024-03-01,South,3\n2024-03-02,South,4\n2024-03-03,South,5\n"
    regions = read_regions(saved(text), by="region")
    assert {name: list(each) for name, each in regions.items()} == {
        "North": [12, 15, 21],
        "South": [3, 4, 5],
    }
    assert "'NORTH' as 'North'" in " ".join(regions["North"].attrs["notes"])
    assert read(text, cumulative=True).tolist() == [15, 4, 7]


@pytest.mark.parametrize(
    ("series", "cause"),
    [
        ({"0": MEN, "1": MEN}, "'0' looks like the total"),
        ({"Tous âges": 3 * MEN, "0-17": MEN, "18+": WOMEN}, "'Tous âges' looks like the total"),
        ({"0-4": MEN, "5-17": WOMEN, "0-17": 3 * MEN, "18+": 9 * MEN}, "'0-17' .* includes '0-4'"),
        (
            {"a": 9 * MEN, "b": 7 * WOMEN, "ab": 9 * MEN + 7 * WOMEN, "c": 90 * MEN},
            "'ab' .* includes 'a', 'b'",
        ),
    ],
)
def test_total_of_some_of_the_labels(read, series, cause):
    with pytest.raises(DataError, match=cause):
        read(long("area", series), column="cases")


def test_levels_of_places_and_a_code_far_above_its_parts_are_doubted(read):
    with pytest.warns(EpibayesWarning, match="levels 'state', 'county'"):
        read(long("area,geo_type", {"a,state": 9 * MEN, "b,county": WOMEN}))
    with pytest.warns(EpibayesWarning, match="'0' is about as large"):
        read(long("sex", by_sex("", 25, scale=2)).replace(",,", ","))


@pytest.mark.parametrize("header", ["lab_result", "event_code", "report_id"])
def test_a_word_for_a_place_or_a_code_does_not_make_parts(read, header):
    with pytest.warns(EpibayesWarning, match="nothing shows"):
        read(long(header, {"10": MEN, "20": 3 * WOMEN}), column="cases")


@pytest.mark.parametrize(
    "releases",
    [
        ([40, 50, 45, 30, 3], [36, 44, 41, 40, 35]),
        ([2, 3, 1, 2, 0], [2, 2, 1, 2, 1]),
        ([1, 0, 1, 1, 0],) * 2,
    ],
)
def test_releases_that_change_much_or_are_small(read, releases):
    text = long("as_of", dict(zip(["2024-03-09", "2024-03-16"], releases, strict=True)))
    with pytest.raises(DataError, match="may be releases") as error:
        read(text)
    assert "--line-list" not in str(error.value)
    with pytest.warns(EpibayesWarning, match="their sum is wrong"):
        read(text, line_list=True, column="cases")


def test_late_reports_of_even_size_are_added(read):
    rows = [
        f"{DAYS[day]},{DAYS[day + lag]},{240 + 9 * (day + lag) % 20}"
        for day in range(4)
        for lag in (0, 1)
    ]
    text = "\n".join(["onset,reported,cases", *rows])
    with pytest.warns(EpibayesWarning, match="If each is a release"):
        series = read(text, date_column="onset", column="cases", line_list=True)
    assert series.tolist() == [489, 507, 505, 503]


@pytest.mark.parametrize("cumulative", [False, True])
def test_independent_groups_are_seldom_taken_for_a_total(read, cumulative):
    """Women are about as many as the rest, which is the hardest case."""
    rng, refused = np.random.default_rng(1), 0
    for _ in range(30):
        counts = rng.poisson(np.array([[52], [46], [2]]) * rng.uniform(1, 20), (3, 5))
        series = dict(zip("FMU", counts.cumsum(axis=1) if cumulative else counts, strict=True))
        with warnings.catch_warnings(action="ignore"):
            try:
                read(long("sex", series), cumulative=cumulative)
            except DataError:
                refused += 1
    assert refused <= 2
