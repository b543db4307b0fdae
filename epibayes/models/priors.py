"""Priors, and fixed values in their place, as a model's options give them."""

from collections.abc import Mapping
from typing import Any

from epibayes.dynamics.priors import FAMILIES as FAMILIES
from epibayes.dynamics.priors import Prior as Prior
from epibayes.dynamics.priors import parse_call as parse_call
from epibayes.errors import OptionError, check_number


def as_prior(value: Any, name: str) -> "Prior | float":
    """Return a `Prior`, or a number to hold fixed, from either or from text for either."""
    if isinstance(value, Prior):
        return value
    if not isinstance(value, str):
        return check_number(f"The prior of {name}, if not a Prior,", value)
    try:
        number = float(value)
    except ValueError:
        try:
            family, positional, arguments = parse_call(value)
            return Prior(family, *positional, **arguments)
        except OptionError as error:
            raise OptionError(f"The prior of {name}: {error}") from None
    return check_number(f"The fixed value of {name}", number)


def is_several_priors(value: Any) -> bool:
    """Say whether a value lists or maps priors, as for each group, and is not itself one."""
    return isinstance(value, Mapping | list | tuple) or getattr(value, "ndim", 0) == 1


Priors = Mapping[str, Prior | float | str]
