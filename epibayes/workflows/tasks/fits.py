"""What fits of many regions and forecasts from many origins share: one task's inputs and fit."""

import inspect
import warnings
import zlib
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from epibayes import models
from epibayes.errors import EpibayesWarning, OptionError, check_choice, check_whole
from epibayes.fit_settings import SAMPLERS, SETTINGS, check_settings
from epibayes.fitting import Fit, fit
from epibayes.fitting.verdict import Finding, Verdict
from epibayes.models.blueprint import FACTORIES, factory_named
from epibayes.models.priors import as_prior

Model = str | Callable[..., Any]


def _factory(model: Model) -> Callable[..., Any]:
    return model if callable(model) else factory_named(model)


def checked_model(model: Model, options: Mapping[str, Any], settings: Mapping[str, Any]) -> Model:
    """Refuse once what every task would refuse. One of the package's factories becomes its name."""
    build = _factory(model)
    name = getattr(build, "__name__", "")
    if FACTORIES.get(name) is not build:
        raise OptionError(
            f"The model must be a factory, such as epibayes.models.renewal, or its name: {model!r} "
            "is neither. Mark a function of your own with @epibayes.models.blueprint.factory."
        )
    for option in options:
        check_choice(f"option of {name}", option, list(inspect.signature(build).parameters)[1:])
    if isinstance(priors := options.get("priors"), Mapping):
        for parameter, prior in priors.items():
            as_prior(prior, parameter)
    for setting in settings:
        check_choice("setting of fit", setting, (key for key in SETTINGS if key != "seed"))
    check_choice("sampler", settings.get("sampler") or "nuts", SAMPLERS)
    check_settings(dict(settings))
    return name if name in dir(models) else build


def model_name(model: Model) -> str:
    """Return the name of a checked model."""
    return model if isinstance(model, str) else model.__name__


def options_for(
    model: Model, region: str, options: Mapping[str, Any], regions: Collection[str]
) -> dict[str, Any]:
    """Pick one region's entry from ``population``, and from any option that has one for each."""
    own = dict(options)
    # Such a factory picks the region's own rows from its tables of policies.
    if len(regions) > 1 and "region" in inspect.signature(_factory(model)).parameters:
        own.setdefault("region", region)
    for name, value in options.items():
        if isinstance(value, Mapping | pd.Series):
            entries = {str(key): entry for key, entry in value.items()}
            if name == "population" or (len(regions) > 1 and entries.keys() >= set(regions)):
                own[name] = entries.get(region)
    return own


def task_seed(seed: int | None, *labels: str) -> int | None:
    """Derive a task's seed from its labels, so that it does not depend on the other tasks."""
    if seed is None:
        return None
    entropy = [check_whole("seed", seed, 0), *(zlib.crc32(ascii(x).encode()) for x in labels)]
    return int(np.random.default_rng(entropy).integers(2**31))


def fit_one(
    model: Model,
    counts: Any,
    options: Mapping[str, Any],
    settings: Mapping[str, Any],
    seed: int | None,
) -> tuple[Fit, list[str]]:
    """Build and fit a model. Its warnings are returned, since a worker's would be lost."""
    build = _factory(model)
    FACTORIES[build.__name__] = build  # a user's own arrives on a worker unregistered
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EpibayesWarning)
        built = build(counts, **options)
        said = [str(item.message) for item in caught if item.category is EpibayesWarning]
        return fit(built, seed=seed, **{"cores": 1, "progress": False, **settings}), said


def plain_findings(result: Fit) -> list[tuple[str, ...]]:
    """Return the checks that did not pass, in a form that can be kept on disk."""
    return [tuple(finding) for finding in result.diagnose().problems]


def as_verdict(findings: list[tuple[str, ...]]) -> Verdict:
    """Undo `plain_findings`."""
    return Verdict(tuple(Finding(*fields) for fields in findings))
