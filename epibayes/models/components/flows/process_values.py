"""A stochastic model's process: its numbers by label, and its paths by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from epibayes.dynamics.compartments import GROUP
from epibayes.dynamics.groups import stems_of
from epibayes.dynamics.particles.layout import channels_of
from epibayes.dynamics.particles.paths import axes_of
from epibayes.dynamics.process import Process
from epibayes.errors import OptionError
from epibayes.models.blueprint import is_stochastic
from epibayes.models.components.autoregression import Benchmark, fit_autoregression
from epibayes.models.components.flows.labels import labels_of
from epibayes.models.parameters import Parameter


def process_of(model: Any, caller: str) -> Process:
    """Return a stochastic model's process, or say how to get one."""
    if not is_stochastic(model):
        raise OptionError(
            f'{caller} needs a stochastic model: build one with process="stochastic" from '
            "compartmental, seireir or seapird."
        )
    return model.blueprint.process


def counted_names(process: Process) -> list[str]:
    """Name the observed variables, whose likelihood the filter estimates."""
    return [f"counts{series.suffix}" for series in process.series]


def hidden_names(process: Process) -> list[str]:
    """Name what a fit records of each draw's path. None of it is a variable of the model."""
    others = {*process.compartments.flow_names, *counted_names(process)}
    names = [name for name in axes_of(process) if name not in others]
    return [*names, *(name for name in by_group(process) if name.startswith("expected"))]


def by_group(process: Process) -> dict[str, tuple[str, int]]:
    """For each counted group's counts and their mean, give the variable and the row of it."""
    stems = list(stems_of(process.compartments.groups).values())
    return {
        f"{kind}{series.suffix}_{stems[row]}": (kind + series.suffix, row)
        for series, row in channels_of(process)
        for kind in ("counts", "expected") * series.by_group
    }


def as_dataset(process: Process, named: Mapping[str, np.ndarray], **lead: Any) -> xr.Dataset:
    """Label paths. `lead` has the dimensions that their rows stand for."""
    axes, variables = axes_of(process), {}
    for name, (whole, _) in by_group(process).items():
        axes[name] = {dim: labels for dim, labels in axes[whole].items() if dim != GROUP}
    for name, values in named.items():
        shaped = values.reshape(*map(len, lead.values()), *values.shape[1:])
        variables[name] = xr.DataArray(shaped, lead | axes[name], [*lead, *axes[name]])
    return xr.Dataset(variables)


def with_groups_apart(process: Process, named: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Add the variables of `by_group` to paths."""
    return {**named, **{n: named[whole][:, row] for n, (whole, row) in by_group(process).items()}}


def benchmark_of(process: Process) -> Benchmark:
    """Fit an autoregression to each row of counts, and add them up on the model's dates."""
    fits, by_date = [], np.zeros(len(process.counts))
    for series, row in channels_of(process):
        fits.append(fit_autoregression(series.counts[row]))
        dates = np.searchsorted(process.counts.elapsed[1:], series.edges[1:])
        np.add.at(by_date, dates, fits[-1].by_date)
    own = fits[0][2:] if len(fits) == 1 else (np.nan,) * 3
    return Benchmark(float(by_date.sum()), by_date, *own)


def parameters_by_label(model: pm.Model) -> dict[str, Parameter]:
    """Return the parameter behind each label, in the order of ``process.labels``."""
    parameters = model.blueprint.parameters
    return {label: parameters[label.partition("[")[0]] for label in model.blueprint.process.labels}


def value_rows(model: pm.Model, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """Turn rows of each free variable into rows of values, with the fixed ones filled in."""
    labels = model.blueprint.process.labels
    columns: dict[str, np.ndarray] = {}
    for name in dict.fromkeys(label.partition("[")[0] for label in labels):
        values = draws[name] if name in draws else model[name].get_value()[None]
        axes = {dim: model.coords[dim] for dim in model.named_vars_to_dims.get(name, ())}
        columns.update(zip(labels_of(name, axes), values.reshape(len(values), -1).T, strict=True))
    return np.stack(np.broadcast_arrays(*(columns[label] for label in labels)), axis=1).astype(
        float
    )
