"""Every operation that our compiler and interpreter take, against PyTensor's own and SciPy."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.dist_math import check_parameters
from pytensor.compile.mode import Mode
from pytensor.compile.ops import view_op
from pytensor.graph.traversal import toposort
from pytensor.raise_op import Assert, CheckAndRaise
from pytensor.tensor.shape import Shape_i
from scipy import stats

from epibayes.compiling import fence
from epibayes.compiling.c_density import CDensity
from epibayes.compiling.graphs import as_data
from epibayes.compiling.interpreter import evaluate_draws

X, ROWS = pt.matrix("x"), as_data([0, 2, 2, -1])
SHARE, WHOLE = pt.sigmoid(X), pt.floor(3 * X).astype("int64")
GRAPHS = {
    "arithmetic": [
        (abs(X) ** X - X * X) / (3 + pt.sqr(X)),
        -pt.reciprocal(1 + pt.sqrt(SHARE)),
        pt.sign(X) * pt.ceil(X) * pt.identity(X),
        pt.clip(X, -0.5, 0.7) + pt.maximum(X, 0.2) * pt.minimum(X, X[0]),
        X * (WHOLE // 2) + X * (WHOLE % 3) + X % 0.7,
        pt.second(X, X[0, 0]),
    ],
    "logic": [
        pt.switch(((X > 0) & (X <= 1)) | ~(X >= -1), X, 2 * X),
        X * pt.eq(WHOLE, 1) + X**2 * pt.neq(WHOLE, 0) * (X < 0.5),
        X * pt.isnan(pt.log(X)) + X * pt.isinf(1 / pt.floor(X)),
        X[0] * pt.all(X > -1, axis=0) + X[1] * pt.any(X > 1, axis=0),
        check_parameters(X, SHARE > 0),
        Assert()(X, X.shape[0] > 1) + CheckAndRaise(ValueError)(X, X.shape[1] > 1),
    ],
    "functions": [
        pt.exp(X) * pt.log(SHARE + 0.1) + pt.expm1(X) * pt.log1p(SHARE),
        pt.softplus(X) * pt.log1mexp(-SHARE),
        pt.sin(X) * pt.cos(2 * X) + pt.tan(SHARE) * pt.tanh(X) + pt.arctan(X),
        pt.erf(X) * pt.erfc(2 * X) + pt.erfcx(X) + pt.erfcinv(SHARE),
        pt.gammaln(3 * X) + pt.psi(SHARE + 1),
        pt.betainc(2.0, 3.0, SHARE),
    ],
    "reductions": [
        X.sum(axis=0) * X.prod(axis=0) + X.max(axis=0) * X.min(axis=0),
        X[0] * X.argmax(axis=0),
        X.cumsum(axis=1) + SHARE.cumprod(axis=0),
        X[:, 0] * pt.logsumexp(X, axis=1) * pt.logaddexp(X[0, :3], X[1, 1:]),
        pt.special.softmax(X, axis=1) * pt.special.log_softmax(X, axis=0),
        (X @ X[0]) * pt.dot(X, X.T)[0],
    ],
    "shapes": [
        X.T.reshape((2, -1))[::-1, 1:4] * pt.arange(X.shape[0]) * Shape_i(1)(X),
        pt.stack([X[0, 1], X[2, -1]]) * pt.alloc(X[1, 1], 3, 2),
        pt.concatenate(pt.split(X, [1, 3], n_splits=2, axis=1)[::-1], axis=1),
        view_op(pt.specify_shape(X, (3, 4)))
        * pt.tensor_from_scalar(pt.scalar_from_tensor(X[0, 0])),
        X[1:, ::2].set(X[0, :2] ** 2) * X[0].inc(X[1]),
        X[ROWS] * X[0][ROWS],
        X[ROWS].inc(X[0] ** 2) * X[ROWS[:2]].set(X[1]),
    ],
}
MEAN = pt.scalar("mean")
RANDOM = {
    pm.Bernoulli.dist(MEAN / 4): lambda m: stats.bernoulli(m / 4),
    pm.Beta.dist(MEAN, 2): lambda m: stats.beta(m, 2),
    pm.Binomial.dist(9, MEAN / 4): lambda m: stats.binom(9, m / 4),
    pm.Exponential.dist(MEAN): lambda m: stats.expon(0, 1 / m),
    pm.Gamma.dist(3, MEAN): lambda m: stats.gamma(3, 0, 1 / m),
    pm.HalfNormal.dist(MEAN): lambda m: stats.halfnorm(0, m),
    pm.InverseGamma.dist(3, MEAN): lambda m: stats.invgamma(3, 0, m),
    pm.LogNormal.dist(MEAN, 0.5): lambda m: stats.lognorm(0.5, 0, np.exp(m)),
    pm.NegativeBinomial.dist(mu=MEAN, alpha=2): lambda m: stats.nbinom(2, 2 / (2 + m)),
    pm.Normal.dist(MEAN, 0.5, shape=3): lambda m: stats.norm(m, 0.5),
    pm.Poisson.dist(MEAN, shape=(2, 2)): stats.poisson,
    pm.StudentT.dist(4, mu=MEAN, sigma=0.5): lambda m: stats.t(4, m, 0.5),
    pm.TruncatedNormal.dist(MEAN, 1, lower=2): lambda m: stats.truncnorm(2 - m, np.inf, m),
    pm.Uniform.dist(0, MEAN): lambda m: stats.uniform(0, m),
}
FLAT = [pm.Flat.dist(), pm.HalfFlat.dist()]


def test_every_listed_operation_has_a_case():
    graphs = [*(graph for group in GRAPHS.values() for graph in group), *RANDOM, *FLAT]
    assert not fence.obstacle(graphs, [X, MEAN])
    operations = [node.op for node in toposort(graphs)]
    operations += [getattr(op, "scalar_op", getattr(op, "core_op", op)) for op in operations]
    of_one_stack = {"AdvancedSubtensor1", "AdvancedIncSubtensor1", "LogAddExp", "LogSumExp", "Min"}
    assert fence.LISTED - {type(op).__name__ for op in operations} <= of_one_stack


@pytensor.config.change_flags(cxx="")
def in_pytensor(outputs):
    return pytensor.function([X], outputs, mode=Mode("py", "fast_compile"))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("group", GRAPHS)
def test_the_interpreter_gives_each_draw_what_pytensor_does(group):
    draws, theirs = np.random.default_rng(1).normal(size=(5, 3, 4)), in_pytensor(GRAPHS[group])
    found = evaluate_draws(GRAPHS[group], {X: draws})
    for row, draw in enumerate(draws):
        for ours, wanted in zip(found, theirs(draw), strict=True):
            np.testing.assert_allclose(ours[row], wanted, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("group", GRAPHS)
def test_compiled_values_and_gradients_are_those_of_pytensor(group):
    # The running sum makes an element in the wrong place count.
    total = pt.add(*(pt.sin(graph.ravel().cumsum()).sum() for graph in GRAPHS[group]))
    ours, theirs = CDensity(total, [X], [(3, 4)], True), in_pytensor([total, pt.grad(total, X)])
    for point in np.random.default_rng(2).normal(size=(5, 3, 4)):
        (value, slopes), wanted = ours.with_gradient(point.ravel()), theirs(point)
        np.testing.assert_allclose([value, *slopes], [wanted[0], *wanted[1].ravel()], rtol=1e-8)


@pytest.mark.parametrize("variable", RANDOM, ids=lambda variable: variable.owner.op.name)
def test_each_draw_has_random_numbers_and_parameters_of_its_own(variable):
    rng = np.random.default_rng(3)
    means = rng.uniform(0.5, 3, 3000)
    drawn = evaluate_draws([variable], {MEAN: means}, rng)[0].reshape(len(means), -1)
    law = RANDOM[variable](means[:, None])
    below = law.cdf(drawn - 1) if "int" in variable.dtype else law.cdf(drawn)
    places = rng.uniform(below, law.cdf(drawn))
    for half in (means < 1.5, means > 1.5):
        assert stats.kstest(places[half].ravel(), "uniform").pvalue > 1e-5
    assert np.all(abs(np.triu(np.atleast_2d(np.corrcoef(places.T)), 1)) < 4.5 / np.sqrt(len(means)))


@pytest.mark.parametrize("variable", FLAT)
def test_a_flat_prior_gives_no_draws(variable):
    with pytest.raises(NotImplementedError):
        evaluate_draws([variable + MEAN], {MEAN: np.ones(2)}, np.random.default_rng(1))
