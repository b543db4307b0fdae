"""A Metropolis-Hastings chain: which proposal moves what, and the state between draws."""

import time
from collections.abc import Collection, Mapping, Sequence
from concurrent import futures
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from epibayes.errors import OptionError, SamplingError
from epibayes.progress import Advance
from epibayes.samplers import metropolis_loop
from epibayes.samplers.metropolis_loop import ADAPTED, LOG_DENSITY, LOG_SCALE
from epibayes.samplers.proposals import AdaptiveWalk, Proposal, compiled
from epibayes.samplers.space import Space

_LEARNT = [LOG_SCALE, ADAPTED]


@dataclass(frozen=True)
class Plan:
    """One sweep, in the arrays that `metropolis_loop.run` takes."""

    walk: AdaptiveWalk
    adaptive: int
    moving: np.ndarray
    block_ends: np.ndarray
    functions: np.ndarray
    settings: np.ndarray


def plan_sweep(
    space: Space,
    names: Collection[str],
    proposals: Mapping[str, Proposal],
    walk: AdaptiveWalk,
    one_at_a_time: bool,
) -> Plan:
    """Give the variables in `names` their own proposals, and the adaptive walk to the rest."""
    coordinates = {name: range(space.size)[space.slices[name]] for name in names}
    adaptive = [i for name in names if name not in proposals for i in coordinates[name]]
    own = [(i, proposals[name]) for name in names if name in proposals for i in coordinates[name]]
    total = len(adaptive) + len(own)
    functions = np.zeros((total, 2), dtype=np.int64)
    settings = np.zeros((total, max([1, *(len(proposal.settings) for _, proposal in own)])))
    for row, (_, proposal) in enumerate(own, start=len(adaptive)):
        functions[row] = compiled(proposal.move).address, compiled(proposal.log_density).address
        settings[row, : len(proposal.settings)] = proposal.settings
    ends = {len(adaptive), total, *(range(len(adaptive), total) if one_at_a_time else ())} - {0}
    moving = np.array([*adaptive, *(i for i, _ in own)], dtype=np.int64)
    return Plan(walk, len(adaptive), moving, np.array(sorted(ends)), functions, settings)


class Chain:
    """The state of one chain.

    `density` needs ``address`` and ``table_address`` as a `Density` has them, and to be
    callable. The value at the current position is kept and never asked for again, so it may be
    an unbiased estimate. `covariance` is a first guess at that of the adaptive coordinates, and
    `log_density` is the value at `position`, if an earlier chain was accepted there with it.
    """

    def __init__(
        self,
        density: Any,
        plan: Plan,
        position: np.ndarray,
        rng: Generator,
        covariance: Any = None,
        log_density: float | None = None,
    ) -> None:
        self.density, self.plan, self.rng = density, plan, rng
        self._scalars = np.zeros(3)
        self.move_to(position, log_density)
        self._mean = self.position[plan.moving[: plan.adaptive]]
        if covariance is None:
            self._factor = plan.walk.initial_sd * np.eye(plan.adaptive)
        else:
            self._factor = np.linalg.cholesky(covariance).T.copy()
            self._scalars[LOG_SCALE] = np.log(2.38 / np.sqrt(plan.adaptive))

    @property
    def learnt(self) -> dict[str, np.ndarray]:
        """A copy of all that the adaptive walk has learnt."""
        arrays = {"mean": self._mean, "factor": self._factor, "scalars": self._scalars[_LEARNT]}
        return {name: array.copy() for name, array in arrays.items()}

    @learnt.setter
    def learnt(self, arrays: Mapping[str, np.ndarray]) -> None:
        self._mean[:], self._factor[:] = arrays["mean"], arrays["factor"]
        self._scalars[_LEARNT] = arrays["scalars"]

    def move_to(self, position: np.ndarray, log_density: float | None = None) -> None:
        """Put the chain at a position that was not its own choice."""
        self.position = np.array(position, dtype=float)
        value = self.density(self.position) if log_density is None else log_density
        self._scalars[LOG_DENSITY] = value
        if not np.isfinite(self._scalars[LOG_DENSITY]):
            raise SamplingError("The chain's starting point has a probability of zero.")

    def advance(self, draws: int, thin: int, tuning: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the next positions and, for each, its log density and acceptance rate."""
        plan, sweeps = self.plan, draws * thin
        positions, statistics = np.empty((draws, len(self.position))), np.empty((draws, 2))
        # One stream, read a sweep at a time, so that how a run is cut up does not change it.
        randoms = self.rng.standard_normal((sweeps, len(plan.moving) + 2 * len(plan.block_ends)))
        pairs = randoms[:, len(plan.moving) :].reshape(sweeps, -1, 2)
        log_uniform = -(pairs[..., 0] ** 2 + pairs[..., 1] ** 2) / 2  # minus an Exponential(1)
        metropolis_loop.run(
            self.density.address,
            self.density.table_address,
            self.position,
            self._scalars,
            self._mean,
            self._factor,
            plan.moving,
            plan.block_ends,
            plan.functions,
            plan.settings,
            plan.walk.target if tuning else 0.0,
            randoms,
            log_uniform,
            positions,
            statistics,
        )
        return positions, statistics


def run_chains(
    chains: Sequence[Chain], *, draws: int, tune: int, thin: int, cores: int, advance: Advance
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Run chains in threads, and return positions and statistics as `sample_nuts` does."""
    done = [0] * len(chains)
    stopping = False

    def run(index: int) -> tuple[np.ndarray, np.ndarray]:
        parts, batch = [], 1
        while done[index] < tune + draws and not stopping:
            tuning = done[index] < tune
            count = min(batch, (tune if tuning else tune + draws) - done[index])
            began = time.monotonic()
            part = chains[index].advance(count, thin, tuning)
            # Short batches keep the bar moving and let Ctrl-C through.
            batch *= 2 if time.monotonic() - began < 0.03 and count == batch else 1
            done[index] += count
            parts += [] if tuning else [part]
        positions, statistics = map(np.concatenate, zip(*parts, strict=True))
        return positions, statistics

    with futures.ThreadPoolExecutor(cores) as pool:
        try:
            tasks = [pool.submit(run, index) for index in range(len(chains))]
            while futures.wait(tasks, timeout=0.05).not_done:
                advance(sum(done) / (len(chains) * (tune + draws)))
        finally:
            stopping = True
    positions, statistics = map(np.array, zip(*(task.result() for task in tasks), strict=True))
    return positions, {"lp": statistics[..., 0], "accepted": statistics[..., 1]}


def check_proposals(proposals: Mapping[str, Any]) -> None:
    """Refuse anything that is not a proposal for one variable."""
    for name, proposal in proposals.items():
        if not isinstance(proposal, Proposal):
            raise OptionError(
                f"The proposal for {name} must be a value such as NormalWalk(0.1), not "
                f"{proposal!r}. Variables without one take the adaptive walk."
            )
