"""Typed tables: a DataFrame, a Series or a Parquet file."""

from typing import Any

import pandas as pd
import pyarrow as pa

from epibayes.data import limits
from epibayes.data.gridding import label
from epibayes.data.notes import quoted
from epibayes.data.reader.table.cells import main_kind
from epibayes.data.reader.table.text_table import Table, new_table
from epibayes.errors import DataError


def read_frame(data: pd.DataFrame | pd.Series) -> Table:
    """Read a pandas object. Its rows are numbered from 0, as ``iloc`` numbers them."""
    source = f"the {type(data).__name__}"
    if isinstance(data, pd.Series):
        frame = data.to_frame("counts" if data.name is None else data.name)
        needs_index = main_kind(map(str, data.iloc[:100])) != "date"
    else:
        frame = data
        # An unnamed index of integers is only what is left of earlier row numbers.
        needs_index = frame.index.names != [None] or frame.index.dtype.kind not in "iu"
    headers = [_header(name) for name in frame.columns]
    columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    for level in reversed(range(frame.index.nlevels if needs_index else 0)):
        values = frame.index.get_level_values(level)
        unnamed = "day" if values.dtype.kind in "iuf" else "index"
        header = str(values.name)
        if values.name is None:
            other = "day number" if isinstance(data, pd.Series) else "interval"
            header = other if unnamed in headers else unnamed
        if header not in headers:
            headers.insert(0, header)
            columns.insert(0, values.to_series())
    return new_table(source, headers, [_arrow(column) for column in columns], first_row=0)


def _header(name: Any) -> str:
    return " ".join(map(label, name)) if isinstance(name, tuple) else label(name)


def _arrow(column: pd.Series) -> pa.ChunkedArray:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.end_time.dt.normalize()
    try:
        values = pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):  # cells of mixed types
        values = pa.array(["" if pd.isna(cell) is True else str(cell) for cell in column])
    return _encodable(values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values]))


def _encodable(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Turn the types that Arrow cannot dictionary-encode into text."""
    kind = column.type
    if pa.types.is_null(kind) or pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType):
        texts = ["" if cell is None else str(cell) for cell in column.to_pylist()]
        return pa.chunked_array([texts], pa.string())
    return column


def read_parquet(name: str, content: bytes) -> Table:
    """Read a Parquet file, once its footer shows that it is within the limits."""
    import pyarrow.parquet

    try:
        footer = pyarrow.parquet.read_metadata(pa.BufferReader(content))
        size = sum(footer.row_group(at).total_byte_size for at in range(footer.num_row_groups))
        limits.check_limit(name, size, limits.MAX_FILE_BYTES, "bytes when unpacked")
        limits.check_limit(name, footer.num_rows * footer.num_columns, limits.MAX_CELLS, "cells")
        # Text stays encoded, or one long cell repeated in every row would fill the memory.
        body = pyarrow.parquet.ParquetFile(
            pa.BufferReader(content), read_dictionary=footer.schema.names
        ).read()
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"{name} cannot be read as Parquet ({quoted(error, 120)}).") from None
    headers = ["index" if n.startswith("__index_level_") else n for n in body.column_names]
    return new_table(name, headers, [_encodable(column) for column in body.columns], first_row=1)
