"""The contract: what a factory tells the rest of the package about the model that it built."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from epibayes.data.counts import DATE, Counts
from epibayes.dynamics.process import Process
from epibayes.dynamics.scenario import Scope
from epibayes.errors import check_choice
from epibayes.models.extending.changes import Changes
from epibayes.models.extending.giving_way import leave_names_free
from epibayes.models.parameters import Parameter, Quantity
from epibayes.models.registry import Call
from epibayes.models.registry import factory as factory  # released under this module's name
from epibayes.models.reporter import Caution, Curve, Reporter
from epibayes.models.transforms.joint import JointCoordinates
from epibayes.report import Picture


class Stream(NamedTuple):
    """One observed series.

    Attributes
    ----------
    name, expected : str
        The observed variable, which leaves out the blanks, and that of its mean on every date.
    counts : Counts
    predictive : tensor
        A random count for every date, blank or not. It is not a variable of the model.
    dim : str
        Its dimension of time.
    increments : tensor, optional
        Random new counts for forecasts, where `counts` and `predictive` are cumulative.
    publish : callable, optional
        From a `Future` and the expected counts, past and future, to the reports to come. It is
        for a series whose reports are not simply `predictive`.
    robust : bool
        Whether its likelihood allows for stray reports, so that an outlier does no harm.
    part_of, group : str
        For one group's counts, the observed variable that holds every group's, and whose they are.
    is_incomplete : bool
        Its latest counts are those so far, while its forecasts are of eventual ones.
    """

    name: str
    counts: Counts
    expected: str
    predictive: Any
    dim: str = DATE
    increments: Any = None
    publish: Any = None
    robust: bool = False
    part_of: str = ""
    group: str = ""
    is_incomplete: bool = False

    @property
    def cumulative(self) -> bool:
        """Whether the counts are cumulative."""
        return self.increments is not None


def chosen_stream(stream: str | None, names: Sequence[str]) -> str:
    """Return the one of `names` that "deaths" or "counts_deaths" means; the first for None."""
    name = next((n for n in (stream, f"counts_{stream}") if n in names), stream) or names[0]
    check_choice("stream", name, names)
    return name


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


class Sampling(NamedTuple):
    """Hints for the samplers.

    Attributes
    ----------
    nuts : mapping
        Defaults for ``draws``, ``tune``, ``target_accept`` and ``low_rank``.
    paper : PaperSampler, "nuts" or None
        What ``sampler="paper"`` means.
    coordinates : JointCoordinates, optional
        Those in which NUTS and adaptive Metropolis-Hastings move.
    walks : mapping, optional
        For each vector of independent normal steps about 0, the variable that their sd is in
        proportion to. Any mapping, even an empty one, asks that a large model be searched for its
        modes too, and that NUTS move in the standard scores of the normal approximation there.
    """

    nuts: Mapping[str, Any] = {}
    paper: PaperSampler | str | None = None
    coordinates: JointCoordinates | None = None
    walks: Mapping[str, str] | None = None


class Simulator(NamedTuple):
    """How the model makes counts that it has not seen.

    Attributes
    ----------
    advance : callable, optional
        From a `Future` to each stream, and any curves, as arrays with a row a draw and the dates
        to come last. Without it, the factory builds the model again on a longer, blank series.
    horizon : int
        Intervals that a report looks ahead, unless told otherwise.
    replicate : callable, optional
        For calibration, where the streams' graphs cannot give new data by themselves. It takes
        one draw of the parameters and a generator, and returns counts and changes to the options.
    process : Process, optional
        The hidden process of a stochastic model, which takes particle methods.
    growing : sequence of str
        Vectors, such as a walk's steps, that gain entries at their end on a longer series. Those
        are drawn from their prior, so the entries must be independent under it.
    scope : Scope, optional
        What scenarios can change. With it, the simulator must follow all of a `Future`.
    hidden : sequence of str
        What a fit records of the process's paths, with no variable in the model.
    nowcast : callable, optional
        From the posterior and a seed, or None, to draws of each date's eventual count.
    """

    advance: Callable[[Any], Mapping[str, np.ndarray]] | None = None
    horizon: int = 0
    replicate: Callable[[Mapping[str, Any], np.random.Generator], tuple[Any, Any]] | None = None
    process: Process | None = None
    growing: Sequence[str] = ()
    scope: Scope | None = None
    hidden: Sequence[str] = ()
    nowcast: Callable[[xr.Dataset, int | None], xr.DataArray] | None = None


@dataclass(slots=True)
class Blueprint:
    """A model's description, kept at ``model.blueprint``. Only the models' layer writes to it.

    Attributes
    ----------
    title : str
    counts : Counts
        The series as the model uses it; the first, if there are several.
    parameters : dict of Parameter
        Every parameter with its prior, fixed ones included.
    streams : list of Stream
    quantities : dict of Quantity
    sampling : Sampling
    simulator : Simulator
    reporters : list of Reporter
        What each part of the model has to say, in the order in which it is shown.
    notes : list of str
        What the reader should know about the model.
    likelihoods : list of str
        The Potentials that are the log-likelihood of data other than the streams, and no priors.
    offered : dict
        The note on each quantity that gives way to a user's variable of the same name.
    """

    title: str
    counts: Counts
    parameters: dict[str, Parameter]
    streams: list[Stream] = field(default_factory=list)
    quantities: dict[str, Quantity] = field(default_factory=dict)
    sampling: Sampling = field(default_factory=Sampling)
    simulator: Simulator = field(default_factory=Simulator)
    reporters: list[Reporter] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    likelihoods: list[str] = field(default_factory=list)
    offered: dict[str, str] = field(default_factory=dict, init=False)
    call: Call = field(default_factory=Call, init=False, repr=False)  # filled in by `factory`
    # What ``extend=``, or the user's own hand, has made of the factory's model
    changes: Changes = field(default_factory=Changes, init=False, repr=False)

    @property
    def data(self) -> Any:
        """The counts that the factory was called with."""
        return self.call.data

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that the factory was called with."""
        return self.call.options

    @property
    def process(self) -> Any:
        """The hidden process; None unless the model is stochastic."""
        return self.simulator.process

    @property
    def curves(self) -> Sequence[Curve]:
        """Every reporter's curves."""
        return tuple(curve for part in self.reporters for curve in part.curves)

    @property
    def cautions(self) -> Sequence[Caution]:
        """Every reporter's doubts about the data."""
        return tuple(caution for part in self.reporters for caution in part.cautions)

    @property
    def uninformed_from(self) -> Any:
        """The first date on which the counts say next to nothing of the curves, or None."""
        dates = [part.uninformed_from for part in self.reporters]
        return min((date for date in dates if date is not None), default=None)

    @property
    def marks(self) -> Sequence[Any]:
        """Every reporter's dates to mark in figures."""
        return tuple(date for part in self.reporters for date in part.marks)

    def tables(self, posterior: xr.Dataset) -> dict[str, pd.DataFrame]:
        """Return every reporter's tables, by title."""
        return {title: make(posterior) for r in self.reporters for title, make in r.tables.items()}

    def pictures(self, posterior: xr.Dataset) -> list[Picture]:
        """Return every reporter's panels of main results."""
        return [picture for part in self.reporters for picture in part.pictures(posterior)]

    def with_role(self, role: str) -> str | None:
        """Name the quantity that has this role, if there is one."""
        return next((name for name, item in self.quantities.items() if item.role == role), None)

    def offer(self, name: str, quantity: Quantity, reporter: Reporter, note: str) -> None:
        """Describe a quantity under a name that programs may already give to one of their own."""
        leave_names_free()
        self.quantities[name], self.offered[name] = quantity, note
        self.reporters.append(reporter._replace(subject=name))
        self.notes.append(note)

    def rebuild(self, counts: Any, **changes: Any) -> pm.Model:
        """Call the same factory on other counts, with the same options but for `changes`."""
        return self.call.again(self.counts.lend_unit(counts), **changes)


def start_model(blueprint: Blueprint, **coords: Any) -> pm.Model:
    """Return an empty model with the dimension ``date``, any more `coords`, and the blueprint."""
    model = pm.Model(coords={DATE: blueprint.counts.dates, **coords}, model=None)
    model.blueprint = blueprint
    blueprint.notes += [note for note in blueprint.counts.notes if note not in blueprint.notes]
    return model


def blueprint_of(model: pm.Model) -> Blueprint | None:
    """Return the model's blueprint; None for a model that no factory made."""
    return getattr(model, "blueprint", None)


def is_stochastic(model: pm.Model) -> bool:
    """Say whether the model has a hidden process, and so takes particle methods."""
    return getattr(blueprint_of(model), "process", None) is not None
