"""A path, an address or a stream to unpacked bytes. Kinds are told by content, not by name."""

import bz2
import gzip
import io
import lzma
import os
import sys
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from epibayes.data import limits
from epibayes.data.examples import EXAMPLES
from epibayes.data.notes import listed
from epibayes.data.reader.bytes.download import fetch, is_address
from epibayes.errors import DataError, OptionError
from epibayes.text import shown_address, shown_path

ZIP_MARK = b"PK\x03\x04"
_PACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def read_bytes(source: Any) -> tuple[str, bytes]:
    """Return a name for messages, and the unpacked content of a source."""
    name, content = _stored_bytes(source)
    try:
        return name, _unpacked(name, content)
    except _DAMAGE as error:
        raise DataError(f"{name} cannot be unpacked; is it cut short? ({error})") from None


def _stored_bytes(source: Any) -> tuple[str, bytes]:
    if isinstance(source, str) and source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise DataError("Nothing is piped to standard input. Give a file's path instead of -.")
        source, name = getattr(sys.stdin, "buffer", sys.stdin), "standard input"
    else:
        name = "the stream"
    if hasattr(source, "read"):
        return name, _at_most(name, source, limits.MAX_FILE_BYTES)
    if is_address(source):
        name, path = shown_address(source), fetch(source)
    elif isinstance(source, str | os.PathLike):
        name, path = shown_path(os.fspath(source))[:300], Path(source)
    else:
        raise OptionError(
            "The source must be a path, an address, an open file, a DataFrame or a Series, "
            f"not {type(source).__name__}."
        )
    try:
        with path.expanduser().open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            limits.check_limit(name, size, limits.MAX_FILE_BYTES, "bytes")
            # A pipe has no size to check beforehand.
            return name, file.read() if size else _at_most(name, file, limits.MAX_FILE_BYTES)
    except DataError:
        raise
    except FileNotFoundError:
        hint = "" if path.suffix else f" The built-in examples are {', '.join(EXAMPLES)}."
        raise DataError(f"There is no file {name}.{hint}") from None
    except (OSError, ValueError, RuntimeError) as error:
        raise DataError(f"Cannot read {name}: {getattr(error, 'strerror', error)}.") from None


def _at_most(name: str, stream: Any, limit: int, unit: str = "bytes") -> bytes:
    content = io.BytesIO()
    while piece := stream.read(1 << 22):
        content.write(piece.encode(errors="replace") if isinstance(piece, str) else piece)
        limits.check_limit(name, content.tell(), limit, unit)
    return content.getvalue()


def _unpacked(name: str, content: bytes) -> bytes:
    limit, unit = limits.unpacked_limit(len(content)), "bytes when unpacked"
    for mark, unpack in _PACKERS.items():
        if content.startswith(mark):
            with unpack(io.BytesIO(content)) as stream:
                return _at_most(name, stream, limit, unit)
    if not content.startswith(ZIP_MARK):
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [
            member
            for member in archive.namelist()
            if not member.endswith("/") and not member.startswith("__MACOSX/")
        ]
        if "[Content_Types].xml" in members or {"mimetype", "content.xml"} <= set(members):
            return content  # a workbook, which its own reader unpacks
        if len(members) != 1:
            raise DataError(
                f"{name} is an archive of several files ({listed(members)}). Unpack the one to "
                "read; if it is a spreadsheet, save it as xlsx or CSV."
            )
        limits.check_limit(name, archive.getinfo(members[0]).file_size, limit, unit)
        with archive.open(members[0]) as stream:
            return _at_most(name, stream, limit, unit)
