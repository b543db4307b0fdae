"""Banded maps, against their dense matrices."""

import numpy as np
import pytest

from epibayes.dynamics.band import BandProduct, BandTransposed


@pytest.mark.parametrize("width", [1, 2, 3, 20])
@pytest.mark.parametrize("rows", [1, 6, 23])
@pytest.mark.parametrize("run", [1, 5, 23])
def test_the_product_and_its_transpose(width, rows, run):
    """Runs of rows share a start, the rows are used over again, and some reach past the end."""
    rng = np.random.default_rng([width, rows, run])
    weights, x, y = rng.normal(size=(rows, width)), rng.normal(size=20), rng.normal(size=23)
    starts = np.repeat(rng.integers(0, 22, 23), run)[:23] * (run < 23)
    dense = np.zeros((23, 50))
    for row, start in enumerate(starts):
        dense[row, start : start + width] = weights[row % rows]
    dense = dense[:, :20]
    np.testing.assert_allclose(BandProduct.kernel(weights, starts, x)[0], dense @ x)
    np.testing.assert_allclose(BandTransposed.kernel(weights, starts, x, y)[0], y @ dense)
    many = BandProduct().for_rows(weights[None], starts[None], np.array([x, -x]))[0]
    np.testing.assert_allclose(many, [dense @ x, -dense @ x])
