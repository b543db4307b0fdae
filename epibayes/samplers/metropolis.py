"""Metropolis-Hastings as a PyMC step method."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pymc.vartypes import continuous_types

from epibayes.errors import OptionError, check_choice, check_whole
from epibayes.samplers.chain import Chain, check_proposals, plan_sweep
from epibayes.samplers.proposals import AdaptiveWalk, Proposal
from epibayes.samplers.space import Space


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

    Notes
    -----
    A rejection repeats the state. The statistic ``accepted`` is the share of proposals that
    were accepted since the last draw.
    """

    name = "metropolis_hastings"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"accepted": (np.float64, [])}

    def __init__(
        self,
        vars: Any = None,
        *,
        proposals: Mapping[str, Proposal] | Proposal | AdaptiveWalk | None = None,
        thin: int = 1,
        one_at_a_time: bool = False,
        model: pm.Model | None = None,
        rng: Any = None,
        **_: Any,
    ) -> None:
        self._model = pm.modelcontext(model)
        listed = self._model.value_vars if vars is None else vars
        listed = listed if isinstance(listed, list | tuple) else [listed]
        for name in (item for item in listed if isinstance(item, str)):
            check_choice("variable", name, [rv.name for rv in self._model.free_RVs])
        variables = [self._model[item] if isinstance(item, str) else item for item in listed]
        self.vars = get_value_vars_from_user_vars(variables, self._model)
        self._names = [self._model.values_to_rvs[value].name for value in self.vars]
        for name, value in zip(self._names, self.vars, strict=True):
            if value.dtype not in continuous_types:
                raise OptionError(f"MetropolisHastings moves continuous variables; {name} is not.")
        self._walk = proposals if isinstance(proposals, AdaptiveWalk) else AdaptiveWalk()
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
        self._last_seen = np.empty(0)
        self._prepare()  # here, so that forked workers inherit the compiled code

    def _prepare(self) -> None:
        self._outer = Space(self._model)  # the coordinates of PyMC's points
        self._inner = Space(self._model, natural=self._proposals)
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
        return space.density(gradient=False)

    def __getstate__(self) -> dict[str, Any]:
        compiled = ("_outer", "_inner", "_density", "_inward", "_outward", "_plan", "_chain")
        return {**vars(self), **dict.fromkeys(compiled)}  # addresses mean nothing elsewhere

    def reset_tuning(self) -> None:
        """Forget the last chain. PyMC calls this before each chain that it runs in turn."""
        self._chain, self.tune = None, True

    def step(
        self, point: dict[str, np.ndarray]
    ) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        """Run `thin` iterations from `point`."""
        values = self._model.value_vars
        position = np.concatenate([np.ravel(point[value.name]) for value in values]).astype(float)
        if self._chain is None:
            self._prepare()  # the model's data may have been set anew
            self._chain = Chain(self._density, self._plan, self._inward(position), self.rng)
        elif not np.array_equal(position, self._last_seen):  # another step method has moved
            self._chain.move_to(self._inward(position))
        self._chain.rng = self.rng
        (reached,), ((_, accepted),) = self._chain.advance(1, self.thin, self.tune)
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
