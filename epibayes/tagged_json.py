"""Plain values, dates, arrays and frames as JSON, so that nothing need be unpickled.

Saved fits hold this form: add kinds to it, and change none.
"""

import base64
import datetime
import io
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd


def encode(value: Any, other: Callable[[Any], Any]) -> Any:
    """Return JSON in which every list is [kind, *parts]. `other` spells out any unknown type."""

    def tagged(kind: str, *parts: Any) -> list[Any]:
        return [kind, *(encode(part, other) for part in parts)]

    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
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


def decode(value: Any, other: Callable[..., Any] | None = None) -> Any:
    """Undo `encode`. `other` gets, decoded, what the `other` of `encode` returned."""
    if not isinstance(value, list):
        return value
    build = other if other and value[0] == "other" else _BUILDERS[value[0]]
    return build(*(decode(part, other) for part in value[1:]))
