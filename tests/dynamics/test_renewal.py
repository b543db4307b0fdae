import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import linalg, optimize

from epibayes.compiling.interpreter import evaluate
from epibayes.dynamics.band import Band, blocks, convolution
from epibayes.dynamics.renewal import growth_rate, renew

WEIGHTS = np.array([0, 0.2, 0.5, 0.3])
SEEDED = 5


def rate_of(r):
    return optimize.brentq(lambda g: r * WEIGHTS @ np.exp(-g * np.arange(4)) - 1, -9, 9, xtol=1e-14)


def plain_recursion(log_r, log_first, population):
    rate = rate_of(np.exp(log_r[SEEDED]))
    infections, left = list(np.exp(log_first + rate * np.arange(-SEEDED, 0))), population
    for r in np.exp(log_r[SEEDED:]):
        new = r * WEIGHTS[1:] @ infections[:-4:-1]
        infections.append(new if np.isinf(left) else left * (1 - np.exp(-new / population)))
        left -= infections[-1]
    return np.array(infections)


def test_values_and_gradients_match_a_plain_loop():
    rng = np.random.default_rng(0)
    people, mixing = np.array([np.inf, 900.0]), rng.normal(size=60)
    point = np.append(rng.normal(0.4, 0.3, 60), [1.0, 2.0])

    def plain(x):
        return np.hstack([plain_recursion(x[30 * i :][:30], x[60 + i], people[i]) for i in (0, 1)])

    x = pt.vector()
    infections, effective = renew(x[:60], x[60:], WEIGHTS, SEEDED, people)
    outputs = [infections, effective, pytensor.grad(pt.log(infections) @ mixing, x)]
    found, log_effective, slopes = evaluate(outputs, {x: point})
    assert found == pytest.approx(plain(point), rel=1e-9)
    assert found[30:].sum() > 900 / 2  # so depletion matters
    infectious = np.convolve(found, WEIGHTS)[35:60]
    assert np.exp(log_effective[35:]) == pytest.approx(found[35:] / infectious)
    nudges = 1e-6 * np.eye(62)
    expected = [np.log(plain(point + h) / plain(point - h)) @ mixing / 2e-6 for h in nudges]
    assert slopes == pytest.approx(expected, abs=1e-6)


def test_a_steady_r_continues_the_seeded_growth():
    outputs = renew(np.full(30, np.log(1.8)), [0.0], WEIGHTS, SEEDED, np.array([np.inf]))
    assert np.diff(np.log(evaluate(outputs)[0])) == pytest.approx(rate_of(1.8))


def test_growth_rates_solve_the_euler_lotka_equation():
    r = np.array([1e-4, 0.5, 1, np.nan, 2, 300])
    expected = [np.nan if np.isnan(value) else rate_of(value) for value in r]
    assert evaluate([growth_rate(r, WEIGHTS)])[0] == pytest.approx(expected, nan_ok=True)


def test_bands_match_dense_matrices():
    rng = np.random.default_rng(1)
    x, point, stacked = pt.vector(), rng.normal(size=8), rng.normal(size=(2, 3, 4))
    cases = [
        (blocks(stacked), linalg.block_diag(*stacked)),
        (convolution(WEIGHTS, np.arange(3, 8)), linalg.convolution_matrix(WEIGHTS, 8, "valid")),
        (Band(np.ones((1, 3)), np.array([6])), np.array([[0, 0, 0, 0, 0, 0, 1, 1]])),
    ]
    for band, dense in cases:
        product = band @ x
        found, slopes = evaluate([product, pytensor.grad(pt.sum(product**2), x)], {x: point})
        assert found == pytest.approx(dense @ point)
        assert slopes == pytest.approx(2 * dense.T @ dense @ point)
