"""The particle filter beside pypomp's vectorised one, on every core of this machine."""

# ruff: noqa: ANN001, ANN201, ANN202
# pypomp reads meaning into the annotations of the functions that it is given.

import importlib.util
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import epibayes as eb
from epibayes.dynamics.compartments import SIR

PARTICLES = 5000
US = 332_915_074
CONSETT = {"beta": 3.629, "gamma": 2.0, "reporting": 0.0557, "phi": 10.0, "R0": 14_720.0}
# Both strains spread widely at these values, so that no state is empty and cheap for long.
STRAINS = {
    **{"beta_o": 0.6, "beta_or": 0.35, "mu_EI_o": 0.66, "mu_IR_o": 0.185, "mu_IR_r": 0.17},
    **{"beta_b": 1.0, "beta_r": 0.5, "mu_EI_b": 0.2, "mu_IR_b": 0.04257},
    **{"eta": 0.6, "rho": 0.5, "k": 9.0},
}
RESTRICTIONS, SECOND_STRAIN = 60, 600


def consett_model(counts):
    options = {"compartments": SIR, "population": 38_000, "observe": "recovery", "substeps": 7}
    initial = {"I": 1, "R": CONSETT["R0"]}
    return eb.models.compartmental(
        counts, initial=initial, priors=CONSETT, process="stochastic", **options
    )


def seireir_model(counts):
    dates = {"restrictions": RESTRICTIONS, "second_strain": SECOND_STRAIN}
    return eb.models.seireir(counts, population=US, priors=STRAINS, process="stochastic", **dates)


def simulated(build, length):
    """Return the counts of the model's largest simulated outbreak, so that no file is needed."""
    counts = eb.simulate(build(np.ones(length)), paths=9, seed=1)["counts"].values
    return counts[np.argmax(counts.sum(axis=1))]


def consett_counts():
    """Return the real counts if the tests' data folder has them."""
    path = Path(__file__).resolve().parents[2] / "shared" / "data" / "measles_consett_1948.csv"
    if path.exists():
        return "Consett", pd.read_csv(path)["cases"].to_numpy(float)[:42]
    return "Consett (simulated counts)", simulated(consett_model, 42)


def ours(model, particles=PARTICLES):
    def one(seed):
        return eb.particle_filter(
            model, particles=particles, replicates=1, seed=seed
        ).log_likelihood

    return one


def best_time(one, repeats=5):
    """Return the shortest time after a first run that compiles, and the mean log-likelihood."""
    seconds, values = [], []
    for seed in range(repeats + 1):
        began = time.perf_counter()
        values.append(one(seed))
        seconds.append(time.perf_counter() - began)
    return min(seconds[1:]), float(np.mean(values))


def in_pypomp(counts, theta, start, move, substeps, reporting, dispersion):
    """Return one filter of pypomp's, in its fastest form: all of a step's uniforms at once."""
    import jax
    import jax.numpy as jnp
    import pypomp

    def rinit(theta_, key, covars, t0):
        return {name: jnp.asarray(size, dtype=float) for name, size in start.items()}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        uniforms = iter(jax.random.uniform(key, (len(start), len(X_["S"])), minval=1e-7))

        def binomial(n, p):
            drawn = pypomp.random.binominv(next(uniforms), n, jnp.broadcast_to(p, n.shape))
            # Without the barrier pypomp is up to four times slower on these models.
            return jax.lax.optimization_barrier(drawn)

        return move(X_, theta_, t, binomial, lambda rate: -jnp.expm1(-rate * dt), jnp)

    def dmeas(Y_, X_, theta_, covars, t):
        y, k, mean = Y_["y"], theta_[dispersion], theta_[reporting] * X_["H"] + 1e-20
        gammaln = jax.scipy.special.gammaln
        ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
        return ways - y * jnp.log1p(k / mean) - k * jnp.log1p(mean / k)

    model = pypomp.Pomp(
        ys=pd.DataFrame({"y": counts}, index=np.arange(1.0, len(counts) + 1)),
        theta=pypomp.PompParameters(theta),
        statenames=list(start),
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=substeps,
        accumvars=["H"],
    )

    def one(seed):
        model.pfilter(PARTICLES, key=jax.random.key(seed))
        return float(np.asarray(model.results_history[-1].logLiks).item())

    return one


def move_sir(x, p, t, binomial, chance, jnp):
    new = binomial(x["S"], chance(p["beta"] * x["I"] / 38_000))
    gone = binomial(x["I"], chance(p["gamma"]))
    return {"S": x["S"] - new, "I": x["I"] + new - gone, "H": x["H"] + gone}


def move_seireir(x, p, t, binomial, chance, jnp):
    later, latent_b = t > RESTRICTIONS - 0.5, x["Eb"] + 10 * (abs(t - SECOND_STRAIN) < 0.5)
    force_o = jnp.where(later, p["beta_or"], p["beta_o"]) * x["Io"] / US
    force = force_o + p["beta_b"] * x["Ib"] / US
    new = binomial(x["S"], chance(force))
    new_o = binomial(new, jnp.minimum(force_o / jnp.maximum(force, 1e-30), 1))
    onset_o = binomial(x["Eo"], chance(p["mu_EI_o"]))
    gone_o = binomial(x["Io"], chance(jnp.where(later, p["mu_IR_r"], p["mu_IR_o"])))
    again = binomial(x["Ro"], chance(p["beta_r"] * x["Ib"] / US))
    onset_b = binomial(latent_b, chance(p["mu_EI_b"]))
    gone_b = binomial(x["Ib"], chance(p["mu_IR_b"]))
    return {
        "S": x["S"] - new,
        "Eo": x["Eo"] + new_o - onset_o,
        "Io": x["Io"] + onset_o - gone_o,
        "Ro": x["Ro"] + gone_o - again,
        "Eb": latent_b + (new - new_o) + again - onset_b,
        "Ib": x["Ib"] + onset_b - gone_b,
        "H": x["H"] + gone_o + gone_b,
    }


def peak_bytes(one):
    tracemalloc.start()
    one(0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def row(benchmark, value, unit, peer=None):
    name = None if peer is None else "pypomp, vectorised"
    return {"benchmark": benchmark, "ours": value, "peer": peer, "peer_name": name, "unit": unit}


def run() -> list[dict]:
    (town, weekly), daily = consett_counts(), simulated(seireir_model, 834)
    sir_start = {"S": 38_000 - CONSETT["R0"] - 1, "I": 1, "H": 0}
    empty = dict.fromkeys(("Eo", "Ro", "Eb", "Ib", "H"), 0)
    strains_start = {"S": round(STRAINS["eta"] * US), "Io": 100, **empty}
    cases = {
        f"{town}, 42 weeks": (
            consett_model(weekly),
            (weekly, CONSETT, sir_start, move_sir, 7, "reporting", "phi"),
        ),
        "SEIREIR (simulated counts), 834 days": (
            seireir_model(daily),
            (daily, STRAINS, strains_start, move_seireir, 1, "rho", "k"),
        ),
    }
    rows = []
    for name, (model, described) in cases.items():
        own, peer = best_time(ours(model)), (None, None)
        if importlib.util.find_spec("pypomp"):
            peer = best_time(in_pypomp(*described))
        rows.append(row(f"Particle filter, {name}, {PARTICLES:,} particles", own[0], "s", peer[0]))
        rows.append(row(f"Its log-likelihood, {name}", own[1], "log units", peer[1]))

    short = consett_model(weekly)
    base, more = (best_time(ours(short, n), 3)[0] for n in (PARTICLES, 10 * PARTICLES))
    rows.append(row("Particle filter, time at ten times the particles", more / base, "×"))
    # People come back into S, so that the tenth part of the series costs what the first does.
    flows = {**SIR.to_dict()["flows"], "waning": ("R", "S", "0.05")}
    endemic = [
        ours(
            eb.models.compartmental(
                np.full(days, 2000),
                compartments=eb.Compartments(SIR.states, flows),
                population=100_000,
                observe="infection",
                initial={"I": 10_000, "R": 40_000},
                priors={"beta": 0.4, "gamma": 0.2, "phi": 10},
                process="stochastic",
            )
        )
        for days in (200, 2000)
    ]
    base, more = (best_time(one, 3)[0] for one in endemic)
    rows.append(row("Particle filter, time at ten times the days", more / base, "×"))
    base, more = map(peak_bytes, endemic)
    rows.append(row("Particle filter, peak memory at ten times the days", more / base, "×"))
    return rows


if __name__ == "__main__":
    print(pd.DataFrame(run()).to_string())
