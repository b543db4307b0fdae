"""Keep the cells that calamine loses.

It gives an error such as #DIV/0! as a blank or even a zero, and a date before 1900 as a time.
"""

import datetime
import io
import re
import struct
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

Errors = dict[int, dict[tuple[int, int], str]]  # by sheet, then by row and column

_XLSX_ERROR = re.compile(rb"""(<(?:\w+:)?c\s[^<>]*?\bt\s*=\s*)["']e["']""")
_XLSX_NEGATIVE = re.compile(rb"<c ([^<>]*)>(?:<f[^<]*(?:</f>)?)?<v>(-\d{1,5}(?:\.\d+)?)</v>")
_DATE_FORMATS = {"14", "15", "16", "17", "22"}  # the built-in ones
_ODS_TEXT = rb"<text:p>(#[A-Z][A-Z/0]+[!?]|#N/A|Err:\d+)</text:p>"
_ODS_ERROR = re.compile(
    rb"<table:table-cell(\s[^<>]*)(?<!/)>"
    rb"(?:<office:annotation(?:[^<]|<(?!/?office:annotation))*+</office:annotation>)?\s*"
    + _ODS_TEXT
)
_XLS_CODES = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 42: "#N/A"}
_FORMULA, _END, _PASSWORD, _SHEET, _BOOL_OR_ERROR, _BEGIN = 0x6, 0xA, 0x2F, 0x85, 0x205, 0x809
_NO_SECTOR = 0xFFFFFFFA  # and above


def with_cells_as_text(archive: zipfile.ZipFile) -> bytes | None:
    """Return an xlsx or ods workbook in which such cells are text, or None if it has none."""
    parts = {name: archive.read(name) for name in archive.namelist()}
    mended = _mended_ods(parts) if "content.xml" in parts else _mended_xlsx(parts)
    if mended == parts:
        return None
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as copy:
        for name, part in mended.items():
            copy.writestr(name, part)
    return content.getvalue()


def _mended_xlsx(parts: dict[str, bytes]) -> dict[str, bytes]:
    styles = _date_styles(parts) if any(b"<v>-" in part for part in parts.values()) else set()
    from_1904 = re.search(rb'date1904="(1|true)"', parts.get("xl/workbook.xml", b""))
    epoch = datetime.datetime(1904, 1, 1) if from_1904 else datetime.datetime(1899, 12, 30)

    def early_date(found: re.Match[bytes]) -> bytes:
        given = dict(re.findall(rb'\b([rst])="(\w+)"', found[1]))
        if given.get(b"s", b"0") not in styles or given.get(b"t", b"n") != b"n":
            return found[0]
        text = str(epoch + datetime.timedelta(float(found[2]))).removesuffix(" 00:00:00")
        place = b' r="%b"' % given[b"r"] if b"r" in given else b""
        return b'<c%b t="str"><v>%b</v>' % (place, text.encode())

    def mended(part: bytes) -> bytes:
        if b'"e"' in part or b"'e'" in part:
            part = _XLSX_ERROR.sub(rb'\1"str"', part)
        return _XLSX_NEGATIVE.sub(early_date, part) if styles and b"<v>-" in part else part

    return parts | {name: mended(part) for name, part in parts.items() if name.endswith(".xml")}


def _date_styles(parts: dict[str, bytes]) -> set[bytes]:
    root = ElementTree.fromstring(parts.get("xl/styles.xml", b"<none/>"))
    is_date = dict.fromkeys(_DATE_FORMATS, True)
    for form in root.iterfind("{*}numFmts/*"):
        letters = re.sub(r'"[^"]*"|\[[^][]*\]|[\\_*].', "", form.get("formatCode", ""))
        is_date[form.get("numFmtId", "")] = bool(re.search("(?i)[dy]", letters))
    styles = enumerate(root.iterfind("{*}cellXfs/*"))
    return {b"%d" % at for at, style in styles if is_date.get(style.get("numFmtId", ""))}


def _mended_ods(parts: dict[str, bytes]) -> dict[str, bytes]:
    part = parts["content.xml"]
    if not part.rstrip().endswith(b"document-content>"):  # calamine would wait for the rest
        raise ValueError("it is cut short")
    if re.search(_ODS_TEXT, part):
        part = _ODS_ERROR.sub(_ods_text_cell, part)
    return parts | {"content.xml": part}


def _ods_text_cell(found: re.Match[bytes]) -> bytes:
    repeats = b"".join(re.findall(rb"\stable:number-columns-repeated=\S+", found[1]))
    cell = b'<table:table-cell office:value-type="string"%b><text:p>%b</text:p>'
    return cell % (repeats, found[2])


def xls_errors(content: bytes) -> Errors:
    """Find the error cells of an xls workbook, which cannot be rewritten as simply."""
    stream = _workbook_stream(content)
    starts = []
    for kind, body in _records(stream):
        if kind == _PASSWORD:
            raise PermissionError
        if kind == _SHEET:
            starts.append(int.from_bytes(body[:4], "little"))
    errors: Errors = {}
    ends = dict(zip(sorted(starts), [*sorted(starts)[1:], len(stream)], strict=False))
    for sheet, start in enumerate(starts):
        for kind, body in _records(stream[start : ends.pop(start)]):
            if kind == _BOOL_OR_ERROR and body[7]:
                code = body[6]
            elif kind == _FORMULA and body[6] == 2 and body[12:14] == b"\xff\xff":
                code = body[8]
            else:
                continue
            row, column = struct.unpack_from("<HH", body)
            errors.setdefault(sheet, {})[row, column] = _XLS_CODES.get(code, "#NUM!")
    return errors


def _records(stream: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the records of one sheet, without those of the charts inside it."""
    at = depth = 0
    while at + 4 <= len(stream):
        kind, size = struct.unpack_from("<HH", stream, at)
        depth += (kind == _BEGIN) - (kind == _END)
        if kind == _END and depth <= 0:
            return
        if depth <= 1:
            yield kind, stream[at + 4 : at + 4 + size]
        at += 4 + size
    raise ValueError("it is cut short")


def _workbook_stream(content: bytes) -> bytes:
    """Take the workbook out of its compound file, which stores streams as chains of sectors."""
    size = 4096 if content[30] == 12 else 512
    sectors = content[size:]
    directory, small_table, more = struct.unpack_from("<I8xI4xI", content, 48)
    places = list(_numbers(content[76:512]))
    while more < _NO_SECTOR and len(places) < len(content) // size:
        *further, more = _numbers(sectors[more * size : (more + 1) * size])
        places += further
    table = _numbers(b"".join(sectors[at * size : (at + 1) * size] for at in dict.fromkeys(places)))
    entries = list(struct.iter_unpack("<64s52xII4x", _chain(sectors, size, table, directory)))
    streams = {
        name.decode("utf-16-le", "replace").partition("\0")[0].lower(): (start, length)
        for name, start, length in reversed(entries)
    }
    if "encryptedpackage" in streams:
        raise PermissionError
    if "worddocument" in streams or not streams.keys() & {"workbook", "book"}:
        raise ValueError("it is another kind of document")
    start, length = streams.get("workbook") or streams["book"]
    if length < 4096:  # short streams lie in small sectors, inside the first entry's stream
        small = _numbers(_chain(sectors, size, table, small_table))
        sectors, size, table = _chain(sectors, size, table, entries[0][1]), 64, small
    return _chain(sectors, size, table, start)[:length]


def _numbers(content: bytes) -> tuple[int, ...]:
    return struct.unpack_from(f"<{len(content) // 4}I", content)


def _chain(sectors: bytes, size: int, table: tuple[int, ...], at: int) -> bytes:
    pieces = {}
    while at < _NO_SECTOR:
        if at in pieces or at >= len(table) or at * size >= len(sectors):
            raise ValueError("it is cut short or damaged")
        pieces[at] = sectors[at * size : (at + 1) * size]
        at = table[at]
    return b"".join(pieces.values())
