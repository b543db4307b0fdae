"""The factories by name, and the call that made each model."""

import copy
import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast, overload

import numpy as np
import pandas as pd
import pymc as pm

from epibayes import models
from epibayes.data.gridding import unit_notes
from epibayes.errors import OptionError, check_choice, unknown
from epibayes.models.priors import as_prior
from epibayes.models.traits import Traits

Factory = Callable[..., pm.Model]
Build = TypeVar("Build", bound=Factory)
# As the default of `population`: required, unless the counts know it, as the examples do.
FROM_COUNTS: Any = inspect.Parameter.empty
_REGISTERED: dict[str, Factory] = {}


@dataclass
class Call:
    """What a factory was called with, from which its model can be built again.

    A factory may put plain forms of `data` and `options` here, for a saved fit to hold. `factory`
    fills in the rest; `built_with` is the content of the model's ``pm.Data`` at that time.
    `without_presets` holds options as they would be had the disease filled in no part of them.
    """

    data: Any = None
    options: dict[str, Any] = field(default_factory=dict)
    factory: Factory | None = None
    built_with: dict[str, bytes] = field(default_factory=dict)
    without_presets: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """The factory's name; empty if no factory made the model."""
        return getattr(self.factory, "__name__", "")

    @property
    def population(self) -> Any:
        """The people at risk, if the model has one such number."""
        people = self.options.get("population")
        return people if isinstance(people, int | float) else None

    def again(self, counts: Any, **changes: Any) -> pm.Model:
        """Build the model on other counts."""
        if self.factory is None:
            raise OptionError("Only a function marked with @factory can build its model again.")
        freed = self.without_presets if changes.keys() & {"disease", "counted"} else {}
        return self.factory(counts, **{**self.options, **freed, **changes})

    def check_unchanged(self, model: pm.Model) -> None:
        """Refuse a model whose data were set anew, since this call no longer describes it."""
        now = _data_of(model)
        if changed := [name for name, value in self.built_with.items() if now[name] != value]:
            raise OptionError(
                f"{changed[0]} was changed after the model was built, which forecasts and saved "
                "fits would not see. Call the factory again, or Fit.refit: neither compiles "
                "anything."
            )


@overload
def factory(build: Build, **traits: Any) -> Build: ...
@overload
def factory(**traits: Any) -> Callable[[Build], Build]: ...
def factory(build: Any = None, **traits: Any) -> Any:
    """Register a model factory, check the names of its options, and record each call.

    Write ``@factory``, or ``@factory(...)`` with the keywords of `Traits`.
    """
    if build is None:
        return functools.partial(factory, **traits)
    accepted = _options_of(build)
    defaults = {name: item.default for name, item in accepted.items()}
    needed = [name for name, item in accepted.items() if item.default is item.empty]

    @functools.wraps(build)
    def recorded(counts: Any, *unnamed: Any, **options: Any) -> pm.Model:
        if unnamed:
            keywords = ", ".join(accepted)
            raise OptionError(f"After the counts, {build.__name__} takes keywords: {keywords}.")
        options = copy.deepcopy(options)  # forecasts and saved fits outlive the caller's dicts
        about = getattr(counts, "attrs", {})
        if "population" in needed and options.get("population") is None:
            options["population"] = about.get("population")
        for name in options:
            check_choice(f"option of {build.__name__}", name, accepted)
        if missing := [name for name in needed if options.get(name) is None]:
            raise OptionError(f"{build.__name__} needs a value for {' and '.join(missing)}.")
        model = build(counts, **options)
        blueprint, call = model.blueprint, model.blueprint.call
        data = blueprint.counts.to_series() if call.data is None else call.data
        # Defaults are recorded too, so that a saved fit outlives a change of default.
        options = defaults | options | call.options
        blueprint.call = Call(data, options, recorded, _data_of(model), call.without_presets)
        credit = [f"Data: {about['credit']}."] if "credit" in about else []
        said = (*credit, *about.get("notes", ()), *unit_notes(blueprint.counts.unit))
        blueprint.notes += [note for note in said if note not in blueprint.notes]
        return model

    cast(Any, recorded).traits = Traits(**traits)
    traits_of(recorded).check_named(accepted)
    _REGISTERED[build.__name__] = recorded
    return recorded


def _options_of(build: Factory) -> dict[str, inspect.Parameter]:
    return dict(list(inspect.signature(build).parameters.items())[1:])


def _data_of(model: pm.Model) -> dict[str, bytes]:
    return {data.name: np.asarray(data.get_value()).tobytes() for data in model.data_vars}


def factory_named(name: str | Factory) -> Factory:
    """Return a factory of the package's or of the user's own; hyphens count as underscores."""
    if callable(name):
        return name
    name = name.replace("-", "_") if isinstance(name, str) else name
    check_choice("model", name, dict.fromkeys((*dir(models), *_REGISTERED)))
    return _REGISTERED.get(name) or getattr(models, name)


def traits_of(build: Factory | None) -> Traits:
    """Return a factory's traits; anything else has the defaults."""
    return getattr(build, "traits", Traits())


def check_trait(build: Factory, trait: str, purpose: str) -> Any:
    """Return a factory's trait or, if it lacks it, name those that have it."""
    if not (value := getattr(traits_of(build), trait)):
        able = [name for name in dir(models) if getattr(traits_of(factory_named(name)), trait)]
        raise unknown(f"model for {purpose}", build.__name__, able)
    return value


def check_options(build: Factory, options: Mapping[str, Any]) -> None:
    """Refuse what is no factory, and options that it would refuse whatever the counts."""
    if not hasattr(build, "traits"):
        raise OptionError(
            f"The model must be a factory, such as epibayes.models.renewal, or its name: {build!r} "
            "is neither. Mark a function of your own with @epibayes.authoring.factory."
        )
    for option in options:
        check_choice(f"option of {build.__name__}", option, _options_of(build))
    if isinstance(priors := options.get("priors"), Mapping):
        for parameter, prior in priors.items():
            as_prior(prior, parameter)


def options_for(
    model: str | Factory, region: str, options: Mapping[str, Any], regions: Collection[str]
) -> dict[str, Any]:
    """Pick one region's entry from ``population``, and from any option that has one for each."""
    own = dict(options)
    # Such a factory picks the region's own rows from its tables of policies.
    if len(regions) > 1 and "region" in _options_of(factory_named(model)):
        own.setdefault("region", region)
    for name, value in options.items():
        is_populations = name == "population" and isinstance(value, Mapping | pd.Series)
        if is_populations or is_by_region(value, regions):
            own[name] = {str(key): entry for key, entry in value.items()}.get(region)
    return own


def is_by_region(value: Any, regions: Collection[str]) -> bool:
    """Say whether an option's value has an entry for each of several regions."""
    if not isinstance(value, Mapping | pd.Series) or len(regions) < 2:
        return False
    return {str(key) for key, _ in value.items()} >= set(regions)


def file_options(build: Factory) -> list[str]:
    """List the options that may name a file: those with a reader, or any of a user's factory."""
    is_built_in = build is getattr(models, build.__name__, None)
    return list(traits_of(build).readers if is_built_in else _options_of(build))
