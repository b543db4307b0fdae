"""A progress bar for a terminal or a notebook, which leaves nothing behind."""

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Takes the share of the work that is done, from 0 to 1.
Advance = Callable[[float], None]


@contextmanager
def progress_bar(description: str, shown: bool = True) -> Iterator[Advance]:
    """Show a bar while the block runs. Nothing is written where output is piped to a file."""
    if shown and "ipykernel" in sys.modules and sys.modules["IPython"].get_ipython():
        yield from _in_notebook(description)
    elif shown and sys.stderr.isatty():
        yield from _in_terminal(description)
    else:
        yield lambda share: None


def _in_terminal(description: str) -> Iterator[Advance]:
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(
        *columns, console=console.Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task(description, total=None)
        yield lambda share: bar.update(task, total=1, completed=share)


def _in_notebook(description: str) -> Iterator[Advance]:
    display = sys.modules["IPython.display"].display
    handle = display({"text/plain": description}, raw=True, display_id=True)
    last_drawn = 0.0

    def advance(share: float) -> None:
        nonlocal last_drawn
        if time.monotonic() - last_drawn > 0.2:
            last_drawn = time.monotonic()
            bar = f'{html.escape(description)} <progress value="{share:.3f}"></progress>'
            handle.update({"text/html": bar}, raw=True)

    try:
        yield advance
    finally:
        handle.update({"text/plain": ""}, raw=True)
