"""One file over HTTP: all of it, or the reason why not."""

import email.utils
import re
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

import requests
import urllib3

from epibayes.data import limits
from epibayes.data.reader.bytes.deadline import Deadline
from epibayes.errors import EpibayesError, warn

RETRIES = 3
_UNANNOUNCED_SECONDS = 10
_PIECE_BYTES = 1 << 16
_WHOLE = (200, 203)  # 203 is 200 by way of a proxy
_BUSY = (429, 503)
_CUT = "the connection failed before the end of the file"


class _Refused(Exception):
    """The answer is not the file. The message says why."""


def attempt(address: str, name: str, target: Path, silence: float, total: float) -> str:
    """Download `address`, called `name` in messages, to `target`; return why that failed, or "".

    The reason is returned and not raised, since an exception would hold on to those of requests,
    which quote the whole address.
    """
    deadline, reason = Deadline(total, silence), ""
    with requests.Session() as session:
        session.mount("http://", deadline)
        session.mount("https://", deadline)
        session.headers["Accept-Encoding"] = "gzip, deflate"
        try:
            with _answer(session, address, name, deadline) as response:
                _save(response, name, target, deadline)
        except EpibayesError:
            raise
        except _Refused as error:
            reason = str(error)
        except (requests.Timeout, urllib3.exceptions.TimeoutError):
            reason = f"no answer in {silence:g} s"
        except requests.TooManyRedirects:
            reason = f"it is redirected more than {session.max_redirects} times"
        except urllib3.exceptions.ProtocolError:
            reason = _CUT
        # A redirect to a malformed address raises ValueError.
        except (requests.RequestException, urllib3.exceptions.HTTPError, ValueError) as error:
            reason = f"the connection failed ({type(error).__name__})"
        # Cut at the deadline, a body of no stated length seems to have ended well.
        return reason if deadline.left else f"it takes more than {total:g} s"


def _answer(
    session: requests.Session, address: str, name: str, deadline: Deadline
) -> requests.Response:
    """Ask until the server is no longer busy, and return an answer that holds the whole file."""
    retries = 0
    while (response := session.get(address, stream=True)).status_code not in _WHOLE:
        response.close()
        said = f"the server answered {response.status_code}"
        if response.status_code == 206:
            raise _Refused(f"{said}, with only a part of the file")
        if response.status_code < 300:
            raise _Refused(f"{said}, which is not the file")
        if response.status_code not in _BUSY or (wait := _asked_wait(response)) is None:
            raise _Refused(said)
        if retries == RETRIES:
            raise _Refused(f"{said}, and is still busy after {retries + 1} tries")
        if wait >= deadline.left:
            raise _Refused(f"{said} and asks for a wait of {wait:,.0f} s, which is too long")
        if wait > _UNANNOUNCED_SECONDS:
            warn(f"The server of {name} is busy. Waiting {wait:,.0f} s, as it asks.")
        time.sleep(wait)
        retries += 1
    return response


def _asked_wait(response: requests.Response) -> float | None:
    """Return the seconds that Retry-After asks for; None if it is absent or unreadable."""
    asked = response.headers.get("Retry-After", "").strip()
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", asked):
        return float(asked)
    if (then := _moment(asked)) is None:
        return None
    # The server's clock may not agree with ours.
    return max(then - (_moment(response.headers.get("Date", "")) or time.time()), 0.0)


def _moment(text: str) -> float | None:
    try:
        parts = email.utils.parsedate_tz(text)
        return None if parts is None else email.utils.mktime_tz(parts)
    except (ValueError, OverflowError):
        return None


def _save(response: requests.Response, name: str, target: Path, deadline: Deadline) -> None:
    headers = response.headers
    if (declared := headers.get("Content-Length", "")).isdecimal():
        limits.check_limit(name, int(declared), limits.MAX_FILE_BYTES, "bytes")
    part = re.fullmatch(r"bytes (\d+)-(\d+)/(\d+)", headers.get("Content-Range", ""))
    if part and int(part[2]) - int(part[1]) + 1 < int(part[3]):
        raise _Refused("the server sent only a part of the file")
    # urllib3 would unpack a stream that is cut short, and say nothing.
    pieces: Iterator[bytes] = response.raw.stream(_PIECE_BYTES, decode_content=False)
    for coding in reversed(re.findall(r"[\w-]+", headers.get("Content-Encoding", "").lower())):
        if coding in ("gzip", "x-gzip", "deflate"):
            pieces = _inflated(pieces, coding)
        elif coding in ("br", "zstd", "compress"):  # any other word is a server's slip, as "utf-8"
            raise _Refused(f"the server packed it as {coding}, which was not asked for")
    with target.open("wb") as file:
        for piece in pieces:
            file.write(piece)
            limits.check_limit(name, file.tell(), limits.MAX_FILE_BYTES, "bytes")
            if not deadline.left:
                return
        if not file.tell():  # which is also how an answer looks that is cut within its headers
            raise _Refused("the server sent an empty file")


def _inflated(pieces: Iterator[bytes], coding: str) -> Iterator[bytes]:
    """Unpack one stream, or several in a row, and refuse one that does not reach its end."""
    stream = None
    try:
        for piece in pieces:
            while piece:
                if stream is None or stream.eof:
                    if stream is not None and not (piece := piece.lstrip(b"\0\r\n")):  # padding
                        break
                    is_bare = coding == "deflate" and piece[0] & 15 != zlib.DEFLATED
                    stream = zlib.decompressobj(-zlib.MAX_WBITS if is_bare else 32 + zlib.MAX_WBITS)
                yield stream.decompress(piece, _PIECE_BYTES)
                piece = stream.unused_data if stream.eof else stream.unconsumed_tail
        if stream is not None and not stream.eof:
            yield stream.flush()
    except zlib.error:
        raise _Refused(f"its {coding} stream is damaged") from None
    if stream is None or not stream.eof:
        raise _Refused(f"its {coding} stream is cut short")
