"""Which state is the infectious one, and whether an epidemic can start at all."""

import contextlib
from collections.abc import Collection
from typing import Any

from epibayes.dynamics.compartments import Compartments
from epibayes.dynamics.process import Process
from epibayes.dynamics.rates import names_in
from epibayes.dynamics.reproduction.force import Undefined, drivers, when_zero
from epibayes.dynamics.reproduction.infection import read_infection
from epibayes.errors import check_choice
from epibayes.models.components.flows.reproduction import infection_of
from epibayes.models.reporter import Caution
from epibayes.text import in_turn

# The rule of saved fits that do not record `infectious`. No state can have this name.
ANY_NAMED = "any named"


def infectious_state(system: Compartments, given: Any) -> str | None:
    """Return the state whose peak is reported, and in which one person starts by default."""
    if given not in (None, ANY_NAMED):
        check_choice("infectious state", given, system.states[1:])
        return given
    spreading = set() if given else _spreading(system)
    named = [
        (name not in spreading, name != "I", name == flow.target, place, name)
        for place, (flow, tree) in enumerate(zip(system.flows, system.trees, strict=True))
        for name in names_in(tree)
        if name in system.states[1:]
    ]
    return min(named)[-1] if named else None


def _spreading(system: Compartments) -> set[str]:
    """Name the states of people who infect others, or else those that raise any rate."""
    with contextlib.suppress(Undefined):
        found = read_infection(system)
        people = {*found.infected} - {flow.target for flow in found.shed}
        return {s for f in (*found.new, *found.shed) for s in drivers(found.rates[f], people)}
    return {state for tree in system.trees for state in drivers(tree, system.states[1:])}


def nobody_infected(process: Process, occupied: Collection[str]) -> list[Caution]:
    """Doubt a model in which nobody is infected at the start, and no infection comes in."""
    try:
        found = infection_of(process)
    except Undefined:
        return []
    infected = found.infected
    inflows = (f for f in found.rates if f.target in infected and f.source not in infected)
    if {*infected} & {*occupied} or any(when_zero(found.rates[f], infected) != 0 for f in inflows):
        return []
    text = (
        f"The infected states, {in_turn(infected)}, start empty, and no flow brings infection in, "
        "so there is no epidemic."
    )
    return [(text, "Put people in one of them with initial=, beside any other starting states.")]
