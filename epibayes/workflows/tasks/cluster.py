"""Noticing when a Dask cluster can no longer finish the tasks."""

import math
import os
import time
from typing import Any

from epibayes.errors import OptionError, warn

_WAIT = "EPIBAYES_CLUSTER_WAIT"
# Seconds without a worker before a warning, and before giving up. A batch queue can take hours.
_NOTICE, _PATIENCE, _PATIENCE_WHILE_STARTING = 5.0, 60.0, 86_400.0
_REPLY_SECONDS = 5.0


class Watch:
    """What is known of a cluster while tasks wait for it."""

    def __init__(self, client: Any) -> None:
        self._client, self._wait = client, _wait_asked()
        self._answered = self._staffed = time.monotonic()
        self._warned = False
        address = getattr(client.scheduler, "address", None)
        self._scheduler = "The Dask scheduler" + (f" at {address}" if address else "")

    @classmethod
    def of(cls, executor: Any) -> "Watch | None":
        """Watch an executor, if it is Dask's."""
        client = getattr(executor, "_client", None)
        return cls(client) if hasattr(client, "scheduler_info") else None

    def heard(self) -> None:
        """Note that a task has come back."""
        self._answered = self._staffed = time.monotonic()

    def lost(self) -> str | None:
        """Say so if the client has lost its connection."""
        return None if self._client.status == "running" else self.cut_off()

    def cut_off(self) -> str:
        """Explain a task that the scheduler will not finish."""
        return (
            f"{self._scheduler} was lost, or dropped the task. Connect to a running one and run "
            "this again: with the same out (--out), finished tasks are kept."
        )

    def trouble(self) -> str | None:
        """Ask the scheduler for its workers. Return a reason to stop waiting, if there is one."""
        if lost := self.lost():
            return lost
        try:
            workers = self._client.nthreads(callback_timeout=_REPLY_SECONDS)
        except Exception:  # a busy scheduler looks the same as one cut off, for a while
            silent = time.monotonic() - self._answered
            return self.cut_off() if silent > (self._wait or _PATIENCE) else None
        self._answered = time.monotonic()
        if workers:
            self._staffed = self._answered
            return None
        waited = self._answered - self._staffed
        limit = self._wait or (_PATIENCE_WHILE_STARTING if self._is_starting() else _PATIENCE)
        if waited > limit:
            return (
                f"{self._scheduler} has had no workers for {limit:g} s. Start some with 'dask "
                f"worker' or, if they are slow to start, set {_WAIT} to the seconds to wait."
            )
        if waited > _NOTICE and not self._warned:
            self._warned = True
            warn(f"{self._scheduler} has no workers. Waiting up to {limit:,g} s for one.")
        return None

    def _is_starting(self) -> bool:
        """Say whether workers have been asked for, which only a cluster's own client can tell."""
        cluster = self._client.cluster
        adaptive = getattr(cluster, "_adaptive", None)
        adapts = getattr(adaptive, "periodic_callback", None) and getattr(adaptive, "maximum", 1)
        return bool(adapts or getattr(cluster, "requested", None))


def _wait_asked() -> float | None:
    if not (text := os.environ.get(_WAIT)):
        return None
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not seconds > 0:
        raise OptionError(f"{_WAIT} must be a number of seconds above 0, not {text!r}.")
    return seconds
