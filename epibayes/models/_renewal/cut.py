"""Rt under an uncertain reporting delay that the epidemic's course has no say in.

In a joint fit, a fall that the walk does not expect, as at Easter, is explained by supposing that
most reports are still to come. Nothing in the triangle contradicts that, and the nowcast can be
several times too high. So the counts are fitted at the rough fit's proportions reported, and each
draw is then moved as the fit would move at that draw's own proportions. This approximates a cut
posterior.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from epibayes.compiling.graphs import as_data
from epibayes.dynamics.band import blocks, picking
from epibayes.models._renewal.rough_fit import Linearised, is_logged
from epibayes.models.components.reporting import Reporting, observed_totals, positions

# What sets the course of infections
_MOVED = ("walk", "initial_R", "initial_infections", "effect")
# Keeps the log finite where a date can hardly have been reported. Its count has no weight.
_LEAST_SHARE = 1e-9
# Each step raises a log mean by 1 at most.
_STEPS = 6


def moves_at(shares: Any, source: Reporting, fits: Sequence[Linearised]) -> dict[str, Any]:
    """Return how far the parameters move, on their working scales, at these proportions."""
    assert source.late is not None
    (totals, _, _), observed = observed_totals(source.counts), source.counts[0].observed
    first = len(source.counts[0]) - np.sum(~source.late.triangle.seen[:, -1])
    last = np.flatnonzero(observed >= min(first, observed[-1]))
    incomplete = picking(positions(last, range(len(observed)), len(fits)))
    rough, own = (incomplete @ (totals @ s) + _LEAST_SHARE for s in (rough_shares(source), shares))
    gains, hats = zip(*(_gains(fit, last) for fit in fits), strict=True)
    # Fisher scoring with the rough fit's information. However far a mean lies below a low count,
    # its pull is no more than that count, so a linear step would carry Rt much too far.
    wanted, risen = pt.log(rough / own), 0.0
    for _ in range(_STEPS):
        short = wanted - risen
        targets = risen + pt.minimum(short, 0) + 1 - pt.exp(-pt.maximum(short, 0))
        risen = blocks(np.array(hats)) @ targets
    return {name: blocks(np.array([own[name] for own in gains])) @ targets for name in gains[0]}


def _gains(fit: Linearised, values: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the maps from rises in some log counts to each variable, and to those log means."""
    names = [name for name in _MOVED if name in fit.slopes]
    slopes, spreads = (np.hstack([each[n] for n in names]) for each in (fit.slopes, fit.spreads))
    pulls = slopes.T * fit.weights
    gains = np.linalg.solve(pulls @ slopes + np.diag(spreads**-2), pulls[:, values])
    parts = np.split(gains, np.cumsum([len(fit.spreads[name]) for name in names]))
    return dict(zip(names, parts, strict=False)), slopes[values] @ gains


def rough_shares(source: Reporting) -> Any:
    """Return the proportions at which a triangle's counts are fitted, as a flat tensor."""
    assert source.late is not None
    return as_data(source.late.rough_shares(len(source.counts[0])).ravel())


def moved(value: Mapping[str, Any], moves: Mapping[str, Any]) -> dict[str, Any]:
    """Return the parameters after those moves."""
    return dict(value) | {
        name: value[name] * pt.exp(move) if is_logged(name) else value[name] + move
        for name, move in moves.items()
    }
