"""Run calamine in a process of its own, so that no workbook can end or stall ours.

Calamine holds a sheet as a full rectangle, and aborts when that does not fit in memory. Some damage
sends it into an endless loop. Python can catch neither.

This file is also the child's script. It imports nothing of the package, so it starts at once.
"""

import contextlib
import datetime
import faulthandler
import io
import itertools
import json
import sys
from collections.abc import Callable, Iterator
from typing import Any

Ask = Callable[..., Any]


class SheetError(Exception):
    """Calamine cannot read the workbook."""


@contextlib.contextmanager
def opened(content: bytes, memory: int, seconds: int) -> Iterator[Ask]:
    """Give a function that calls a method of `_Book` in the child, within these allowances."""
    import subprocess
    import tempfile

    # -P keeps this folder's numbers.py from hiding Python's own.
    command = [sys.executable, "-P", "-S", __file__, *map(str, sys.path)]
    pipe = subprocess.PIPE
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=log) as child,
    ):

        def ask(*request: Any, attached: bytes = b"") -> Any:
            assert child.stdin and child.stdout
            with contextlib.suppress(OSError):  # the log says why the child has gone
                child.stdin.write(json.dumps(request).encode() + b"\n" + attached)
                child.stdin.flush()
            if (reply := child.stdout.readline()).endswith(b"\n"):
                return json.loads(reply)
            child.wait()
            log.seek(0)
            raise _cause(log.read().decode(errors="replace"))

        try:
            ask(len(content), memory, seconds, attached=content)
            yield ask
        finally:
            child.kill()
            with contextlib.suppress(OSError):
                child.communicate()


def _cause(log: str) -> Exception:
    if any(sign in log for sign in ("memory allocation of", "MemoryError", "Cell limit exceeded")):
        return MemoryError()
    if "Timeout (" in log:
        return SheetError("reading it does not end")
    if "Cannot detect file format" in log:  # all that calamine says when it fails to open one
        return SheetError("it is damaged, too large, or another kind of document")
    last = log.strip().rpartition("\n")[2]
    return SheetError(last.partition(": ")[2] or "the reader stopped")


class _Book:
    def __init__(self, content: bytes) -> None:
        import python_calamine

        self.book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        self.sheet: Any = None

    def sheets(self) -> list[tuple[int, str, bool]]:
        """List the position, title and visibility of each sheet of cells."""
        from python_calamine import SheetTypeEnum, SheetVisibleEnum

        return [
            (at, sheet.name, sheet.visible == SheetVisibleEnum.Visible)
            for at, sheet in enumerate(self.book.sheets_metadata)
            if sheet.typ == SheetTypeEnum.WorkSheet
        ]

    def load(self, position: int) -> tuple[int, int, int]:
        """Turn to a sheet. Return its height, its first column, and the column after its last."""
        self.sheet = None  # frees the last one first
        self.sheet = sheet = self.book.get_sheet_by_index(position)
        start, end = sheet.start, sheet.end
        return (end[0] + 1, start[1], end[1] + 1) if start and end else (0, 0, 0)

    def rows(self, count: int) -> list[list[str]]:
        """Return the top rows as text, from the sheet's first filled column on."""
        rows = []
        for values in itertools.islice(self.sheet.iter_rows(), count) if count else ():
            is_empty = values.count("") == len(values)
            rows.append([] if is_empty else [_text(value) for value in values])
        return rows


def _text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)


def _serve() -> None:
    def reply(value: Any) -> None:
        faulthandler.cancel_dump_traceback_later()
        print(json.dumps(value), flush=True)

    size, memory, seconds = json.loads(sys.stdin.buffer.readline())
    # Windows has no such limits, and a lower one that is already set stays.
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    faulthandler.dump_traceback_later(seconds, exit=True)
    book = _Book(sys.stdin.buffer.read(size))
    reply(None)
    for line in sys.stdin.buffer:
        method, *arguments = json.loads(line)
        faulthandler.dump_traceback_later(seconds, exit=True)
        reply(getattr(book, method)(*arguments))


if __name__ == "__main__":
    sys.path += sys.argv[1:]
    _serve()
