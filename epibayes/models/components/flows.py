"""One description of flows and counts as a model: its ODE skeleton, or its binomial chain."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from epibayes import ops
from epibayes.data.counts import Counts
from epibayes.data.gridding import label
from epibayes.dynamics.process import Process, Term
from epibayes.errors import OptionError, check_choice, check_whole
from epibayes.models import observation
from epibayes.models.blueprint import Blueprint, Sampling, start_model
from epibayes.models.components.chain import observe_chain
from epibayes.models.components.irregular import Habits
from epibayes.models.components.ode_paths import add_states, solve_by_interval
from epibayes.models.parameters import Parameter, declare
from epibayes.models.priors import Prior
from epibayes.models.reporter import Caution, Reporter

PROCESSES = ("ode", "stochastic")
MOST_SUBSTEPS = 1000


def flow_model(
    title: str,
    process: Process,
    parameters: dict[str, Parameter],
    habits: Habits,
    *,
    kind: str,
    periods: Mapping[str, Sequence[int]] | None = None,
    peak_of: str | None = None,
    solver: str = "builtin",
) -> pm.Model:
    """Declare the parameters, and observe the counts through the ODE or the chain.

    `periods` numbers the values of each parameter that has several; the process knows them by
    labels such as ``beta[1]``.
    """
    check_choice("process", kind, PROCESSES)
    blueprint = Blueprint(title, process.counts, parameters)
    if kind == "stochastic" and habits.has_strays:
        raise OptionError('robust and holidays belong to process="ode".')
    process = replace(process, counts=habits.counts)
    blueprint.reporters.append(Reporter(cautions=_unseen_changes(process, parameters)))
    dims = {name: f"{name}_period" for name in periods or {}}
    coords = {dims[name]: list(numbers) for name, numbers in (periods or {}).items()}
    with start_model(blueprint, **coords) as model:
        value = {n: declare(n, item, dims=dims.get(n)) for n, item in parameters.items()}
        for name, numbers in (periods or {}).items():
            value.update({f"{name}[{number}]": value[name][i] for i, number in enumerate(numbers)})
        if kind == "stochastic":
            blueprint.title = f"Stochastic {title}"
            observe_chain(blueprint, process, [value[name] for name in process.labels])
            habits.remark(blueprint)
        else:
            blueprint.sampling = Sampling({"target_accept": 0.9})
            _observe_skeleton(blueprint, process, habits, value, peak_of, solver)
    return model


def _unseen_changes(process: Process, parameters: Mapping[str, Parameter]) -> list[Caution]:
    """Doubt each rate that takes a new value, to be estimated, after the last count."""
    counts, cautions = process.counts, []
    last = counts.observed[-1]
    for name, times in process.schedule.changes.items():
        for time, piece in zip(times, process.terms_of(name)[1:], strict=True):
            is_free = isinstance(piece, str) and parameters[piece.partition("[")[0]].is_free
            if is_free and time >= counts.elapsed[last + 1]:
                date = label(counts.dates_at([math.ceil(time - counts.lengths[0] + 1)])[0])
                text = (
                    f"The change point {date} comes after the last count, of "
                    f"{label(counts.dates[last])}, so {piece} is its prior alone, with no tie to "
                    "the fitted value. Forecasts from then on, and any later peak, rest on it."
                )
                remedy = "Leave it out, or write the change that you expect into the rate."
                cautions.append((text, remedy))
    return cautions


def _observe_skeleton(
    blueprint: Blueprint,
    process: Process,
    habits: Habits,
    value: dict[str, Any],
    peak_of: str | None,
    solver: str,
) -> None:
    def term(item: Term) -> Any:
        return value[item] if isinstance(item, str) else item

    system, schedule = process.compartments, process.schedule
    people = pm.Data("population", process.population)
    seeded = {
        state: term(item) if scale == 1 else term(item) * people
        for state, (item, scale) in process.initial.items()
    }
    start = {**seeded, process.rest: people - sum(seeded.values())}
    rates = {name: [term(item) for item in process.terms_of(name)] for name in system.parameters}
    rates = {name: items if name in schedule.changes else items[0] for name, items in rates.items()}
    counted = [name for name in process.observed if name in system.flow_names]
    solve = functools.partial(
        ops.solve_ode,
        system,
        rates,
        start,
        population=people,
        flows=counted,
        change_points=schedule.changes,
        introductions=schedule.introductions,
        solver=solver,
    )
    path = solve_by_interval(solve, system, process.counts)
    reporting, dispersion = term(process.reporting), term(process.dispersion)
    noises = {
        "poisson": observation.poisson,
        "negative_binomial": lambda: observation.negative_binomial(dispersion),
        "binomial": lambda: observation.binomial(reporting),
        "normal": lambda: observation.normal(dispersion),
        "thinned_normal": lambda: observation.normal(dispersion * (1 - reporting)),
    }
    first, *others = (path[name] for name in process.observed)
    habits.observe(
        reporting * sum(others, first), noises[process.noise](), value, str(process.dispersion)
    )
    add_states(
        blueprint, solve, system, path, peak_of, first_date_at=int(process.counts.lengths[0])
    )


def check_substeps(substeps: Any, counts: Counts, kind: str) -> int | None:
    """Return the chain's steps in an interval: by default one a day, which for months is None."""
    if substeps is None:
        return None if counts.months else counts.step
    if kind == "ode":
        raise OptionError('substeps belongs to process="stochastic"; the ODE picks its own steps.')
    return check_whole("substeps", substeps, upper=MOST_SUBSTEPS)


def time_of(when: Any, counts: Counts, argument: str) -> float:
    """Return the time of the dynamics at which a date begins."""
    time = counts.day_of(when, argument) + int(counts.lengths[0]) - 1
    if time <= 0:
        raise OptionError(f"{argument} must come after {label(counts.dates[0])}, not {when!r}.")
    return time


def times_of(dates: Any, counts: Counts, argument: str) -> list[float]:
    """Return `time_of` for one date or several."""
    several = not isinstance(dates, str) and np.ndim(dates) == 1
    return [time_of(date, counts, argument) for date in (dates if several else [dates])]


def rate_near(meaning: str, typical: float, sd: float = 1.0) -> Parameter:
    """Return a rate whose prior is log-normal about a typical value."""
    return Parameter(f"{meaning}, per day", Prior("LogNormal", round(np.log(typical), 4), sd))
