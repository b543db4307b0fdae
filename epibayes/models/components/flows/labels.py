"""The labels by which a process knows single numbers of a model's parameters."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import pytensor.tensor as pt

from epibayes.dynamics.process import Process, Terms

# For each dimension of a parameter, its entries
Axes = Mapping[str, Sequence[Any]]


def labels_of(name: str, axes: Axes) -> list[str]:
    """Name a parameter's numbers as the rows of a summary do, as in ``beta[1, 0-19]``."""
    entries = itertools.product(*axes.values())
    return [f"{name}[{', '.join(map(str, entry))}]" if entry else name for entry in entries]


class Values(dict[str, Any]):
    """A model's parameters by name, which also gives the tensor of any terms."""

    def __init__(self) -> None:
        super().__init__()
        self._places: dict[Terms, tuple[str, tuple[int, ...]]] = {}

    def add(self, name: str, variable: Any, axes: Axes) -> None:
        """Keep a parameter."""
        self[name], labels = variable, labels_of(name, axes)
        places = list(itertools.product(*(range(len(entries)) for entries in axes.values())))
        self._places |= {label: (name, at) for label, at in zip(labels, places, strict=True)}
        # A run along the last axis is taken whole, so that the graph does not grow with it.
        for lead, run in itertools.groupby(zip(places, labels, strict=True), lambda p: p[0][:-1]):
            if axes:
                self._places[tuple(label for _, label in run)] = name, lead

    def of(self, terms: Terms) -> Any:
        """Return a number, a scalar or, for several terms, a vector."""
        if terms in self._places:
            name, at = self._places[terms]
            return self[name][at] if at else self[name]
        return pt.stack([self.of(term) for term in terms]) if isinstance(terms, tuple) else terms

    def start_of(self, process: Process, people: Any) -> dict[str, Any]:
        """Return the people in each state that has any at the start."""
        seeded = {
            state: self.of(terms) if scale == 1 else self.of(terms) * people
            for state, (terms, scale) in process.initial.items()
        }
        return {**seeded, process.rest: people - sum(seeded.values())}
