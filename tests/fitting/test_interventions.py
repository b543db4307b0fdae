"""For every factory, a parameter set by ``pm.do`` is the same as one fixed through ``priors``."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from support import ROOT

import epibayes as eb
from epibayes.compat import monte_carlo_error
from epibayes.models.components.draws import for_each_draw
from epibayes.models.components.projection import Future, project
from epibayes.models.extending.adapting import described

pytestmark = pytest.mark.filterwarnings("ignore::epibayes.EpibayesWarning")
SET = {
    "ode_sir": {"gamma": 0.5},
    "renewal": {"walk_sd": 0.1, "k": 30.0, "ascertainment": 0.5},
    "stochastic": {"gamma": 0.5},
    "poisson_sir": {"beta": 0.2},
    "sirh": {"gamma": 0.1},
    "delayed_deaths_sir": {"R0": 2.2},
    "renewal_streams": {"initial_R": 1.5, "k_deaths": 20.0},
    "renewal_regions": {"k": 30.0},
    "compartmental": {"gamma": 0.45},
    "seireir": {"rho": 0.5},
    "seapird": {"alpha": 0.2},
    "pooled_trend": {"momentum": 0.9},
    "death_deconvolution": {"k": 30.0},
}
CASES = [pytest.param(n, marks=[pytest.mark.slow] * (at > 1)) for at, n in enumerate(SET)]


def both_ways(name):
    """Return a saved fit's other draws, its model under ``pm.do``, and that with fixed priors."""
    saved, values = eb.load(ROOT / f"tests/released/format_1/{name}.nc"), SET[name]
    more = {"noise": "negative_binomial"} if name == "death_deconvolution" else {}
    rebuild, priors = saved.blueprint.rebuild, saved.options["priors"] or {}
    model = rebuild(saved.blueprint.data, **more)
    fixed = rebuild(saved.blueprint.data, priors=priors | values, **more)
    done = pm.do(model, {key: fixed[key].get_value() for key in values})
    return saved.posterior.drop_vars(values, errors="ignore"), done, fixed


@pytest.mark.parametrize("name", CASES)
def test_the_same_draws_give_the_same_forecast(name):
    posterior, done, fixed = both_ways(name)
    models = described(done)[0], fixed
    ahead = [project(Future(model, posterior, 3, np.random.default_rng(1))) for model in models]
    xr.testing.assert_allclose(*ahead)
    if fixed.blueprint.process is None:
        past = [
            for_each_draw(
                m, [m.blueprint.streams[0].predictive], posterior, np.random.default_rng(1)
            )
            for m in models
        ]
        np.testing.assert_allclose(*past)


@pytest.mark.slow
@pytest.mark.parametrize("name", SET)
def test_it_fits_reports_and_saves(name, tmp_path):
    _, done, _ = both_ways(name)
    fit = eb.fit(done, seed=1, draws=50, tune=100, chains=2, searches=4, progress=False)
    assert not SET[name].keys() & set(fit.posterior)
    assert f"{next(iter(SET[name]))} was set" in " ".join(str(fit).split())
    assert fit.plot(forecast=3).axes
    assert "fixed at" in fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    loaded = eb.load(fit.save(tmp_path / "fit.nc"))
    xr.testing.assert_allclose(loaded.project(3), fit.project(3))
    assert str(loaded).startswith(str(fit))


@pytest.mark.slow
def test_the_two_posteriors_give_the_same_forecast():
    _, done, fixed = both_ways("sirh")
    means, variances = [], []
    for seed, model in enumerate((done, fixed)):
        ahead = eb.fit(model, seed=seed, progress=False).forecast(3).sum("date")
        means.append(float(ahead.mean()))
        error = monte_carlo_error(ahead.values[..., None].astype(float), "mean")
        variances.append(error.item() ** 2)
    assert means[0] == pytest.approx(means[1], abs=4 * sum(variances) ** 0.5)
