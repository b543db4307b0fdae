"""A limit on the whole time of a download.

The timeout of requests counts only silence, so a server that drips bytes never trips it.
"""

import contextlib
import socket
import threading
import time
from typing import Any

from requests.adapters import HTTPAdapter


class Deadline(HTTPAdapter):
    """An adapter for one request at a time, which cuts the connection when time is up."""

    def __init__(self, seconds: float, silence: float) -> None:
        super().__init__()
        self._end, self._silence = time.monotonic() + seconds, silence
        self._socket: socket.socket | None = None
        self._lock, self._is_cut = threading.Lock(), False
        self._timer = threading.Timer(seconds, self._cut)
        self._timer.daemon = True
        self._timer.start()

    @property
    def left(self) -> float:
        """The seconds that remain."""
        return 0.0 if self._is_cut else max(self._end - time.monotonic(), 0.0)

    def send(self, request: Any, *args: Any, **options: Any) -> Any:
        """Send a request, or the next of a chain of redirects, in the time that remains."""
        self._watch(None)
        options["timeout"] = max(min(self._silence, self.left), 0.001)
        response = super().send(request, *args, **options)
        if response.is_redirect:
            response.close()  # or requests would read its body, however long, into memory
        return response

    def get_connection_with_tls_context(self, *args: Any, **options: Any) -> Any:
        """Return a pool, direct or through a proxy, whose sockets are watched from the start."""
        pool: Any = super().get_connection_with_tls_context(*args, **options)
        plain, watch = type(pool).ConnectionCls, self._watch

        def connect(connection: Any) -> socket.socket:
            opened = plain._new_conn(connection)
            watch(opened.dup())  # TLS takes the original over
            return opened

        pool.ConnectionCls = type(plain.__name__, (plain,), {"_new_conn": connect})
        return pool

    def close(self) -> None:
        """Stop the clock, and close every connection."""
        self._timer.cancel()
        self._watch(None)
        super().close()

    def _watch(self, opened: socket.socket | None) -> None:
        with self._lock:
            if self._socket is not None:
                self._socket.close()
            self._socket = opened
        if self._is_cut:
            self._cut()

    def _cut(self) -> None:
        with self._lock, contextlib.suppress(OSError):
            self._is_cut = True
            if self._socket is not None:
                self._socket.shutdown(socket.SHUT_RDWR)
