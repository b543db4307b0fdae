"""Exact paths against closed forms."""

import numpy as np
import pytest
from scipy import stats

import epibayes as eb
from epibayes.dynamics.compartments import SIR


def test_final_sizes_among_three_people_are_those_of_the_enumeration():
    runs = [
        eb.gillespie(SIR, {"beta": 15, "gamma": 10}, {"S": 2, "I": 1}, 4, seed=s)
        for s in range(1500)
    ]
    sizes = np.bincount([run["infection"].sum() for run in runs])
    # With s susceptible, the next event is an infection with probability 5s / (5s + 10).
    none, one = 1 / 2, 1 / 2 * (2 / 3) ** 2
    assert stats.chisquare(sizes, 1500 * np.array([none, one, 1 - none - one])).pvalue > 1e-3


def test_the_daily_sums_account_for_everyone():
    rates = {"beta": np.repeat([0.6, 0.0], 20), "gamma": 0.2}
    path = eb.gillespie(SIR, rates, {"S": 5000, "I": 20}, 40, seed=1)
    assert (path[["S", "I", "R"]].sum(axis=1) == 5020).all()
    assert (np.diff(path["I"]) == (path["infection"] - path["recovery"])[:-1]).all()
    assert path["infection"][:20].sum() > 0 == path["infection"][20:].sum()
    assert path.equals(eb.gillespie(SIR, rates, {"S": 5000, "I": 20}, 40, seed=1))


def test_a_rate_that_varies_in_time_gives_its_survival_curve():
    ageing = eb.Compartments(["A", "B"], {"leaving": ("A", "B", "k * t")})
    left = eb.gillespie(ageing, {"k": 0.3}, {"A": 20_000}, 4, seed=1)["leaving"]
    shares = -np.diff([*np.exp(-0.15 * np.arange(5) ** 2), 0])
    assert stats.chisquare([*left, 20_000 - left.sum()], 20_000 * shares).pvalue > 1e-3


@pytest.mark.parametrize(
    ("rates", "start", "cause"),
    [
        ({"beta": 1}, {"I": 1}, "gamma"),
        ({"beta": 1, "gamma": -1}, {"I": 1}, "negative"),
        ({"beta": [1, 2], "gamma": 1}, {"I": 1}, "each of the 5 days"),
        ({"beta": 1, "gamma": 1}, {"I": 1.5}, "whole number"),
        ({"beta": 1, "gamma": 1}, {}, "nobody"),
    ],
)
def test_bad_input_is_named(rates, start, cause):
    with pytest.raises(eb.OptionError, match=cause):
        eb.gillespie(SIR, rates, start, 5)
