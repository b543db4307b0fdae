"""What ArviZ's LOO and predictive plots need of a fit's groups."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import xarray as xr

from epibayes import compat
from epibayes.models.blueprint import Blueprint, blueprint_of, is_stochastic
from epibayes.models.registry import traits_of

_COUNTED = ("observed_data", "posterior_predictive")
_TIED = 1e-10


def for_arviz(model: pm.Model, groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Return the groups under the same names, in the form in which ArviZ can use them."""
    groups, blueprint = dict(groups), blueprint_of(model)
    if is_stochastic(model) and all(name in groups for name in _COUNTED):
        groups |= _as_integers({name: groups[name] for name in _COUNTED})
    if "log_likelihood" in groups:
        terms = groups["log_likelihood"]
        if reason := why_no_loo(blueprint, groups):
            terms = terms.assign({n: terms[n].assign_attrs({compat.NO_LOO: reason}) for n in terms})
        elif blueprint is not None:
            terms = terms.assign({name: _without_ties(terms[name]) for name in terms})
        groups["log_likelihood"] = terms
    return groups


def why_no_loo(blueprint: Blueprint | None, groups: Mapping[str, xr.Dataset]) -> str:
    """Say why no observation can be left out of a fit alone; nothing if each can."""
    if blueprint is not None:
        if blueprint.process is not None:
            return "its counts share a hidden random process"
        if any(stream.cumulative for stream in blueprint.streams):
            return "it is fitted to running totals, each of which holds the earlier counts"
        if blueprint.likelihoods:
            return "each count is fitted together with the delays of its reports"
        if not traits_of(blueprint.call.factory).loo:
            return "each count enters the mean of later ones"
    terms, observed = groups.get("log_likelihood", {}), groups.get("observed_data", {})
    if not observed:
        return "it has no observed variable, or eb.fit warned that none could be recorded"
    for name, seen in observed.items():
        if name not in terms:
            return f"eb.fit could not record the pointwise log-likelihood of {name}"
        shape = terms[name].shape[2:]
        if np.prod(shape) == 1 and (seen.size > 1 or len(observed) == 1):
            return f"the likelihood of {name} is one term for all counts"
        if shape != seen.shape[: len(shape)]:
            return f"the terms of the likelihood of {name} do not match its observations"
    return ""


def _without_ties(terms: xr.DataArray) -> xr.DataArray:
    """Spread by `_TIED` each term that is alike at every draw, as a 0 before any infection is.

    ArviZ fits a tail to each term. With ties, version 0.23 gives NaN and version 1 an error.
    """
    values = terms.values
    with np.errstate(invalid="ignore"):
        tied = np.ptp(values, axis=(0, 1)) < _TIED
    if not tied.any():
        return terms
    spread = np.linspace(0, _TIED, values.shape[0] * values.shape[1]).reshape(values.shape[:2])
    return terms.copy(data=values - np.multiply.outer(spread, tied))


def _as_integers(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """ArviZ tells counts by their type, and a hidden process keeps its counts as floats."""
    found = dict(groups)
    for name in groups["posterior_predictive"]:
        counts = {key: group[name] for key, group in found.items() if name in group}
        is_whole = all(((v == np.round(v)) & (abs(v) < 2**53)).all() for v in counts.values())
        if is_whole and str(name).startswith("counts"):
            found |= {
                key: found[key].assign({name: v.astype(np.int64)}) for key, v in counts.items()
            }
    return found
