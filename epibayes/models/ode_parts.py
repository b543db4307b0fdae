"""Pieces that the factories built on differential equations share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from epibayes.compiling.graphs import as_data
from epibayes.data.counts import Counts
from epibayes.dynamics.ode import Ode
from epibayes.errors import DataError
from epibayes.models.blueprint import DATE, Curve

# A peak is sought up to this many days after the last count.
PEAK_HORIZON = 365


def solve_by_interval(ode: Ode, counts: Counts) -> dict[str, Any]:
    """Solve from one interval before the first date.

    Returns each state at the end of each interval, and each counted flow's sum over it.
    """
    path = ode.solve(as_data(counts.step * np.arange(len(counts) + 1.0)))
    return {
        name: values[1:] - values[:-1] if name in ode.counted else values[1:]
        for name, values in path.items()
    }


def refuse_totals(counts: Counts, state: str) -> None:
    """Refuse totals over gaps where the counts are the size of a state."""
    if (counts.spans > 1).any():
        raise DataError(f"The counts hold totals over gaps, so they cannot be the size of {state}.")


def add_states(ode: Ode, path: Mapping[str, Any]) -> None:
    """Record every state over time, in people, and ask the report to draw them."""
    for state in ode.compartments.states:
        pm.Deterministic(state, path[state], dims=DATE)
    curve = Curve("Compartments", "people", ode.compartments.states)
    pm.modelcontext(None).blueprint.curves.append(curve)


def add_peak(ode: Ode, state: str, counts: Counts, first_date_at: Any) -> None:
    """Record ``peak_day``, from the first date, and ``peak_infected``, the state's size then."""
    day, size = ode.peak(state, first_date_at + as_data(len(counts) * counts.step + PEAK_HORIZON))
    pm.Deterministic("peak_day", day - first_date_at)
    pm.Deterministic("peak_infected", size)
    pm.modelcontext(None).blueprint.derived.update(
        peak_day=f"day on which {state} is largest; the first date is day 0",
        peak_infected=f"people in {state} on that day",
    )
