"""Workbooks of each kind: the same table, the same errors, and no harm from a damaged file."""

import datetime
import functools
import gzip
import io
import struct
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
import xlwt
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from epibayes.data import limits
from epibayes.data.reader.table import sheet_process
from epibayes.data.reading import read_counts, read_table
from epibayes.errors import DataError, OptionError

DAYS = [datetime.date(2020, 3, day) for day in (13, 14, 15)]
ROWS = [["date", "cases"], *map(list, zip(DAYS, [987, 1234, 1100], strict=True))]
EXPECTED = dict(ROWS[1:])
ERRORS = ("#DIV/0!", "#REF!", "#N/A")


def by_date(series):
    return {date.date(): value for date, value in series.items()}


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


def edited(content, old, new):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in part for part in parts.values())
    return zipped({name: part.replace(old, new) for name, part in parts.items()})


def written(book):
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def xlsx(from_1904=False, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    if from_1904:
        book.epoch = CALENDAR_MAC_1904
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    return written(book)


def xls(from_1904=False, **sheets):
    book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    book.dates_1904 = from_1904
    for title, rows in sheets.items():
        sheet = book.add_sheet(title)
        sheet.visibility = int(title == "hidden")
        for at, row in enumerate(rows):
            for column, value in enumerate(row):
                if value in ERRORS:
                    code = {"#DIV/0!": 7, "#REF!": 23, "#N/A": 42}[value]
                    sheet.row(at).set_cell_error(column, code)
                elif isinstance(value, datetime.date):
                    sheet.write(at, column, value, dated)
                elif value is not None:
                    sheet.write(at, column, xlwt.Formula("1/0") if value == "=1/0" else value)
    return written(book)


def ods_cell(value):
    if value is None:
        return "<table:table-cell/>"
    if value in ERRORS:  # as LibreOffice writes them
        kind = '"string" office:string-value="" calcext:value-type="error"'
    elif isinstance(value, datetime.date):
        kind = f'"date" office:date-value="{value}"'
    else:
        kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
    return f"<table:table-cell office:value-type={kind}><text:p>{value}</text:p></table:table-cell>"


def ods(**sheets):
    """Write sheets as LibreOffice does, padded with repeats to the last row and column."""
    row_end = '<table:table-cell table:number-columns-repeated="16380"/></table:table-row>'
    tables = "".join(
        f'<table:table table:name="{title}" table:style-name="{title}">'
        + "".join(f"<table:table-row>{''.join(map(ods_cell, row))}{row_end}" for row in rows)
        + f'<table:table-row table:number-rows-repeated="1048560">{row_end}</table:table>'
        for title, rows in sheets.items()
    )
    content = (
        '<office:document-content><style:style style:name="hidden">'
        '<style:table-properties table:display="false"/></style:style><office:body>'
        f"<office:spreadsheet>{tables}</office:spreadsheet></office:body></office:document-content>"
    )
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest></manifest:manifest>",
            "content.xml": content,
        }
    )


each_kind = pytest.mark.parametrize("write", [xlsx, xls, ods])


@each_kind
def test_kind_is_told_by_content(read, write):
    content = write(data=ROWS)
    assert by_date(read(content)) == EXPECTED
    assert by_date(read(zipped({"counts.csv": content}))) == EXPECTED
    assert by_date(read_counts(io.BytesIO(gzip.compress(content)))) == EXPECTED


@each_kind
def test_margins_are_skipped_and_rows_keep_their_numbers(saved, write):
    rows = [["date", "code", "rate"], [DAYS[0], "01", 1.234], [DAYS[1], " 02 ", 7.0]]
    sheet = [[], [None, "Table 1"], [], *([None, *row] for row in rows), [], [None, "Source: us"]]
    table = read_table(saved(write(cover=[["About"]], empty=[], hidden=ROWS, data=sheet)))
    assert table.to_dict("index") == {
        5: {"date": "2020-03-13", "code": "01", "rate": "1.234"},
        6: {"date": "2020-03-14", "code": "02", "rate": "7"},
    }
    assert table.attrs["notes"][0] == "Read the sheet 'data'."


@each_kind
def test_several_sheets_need_a_choice(read, write):
    content = write(cases=ROWS, deaths=[ROWS[0], *([day, 1] for day in DAYS)])
    with pytest.raises(OptionError, match=r"'cases', 'deaths'.*--sheet"):
        read(content)
    assert read(content, sheet="Deaths").tolist() == [1, 1, 1]
    with pytest.raises(OptionError, match="Did you mean 'deaths'"):
        read(content, sheet="death")


@pytest.mark.parametrize("write", [xlsx, xls])
def test_dates_from_1904(read, write):
    assert by_date(read(write(from_1904=True, data=ROWS))) == EXPECTED


@pytest.mark.parametrize("write", [xlsx, functools.partial(xlsx, True), ods])
def test_dates_before_1900(saved, write):
    rows = [[datetime.date(1854, 9, 1), -143], [datetime.date(1903, 1, 2), 116]]
    table = read_table(saved(write(data=[ROWS[0], *rows])))
    assert table.to_numpy().tolist() == [["1854-09-01", "-143"], ["1903-01-02", "116"]]


@each_kind
def test_error_cells_stay_what_they_are(read, write):
    def with_last(value):
        rows = [[None, *row] for row in [*ROWS[:3], [DAYS[2], value]]]
        return write(cover=[["About"]], data=[[], *rows])

    for error in ("#DIV/0!", "#REF!"):
        with pytest.raises(DataError, match=f"row 5 .*'{error}' is not a count"):
            read(with_last(error))
    np.testing.assert_array_equal(read(with_last("#N/A")), [987, 1234, np.nan])


def test_formulas_give_their_saved_values(saved):
    def last(content):
        return read_table(saved(content))["cases"].iloc[-1]

    plain, cell = xlsx(data=ROWS), b' t="n"><v>1100</v>'
    assert last(edited(plain, cell, b"><f>B2+1</f><v>988</v>")) == "988"
    assert last(edited(plain, cell, b' t="e"><f>A:A</f><v>#SPILL!</v>')) == "#SPILL!"
    formula = xls(data=[*ROWS[:3], [DAYS[2], "=1/0"]])
    unsaved = b"\x03\0\0\0\0\0\xff\xff"
    assert last(formula.replace(unsaved, struct.pack("<d", 988))) == "988"
    assert last(formula.replace(unsaved, b"\x02\0\x07\0\0\0\xff\xff")) == "#DIV/0!"
    # Some programs give an error the value 0.
    assert last(edited(ods(data=[*ROWS[:3], [DAYS[2], 0]]), b">0<", b">Err:502<")) == "Err:502"


def test_xls_so_short_that_it_lies_in_small_sectors(read):
    stream = xls(data=[*ROWS[:3], [DAYS[2], "#REF!"]])[512:2560]
    end, free = 0xFFFFFFFE, 0xFFFFFFFF

    def sector(*numbers):
        return struct.pack(f"<{len(numbers)}I", *numbers).ljust(512, b"\xff")

    def entry(name, kind, child, start):
        title = (name + "\0").encode("utf-16-le")
        numbers = (len(title), kind, 1, free, free, child, start, len(stream))
        return struct.pack("<64sHBB3I36xIQ", title, *numbers)

    header = xls(data=ROWS)[:44] + sector(1, 1, 0, 4096, 2, 1, end, 0, 0)[:468]
    entries = (entry("Root Entry", 5, 1, 3) + entry("Workbook", 2, free, 0)).ljust(512, b"\0")
    table, small_table = sector(0xFFFFFFFD, end, end, 4, 5, 6, end), sector(*range(1, 32), end)
    with pytest.raises(DataError, match=r"row 4 .*'#REF!'"):
        read(header + table + entries + small_table + stream)


def with_xls_password():
    content = xls(data=ROWS)
    return content.replace(b"\xe1\x00\x02\x00\xb0\x04", b"\x2f\x00\x02\x00\x00\x00", 1)


def renamed_stream(name):
    old, new = (text.encode("utf-16-le").ljust(64, b"\0") for text in ("Workbook", name))
    return xls(data=ROWS).replace(old, new)


REFUSED = {
    "cut xls": (lambda: xls(data=ROWS)[:2000], "cannot be read as an xlsx, xls or ods"),
    "cut xlsx": (lambda: xlsx(data=ROWS)[:2000], "cut short"),
    "cut sheet": (lambda: edited(xlsx(data=ROWS), b"</sheetData>", b"<"), "cannot be read"),
    "cut ods": (lambda: edited(ods(data=ROWS), b"</office:document-content>", b""), "cut short"),
    "panic": (lambda: xls(data=ROWS).replace(b"\xfd\0\n\0\0\0", b"\xe5\0\n\0\xff\0"), "cannot be"),
    "xls password": (with_xls_password, "password"),
    "xlsx password": (lambda: renamed_stream("EncryptedPackage"), "password"),
    "ods password": (
        lambda: edited(ods(data=ROWS), b"</manifest:m", b"<manifest:encryption-data/></manifest:m"),
        "password",
    ),
    "doc": (lambda: renamed_stream("WordDocument"), "another kind of document"),
    "docx": (lambda: zipped({"[Content_Types].xml": "", "word/document.xml": ""}), "Word"),
    "xlsb": (lambda: zipped({"[Content_Types].xml": "", "xl/workbook.bin": ""}), "xlsb"),
    "html": (lambda: '<meta charset="utf-16"><table>'.encode("utf-16"), "web page"),
    "empty": (lambda: ods(data=[]), "is empty"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_unreadable_workbook_gets_a_message(read, capfd, case):
    write, cause = REFUSED[case]
    with pytest.raises(DataError, match=rf"file\.dat.*{cause}"):
        read(write())
    assert capfd.readouterr().err == ""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on a process's memory")
def test_far_cell_does_not_fill_the_memory(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_WORKBOOK_CELLS", 10_000)
    padding = b'<table:table-cell table:number-columns-repeated="16380"/>'
    filled = padding.replace(b"/>", b' office:value-type="float" office:value="1"/>')
    for content in (
        edited(xlsx(data=ROWS), b'r="B4"', b'r="XFD1048576"'),
        xls(data=[*ROWS, *[[]] * 100, [None] * 255 + [1]]),
        edited(edited(ods(data=ROWS), padding, filled), b"1048560", b"2000"),
    ):
        with pytest.raises(DataError, match=r"too large.*limit of 10,000 cells"):
            read(content)


def test_ods_rows_past_the_last_are_not_dropped(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_WORKBOOK_CELLS", 3_000_000)
    row = f"<table:table-row>{ods_cell(DAYS[0])}</table:table-row></table:table>"
    content = edited(ods(data=ROWS), b"</table:table>", row.encode())
    with pytest.raises(DataError, match=r"too large|cannot be read"):
        read(edited(content, b"1048560", b"2000000000"))


def test_endless_loop_is_ended():
    content = edited(ods(data=ROWS), b"</table:table>", b"")
    with pytest.raises(sheet_process.SheetError), sheet_process.opened(content, 10**9, 0.2):
        pass
