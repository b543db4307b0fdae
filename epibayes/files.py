"""Where files go, and writing them so that a failure never costs the user what was there."""

import getpass
import hashlib
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import platformdirs

from epibayes.errors import OptionError
from epibayes.text import csv_text

if TYPE_CHECKING:
    import pandas as pd

StrPath = str | os.PathLike[str]


@contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only if the block succeeds."""
    target = Path(path).expanduser()
    scratch = target.parent / f".{uuid.uuid4().hex}{target.suffix}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise OptionError(f"Cannot write {target}: {error.strerror or error}.") from error


def write_text(path: StrPath, text: str) -> Path:
    """Write UTF-8 text atomically and return the path."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")
    return Path(path).expanduser()


def check_folder(folder: StrPath) -> Path:
    """Refuse, before any long work, a folder that results could not be written to."""
    path = Path(folder).expanduser()
    nearest = next(place for place in (path, *path.absolute().parents) if place.exists())
    if not is_writable(nearest):
        raise OptionError(f"Cannot write results to {path}: {nearest} is not a writable folder.")
    return path


def write_table(path: StrPath, table: "pd.DataFrame") -> Path:
    """Write a frame, with its index if that has a name, as CSV."""
    named = any(name is not None for name in table.index.names)
    return write_text(path, csv_text(table, index=named, float_format="%.8g"))


def checksum(path: Path) -> str | None:
    """Return a file's SHA-256 checksum, or None if it cannot be read."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def cache_folder(name: str) -> Path:
    """Return a writable folder of the cache.

    It lies under ``$EPIBAYES_CACHE`` or the user's cache folder, or, where that cannot be
    written, in a private folder among the temporary files.
    """
    root = os.environ.get("EPIBAYES_CACHE") or platformdirs.user_cache_dir("epibayes")
    folder = Path(root) / name
    if not is_writable(folder):
        folder = _private_temporary_folder() / name
        folder.mkdir(exist_ok=True)
    return folder


def is_writable(folder: Path) -> bool:
    """Make the folder if need be, and say whether files can be created in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _private_temporary_folder() -> Path:
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    folder = Path(tempfile.gettempdir()) / f"epibayes-{user}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    # The cache holds machine code, so a folder that someone else could write is of no use.
    if hasattr(os, "getuid") and (status.st_uid != user or status.st_mode & 0o077):
        return Path(tempfile.mkdtemp(prefix="epibayes-"))
    return folder


def shelter_caches() -> None:
    """Give PyTensor and ArviZ folders that they can write, where the home is read-only.

    Without one, neither can be imported.
    """
    home = Path(os.path.expanduser("~"))  # noqa: PTH111 (Path.home raises where there is none)
    if os.access(home, os.W_OK) and home.is_dir():
        return
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "compiledir" not in flags:
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={cache_folder('pytensor')}".strip(
            ","
        )
    os.environ.setdefault("XDG_CACHE_HOME", str(cache_folder("libraries")))
    os.environ.setdefault("MPLCONFIGDIR", str(cache_folder("matplotlib")))
