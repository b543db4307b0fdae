"""What the priors alone imply, and where the posterior is at odds with them."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from epibayes.compiling.interpreter import evaluate_draws
from epibayes.dynamics.compartments import GROUP
from epibayes.errors import OptionError
from epibayes.fitting.presentation import drawings
from epibayes.fitting.presentation.text import evenly
from epibayes.fitting.summary import entries
from epibayes.models.blueprint import blueprint_of, is_stochastic
from epibayes.models.components.draws import for_each_draw, labelled, log_densities
from epibayes.models.extending.adapting import described
from epibayes.report import Picture, panels
from epibayes.samplers.space import draw_prior

PRIOR_DRAWS = 4000
# A posterior median conflicts with a prior if it is both this far out in its tail and where its
# density is this much below its top. Either alone is no surprise under a flat or a wide prior.
_TAIL, _DENSITY_RATIO = 0.002, 0.01


def prior_draws(
    model: pm.Model, rng: np.random.Generator, count: int = PRIOR_DRAWS
) -> xr.Dataset | None:
    """Draw the free variables as one chain; None where a flat prior or a potential forbids it."""
    of_data = getattr(blueprint_of(model), "likelihoods", ())
    if any(item.name not in of_data for item in model.potentials) and not is_stochastic(model):
        return None
    try:
        drawn = draw_prior(model, count, rng)
    except NotImplementedError:
        return None
    return labelled(model, {name: values[None] for name, values in drawn.items()})


def prior_predictive_pictures(
    model: pm.Model, prior: xr.Dataset, rng: np.random.Generator, most: int | None = None
) -> list[Picture]:
    """Return a picture for each stream of the counts that the priors would give.

    With `most`, every series gets one before any gets a second, for another of its groups.
    """
    streams = [s for s in model.blueprint.streams if s.predictive is not None]
    named = {f"{s.part_of or s.name}[{s.name}]": s for s in streams}
    streams = list(evenly(named, most or len(named)).values())
    if not streams:
        return []
    some = prior.isel(draw=slice(500))
    try:
        simulated = _simulated(model, streams, some, rng)
    except ValueError:
        return []
    draw, about = drawings.draw_prior_predictive, "{} against the prior predictive bands".format
    pairs = zip(streams, simulated, strict=True)
    return [Picture.of(about(stream.counts.name), draw, stream, values) for stream, values in pairs]


def _simulated(model: pm.Model, streams: Any, prior: xr.Dataset, rng: Any) -> list[np.ndarray]:
    graphs = [stream.predictive for stream in streams]
    try:
        return for_each_draw(model, graphs, prior, rng)
    except ValueError:  # NumPy refuses the NaN of a solve that failed on a wild draw
        means = [model[s.expected] for s in streams if s.expected in model.named_vars]
        solved = [np.isfinite(v[0]).all(axis=-1) for v in for_each_draw(model, means, prior)]
        if not means or (kept := np.all(solved, axis=0)).mean() < 0.5:
            raise
        return for_each_draw(model, graphs, prior.isel(draw=kept), rng)


def plot_prior(model: pm.Model, *, seed: int | None = None) -> Any:
    """Draw the counts against those that the priors alone would give, before any fitting.

    Parameters
    ----------
    model : pymc.Model
        From a factory, with proper priors.
    seed : int, optional

    Returns
    -------
    matplotlib.figure.Figure
        The median and the 50% and 95% bands of the prior predictive counts.
    """
    model, rng = described(model)[0], np.random.default_rng(seed)
    prior = prior_draws(model, rng, 500) if blueprint_of(model) else None
    pictures = [] if prior is None else prior_predictive_pictures(model, prior, rng)
    if not pictures:
        raise OptionError(
            "Counts cannot be simulated from this model's priors: that needs a factory's model, "
            "and priors that are proper and give finite counts."
        )
    layout = panels.small_multiples if len(pictures) > 12 else panels.grid
    return layout([picture.content for picture in pictures])


def conflicts(
    model: pm.Model, prior: xr.Dataset, posterior: xr.Dataset
) -> dict[str, tuple[float, ...]]:
    """Find the entries whose posterior median the prior all but rules out.

    Returns
    -------
    dict
        For each, that median and the prior's central 95% interval.
    """
    found = {}
    small = (rv for rv in model.free_RVs if posterior[rv.name][0, 0].size <= 12)
    variables = [
        *dict.fromkeys([*small, *(v for v in model.free_RVs if GROUP in posterior[v.name].dims)])
    ]
    medians = posterior[list(prior.data_vars)].median(("chain", "draw"))
    for rv in variables:
        draws, median = prior[rv.name].values[0], medians[rv.name].values
        below = np.mean(draws < median, axis=0)
        suspect = np.minimum(below, 1 - below) < _TAIL
        if not suspect.any():
            continue
        # The other variables stay at their medians, as a prior may depend on them.
        points = np.concatenate([median[None], draws])
        rows = {
            other: np.repeat(medians[other.name].values[None], len(points), axis=0)
            for other in model.free_RVs
            if other is not rv
        }
        (heights,) = evaluate_draws(log_densities(model, [rv]), {rv: points, **rows})
        # A multivariate prior has one height for several entries.
        heights = np.expand_dims(heights, tuple(range(heights.ndim, points.ndim)))
        suspect = suspect & (heights[0] - np.nanmax(heights[1:], axis=0) < np.log(_DENSITY_RATIO))
        listed = zip(entries(prior, [rv.name]).items(), np.ravel(suspect), median.flat, strict=True)
        for (name, values), at_odds, middle in listed:
            if at_odds:
                found[name] = (float(middle), *np.quantile(values, [0.025, 0.975]).tolist())
    return found
