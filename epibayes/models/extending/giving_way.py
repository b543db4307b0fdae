"""A factory's derived quantity, such as R0, gives way to a user's variable of the same name."""

import copy
import functools
from dataclasses import replace
from typing import Any

import pymc as pm
from pymc.util import treedict, treelist

from epibayes.models.extending.changes import as_it_is, is_marked, mark, source_of


@functools.cache
def leave_names_free() -> None:
    """Let a variable take the place of a quantity that was offered under its name.

    PyMC's own method is wrapped, since the copies that ``pm.do`` and ``pm.observe`` make are of no
    class of ours. A model that does not come from a factory is left as it is.
    """
    add = pm.Model.add_named_variable

    @functools.wraps(add)
    def add_named_variable(self: pm.Model, var: Any, dims: Any = None) -> None:
        if var.name in getattr(getattr(self, "blueprint", None), "offered", ()):
            withdraw(self, var.name)
        elif _is_offered_in_a_copy(self, var):
            _withdraw_from_a_copy(self, var.name)
        add(self, var, dims)

    pm.Model.add_named_variable = add_named_variable


def _is_offered_in_a_copy(model: pm.Model, variable: Any) -> bool:
    source = None if is_marked(variable) else source_of(model)
    if source is None or variable.name not in source.offered:
        return False
    # While PyMC builds the copy, a variable that it has replaced comes in under the old name.
    return variable.name in model.named_vars or variable.name not in source.call.built.named_vars


def _withdraw_from_a_copy(model: pm.Model, name: str) -> None:
    model.blueprint = copy.copy(source_of(model))  # the original keeps its own
    withdraw(model, name)
    mark(model, filter(is_marked, model.named_vars.values()))
    del model.blueprint


def withdraw(model: pm.Model, name: str) -> None:
    """Make the model as if its factory had never offered this quantity.

    Nothing is changed that an earlier fit of the model shares.
    """
    blueprint, call = model.blueprint, model.blueprint.call
    _remove(model, name)
    if call.built is not None:
        built = as_it_is(call.built)
        built.blueprint = copy.copy(built.blueprint)
        _remove(built, name)
        blueprint.call = built.blueprint.call = replace(call, built=built)


def _remove(model: pm.Model, name: str) -> None:
    blueprint, offered = model.blueprint, model.named_vars.get(name)
    model.deterministics = treelist(item for item in model.deterministics if item is not offered)
    model.named_vars = treedict(_without(model.named_vars, name))
    model.named_vars_to_dims = treedict(_without(model.named_vars_to_dims, name))
    vars(model).pop(name, None)
    blueprint.notes = [note for note in blueprint.notes if note != blueprint.offered[name]]
    blueprint.reporters = [part for part in blueprint.reporters if part.subject != name]
    blueprint.quantities = _without(blueprint.quantities, name)
    blueprint.offered = _without(blueprint.offered, name)


def _without(named: Any, name: str) -> dict[str, Any]:
    return {key: item for key, item in named.items() if key != name}
