"""The factories by name, and the call that made each model."""

import copy
import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast, overload

import pandas as pd
import pymc as pm

from epibayes import models
from epibayes.data.counts import Counts, series_in
from epibayes.data.gridding import unit_notes
from epibayes.dynamics.groups import is_labelled
from epibayes.errors import OptionError, check_choice, unknown
from epibayes.models.extending.adapting import adapted, keep_as_built, restore_deterministics
from epibayes.models.extending.changes import Changes, changes_of, data_of, source_of
from epibayes.models.extending.extension import Extension, check_extend, extended
from epibayes.models.priors import as_prior, is_several_priors
from epibayes.models.traits import Traits

Factory = Callable[..., pm.Model]
Build = TypeVar("Build", bound=Factory)
# As the default of `population`: required, unless the counts know it, as the examples do.
FROM_COUNTS: Any = inspect.Parameter.empty
_REGISTERED: dict[str, Factory] = {}
# A change to one of these lets the disease fill in its delays anew.
_FREEING = {"disease", "counted", "uncertain_delays"}
_EXTEND = inspect.Parameter("extend", inspect.Parameter.KEYWORD_ONLY, default=None)


@dataclass
class Call:
    """What a factory was called with, from which its model can be built again.

    A factory may put plain forms of `data` and `options` here, for a saved fit to hold. `factory`
    fills in the rest; `built` is the model, and `built_with` the content of its ``pm.Data``, at
    that time. `without_presets` holds options as they would be had the disease filled in no part of
    them. `given` has the very arguments, for a factory that calls this one. `by_hand` is what the
    user had changed when the model was fitted.
    """

    data: Any = None
    options: dict[str, Any] = field(default_factory=dict)
    factory: Factory | None = None
    built_with: dict[str, bytes] = field(default_factory=dict)
    without_presets: dict[str, Any] = field(default_factory=dict)
    extension: Extension | None = None
    given: tuple[Any, Mapping[str, Any]] = field(default=(None, {}), repr=False)
    built: Any = field(default=None, repr=False)
    by_hand: Changes = field(default_factory=Changes)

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
        if self.by_hand:
            raise self.by_hand.refusal("The model cannot be built again")
        if self.extension is not None:
            changes = {"extend": self.extension.function, **changes}
        freed = self.without_presets if changes.keys() & _FREEING else {}
        return self.factory(counts, **{**self.options, **freed, **changes})

    def unextended(self) -> "Call":
        """Return the call that builds the factory's own model, and no more."""
        return replace(self, extension=None, by_hand=Changes())

    def check_unchanged(self, model: pm.Model, but: Collection[str] = ()) -> None:
        """Refuse a model whose data were set anew, since this call no longer describes it."""
        now = {name: value for name, value in data_of(model).items() if name not in but}
        if changed := [name for name, was in self.built_with.items() if now.get(name, was) != was]:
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

    Write ``@factory``, or ``@factory(...)`` with the keywords of `Traits`. The factory gains the
    keyword ``extend``, unless it has its own: a function that adds to the model on every build.
    """
    if build is None:
        return functools.partial(factory, **traits)
    accepted = _options_of(build)
    defaults = {name: item.default for name, item in accepted.items()}
    needed = [name for name, item in accepted.items() if item.default is item.empty]
    is_extendable = "extend" not in accepted
    known = [*accepted, *["extend"] * is_extendable]

    @functools.wraps(build)
    def recorded(counts: Any, *unnamed: Any, **options: Any) -> pm.Model:
        if unnamed:
            keywords = ", ".join(accepted)
            raise OptionError(f"After the counts, {build.__name__} takes keywords: {keywords}.")
        extend = options.pop("extend", None) if is_extendable else None
        check_extend(extend)
        given = counts, options
        options = copy.deepcopy(options)  # forecasts and saved fits outlive the caller's dicts
        about = getattr(counts, "attrs", {})
        if "population" in needed and options.get("population") is None:
            options["population"] = _population_of(counts)
        for name in options:
            check_choice(f"option of {build.__name__}", name, known)
        if missing := [name for name in needed if options.get(name) is None]:
            raise OptionError(f"{build.__name__} needs a value for {' and '.join(missing)}.")
        model = _with_blueprint(build(counts, **options), build.__name__)
        blueprint, call = model.blueprint, model.blueprint.call
        if call.factory is not None:
            call = _passed_on(call, counts, options)
        data = blueprint.counts.to_series() if call.data is None else call.data
        # Defaults are recorded too, so that a saved fit outlives a change of default.
        options = defaults | options | call.options
        call = Call(data, options, recorded, without_presets=call.without_presets, given=given)
        each = (getattr(series, "attrs", {}) for series in series_in(counts))
        credit = dict.fromkeys(f"Data: {own['credit']}." for own in each if "credit" in own)
        said = (*credit, *about.get("notes", ()), *unit_notes(blueprint.counts.unit))
        blueprint.notes += [note for note in said if note not in blueprint.notes]
        keep_as_built(model, call)
        if extend is not None:
            model, extension = extended(model, extend)
            keep_as_built(model, replace(call, extension=extension))
        return model

    if is_extendable:
        signature = inspect.signature(build)
        listed = sorted([*signature.parameters.values(), _EXTEND], key=lambda item: item.kind)
        cast(Any, recorded).__signature__ = signature.replace(parameters=listed)
    cast(Any, recorded).is_extendable = is_extendable
    cast(Any, recorded).traits = Traits(**traits)
    traits_of(recorded).check_named(accepted)
    _REGISTERED[build.__name__] = recorded
    return recorded


def _population_of(counts: Any) -> Any:
    """Return the population that the counts know, or that several series agree on."""
    each = counts.values() if isinstance(counts, Mapping) else [counts]
    known = [size for item in each if (size := getattr(item, "attrs", {}).get("population"))]
    return known[0] if known and all(size == known[0] for size in known) else None


def _options_of(build: Factory) -> dict[str, inspect.Parameter]:
    return dict(list(inspect.signature(build).parameters.items())[1:])


def _with_blueprint(model: pm.Model, name: str) -> pm.Model:
    """Give a blueprint to the copy, as by ``pm.do``, that a factory made of another's model."""
    if hasattr(model, "blueprint") or source_of(model) is None:
        return model
    restore_deterministics(model)
    if (changes := changes_of(model)).replaced:
        raise OptionError(
            f"{name} changes its model in a way that forecasts cannot follow: {changes}."
        )
    model.blueprint = adapted(source_of(model), model, changes)
    return model


def _passed_on(inner: Call, counts: Any, options: Mapping[str, Any]) -> Call:
    """Of one factory's call to another, keep the plain forms of what was handed on unchanged."""
    handed, keywords = inner.given
    same = [
        name
        for name, value in options.items()
        if name in inner.options and keywords.get(name) is value
    ]
    presets = {name: value for name, value in inner.without_presets.items() if name in same}
    own = counts.to_series() if isinstance(counts, Counts) else copy.deepcopy(counts)
    data = inner.data if handed is counts else own
    return Call(data, {name: inner.options[name] for name in same}, without_presets=presets)


def takes_extend(build: Factory | None) -> bool:
    """Say whether a factory's ``extend`` is the usual one, and not an option of its own."""
    return getattr(build, "is_extendable", False)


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
    if takes_extend(build):
        extend = options.get("extend")
        for each in extend.values() if isinstance(extend, Mapping) else [extend]:
            check_extend(each)
    if isinstance(priors := options.get("priors"), Mapping):
        for parameter, prior in priors.items():
            several = prior if is_several_priors(prior) else [prior]
            for each in several.values() if isinstance(several, Mapping) else several:
                as_prior(each, parameter)


def options_for(
    model: str | Factory, region: str, options: Mapping[str, Any], regions: Collection[str]
) -> dict[str, Any]:
    """Pick one region's entry from ``population``, and from any option that has one for each."""
    own = dict(options)
    # Such a factory picks the region's own rows from its tables of policies.
    if len(regions) > 1 and "region" in _options_of(factory_named(model)):
        own.setdefault("region", region)
    by_region = {name for name, value in options.items() if is_by_region(value, regions)}
    for name in by_region:
        own[name] = {str(key): entry for key, entry in options[name].items()}.get(region)
    people = options.get("population")
    if isinstance(people, Mapping | pd.Series) and "population" not in by_region:
        named = {str(key): entry for key, entry in people.items()}
        groups = traits_of(factory_named(model)).outline(own).groups
        if not (groups and (named.keys() & groups or not is_labelled(people))):
            own["population"] = named.get(region)
    return own


def is_by_region(value: Any, regions: Collection[str]) -> bool:
    """Say whether an option's value has an entry for each of several regions."""
    if not isinstance(value, Mapping | pd.Series) or len(regions) < 2:
        return False
    return {str(key) for key, _ in value.items()} >= set(regions)


def file_options(build: Factory) -> list[str]:
    """List the options that may name a file: those with a reader, or any of a user's factory."""
    is_built_in = build is getattr(models, build.__name__, None)
    own = [name for name in _options_of(build) if name != "extend" or not takes_extend(build)]
    return list(traits_of(build).readers) if is_built_in else own
