import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from support import slopes

from epibayes.compiling.interpreter import Program


@pytest.fixture
def check_gradient():
    """Compare a graph of one vector, and its gradient, with a function in NumPy."""

    def check(graph, plain, point, rtol=1e-6, step=1e-6):
        x, expected = pt.vector(), plain(point)
        mixing = np.random.default_rng(0).normal(size=expected.shape) / (abs(expected) + 1)
        result = graph(x)
        found, gradient = Program([x], [result, pytensor.grad((result * mixing).sum(), x)])(point)
        np.testing.assert_allclose(found, expected, rtol=rtol, strict=True)
        wanted = slopes(lambda at: (plain(at) * mixing).sum(), point, step)
        np.testing.assert_allclose(gradient, wanted, rtol=10 * rtol, atol=1e-7)

    return check
