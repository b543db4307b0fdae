"""Rt under an uncertain reporting delay that the epidemic's course has no say in.

In a joint fit, a fall that the walk does not expect, as at Easter, is explained by supposing that
most reports are still to come. Nothing in the triangle contradicts that, and the nowcast can be
several times too high. So the counts are fitted at the rough fit's proportions reported, and each
draw is then moved as the fit would move, to first order, at that draw's own proportions. This
approximates a cut posterior.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from epibayes.compiling.graphs import as_data
from epibayes.dynamics.band import blocks
from epibayes.models._renewal.rough_fit import Linearised, is_logged
from epibayes.models.components.reporting import Reporting, observed_totals

# Keeps the log finite where a date can hardly have been reported. Its count has no weight.
_LEAST_SHARE = 1e-9


def moves_at(shares: Any, source: Reporting, fits: Sequence[Linearised]) -> dict[str, Any]:
    """Return how far the parameters move, on their working scales, at these proportions."""
    totals, _, _ = observed_totals(source.counts)
    rough, own = (totals @ each + _LEAST_SHARE for each in (rough_shares(source), shares))
    rises = pt.log(rough / own)
    return {name: blocks(np.array([f.gains[name] for f in fits])) @ rises for name in fits[0].gains}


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
