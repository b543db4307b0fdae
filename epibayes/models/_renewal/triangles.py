"""A reporting triangle in place of the renewal model's counts."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from epibayes.compiling.interpreter import evaluate
from epibayes.data.counts import REGION
from epibayes.data.notes import quoted
from epibayes.data.reports import Reports
from epibayes.dynamics.noise import scatter
from epibayes.errors import DataError, OptionError
from epibayes.models._renewal.design import Course, Design
from epibayes.models.components.late_reports.eventual import eventual_counts, simulated_reports
from epibayes.models.components.late_reports.part import CONCENTRATION, SHARES, LearnedDelay
from epibayes.models.components.late_reports.results import describe
from epibayes.models.components.late_reports.triangle import Triangle
from epibayes.models.components.projection import Future
from epibayes.models.components.reporting import Reporting, has_weekdays
from epibayes.models.parameters import with_priors

_NOT_WITH_A_TRIANGLE = {
    "reporting_delay": "the triangle shows that delay",
    "as_of": "give it to read_reports",
    "imported": "they would need a triangle of their own",
}


def read_triangle(counts: Any, given: Mapping[str, Any], feedback: bool) -> LearnedDelay | None:
    """Return the part that learns the reporting delay, if the counts are a triangle."""
    if not isinstance(counts, Reports):
        if isinstance(counts, Mapping) and any(isinstance(v, Reports) for v in counts.values()):
            raise OptionError("renewal takes one triangle, and no other stream beside it.")
        for name in ("max_delay", "window"):
            if given[name] is not None:
                raise OptionError(f"{name} has no use without a triangle from read_reports.")
        return None
    for name, why in _NOT_WITH_A_TRIANGLE.items():
        if given[name] is not None:
            raise OptionError(f"{name} does not go with a reporting triangle: {why}.")
    triangle = Triangle.of(counts, given["max_delay"], given["window"])
    if empty := [item.name for item in triangle.so_far() if not np.nansum(item.values)]:
        raise DataError(
            f"{quoted(empty[0])} has no reports, and so no Rt. Leave it out with where=."
        )
    weekdays = has_weekdays(triangle.so_far(triangle.window), given["weekday_effects"])
    late = LearnedDelay(triangle, weekdays, REGION if counts.is_split else None, feedback)
    priors = given["priors"] if isinstance(given["priors"], Mapping) else {}
    own = {name: prior for name, prior in priors.items() if name in late.parameters}
    late.take_priors(with_priors(late.parameters, own))
    return late


def counts_so_far(late: LearnedDelay) -> Any:
    """Return the series, or one for each stratum. A triangle's zeros are true ones."""
    each = [item.to_series() for item in late.triangle.so_far()]
    for series in each:
        series.attrs["zeros"] = "observed"
        if late.triangle.reports.dated_by == "start":
            series.index += pd.Timedelta(days=6)
    return dict(zip(late.triangle.reports.strata, each, strict=True)) if late.dims else each[0]


def record_eventual(
    late: LearnedDelay, design: Design, course: Course, value: Mapping[str, Any]
) -> None:
    """Record the expected eventual counts in the current model."""
    means = design.sources[0].extended(0).expected(course.events[0], design.span, value)
    late.record_expected(means, value["k"], value[CONCENTRATION])


def add_nowcast(
    model: Any, late: LearnedDelay, source: Reporting, value: Mapping[str, Any]
) -> None:
    """Let the finished model be saved with its triangle, and nowcast, report and simulate it."""
    blueprint = model.blueprint
    blueprint.call.data = late.triangle.reports
    blueprint.call.options["max_delay"] = late.triangle.max_delay
    if source.habits[0].has_strays:
        late.strays = functools.partial(_stray_probabilities, model, source)
    describe(blueprint, late)
    if late.triangle.reports.dated_by == "start":
        blueprint.notes.append(
            "Rt and forecasts are dated by the last day of each week. The nowcast keeps the dates "
            "of the reports, which are the first days."
        )
    unmoved = {value[SHARES]: late.rough_shares(len(blueprint.counts)).ravel()}
    blueprint.simulator = blueprint.simulator._replace(
        nowcast=functools.partial(eventual_counts, late),
        replicate=functools.partial(_replicate, model, late, unmoved),
    )


def _stray_probabilities(model: Any, source: Reporting, posterior: Any) -> np.ndarray:
    """Return them by draw, stratum and date. They are 0 after the last release."""
    draws, grid = Future(model, posterior, 0, np.random.default_rng(0)), source.counts[0]
    found = np.zeros((len(draws["k"]), len(source.counts), len(grid)))
    for at, habits in enumerate(source.habits):
        expected = model.blueprint.streams[at].expected
        own = habits.stray_probabilities(draws, expected, ("k", "stray_share"), at)
        found[:, at, habits.counts.observed] = own
    return found


def _replicate(
    model: Any, late: LearnedDelay, unmoved: Any, truth: Mapping[str, Any], rng: np.random.Generator
) -> tuple[Reports, dict[str, Any]]:
    if late.triangle.window < len(late.triangle.reports.dates) or "stray_share" in model.named_vars:
        raise OptionError("Calibration needs robust=False, and a window of all the dates.")
    given = {model[name]: value for name, value in truth.items()} | unmoved
    wanted = evaluate([model["nowcast"], model["nowcast_dispersions"]], given)
    means, noise = (values.reshape(late.triangle.strata, -1) for values in wanted)
    return simulated_reports(late, scatter(means, noise[:, :1], rng), truth, noise[:, 1], rng), {}
