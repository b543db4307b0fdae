"""Carry what PyMC knows of a model's custom distributions to another process.

PyMC keeps the density of a ``CustomDist`` in a table of its own, under a class that it makes on
the spot. A pickled model brings the class but not the entry, so a spawned worker could not build
the model's density.
"""

import sys
from collections.abc import Iterable, Iterator
from typing import Any

import pymc as pm
from pymc.distributions import distribution, shape_utils, transforms, truncated
from pymc.logprob import abstract
from pytensor.graph.traversal import ancestors

# The function that holds the table, the class of an operation, and its method
Entry = tuple[Any, type, Any]


def entries_of(model: pm.Model) -> list[Entry]:
    """Return PyMC's entries for those of the model's operations that cannot be imported."""
    modules = (abstract, distribution, shape_utils, transforms, truncated)
    named = (item for module in modules for item in vars(module).values())
    tables = {item for item in named if hasattr(item, "registry") and hasattr(item, "dispatch")}
    kinds = set(_classes([*model.basic_RVs, *model.potentials]))
    return [
        (table, kind, table.registry[kind])
        for kind in kinds
        for table in tables
        if kind in table.registry and not _is_importable(kind)
    ]


def register(entries: Iterable[Entry]) -> None:
    """Give PyMC the entries that this process lacks."""
    for table, kind, method in entries:
        if kind not in table.registry:
            table.register(kind, method)


def _classes(graphs: list[Any]) -> Iterator[type]:
    for op in (variable.owner.op for variable in ancestors(graphs) if variable.owner):
        yield from type(op).__mro__
        yield from _classes(getattr(op, "inner_outputs", []))


def _is_importable(kind: type) -> bool:
    found = getattr(sys.modules.get(kind.__module__), kind.__qualname__, None)
    return found is kind and kind.__module__ != "__main__"
