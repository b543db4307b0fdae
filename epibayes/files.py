"""Where files go, and writing them so that a failure never costs the user what was there."""

import getpass
import hashlib
import os
import shutil
import stat
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import platformdirs

from epibayes.errors import OptionError
from epibayes.text import csv_text

if TYPE_CHECKING:
    import pandas as pd

StrPath = str | os.PathLike[str]
_FOLDER_VARIABLES = ("EPIBAYES_CACHE", "EPIBAYES_DATA", "XDG_CACHE_HOME")
_MOST_LINKS = 40  # as in Linux


def expanded(path: StrPath) -> Path:
    """Return a path with a leading ``~`` or ``~user`` spelt out."""
    try:
        return Path(path).expanduser()
    except RuntimeError:
        first, *rest = Path(path).parts
        if rest and not os.path.lexists(first):
            raise OptionError(f"{path} begins with {first}, which is no home folder.") from None
        return Path(path)  # a name such as ~draft.html


@contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """Yield a scratch file whose content goes to `path` only if the block succeeds.

    A file is swapped in whole, at the end of any symbolic links, and keeps the permissions of the
    one that it replaces. A pipe or a device is written into.
    """
    target = expanded(path)
    try:
        with _pouring(target) if _is_stream(target) else _swapping(target) as scratch:
            yield scratch
    except OSError as error:
        raise _cannot_write(target, error.strerror or error) from error


def _cannot_write(target: Path, reason: object) -> OptionError:
    return OptionError(f"Cannot write {target}: {reason}.")


def _is_stream(target: Path) -> bool:
    """Tell a pipe or a device from a file, new or old. Refuse a folder and a read-only file."""
    if _descriptor(target) is not None:
        return True
    try:
        mode = target.stat().st_mode
    except FileNotFoundError:
        return False
    if stat.S_ISDIR(mode):
        raise _cannot_write(target, "it is a folder. Name the file to write")
    if not os.access(target, os.W_OK):  # a swap would ask only the folder's leave
        raise _cannot_write(target, "it is read-only")
    return not stat.S_ISREG(mode)


def _descriptor(path: Path) -> int | None:
    """Return the open file of this process that a path such as /dev/stdout names."""
    for _ in range(_MOST_LINKS):
        if path.name.isdecimal() and _real(path.parent) == _real("/dev/fd"):
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


def _real(path: StrPath) -> Path:
    return Path(os.path.realpath(path))  # Path.resolve raises RuntimeError on a loop of links


@contextmanager
def _swapping(target: Path) -> Iterator[Path]:
    file = _real(target)
    file.parent.mkdir(parents=True, exist_ok=True)
    scratch = file.with_name(f".{uuid.uuid4().hex}{target.suffix[:20]}")
    # The old file may be private, so its successor is until it has the same permissions.
    scratch.touch(0o600 if file.exists() else 0o666, exist_ok=False)
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())  # a network disk may only now say that it is full
        _copy_permissions(file, scratch)
        scratch.replace(file)
    finally:
        scratch.unlink(missing_ok=True)


def _copy_permissions(old: Path, new: Path) -> None:
    """Copy the group, the mode, any access list and the owner, each as far as is allowed."""
    try:
        status = old.stat()
    except FileNotFoundError:
        return
    with suppress(OSError, AttributeError):  # Windows has no chown
        os.chown(new, -1, status.st_gid)
    with suppress(OSError):
        shutil.copystat(old, new)
    with suppress(OSError):
        os.utime(new)  # copystat brought the old times
    with suppress(OSError, AttributeError):
        os.chown(new, status.st_uid, -1)


@contextmanager
def _pouring(target: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="epibayes-") as folder:
        scratch = Path(folder, target.name)
        yield scratch
        # Opened by name, a file that standard output is sent to would lose what it holds.
        if (descriptor := _descriptor(target)) is not None:
            for printed in filter(None, (sys.stdout, sys.stderr)):
                printed.flush()
        place = target if descriptor is None else descriptor
        with scratch.open("rb") as content, open(place, "wb", closefd=place is target) as stream:
            shutil.copyfileobj(content, stream)


def write_bytes(path: StrPath, content: bytes) -> Path:
    """Write bytes as `replacing` does, and return the path."""
    with replacing(path) as scratch:
        scratch.write_bytes(content)
    return expanded(path)


def write_text(path: StrPath, text: str) -> Path:
    """Write UTF-8 text as `replacing` does, and return the path."""
    return write_bytes(path, text.encode())


def check_folder(folder: StrPath) -> Path:
    """Refuse, before any long work, a folder that results could not be written to."""
    path = expanded(folder)
    nearest = next(filter(os.path.exists, (path, *_real(path).parents)))
    if not is_writable(nearest):
        raise OptionError(f"Cannot write results to {path}: {nearest} is not a writable folder.")
    return path


def check_file(file: StrPath) -> Path:
    """Refuse, before any long work, a file that could not be written. A pipe or device passes."""
    path = expanded(file)
    try:
        if not _is_stream(path):
            check_folder(_real(path).parent)
    except OSError as error:
        raise _cannot_write(path, error.strerror or error) from error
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


def folder_named_by(variable: str) -> Path | None:
    """Return the folder that an environment variable names; None if it is unset or empty.

    ``~`` and ``$NAME`` are spelt out. The whole path is put back in the variable, so that it means
    the same after a change of folder, and to workers.
    """
    if not (value := os.environ.get(variable)):
        return None
    try:
        folder = expanded(os.path.expandvars(value)).absolute()
    except (OptionError, OSError) as error:
        raise OptionError(f"{variable} names no folder: {error}") from None
    os.environ[variable] = str(folder)
    return folder


def cache_folder(name: str) -> Path:
    """Return a writable folder of the cache.

    It lies under ``$EPIBAYES_CACHE`` or the user's cache folder, or, where that cannot be
    written, in a private folder among the temporary files.
    """
    folder = Path(folder_named_by("EPIBAYES_CACHE") or _users_cache(), name)
    if folder.is_absolute() and is_writable(folder):  # with no home, it still begins with ~
        return folder
    try:
        spare = _private_temporary_folder() / name
        spare.mkdir(exist_ok=True)
    except OSError as error:
        raise OptionError(
            f"Cannot write to the cache {folder}, or among the temporary files: "
            f"{error.strerror or error}. Set EPIBAYES_CACHE to a folder with room."
        ) from error
    return spare


def _users_cache() -> str:
    folder_named_by("XDG_CACHE_HOME")  # platformdirs takes it as it stands
    return platformdirs.user_cache_dir("epibayes")


def is_writable(folder: Path) -> bool:
    """Make the folder if need be, and say whether files can be created in it."""
    try:
        _real(folder).mkdir(parents=True, exist_ok=True)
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
    """Fix the folders that the environment names, before the working folder can change.

    Where the home is read-only, also give PyTensor and ArviZ folders that they can write. Without
    one, neither can be imported.
    """
    for variable in _FOLDER_VARIABLES:
        with suppress(OptionError):  # it is raised again where the folder is needed
            folder_named_by(variable)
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
