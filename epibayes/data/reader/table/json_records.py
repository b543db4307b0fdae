"""Find the records in parsed JSON, and flatten them. Numbers arrive as text, and null as None."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from epibayes.data import limits, vocabulary
from epibayes.data.notes import Notes, counted, listed, quoted
from epibayes.data.reader.table.cells import Kind, kind_of, main_kind
from epibayes.data.vocabulary import mentions
from epibayes.errors import DataError, OptionError, unknown
from epibayes.text import terminal_text

Record = dict[str, Any]

TOP = "top"  # what sheet= calls a list that lies under no key
_TIME_WORDS = vocabulary.DATE.union(vocabulary.DAY, *vocabulary.UNITS.values())
_COUNT_WORDS = vocabulary.COUNT | vocabulary.MEASURE | vocabulary.CUMULATIVE
_ABOUT_THE_TABLE = {"fields", "columns", "schema", "meta", "metadata", "links", "errors"}
_FEATURE = {"type", "id", "geometry", "geometry_name", "centroid", "bbox", "links"}
_LONGEST_PATH = 300
_SAMPLE = 200


@dataclass
class Search:
    """The search for the table in one file. A list is named by its path of dotted keys."""

    name: str
    sheet: str | None
    notes: Notes
    most_text: int  # characters that repeating the fields of a region may come to
    has_sheet: bool = False

    def outer(self, document: Any) -> tuple[str, list[Record]]:
        """Return the path and the records of the list that the envelope holds."""
        found: dict[str, list[Any]] = {}
        for path, records in self._lists(document, ""):
            if found.setdefault(path or TOP, records) is not records:
                raise DataError(f"{self.name} has the key {quoted(path)} twice.")
        main = [path for path in found if _ABOUT_THE_TABLE.isdisjoint(path.lower().split("."))]
        if len(main) > 1:
            main = [path for path in main if _has_values(found[path])] or main
        chosen = self._choose(list(found), main)
        return chosen, found.get(chosen, [])

    def inner(self, path: str, records: list[Record]) -> tuple[str, list[Record]]:
        """Return a path and flat records: these, or else those of a list inside each of them."""
        records = [self.flat(_unwrapped(record or {})) for record in records]
        inside: dict[str, list[Any]] = {}
        for record in records:
            if list in map(type, record.values()):
                for key, value in record.items():
                    if isinstance(value, list):
                        inside.setdefault(key, []).extend(value)
        if inside:
            self._refuse_stray_lists(records, inside)
        keys = {
            key if path == TOP else f"{path}.{key}": key
            for key, items in inside.items()
            if _is_records(items) and _has_values(items)
        }
        above = [_without_lists(record) for record in records] if inside else records
        likely = [path, *keys] if not keys or _is_table(above) else list(keys)
        chosen = self._choose(list(dict.fromkeys([*likely, *keys])), likely)
        if unread := [key for key, items in inside.items() if items and key != keys.get(chosen)]:
            self.notes.say(f"Left out the lists under {listed(unread)}.")
        if chosen in keys:
            self._check_depth(chosen)
            lists = [record.get(keys[chosen]) for record in records]
            return self.inner(chosen, self._joined(path, above, lists))
        if self.sheet is not None and not self.has_sheet:
            raise self._unknown([path, *keys])
        if path != TOP:
            self.notes.say(f"Read the records under {quoted(path)}.")
        return path, above

    def flat(self, record: Record, prefix: str = "") -> Record:
        """Replace the objects inside a record by fields with dotted names."""
        if not prefix and dict not in map(type, record.values()):
            return record
        self._check_depth(prefix)
        fields: Record = {}
        for key, value in record.items():
            name = prefix + key
            more = self.flat(value, name + ".") if isinstance(value, dict) else {name: value}
            if not fields.keys().isdisjoint(more):
                raise DataError(f"{self.name}: a record has the key {quoted(name)} twice.")
            fields.update(more)
        return fields

    def _refuse_stray_lists(self, records: list[Record], inside: dict[str, list[Any]]) -> None:
        """Refuse a list in a column of numbers, where leaving it out would lose a count."""
        cells = (pair for record in records for pair in record.items() if inside.get(pair[0]))
        for key, value in cells:
            if isinstance(value, str) and _has_values(value):
                row = [isinstance(record.get(key), list) for record in records].index(True) + 1
                raise DataError(
                    f"{self.name}, row {row}: {quoted(key)} is a list, but not in other rows."
                )

    def _check_depth(self, path: str) -> None:
        if len(path) > _LONGEST_PATH:
            raise DataError(f"{self.name} is nested too deeply, under {quoted(path)}.")

    def _choose(self, paths: list[str], likely: list[str]) -> str:
        """Return the list that sheet= names or leads through, or else the only likely one."""
        if self.sheet is not None:
            wanted = f".{str(self.sheet).strip().casefold()}."
            dotted = {path: f".{path.casefold()}." for path in paths}
            named = (
                [path for path in paths if dotted[path] == wanted]
                or [path for path in paths if dotted[path].endswith(wanted)]
                or [path for path in paths if wanted in dotted[path]]
            )
            self.has_sheet |= bool(named)
            likely = named or [p for p in paths if wanted.startswith(dotted[p])][-1:] or likely
            if len(likely) > 1 and not self.has_sheet:
                raise self._unknown(paths)
        if len(likely) > 1:
            raise OptionError(
                f"{self.name} has several lists of records: {listed(likely, most=30)}. "
                "Choose one with sheet= (--sheet)."
            )
        return likely[0] if likely else ""

    def _unknown(self, paths: list[str]) -> OptionError:
        shown = [terminal_text(path)[:100] for path in paths[:1000]]
        return OptionError(f"{self.name}: {unknown('sheet', self.sheet, shown)}")

    def _lists(self, value: Any, path: str) -> Iterator[tuple[str, list[Any]]]:
        """Yield whatever could be a table, as records."""
        self._check_depth(path)
        if isinstance(value, list):
            if _is_records(value):
                yield path, value
                return
            if _is_rows(value):
                if all(isinstance(cell, str) and kind_of(cell) == "text" for cell in value[0]):
                    yield path, self._named(value[0], value[1:])
                return
            value = {str(at): item for at, item in enumerate(value) if _is_nested(item)}
        elif not isinstance(value, dict):
            return
        elif (records := self._object_table(value, path)) is not None:
            yield path, records
            value = {key: item for key, item in value.items() if _is_records(item)}
        for key, item in value.items():
            below = f"{path}.{key}" if path else key
            if _is_rows(item) and (headers := _headers(value)):
                yield below, _with_index(self._named(headers, item), value.get("index"))
            elif _is_nested(item):
                yield from self._lists(item, below)

    def _object_table(self, value: Record, path: str) -> list[Record] | None:
        """Read an object of columns, or one that is keyed by date."""
        if _is_dates(value) and not any(isinstance(item, list) for item in value.values()):
            rows = [item if isinstance(item, dict) else {"value": item} for item in value.values()]
            return _with_index(rows, list(value))
        first = next(iter(value.values()), None)
        if _is_index(first) and all(map(_is_index, value.values())):
            index = list(dict.fromkeys(itertools.chain(*value.values())))
            check_size(self.name, len(index), len(value))
            rows = [{key: column.get(at) for key, column in value.items()} for at in index]
            return _with_index(rows, index)
        columns = {key: item for key, item in value.items() if _is_cells(item) and item}
        if len(columns) < 2 or any(map(_is_rows, value.values())):
            return None
        if len(set(map(len, columns.values()))) == 1:
            return self._named(list(columns), list(zip(*columns.values(), strict=True)))
        has_dates = any(_kind(column[:_SAMPLE]) == "date" for column in columns.values())
        if has_dates and not path and not any(map(_is_records, value.values())):
            lengths = listed(list(columns), lambda key: f"{quoted(key)} has {len(columns[key]):,}")
            raise DataError(f"{self.name}: the columns differ in length: {lengths}.")
        return None

    def _named(self, headers: list[str], rows: list[Any]) -> list[Record]:
        check_size(self.name, len(rows), len(headers))
        if len(set(headers)) < len(headers):
            raise DataError(f"{self.name} names a column twice: {listed(headers)}.")
        for number, row in enumerate(rows, start=1):
            if len(row) != len(headers):
                raise DataError(
                    f"{self.name}, row {number}: it has {counted(len(row), 'value')} for "
                    f"{counted(len(headers), 'column')}."
                )
        return [dict(zip(headers, row, strict=True)) for row in rows]

    def _joined(self, path: str, above: list[Record], lists: list[Any]) -> list[Record]:
        """Give the records of each list the fields of the record that holds it."""
        lists = [items if isinstance(items, list) else [] for items in lists]
        if empty := sum(not items for items in lists):
            self.notes.say(f"Skipped {counted(empty, 'record')} with no list of records inside.")
        # A region's total, repeated on each of its rows, would be taken for counts and summed.
        totals = [
            name
            for name, cells in _samples(above).items()
            if mentions(name, _COUNT_WORDS) and _kind(cells) == "number"
        ]
        if totals:
            self.notes.say(f"Left out {listed(totals)}, which would repeat on every row.")
        cells = text = 0
        for record, items in zip(above, lists, strict=True):
            cells += len(record) * len(items)
            text += sum(len(str(value)) for value in record.values()) * len(items)
        limits.check_limit(self.name, cells, limits.MAX_JSON_CELLS, "cells")
        limits.check_limit(self.name, text, self.most_text, "bytes when unpacked")
        lists = [[_unwrapped(item or {}) for item in items] for items in lists]
        taken, dropped = {key for items in lists for item in items for key in item}, set(totals)
        rows = []
        for record, items in zip(above, lists, strict=True):
            shared = {
                f"{path}.{key}" if key in taken else key: value
                for key, value in record.items()
                if key not in dropped
            }
            rows += [shared | item for item in items]
        return rows


def check_size(name: str, rows: int, columns: int) -> None:
    """Refuse a table of this size before it is built."""
    limits.check_limit(name, columns, limits.MAX_COLUMNS, "columns")
    limits.check_limit(name, rows * columns, min(limits.MAX_CELLS, limits.MAX_JSON_CELLS), "cells")


def _is_nested(value: Any) -> bool:
    return isinstance(value, dict | list)


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and set(map(type, value)) - {type(None)} == {dict}


def _is_rows(value: Any) -> bool:
    return isinstance(value, list) and set(map(type, value)) == {list} and not _is_records(value[0])


def _is_cells(value: Any) -> bool:
    return isinstance(value, list) and set(map(type, value)).isdisjoint({dict, list})


def _is_dates(keys: Record) -> bool:
    return bool(keys) and all(kind_of(key) == "date" for key in keys)


def _is_index(value: Any) -> bool:
    """Tell a column whose cells are keyed by row number or date, as pandas writes by default."""
    if not isinstance(value, dict) or not value or not _is_cells(list(value.values())):
        return False
    return all(map(str.isdecimal, value)) or _is_dates(value)


def _headers(envelope: Record) -> list[str]:
    """Return the column names that stand beside rows which are bare lists."""
    columns = envelope.get("columns") or envelope.get("fields")
    if isinstance(meta := envelope.get("meta"), dict) and isinstance(meta.get("view"), dict):
        columns = meta["view"].get("columns")  # Socrata's export
    return [
        str(column.get("name") or column.get("id")) if isinstance(column, dict) else str(column)
        for column in (columns if isinstance(columns, list) else [])
    ]


def _with_index(records: list[Record], index: Any) -> list[Record]:
    """Add the rows' labels as a column, unless they only number the rows of a dated table."""
    if not _is_cells(index) or len(index) != len(records):
        return records
    is_numbered = all(str(label).isdecimal() and len(label) < 8 for label in index)
    if is_numbered and any(itertools.starmap(_is_time, _samples(records).items())):
        return records
    name = "day" if is_numbered else "index"
    name += "_" * any(name in record for record in records)
    return [{name: label} | record for label, record in zip(index, records, strict=True)]


def _unwrapped(record: Record) -> Record:
    """Return the fields of an ArcGIS or GeoJSON feature, without its geometry."""
    for key in ("attributes", "properties"):
        if isinstance(record.get(key), dict) and record.keys() - _FEATURE == {key}:
            return {"id": record["id"]} | record[key] if "id" in record else record[key]
    return record


def _without_lists(record: Record) -> Record:
    return {key: value for key, value in record.items() if not isinstance(value, list)}


def _samples(records: list[Record]) -> dict[str, list[Any]]:
    samples: dict[str, list[Any]] = {}
    for record in records[:: len(records) // _SAMPLE + 1]:
        for key, value in record.items():
            samples.setdefault(key, []).append(value)
    return samples


def _kind(cells: list[Any]) -> Kind:
    return main_kind(cell for cell in cells if isinstance(cell, str))


def _is_time(name: str, cells: list[Any]) -> bool:
    return mentions(name, _TIME_WORDS) or _kind(cells) == "date"


def _is_table(records: list[Record]) -> bool:
    """Tell records that could be counts or cases themselves: their times differ, beside more."""
    samples = _samples(records)
    times = [cells for name, cells in samples.items() if _is_time(name, cells)]
    return len(times) < len(samples) and any(len(set(cells)) > 1 for cells in times)


def _has_values(value: Any) -> bool:
    """Tell a table from a list of remarks or links: it holds a number or a date."""
    if isinstance(value, str):
        return kind_of(value) in ("date", "number")
    if not _is_nested(value):
        return False
    return any(map(_has_values, value.values() if isinstance(value, dict) else value))
