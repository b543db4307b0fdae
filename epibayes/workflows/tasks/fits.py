"""What fits of many regions and forecasts from many origins share: one task's inputs and fit."""

import warnings
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epibayes import models
from epibayes.errors import EpibayesWarning, check_choice, check_whole
from epibayes.fit_settings import SAMPLERS, SETTINGS, check_settings
from epibayes.fitting import Fit, fit
from epibayes.fitting.verdict import Finding, Verdict
from epibayes.models.registry import check_options, factory_named

Model = str | Callable[..., Any]


def checked_model(model: Model, options: Mapping[str, Any], settings: Mapping[str, Any]) -> Model:
    """Refuse once what every task would refuse. One of the package's factories becomes its name."""
    build = factory_named(model)
    check_options(build, options)
    for setting in settings:
        check_choice("setting of fit", setting, (key for key in SETTINGS if key != "seed"))
    check_choice("sampler", settings.get("sampler") or "nuts", SAMPLERS)
    check_settings(dict(settings))
    return build.__name__ if build.__name__ in dir(models) else build


def model_name(model: Model) -> str:
    """Return the name of a checked model."""
    return model if isinstance(model, str) else model.__name__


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
    build = factory_named(model)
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
