"""What is left to PyMC, what may be cached, and the check of a density before it is sampled."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import wrap_py
from pytensor.gradient import zero_grad
from pytensor.raise_op import Assert
from scipy import sparse, special, stats
from support import assert_matches

import epibayes as eb
from epibayes.compiling import by_pymc, checked_density, fence
from epibayes.compiling.c_density import CDensity
from epibayes.compiling.graphs import as_data, fingerprint
from epibayes.compiling.interpreter import evaluate, evaluate_draws
from epibayes.samplers.space import Space

X = pt.vector("x")
SHORT = {"seed": 1, "draws": 20, "tune": 20, "chains": 1, "searches": 0, "progress": False}
FACTOR = 1.0


@pytest.fixture
def in_numpy():
    """Spare PyMC its compiling, where the test is of the way there."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def travel(weight):
    return pytensor.sparse.as_sparse_variable(
        sparse.csr_matrix(np.eye(3) + weight * np.eye(3, k=1))
    )


@wrap_py([pt.dvector], [pt.dvector])
def scaled_in_python(x):
    return FACTOR * x


def with_slope(slope):
    return OpFromGraph([X], [X * 1], lop_overrides=lambda _, __, seeds: [slope * seeds[0]])


class Sum(pt.math.Sum):
    """A stranger with the name of a listed operation."""


UNLISTED = {
    "sparse": lambda: pytensor.sparse.structured_dot(travel(1), X[:, None]),
    "python": lambda: scaled_in_python(X),
    "own gradient": lambda: with_slope(2)(X),
    "no gradient": lambda: zero_grad(X),
    "scan": lambda: pytensor.scan(pt.sin, X, return_updates=False),
    "stranger": lambda: Sum(axis=None)(X),
    "two indices": lambda: pt.outer(X, X)[[0, 1], [1, 0]],
    "complex": lambda: abs(X * 1j),
}


@pytest.mark.parametrize("case", UNLISTED)
def test_an_unlisted_graph_has_no_name_in_the_cache(case):
    assert fence.obstacle([graph := UNLISTED[case]()], [X])
    assert fingerprint([X], [graph]) is None


@pytest.mark.parametrize(
    "graph",
    [X[X.argmax()], X[: X[0].astype(int)], pt.ones(X[0].astype(int)), Assert()(X, X[0] > 0)],
)
def test_an_index_length_or_assertion_that_varies_with_a_parameter_is_left_to_pymc(graph):
    assert "depends on a parameter" in fence.obstacle([graph], [X])


def test_listed_graphs_that_differ_have_different_names():
    square = pt.outer(X, X)
    graphs = [X + 1, X + 1.5, X - 1, X[1:], X[:1], X[::2], X.astype("int64"), X.astype(bool)]
    graphs += [square.sum(axis=0), square.sum(axis=1), square.prod(axis=0), square.T]
    graphs += [square.cumsum(axis=0), square.cumsum(axis=1), square.cumprod(axis=0)]
    graphs += [X[0].set(1), X[0].inc(1), X[[0, 1]], X[[1, 0]], X[[0]].set(1), X[[0]].inc(1)]
    graphs += [pt.special.softmax(square, axis=axis) for axis in (0, 1, None)]
    graphs += [pt.argmax(square, axis=axis) for axis in (0, 1)]
    graphs += [pt.concatenate([square, square], axis=axis) for axis in (0, 1)]
    names = [fingerprint([X], [graph]) for graph in graphs]
    assert None not in names
    assert len(set(names)) == len(graphs)


def density_through(function, gradient=False):
    with pm.Model() as model:
        pm.Potential("p", function(pm.Flat("x", shape=3)).sum())
    return Space(model).density(gradient)


def test_models_that_differ_where_we_cannot_see_keep_their_own_densities(in_numpy, monkeypatch):
    ones = np.ones(3)
    for number in (0.1, 5.0):
        monkeypatch.setitem(globals(), "FACTOR", number)
        mixed = density_through(lambda x, w=number: pytensor.sparse.dot(travel(w), x))
        assert mixed(ones) == pytest.approx(3 + 2 * number)
        assert density_through(scaled_in_python)(ones) == pytest.approx(3 * number)
        slopes = density_through(with_slope(number), True).with_gradient(ones)[1]
        np.testing.assert_allclose(slopes, number)


def test_the_environment_sends_everything_to_pymc(school, in_numpy, monkeypatch):
    ours, point = Space(school).density(gradient=True), np.array([0.5, -0.6, 2.0])
    monkeypatch.setenv("EPIBAYES_COMPILER", "pymc")
    monkeypatch.setattr("epibayes.compiling.interpreter.Steps", None)
    theirs = Space(school).density(gradient=True)
    assert (type(ours), type(theirs)) == (CDensity, by_pymc.PyMCDensity)
    found, wanted = (np.hstack(each.with_gradient(point)) for each in (ours, theirs))
    np.testing.assert_allclose(found, wanted, rtol=1e-9)
    assert evaluate_draws([X.sum()], {X: np.eye(2) * [1, 2]})[0].tolist() == [1, 2]
    monkeypatch.setenv("EPIBAYES_COMPILER", "pycm")
    with pytest.raises(eb.OptionError, match=r"EPIBAYES_COMPILER 'pycm'\. Did you mean 'pymc'"):
        Space(school)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nuts", "metropolis"])
def test_a_factory_compiled_by_pymc_has_the_same_posterior(school, sampler, monkeypatch):
    monkeypatch.setenv("EPIBAYES_COMPILER", "pymc")
    fit = eb.fit(school, sampler, seed=1, searches=4, **({"thin": 10} if sampler != "nuts" else {}))
    assert_matches(fit.summary(), {"beta": (1.735, 0.053), "gamma": (0.542, 0.045)})
    assert fit.forecast(3).median() < 10


@pytest.mark.parametrize(
    "pick", [lambda a, i: a[i], lambda a, i: a[:, i], lambda a, i: a[i, i], lambda a, i: a[i[1]]]
)
def test_an_index_beyond_its_array_is_an_error_that_names_the_variable(pick):
    with pm.Model() as model:
        pm.Potential("y", pick(pm.Normal("a", shape=(3, 3)), pm.Data("i", np.array([0, 1]))))
        pm.set_data({"i": np.array([0, 36_061_000])})
    with pytest.raises(IndexError, match=r"of y .* index 36061000 is out of bounds") as caught:
        eb.fit(model, **SHORT)
    assert isinstance(caught.value, eb.SamplingError)


@pytest.mark.parametrize("length", [4, 1])
def test_unequal_lengths_are_named_even_where_a_parameter_is_invalid(length):
    with pm.Model() as model:
        pm.Normal("first", sigma=pm.Normal("may_be_negative", -1), observed=1)
        pm.Normal("y", pm.Normal("a") * pm.Data("x", np.ones(6)), observed=pm.Data("d", np.ones(6)))
        pm.set_data({"x": np.ones(length)})
    with pytest.raises(eb.SamplingError, match=r"of y .*(\(6,\) \(4,\)|\(4,\) \(6,\)|broadcast)"):
        eb.fit(model, **SHORT)


@pytest.mark.parametrize(
    "build",
    [
        lambda mu: pm.Normal(
            "y", mu, observed=pm.Minibatch(np.ones(99), batch_size=9), total_size=99
        ),
        lambda mu: pm.Potential("y", mu * pm.Normal.dist()),
    ],
)
def test_a_random_density_is_refused(build):
    with pm.Model() as model:
        build(pm.Normal("mu"))
    with pytest.raises(eb.OptionError, match="density of y is random"):
        eb.fit(model, **SHORT)


@pytest.mark.parametrize(("value", "slope"), [(0.01, 0), (0, 0.01), (-np.inf, 0)])
def test_a_fault_of_our_compiler_is_caught(value, slope, school, in_numpy, monkeypatch):
    point, right = np.array([0.5, -0.6, 2.0]), CDensity.with_gradient
    wanted = np.hstack(Space(school).density(gradient=True).with_gradient(point))

    def wrong(self, position):
        found, slopes = right(self, position)
        return found + value, slopes * [1, 1, 1 + slope]

    monkeypatch.setattr(CDensity, "with_gradient", wrong)
    with pytest.warns(eb.EpibayesWarning, match="differed from PyMC's"):
        density = Space(school).density(gradient=True)
    np.testing.assert_allclose(np.hstack(density.with_gradient(point)), wanted, rtol=1e-9)


def test_the_check_leaves_a_point_where_rounding_decides(monkeypatch):
    with pm.Model() as model:  # at first the total has all but stopped growing
        total = 1e6 * (1 - pt.exp(-pm.LogNormal("rate", initval=1.0) * np.arange(31)))
        pm.Poisson("y", total[1:] - total[:-1], observed=np.full(30, 1000))
    monkeypatch.setattr(checked_density, "PyMCDensity", lambda *_: pytest.fail("left to PyMC"))
    density = Space(model).density(gradient=True)
    means = -1e6 * np.diff(np.exp(-1e-3 * np.arange(31)))
    wanted = stats.poisson.logpmf(1000, means).sum() + stats.norm.logpdf(np.log(1e-3))
    assert density(np.log([1e-3])) == pytest.approx(wanted)


def test_data_do_not_hide_a_stable_form_from_the_density():
    with pm.Model() as model:
        pm.Potential("p", pt.log(pt.exp(pm.Data("d", -800.0)) + pt.exp(pm.Flat("a") - 802)))
        pm.Potential("q", pt.log(1 - pt.sigmoid(pm.Data("e", 30.0))))
    density = Space(model).density(gradient=True)
    assert isinstance(density, CDensity)
    wanted = np.logaddexp(-800, -802) - np.logaddexp(0, 30), special.expit(-2)
    np.testing.assert_allclose(np.hstack(density.with_gradient(np.zeros(1))), wanted, rtol=1e-12)


@pytest.mark.parametrize(
    ("graph", "at", "wanted"),
    [
        (pm.logp(pm.Bernoulli.dist(logit_p=X[0]), [0, 0]), 40, -40),
        (pt.log(1 - pt.sigmoid(X)), 30, -np.logaddexp(0, 30)),
        (pt.log(pt.sigmoid(X)), -800, -800),
        (pt.log(1 + pt.exp(X)), 800, 800),
        (pt.log(1 + X), 1e-14, 1e-14),
        (pt.exp(X) - 1, 1e-14, 1e-14),
        (pt.log(1 - pt.exp(X)), -1e-14, np.log(1e-14)),
        (pt.exp(X) / (1 + pt.exp(X)), 800, 1),
        (pt.exp(X) / pt.exp(X).sum(), 800, 0.5),
        (pt.log(pt.exp(X).sum()), -800, np.log(2) - 800),
        (pt.log(pt.erfc(X)), 30, np.log(2) + stats.norm.logsf(30 * np.sqrt(2))),
        (pm.logp(pm.Normal.dist(0, X), as_data(1.0)), -1, -np.inf),
    ],
)
def test_the_interpreter_is_as_exact_as_pymc(graph, at, wanted):
    point = np.full(2, float(at))
    np.testing.assert_allclose(evaluate([graph], {X: point})[0], wanted, rtol=1e-9)
    rows = evaluate_draws([graph], {X: np.stack([point, point])})[0]
    np.testing.assert_allclose(rows, wanted, rtol=1e-9)


@pytest.fixture
def black_box():
    """A standard normal, from a function that refuses anything above 1."""

    @wrap_py([pt.dscalar], [pt.dscalar])
    def log_density(x):
        if x > 1:
            raise ArithmeticError("too large")
        return np.asarray(-x * x / 2)

    with pm.Model() as model:
        pm.Potential("p", log_density(pm.Flat("x")))
    return model


def test_a_model_with_no_gradient_is_pointed_to_metropolis_hastings(black_box, in_numpy):
    with pytest.raises(eb.OptionError, match=r'NUTS needs a gradient.*sampler="metropolis"'):
        eb.fit(black_box, **SHORT)


def test_errors_that_a_sampler_rejected_are_reported(black_box, in_numpy):
    with pytest.warns(eb.EpibayesWarning, match=r"raised an error .*ArithmeticError: too large"):
        fit = eb.fit(black_box, "metropolis", seed=1, thin=8, progress=False)
    law = stats.truncnorm(-np.inf, 1)
    assert_matches(fit.summary(), {"x": (law.mean(), law.std())})
