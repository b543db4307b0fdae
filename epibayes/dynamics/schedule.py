"""When rates change and people are introduced."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from epibayes.dynamics.compartments import Compartments
from epibayes.errors import OptionError, check_choice


class Introduction(NamedTuple):
    """People who enter `state` from outside at `time`, in days."""

    time: float
    state: str
    people: float


@dataclass(frozen=True)
class Schedule:
    """Events that divide time into periods, in days from the start of the dynamics.

    Attributes
    ----------
    changes : mapping
        For a parameter that is constant in pieces, the times at which it takes its next value.
    introductions : sequence of Introduction
    """

    changes: Mapping[str, Sequence[float]] = field(default_factory=dict)
    introductions: Sequence[Introduction] = ()

    def __post_init__(self) -> None:
        for name, times in self.changes.items():
            if (np.diff([0, *times]) <= 0).any():
                raise OptionError(f"The changes of {name!r} must follow the start, in order.")
        if any(item.time <= 0 or item.people < 0 for item in self.introductions):
            raise OptionError("An introduction must follow the start, and cannot be negative.")

    @property
    def times(self) -> np.ndarray:
        """The times at which the second and later periods begin."""
        changes = [time for times in self.changes.values() for time in times]
        return np.unique([*changes, *(item.time for item in self.introductions)]).astype(float)

    def entries(self, compartments: Compartments) -> list[tuple[str, int]]:
        """List every value that the parameters take, as (name, which of its values)."""
        for name in self.changes:
            check_choice("parameter", name, compartments.parameters)
        return [
            (name, piece)
            for name in compartments.parameters
            for piece in range(len(self.changes.get(name, ())) + 1)
        ]

    def slots(self, compartments: Compartments) -> np.ndarray:
        """For each period, the place of each parameter's value among `entries`.

        The last column is the population, whose place is just after them.
        """
        entries = self.entries(compartments)
        return np.array([
            [
                entries.index((name, sum(time <= start for time in self.changes.get(name, ()))))
                for name in compartments.parameters
            ] + [len(entries)]
            for start in (0.0, *self.times)
        ])  # fmt: skip

    def jumps(self, compartments: Compartments) -> np.ndarray:
        """For each period, the people who enter each state as it begins."""
        times = self.times.tolist()
        jumps = np.zeros((len(times) + 1, len(compartments.states)))
        for time, state, people in self.introductions:
            check_choice("state", state, compartments.states)
            jumps[times.index(time) + 1, compartments.states.index(state)] += people
        return jumps
