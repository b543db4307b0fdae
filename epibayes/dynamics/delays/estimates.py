"""The posterior of an estimated delay, as the prior of a later model."""

from typing import Any

import numpy as np

from epibayes.dynamics.delays.parts import FAMILIES
from epibayes.dynamics.delays.uncertain import UncertainPart, with_priors
from epibayes.dynamics.priors import Prior
from epibayes.errors import OptionError

_FEWEST_DRAWS = 20


def is_fit(value: Any) -> bool:
    """Say whether a value is a fit, by its shape: the class lies in a later layer."""
    return hasattr(value, "posterior")


def of_estimate(fit: Any) -> UncertainPart:
    """Match a bivariate normal to the logs of an estimate's mean and sd."""
    family, posterior = (getattr(fit, "options", None) or {}).get("family"), fit.posterior
    has_moments = all(
        name in posterior and np.ndim(posterior[name]) == 2 for name in ("mean", "sd")
    )
    if not (has_moments and isinstance(family, str) and family in FAMILIES):
        raise OptionError(
            "This fit is not an estimate of a delay. Give the result of estimate_delay, whose "
            "posterior has a mean and an sd, or write Delay('Gamma', mean=5, sd=2)."
        )
    draws = np.array([np.ravel(posterior[name]) for name in ("mean", "sd")], dtype=float)
    is_sound = draws.shape[1] >= _FEWEST_DRAWS and np.isfinite(draws).all() and draws.min() > 0
    if not (is_sound and np.ptp(draws, axis=1).any()):
        raise OptionError(
            f"The estimate needs at least {_FEWEST_DRAWS} draws of a mean and an sd that are "
            "positive, finite and not all the same. See what its diagnose() says."
        )
    given: dict[str, Any] = {}
    for name, row in zip(("mean", "sd"), np.log(draws), strict=True):
        is_free = np.ptp(row) > 0
        given[name] = Prior("LogNormal", row.mean(), row.std(ddof=1)) if is_free else np.exp(row[0])
    if np.ptp(draws, axis=1).all():
        given["correlation"] = np.clip(np.corrcoef(np.log(draws))[0, 1], -0.999, 0.999)
    return with_priors(family, given)
