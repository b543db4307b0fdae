import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import linalg, optimize

from epibayes.compiling.interpreter import evaluate
from epibayes.dynamics.band import Band, blocks
from epibayes.dynamics.renewal import growth_rate

WEIGHTS = np.array([0, 0.2, 0.5, 0.3])


def rate_of(r):
    return optimize.brentq(lambda g: r * WEIGHTS @ np.exp(-g * np.arange(4)) - 1, -9, 9, xtol=1e-14)


def test_growth_rates_solve_the_euler_lotka_equation():
    r = np.array([1e-4, 0.5, 1, np.nan, 2, 300])
    expected = [np.nan if np.isnan(value) else rate_of(value) for value in r]
    assert evaluate([growth_rate(r, WEIGHTS)])[0] == pytest.approx(expected, nan_ok=True)


def test_bands_match_dense_matrices():
    rng = np.random.default_rng(1)
    x, point, stacked = pt.vector(), rng.normal(size=8), rng.normal(size=(2, 3, 4))
    cases = [
        (blocks(stacked), linalg.block_diag(*stacked)),
        (
            Band(WEIGHTS[None, ::-1], np.arange(5)),
            linalg.convolution_matrix(WEIGHTS, 8, "valid"),
        ),
        (Band(np.ones((1, 3)), np.array([6])), np.array([[0, 0, 0, 0, 0, 0, 1, 1]])),
    ]
    for band, dense in cases:
        product = band @ x
        found, slopes = evaluate([product, pytensor.grad(pt.sum(product**2), x)], {x: point})
        assert found == pytest.approx(dense @ point)
        assert slopes == pytest.approx(2 * dense.T @ dense @ point)
