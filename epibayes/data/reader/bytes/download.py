"""Fetch a file from an address into the cache."""

import hashlib
import re
import time
from pathlib import Path
from urllib.parse import urlsplit

from epibayes.data import limits
from epibayes.errors import DataError, OptionError
from epibayes.files import cache_folder, checksum, replacing
from epibayes.text import terminal_text

SILENCE_SECONDS = 30.0
TOTAL_SECONDS = 1800.0


def is_address(source: object) -> bool:
    """Tell whether a source is an http or https address."""
    return isinstance(source, str) and source.lower().startswith(("http://", "https://"))


def shown_address(address: str) -> str:
    """Return an address for a message, without the user name and password it may hold."""
    return terminal_text(re.sub(r"(?<=//)[^/]*@", "", address, count=1))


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
        raise OptionError(f"An address begins with http:// or https://; {address!r} does not.")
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


def _cache_name(address: str, sha256: str | None) -> str:
    try:
        last_part = urlsplit(address).path.rpartition("/")[2]
    except ValueError as error:
        raise OptionError(f"{shown_address(address)} is not a valid address: {error}.") from None
    key = sha256 or hashlib.sha256(address.encode(errors="replace")).hexdigest()
    return f"{key[:16]}-{re.sub(r'[^A-Za-z0-9._-]', '_', last_part)[-80:].strip('.') or 'data'}"


def _download(address: str, target: Path) -> None:
    import requests  # slow to import, and most files are local

    name = shown_address(address)
    deadline = time.monotonic() + TOTAL_SECONDS
    try:
        with (
            requests.get(address, stream=True, timeout=SILENCE_SECONDS) as response,
            target.open("wb") as file,
        ):
            if not response.ok:
                raise _unreachable(name, f"the server answered {response.status_code}")
            declared = response.headers.get("Content-Length", "")
            if declared.isdecimal():
                limits.check_limit(name, int(declared), limits.MAX_FILE_BYTES, "bytes")
            for piece in response.iter_content(1 << 16):
                file.write(piece)
                limits.check_limit(name, file.tell(), limits.MAX_FILE_BYTES, "bytes")
                if time.monotonic() > deadline:
                    raise _unreachable(name, f"it takes more than {TOTAL_SECONDS:g} s")
    except requests.Timeout:
        raise _unreachable(name, f"no answer in {SILENCE_SECONDS:g} s") from None
    except requests.RequestException as error:
        raise _unreachable(name, f"the connection failed ({type(error).__name__})") from error


def _unreachable(name: str, reason: str) -> DataError:
    return DataError(
        f"Cannot download {name}: {reason}. Get that file another way and pass its path in place "
        "of the address (for a study, with --data)."
    )
