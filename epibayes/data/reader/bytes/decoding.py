"""Text in any common encoding to UTF-8."""

import codecs
import re

from epibayes.data.notes import Notes, quoted
from epibayes.errors import DataError, OptionError

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_SCRIPTS = [
    *("cp1251", "cp1253", "cp1255", "cp1256", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950"),
]
_NOT_TABLES = {
    rb"%PDF": "a PDF document; export its table as CSV",
    rb"(?i)\s*(<(!doctype|!--|html|\?xml|head|table|(meta|style|body|div)[ >])|mime-version:)": (
        "a web page or XML, whatever its name; use the raw CSV file, or open it in a spreadsheet "
        "program and save it as xlsx or CSV"
    ),
}
_HEAD_BYTES = 4096
_STRAY = re.compile(r"[\udc80-\udcff]+")


def as_utf8(name: str, content: bytes, encoding: str | None, notes: Notes) -> bytes:
    """Return the content as UTF-8 with no byte-order mark; refuse what is not a text table."""
    _refuse_other_kinds(name, content)
    encoding = encoding or _marked_encoding(content)
    if encoding is None and (nul := content.find(b"\0")) >= 0:
        line = content.count(b"\n", 0, nul) + 1
        raise DataError(
            f"{name}, row {line}: there is a NUL byte, so the file is damaged, or is binary data "
            "and not CSV, TSV, JSON, Parquet or a workbook."
        )
    if encoding is None and not _is_utf8(content):
        content = content.removeprefix(codecs.BOM_UTF8)
        if (mended := _without_stray_bytes(name, content, notes)) is not None:
            content = mended
        else:
            encoding = _code_page(name, content, notes)
    if encoding is not None:
        try:
            content = content.decode(encoding).encode()
        except LookupError:
            raise OptionError(f"Unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None
        except UnicodeError as error:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise DataError(
                f"{name}, row {line}: the text is not valid {encoding}. Name the right encoding "
                "with encoding= (--encoding)."
            ) from None
        _refuse_other_kinds(name, content)  # UTF-16 hid its first letters
    while content.startswith(codecs.BOM_UTF8):
        content = content.removeprefix(codecs.BOM_UTF8)
    return content.removesuffix(b"\x1a")  # the end-of-file mark of old Windows programs


def _refuse_other_kinds(name: str, content: bytes) -> None:
    for pattern, what in _NOT_TABLES.items():
        if re.match(pattern, content[:_HEAD_BYTES].removeprefix(codecs.BOM_UTF8)):
            raise DataError(f"{name} is {what}.")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows as a zero in every other byte of its digits and delimiters.
    head = content[:_HEAD_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_utf8(content: bytes) -> bool:
    if content.isascii():
        return True
    decoder, piece = codecs.getincrementaldecoder("utf-8")(), 1 << 20
    try:
        for at in range(0, len(content), piece):
            decoder.decode(content[at : at + piece], final=at + piece >= len(content))
    except UnicodeDecodeError:
        return False
    return True


def _without_stray_bytes(name: str, content: bytes, notes: Notes) -> bytes | None:
    """Mend UTF-8 into which a few Windows bytes were pasted; return None for any other text."""
    text = content.decode(errors="surrogateescape")
    characters = len(text) - len(text.encode("ascii", errors="ignore"))
    strays = len(text) - len(text.encode(errors="ignore").decode())
    if strays > characters / 4:
        return None
    row = text.count("\n", 0, next(_STRAY.finditer(text)).start()) + 1
    notes.doubt(
        "encoding", f"{name} is UTF-8 but for some bytes, from row {row} on, read as cp1252."
    )
    return _STRAY.sub(
        lambda found: found[0].encode(errors="surrogateescape").decode("cp1252", "replace"), text
    ).encode()


def _code_page(name: str, content: bytes, notes: Notes) -> str:
    """Guess a Windows code page, and say so: the bytes alone cannot settle it."""
    first = len(content) - len(content.lstrip(bytes(range(128))))
    cells = re.split(rb"[,;\t\r\n\"]", content[max(first - 100, 0) : first + 200_000])
    foreign = list(dict.fromkeys(cell for cell in cells if not cell.isascii()))
    sample = b"\n".join(foreign)
    # Latin scripts have an accent here and there; other scripts have whole words above ASCII.
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample)))
    if in_runs > len(re.findall(rb"[\x80-\xff]", sample)) / 3:
        import charset_normalizer

        best = charset_normalizer.from_bytes(sample, cp_isolation=_OTHER_SCRIPTS).best()
        candidates = [best.encoding] if best else []
    else:
        candidates = []
    for encoding in [*candidates, "cp1252", "cp1250", "latin-1"]:
        try:
            content.decode(encoding)
            break
        except UnicodeDecodeError:
            continue
    notes.doubt(
        "encoding",
        f"{name} is not UTF-8 and is read as {encoding}, which gives "
        f"{quoted(foreign[0].decode(encoding, errors='replace'))}. If that is garbled, name the "
        "encoding with encoding= (--encoding).",
    )
    return encoding
