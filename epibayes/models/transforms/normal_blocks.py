"""Coordinates for the coefficients of a generalised linear model, in blocks with an sd each.

Under the normal approximation at a rough fit, each block is normal given its sd and the blocks
before it, with those after it integrated out. Samplers move in the standard scores of those
normals, which are centred where the data say much and non-centred where they say little. Groups
have blocks of their own after the shared ones, so the cost grows only in proportion to them.

A poor rough fit slows the sampler, and leaves the posterior as it is.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from epibayes.compiling.graphs import as_data
from epibayes.dynamics.band import Band, blocks
from epibayes.models.parameters import Parameter, declare_normals
from epibayes.models.transforms.scores import scored

# The levels of its prior's quantiles at which an sd is tried
_LEVELS = np.r_[np.geomspace(0.002, 0.2, 12), np.linspace(0.25, 0.95, 15), 0.98, 0.995, 0.9995]


class Block(NamedTuple):
    """Independent normal coefficients about 0: one set that groups share, or a set for each."""

    name: str
    size: int
    sd: Parameter
    is_shared: bool = False


class _Conditional(NamedTuple):
    """By group, and along `axes`: the data's precision, and its pull less `leans` @ the earlier."""

    axes: np.ndarray
    precision: np.ndarray
    pull: np.ndarray
    leans: np.ndarray


class NormalBlocks:
    """A rough fit, by Newton steps, and the coordinates that follow from it.

    Attributes
    ----------
    means : numpy.ndarray
        All blocks' coefficients, with a row for each group.
    """

    def __init__(self, each: Sequence[Block], groups: int) -> None:
        self._blocks, self._groups = each, groups
        edges = np.cumsum([0, *(block.size for block in each)])
        self.columns = {b.name: slice(*edges[at : at + 2]) for at, b in enumerate(each)}
        self.means = np.zeros((groups, edges[-1]))
        self._sds = {block.name: block.sd.typical for block in each}
        self._given: dict[str, _Conditional] = {}

    def newton_step(self, information: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """Return where to move `means`, from each group's information and slope at them.

        Those are the log-likelihood's. The sds move to their mean under this approximation.
        """
        pull = slope + _times(information, self.means)
        for block in reversed(self._blocks):
            if block.is_shared:
                information, pull = (x.sum(axis=0, keepdims=True) for x in (information, pull))
            own, before = self.columns[block.name], slice(self.columns[block.name].start)
            precision, axes = np.linalg.eigh(information[:, own, own])
            leans = axes.transpose(0, 2, 1) @ information[:, own, before]
            along = _times(axes.mT, pull[:, own])
            part = self._given[block.name] = _Conditional(axes, precision.clip(0), along, leans)
            weighted = leans / (part.precision + self._sds[block.name] ** -2)[..., None]
            information = information[:, before, before] - leans.transpose(0, 2, 1) @ weighted
            pull = pull[:, before] - _times(weighted.mT, along)
        target = np.zeros_like(self.means)
        for block in self._blocks:
            part, own = self._given[block.name], self.columns[block.name]
            earlier = target[: len(part.axes), : own.start]
            pull = part.pull - _times(part.leans, earlier)
            centre = pull / (part.precision + self._sds[block.name] ** -2)
            target[:, own] = _times(part.axes, centre)
            if block.sd.is_free:
                self._sds[block.name] = _likely_sd(block.sd, part.precision, pull)
        return target - self.means

    def _pull(self, name: str, value: Mapping[str, Any]) -> Any:
        part = self._given[name]
        total = as_data(part.pull.ravel())
        for block in self._blocks[: list(self.columns).index(name)]:
            leans = part.leans[..., self.columns[block.name]]
            rows = leans.reshape(-1, block.size)
            band = Band(rows, np.zeros(len(rows))) if block.is_shared else blocks(leans)
            total -= band @ value[block.name]
        return total

    def centre(self, name: str, value: Mapping[str, Any]) -> Any:
        """Return the mean of a block of one coefficient and a fixed sd, given the earlier ones."""
        part = self._given[name]
        gain = part.axes[..., 0] / (part.precision + self._sds[name] ** -2)
        return self._pull(name, value) * as_data(gain.ravel())

    def declare(self, name: str, sd: Any, value: Mapping[str, Any]) -> Any:
        """Add a block to the current model, as a flat vector. `value` has the earlier ones."""
        part, pull = self._given[name], self._pull(name, value)
        precision = as_data(part.precision.ravel()) + sd**-2
        return declare_normals(
            name, part.pull.size, sd, lambda normals: scored(normals, pull, precision, part.axes)
        )


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _likely_sd(sd: Parameter, precision: np.ndarray, pull: np.ndarray) -> float:
    tried = sd.quantile(_LEVELS)
    total = precision.ravel() + tried[:, None] ** -2
    logs = (pull.ravel() ** 2 / total - np.log(total * tried[:, None] ** 2)).sum(axis=1) / 2
    weights = np.exp(logs - logs.max()) * np.gradient(_LEVELS)
    return float(np.exp(weights @ np.log(tried) / weights.sum()))
