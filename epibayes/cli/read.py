"""``epibayes read``: the series as understood."""

from typing import Any

import click

from epibayes.cli.common import Keywords
from epibayes.cli.reading_options import reading_options, say_notes
from epibayes.text import csv_text, terminal_text

_CELLS_AT_ONCE = 2_000_000


@click.command("read")
@click.argument("data")
@reading_options
@click.option(
    "--by",
    metavar="COLUMN",
    help="Print a column for each value of COLUMN; 'columns' prints every column of counts.",
)
def command(data: str, reading: Keywords, by: str | None) -> None:
    """Print new counts as they are understood, as CSV: date,count.

    DATA is a CSV, TSV, JSON, Parquet, xlsx, xls or ods file (plain or packed), an address, - for
    standard input, or a built-in example such as nyc_cases.
    """
    from epibayes.data.reading import read_counts

    counts = read_counts(data, by=by, **reading)
    say_notes(counts)
    table = counts.to_frame("count") if by is None else counts
    click.echo(terminal_text(csv_text(table[:0], index=True)), nl=False)
    rows = max(_CELLS_AT_ONCE // table.shape[1], 1)
    for first in range(0, len(table), rows):
        click.echo(_lines(table.iloc[first : first + rows]), nl=False)


def _lines(table: Any) -> str:
    """Write rows of whole numbers with Arrow, which is many times quicker than pandas."""
    import pyarrow as pa
    import pyarrow.compute as pc

    cells = pa.array(table.to_numpy().ravel(), from_pandas=True).cast(pa.int64()).cast(pa.string())
    ends = range(0, table.size + 1, table.shape[1])
    rows = pc.binary_join(pa.ListArray.from_arrays(ends, cells.fill_null("")), ",").to_pylist()
    return "".join(
        f"{date},{row}\n" for date, row in zip(table.index.astype(str), rows, strict=True)
    )
