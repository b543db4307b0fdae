"""Time of renewal and deconvolution fits, and of the recursion's gradient against pytensor.scan.

The counts are simulated. A first small fit compiles each model, and is not timed. A fit's time
runs from the counts to the finished `Fit`, at the defaults.
"""

import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt

import epibayes as eb
from benchmarks._common import row, seconds
from epibayes.compiling.c_density import CDensity
from epibayes.dynamics.delays import generation_weights
from epibayes.samplers.space import Space


def cases(days: int) -> pd.Series:
    """Simulate waves of 150 days, with a weekend dip and negative binomial noise."""
    t = np.arange(days)
    means = 400 * np.exp(1.5 * np.sin(2 * np.pi * t / 150)) * np.where(t % 7 > 4, 0.7, 1.12)
    counts = np.random.default_rng(1).negative_binomial(40, 40 / (40 + means))
    return pd.Series(counts, pd.date_range("2020-03-02", periods=days), name="cases")


def timed_fit(build: Callable, counts: pd.Series) -> tuple[float, float]:
    """Return the seconds of a fit, and its smallest bulk or tail ESS."""
    start = time.perf_counter()
    fit = eb.fit(build(counts), seed=1, progress=False)
    taken = time.perf_counter() - start
    return taken, float(fit.summary()[["ess_bulk", "ess_tail"]].min().min())


def microseconds(function: Callable, argument: np.ndarray) -> float:
    return 1e6 * seconds(lambda: function(argument), calls=200, repeats=7)


def recursion_gradients(days: int) -> tuple[float, float]:
    """Time the value and gradient of the summed log infections, ours and then scan's."""
    weights = generation_weights(eb.Delay("covid_generation_interval"))
    lags, log_r = len(weights) - 1, pt.vector()
    point = np.append(np.zeros(lags + 1), 0.2 * np.sin(np.arange(days - 1) / 20))
    infections = eb.ops.renew(pt.exp(log_r[lags:]), weights, 1.0)
    ours = CDensity(pt.log(infections).sum(), [log_r], [point.shape], gradient=True)

    def step(r: pt.TensorVariable, recent: pt.TensorVariable) -> tuple:
        new = r * pt.sum(recent * weights[1:])
        return pt.concatenate([new[None], recent[:-1]]), new

    _, scanned = pytensor.scan(
        step, [pt.exp(log_r[lags:])], [pt.ones(lags), None], return_updates=False
    )
    total = pt.log(scanned).sum()
    peer = pytensor.function([log_r], [total, pytensor.grad(total, log_r)], mode="NUMBA")
    peer.trust_input = True
    # On the first day ours also moves the seeded growth.
    later = slice(lags + 1, None)
    np.testing.assert_allclose(ours.with_gradient(point)[1][later], peer(point)[1][later], 1e-8)
    return microseconds(ours.with_gradient, point), microseconds(peer, point)


def model_gradient(days: int) -> float:
    space = Space(eb.models.renewal(cases(days)))
    return microseconds(space.density(gradient=True).with_gradient, space.initial_point)


def run() -> list[dict]:
    deaths = eb.example("nyc_deaths")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", eb.EpibayesWarning)
        for model in (eb.models.renewal(cases(30)), eb.models.death_deconvolution(deaths)):
            eb.fit(model, draws=20, tune=20, chains=2, seed=1, progress=False).summary()
    short, short_ess = timed_fit(eb.models.renewal, cases(60))
    long, long_ess = timed_fit(eb.models.renewal, cases(600))
    deconvolution, _ = timed_fit(eb.models.death_deconvolution, deaths)
    ours, scan = recursion_gradients(600)
    growth = model_gradient(600) / model_gradient(60)
    return [
        row("renewal, 4 chains on 60 days", short, "s"),
        row("renewal, smallest ESS on 60 days", short_ess, "draws"),
        row("renewal, 4 chains on 600 days", long, "s"),
        row("renewal, smallest ESS on 600 days", long_ess, "draws"),
        row("renewal, a fit of 600 days against 60", long / short, "times"),
        row("renewal, a gradient on 600 days against 60", growth, "times"),
        row("renewal recursion, a gradient on 600 days", ours, "µs", "pytensor.scan", scan),
        row("death_deconvolution, 4 chains on 115 days", deconvolution, "s"),
    ]
