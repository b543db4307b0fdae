"""Graphs evaluated at posterior draws, and arrays labelled by chain, draw and date."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from epibayes.compiling.interpreter import evaluate_draws
from epibayes.data.counts import DATE, REGION

SAMPLE_DIMS = ("chain", "draw")


def for_each_draw(
    model: pm.Model, outputs: Sequence[Any], draws: Mapping[str, Any], rng: Any = None
) -> list[np.ndarray]:
    """Evaluate graphs at draws of the free variables. Both come by chain and draw."""
    arrays = {rv: np.asarray(draws[rv.name]) for rv in model.free_RVs}
    lead = next(iter(arrays.values())).shape[:2]
    rows = {rv: values.reshape(-1, *values.shape[2:]) for rv, values in arrays.items()}
    return [v.reshape(*lead, *v.shape[1:]) for v in evaluate_draws(outputs, rows, rng)]


def labelled(
    model: pm.Model, arrays: Mapping[str, np.ndarray], lead: Sequence[str] = SAMPLE_DIMS
) -> xr.Dataset:
    """Give arrays the dimensions and coordinates of the model's variables of the same names."""
    variables, coords = {}, {}
    for name, values in arrays.items():
        named = model.named_vars_to_dims.get(name) or (None,) * (values.ndim - len(lead))
        dims = (*lead, *(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named)))
        variables[name] = dims, values
        for dim, length in zip(dims, values.shape, strict=True):
            given = model.coords.get(dim)
            coords[dim] = np.arange(length) if given is None else pd.Index(given).to_numpy()
    return xr.Dataset(variables, coords)


def dated(
    model: pm.Model, rows: Mapping[str, np.ndarray], posterior: xr.Dataset, ahead: bool = False
) -> xr.Dataset:
    """Label streams and curves that have a row a draw, on the counts' dates or those `ahead`."""
    streams, variables = {stream.name: stream for stream in model.blueprint.streams}, {}
    for name, values in rows.items():
        stream, length = streams.get(name), values.shape[-1]
        counts, dim = (stream.counts, stream.dim) if stream else (model.blueprint.counts, DATE)
        inner = posterior[name].dims[2:-1] if name in posterior else [REGION] * (values.ndim - 2)
        coords = {key: posterior[key].values for key in SAMPLE_DIMS}
        coords |= {key: list(model.coords[key] or range(posterior.sizes[key])) for key in inner}
        coords[dim] = counts.extended(length if ahead else 0).dates[-length:].to_numpy()
        shape = [len(labels) for labels in coords.values()]
        variables[name] = xr.DataArray(values.reshape(shape), coords, list(coords))
    return xr.Dataset(variables)
