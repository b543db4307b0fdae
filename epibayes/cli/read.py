"""``epibayes read``: the series as understood."""

import click

from epibayes.cli.common import Keywords
from epibayes.cli.reading_options import reading_options, say_notes
from epibayes.text import csv_text, terminal_text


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

    DATA is a CSV, TSV, xlsx or Parquet file (plain or packed), an address, - for standard input,
    or a built-in example such as nyc_cases.
    """
    from epibayes.data.reading import read_counts

    counts = read_counts(data, by=by, **reading)
    say_notes(counts)
    table = counts.to_frame("count") if by is None else counts
    text = csv_text(table.astype("Int64"), index=True)
    click.echo(terminal_text(text), nl=False)
