"""Finished tasks on disk: one JSON file each, named after the task's inputs."""

import dataclasses
import functools
import hashlib
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from epibayes.errors import OptionError
from epibayes.files import StrPath, is_writable, write_text
from epibayes.tagged_json import decode, encode
from epibayes.version import __version__


class TaskStore:
    """The results of one function, kept in a folder."""

    def __init__(self, folder: StrPath, function: Callable[..., Any]) -> None:
        self.folder, self._function = Path(folder).expanduser(), _describe(function)
        if not is_writable(self.folder):
            raise OptionError(f"Cannot keep finished tasks in {self.folder}: it is not writable.")

    def path(self, arguments: Mapping[str, Any]) -> Path:
        """Return the file of the task with these arguments."""
        inputs = [__version__, self._function, encode(dict(sorted(arguments.items())), _describe)]
        return self.folder / f"{hashlib.sha256(json.dumps(inputs).encode()).hexdigest()[:32]}.json"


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


def _describe(value: Any) -> Any:
    """Spell out an input that is hashed and never read back."""
    if isinstance(value, functools.partial):
        return encode([value.func, value.args, value.keywords], _describe)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return [type(value).__qualname__, encode(fields, _describe)]
    if hasattr(value, "to_dict"):
        return [type(value).__qualname__, encode(value.to_dict(), _describe)]
    # The name of a closure or a bound method does not tell what it will compute.
    name = getattr(value, "__qualname__", "<>")
    if "<" not in name and not hasattr(value, "__self__"):
        return f"{value.__module__}.{name}"
    raise OptionError(
        f"Finished tasks are found by their inputs, and {value!r} cannot be told from others. Use "
        "plain values, dataclasses and functions defined at the top of a module."
    )
