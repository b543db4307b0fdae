"""JSON and JSON Lines as a table: parse the reply, heed what it says of itself, make columns."""

import functools
import itertools
import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from epibayes.data import limits, vocabulary
from epibayes.data.notes import Notes, counted, quoted
from epibayes.data.reader.table.cells import as_text
from epibayes.data.reader.table.json_records import TOP, Record, Search, check_size
from epibayes.data.reader.table.text_table import Table, new_table
from epibayes.errors import DataError

# A CSV file can begin with a bracket too, as in [date],[cases].
_START = re.compile(rb"""\s*(\{\s*["'}]|\[\s*([\[\]{"]|(null|-?[\d.]+)\s*,)|[\[{]\s*\Z)""")
_BETWEEN = re.compile(r"[ \t\r\n\x1e]*")
_CLOSER = re.compile(r"[]}]")
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_MILLISECONDS = re.compile(r"-?[0-9]{1,14}")
_DAY = 86_400_000
_DATE_WORDS = vocabulary.DATE | vocabulary.DAY | vocabulary.WEEK

# Keys of an envelope, in lower case and without punctuation.
_OTHER_PAGE = re.compile(
    r"(odata)?(next|prev|previous)(page)?(link|url|uri|cursor|token|offset|href)?"
    r"|exceededtransferlimit|has(more|next)(pages?)?|(is)?truncated|continuationtoken"
)
_TOTAL = re.compile(
    r"(odata|record|row)?count|(num)?found|nhits|numbermatched|recordstotal"
    r"|total(count|records|results|rows|items|entries|elements|features|hits)?"
)
_PAGES = re.compile(r"(total|num|last)pages?|pages|pagecount")
_SOCRATA_PAGE = 1000


def is_json(content: bytes) -> bool:
    """Tell JSON from other UTF-8 text."""
    return bool(_START.match(content))


def read_json(name: str, content: bytes, sheet: str | None, notes: Notes) -> Table:
    """Read the list of records that is named, or the only one. Rows are numbered from 1."""
    limits.check_limit(name, len(content), limits.MAX_JSON_BYTES, "bytes of JSON")
    search = Search(name, sheet, notes, limits.unpacked_limit(len(content)))
    try:
        document = _parse(name, content.decode())
        path, outer = search.outer(document)
        inner_path, records = search.inner(path, outer) if outer else (path, [])
        if path == TOP and inner_path != TOP:  # perhaps a list of replies, judged by the last
            envelope, outer = search.flat(outer[-1] or {}), records
            envelope = {key: envelope[key] for key in envelope if key not in ("total", "count")}
        else:
            envelope = {} if path == TOP and document is outer else search.flat(_envelope(document))
        _heed_errors(name, envelope, bool(records), notes)
        if not records:
            raise DataError(f"{name} is JSON with no list of records in it.")
        _heed_pages(name, envelope, outer, records, notes)
        return _table(name, records, _declared_dates(envelope), notes)
    except RecursionError:
        raise DataError(f"{name} is nested too deeply to be a table.") from None
    except UnicodeEncodeError:
        raise DataError(f"{name} has a \\u escape that is only half of a character.") from None


def _parse(name: str, text: str) -> Any:
    """Parse one value, or several in a row as a list. Numbers stay text."""

    def unique(pairs: list[tuple[str, Any]]) -> Record:
        record = dict(pairs)
        if len(record) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise DataError(f"{name}: an object has the key {quoted(key)} twice.")
        return record

    decoder = json.JSONDecoder(
        object_pairs_hook=unique,
        parse_int=str,
        parse_float=_decimal,
        parse_constant=lambda word: None if word == "NaN" else word,
        strict=False,
    )
    values, at = [], 0
    try:
        while (gap := _BETWEEN.match(text, at)) and gap.end() < len(text):
            value, at = decoder.raw_decode(text, gap.end())
            values.append(value)
    except json.JSONDecodeError as error:
        is_cut = error.msg.startswith("Unterminated") or not _CLOSER.search(text, error.pos)
        raise DataError(
            f"{name}, line {error.lineno}, character {error.colno}: this is not valid JSON "
            f"({error.msg.removesuffix(' at')}).{' Is it cut short?' if is_cut else ''}"
        ) from None
    return values[0] if len(values) == 1 else values


def _decimal(text: str) -> str:
    """Write a number so that its point cannot be taken for a thousands separator."""
    number = float(text)
    if number.is_integer() and abs(number) < 1e15:
        return str(int(number))
    return text + "0" if _LIKE_THOUSANDS.fullmatch(text) else text


def _envelope(reply: Any) -> Record:
    if isinstance(reply, list):  # a header and then the records
        return {str(at): item for at, item in enumerate(reply[:2]) if isinstance(item, dict)}
    return reply


def _heed_errors(name: str, envelope: Record, has_records: bool, notes: Notes) -> None:
    failed = envelope.get("success") is False or envelope.get("status") in ("error", "fail")
    errors = [
        value
        for key, value in envelope.items()
        if key.lower().partition(".")[0] in ("error", "errors") and value and value != "0"
    ]
    if not (failed or errors or (not has_records and envelope.get("message"))):
        return
    said = envelope.get("error.message") or envelope.get("message") or next(iter(errors), "")
    sentence = f"{name} is a reply that reports an error: {quoted(said, 200)}."
    if not has_records:
        raise DataError(sentence)
    notes.doubt("error reply", f"{sentence} Its records may be incomplete.")


def _heed_pages(
    name: str, envelope: Record, outer: list[Record], records: list[Record], notes: Notes
) -> None:
    """Warn if the reply is only a part of what the server holds."""
    key = next(_signs_of_pages(envelope, len(outer), records), None)
    if key is not None:
        # A link is not shown, since it may hold a secret key.
        value = str(envelope[key])[:20] if str(envelope[key]).isdecimal() else "set"
        sign = f"it has {counted(len(outer), 'record')}, and {quoted(key)} is {value}"
    elif not envelope and len(outer) == _SOCRATA_PAGE and name.startswith(("http:", "https:")):
        sign = f"it has exactly {_SOCRATA_PAGE:,} records, where Socrata stops without $limit"
    else:
        return
    notes.doubt(
        "one page",
        f"{name} seems to be one page of several: {sign}. Counts may be missing or too low. Ask "
        "the server for all the records, or download its CSV file.",
    )


def _signs_of_pages(envelope: Record, count: int, records: list[Record]) -> Iterator[str]:
    sums = functools.cache(lambda: _sums(records))
    for key, value in envelope.items():
        if key.endswith("links") and isinstance(value, list):
            yield from (
                key for link in value if isinstance(link, dict) and link.get("rel") == "next"
            )
        if not value or isinstance(value, list):
            continue
        last = key.lower().removesuffix(".href").removesuffix(".url").rpartition(".")[2]
        word = re.sub(r"[^a-z]", "", last)
        number = int(value) if value is not True and re.fullmatch(r"\d{1,15}", value) else None
        if _OTHER_PAGE.fullmatch(word) and value not in ("0", "false"):
            # CKAN links to a next page even from the last.
            if not key.endswith("_links.next") or envelope.get("result.total") != str(count):
                yield key
        elif number is None:
            continue
        elif _PAGES.fullmatch(word) and number > 1:
            yield key
        elif _TOTAL.fullmatch(word) and number > max(count, len(records)):
            is_bare = word in ("total", "count")
            if not (is_bare and number in sums()):
                yield key


def _sums(records: list[Record]) -> set[int]:
    """Return the sums of the fields, since a bare "total" may count cases and not records."""
    sums = Counter[str]()
    for record in records:
        for key, value in record.items():
            if isinstance(value, str) and value.isdecimal() and len(value) < 16:
                sums[key] += int(value)
    return set(sums.values())


def _declared_dates(envelope: Record) -> set[str]:
    return {
        str(field.get("name"))
        for key, fields in envelope.items()
        if key.endswith("fields") and isinstance(fields, list)
        for field in fields
        if isinstance(field, dict) and field.get("type") == "esriFieldTypeDate"
    }


def _table(name: str, records: list[Record], declared: set[str], notes: Notes) -> Table:
    headers = list(dict.fromkeys(itertools.chain.from_iterable(records)))
    check_size(name, len(records), len(headers))
    "".join(headers).encode()  # half a character fails here, not in a later message
    # A null in place of a nested object is no column of its own.
    objects = {header.rpartition(".")[0] for header in headers}
    columns = {}
    for header in headers:
        column = _column([record.get(header) for record in records])
        if header not in objects or column.null_count < len(column):
            column = _dated(header, column, header in declared, notes)
            columns[header] = pa.chunked_array([column.fill_null("")])
    # The comma gives numbers that are written as text the rules of a CSV file.
    return new_table(name, list(columns), list(columns.values()), first_row=1, delimiter=",")


def _column(cells: list[Any]) -> pa.Array:
    if bool in map(type, cells):
        cells = [str(cell).lower() if isinstance(cell, bool) else cell for cell in cells]
    return pa.array(cells, pa.string())


def _dated(header: str, column: pa.Array, is_declared: bool, notes: Notes) -> pa.Array:
    """Turn milliseconds since 1970 into dates, where they can be nothing else."""
    first = column.drop_null()[:1].to_pylist()
    if not first or not (is_declared or (first[0].isdecimal() and 11 < len(first[0]) < 14)):
        return column
    texts = column.unique().drop_null().to_pylist()
    if not all(map(_MILLISECONDS.fullmatch, texts)):
        return column
    numbers = [int(text) for text in texts]
    times = {number % _DAY for number in numbers}
    # From 1980 to 2100, so that 202003141200 is not taken for a day in 1976.
    is_recent = all(3.15e11 < number < 4.11e12 for number in numbers)
    is_named = vocabulary.mentions(header, _DATE_WORDS)
    is_days = times == {0} or (len(times) < 3 < len(numbers) and _on_the_hour(times))
    if not (is_declared or (is_recent and (is_named or is_days))):
        return column
    notes.say(f"Read {quoted(header)} as milliseconds since 1970, on the dates of UTC.")
    # One or two times of day, late in the day, are what midnight east of Greenwich looks like.
    late = min(times) > _DAY / 2 or times == {_DAY * 11 // 24, _DAY // 2}
    if late and len(times) < 3 and _on_the_hour(times):
        hours, minutes = divmod(max(times) // 60_000, 60)
        notes.doubt(
            f"time zone of {header}",
            f"The times in {quoted(header)} are at {hours}:{minutes:02} UTC. If they stand for "
            "midnight in a zone east of Greenwich, each date is read one day too early.",
        )
    return as_text(column.cast(pa.int64()).cast(pa.timestamp("ms")))


def _on_the_hour(times: set[int]) -> bool:
    return not any(time % 900_000 for time in times)  # zones differ by quarters of an hour
