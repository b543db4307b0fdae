"""Flows, their start and how they are counted: all that the particle methods know of a model."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from epibayes.data.counts import Counts
from epibayes.dynamics.compartments import Compartments
from epibayes.dynamics.schedule import Schedule

# "thinned_normal" has the variance of binomial counting, times the dispersion.
NOISES = ("poisson", "negative_binomial", "binomial", "normal", "thinned_normal")

# The label of one number among a model's parameters, such as "beta" or "beta[1]", or a constant.
Term = str | float


class Layout(NamedTuple):
    """A process as the arrays that compiled code reads. A slot is a place among the values."""

    sources: np.ndarray  # by flow, with the exits of a state side by side
    targets: np.ndarray
    first_steps: np.ndarray  # by interval, and one more
    times: np.ndarray  # by step, and one more
    periods: np.ndarray  # by step
    slots: np.ndarray  # by period and parameter of the rates; the population is last
    jumps: np.ndarray  # by period and state
    initial_slots: np.ndarray  # by state
    initial_scales: np.ndarray
    observed_rows: np.ndarray
    counts: np.ndarray  # by interval
    carried: np.ndarray  # 1 where an interval adds to the total of the one before
    rest: int
    noise: int
    reporting_slot: int
    dispersion_slot: int


@dataclass(frozen=True)
class Process:
    """A partly observed epidemic that starts one interval before the first count.

    Attributes
    ----------
    compartments : Compartments
    counts : Counts
    population : float
    initial : mapping
        For a state, a term and its scale: 1 for people, or the population for a share of it.
    rest : str
        The state that starts with everyone else.
    observed : tuple of str
        Flows or states, whose sum is counted.
    noise : str
        One of NOISES.
    reporting, dispersion : term
        The share that is counted, and the noise's parameter.
    pieces : mapping
        The terms that a parameter of the rates takes in turn. By default it is its own term.
    schedule : Schedule
    substeps : int or None
        Steps of the chain in one interval; None is one a day. A step is also cut at each event of
        the schedule.
    """

    compartments: Compartments
    counts: Counts
    population: float
    initial: Mapping[str, tuple[Term, float]]
    rest: str
    observed: tuple[str, ...]
    noise: str
    reporting: Term
    dispersion: Term = 1.0
    pieces: Mapping[str, tuple[Term, ...]] = field(default_factory=dict)
    schedule: Schedule = field(default_factory=Schedule)
    substeps: int | None = 1

    def terms_of(self, parameter: str) -> tuple[Term, ...]:
        """Return what a parameter of the rates equals, period by period."""
        return self.pieces.get(parameter, (parameter,))

    @functools.cached_property
    def _terms(self) -> list[Term]:
        rates = [term for name in self.compartments.parameters for term in self.terms_of(name)]
        starts = [term for term, _ in self.initial.values()]
        terms = [*rates, *starts, self.reporting, self.dispersion, self.population, 0.0]
        return list(dict.fromkeys(terms))

    @functools.cached_property
    def labels(self) -> list[str]:
        """The numbers that must be given, in the order in which arrays of values hold them."""
        return [term for term in self._terms if isinstance(term, str)]

    @functools.cached_property
    def constants(self) -> list[float]:
        """The values in the slots after those of `labels`."""
        return [term for term in self._terms if not isinstance(term, str)]

    @property
    def initial_labels(self) -> list[str]:
        """The labels that act on the starting state and on nothing else."""
        later = [term for name in self.compartments.parameters for term in self.terms_of(name)]
        later += [self.reporting, self.dispersion]
        return [label for label in self.labels if label not in later]

    @property
    def rows(self) -> tuple[str, ...]:
        """What a particle records: each state, then each flow's sum over the last interval."""
        flows = self.compartments.flows
        return (*self.compartments.states, *(flows[i].name for i in exit_order(self.compartments)))

    def extended(self, intervals: int) -> "Process":
        """Return the process with blank intervals added at its end."""
        return replace(self, counts=self.counts.extended(intervals))

    def layout(self) -> Layout:
        """Lay out the steps and the slots."""
        system, counts, schedule = self.compartments, self.counts, self.schedule
        slot = {term: i for i, term in enumerate([*self.labels, *self.constants])}
        entries = [self.terms_of(name)[piece] for name, piece in schedule.entries(system)]
        entry_slots = _whole([slot[term] for term in (*entries, self.population)])
        flows = [system.flows[i] for i in exit_order(system)]
        starts = [self.initial.get(state, (0.0, 0.0)) for state in system.states]

        if self.substeps is None:
            grid = np.arange(counts.elapsed[-1] + 1.0)
        else:
            ticks = np.r_[0, np.repeat(counts.lengths, self.substeps).cumsum()]
            grid = ticks / self.substeps
        times = np.union1d(grid, schedule.times[schedule.times < grid[-1]])
        carried = np.zeros(len(counts))
        for last in np.flatnonzero(counts.spans > 1):
            carried[last - counts.spans[last] + 2 : last + 1] = 1
        return Layout(
            sources=_whole([system.states.index(flow.source) for flow in flows]),
            targets=_whole([system.states.index(flow.target) for flow in flows]),
            first_steps=_whole(np.searchsorted(times, counts.elapsed)),
            times=times,
            periods=_whole(np.searchsorted(schedule.times, times[:-1], side="right")),
            slots=_whole(entry_slots[schedule.slots(system)]),
            jumps=np.round(schedule.jumps(system)),
            initial_slots=_whole([slot[term] for term, _ in starts]),
            initial_scales=np.array([scale for _, scale in starts], dtype=float),
            observed_rows=_whole([self.rows.index(name) for name in self.observed]),
            counts=np.array(counts.values, dtype=float),
            carried=carried,
            rest=system.states.index(self.rest),
            noise=NOISES.index(self.noise),
            reporting_slot=slot[self.reporting],
            dispersion_slot=slot[self.dispersion],
        )


def exit_order(compartments: Compartments) -> list[int]:
    """Return the flows' positions, sorted so that those which compete are neighbours."""
    sources = [compartments.states.index(flow.source) for flow in compartments.flows]
    return sorted(range(len(sources)), key=sources.__getitem__)


def _whole(values: object) -> np.ndarray:
    return np.array(values, dtype=np.int64, order="C")
