"""The boarding school's gradient, Metropolis iteration and refit, beside PyMC's own tools."""

import os
import tempfile
from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import epibayes as eb
from benchmarks._common import row, seconds
from epibayes.samplers.space import Space

COUNTS = eb.example("boarding_school")
RK4_STEPS_A_DAY = 4


def slopes(y: pt.TensorVariable, t: float, p: pt.TensorVariable) -> list:
    infections = p[0] * y[0] * y[1] / 763
    return [-infections, infections - p[1] * y[1]]


def with_pymc_ode(rates: list) -> pt.TensorVariable:
    ode = pm.ode.DifferentialEquation(slopes, times=np.arange(1, 15), n_states=2, n_theta=2, t0=0)
    return ode(y0=[762.0, 1.0], theta=rates)[:, 1]


def with_scan(rates: list) -> pt.TensorVariable:
    h = 1 / RK4_STEPS_A_DAY

    def step(s: pt.TensorVariable, i: pt.TensorVariable, *p: pt.TensorVariable) -> list:
        k = [slopes([s, i], 0, p)]
        for share in (0.5, 0.5, 1):
            k.append(slopes([s + share * h * k[-1][0], i + share * h * k[-1][1]], 0, p))
        return [
            y + h / 6 * (a + 2 * b + 2 * c + d) for y, a, b, c, d in zip([s, i], *k, strict=True)
        ]

    start = [np.float64(762), np.float64(1)]
    path = pytensor.scan(
        step,
        outputs_info=start,
        non_sequences=rates,
        n_steps=14 * RK4_STEPS_A_DAY,
        return_updates=False,
    )
    return path[1][RK4_STEPS_A_DAY - 1 :: RK4_STEPS_A_DAY]


def peer_gradient(solve: object) -> Callable[[], object]:
    with pm.Model() as model:
        beta = pm.TruncatedNormal("beta", 2, 1, lower=0, initval=1.735)
        gamma = pm.TruncatedNormal("gamma", 0.4, 0.5, lower=0, initval=0.542)
        phi = pm.InverseGamma("phi", 1, 5, initval=8.0)
        pm.NegativeBinomial("y", mu=solve([beta, gamma]), alpha=phi, observed=COUNTS.to_numpy())
    point, log_density = model.initial_point(), model.logp()
    outputs = [log_density, *pytensor.grad(log_density, model.value_vars)]
    function = pm.compile(model.value_vars, outputs, mode="NUMBA" if solve is with_scan else None)
    function.trust_input = True
    values = [point[value.name] for value in model.value_vars]
    return lambda: function(*values)


def our_gradient(model: pm.Model, **values: float) -> Callable[[], object]:
    space = Space(model)
    position = space.from_natural({name: np.array([value]) for name, value in values.items()})[0]
    density = space.density(gradient=True)
    return lambda: density.with_gradient(position)


def in_turns(*works: tuple[Callable[[], object], int]) -> np.ndarray:
    """Time batches of each in turn, so that all meet the same load; return the best, in µs."""
    return 1e6 * np.min([[seconds(*work) for work in works] for _ in range(40)], axis=0)


def iteration(model: pm.Model, step: object, each: int, calls: int) -> float:
    state = [model.initial_point()]

    def advance() -> None:
        state[0] = step.step(state[0])[0]

    seconds(advance, calls)  # into the posterior
    return 1e6 * seconds(advance, calls, 7) / each


def run() -> list[dict]:
    with tempfile.TemporaryDirectory() as os.environ["EPIBAYES_CACHE"]:
        model, fits = eb.models.ode_sir(COUNTS), []
        first = seconds(lambda: fits.append(eb.fit(model, seed=1, progress=False)))
        refit = seconds(lambda: fits[0].refit(COUNTS + 1, progress=False), repeats=3)
        short = our_gradient(model, beta=1.735, gamma=0.542, phi=8.0)
        longer = eb.models.ode_sir(np.repeat(COUNTS.to_numpy(), 10), population=763)
        long = our_gradient(longer, beta=0.1735, gamma=0.0542, phi=8.0)
        peers = (peer_gradient(with_scan), 200), (peer_gradient(with_pymc_ode), 2)
        ours, tenfold, scan, pymc_ode = in_turns((short, 500), (long, 500), *peers)
        with model:
            thinned = iteration(model, eb.MetropolisHastings(thin=100), 100, 100)
            single = iteration(model, eb.MetropolisHastings(), 1, 1000)
            theirs = iteration(model, pm.Metropolis(), 1, 1000)
    return [
        row("log density and gradient", ours, "µs", "pymc.ode", pymc_ode),
        row(
            "log density and gradient",
            ours,
            "µs",
            "RK4 in scan, on Numba",
            scan,
        ),
        row("the same with 10 times the days", tenfold / ours, "times"),
        row("Metropolis iteration, thin=100", thinned, "µs", "pm.Metropolis", theirs),
        row("Metropolis iteration, thin=1", single, "µs", "pm.Metropolis", theirs),
        row("refit on new counts", refit, "s", "the first fit, which compiles", first),
    ]
