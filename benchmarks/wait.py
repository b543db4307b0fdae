"""From the start of a process to a posterior, with an empty cache and with a full one."""

import importlib.util
import os
import subprocess
import sys
import tempfile

from benchmarks._common import row, seconds

OURS = """
import epibayes as eb
fit = eb.fit(eb.models.ode_sir(eb.example("boarding_school")), seed=1, draws=1500)
assert fit.summary(["beta", "gamma", "phi"])["ess_bulk"].min() >= 2000
"""
NUMPYRO = """
import numpyro
numpyro.set_host_device_count(4)
numpyro.enable_x64()
import diffrax, jax, jax.numpy as jnp, numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
counts = jnp.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])

def slopes(t, y, p):
    infections = p[0] * y[0] * y[1] / 763
    return jnp.array([-infections, infections - p[1] * y[1]])

def model():
    beta = numpyro.sample("beta", dist.TruncatedNormal(2.0, 1.0, low=0.0))
    gamma = numpyro.sample("gamma", dist.TruncatedNormal(0.4, 0.5, low=0.0))
    inverse = numpyro.sample("inverse", dist.Exponential(5.0))
    path = diffrax.diffeqsolve(
        diffrax.ODETerm(slopes), diffrax.Dopri5(), 0.0, 14.0, 0.1, jnp.array([762.0, 1.0]),
        (beta, gamma), saveat=diffrax.SaveAt(ts=jnp.arange(1.0, 15)), throw=False,
        stepsize_controller=diffrax.PIDController(1e-6, 1e-6), adjoint=diffrax.ForwardMode())
    numpyro.sample("y", dist.NegativeBinomial2(path.ys[:, 1], 1 / inverse), obs=counts)

kernel = numpyro.infer.NUTS(model, forward_mode_differentiation=True)
run = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=1500, num_chains=4,
                         progress_bar=False)
run.run(jax.random.PRNGKey(1))
assert min(map(effective_sample_size, run.get_samples(group_by_chain=True).values())) >= 2000
"""
MODELS = {
    "sirh": "sirh(eb.example('nyc_admissions')[:15])",
    "delayed_deaths_sir": "delayed_deaths_sir(eb.example('nyc_deaths'), likelihood='daily')",
    "poisson_sir": "poisson_sir(eb.example('nyc_cases'), change_points=['2020-03-22'])",
    "death_deconvolution": "death_deconvolution(eb.example('nyc_deaths'))",
    "renewal": "renewal(eb.example('nyc_cases'))",
}
CALLS = {name: f"fit(eb.models.{call}, seed=1)" for name, call in MODELS.items()}
CALLS["pooled_trend"] = "forecast_quantiles(eb.example('nyc_admissions'), seed=1)"
for name in ("seireir", "seapird"):
    built = f"eb.models.{name}(eb.example('nyc_cases'), process='stochastic')"
    CALLS[name] = f"if2({built}, seed=1)"


def process(*arguments: str, cache: str, repeats: int = 1) -> float:
    environment = {
        **os.environ,
        "EPIBAYES_CACHE": cache,
        "PYTENSOR_FLAGS": f"base_compiledir={cache}",
    }
    command = [sys.executable, "-W", "ignore", *arguments]
    return seconds(
        lambda: subprocess.run(command, env=environment, check=True, capture_output=True),
        1,
        repeats,
    )


def run() -> list[dict]:
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = process("-c", OURS, cache=cache), process("-c", OURS, cache=cache, repeats=2)
        peer = (None, None)
        if importlib.util.find_spec("numpyro") and importlib.util.find_spec("diffrax"):
            peer = ("NumPyro with diffrax", process("-c", NUMPYRO, cache=cache, repeats=2))
        rows = [
            row("boarding school to an ESS of 2,000, cold", cold, "s", *peer),
            row("the same, warm", warm, "s", *peer),
            row(
                "of which importing PyMC", process("-c", "import pymc", cache=cache, repeats=2), "s"
            ),
            row(
                "epibayes --help", process("-m", "epibayes", "--help", cache=cache, repeats=3), "s"
            ),
        ]
    for name, call in CALLS.items():
        code = f"import epibayes as eb; eb.{call}"
        with tempfile.TemporaryDirectory() as cache:
            rows += [
                row(f"{name} on New York, {state}", process("-c", code, cache=cache), "s")
                for state in ("cold", "warm")
            ]
    return rows
