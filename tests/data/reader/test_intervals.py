"""Seasons, weeks dated by their first day, and counts by month or year."""

import calendar

import pandas as pd
import pytest

from epibayes.data.reading import read_counts, read_regions
from epibayes.errors import DataError, EpibayesWarning, OptionError

pytestmark = pytest.mark.filterwarnings(
    "error::epibayes.errors.EpibayesWarning",
    "ignore:.*(whose weeks|never fall|No column holds dates|mistyped)",
)
SEASON = [*range(40, 53), *range(1, 40)]
WAVE = [10 + n * (52 - n) for n in range(52)]
COUNTS = [40, 55, 90, 70, 30, 20]


def table(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=False))])


def dated(first, counts, freq):
    return dict(zip(pd.date_range(first, periods=len(counts), freq=freq), counts, strict=True))


@pytest.mark.parametrize("name", ["2023/24", "2023-2024", "23/24"])
@pytest.mark.parametrize("length", [52, 33])
@pytest.mark.parametrize("order", [1, -1])
def test_season_gives_its_weeks_their_years(read, name, length, order):
    weeks, counts = SEASON[:length][::order], WAVE[:length][::order]
    series = read(table("season,week,cases", [name] * 52, weeks, counts))
    assert series.to_dict() == dated("2023-10-08", WAVE[:length], "7D")


def test_seasons_follow_one_another(read):
    names = ["2019/20"] * 52 + ["2020/21"] * 53
    weeks, counts = [*SEASON, *range(40, 54), *range(1, 40)], [*WAVE, 9, *WAVE]
    text = table("season,week,cases", names, weeks, counts)
    assert read(text).to_dict() == dated("2019-10-06", counts, "7D")
    assert read(text, where={"season": "2019/20"}).to_dict() == dict(enumerate(WAVE, start=40))
    assert read(text, where={"season": "2020/21"}).tolist() == [9, *WAVE]


def test_season_whose_rows_are_sorted_by_week(read):
    rows = sorted(zip(SEASON, WAVE, strict=True))
    text = table("season,week,cases", ["2023/24"] * 52, *zip(*rows, strict=True))
    with pytest.raises(DataError, match="nothing shows which weeks lie in each"):
        read(text)
    winter = [row for row in rows if not 20 < row[0] < 40]
    text = table("season,week,cases", ["2023/24"] * 52, *zip(*winter, strict=True))
    assert read(text).tolist() == WAVE[:33]


@pytest.mark.parametrize("length", [52, 33, 14])
def test_season_with_no_years_is_numbered_on(read, length):
    weeks, expected = SEASON[:length], dict(enumerate(WAVE[:length], start=40))
    across = ",".join(map(str, WAVE[:length]))
    for text in (
        table("week,cases", weeks, WAVE),
        table("t,cases", weeks, WAVE),
        table("year,week,cases", [2023] * 52, weeks, WAVE),
        f"region,{','.join(map(str, weeks))}\nAsh,{across}",
        f"region,{','.join(f'W{week}' for week in weeks)}\nAsh,{across}",
    ):
        series = read(text)
        assert (series.to_dict(), series.attrs["unit"]) == (expected, "week")


@pytest.mark.parametrize("by_week", [False, True])
@pytest.mark.parametrize("names", [("a", "b"), (1, 2)])
def test_seasons_of_several_regions(read, by_week, names):
    rows = [(n, name, week, WAVE[n]) for name in names for n, week in enumerate(SEASON)]
    columns = list(zip(*(sorted(rows) if by_week else rows), strict=True))[1:]
    frame = read(table("region,week,cases", *columns), by="region")
    assert frame.to_dict("list") == {str(name): WAVE for name in names}
    calendar_year = table("region,week,cases", sorted(names * 52), [*range(1, 53)] * 2, WAVE * 2)
    assert read(calendar_year, by="region").index.tolist() == list(range(1, 53))


def test_seasons_across_the_columns(read):
    header, row = ",".join(f"W{week}" for week in SEASON), ",".join(map(str, WAVE))
    series = read(f"season,{header}\n2022/23,{row}\n2023/24,{row}\n")
    assert series.to_dict() == dated("2022-10-09", WAVE * 2, "7D")


@pytest.mark.parametrize("options", [{}, {"line_list": True, "column": "cases"}])
def test_numbers_of_several_years_are_not_summed(read, options):
    with pytest.raises(DataError, match="row 54: the week numbers start again"):
        read(table("week,cases", [*range(1, 53)] * 2, WAVE + WAVE[::-1]), **options)
    with pytest.raises(DataError, match="day numbers start again"):
        read(table("day,cases", [29, 30, 31, 1, 2, 3], COUNTS), **options)


MONDAYS = pd.date_range("2024-01-01", periods=6, freq="7D").astype(str)
SUNDAYS = pd.date_range("2024-01-07", periods=6, freq="7D").astype(str)


@pytest.mark.parametrize(
    "text",
    [
        *(
            table(f"{header},cases", MONDAYS, COUNTS)
            for header in ("week_start", "Week commencing", "w/c", "week of", "start_date")
        ),
        table("from,to,cases", MONDAYS, SUNDAYS, COUNTS),
        table("date,week,cases", MONDAYS, range(1, 7), COUNTS),
        table("week_ending,cases", SUNDAYS, COUNTS),
    ],
)
def test_week_that_is_dated_by_its_first_day(read, text):
    series = read(text)
    assert series.to_dict() == read_counts(series).to_dict() == dated("2024-01-07", COUNTS, "7D")


def test_sunday_that_opens_an_mmwr_week(read):
    series = read(table("date,epiweek,cases", SUNDAYS, range(202402, 202408), COUNTS))
    assert series.to_dict() == dated("2024-01-13", COUNTS, "7D")


def test_option_for_weeks_that_do_not_say(read):
    text = table("week,cases", MONDAYS, COUNTS)
    with pytest.warns(EpibayesWarning, match=r"Mondays.*--dated-by start"):
        assert read(text).to_dict() == dated("2024-01-01", COUNTS, "7D")
    assert read(text, dated_by="start").to_dict() == dated("2024-01-07", COUNTS, "7D")
    assert read(text, dated_by="start", end="2024-01-14").tolist() == COUNTS[:2]
    said = table("week_start,cases", MONDAYS, COUNTS)
    assert read(said, dated_by="end").to_dict() == dated("2024-01-01", COUNTS, "7D")
    with pytest.raises(OptionError, match="evenly spaced"):
        read("date,cases\n2024-01-01,4\n2024-01-05,3\n2024-01-14,4\n", dated_by="start")


MONTHS = pd.date_range("2023-11-01", periods=6, freq="MS")
MONTHLY = dated("2023-11-30", COUNTS, "ME")


@pytest.mark.parametrize("header", ["month", "date", "kuukausi"])
@pytest.mark.parametrize(
    "form", ["%Y-%m", "%m/%Y", "%YM%m", "%Y%m", "%b %Y", "%b-%y", "%Y %B", "%Y-%m-01"]
)
def test_months_are_dated_by_their_last_day(read, header, form):
    series = read(table(f"{header},cases", MONTHS.strftime(form), COUNTS))
    assert series.to_dict() == read_counts(series).to_dict() == MONTHLY
    assert "6 monthly counts" in series.attrs["notes"][-1]


@pytest.mark.parametrize("options", [{}, {"date_column": "month"}])
@pytest.mark.parametrize("months", [MONTHS.month, MONTHS.month_name()])
def test_year_and_month_in_two_columns(read, options, months):
    assert (
        read(table("year,month,cases", MONTHS.year, months, COUNTS), **options).to_dict() == MONTHLY
    )


def test_months_across_the_columns(read):
    row = ",".join(map(str, COUNTS))
    for form in ("%Y-%m", "%b %Y", "%Y-%m-01"):
        assert read(f"region,{','.join(MONTHS.strftime(form))}\nAsh,{row}\n").to_dict() == MONTHLY
    text = (
        f"country,year,{','.join(calendar.month_abbr[1:])}\nA,2022,{row},{row}\nA,2023,{row},{row}"
    )
    assert read(text, by="country")["A"].to_dict() == dated("2022-01-31", COUNTS * 4, "ME")
    with pytest.raises(DataError, match=r"row 3 .*'many'"):
        read(text.replace("2023,40", "2023,many"))


def test_monthly_series_with_gaps_windows_and_cumulative_counts(read, saved):
    text = "month,n\n2023-11,4\n2023-12,9\n2024-02,20\n2024-03,26\n"
    assert read(text).fillna(-1).tolist() == [4, 9, -1, 20, 26]
    assert read(text, start="2023-12-01", end="2024-02").dropna().tolist() == [9, 20]
    assert read(text, cumulative=True).attrs["spans"] == {"2024-02-29": 2}
    both = "month,region,n\n2023-12,a,4\n2024-01,a,9\n2024-01,b,1\n2024-02,b,2\n"
    assert read(both, by="region").index.tolist() == list(MONTHLY)[1:4]
    assert read_regions(saved(both), by="region")["b"].index.tolist() == list(MONTHLY)[2:4]
    cases = read("id,month\n1,Jan 2024\n2,Jan 2024\n3,Mar 2024\n", end="2024-05-15")
    assert cases.to_dict() == dated("2024-01-31", [2, 0, 1, 0], "ME")


def test_quarters_and_years(read):
    quarters = pd.period_range("2023Q3", periods=6, freq="Q")
    for text in (
        table("quarter,cases", quarters, COUNTS),
        table("year,quarter,cases", quarters.year, quarters.quarter, COUNTS),
        table("date,cases", quarters.start_time.date, COUNTS),
    ):
        assert read(text).to_dict() == dated("2023-09-30", COUNTS, "QE")
    years = range(2015, 2021)
    for day in ("01-01", "12-31"):
        series = read(table("date,cases", [f"{year}-{day}" for year in years], COUNTS))
        assert series.to_dict() == dated("2015-12-31", COUNTS, "YE")
    for text in (
        table("year,cases", years, COUNTS),
        table("country,year,cases", "AAAAAA", years, COUNTS),
        "country,2020,2019,2018,2017,2016,2015\nA,20,30,70,90,55,40\n",
    ):
        series = read(text)
        assert (series.to_dict(), series.attrs["unit"]) == (
            dict(zip(years, COUNTS, strict=True)),
            "year",
        )


def test_times_that_may_not_be_months(read):
    with pytest.raises(DataError, match=r"months or weeks.*--unit month.*--weeks"):
        read(table("period,cases", range(202301, 202307), COUNTS))
    with pytest.warns(EpibayesWarning, match=r"read as months.*--weeks"):
        read(table("period,cases", [f"2023-0{n}" for n in range(1, 7)], COUNTS))
    with pytest.raises(DataError, match="'Mar-14' is not a date"):
        read(table("date,cases", [f"Mar-{day}" for day in range(14, 20)], COUNTS))
    middles = table("date,cases", MONTHS.strftime("%Y-%m-15"), COUNTS)
    with pytest.warns(EpibayesWarning, match=r"a month apart.*--unit month"):
        read(middles)
    assert read(middles, unit="month").to_dict() == MONTHLY


def test_totals_since_the_date_before_keep_their_dates(read):
    series = read(table("date,cases", MONTHS.date, COUNTS), totals=True)
    assert series.dropna().to_dict() == dated("2023-12-01", COUNTS[1:], "MS")


@pytest.mark.parametrize(
    "rows",
    [
        ["a,6", "a,21", "b,26", "b,50", "c,2", "c,16"],
        ["a,39", "b,52", "c,1", "c,3"],
        [f"a,{week}" for week in sorted(map(str, range(1, 53)))],
    ],
)
def test_rows_in_another_order_are_no_season(read, rows):
    text = "\n".join(["district,week,year,cases", *(f"{row},2023,1" for row in rows)])
    series = read(text, line_list=True, column="cases")
    weeks = sorted(int(row[2:]) for row in rows)
    assert series.index[series > 0].isocalendar()["week"].tolist() == weeks


def test_week_that_may_belong_to_another_year(read):
    with pytest.warns(EpibayesWarning, match="row 3: the first week of a year follows its last"):
        read(
            table("year,week,cases", [2022] * 6, [52, 1, 2, 3, 4, 5], COUNTS),
            line_list=True,
            column="cases",
        )


def test_bare_numbers_across_beside_seasons_or_years(read):
    header, row = ",".join(map(str, SEASON)), ",".join(map(str, WAVE))
    frame = read(f"season,{header}\n2022/23,{row}\n2023/24,{row}\n", by="season")
    assert frame["2023/24"].to_dict() == dict(enumerate(WAVE, start=40))
    row = ",".join(map(str, COUNTS * 2))
    text = f"Year,{','.join(map(str, range(1, 13)))}\n2022,{row}\n2023,{row}\n"
    assert read(text).to_dict() == dated("2022-01-31", COUNTS * 4, "ME")


def test_first_days_that_are_named_in_other_ways(read):
    for header in ("weekstart", "ISO_WEEKSTARTDATE", "Wochenbeginn", "week starting (Mon to Sun)"):
        assert read(table(f"{header},n", MONDAYS, COUNTS)).index[0] == pd.Timestamp("2024-01-07")
    text = f"Week starting,{','.join(MONDAYS)}\nAsh,{','.join(map(str, COUNTS))}"
    assert read(text).index[0] == pd.Timestamp("2024-01-07")
    text = table("data_iniSE,SE,casos", SUNDAYS, range(202402, 202408), COUNTS)
    assert read(text, column="casos").index[0] == pd.Timestamp("2024-01-13")


def test_dates_that_open_no_week_stay(read):
    expected = dated("2024-01-01", COUNTS, "7D")
    assert read(table("date,published,cases", MONDAYS, SUNDAYS, COUNTS)).to_dict() == expected
    assert read(table("symptom_start,cases", MONDAYS, COUNTS)).to_dict() == expected


def test_month_with_a_footnote_mark_is_kept(read):
    assert read("region,Jan 2024,Feb 2024,Mar 2024*\nAsh,4,2,3\n").tolist() == [4, 2, 3]
