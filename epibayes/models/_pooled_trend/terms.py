"""The pooled trend's step from one week to the next, for the likelihood and for forecasts alike.

docs/forecasts.md gives the equations. Arrays end in an axis of regions, which has length 1 for
what is shared. Histories have their weeks first, the latest last.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from epibayes.models._pooled_trend.panel import Panel

LAGS = 3
MEMORY = 8  # weeks of recent counts that deplete the susceptible
HARMONICS = 4
TAIL_DEGREES = 4
# 256 times the mean count. Shocks grow with the level, so a rare long path would run away.
_HIGHEST_LEVEL = 4.0
# The weekly change of a level that is real, not chance, is about this large.
_REAL_CHANGE = 0.03
# Where changes are all chance, the best guess is a mean of the last weeks, which undoes them so.
_UNDOING = (1.0, 0.6, 0.3)

# A parameter's name, its entry if it is a vector, and what it multiplies
Term = tuple[str, int | None, np.ndarray]


class Step(NamedTuple):
    """The terms of a change's mean, and those of its squared scale."""

    mean: list[Term]
    variance: list[Term]

    def evaluate(
        self, value: Mapping[str, Any], prepare: Callable[[np.ndarray], Any] = np.asarray
    ) -> tuple[Any, Any]:
        """Return the mean and the squared scale, with `prepare` applied to each term's array."""

        def total(terms: list[Term], power: int) -> Any:
            products = (
                (value[name] if entry is None else value[name][entry]) ** power * prepare(array)
                for name, entry, array in terms
            )
            return sum(products, next(products))

        return total(self.mean, 1), total(self.variance, 2)


def _chance(panel: Panel, levels: np.ndarray) -> np.ndarray:
    """Return the variance that Poisson counts would give to levels."""
    return 1 / (16 * np.sqrt(panel.sizes * np.maximum(levels**4 * panel.sizes, 1)))


def _smoothing(panel: Panel, changes: np.ndarray, chance: np.ndarray) -> list[Term]:
    share = chance / (chance + _REAL_CHANGE**2 * panel.pace)
    return [("smoothing", lag, -_UNDOING[lag] * share * changes[lag]) for lag in range(LAGS)]


def shared_step(panel: Panel, shared: np.ndarray, own: np.ndarray, years: Any) -> Step:
    """Describe the change of the shared level into the week at `years`."""
    changes, level = np.diff(shared[-LAGS - 1 :], axis=0)[::-1], shared[-1]
    chance = (_chance(panel, level + own[-1]) @ panel.weights**2)[..., None]
    waves = [
        wave(2 * np.pi * k * years) / np.sqrt(k) * (2 * k * panel.days < 366)  # or it is not seen
        for k in range(1, HARMONICS + 1)
        for wave in (np.sin, np.cos)
    ]
    mean: list[Term] = [
        ("momentum", None, changes[0]),
        ("earlier_momentum", None, changes[1]),
        ("reversion", None, panel.shared.mean() - level),
        (
            "depletion",
            None,
            0.5 - level * (shared[-math.ceil(MEMORY / panel.pace) :] ** 4).mean(axis=0),
        ),
        *(("season", entry, wave) for entry, wave in enumerate(waves)),
        *_smoothing(panel, changes, chance),
    ]
    return Step(mean, [("shock", None, abs(level) ** 3), ("count_noise", None, chance)])


def own_step(panel: Panel, shared: np.ndarray, own: np.ndarray, usual: np.ndarray) -> Step:
    """Describe the change that each region adds to the shared one."""
    changes, levels = np.diff(own[-LAGS - 1 :], axis=0)[::-1], shared[-1] + own[-1]
    chance = _chance(panel, levels)
    mean: list[Term] = [
        *(("own_momentum", lag, changes[lag]) for lag in range(LAGS)),
        ("own_reversion", None, usual - own[-1]),
        *_smoothing(panel, changes, chance),
    ]
    apart = 1 - panel.weights  # the rest of a region's noise is in the shared level
    variance: list[Term] = [
        ("own_shock", None, apart * (levels**2 + 0.2)),
        ("count_noise", None, apart * chance),
    ]
    return Step(mean, variance)


def _history(values: np.ndarray, weeks: np.ndarray, length: int) -> np.ndarray:
    """Return the values before each of `weeks`; before the first week they equal its own."""
    return values[np.maximum(weeks + np.arange(-length, 0)[:, None], 0)]


def steps_into(panel: Panel, weeks: np.ndarray) -> tuple[Step, Step]:
    """Describe the shared and the own changes into some of the panel's weeks, a row for each."""
    shared = _history(panel.shared[:, None], weeks, MEMORY)
    own = _history(panel.own, weeks, LAGS + 1)
    return (
        shared_step(panel, shared, own, panel.years[weeks, None]),
        own_step(panel, shared, own, _history(panel.usual_own, weeks, 1)[0]),
    )


def simulate(
    panel: Panel, draws: Mapping[str, np.ndarray], rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield counts by draw and region for each week after the panel's last, without end.

    `draws` has a row a draw for each parameter.
    """
    value = {name: values.T[..., None] for name, values in draws.items()}
    count, regions = len(draws["shock"]), len(panel.sizes)
    after = np.full(count, len(panel.shared))
    shared = _history(panel.shared[:, None], after, MEMORY)
    own = _history(panel.own, after, LAGS + 1)
    usual, years = panel.usual_own[-1], panel.years[-1]
    # A region that has not reported lately has had that many more weeks to drift.
    drift = 1 + panel.seen[::-1].argmax(axis=0)
    for at in itertools.count(len(panel.shared)):
        years += panel.days / 365.25
        mean, variance = shared_step(panel, shared, own, years).evaluate(value)
        level = shared[-1] + mean + np.sqrt(variance) * rng.standard_t(TAIL_DEGREES, (count, 1))
        level = np.clip(level, panel.floors @ panel.weights, _HIGHEST_LEVEL)
        levels = level + own[-1]
        if regions > 1:
            mean, variance = own_step(panel, shared, own, usual).evaluate(value)
            scale = draws["scatter"] * np.sqrt(variance * drift)
            levels = levels + mean + scale * rng.standard_t(TAIL_DEGREES, (count, regions))
        levels, drift = np.clip(levels, panel.floors, _HIGHEST_LEVEL), np.ones_like(drift)
        shared = np.concatenate([shared[1:], level[None]])
        own = np.concatenate([own[1:], (levels - level)[None]])
        length = panel.grid.window(at, at + 1).relative_lengths if panel.grid.months else 1
        yield np.round(np.maximum(panel.counts_of(levels), 0) * length)
