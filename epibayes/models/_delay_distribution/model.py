"""The factory behind `estimate_delay`."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from epibayes.compiling.graphs import as_data
from epibayes.data.reader.options import Options
from epibayes.dynamics.delays import FAMILIES
from epibayes.errors import OptionError, check_choice, check_flag
from epibayes.models._delay_distribution import checks, families, results
from epibayes.models._delay_distribution.estimate import Estimate
from epibayes.models._delay_distribution.likelihood import Likelihood
from epibayes.models._delay_distribution.pairs import Pairs
from epibayes.models._delay_distribution.reading import read_pairs
from epibayes.models._delay_distribution.simulation import replicate
from epibayes.models._delay_distribution.truncation import truncated
from epibayes.models.blueprint import Blueprint, Sampling, Simulator, start_model
from epibayes.models.parameters import Parameter, Quantity, declare, with_priors
from epibayes.models.priors import Prior, Priors
from epibayes.models.registry import factory
from epibayes.models.reporter import Reporter
from epibayes.report import Finding

# The pairs say next to nothing of it, so the verdict lets it rest on its prior.
_GROWTH = Parameter("growth rate of first events, per day", 0.0, -math.inf, nuisance=True)


@factory(dated=())
def delay_distribution(
    line_list: Any,
    *,
    first: str | Sequence[str] | None = None,
    second: str | Sequence[str] | None = None,
    as_of: Any = None,
    family: str = "LogNormal",
    growth_rate: float | Prior | str = 0.0,
    column: str | None = None,
    where: Mapping[str, Any] | None = None,
    inclusive: bool | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    priors: Priors | None = None,
) -> pm.Model:
    """Build the model of a delay between two interval-censored events, with right truncation.

    It takes a line list, and not counts. `epibayes.estimate_delay` builds and fits it, and
    documents the arguments.

    Returns
    -------
    pymc.Model
        With ``mean`` and ``sd`` in days, and the family's own two parameters.
    """
    check_choice("delay family", family, FAMILIES)
    if isinstance(line_list, pd.Series | Mapping | list | tuple | np.ndarray):
        raise OptionError(
            "delay_distribution takes a line list, as a DataFrame or a file, and not counts. In "
            "Python, call epibayes.estimate_delay(line_list, first=..., second=...)."
        )
    inclusive = None if inclusive is None else check_flag("inclusive", inclusive)
    named = priors if isinstance(priors, Mapping) else {}
    defaults = {**families.defaults_for(family, named), "growth_rate": _GROWTH}
    parameters = with_priors(with_priors(defaults, {"growth_rate": growth_rate}), priors)
    fixed: Any = {name: item.prior for name, item in parameters.items() if not item.is_free}
    _check_fixed(fixed)
    reading = Options(column, where=where, dayfirst=dayfirst, sheet=sheet, encoding=encoding)
    given = Pairs.from_frame(line_list) or read_pairs(line_list, first, second, inclusive, reading)
    pairs, treatment = truncated(given, as_of)

    title = f"A {families.IN_WORDS[family]} distribution"
    blueprint = Blueprint(title, pairs.as_counts(), parameters, notes=[*pairs.notes])
    blueprint.call.data = given.to_frame()
    blueprint.sampling = Sampling(nuts={"tune": 500, "target_accept": 0.9})
    replicas = functools.partial(replicate, pairs, family, fixed)
    blueprint.simulator = Simulator(advance=_no_forecast, replicate=replicas)
    blueprint.reporters.append(_reporter(pairs, family, fixed.get("growth_rate"), treatment))
    with start_model(blueprint) as model:
        # Even if they are held fixed, the posterior has the moments and the family's parameters.
        value = {
            name: pm.Deterministic(name, as_data(fixed[name]))
            if name in fixed and name != "growth_rate"
            else declare(name, parameter)
            for name, parameter in parameters.items()
        }
        own = families.own_values(family, value)
        graphs = (*families.moments(family, *own), *own)
        for name, graph in zip(
            known := families.MOMENTS | families.OWN[family], graphs, strict=True
        ):
            if name not in parameters:
                pm.Deterministic(name, graph)
                blueprint.quantities[name] = Quantity(known[name].meaning)
        Likelihood(pairs).observe(family, *own, value["growth_rate"])
    return model


def _check_fixed(fixed: Mapping[str, float]) -> None:
    for name, value in fixed.items():
        if name == "growth_rate" and abs(value) > 2:
            raise OptionError(
                f"growth_rate is per day, as 0.1 for a weekly doubling; {value:g} is too fast."
            )
        if name not in ("growth_rate", "mu") and value == 0:
            raise OptionError(f"{name} cannot be fixed at 0.")


def _no_forecast(future: Any) -> Any:
    raise OptionError(
        "An estimated delay has nothing to forecast. Give it to a model of counts, as in "
        "models.renewal(cases, delay=Delay(estimate))."
    )


def _reporter(pairs: Pairs, family: str, growth_rate: float | None, treatment: str) -> Reporter:
    said = [Finding("data", "caution", "model", doubt) for doubt in pairs.doubts]
    said.append(Finding.remark("truncation", treatment))
    if growth_rate == 0 and (width := pairs.quantile(pairs.widths[0], 0.75)) > 3:
        text = (
            f"A quarter of the first intervals are {width:.0f} days or longer, and the event is "
            "taken as uniform in each. In a growing epidemic that makes the estimate too long: "
            "give growth_rate."
        )
        said.append(Finding.remark("growth", text))

    def of_posterior(use: Callable[[Estimate], Any]) -> Callable[[xr.Dataset], Any]:
        return lambda posterior: use(Estimate(pairs, family, growth_rate or 0.0, posterior))

    return Reporter(
        headlines=of_posterior(results.headlines),
        checks=of_posterior(lambda estimate: [*said, *checks.findings(estimate)]),
        sections=of_posterior(results.sections),
        pictures=of_posterior(results.pictures),
        tables={
            "The estimate and the naive one": of_posterior(results.beside_naive),
            "The families, by maximum likelihood": of_posterior(results.families),
        },
    )
