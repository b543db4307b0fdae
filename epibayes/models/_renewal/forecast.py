"""The renewal model carried past its last date."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from scipy import signal

from epibayes.compiling.interpreter import evaluate_draws
from epibayes.dynamics.renewal import growth_rate
from epibayes.models._renewal.design import Design, Source
from epibayes.models.blueprint import DATE
from epibayes.models.components.rt_summaries import REGION


def date_dim(design: Design, source: Source) -> str:
    """Name a source's dimension of time."""
    return DATE if source is design.sources[0] else f"{source.suffix[1:]}_{DATE}"


def region_suffix(position: int) -> str:
    """Return what ends the names of one region's stream and its expected counts."""
    return f"_{position}"


def project(
    design: Design,
    value: Mapping[str, Any],
    free: list[Any],
    regions: list[str],
    damping: float,
    posterior: xr.Dataset,
    intervals: int,
    rng: np.random.Generator,
) -> xr.Dataset:
    """Return complete counts, and the curves, for the next intervals of the first source.

    The log of the effective R keeps the share `damping` of itself from one week to the next and
    takes the walk's random steps. Policies and covariates act on the dates given for them.
    """
    shape = (posterior.sizes["chain"], posterior.sizes["draw"])
    draws = {
        rv: posterior[rv.name]
        .transpose("chain", "draw", ...)
        .values.reshape(math.prod(shape), *posterior[rv.name].shape[2:])
        for rv in free
    }
    end = design.last + intervals * design.sources[0].counts[0].step
    ahead = [max((end - item.days[-1]) // item.counts[0].step, 1) for item in design.sources]
    sources = [_extended(source, n) for source, n in zip(design.sources, ahead, strict=True)]
    longer = replace(design, sources=sources, last=max(source.days[-1] for source in sources))

    log_r = pt.vector()
    draws[log_r] = _continued(design, longer, value, draws, damping, rng)
    infections, effective = longer.infections(log_r, value)
    r = pt.exp(longer.by_interval(effective))
    curves = [r, growth_rate(r, design.weights), longer.by_interval(infections, total=True)]
    means = [longer.expected(source, infections, value, complete=True) for source in sources]
    ks = [value[f"k{source.suffix}"] for source in sources]
    results = evaluate_draws([*curves, *means, *ks], draws)
    results = [result.reshape(*shape, design.regions, -1) for result in results]

    def labelled(values: np.ndarray, source: Source, count: int) -> xr.DataArray:
        dim = date_dim(longer, source)
        dates = source.counts[0].dates[-count:].rename(dim)
        coords = {"chain": posterior["chain"], "draw": posterior["draw"], REGION: regions or [""]}
        array = xr.DataArray(values[..., -count:], {**coords, dim: dates}, [*coords, dim])
        return array if regions else array.squeeze(REGION, drop=True)

    found = {
        name: labelled(values, sources[0], intervals)
        for name, values in zip(("R", "growth_rate", "infections"), results, strict=False)
    }
    for i, (source, count) in enumerate(zip(sources, ahead, strict=True)):
        mean, k = results[3 + i][..., -count:], results[3 + len(sources) + i]
        counts = rng.poisson(np.minimum(rng.gamma(k, mean / k), 1e17))
        found[source.name] = labelled(counts, source, count)
    for position in range(len(regions)):
        own = found["counts"].isel({REGION: position}, drop=True)
        found[f"counts{region_suffix(position)}"] = own
    return xr.Dataset(found)


def _extended(source: Source, intervals: int) -> Source:
    counts = [item.extended(intervals) for item in source.counts]
    return replace(source, counts=counts, reported=np.ones(len(counts[0]) * counts[0].step))


def _continued(
    design: Design,
    longer: Design,
    value: Mapping[str, Any],
    draws: Mapping[Any, np.ndarray],
    damping: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return each draw's daily log R over the longer design."""
    log_r = design.log_r(value)
    wanted = [log_r, design.infections(log_r, value)[1], value.get("effect", log_r[:0])]
    walk_sd, *rest = evaluate_draws([value["walk_sd"], *wanted], draws)
    past, effective, effects = (item.reshape(len(item), design.regions, -1) for item in rest)
    days, kept = longer.last - design.last, damping ** (1 / 7)
    shocks = rng.standard_normal((*past.shape[:2], days)) * walk_sd[:, None, None] / math.sqrt(7)
    future = past[..., -1:] + signal.lfilter([1], [1, -kept], shocks)
    future -= effective[..., -1:] * (1 - kept ** np.arange(1, days + 1))
    changes = design.regressors.on(np.arange(design.last, longer.last + 1))[:, 1:]
    future += np.einsum("rtp,drp->drt", changes, effects)
    return np.concatenate([past, future], axis=2).reshape(len(past), -1)
