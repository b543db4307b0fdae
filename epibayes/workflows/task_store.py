"""Finished tasks on disk: one JSON file each, named after the task's inputs."""

import base64
import dataclasses
import datetime
import functools
import hashlib
import io
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epibayes.errors import OptionError
from epibayes.files import StrPath, is_writable, write_text
from epibayes.version import __version__


class TaskStore:
    """The results of one function, kept in a folder."""

    def __init__(self, folder: StrPath, function: Callable[..., Any]) -> None:
        self.folder, self._function = Path(folder).expanduser(), _describe(function)
        if not is_writable(self.folder):
            raise OptionError(f"Cannot keep finished tasks in {self.folder}: it is not writable.")

    def path(self, arguments: Mapping[str, Any]) -> Path:
        """Return the file of the task with these arguments."""
        inputs = [__version__, self._function, _encode(dict(sorted(arguments.items())), _describe)]
        return self.folder / f"{hashlib.sha256(json.dumps(inputs).encode()).hexdigest()[:32]}.json"


def save(path: Path, result: Any) -> None:
    """Write a result made of plain values, arrays and frames."""
    write_text(path, json.dumps(_encode(result, _refuse)))


def load(path: Path) -> Any:
    """Read a result. A file that is absent or damaged raises LookupError."""
    try:
        return _decode(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError, LookupError, EOFError, RecursionError) as error:
        raise LookupError(path) from error


def _refuse(value: Any) -> Any:
    raise OptionError(
        f"A task's result cannot be kept on disk with a {type(value).__name__} in it. Use numbers, "
        "text, dates, lists, dicts, NumPy arrays and pandas objects."
    )


def _describe(value: Any) -> Any:
    """Spell out an input that is hashed and never read back."""
    if isinstance(value, functools.partial):
        return _encode([value.func, value.args, value.keywords], _describe)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return [type(value).__qualname__, _encode(fields, _describe)]
    if hasattr(value, "to_dict"):
        return [type(value).__qualname__, _encode(value.to_dict(), _describe)]
    # The name of a closure or a bound method does not tell what it will compute.
    name = getattr(value, "__qualname__", "<>")
    if "<" not in name and not hasattr(value, "__self__"):
        return f"{value.__module__}.{name}"
    raise OptionError(
        f"Finished tasks are found by their inputs, and {value!r} cannot be told from others. Use "
        "plain values, dataclasses and functions defined at the top of a module."
    )


def _encode(value: Any, other: Callable[[Any], Any]) -> Any:
    """Return JSON in which every list is [kind, *parts]."""

    def tagged(kind: str, *parts: Any) -> list[Any]:
        return [kind, *(_encode(part, other) for part in parts)]

    if isinstance(value, np.number | np.bool_):
        value = value.item()
    match value:
        case None | bool() | int() | float() | str():
            return value
        case Mapping():
            return tagged("dict", *value.items())
        case list() | tuple():
            return tagged("list" if isinstance(value, list) else "tuple", *value)
        case datetime.date():
            is_time = isinstance(value, datetime.datetime)
            return tagged("timestamp" if is_time else "date", value.isoformat())
        case np.ndarray() if value.dtype.hasobject:
            return tagged("objects", value.shape, *value.ravel())
        case np.ndarray():
            np.save(buffer := io.BytesIO(), value.copy(order="C"), allow_pickle=False)
            return tagged("array", base64.b64encode(buffer.getvalue()).decode())
        case pd.MultiIndex():
            return tagged("levels", *map(value.get_level_values, range(value.nlevels)))
        case pd.Index():
            return tagged("index", value.to_numpy(), str(value.dtype), value.name)
        case pd.Series():
            cells = (value.to_numpy(), str(value.dtype))
            return tagged("series", *cells, value.name, value.index, value.attrs)
        case pd.DataFrame():
            columns = [(column.to_numpy(), str(column.dtype)) for _, column in value.items()]
            return tagged("frame", columns, value.columns, value.index, value.attrs)
    return ["na"] if value is pd.NA else ["other", other(value)]


def _series(values: Any, dtype: str, name: Any, index: pd.Index, attrs: Any) -> pd.Series:
    series = pd.Series(values, index=index, dtype=dtype, name=name)
    series.attrs = attrs
    return series


def _frame(columns: list[Any], names: pd.Index, index: pd.Index, attrs: Any) -> pd.DataFrame:
    by_place = {i: pd.Series(values, dtype=dtype) for i, (values, dtype) in enumerate(columns)}
    frame = pd.DataFrame(by_place, index=range(len(index))).set_axis(index).set_axis(names, axis=1)
    frame.attrs = attrs
    return frame


_BUILDERS: dict[str, Callable[..., Any]] = {
    "dict": lambda *pairs: dict(pairs),
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "objects": lambda shape, *items: np.fromiter(items, object, len(items)).reshape(shape),
    "array": lambda text: np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False),
    "levels": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "index": lambda values, dtype, name: pd.Index(values, dtype=dtype, name=name),
    "series": _series,
    "frame": _frame,
    "na": lambda: pd.NA,
}


def _decode(value: Any) -> Any:
    return _BUILDERS[value[0]](*map(_decode, value[1:])) if isinstance(value, list) else value
