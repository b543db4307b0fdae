"""The same counts, however the file was saved."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from epibayes.data import limits
from epibayes.data.reading import read_counts, read_table
from epibayes.errors import DataError, EpibayesWarning

PLAIN = "date,cases\n2020-03-13,987\n2020-03-14,1234\n2020-03-15,1100\n"
EXPECTED = {"2020-03-13": 987, "2020-03-14": 1234, "2020-03-15": 1100}


def by_date(series):
    return {f"{date:%Y-%m-%d}": value for date, value in series.items()}


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


ROWS = [["date", "cases"]] + [[datetime.date.fromisoformat(d), n] for d, n in EXPECTED.items()]
SEMICOLONS = PLAIN.replace(",", ";")

FORMS = {
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": PLAIN.encode("utf-16-be"),
    "utf-32": PLAIN.encode("utf-32"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "doubled cr": PLAIN.replace("\n", "\r\r\n"),
    "semicolons": SEMICOLONS,
    "declared delimiter": "sep=;\n" + SEMICOLONS,
    "bars": PLAIN.replace(",", " | "),
    "spaces": PLAIN.replace(",", "   "),
    "thousands comma": PLAIN.replace("1234", '"1,234"'),
    "quote after space": PLAIN.replace("1234", ' "1,234"'),
    "thousands point": SEMICOLONS.replace("1234", "1.234"),
    "thousands space": PLAIN.replace("1234", "1\u202f234"),
    "thousands apostrophe": PLAIN.replace("1234", "1'234"),
    "decimal comma": SEMICOLONS.replace("987", "987,0").replace("1234", "1.234,00"),
    "exponent": PLAIN.replace("1100", "1.1e3"),
    "title": "Cases by day\nOhio, March 2020\nExported:,2020-04-01\n\n" + PLAIN,
    "padded title": "Cases by day,\n,\n" + PLAIN,
    "comments": "# made on 2020-04-01, by script\n" + PLAIN,
    "footnotes": PLAIN + "\nSource: ministry, 2020\n* late, incomplete, or both\nProvisional data",
    "sum over dates": PLAIN + "Total,3321\n",
    "sum above": PLAIN.replace("cases\n", "cases\nTotal,3321\n"),
    "remark inside": PLAIN.replace("987\n", "987\nNew definition from here on\n"),
    "row of units": PLAIN.replace("cases\n", "cases\nYYYY-MM-DD,persons\n"),
    "row of tags": PLAIN.replace("cases\n", "cases\n#date,#affected\n"),
    "empty rows": PLAIN.replace("\n", "\n\n,\n \n"),
    "trailing delimiters": PLAIN.replace("\n", ",,\n"),
    "trailing delimiters below header": PLAIN.replace("\n", ",\n").replace("cases,", "cases"),
    "repeated header": PLAIN.replace("987\n", "987\ndate,cases\n"),
    "no header": PLAIN.partition("\n")[2],
    "row numbers": ",date,cases\n0,2020-03-13,987\n1,2020-03-14,1234\n2,2020-03-15,1100\n",
    "row numbers of R": "date,cases\n1,2020-03-13,987\n2,2020-03-14,1234\n3,2020-03-15,1100\n",
    "other language": PLAIN.replace("date,cases", "päivä,tapaukset"),
    "gzip": gzip.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "zip": zipped(counts=PLAIN),
    "xlsx": workbook(data=ROWS),
    "xlsx with margins": workbook(
        cover=[["About these data"]],
        data=[[None, "Table 1"], [], *([None, *row] for row in ROWS), [], [None, "Source: us"]],
    ),
    "parquet": pd.DataFrame(ROWS[1:], columns=ROWS[0]).to_parquet(),
    "parquet with index": pd.Series(EXPECTED).rename(pd.Timestamp).to_frame("n").to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_form_gives_the_same_series(read, form):
    series = read(FORMS[form])
    assert by_date(series) == EXPECTED
    assert (series.dtype, series.index.name) == (float, "date")


def test_headers_match_whatever_their_spaces_and_case(read):
    text = " DATE , New  Cases ,Deaths\n2020-03-13, 5 ,1\n"
    series = read(text, column="new_cases", date_column="date")
    assert (series.name, series.tolist()) == ("New Cases", [5])


@pytest.mark.parametrize(
    ("encoding", "region"),
    [("cp1252", "São Paulo"), ("cp1251", "Московская область"), ("cp932", "東京都のデータです")],
)
def test_code_page_is_guessed_aloud(read, encoding, region):
    text = f"date;region;n\n2020-03-13;{region};4\n2020-03-13;Other;9\n".encode(encoding)
    with pytest.warns(EpibayesWarning, match=f"read as {encoding}.*--encoding"):
        assert read(text, where={"region": region}).tolist() == [4]
    assert read(text, where={"region": region}, encoding=encoding).tolist() == [4]


def test_point_before_three_digits_needs_the_decimal_mark(read):
    text = PLAIN.replace("1234", "1.234")
    with pytest.raises(DataError, match=r"row 3.*'1\.234'.*--decimal"):
        read(text)
    assert by_date(read(text, decimal=",")) == EXPECTED
    with pytest.raises(DataError, match="not a whole number"):
        read(text, decimal=".")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("date,cases\n", "no rows of data"),
        (PLAIN.replace("1234", "1,234"), "row 3: there are 3 cells"),
        (PLAIN.replace("1234", "12\x0034"), "row 3: there is a NUL"),
        (PLAIN.replace("1234", "12O4"), r"row 3 \(2020-03-14\).*'12O4' is not a count"),
        (PLAIN.replace("1100", "many"), r"row 4 .*'many' is not a count"),
        (PLAIN.replace("987", "98.7"), r"row 2 \(2020-03-13\).*'98.7' is not a whole"),
        (PLAIN.replace("987", "inf"), "'inf' is not a count"),
        (PLAIN.replace("987", "9" * 400), "is not a count"),
        (PLAIN.replace("03-13", "13-45"), "row 2: '2020-13-45' is not a date"),
        (PLAIN.replace("2020-03-15", "2020-03-1x"), "row 4: '2020-03-1x' is not a date"),
        ("Title\n\n" + PLAIN.replace("987\n", "987\n\n").replace("1100", "?!"), "row 7 "),
        (PLAIN.replace("1234", '"1234'), "row 3: a quotation mark is left open"),
        ("date,cases\n14-Mar,5\n15-Mar,7\n", "row 2: '14-Mar' is not a date.*with its year"),
        ("<!DOCTYPE html><html>", "web page"),
        (b"\xd0\xcf\x11\xe0 old", "cannot be read as an xlsx, xls"),
        (gzip.compress(PLAIN.encode())[:-12], "cannot be unpacked"),
        (b"PAR1 cut short", "Parquet"),
        (zipped(a=PLAIN, b=PLAIN), "several files"),
        (zipped(**{"[Content_Types].xml": "junk"}), "cannot be read as an xlsx"),
    ],
    ids=lambda value: None if isinstance(value, str) and len(value) < 45 else "",
)
def test_error_names_the_file_and_the_cause(read, content, cause):
    with pytest.raises(DataError, match=rf"file\.dat.*{cause}"):
        read(content)


def test_row_that_is_cut_short_is_reported(read):
    with pytest.warns(EpibayesWarning, match="fewer cells than the header has in row 5"):
        assert np.isnan(read(PLAIN + "2020-03-16").iloc[-1])


def test_frames_series_and_streams():
    series = pd.Series(EXPECTED, name="cases").rename(pd.Timestamp)
    frame = series.rename_axis("day").reset_index()
    sources = [
        series,
        series.to_frame(),
        series.astype("Int64").to_period("D"),
        series.tz_localize("Asia/Tokyo"),
        frame.iloc[[2, 0, 1]],
        frame.astype({"day": "category", "cases": object}).assign(empty=None),
        io.StringIO(PLAIN),
        io.BytesIO(gzip.compress(PLAIN.encode())),
    ]
    for source in sources:
        assert by_date(read_counts(source)) == EXPECTED
    assert read_counts(pd.Series([3, 1, 2], name="day")).to_dict() == {0: 3, 1: 1, 2: 2}


def test_example_is_read_by_name_unless_a_file_has_it(tmp_path, monkeypatch):
    series = read_counts("nyc_admissions", end="2020-03-03")
    assert (series.tolist(), series.attrs["population"]) == ([1, 1, 2, 7], 8_500_000)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "nyc_admissions").write_text(PLAIN)
    assert by_date(read_counts("nyc_admissions")) == EXPECTED
    with pytest.raises(DataError, match=r"no file nyc_case\. .*nyc_cases"):
        read_counts("nyc_case")
    with pytest.raises(DataError, match="Cannot read"):
        read_counts(tmp_path)


@pytest.mark.parametrize(
    ("limit", "form", "unit"),
    [
        ("MAX_FILE_BYTES", "crlf", "bytes"),
        ("MAX_CELLS", "crlf", "cells"),
        ("MAX_CELLS", "parquet", "cells"),
        ("MAX_COLUMNS", "crlf", "columns"),
        ("MAX_WORKBOOK_BYTES", "xlsx", "bytes when unpacked"),
        ("MAX_WORKBOOK_CELLS", "xlsx", "cells"),
    ],
)
def test_limit_is_named(read, monkeypatch, limit, form, unit):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(DataError, match=f"limit of 1 {unit}"):
        read(FORMS[form])


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped(counts=content)])
def test_file_that_swells_is_refused(read, monkeypatch, pack):
    monkeypatch.setattr(limits, "ALWAYS_UNPACKED_BYTES", 1000)
    with pytest.raises(DataError, match="bytes when unpacked"):
        read(pack(b"0" * 5_000_000))


def test_table_keeps_text_and_row_numbers(saved):
    table = read_table(saved("\ufeffPolicies\nPolicy;NA;01\nSchools; 3/18/20 ;\n\nBars;;3/7/20\n"))
    assert table.to_dict("index") == {
        3: {"Policy": "Schools", "NA": "3/18/20", "01": ""},
        5: {"Policy": "Bars", "NA": "", "01": "3/7/20"},
    }
