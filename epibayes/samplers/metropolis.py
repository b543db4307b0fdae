"""Metropolis-Hastings as a PyMC step method."""

import copy
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import (
    get_random_generator,
    get_state_from_generator,
    get_value_vars_from_user_vars,
    random_generator_from_state,
)
from pymc.vartypes import continuous_types

from epibayes.errors import OptionError, check_choice, check_whole, unknown
from epibayes.models.blueprint import is_stochastic
from epibayes.samplers import custom_distributions
from epibayes.samplers.chain import Chain, check_proposals, plan_sweep
from epibayes.samplers.proposals import AdaptiveWalk, Proposal
from epibayes.samplers.space import Space


@dataclass_state
class MetropolisHastingsState(StepMethodState):
    """What ``sampling_state`` holds: plain values and arrays, with nothing compiled.

    `settings` must be those of the step that takes it. `chain` is None before the first draw.
    """

    settings: dict[str, Any]
    tune: bool
    chain: dict[str, Any] | None


class MetropolisHastings(BlockedStep):
    """A Metropolis-Hastings step for ``pm.sample(step=...)``, on any continuous variables.

    Parameters
    ----------
    vars : list of variables or their names, optional
        Those to update; all by default.
    proposals : mapping, Proposal or AdaptiveWalk, optional
        A proposal for each named variable, or one for all. These act on the variable's own
        scale, with their Hastings terms. The other variables move together by an adaptive walk
        on the unconstrained scale, which learns only while tuning.
    thin : int
        Iterations for each draw that is kept. They run in compiled code.
    one_at_a_time : bool
        Accept or reject each number with a proposal of its own separately, not jointly.
    model : pymc.Model, optional
    rng : numpy.random.Generator or int, optional
        ``pm.sample`` replaces it with one from its ``random_seed``.
    blocked : bool
        With False the result is a ``CompoundStep`` that has one such step for each variable.
    initial_point, compile_kwargs : dict, optional
        PyMC gives these to every step that it makes. Neither alters this one: a chain starts
        where ``pm.sample(initvals=...)`` puts it, and the density is compiled as for `fit`.

    Notes
    -----
    A rejection repeats the state. The statistic ``accepted`` is the share of proposals that
    were accepted since the last draw.

    A step that is given the ``sampling_state`` of another, with the same model and settings,
    continues draw for draw as that one does. ``pm.sample`` starts every chain afresh.
    """

    name = "metropolis_hastings"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"accepted": (np.float64, [])}
    _state_class = MetropolisHastingsState
    _default_walk = AdaptiveWalk()

    def __new__(cls, vars: Any = None, *unnamed: Any, **options: Any) -> Any:
        """Make one step or, with ``blocked=False``, one for each variable."""
        if options.get("blocked") in (None, True):
            return super().__new__(cls, vars, *unnamed, **options)
        model = pm.modelcontext(options.get("model"))
        if len(values := _values_of(vars, model)) < 2:
            return super().__new__(cls, values, *unnamed, **options)
        # PyMC's own split would give each step the proposals of all the others.
        names = [model.values_to_rvs[value].name for value in values]
        proposals, rng = options.pop("proposals", None), options.pop("rng", None)
        each = [proposals] * len(names)
        if isinstance(proposals, Mapping):
            for name in proposals:
                check_choice("variable in proposals", name, names)
            each = [{name: proposals[name]} if name in proposals else None for name in names]
        parts = zip(values, each, get_random_generator(rng).spawn(len(names)), strict=True)
        return CompoundStep(cls([v], *unnamed, proposals=p, rng=r, **options) for v, p, r in parts)

    def __init__(
        self,
        vars: Any = None,
        *,
        proposals: Mapping[str, Proposal] | Proposal | AdaptiveWalk | None = None,
        thin: int = 1,
        one_at_a_time: bool = False,
        model: pm.Model | None = None,
        rng: Any = None,
        blocked: bool = True,
        initial_point: Any = None,
        compile_kwargs: Any = None,
        **misspelt: Any,
    ) -> None:
        for name in misspelt:
            known = [key for key in _keywords_of(type(self)) if key != name]
            raise unknown(f"option of {type(self).__name__}", name, known)
        self._model = pm.modelcontext(model)
        self.vars = _values_of(vars, self._model)
        self._names = [self._model.values_to_rvs[value].name for value in self.vars]
        for name, value in zip(self._names, self.vars, strict=True):
            if value.dtype not in continuous_types:
                raise OptionError(f"MetropolisHastings moves continuous variables; {name} is not.")
        self._walk = proposals if isinstance(proposals, AdaptiveWalk) else self._default_walk
        if isinstance(proposals, AdaptiveWalk | None):
            proposals = {}
        if not isinstance(proposals, Mapping):
            proposals = dict.fromkeys(self._names, proposals)
        for name in proposals:
            check_choice("variable in proposals", name, self._names)
        check_proposals(proposals)
        self._proposals, self._one_at_a_time = dict(proposals), one_at_a_time
        self.thin, self.tune, self.rng = check_whole("thin", thin), True, get_random_generator(rng)
        self._chain: Chain | None = None
        self._to_resume: dict[str, Any] | None = None  # taken up by the next draw
        self._last_seen = np.empty(0)
        self._prepare()  # here, so that forked workers inherit the compiled code

    __new__.__wrapped__ = __init__  # type: ignore[attr-defined]  # so that help lists the keywords

    def _prepare(self) -> None:
        self._outer = Space(self._model)  # the coordinates of PyMC's points
        self._inner = Space(self._model, natural=self._proposals)
        self._shapes = dict(zip(self._outer.slices, self._outer.shapes, strict=True))
        self._density = self._make_density(self._inner)
        self._inward = self._outer.converter(self._inner) if self._proposals else np.copy
        self._outward = self._inner.converter(self._outer) if self._proposals else np.copy
        self._check_signs()
        self._plan = plan_sweep(
            self._inner, self._names, self._proposals, self._walk, self._one_at_a_time
        )

    def _check_signs(self) -> None:
        """Refuse a proposal that would never reach a part of its variable's range."""
        for name in (n for n, proposal in self._proposals.items() if proposal.keeps_sign):
            point = self._inner.initial_point.copy()
            point[self._inner.slices[name]] = -1e-6
            if np.isfinite(self._inner.density(gradient=False)(point)):
                kind = type(self._proposals[name]).__name__
                raise OptionError(f"{kind} moves positive variables, and {name} can be negative.")

    def _make_density(self, space: Space) -> Any:
        if is_stochastic(space.model):  # one filter's estimate would be taken as exact
            raise OptionError(
                "A stochastic model's likelihood is only estimated. Use ParticleMetropolis, or "
                'build the model with process="ode".'
            )
        return space.density(gradient=False)

    @property
    def sampling_state(self) -> MetropolisHastingsState:
        """A copy of all that the next draws depend on, besides the point that `step` is given."""
        return MetropolisHastingsState(
            var_names=[value.name for value in self.vars],
            rng=get_state_from_generator(self.rng),
            settings=self._settings(),
            tune=self.tune,
            chain=self._chain_state(),
        )

    @sampling_state.setter
    def sampling_state(self, state: MetropolisHastingsState) -> None:
        if not isinstance(state, MetropolisHastingsState):
            raise OptionError(
                f"{type(self).__name__} takes the sampling_state of a step of its own kind, not a "
                f"{type(state).__name__}."
            )
        for name, own in self._settings().items():
            if (given := state.settings.get(name)) != own:
                raise OptionError(
                    f"This sampling_state is from a step with {name}={given}, and this step has "
                    f"{own}. Make the step as that one was made."
                )
        self.rng, self.tune = random_generator_from_state(state.rng), state.tune
        self._chain, self._to_resume = None, copy.deepcopy(state.chain)

    def _settings(self) -> dict[str, Any]:
        """Describe the step in plain values, since a user's proposal may not be picklable."""
        moves = self._proposals.items()
        return {
            "name": self.name,
            "vars": list(self._names),
            "shapes": dict(self._shapes),
            "proposals": {name: (type(move).__name__, *move.settings) for name, move in moves},
            "walk": self._walk,
            "thin": self.thin,
            "one_at_a_time": self._one_at_a_time,
        }

    def _chain_state(self) -> dict[str, Any] | None:
        if self._chain is None:
            return copy.deepcopy(self._to_resume)
        # The chain's position is kept too, since a change of coordinates would round it.
        point, position = self._last_seen.copy(), self._chain.position.copy()
        return {"point": point, "position": position, "learnt": self._chain.learnt}

    def _resume(self, saved: Mapping[str, Any], log_density: float | None = None) -> Chain:
        chain = Chain(self._density, self._plan, saved["position"], self.rng, None, log_density)
        chain.learnt, self._last_seen = saved["learnt"], saved["point"]
        return chain

    def __getstate__(self) -> dict[str, Any]:
        compiled = ("_outer", "_inner", "_density", "_inward", "_outward", "_plan", "_chain")
        dropped = dict.fromkeys(compiled)  # addresses mean nothing elsewhere
        entries = custom_distributions.entries_of(self._model)
        return {**vars(self), **dropped, "_to_resume": self._chain_state(), "_entries": entries}

    def __setstate__(self, state: dict[str, Any]) -> None:
        custom_distributions.register(state.pop("_entries", ()))
        self.__dict__.update(state)

    def reset_tuning(self) -> None:
        """Forget the last chain. PyMC calls this before each chain that it runs in turn."""
        self._chain, self._to_resume, self.tune = None, None, True

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Begin a new chain. PyMC 6 calls this in worker processes too, unlike `reset_tuning`."""
        self.set_rng(rng)

    def set_rng(self, rng: Any) -> None:
        """Begin a new chain with this generator. It is PyMC 5's name for `setup_chain`."""
        self.rng = get_random_generator(rng, copy=False)
        self.reset_tuning()

    def step(
        self, point: dict[str, np.ndarray]
    ) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        """Run `thin` iterations from `point`."""
        values = self._model.value_vars
        position = np.concatenate([np.ravel(point[value.name]) for value in values]).astype(float)
        if self._chain is None:
            self._prepare()  # the model's data may have been set anew
            if self._to_resume is not None:
                self._chain, self._to_resume = self._resume(self._to_resume), None
        if self._chain is None:
            self._chain = Chain(self._density, self._plan, self._inward(position), self.rng)
        elif not np.array_equal(position, self._last_seen):  # another step method has moved
            self._chain.move_to(self._inward(position))
        self._chain.rng = self.rng
        (reached,), ((_, accepted),) = self._chain.advance(1, self.thin, self.tune)
        self._density.report_errors()
        if accepted:
            moved = self._outward(reached)
            for name in self._names:
                position[self._outer.slices[name]] = moved[self._outer.slices[name]]
        self._last_seen = position.copy()
        parts = zip(values, self._outer.split(position), strict=True)
        updated = {value.name: part.astype(value.dtype) for value, part in parts}
        return {**point, **updated}, [{"accepted": accepted}]

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Offer to move any continuous variable, without claiming it from NUTS."""
        return Competence.COMPATIBLE if var.dtype in continuous_types else Competence.INCOMPATIBLE


def _values_of(vars: Any, model: pm.Model) -> list[Any]:
    """Return the value variables that `vars` gives or names; all of them for None."""
    listed = model.value_vars if vars is None else vars
    listed = listed if isinstance(listed, list | tuple) else [listed]
    for name in (item for item in listed if isinstance(item, str)):
        check_choice("variable", name, [rv.name for rv in model.free_RVs])
    variables = [model[item] if isinstance(item, str) else item for item in listed]
    return get_value_vars_from_user_vars(variables, model)


def _keywords_of(kind: type) -> list[str]:
    """Return the keywords of a step's class, with those that it hands on to its bases."""
    own = [vars(base)["__init__"] for base in kind.__mro__ if "__init__" in vars(base)]
    items = [item for init in own for item in [*inspect.signature(init).parameters.values()][1:]]
    named = (p.name for p in items if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY))
    return list(dict.fromkeys(named))
