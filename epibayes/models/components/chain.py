"""A binomial chain's counts as a PyMC variable, and a stochastic model's numbers by label."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.op import Op

from epibayes.dynamics.particles.particle_filter import score
from epibayes.dynamics.particles.system import ParticleSystem, name_paths, simulate_paths
from epibayes.dynamics.process import Process
from epibayes.errors import OptionError
from epibayes.models.blueprint import DATE, Curve, Stream, blueprint_of
from epibayes.models.components.autoregression import REMEDY, fit_autoregression
from epibayes.models.parameters import Parameter


class EstimatedLikelihood(Op):
    """One filter's estimate, with a fixed seed, for PyMC's own checks of a starting point."""

    itypes, otypes = (pt.dvector,), (pt.dscalar,)

    def __init__(self, process: Process) -> None:
        self.process = process

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        """Run the filter."""
        system = ParticleSystem(self.process, inputs[0], 1000, np.random.default_rng(0))
        system.advance()
        outputs[0][0] = np.asarray(system.log_likelihoods.sum())

    def pullback(self, *_: Any) -> Any:
        """Stop ``pm.sample`` from choosing a method that would take the estimate as exact."""
        raise OptionError(
            "A stochastic model's likelihood is only estimated, and has no gradient. Use "
            "eb.fit(model) or pm.sample(step=eb.ParticleMetropolis()), or build the model with "
            'process="ode".'
        )

    L_op = pullback  # its name before PyTensor 3


def _draw(process: Process, values: np.ndarray, at: np.ndarray, rng: Any, size: Any) -> np.ndarray:
    batch = values.shape[:-1] if size is None or not len(size) else tuple(size)
    rows = np.broadcast_to(values, (*batch, values.shape[-1])).reshape(-1, values.shape[-1])
    counts = name_paths(process, simulate_paths(process, rows, rng), rows, rng)["counts"]
    return counts[:, at.reshape(-1, at.shape[-1])[0]].reshape(*batch, -1)


def observe_chain(process: Process, values: Sequence[Any]) -> None:
    """Add the counts to the current model; `values` follows ``process.labels``."""
    model, counts = pm.modelcontext(None), process.counts
    vector = pt.stack([pt.as_tensor(value).astype("float64") for value in values])

    def on_dates(at: np.ndarray) -> Any:
        return pm.CustomDist.dist(
            vector,
            at,
            random=functools.partial(_draw, process),
            logp=lambda observed, vector, at: EstimatedLikelihood(process)(vector),
            signature="(v),(t)->(t)",
            class_name="BinomialChain",
        )

    seen, dim = counts.observed, DATE
    if len(seen) < len(counts):
        dim = f"observed_{DATE}"
        model.add_coord(dim, counts.dates[seen].rename(dim))
    model.register_rv(on_dates(seen), "counts", observed=counts.values[seen], dims=(dim,))
    blueprint = model.blueprint
    blueprint.streams.append(Stream("counts", counts, "expected", on_dates(np.arange(len(counts)))))
    blueprint.curves.append(Curve("Compartments", "people", process.compartments.states))
    blueprint.process = process
    blueprint.project = functools.partial(_project, model)
    blueprint.headlines = lambda posterior: [_against_benchmark(model, posterior)[0]]
    blueprint.checks = functools.partial(_cautions, model)


def process_of(model: Any, caller: str) -> Process:
    """Return a stochastic model's process, or say how to get one."""
    process = getattr(blueprint_of(model), "process", None)
    if process is None:
        raise OptionError(
            f'{caller} needs a stochastic model: build one with process="stochastic" from '
            "compartmental, seireir or seapird."
        )
    return process


def parameters_by_label(model: pm.Model) -> dict[str, Parameter]:
    """Return the parameter behind each label, in the order of ``process.labels``."""
    parameters = model.blueprint.parameters
    return {label: parameters[label.partition("[")[0]] for label in model.blueprint.process.labels}


def value_rows(model: pm.Model, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """Turn rows of each free variable into rows of values, with the fixed ones filled in."""
    columns = []
    for label in model.blueprint.process.labels:
        name, _, number = label.rstrip("]").partition("[")
        values = draws[name] if name in draws else model[name].get_value()[None]
        if number:
            values = values[:, model.coords[f"{name}_period"].index(int(number))]
        columns.append(values)
    return np.stack(np.broadcast_arrays(*columns), axis=1).astype(float)


def by_draw(named: Mapping[str, np.ndarray], shape: Sequence[int], dates: pd.Index) -> xr.Dataset:
    """Label rows of paths by chain, draw and date."""
    coords = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1]), DATE: dates.to_numpy()}
    dims = tuple(coords)
    return xr.Dataset({n: (dims, rows.reshape(*shape, -1)) for n, rows in named.items()}, coords)


def _posterior_values(model: pm.Model, posterior: xr.Dataset) -> np.ndarray:
    arrays = {rv.name: posterior[rv.name].values for rv in model.free_RVs}
    return value_rows(
        model, {n: draws.reshape(-1, *draws.shape[2:]) for n, draws in arrays.items()}
    )


def _project(
    model: pm.Model, posterior: xr.Dataset, intervals: int, rng: np.random.Generator
) -> xr.Dataset:
    """Carry each draw's own last state forward under its own parameters."""
    process, shape = model.blueprint.process, (posterior.sizes["chain"], posterior.sizes["draw"])
    states = process.compartments.states
    last = np.stack([posterior[state].values[..., -1].ravel() for state in states], axis=1)
    values, longer = _posterior_values(model, posterior), process.extended(intervals)
    paths = simulate_paths(longer, values, rng, after=(len(process.counts), last))
    named = by_draw(name_paths(longer, paths, values, rng), shape, longer.counts.dates[-intervals:])
    return named[["counts", "expected", *states]]


def _against_benchmark(model: pm.Model, posterior: xr.Dataset) -> tuple[str, bool]:
    """Score the best of some draws afresh; say how it compares, and whether it falls short."""
    process, values = model.blueprint.process, _posterior_values(model, posterior)
    some = values[np.linspace(0, len(values) - 1, 20).astype(int)]
    best = max(some, key=lambda row: score(process, row, 500, [0]).log_likelihood)
    own, benchmark = score(process, best, 1000, range(1, 6)), fit_autoregression(process.counts)
    text = (
        f"The log-likelihood at the best of {len(some)} draws is {own.log_likelihood:,.2f} ± "
        f"{own.standard_error:.2f}. {benchmark.compare(own.log_likelihood)}"
    )
    return text, benchmark.beats(own.log_likelihood)


def _cautions(model: pm.Model, posterior: xr.Dataset) -> list[tuple[str, str]]:
    text, short = _against_benchmark(model, posterior)
    return [(text, REMEDY)] if short else []
