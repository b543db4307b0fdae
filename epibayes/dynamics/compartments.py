"""States and the flows between them, declared once for every engine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from epibayes.dynamics.rates import CONSTANTS, FUNCTIONS, is_product, names_in, parse_rate, to_sympy
from epibayes.errors import OptionError, unknown

POPULATION, TIME = "N", "t"
_RESERVED = (POPULATION, TIME, *CONSTANTS, *FUNCTIONS)


class Flow(NamedTuple):
    """People who move from `source` to `target`, each at `rate` a day."""

    name: str
    source: str
    target: str
    rate: str


@dataclass(frozen=True, init=False)
class Compartments:
    """A closed population, divided into states with flows between them.

    Parameters
    ----------
    states : sequence of str
        The compartments.
    flows : mapping
        For each flow's name, ``(source, target, rate)``. The rate is per person in the source and
        per day. It is arithmetic on states, the population ``N``, the time ``t`` in days, and
        parameters: any other name is a parameter.

    Examples
    --------
    >>> sir = Compartments(["S", "I", "R"], {
    ...     "infection": ("S", "I", "beta * I / N"), "recovery": ("I", "R", "gamma")})
    >>> sir.parameters
    ('beta', 'gamma')
    """

    states: tuple[str, ...]
    flows: tuple[Flow, ...]

    def __init__(self, states: Sequence[str], flows: Mapping[str, Sequence[Any]]) -> None:
        if isinstance(states, str) or not isinstance(states, Sequence) or len(states) < 2:
            raise OptionError(f"states must be a list of two or more names, not {states!r}.")
        if not isinstance(flows, Mapping) or not flows:
            raise OptionError("flows must map each flow's name to (source, target, rate).")
        names = [*states, *flows]
        for name in names:
            if not isinstance(name, str) or not name.isidentifier() or name in _RESERVED:
                raise OptionError(
                    f"{name!r} cannot name a state or a flow: use letters, digits and "
                    f"underscores, and none of {', '.join(_RESERVED)}."
                )
            if names.count(name) > 1:
                raise OptionError(f"The name {name!r} is used twice among the states and flows.")
        object.__setattr__(self, "states", tuple(states))
        object.__setattr__(self, "flows", tuple(self._flow(*item) for item in flows.items()))
        if clash := [name for name in self.parameters if name in flows]:
            raise OptionError(f"{clash[0]!r} names both a flow and a parameter of a rate.")

    def _flow(self, name: str, declared: Sequence[Any]) -> Flow:
        if isinstance(declared, str) or not isinstance(declared, Sequence) or len(declared) != 3:
            raise OptionError(f"Flow {name!r} must be (source, target, rate), not {declared!r}.")
        source, target, rate = declared
        for state in (source, target):
            if state not in self.states:
                raise OptionError(f"In flow {name!r}: {unknown('state', state, self.states)}")
        if source == target:
            raise OptionError(f"Flow {name!r} leads from {source!r} to itself.")
        parse_rate(str(rate), name)
        return Flow(name, source, target, str(rate))

    @property
    def names_in_rates(self) -> tuple[str, ...]:
        """Every name that the rates use, in order of first use."""
        used = (name for flow in self.flows for name in names_in(parse_rate(flow.rate, flow.name)))
        return tuple(dict.fromkeys(used))

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters of the rates, in order of first use."""
        taken = (*self.states, POPULATION, TIME)
        return tuple(name for name in self.names_in_rates if name not in taken)

    @property
    def factors(self) -> set[str]:
        """The names in rates that are plain products, which cannot be negative."""
        trees = (parse_rate(flow.rate, flow.name) for flow in self.flows)
        return {name for tree in trees if is_product(tree) for name in names_in(tree)}

    @property
    def flow_names(self) -> tuple[str, ...]:
        """The flows' names, in the order declared."""
        return tuple(flow.name for flow in self.flows)

    def symbolic_rates(
        self, states: Sequence[Any], parameters: Sequence[Any], time: Any
    ) -> list[Any]:
        """Return the per-capita rates in SymPy, in terms of the caller's symbols.

        `parameters` follows `self.parameters` and ends with one more for the population. The
        user's own names never reach generated code.
        """
        names = (*self.states, *self.parameters, POPULATION, TIME)
        symbols = dict(zip(names, (*states, *parameters, time), strict=True))
        rates = [to_sympy(parse_rate(flow.rate, flow.name), symbols) for flow in self.flows]
        for flow, rate in zip(self.flows, rates, strict=True):
            if any(atom.is_number and not atom.is_real for atom in rate.atoms()):
                raise OptionError(f"The rate {flow.rate!r} of flow {flow.name!r} is not a number.")
        return rates

    def to_dict(self) -> dict[str, Any]:
        """Return the arguments that build this value again."""
        return {"states": list(self.states), "flows": {f.name: list(f[1:]) for f in self.flows}}

    def __repr__(self) -> str:
        flows = {flow.name: tuple(flow[1:]) for flow in self.flows}
        return f"Compartments(states={list(self.states)}, flows={flows})"


SIR = Compartments(
    ["S", "I", "R"], {"infection": ("S", "I", "beta * I / N"), "recovery": ("I", "R", "gamma")}
)
