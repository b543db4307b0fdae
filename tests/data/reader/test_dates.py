"""Dates and week numbers as they are written."""

import datetime

import pandas as pd
import pytest

from epibayes.data.reader.dates.parsing import week_end
from epibayes.data.reading import parse_dates
from epibayes.errors import DataError, EpibayesWarning, OptionError


def table(*dates, header="date"):
    return f"{header},cases\n" + "".join(
        f'"{date}",{3 + at % 2}\n' for at, date in enumerate(dates)
    )


def days(series):
    return series.dropna().index.strftime("%Y-%m-%d").tolist()


@pytest.mark.parametrize(
    "form",
    [
        "2020-03-{}",
        "2020-03-{} 00:00:00",
        "2020-03-{}T23:30:00-05:00",
        "2020-03-{}T01:00:00.000Z",
        "2020/3/{}",
        "3/{}/20",
        "3/{}/2020 11:59 PM",
        "{}.03.2020",
        "{}. 3. 2020",
        "{}-Mar-20",
        "{}MAR2020:00:00:00",
        "Saturday, March {}th, 2020",
        "{}. März 2020",
        "{} de marzo de 2020",
        "202003{}",
        "2020年3月{}日",
    ],
)
def test_form_of_date(read, form):
    assert days(read(table(form.format(14), form.format(15)))) == ["2020-03-14", "2020-03-15"]


@pytest.mark.parametrize("header", ["date", "päivä"])
def test_spreadsheet_serials(read, header):
    series = read(table(43904, 43905.5, header=header))
    assert days(series) == ["2020-03-14", "2020-03-15"]
    assert "43904 is 2020-03-14" in " ".join(series.attrs["notes"])


def test_year_month_and_day_in_columns(read):
    assert days(read("Year,Month,Day,n\n2020,2,29,1\n2020,3,1,2\n")) == ["2020-02-29", "2020-03-01"]


def test_two_digit_year_is_not_far_in_the_future(read):
    assert days(read(table("18-May-14"))) == ["2014-05-18"]
    assert days(read(table("22-Jan-78"))) == ["1978-01-22"]


def test_order_is_settled_by_rows_that_the_filter_leaves_out(read):
    text = "date,region,n\n01/02/2020,a,1\n02/02/2020,a,2\n13/02/2020,b,3\n"
    assert days(read(text, where={"region": "a"})) == ["2020-02-01", "2020-02-02"]


def test_ambiguous_order_names_the_option(read):
    text = table("01/02/2020", "02/02/2020")
    with pytest.raises(DataError, match=r"'01/02/2020' .*row 2.*--dayfirst.*--monthfirst"):
        read(text)
    assert days(read(text, dayfirst=True)) == ["2020-02-01", "2020-02-02"]
    assert days(read(text, dayfirst=False)) == ["2020-01-02", "2020-02-02"]


def test_mixed_or_contradicted_order_is_refused(read):
    with pytest.raises(DataError, match=r"mix two orders.*row 2.*row 3"):
        read(table("13/01/2020", "01/14/2020"))
    with pytest.raises(DataError, match=r"'3/14/20'.*cannot be read day first"):
        read(table("3/14/20"), dayfirst=True)


def test_short_year_first_is_not_read_as_years_apart(read):
    with pytest.warns(EpibayesWarning, match="year first"):
        assert days(read(table("20-03-14", "20-03-15", "20-03-18")))[0] == "2020-03-14"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (table("2020-W53", "2021-W01"), ["2021-01-03", "2021-01-10"]),
        (table("2020W10", "2020W11"), ["2020-03-08", "2020-03-15"]),
        (table(202053, 202101, header="epiweek"), ["2021-01-02", "2021-01-09"]),
        ("MMWR Year,MMWR Week,n\n2020,10,1\n2020,11,2\n", ["2020-03-07", "2020-03-14"]),
        ("Jahr;KW;n\n2020;10;1\n2020;11;2\n", ["2020-03-08", "2020-03-15"]),
        ("year,week,n\n2014,53,1\n2015,1,2\n", ["2015-01-03", "2015-01-10"]),  # no ISO 2014-W53
    ],
)
def test_weeks_are_dated_by_their_last_day(read, text, expected):
    series = read(text)
    assert (days(series), len(series)) == (expected, 2)


def test_weeks_of_no_known_calendar_name_the_option(read):
    text = table("2020-10", "2020-11", header="year_week")
    with pytest.warns(EpibayesWarning, match="--weeks mmwr"):
        assert days(read(text))[0] == "2020-03-08"
    assert days(read(text, weeks="mmwr"))[0] == "2020-03-07"


def test_iso_weeks_agree_with_the_standard_library():
    for sunday in pd.date_range("1999-01-03", "2030-12-31", freq="7D").date:
        year, week, _ = sunday.isocalendar()
        assert week_end(year, week, "iso") == (sunday - datetime.date(1970, 1, 1)).days


def test_day_and_week_numbers_stay_numbers(read):
    assert read("day,n\n0,5\n1,2\n3,4\n", start="1").fillna(-1).to_dict() == {1: 2, 2: -1, 3: 4}
    assert read("Woche;n\nKW 9;5\nKW 10;2\n").to_dict() == {9: 5, 10: 2}
    with pytest.warns(EpibayesWarning, match="'nap' is taken to number"):
        assert read("nap,eset\n1,5\n2,3\n3,4\n").to_dict() == {1: 5, 2: 3, 3: 4}


def test_week_numbers_that_start_again_need_a_year(read):
    with pytest.raises(DataError, match="row 4: the week numbers start again"):
        read("week,n\n51,1\n52,2\n1,3\n2,4\n")


@pytest.mark.parametrize("year", ["0202", "2202", "2002", "9999"])
@pytest.mark.parametrize("is_line_list", [False, True])
def test_mistyped_year_is_named(read, year, is_line_list):
    dates = ["2020-03-14", f"{year}-03-15", "2020-03-16", "2020-03-17"]
    text = "\n".join(["onset", *dates]) if is_line_list else table(*dates)
    with pytest.raises(DataError, match=f"row 3: '{year}-03-15'.*mistyped"):
        read(text)
    assert len(read(text, start="2020-03-14", end="2020-03-17")) == 4


def test_year_that_is_off_by_one_is_doubted(read):
    with pytest.warns(EpibayesWarning, match="row 4: '2021-03-16' lies 366 days"):
        read(table("2020-03-14", "2020-03-15", "2021-03-16"))


def test_span_has_a_limit(read):
    with pytest.raises(DataError, match="limit of 150 years"):
        read(table(*(f"{year}-01-01" for year in range(1800, 2020, 10))))
    with pytest.raises(DataError, match="row 4: '9999999'"):
        read("day,n\n1,1\n2,1\n9999999,1\n")


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"start": "01/02/2020"}, OptionError, "start: '01/02/2020' is not a date such as"),
        ({"end": 7}, OptionError, "end: 7 is not a date"),
        ({"start": "2020-04-01", "end": "2020-03-01"}, OptionError, "is after end"),
        ({"start": "2021-01-01"}, DataError, "dates run from 2020-03-01 to 2020-03-02"),
        ({"cumulative": "yes"}, OptionError, "True or False"),
        ({"colum": "cases"}, OptionError, "Did you mean 'column'"),
    ],
)
def test_bad_option(daily, options, error, cause):
    with pytest.raises(error, match=cause):
        daily(1, 2, **options)


def test_parse_dates_keeps_the_index_and_blanks():
    dates = parse_dates(pd.Series({"a": "3/7/20", "b": "", "c": "3/18/20"}))
    assert dates.dropna().to_dict() == {
        "a": pd.Timestamp(2020, 3, 7),
        "c": pd.Timestamp(2020, 3, 18),
    }
    assert parse_dates([]).empty
    with pytest.raises(DataError, match="row 'b', 'soon'"):
        parse_dates(pd.Series({"a": "2020-03-07", "b": "soon"}))
