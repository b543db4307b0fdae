"""A binomial chain's counts as a PyMC variable, its forecasts and its benchmark."""

import ast
import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.op import Op

from epibayes.compiling.graphs import as_data
from epibayes.dynamics.particles.particle_filter import score
from epibayes.dynamics.particles.paths import ELAPSED, axes_of, carried_on, simulated
from epibayes.dynamics.particles.system import ParticleSystem
from epibayes.dynamics.process import Process, Series
from epibayes.dynamics.rates import names_in
from epibayes.dynamics.scenario import factors_in
from epibayes.errors import OptionError
from epibayes.models.blueprint import Blueprint, Simulator, Stream
from epibayes.models.components.autoregression import REMEDY
from epibayes.models.components.flows.counted import dim_of, late_start
from epibayes.models.components.flows.labels import Axes, Values, labels_of
from epibayes.models.components.flows.process_values import (
    benchmark_of,
    by_group,
    counted_names,
    hidden_names,
    value_rows,
    with_groups_apart,
)
from epibayes.models.components.flows.reproduction import add_reproduction, hidden_rt
from epibayes.models.components.flows.walks import describe_walks
from epibayes.models.components.projection import Future
from epibayes.models.components.supposing import process_scope
from epibayes.models.observation import observed_dim
from epibayes.models.reporter import Curve, Reporter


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


def check_chain(process: Process, parameters: Mapping[str, Any]) -> None:
    """Refuse what has no meaning in a chain."""
    system = process.compartments
    for series in process.series:
        if series.noise == "binomial" and series.delay is not None:
            raise OptionError(
                "Binomial noise counts whole people, and a delay spreads them over days in "
                'fractions. Use Poisson or negative binomial noise with process="stochastic", or '
                "make the delay a state that people pass through."
            )
    for name in process.rate_noise:
        for flow, tree in zip(system.flows, system.trees, strict=True):
            if _degree(tree, name) > 1:
                raise OptionError(
                    f"White noise on {name} would change the mean of the rate {flow.rate!r}, or "
                    f"its sign, as {name} is no plain factor of it. Name the flow in rate_noise "
                    f"instead, as {flow.name!r}."
                )
    made = {dim for axes in axes_of(process).values() for dim in axes} & {ELAPSED}
    made |= {f"people{series.suffix}" for series in process.series if made}
    if taken := sorted(made & {*process.rows, *parameters}):
        raise OptionError(f"A stochastic model itself uses the name {taken[0]!r}; rename yours.")


def _degree(node: ast.expr, name: str) -> int:
    """Return 0 if a rate lacks a name, 1 if it rises in a straight line with it, or else more."""
    match node:
        case ast.Name(id=found):
            return int(found == name)
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return _degree(left, name) + _degree(right, name)
        case ast.BinOp(left=left, op=ast.Add(), right=right):
            return max(_degree(left, name), _degree(right, name))
        case ast.BinOp(left=left, op=ast.Div(), right=right):
            return _degree(left, name) + 2 * _degree(right, name)
        case ast.Call(func=ast.Name(id="contact"), args=[inner]):
            return _degree(inner, name)
    return 2 * (name in names_in(node))


def _draw(process: Process, values: np.ndarray, at: np.ndarray, rng: Any, size: Any) -> np.ndarray:
    """Simulate every row of counts, one after another, and pick some of them."""
    batch = values.shape[:-1] if size is None or not len(size) else tuple(size)
    rows = np.broadcast_to(values, (*batch, values.shape[-1])).reshape(-1, values.shape[-1])
    named = simulated(process, rows, rng)
    counts = np.hstack([named[name].reshape(len(rows), -1) for name in counted_names(process)])
    return counts[:, at.reshape(-1, at.shape[-1])[0]].reshape(*batch, -1)


def _pass_on(values: np.ndarray, counts: np.ndarray, rng: Any, size: Any) -> np.ndarray:
    batch = counts.shape[:-1] if size is None or not len(size) else tuple(size)
    return np.broadcast_to(counts, (*batch, counts.shape[-1])).copy()


def _variable(process: Process | None, vector: Any, other: Any, random: Any) -> Any:
    """Return random counts, which carry the likelihood of all the counts of any `process`."""

    def logp(observed: Any, vector: Any, other: Any) -> Any:
        return pt.zeros(()) if process is None else EstimatedLikelihood(process)(vector)

    drawn = pm.CustomDist.dist(
        vector,
        other,
        random=random,
        logp=logp,
        signature="(v),(t)->(t)",
        class_name="BinomialChain",
    )
    drawn.owner.op.epibayes_listed = True  # `random` takes all draws at once
    return drawn


def observe_chain(
    blueprint: Blueprint, process: Process, value: Values, axes: Mapping[str, Axes]
) -> None:
    """Add the counts to the current model. `value` and `axes` go by the parameters' names."""
    model, system = pm.modelcontext(None), process.compartments
    labels = [label for name in value for label in labels_of(name, axes.get(name, {}))]
    vector = pt.concatenate(
        [pt.as_tensor(item).astype("float64").ravel() for item in value.values()]
    )
    vector = vector[as_data(np.array([labels.index(label) for label in process.labels]))]
    draw = functools.partial(_draw, process)
    firsts = np.cumsum([0, *(len(s.counts) * len(s.counts[0]) for s in process.series)])
    every = _variable(process, vector, np.arange(firsts[-1]), draw)
    for series, name, first in zip(process.series, counted_names(process), firsts, strict=False):
        values = np.concatenate([counts.values for counts in series.counts])
        seen = np.flatnonzero(~np.isnan(values))
        if len(process.series) == 1:
            variable = _variable(process, vector, seen, draw)
        else:  # from one simulation, so that the series are those of one epidemic
            variable = _variable(None if first else process, vector, every[first + seen], _pass_on)
        if series.by_group:
            model.add_coord(dim := f"{name}_observation", np.arange(len(seen)))
        else:
            dim = observed_dim(series.counts[0], name, dim_of(process, series))
        model.register_rv(variable, name, observed=values[seen], dims=(dim,))
        blueprint.streams += _streams(process, series, every[first : first + len(values)])
        if series.delay is not None:
            blueprint.reporters.append(Reporter(checks=functools.partial(late_start, series)))
    scope = process_scope(process, blueprint.parameters)
    blueprint.simulator = Simulator(
        _advance, process=process, scope=scope, hidden=hidden_names(process)
    )
    describe_walks(blueprint, process)
    add_reproduction(blueprint, process, value)
    curve = Curve("Compartments", "people", system.states)
    headlines, checks = functools.partial(_headlines, model), functools.partial(_cautions, model)
    blueprint.reporters.append(Reporter(headlines, checks, curves=[curve]))


def _streams(process: Process, series: Series, drawn: Any) -> list[Stream]:
    name, dim, length = f"counts{series.suffix}", dim_of(process, series), len(series.counts[0])
    if not series.by_group:
        return [Stream(name, series.counts[0], f"expected{series.suffix}", drawn, dim)]
    found, groups = [], process.compartments.groups
    for part, row in ((part, at[1]) for part, at in by_group(process).items() if at[0] == name):
        own, mean = drawn[row * length : (row + 1) * length], part.replace("counts", "expected", 1)
        found.append(
            Stream(part, series.counts[row], mean, own, dim, part_of=name, group=groups[row])
        )
    return found


def _advance(future: Future) -> dict[str, np.ndarray]:
    """Carry each draw's own hidden path forward, under its own parameters."""
    blueprint, values = future.model.blueprint, value_rows(future.model, future.parameters())
    process, factors = blueprint.process, factors_in(future.scenario, blueprint.counts)
    past = {name: future[name] for name in blueprint.simulator.hidden}
    new = carried_on(process, values, past, future.intervals, future.rng, future.rerun, factors)
    schedule = replace(process.schedule, factors=[*process.schedule.factors, *factors])
    ends = blueprint.counts.extended(future.intervals).elapsed[-new[process.rest].shape[-1] :]
    rows = future.parameters() | new
    rt = hidden_rt(future.model, replace(process, schedule=schedule), rows, ends)
    rt = {name: values for name, values in rt.items() if name in future.posterior}  # older draws
    past |= {name: future[name] for name in rt}
    new, found = with_groups_apart(process, new) | rt, {}
    for name in (name for curve in blueprint.curves for name in curve.variables if name in new):
        length = len(blueprint.counts) + future.intervals
        found[name] = _joined(past[name], new[name], length if future.history else future.intervals)
    for stream in blueprint.streams:
        gain = new[stream.name].shape[-1]
        length = gain + len(stream.counts) * future.history
        found[stream.name] = new[stream.name]
        found[stream.expected] = _joined(past[stream.expected], new[stream.expected], length)
    return found


def _joined(past: np.ndarray, new: np.ndarray, length: int) -> np.ndarray:
    """Return the last of the new values, or all of them after as many past ones as are needed."""
    kept = past[..., : max(length - new.shape[-1], 0)]
    if new.ndim > past.ndim:  # a scenario has made it differ by group
        kept = kept[:, None].repeat(new.shape[1], axis=1)
    return np.concatenate([kept, new[..., -length:]], axis=-1)


def _against_benchmark(model: pm.Model, posterior: xr.Dataset) -> tuple[str, bool]:
    """Score the best of some draws afresh; say how it compares, and whether it falls short."""
    rows = {rv.name: np.concatenate(posterior[rv.name].values) for rv in model.free_RVs}
    process, values = model.blueprint.process, value_rows(model, rows)
    some = values[np.linspace(0, len(values) - 1, 20).astype(int)]
    best = max(some, key=lambda row: score(process, row, 500, [0]).log_likelihood)
    own, benchmark = score(process, best, 1000, range(1, 6)), benchmark_of(process)
    text = (
        f"The log-likelihood at the best of {len(some)} draws is {own.log_likelihood:,.2f} ± "
        f"{own.standard_error:.2f}. {benchmark.compare(own.log_likelihood)}"
    )
    return text, benchmark.beats(own.log_likelihood)


def _headlines(model: pm.Model, posterior: xr.Dataset) -> list[str]:
    return [_against_benchmark(model, posterior)[0]]


def _cautions(model: pm.Model, posterior: xr.Dataset) -> list[tuple[str, str]]:
    text, short = _against_benchmark(model, posterior)
    return [(text, REMEDY)] if short else []
