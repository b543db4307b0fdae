"""The model of a saved fit, built again from its record."""

from collections.abc import Mapping
from typing import Any

import pymc as pm

from epibayes.errors import EpibayesError, OptionError, quietly
from epibayes.models.registry import Factory, factory_named, traits_of


def factory_of(about: Mapping[str, Any]) -> Factory | None:
    """Return the factory that a record names; None if it is not defined here."""
    try:
        return factory_named(about["factory"])
    except OptionError:
        return None


def model_of(about: Mapping[str, Any]) -> pm.Model:
    """Call the factory as it was called for the fit, or say why that cannot be done."""
    name, cannot = about["factory"], "The model of this saved fit cannot be built"
    if (build := factory_of(about)) is None:
        raise OptionError(
            f"{cannot}: its factory, {name!r}, is not defined here. Import the module that defines "
            "it or, if it is from a later release, upgrade epibayes."
        )
    options = {**(traits_of(build).formerly or {}), **about["options"]}
    try:
        with quietly():  # said when it was first built
            model = build(about["data"], **options)
    except Exception as error:  # a user's factory may need anything, or have changed
        reason = error if isinstance(error, EpibayesError) else f"{name} raised {error!r}."
        raise OptionError(f"{cannot}: {reason}") from error
    model.blueprint.notes = list(about["notes"])
    return model
