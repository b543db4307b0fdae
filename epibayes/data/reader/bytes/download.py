"""Fetch a file from an address into the cache."""

import hashlib
import re
from pathlib import Path
from urllib.parse import urlsplit

from epibayes.errors import DataError, OptionError
from epibayes.files import cache_folder, checksum, replacing
from epibayes.text import shown_address

SILENCE_SECONDS = 30.0
TOTAL_SECONDS = 1800.0


def is_address(source: object) -> bool:
    """Tell whether a source is an http or https address."""
    return isinstance(source, str) and source.lower().startswith(("http://", "https://"))


def fetch(address: str, sha256: str | None = None) -> Path:
    """Download a file and return where it lies in the cache.

    Parameters
    ----------
    address : str
        An http or https address.
    sha256 : str, optional
        The file's checksum. With it, a cached copy that matches is used with no network, and a
        download that differs is refused. Without it the file is fetched anew every time, since
        surveillance files change.

    Returns
    -------
    pathlib.Path
        A file in ``downloads`` under ``$EPIBAYES_CACHE``, or else under the user's cache folder.
    """
    if not is_address(address):
        shown = shown_address(str(address))
        raise OptionError(f"An address begins with http:// or https://; {shown!r} does not.")
    if not _is_valid(address):
        raise OptionError(
            f"{shown_address(address)} is not a valid address. Check its host and port, and write "
            "any / ? or # in a password as %2F, %3F or %23."
        )
    if sha256 is not None and not re.fullmatch(r"[0-9a-fA-F]{64}", str(sha256)):
        raise OptionError(f"sha256 must be 64 hexadecimal digits, not {sha256!r}.")
    expected = sha256.lower() if sha256 else None
    path = cache_folder("downloads") / _cache_name(address, expected)
    if expected and checksum(path) == expected:
        return path
    with replacing(path) as scratch:
        _download(address, scratch)
        if expected and (found := checksum(scratch)) != expected:
            raise DataError(
                f"{shown_address(address)} is not the file expected: its SHA-256 checksum is "
                f"{found}, not {expected}. If the change is meant, update the checksum, or "
                "download the file and pass its path (--data)."
            )
    return path


def _is_valid(address: str) -> bool:
    try:
        parts = urlsplit(address)
        return bool(parts.hostname) and parts.port != 0
    except ValueError:  # its message may quote the password
        return False


def _cache_name(address: str, sha256: str | None) -> str:
    last_part = shown_address(address).partition("//")[2].partition("/")[2].rpartition("/")[2]
    key = sha256 or hashlib.sha256(address.encode(errors="replace")).hexdigest()
    return f"{key[:16]}-{re.sub(r'[^A-Za-z0-9._-]', '_', last_part)[-80:].strip('.') or 'data'}"


def _download(address: str, target: Path) -> None:
    from epibayes.data.reader.bytes import transfer  # slow to import, and most files are local

    name = shown_address(address)
    if reason := transfer.attempt(address, name, target, SILENCE_SECONDS, TOTAL_SECONDS):
        raise DataError(
            f"Cannot download {name}: {reason}. Get that file another way and pass its path in "
            "place of the address (for a study, with --data)."
        )
