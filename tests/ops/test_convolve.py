import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest

import epibayes as eb
from epibayes.compiling.interpreter import evaluate, evaluate_draws

PMF = np.array([0.2, 0.5, 0.3])


@pytest.mark.parametrize(
    ("shape", "lags", "lead"), [((9,), 4, 0), ((3,), 7, 0), ((1,), 1, 0), ((2, 9), 4, 2)]
)
def test_values_and_gradients_match_numpy(shape, lags, lead, check_gradient):
    def plain(x):
        whole = np.apply_along_axis(np.convolve, -1, x[lags:].reshape(shape), x[:lags])
        return whole[..., lead : shape[-1]]

    check_gradient(
        lambda x: eb.ops.convolve(x[lags:].reshape(shape), x[:lags], lead_days=lead),
        plain,
        np.random.default_rng(1).uniform(0.1, 1, lags + np.prod(shape)),
    )


@pytest.mark.parametrize(
    ("delay", "expected"),
    [
        (eb.Delay(2), [0, 0, 10, 0]),
        ("1 + [0.5, 0.5]", [0, 5, 5, 0]),
        (pd.Series([0.4, 0.6], index=[1, 3]), [0, 4, 0, 6]),
        ([0.1, pt.constant(0.2)], [1, 2, 0, 0]),
    ],
)
def test_a_delay_may_be_given_in_any_form(delay, expected):
    assert evaluate([eb.ops.convolve([10, 0, 0, 0], delay)])[0] == pytest.approx(expected)


def test_each_draw_gets_its_own_series_and_delay():
    rng, x, pmf = np.random.default_rng(2), pt.matrix(), pt.vector()
    rows, pmfs = rng.normal(size=(3, 2, 6)), rng.dirichlet([1, 1], 3)
    graphs = [eb.ops.convolve(x, PMF), eb.ops.convolve(x, pmf)]
    shared, own = evaluate_draws(graphs, {x: rows, pmf: pmfs})
    for draw in range(3):
        assert shared[draw, 1] == pytest.approx(np.convolve(rows[draw, 1], PMF)[:6])
        assert own[draw, 1] == pytest.approx(np.convolve(rows[draw, 1], pmfs[draw])[:6])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"series": []}, "series is empty"),
        ({"series": 3}, "series must be a vector or a matrix.*one number"),
        ({"series": pt.tensor3()}, r"shape \(\?, \?, \?\)"),
        ({"series": [1, np.nan]}, "series must be finite, but entry 1 is nan"),
        ({"series": np.ma.array([1, 2], mask=[0, 1])}, "entry 1 is nan"),
        ({"series": [[1, 2], [3]]}, "numbers or a tensor"),
        ({"series": ["1", "2"]}, "numbers or a tensor"),
        ({"series": None}, "numbers or a tensor"),
        ({"series": pd.DataFrame({"a": [1, 2]})}, "DataFrame"),
        ({"delay": []}, "delay is empty"),
        ({"delay": [0.5, -0.1]}, "delay must not be negative, but entry 1 is -0.1"),
        ({"delay": pytensor.shared(np.array([0.5, np.nan]))}, "delay must be finite"),
        ({"delay": [3, 5]}, "at most 1, not 8"),
        ({"delay": [0, 0]}, "more than 0"),
        ({"delay": [[0.5, 0.5]]}, "delay must be a vector"),
        ({"delay": "covid"}, "delay: Unknown delay"),
        ({"lead_days": 3}, "leaves nothing of the 3 days"),
        ({"lead_days": -1}, "lead_days must be at least 0"),
    ],
)
def test_bad_input_is_named(change, cause):
    with pytest.raises(eb.OptionError, match=cause):
        eb.ops.convolve(**{"series": [1, 2, 3], "delay": PMF, **change})


def test_values_that_arrive_later_are_checked_too():
    x, pmf = pt.vector(), pt.vector()
    result = eb.ops.convolve(x, pmf, lead_days=2)
    assert np.isnan(evaluate([result], {x: np.ones(4), pmf: np.array([1.1, -0.1])})[0]).all()
    for given in ({x: np.ones(2), pmf: PMF}, {x: np.ones(4), pmf: np.ones(0)}):
        with pytest.raises(eb.OptionError, match="convolve needs"):
            evaluate([result], given)
    gradient = pytensor.grad(None, x, known_grads={result: pt.constant(np.ones(5))})
    with pytest.raises((eb.OptionError, AssertionError, ValueError), match=r"length|[sS]hape"):
        evaluate([gradient], {x: np.ones(4), pmf: PMF})
