"""How a model differs from the one that its factory returned."""

import contextlib
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
from pymc.pytensorf import rvs_in_graph
from pymc.util import treedict, treelist

from epibayes.compiling.interpreter import evaluate
from epibayes.errors import OptionError
from epibayes.models.extending.graphs import digests

FREE, OBSERVED, DATA = "variable", "observation", "data"
POTENTIAL, DETERMINISTIC = "Potential", "Deterministic"
ADVICE = (
    "Put the change in a function of the model and give that to the factory as extend=, which is "
    "applied again on every rebuild."
)


@dataclass(frozen=True)
class Changes:
    """The differences of one model from another.

    Attributes
    ----------
    added : dict
        The kind of each new variable, such as "Potential".
    held : dict
        The value that each parameter was set to; None where that depends on other variables.
    adjusted : list of str
        Variables with another transform or start, and Potentials that were changed or removed.
    replaced : list of str
        Whatever else was changed or removed. Forecasts could follow all changes but these.
    """

    added: dict[str, str] = field(default_factory=dict)
    held: dict[str, Any] = field(default_factory=dict)
    adjusted: list[str] = field(default_factory=list)
    replaced: list[str] = field(default_factory=list)

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def __str__(self) -> str:
        added = {name: kind for name, kind in self.added.items() if kind != DATA} or self.added
        phrases = [f"{name} was replaced or removed" for name in self.replaced[:3]]
        phrases += [f"the {kind} {name} was added" for name, kind in added.items()]
        for name, value in self.held.items():
            is_number = value is not None and not np.ndim(value)
            phrases.append(f"{name} was set to {value:g}" if is_number else f"{name} was set")
        phrases += [f"the transform, start or term of {name} was changed" for name in self.adjusted]
        return ", ".join(phrases[:8]) + ", and more" * (len(phrases) > 8)

    def then(self, later: "Changes") -> "Changes":
        """Return these changes followed by others."""
        return Changes(
            self.added | later.added,
            self.held | later.held,
            self.adjusted + later.adjusted,
            self.replaced + later.replaced,
        )

    @property
    def constants(self) -> dict[str, Any]:
        """The parameters that were set to numbers, and so have no draws."""
        return {name: value for name, value in self.held.items() if value is not None}

    @property
    def evidence(self) -> list[str]:
        """The added Potentials and observations."""
        return [name for name, kind in self.added.items() if kind in (POTENTIAL, OBSERVED)]

    def refusal(self, outcome: str) -> OptionError:
        """Return the error for whatever would lose these changes."""
        return OptionError(
            f"{outcome}: the model was changed after its factory built it ({self}). {ADVICE}"
        )


class _Mark:
    """On a variable's tag, the way from a copy of a model back to its blueprint."""

    def __init__(self, blueprint: Any = None) -> None:
        self.blueprint = blueprint

    def __reduce__(self) -> Any:
        return _Mark, ()  # or any graph that is sent to a process would take the model with it


def mark(model: pm.Model, variables: Iterable[Any]) -> None:
    """Let the model's blueprint be found from the copies that PyMC makes, which keep only tags."""
    own = _Mark(model.blueprint)
    for variable in variables:
        variable.tag.epibayes = own


def is_marked(variable: Any) -> bool:
    """Say whether a variable is a factory's."""
    return hasattr(variable.tag, "epibayes")


def source_of(model: pm.Model) -> Any:
    """Return the blueprint of the model, or of the one that it is a copy of; None if neither."""
    marks = (v.tag.epibayes.blueprint for v in model.named_vars.values() if is_marked(v))
    return getattr(model, "blueprint", None) or next(filter(None, marks), None)


def as_it_is(model: pm.Model) -> pm.Model:
    """Return a model of the very same variables, which later additions to `model` do not reach."""
    kept = object.__new__(type(model))
    for name, value in vars(model).items():
        if getattr(value, "__self__", None) is not model:
            is_listing = isinstance(value, treelist | treedict) or type(value) is dict
            vars(kept)[name] = type(value)(value) if is_listing else value
    return kept


class KeptData:
    """A model's data and the lengths of its dimensions as they are now, whatever is set later."""

    def __init__(self, model: pm.Model | None = None) -> None:
        held = () if model is None else (*model.data_vars, *model.dim_lengths.values())
        self._values = [(v, v.get_value(borrow=True)) for v in held if hasattr(v, "set_value")]

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        """Put them back for a while, where ``pm.set_data`` has replaced them."""
        now = [(item, item.get_value(borrow=True), then) for item, then in self._values]
        changed = [(item, new, then) for item, new, then in now if new is not then]
        try:
            for item, _, then in changed:
                item.set_value(then, borrow=True)
            yield
        finally:
            for item, new, _ in changed:
                item.set_value(new, borrow=True)


def variables_of(model: pm.Model) -> dict[str, tuple[str, Any]]:
    """Return the kind of each variable, with the variable, by name."""
    kinds = {DATA: model.data_vars, FREE: model.free_RVs, OBSERVED: model.observed_RVs}
    kinds |= {POTENTIAL: model.potentials, DETERMINISTIC: model.deterministics}
    return {v.name or "with no name": (kind, v) for kind, listed in kinds.items() for v in listed}


def value_of(variable: Any) -> np.ndarray:
    """Return the numbers in a variable that is data."""
    return np.array(evaluate([variable])[0] if variable.owner else _stored(variable))


def _stored(variable: Any) -> Any:
    return variable.get_value() if hasattr(variable, "get_value") else variable.data


def data_of(model: pm.Model) -> dict[str, bytes]:
    """Return the content of the model's ``pm.Data``."""
    return {data.name: value_of(data).tobytes() for data in model.data_vars}


def changes_of(model: pm.Model) -> Changes:
    """Compare a model, or a copy of one, with what its factory returned."""
    blueprint = source_of(model)
    if blueprint is None or (built := blueprint.call.built) is None:
        return Changes()
    before, now = variables_of(built), variables_of(model)
    changes = Changes({name: kind for name, (kind, _) in now.items() if name not in before})
    differing, data = _differing(built, model, before, now), data_of(model)
    differing |= {n for n, content in blueprint.call.built_with.items() if data.get(n) != content}
    settable = {*blueprint.parameters, *blueprint.changes.held, *(rv.name for rv in built.free_RVs)}
    for name, (kind, variable) in before.items():
        new_kind, new = now.get(name, ("", None))
        if name not in differing:
            if kind == FREE and _settings(model, new) != _settings(built, variable):
                changes.adjusted.append(name)
        elif kind == POTENTIAL:
            changes.adjusted.append(name)
        elif name in settable and new_kind in (DATA, OBSERVED, DETERMINISTIC):
            value = model.rvs_to_values[new] if new_kind == OBSERVED else new
            is_drawn = new_kind == DETERMINISTIC and rvs_in_graph([value])
            changes.held[name] = None if is_drawn else value_of(value)
        else:  # a change of kind is the cause of the others, so it is named first
            changes.replaced.insert(0 if new_kind != kind else len(changes.replaced), name)
    return changes


def _settings(model: pm.Model, variable: Any) -> tuple[Any, str]:
    return model.rvs_to_transforms[variable], repr(model.rvs_to_initial_values.get(variable))


def _differing(built: pm.Model, model: pm.Model, before: Any, now: Any) -> set[str]:
    """Name the variables that are gone, of another kind, or computed in another way."""
    alike = {name for name, (kind, _) in before.items() if now.get(name, ("",))[0] == kind}
    names = [name for name in alike if before[name][0] != DATA]
    old, new = _graphs(built, before, names), _graphs(model, now, names)
    if all(new[key] is graph for key, graph in old.items()):
        return before.keys() - alike
    sources = [n for n, (kind, _) in before.items() if kind in (FREE, OBSERVED, DATA) and n in now]
    was = digests(old, {before[name][1]: name for name in sources})
    got = digests(new, {now[name][1]: name for name in sources})
    return (before.keys() - alike) | {key[0] for key in was if was[key] != got[key]}


def _graphs(model: pm.Model, variables: Any, names: Collection[str]) -> dict[Any, Any]:
    observed = (name for name in names if variables[name][0] == OBSERVED)
    values = {(name, "value"): model.rvs_to_values[variables[name][1]] for name in observed}
    return {(name, "graph"): variables[name][1] for name in names} | values
