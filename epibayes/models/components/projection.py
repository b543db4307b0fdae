"""The one way in which a posterior is carried past the last date."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from epibayes.compiling.interpreter import evaluate_draws
from epibayes.data.counts import as_counts
from epibayes.dynamics.noise import whole
from epibayes.errors import OptionError
from epibayes.models.components.draws import dated
from epibayes.models.extending.changes import as_it_is
from epibayes.models.extending.graphs import named_in


@dataclass(frozen=True)
class Future:
    """All that a simulator is given. Whatever is to alter a projection belongs here.

    Attributes
    ----------
    model : pymc.Model
    posterior : xarray.Dataset
    intervals : int
        How far to go, in the counts' own step.
    rng : numpy.random.Generator
    """

    model: pm.Model
    posterior: xr.Dataset
    intervals: int
    rng: np.random.Generator

    def __getitem__(self, name: str) -> np.ndarray:
        """Return a variable with a row for each draw, whether it was sampled or held fixed."""
        rows = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        if name in self.posterior:
            draws = self.posterior[name].transpose("chain", "draw", ...).values
            return draws.reshape(rows, *draws.shape[2:])
        held = self.model.blueprint.changes.held
        fixed = held[name] if name in held else self.model[name].get_value()
        return np.broadcast_to(fixed, (rows, *fixed.shape))

    def parameters(self) -> dict[str, np.ndarray]:
        """Return every parameter, with a row for each draw."""
        return {name: self[name] for name in self.model.blueprint.parameters}

    def evaluate(self, graphs: Sequence[Any], given: Any = None) -> list[np.ndarray]:
        """Return each graph with a row for each draw. `given` maps more tensors to such rows."""
        # By name, since a simulator's graphs are the factory's, and the model may be a copy.
        free = self.model.free_RVs
        names = {*(rv.name for rv in free), *self.model.blueprint.changes.held}
        draws = {item: self[item.name] for item in (*free, *named_in(graphs, names))}
        return evaluate_draws(graphs, draws | (given or {}), self.rng)


def project(future: Future) -> xr.Dataset:
    """Return new counts of each stream, and the curves, on the dates to come."""
    model = as_it_is(future.model)
    blueprint = model.blueprint = copy.copy(model.blueprint)
    # What was added lies downstream of the factory's graph, and has had its say in the draws.
    changes = blueprint.changes
    blueprint.streams = [s for s in blueprint.streams if s.name not in changes.added]
    for each in filter(None, (model, blueprint.call.built)):
        blueprint.call.check_unchanged(each, but={*changes.added, *changes.held})
    advance = blueprint.simulator.advance or _on_a_longer_series
    return dated(model, advance(replace(future, model=model)), future.posterior, ahead=True)


def _on_a_longer_series(future: Future) -> dict[str, np.ndarray]:
    blueprint = future.model.blueprint
    series = as_counts(blueprint.data).extended(future.intervals).to_series()
    # An extension may hold data for the fitted dates alone.
    longer = blueprint.call.unextended().again(blueprint.counts.lend_unit(series))
    if longer.blueprint.counts.dates[-1] != blueprint.counts.extended(future.intervals).dates[-1]:
        raise OptionError(
            f"{blueprint.call.name} does not keep the missing counts at the end of a series as "
            "they are, so forecasts need a Simulator."
        )
    longer.blueprint.changes = blueprint.changes
    for name in (rv.name for rv in longer.free_RVs):
        dims = longer.named_vars_to_dims.get(name, ())
        sizes = dict(zip(dims, future[name].shape[1:], strict=False))
        if any(len(longer.coords.get(dim) or ()) > size for dim, size in sizes.items()):
            raise OptionError(f"{name} grows with the series, so forecasts need a Simulator.")
    curves = {name: longer[name] for curve in blueprint.curves for name in curve.variables}
    streams = longer.blueprint.streams
    counts = {s.name: s.increments if s.cumulative else s.predictive for s in streams}
    ahead, published = replace(future, model=longer), [s for s in blueprint.streams if s.publish]
    graphs = curves | counts | {s.name: abs(longer[s.expected]) for s in published}
    paths = dict(zip(graphs, ahead.evaluate(list(graphs.values())), strict=True))
    paths |= {s.name: s.publish(future, paths[s.name]) for s in published}
    paths = {name: values[..., -future.intervals :] for name, values in paths.items()}
    return {name: whole(paths[name]) for name in counts} | {name: paths[name] for name in curves}
