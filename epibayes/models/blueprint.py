"""What a factory tells the rest of the package about the model it built."""

import copy
import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from epibayes import models
from epibayes.data.counts import Counts
from epibayes.errors import OptionError, check_choice
from epibayes.models.parameters import Parameter
from epibayes.models.transforms.joint import JointCoordinates

DATE = "date"


class Stream(NamedTuple):
    """One observed series.

    Attributes
    ----------
    name : str
        The observed variable, which leaves out the blanks.
    counts : Counts
    expected : str
        The variable that holds its mean on every date.
    predictive : tensor
        A random count for every date, blank or not. It is not a variable of the model.
    cumulative : bool
        `counts` and `predictive` are running totals. Forecasts still are new counts.
    increments : tensor, optional
        Those new counts, for a cumulative stream.
    """

    name: str
    counts: Counts
    expected: str
    predictive: Any
    cumulative: bool = False
    increments: Any = None


class Curve(NamedTuple):
    """Variables over time that share one panel of the report."""

    title: str
    unit: str
    variables: tuple[str, ...]
    reference: float | None = None
    log_scale: bool = False


@dataclass(frozen=True)
class PaperSampler:
    """A paper's Metropolis-Hastings run, on the paper's own parameters.

    Attributes
    ----------
    moves : mapping
        For each parameter, a proposal class, or the name of one of ours, and its settings.
    iterations : int
        A chain's length, with the share `dropped` of it as burn-in.
    start : mapping
        Where chains begin; a parameter that is left out begins at its prior's median.
    """

    moves: Mapping[str, tuple[Any, tuple[float, ...]]]
    iterations: int
    dropped: float
    thin: int
    chains: int = 4
    one_at_a_time: bool = False
    start: Mapping[str, float] = field(default_factory=dict)


# (posterior, intervals ahead, generator) -> each stream, and any curves, on the dates to come
Projector = Callable[[xr.Dataset, int, np.random.Generator], xr.Dataset]


@dataclass
class Blueprint:
    """A model's description, kept at ``model.blueprint``.

    Attributes
    ----------
    title : str
    counts : Counts
        The series as the model uses it; the first, if there are several.
    parameters : dict
        Every parameter with its prior, fixed ones included.
    derived : dict
        The meaning of each other variable that belongs in the summary.
    streams, curves : list
        What is observed, and what is drawn over time.
    paper : PaperSampler, "nuts" or None
        What ``sampler="paper"`` means.
    nuts : dict
        Defaults for NUTS: ``draws``, ``tune``, ``target_accept``, ``low_rank``.
    chart : JointCoordinates, optional
        Joint coordinates for NUTS and adaptive Metropolis.
    notes : list of str
        What the reader should know about the model.
    cautions : list of (str, str)
        Doubts about these data, each with its remedy. They enter the verdict.
    project : callable, optional
        Makes forecasts. Without it, the model is built again on a longer, blank series.
    headlines : callable, optional
        Takes the posterior and returns the main results as sentences.
    checks : callable, optional
        Takes the posterior and returns more `cautions`.
    tables : dict
        For each title, a function from the posterior to a frame for the report.
    figures : list of str
        Functions of ``epibayes.report``, as "module:function". Each takes the blueprint and the
        posterior, and returns more sections for the report.
    uninformed_from : date, optional
        The first date on which the counts say next to nothing about the curves.
    marks : list of date
        Dates to mark in figures, such as change points.
    simulate : callable, optional
        For calibration, where the streams' graphs cannot give new data by themselves. It takes
        one draw of the parameters and a generator, and returns counts and changes to `options`.
    forecast : int
        Intervals that a report looks ahead, unless told otherwise.
    process : optional
        The hidden process of a stochastic model, which takes particle methods.
    name, data, options
        The factory and what it was called with, from which the model can be built again.
    built_with : dict
        The content of its ``pm.Data`` then.
    """

    title: str
    counts: Counts
    parameters: dict[str, Parameter]
    derived: dict[str, str] = field(default_factory=dict)
    streams: list[Stream] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)
    paper: PaperSampler | str | None = None
    nuts: dict[str, Any] = field(default_factory=dict)
    chart: JointCoordinates | None = None
    notes: list[str] = field(default_factory=list)
    cautions: list[tuple[str, str]] = field(default_factory=list)
    project: Projector | None = None
    headlines: Callable[[xr.Dataset], list[str]] | None = None
    checks: Callable[[xr.Dataset], list[tuple[str, str]]] | None = None
    tables: dict[str, Callable[[xr.Dataset], pd.DataFrame]] = field(default_factory=dict)
    figures: list[str] = field(default_factory=list)
    uninformed_from: Any = None
    marks: list[Any] = field(default_factory=list)
    simulate: Callable[[Mapping[str, Any], np.random.Generator], tuple[Any, Any]] | None = None
    forecast: int = 0
    process: Any = None
    name: str = ""
    data: Any = None
    options: dict[str, Any] = field(default_factory=dict)
    built_with: dict[str, bytes] = field(default_factory=dict)

    def rebuild(self, counts: Any, **changes: Any) -> pm.Model:
        """Call the same factory on other counts, with the same options but for `changes`."""
        return factory_named(self.name)(counts, **{**self.options, **changes})


FACTORIES: dict[str, Callable[..., pm.Model]] = {}


def factory_named(name: str) -> Callable[..., pm.Model]:
    """Return a factory of the package's or of the user's own; hyphens count as underscores."""
    name = name.replace("-", "_") if isinstance(name, str) else name
    check_choice("model", name, dict.fromkeys((*dir(models), *FACTORIES)))
    return FACTORIES.get(name) or getattr(models, name)


def start_model(blueprint: Blueprint, **coords: Any) -> pm.Model:
    """Return an empty model with the dimension ``date`` and the blueprint attached."""
    model = pm.Model(coords={DATE: blueprint.counts.dates, **coords}, model=None)
    model.blueprint = blueprint
    return model


def blueprint_of(model: pm.Model) -> Blueprint | None:
    """Return the model's blueprint; None for a model that no factory made."""
    return getattr(model, "blueprint", None)


def factory(build: Callable[..., pm.Model]) -> Callable[..., pm.Model]:
    """Register a model factory, check the names of its options, and record each call."""
    accepted = dict(list(inspect.signature(build).parameters.items())[1:])

    @functools.wraps(build)
    def recorded(counts: Any, *unnamed: Any, **options: Any) -> pm.Model:
        if unnamed:
            raise OptionError(
                f"After the counts, {build.__name__} takes keywords: {', '.join(accepted)}."
            )
        options = copy.deepcopy(options)  # forecasts and saved fits outlive the caller's dicts
        needed = [name for name, item in accepted.items() if item.default is item.empty]
        if "population" in needed and options.get("population") is None:  # an example knows its
            options["population"] = getattr(counts, "attrs", {}).get("population")
        for name in options:
            check_choice(f"option of {build.__name__}", name, accepted)
        if missing := [name for name in needed if options.get(name) is None]:
            raise OptionError(f"{build.__name__} needs a value for {' and '.join(missing)}.")
        model = build(counts, **options)
        blueprint = model.blueprint
        blueprint.name = build.__name__
        # Defaults are recorded too, so that a saved fit outlives a change of default.
        defaults = {name: item.default for name, item in accepted.items()}
        blueprint.options = {**defaults, **options, **blueprint.options}
        if blueprint.data is None:
            blueprint.data = blueprint.counts.to_series()
        blueprint.notes += [n for n in _reading_notes(counts) if n not in blueprint.notes]
        blueprint.built_with = _data_of(model)
        return model

    FACTORIES[build.__name__] = recorded
    return recorded


def _data_of(model: pm.Model) -> dict[str, bytes]:
    return {data.name: np.asarray(data.get_value()).tobytes() for data in model.data_vars}


def check_unchanged(model: pm.Model) -> None:
    """Refuse a factory's model whose data were set anew: its options no longer describe it."""
    built_with, now = getattr(blueprint_of(model), "built_with", {}), _data_of(model)
    if changed := [name for name, value in built_with.items() if now[name] != value]:
        raise OptionError(
            f"{changed[0]} was changed after the model was built, which forecasts and saved fits "
            "would not see. Call the factory again, or Fit.refit: neither compiles anything."
        )


def _reading_notes(counts: Any) -> list[str]:
    attributes = getattr(counts, "attrs", {})
    credit = [f"Data: {attributes['credit']}."] if "credit" in attributes else []
    return [*credit, *attributes.get("notes", [])]
