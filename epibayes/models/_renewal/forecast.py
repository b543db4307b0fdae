"""The renewal model carried past its last date."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from epibayes.data.counts import REGION
from epibayes.dynamics.noise import scatter
from epibayes.dynamics.renewal import growth_rate
from epibayes.models._renewal.design import Design
from epibayes.models.components.projection import Future


def advance(design: Design, value: Mapping[str, Any], damping: float, future: Future) -> Any:
    """Return complete counts, and the curves, for the next intervals of the first source.

    The log of the effective R keeps the share `damping` of itself from one week to the next and
    takes the walk's random steps. Policies and covariates act on the dates given for them.
    """
    end = design.last + future.intervals * design.sources[0].counts[0].step
    ahead = [max((end - item.days[-1]) // item.counts[0].step, 1) for item in design.sources]
    sources = [source.extended(n) for source, n in zip(design.sources, ahead, strict=True)]
    longer = replace(design, sources=sources, last=max(source.days[-1] for source in sources))

    log_r = pt.vector()
    given = {log_r: _continued(design, longer, value, damping, future)}
    infections, effective = longer.infections(log_r, value)
    r = pt.exp(longer.by_interval(effective))
    curves = [r, growth_rate(r, design.weights), longer.by_interval(infections, total=True)]
    means = [source.expected(infections, longer.span, value) for source in sources]
    rows = future.evaluate(curves + means, given)
    results = [values.reshape(len(values), design.regions, -1) for values in rows]

    named = zip(("R", "growth_rate", "infections"), results, strict=False)
    found = {name: values[..., -future.intervals :] for name, values in named}
    for source, mean, count in zip(sources, results[3:], ahead, strict=True):
        k = future[f"k{source.suffix}"].reshape(-1, design.regions, 1)
        found[f"counts{source.suffix}"] = scatter(mean[..., -count:], k, future.rng)
    if REGION not in future.model.coords:
        return {name: values[:, 0] for name, values in found.items()}
    streams = enumerate(future.model.blueprint.streams)
    return found | {stream.name: found["counts"][:, region] for region, stream in streams}


def _continued(design: Design, longer: Design, value: Any, damping: float, future: Future) -> Any:
    """Return each draw's daily log R over the longer design."""
    log_r = design.log_r(value)
    wanted = [log_r, design.infections(log_r, value)[1], value.get("effect", log_r[:0])]
    walk_sd, *rest = future.evaluate([value["walk_sd"], *wanted])
    past, effective, effects = (item.reshape(len(item), design.regions, -1) for item in rest)
    days = longer.last - design.last
    drift = design.walk.ahead(effective[..., -1], walk_sd, days, damping, future.rng)
    changes = design.regressors.on(np.arange(design.last, longer.last + 1))[:, 1:]
    later = past[..., -1:] + drift + np.einsum("rtp,drp->drt", changes, effects)
    return np.concatenate([past, later], axis=2).reshape(len(past), -1)
