"""Any source to a table of text cells."""

from pathlib import Path
from typing import Any

import pandas as pd

from epibayes.data.examples import EXAMPLES, example
from epibayes.data.notes import Notes
from epibayes.data.reader.bytes.decoding import as_utf8
from epibayes.data.reader.bytes.sources import read_bytes
from epibayes.data.reader.table.delimited import read_delimited
from epibayes.data.reader.table.frames import read_frame, read_parquet
from epibayes.data.reader.table.json_text import is_json, read_json
from epibayes.data.reader.table.text_table import Table
from epibayes.data.reader.table.workbooks import WORKBOOK_MARKS, read_workbook
from epibayes.errors import OptionError


def example_or(source: Any) -> Any:
    """Return the built-in series that `source` names, unless a file has that name."""
    if isinstance(source, str) and source in EXAMPLES and not Path(source).is_file():
        return example(source)
    return source


def load_table(source: Any, encoding: str | None, sheet: str | None, notes: Notes) -> Table:
    """Tell the kind of a source from its first bytes, and read it."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return read_frame(source)
    name, content = read_bytes(source)
    if content.startswith(WORKBOOK_MARKS):
        return read_workbook(name, content, sheet, notes)
    is_parquet = content.startswith(b"PAR1")
    if not is_parquet:
        content = as_utf8(name, content, encoding, notes)
    if is_json(content):
        return read_json(name, content, sheet, notes)
    if sheet is not None:
        raise OptionError(f"{name} is not a workbook or JSON, so sheet= (--sheet) does not apply.")
    return read_parquet(name, content) if is_parquet else read_delimited(name, content, notes)


def read_table(
    source: Any, *, encoding: str | None = None, sheet: str | None = None
) -> pd.DataFrame:
    """Read a table as text, without giving its cells any meaning.

    Parameters
    ----------
    source : path, address, "-", open file, DataFrame or Series
        As for `read_counts`. Titles, footnotes and empty rows are left out.
    encoding : str, optional
        The encoding of a text file, where it is not detected rightly.
    sheet : str, optional
        The sheet of a workbook that has several, or the key of one list of records in JSON.

    Returns
    -------
    pandas.DataFrame
        Trimmed text, empty where a cell is blank, indexed by the file's row numbers.
        ``attrs`` holds the ``source``'s name for messages, and ``notes``.
    """
    notes = Notes()
    table = load_table(example_or(source), encoding, sheet, notes)
    columns = {name: table.cells(name) for name in table.columns}
    frame = pd.DataFrame(
        {name: cells.distinct.take(cells.codes).to_pandas() for name, cells in columns.items()}
    )
    frame.index = pd.Index(table.rows + table.first_row, name="row")
    frame.attrs.update(source=table.source, notes=notes.sentences)
    notes.warn()
    return frame
