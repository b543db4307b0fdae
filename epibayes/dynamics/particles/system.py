"""Particles of a binomial chain: simulated freely, or weighed by the counts."""

import ctypes
import functools
import sys
import threading
import time
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from epibayes.compiling import internals
from epibayes.data.gridding import label
from epibayes.dynamics.noise import draw_counts
from epibayes.dynamics.particles import loop
from epibayes.dynamics.particles.binomial_chain import OVERFULL, rates_kernel
from epibayes.dynamics.particles.loop import ESS, FAULT, LOG_LIKELIHOOD, MOST_PEOPLE, Particles
from epibayes.dynamics.particles.vector_math import BLOCK
from epibayes.dynamics.process import Layout, Process, Term
from epibayes.errors import SamplingError

# Compiled code cannot hear Ctrl-C, so it comes back after about this many draws.
_DRAWS_A_CALL = 20_000_000
# With fewer draws than this in an interval for each thread, they would mostly wait.
_LEAST_DRAWS_A_THREAD = 1_500


class Walk(NamedTuple):
    """Parameters that each particle carries and perturbs, on the log or the logit scale."""

    slots: np.ndarray
    bounds: np.ndarray  # by parameter: lower and upper
    coordinates: np.ndarray  # by parameter and particle, at the start
    sd: np.ndarray  # by interval and parameter


class ParticleSystem:
    """Particles on their way through the intervals of a process.

    Parameters
    ----------
    process : Process
    values : numpy.ndarray
        One number for each of ``process.labels``, or a row of them for each particle.
    size : int
        The number of particles.
    rng : numpy.random.Generator
        Seeds its own streams.
    history : bool
        Keep every interval's particles, for `paths`. Otherwise only the last are kept.
    walk : Walk, optional
    layout : Layout, optional
        ``process.layout()``, for a caller that makes many of these.
    """

    def __init__(
        self,
        process: Process,
        values: np.ndarray,
        size: int,
        rng: Generator,
        *,
        history: bool = False,
        walk: Walk | None = None,
        layout: Layout | None = None,
    ) -> None:
        self.process, self.size, self.done = process, size, 0
        self._layout = layout = layout or process.layout()
        self._seen = len(layout.initial_slots) + len(layout.sources)
        length, blocks = len(layout.counts), -(-size // BLOCK)
        walk = walk or Walk(np.zeros(0), np.zeros((0, 2)), np.zeros((0, 1)), np.zeros((length, 0)))
        given, constants = np.atleast_2d(values).T, process.constants
        every = np.empty((len(given) + len(constants), given.shape[1]))
        every[: len(given)], every[len(given) :] = given, np.array(constants)[:, None]
        depth = length + 1 if history else 2
        self._arrays = Particles(
            rows=np.zeros((depth, self._seen + 1 + len(walk.slots), size)),
            parents=np.tile(np.arange(size, dtype=np.int64), (depth, 1)),
            values=every,
            walking=np.array(walk.slots, dtype=np.int64),
            bounds=np.array(walk.bounds, dtype=float, order="C"),
            walk_sd=np.array(walk.sd, dtype=float, order="C"),
            weights=np.zeros(size),
            blocks=np.zeros((blocks, 8)),
            streams=rng.integers(2**64, size=(blocks + 1, 8), dtype=np.uint64),
            outcomes=np.zeros((length, 4)),
        )
        self._arrays.rows[0, self._seen + 1 :] = walk.coordinates

    def resume(self, done: int, states: np.ndarray) -> None:
        """Carry on from `states`, by state and particle, as if `done` intervals had passed."""
        self.done = done
        self._arrays.rows[done % len(self._arrays.rows), : len(states)] = states

    def advance(self, intervals: int | None = None, *, weigh: bool = True, cores: int = 1) -> None:
        """Move through so many intervals, or to the end. Without `weigh`, counts are ignored."""
        layout, length = self._layout, len(self._layout.counts)
        stop = length if intervals is None else self.done + intervals
        steps = self.process.substeps or self.process.counts.step
        draws = self.size * len(layout.sources) * steps
        threads = min(cores, len(self._arrays.blocks), draws // _LEAST_DRAWS_A_THREAD)
        addresses = rates_kernel(self.process.compartments).address, _yield_address()
        run = loop.run.run
        while self.done < stop:
            until = min(stop, self.done + 1 + _DRAWS_A_CALL // draws)
            counters = np.zeros((3, 16), dtype=np.int64)
            arguments = (layout, self._arrays, *addresses, self.done, until, weigh, counters)
            others = [threading.Thread(target=run, args=arguments) for _ in range(threads - 1)]
            for thread in others:
                thread.start()
            run(*arguments)
            for thread in others:
                thread.join()
            self.done = until

    @property
    def log_likelihoods(self) -> np.ndarray:
        """Each count's log-likelihood given those before it; -inf where every particle died."""
        return self._arrays.outcomes[:, LOG_LIKELIHOOD]

    @property
    def ess(self) -> np.ndarray:
        """The effective number of particles in each interval, before resampling."""
        return self._arrays.outcomes[:, ESS]

    @property
    def survivors(self) -> np.ndarray:
        """The resampled particles now: ``process.rows``, the people counted, then the walk."""
        layer = self.done % len(self._arrays.rows)
        return self._arrays.rows[layer][:, self._arrays.parents[layer]]

    def paths(self, chosen: np.ndarray) -> np.ndarray:
        """Trace survivors back through their parents, by path, interval and row."""
        rows, parents = self._arrays.rows, self._arrays.parents
        lineage = np.empty((len(chosen), self.done), dtype=np.int64)
        for layer in range(self.done, 0, -1):
            lineage[:, layer - 1] = chosen = parents[layer, chosen]
        return rows[np.arange(1, self.done + 1), : self._seen + 1, lineage]

    @property
    def fault(self) -> str | None:
        """The first thing that made a particle impossible, whatever the counts."""
        at = np.flatnonzero(self._arrays.outcomes[:, FAULT])
        return f"on {self._date(at[0])} {self._fault_at(at[0])}" if at.size else None

    @property
    def failure(self) -> str | None:
        """When and why every particle died; None if some always lived."""
        dead = np.flatnonzero(np.isneginf(self.log_likelihoods))
        if not dead.size:
            return None
        at, observed = dead[0], " and ".join(self.process.observed)
        count, most = self._layout.counts[at], self._arrays.outcomes[at, MOST_PEOPLE]
        if self._arrays.outcomes[at, FAULT]:
            cause = self._fault_at(at)
        elif most == 0:
            cause = (
                f"{count:,.0f} were counted, but no particle had anyone in {observed}. The "
                "epidemic has died out or not yet begun: try more people at the start, other "
                "rates or more particles"
            )
        else:
            cause = (
                f"the count of {count:,.0f} is impossible for all of them; the most in {observed} "
                f"was {most:,.0f}. Try other parameters, more particles or negative binomial noise"
            )
        return f"Every particle died on {self._date(at)}: {cause}."

    def _date(self, at: int) -> str:
        counts = self.process.counts
        return label(counts.dates[at]) if counts.is_dated else f"interval {counts.dates[at]}"

    def _fault_at(self, at: int) -> str:
        code, system = int(self._arrays.outcomes[at, FAULT]), self.process.compartments
        if code == OVERFULL:
            return "the starting states hold more people than the population"
        name = self.process.rows[len(system.states) + code - 1]
        rate = system.flows[system.flow_names.index(name)].rate
        return f"the rate {rate!r} of flow {name!r} is negative or not a finite number"


def simulate_paths(
    process: Process, values: np.ndarray, rng: Generator, after: tuple[int, Any] | None = None
) -> np.ndarray:
    """Simulate a path for each row of `values`, as `ParticleSystem.paths` gives them.

    `after` holds the intervals that have passed and the states then, by path and state. A path
    that cannot start, because its states hold more than the population, is NaN.
    """
    particles = ParticleSystem(process, values, len(values), rng, history=True)
    if after:
        particles.resume(after[0], after[1].T)
    particles.advance(weigh=False)
    if (particles._arrays.outcomes[:, FAULT] > 0).any():
        raise SamplingError(f"The model cannot be simulated: {particles.fault}.")
    paths = particles.paths(np.arange(len(values)))[:, after[0] if after else 0 :]
    if not after:
        seeded = sum(
            np.rint(_column(process, values, term) * scale)
            for term, scale in process.initial.values()
        )
        paths[np.broadcast_to(seeded, (len(values), 1))[:, 0] > round(process.population)] = np.nan
    return paths


def name_paths(
    process: Process, paths: np.ndarray, values: np.ndarray, rng: Generator
) -> dict[str, np.ndarray]:
    """Split paths into states and flows, and add ``expected`` and random ``counts`` for each."""
    named = {name: paths[..., row] for row, name in enumerate(process.rows)}
    reporting = _column(process, values, process.reporting)
    dispersion = _column(process, values, process.dispersion)
    seen = paths[..., -1]
    counts = draw_counts(process.noise, np.nan_to_num(seen), reporting, dispersion, rng)
    expected = reporting * sum(named[name] for name in process.observed)
    return {**named, "expected": expected, "counts": np.where(np.isnan(seen), np.nan, counts)}


def simulated(process: Process, values: np.ndarray, rng: Generator) -> dict[str, Any]:
    """Simulate and name a path from the start for each row of `values`."""
    return name_paths(process, simulate_paths(process, values, rng), values, rng)


def paths_ahead(
    process: Process, values: np.ndarray, last: np.ndarray, intervals: int, rng: Generator
) -> dict[str, np.ndarray]:
    """Simulate and name the next intervals from the `last` states, by state and path."""
    longer = process.extended(intervals)
    paths = simulate_paths(longer, values, rng, after=(len(process.counts), last.T))
    return name_paths(longer, paths, values, rng)


def _column(process: Process, values: np.ndarray, term: Term) -> np.ndarray:
    if isinstance(term, str):
        return np.atleast_2d(values)[:, [process.labels.index(term)]]
    return np.full((1, 1), term)


@ctypes.CFUNCTYPE(ctypes.c_int)
def _yield_in_python() -> int:
    time.sleep(0)
    return 0


@functools.cache
def _yield_address() -> int:
    """Return the C function with which a waiting thread gives up its core."""
    if sys.platform == "win32":
        library, name = ctypes.windll.kernel32, "SwitchToThread"
    else:
        library, name = ctypes.CDLL(None), "sched_yield"
    function: Any = getattr(library, name, _yield_in_python)
    if function is _yield_in_python:
        internals.report(f"the C function {name} is missing")
    return int(ctypes.cast(function, ctypes.c_void_p).value or 0)
