"""Finished tasks on disk: one JSON file each, named after the task's inputs."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from epibayes.errors import OptionError
from epibayes.files import StrPath, expanded, is_writable, write_text
from epibayes.tagged_json import decode, encode
from epibayes.workflows.tasks.fingerprints import Fingerprints


class TaskStore:
    """The results of one function, kept in a folder."""

    def __init__(self, folder: StrPath, function: Callable[..., Any]) -> None:
        self.folder, self._function = expanded(folder), function
        self._fingerprints = Fingerprints()
        if "<" in getattr(function, "__qualname__", ""):
            raise OptionError(
                f"{function!r} cannot be told from others. Define it at the top of a module."
            )
        if not is_writable(self.folder):
            raise OptionError(f"Cannot keep finished tasks in {self.folder}: it is not writable.")

    def path(self, arguments: Mapping[str, Any]) -> Path:
        """Return the file of the task with these arguments."""
        key = self._fingerprints.of([self._function, dict(sorted(arguments.items()))])
        return self.folder / f"{key}.json"


def save(path: Path, result: Any) -> None:
    """Write a result made of plain values, arrays and frames."""
    write_text(path, json.dumps(encode(result, _refuse)))


def load(path: Path) -> Any:
    """Read a result. A file that is absent or damaged raises LookupError."""
    try:
        return decode(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError, LookupError, EOFError, RecursionError) as error:
        raise LookupError(path) from error


def _refuse(value: Any) -> Any:
    raise OptionError(
        f"A task's result cannot be kept on disk with a {type(value).__name__} in it. Use numbers, "
        "text, dates, lists, dicts, NumPy arrays and pandas objects."
    )
