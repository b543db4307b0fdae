import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import optimize

import epibayes as eb
from epibayes.compiling.interpreter import evaluate

WEIGHTS = np.array([0, 0.2, 0.5, 0.3])
R = np.exp(np.random.default_rng(0).normal(0.4, 0.3, (2, 20)))


def rate_of(r, weights=WEIGHTS):
    lags = np.arange(len(weights))
    return optimize.brentq(lambda g: r * weights @ np.exp(-g * lags) - 1, -9, 9, xtol=1e-15)


def plain_renewal(rt, weights, seed, population, lead):
    weights, left = weights / weights.sum(), population
    if np.ndim(seed) == 0:
        seed = seed * np.exp(rate_of(rt[0], weights) * np.arange(-10, 0))
    infections = [0.0] * 10 + list(seed)
    for r in rt:
        new = r * weights[1:] @ infections[: -len(weights) : -1]
        infections.append(new if np.isinf(left) else left * (1 - np.exp(-new / population)))
        left -= infections[-1]
    return np.array(infections[-len(rt) - lead :])


@pytest.mark.parametrize("lead", [0, 6])
@pytest.mark.parametrize("depletes", [False, True])
@pytest.mark.parametrize("seed", [24, slice(24, 26), slice(24, None)], ids=str)
def test_values_and_all_gradients_match_a_plain_loop(seed, depletes, lead, check_gradient):
    def arguments(x, library):
        return x[:20], library.concatenate([np.zeros(1), x[20:23]]), x[seed]

    def people(x):
        return 300 * x[23] if depletes else np.inf

    def plain(x):
        return plain_renewal(*arguments(x, np), people(x), lead)

    point = np.r_[R[0], WEIGHTS[1:], 1.0, 5, 3, 8, 2, 4]
    assert plain(point)[lead:].sum() > 300 / 2  # so depletion matters
    check_gradient(
        lambda x: eb.ops.renew(*arguments(x, pt), population=people(x), lead_days=lead),
        plain,
        point,
    )


@pytest.mark.parametrize(
    ("seeds", "sizes"),
    [(40, 44), (slice(40, 42), slice(44, 46)), (np.array([[40, 41], [42, 43]]), 44)],
    ids=["shared", "own", "days"],
)
def test_each_row_is_a_region(seeds, sizes, check_gradient):
    def plain(x):
        seed = x[seeds] if np.ndim(x[seeds]) else [x[seeds]] * 2
        rows = zip(x[:40].reshape(2, 20), seed, np.broadcast_to(300 * x[sizes], 2), strict=True)
        return np.array([plain_renewal(r, WEIGHTS, s, n, 2) for r, s, n in rows])

    def graph(x):
        rt = x[:40].reshape((2, 20))
        return eb.ops.renew(rt, WEIGHTS, x[seeds], population=300 * x[sizes], lead_days=2)

    check_gradient(graph, plain, np.r_[R.ravel(), 5, 3, 8, 2, 1, 2])


def test_a_steady_r_continues_the_seeded_growth():
    (found,) = evaluate([eb.ops.renew(np.full(25, 1.8), WEIGHTS, 7, lead_days=5)])
    assert found == pytest.approx(7 * np.exp(rate_of(1.8) * np.arange(-5, 25)))


def test_a_delay_keeps_its_mean_as_a_generation_interval():
    (found,) = evaluate([eb.ops.renew(np.full(2, 1.001), eb.Delay("Gamma", mean=4, sd=2.5), 1)])
    assert np.log(found[1]) == pytest.approx(np.log(1.001) / 4, rel=1e-3)


def test_nobody_is_infected_by_nobody():
    assert not evaluate([eb.ops.renew(np.full(900, 3), WEIGHTS, 0, population=1e6)])[0].any()


def test_an_epidemic_that_would_overflow_is_held_and_has_no_slope():
    x = pt.scalar()
    last = eb.ops.renew(x * np.ones(2000), WEIGHTS, 1)[-1]
    assert evaluate([last, pytensor.grad(last, x)], {x: np.array(9.0)}) == [1e30, 0]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"rt": 1.5}, "rt must be a vector"),
        ({"rt": []}, "rt is empty"),
        ({"rt": [1, -2]}, "rt must not be negative, but entry 1 is -2"),
        ({"rt": [1, np.inf]}, "rt must be finite"),
        ({"rt": [0, 1]}, "if its rt is 0"),
        ({"generation_interval": [0.2, 0.8]}, "mass at lag 0"),
        ({"generation_interval": eb.Delay([0.2, 0.8])}, "at lag 0"),
        ({"generation_interval": pytensor.shared(np.array([0.2, 0.8]))}, "mass at lag 0"),
        ({"generation_interval": [0, 1.2, -0.2]}, "must not be negative"),
        ({"generation_interval": [0, np.nan]}, "must be finite"),
        ({"generation_interval": [0, 0.3, 0.3]}, "sum to 1, not 0.6"),
        ({"generation_interval": 5}, "generation_interval must be a vector"),
        ({"seed_infections": -1}, "seed_infections must not be negative, but it is -1"),
        ({"seed_infections": []}, "seed_infections is empty"),
        ({"seed_infections": np.ones((2, 2))}, "one number or a vector"),
        ({"rt": R, "seed_infections": [1, 2, 3]}, "each of the 2 rows of rt, not 3"),
        ({"rt": R, "population": [1, 2, 3]}, "population must have one entry"),
        ({"population": [100, 100]}, "population must be one number"),
        ({"population": 0}, "population must be positive"),
        ({"population": np.nan}, "population must be positive"),
        ({"lead_days": 1.5}, "whole number"),
    ],
)
def test_bad_input_is_named(change, cause):
    usual = {"rt": R[0], "generation_interval": WEIGHTS, "seed_infections": 1}
    with pytest.raises(eb.OptionError, match=cause):
        eb.ops.renew(**usual | change)


def run_with(change):
    """Build the graph on tensors whose values are not known, and then give them these."""
    given = {"rt": R, "generation_interval": WEIGHTS, "seed_infections": 1, "population": 900}
    given = {name: np.asarray(value, float) for name, value in (given | change).items()}
    tensors = {name: pt.tensor(shape=(None,) * value.ndim) for name, value in given.items()}
    return evaluate([eb.ops.renew(**tensors)], {tensors[n]: given[n] for n in given})[0]


@pytest.mark.parametrize(
    "change",
    [
        {"rt": R * np.where(np.arange(20) == 4, -1, 1)},
        {"rt": R * np.inf},
        {"generation_interval": -WEIGHTS},
        {"generation_interval": [0, 1.2, -0.2]},
        {"generation_interval": [0, 0, 0]},
        {"seed_infections": -1},
        {"seed_infections": [[3, -1]]},
        {"population": 0},
        {"population": -np.inf},
        {"population": np.nan},
    ],
)
def test_a_value_out_of_range_gives_nan(change):
    assert np.isnan(run_with(change)[:, 4:]).all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"rt": np.ones((2, 0))}, "a day of rt"),
        ({"generation_interval": []}, "lag 1"),
        ({"generation_interval": [0.5, 0.5]}, "mass at lag 0"),
        ({"seed_infections": np.ones((2, 0))}, "a seed"),
        ({"seed_infections": [1, 2, 3]}, "seed_infections must have one entry"),
        ({"population": []}, "population must have one entry"),
    ],
)
def test_a_wrong_size_raises_when_the_graph_runs(change, cause):
    with pytest.raises(eb.OptionError, match=cause):
        run_with(change)
