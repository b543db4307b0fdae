"""Compiled densities against NumPy, SciPy and finite differences."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numba.core.runtime import _nrt_python, rtsys
from scipy import special, stats
from support import slopes

from epibayes.compiling.c_density import CDensity
from epibayes.compiling.graphs import as_data
from epibayes.samplers.space import Space

ROWS = np.array([0, 2, 2, -1])
ARRAY_CASES = {
    "slices": lambda x, xp, rows: x[::-1, 1:-1][1:] * x[:2, -3:-1] + x[-1, ::3] + x[1, 2],
    "rows": lambda x, xp, rows: x[rows] * x[0][rows],
    "joined": lambda x, xp, rows: xp.concatenate([x**3, x.cumsum(axis=1)[:2]], axis=0).T.ravel(),
    "reduced": lambda x, xp, rows: x.max(axis=0) * x.sum(axis=1)[:, None] / x.mean(),
    "chosen": lambda x, xp, rows: xp.where((x > 0) & ~(x > 1), xp.sqrt(abs(x)), xp.clip(x, -1, 2)),
    "borrowed": lambda x, xp, rows: xp.arctan(x @ x[0]),
}


@pytest.mark.parametrize("case", ARRAY_CASES)
def test_array_operations_and_their_gradients(case):
    def total(x, xp, rows):
        return xp.sin(ARRAY_CASES[case](x, xp, rows).ravel().cumsum()).sum()

    x, point = pt.matrix(), np.random.default_rng(1).normal(size=12)
    density = CDensity(total(x, pt, as_data(ROWS)), [x], [(3, 4)], gradient=True)

    def in_numpy(flat):
        return total(flat.reshape(3, 4), np, ROWS)

    value, gradient = density.with_gradient(point)
    assert value == pytest.approx(in_numpy(point), rel=1e-11)
    np.testing.assert_allclose(gradient, slopes(in_numpy, point), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("ours", "theirs", "points"),
    [
        (pt.erfcx, special.erfcx, [-5, 0, 3, 24.9, 25.1, 1e6]),
        (pt.psi, special.digamma, [-40.25, -2.9, -0.5, -1e-3, 1e-6, 0.3, 1, 7, 1e9]),
        (pt.softplus, lambda x: np.logaddexp(0, x), [-700, -1, 0, 800]),
        (pt.sigmoid, special.expit, [-800, -30, 0, 800]),
        (pt.log1mexp, lambda x: stats.expon.logcdf(-x), [-40, -1, -1e-12]),
    ],
)
def test_special_functions(ours, theirs, points):
    x = pt.scalar()
    density = CDensity(ours(x), [x], [()], gradient=False)
    np.testing.assert_allclose([density([p]) for p in points], theirs(np.array(points)), rtol=1e-12)


@pytest.mark.parametrize("graph", [lambda x: x[as_data([3])], lambda x: x * as_data(np.eye(4)[0])])
def test_an_index_out_of_range_or_unequal_lengths_give_minus_infinity(graph):
    x = pt.vector()
    found = [CDensity(graph(x).sum(), [x], [(n,)], gradient=False)(np.ones(n)) for n in (3, 4)]
    assert found == [-np.inf, 1]


def test_a_plain_pymc_model_has_the_density_that_scipy_gives():
    y = np.array([0.3, -1.0, 2.5])
    with pm.Model() as model:
        scale = pm.HalfNormal("scale", 2)
        pm.StudentT("y", nu=4, mu=pm.Normal("mean", shape=3), sigma=scale, observed=y)
    point = np.array([0.2, 0.5, -0.4, 1.0])
    expected = stats.halfnorm(0, 2).logpdf(np.exp(0.2)) + 0.2 + stats.norm.logpdf(point[1:]).sum()
    expected += stats.t(4, point[1:], np.exp(0.2)).logpdf(y).sum()
    assert Space(model).density(gradient=False)(point) == pytest.approx(expected, rel=1e-7)


def test_a_gradient_frees_what_its_solver_allocates(school):
    space = Space(school)
    density = space.density(gradient=True)
    _nrt_python.memsys_enable_stats()
    try:
        before = rtsys.get_allocation_stats()
        density(space.initial_point)
        after = rtsys.get_allocation_stats()
    finally:
        _nrt_python.memsys_disable_stats()
    assert after.mi_free - before.mi_free == after.mi_alloc - before.mi_alloc > 0


def test_threads_can_call_one_density_at_once(school):
    density = Space(school).density(gradient=True)
    points = np.random.default_rng(1).normal(0, 0.3, (2000, 3))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(density, points)) == list(map(density, points))
