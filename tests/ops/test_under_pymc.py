"""One model made of all three functions, under PyMC's own compiler and samplers and under ours."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from support import slopes

import epibayes as eb
from epibayes.dynamics.compartments import SIR
from epibayes.samplers.space import Space

NAMES = ["beta", "R", "late", "short"]
QUIET = {"progressbar": False, "random_seed": 1}


def build(days=14, infectious=1, delay=(0.3, 0.7)):
    rng = np.random.default_rng(3)
    with pm.Model() as model:
        beta, r = pm.LogNormal("beta", 0.5, 0.2), pm.LogNormal("R", 0.3, 0.2)
        late, short = pm.Beta("late", 5, 5), pm.Beta("short", 5, 5)
        rates, start = {"beta": beta, "gamma": 0.5}, {"S": 762, "I": infectious}
        times = pm.Data("times", np.arange(1.0, days + 1))
        ill = eb.ops.solve_ode(SIR, rates, start, times)["I"]
        in_bed = pm.Deterministic("in_bed", eb.ops.convolve(ill, [1 - late, late]))
        school = pm.Data("school", eb.example("boarding_school").to_numpy(int)[:days])
        pm.NegativeBinomial("pupils", mu=in_bed, alpha=10, observed=school)
        infections = eb.ops.renew(
            r * pt.ones_like(times), [0, short, 1 - short], 20, population=9000, lead_days=1
        )
        mean = pm.Deterministic("mean", eb.ops.convolve(infections, delay, lead_days=1))
        counts = pm.Data("counts", rng.poisson(18 * 1.2 ** np.arange(days)))
        pm.Poisson("cases", mean, observed=counts)
    return model


@pytest.fixture(scope="module")
def fit():
    return eb.fit(build(), seed=1, progress=False, searches=0)


def test_other_numbers_need_no_compiling(request):
    space = Space(build())
    density = space.density(True)
    np.testing.assert_allclose(
        density.with_gradient(space.initial_point)[1],
        slopes(density, space.initial_point, 1e-5),
        rtol=1e-4,
    )
    request.getfixturevalue("no_compiling")
    other = Space(build(days=9, infectious=3, delay=(0.2, 0.2, 0.6)))
    assert np.isfinite(other.density(True)(other.initial_point))


@pytest.mark.slow
@pytest.mark.parametrize("mode", [None, "NUMBA"])
def test_pymc_compiles_the_same_density(mode):
    model = build()
    space, point = Space(model), model.initial_point()
    both = model.compile_fn([model.logp(), model.dlogp()], inputs=model.value_vars, mode=mode)
    value, gradient = space.density(True).with_gradient(np.hstack(list(point.values())))
    assert np.hstack(both(point)) == pytest.approx([value, *gradient], rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [None, "NUMBA"])
def test_a_kernels_error_reaches_the_caller(mode):
    with pm.Model() as model:
        weights = pm.Dirichlet("weights", np.ones(3))
        pm.Poisson("cases", eb.ops.renew(np.ones(3), weights, 5), observed=[4, 5, 6])
    with pytest.raises(eb.OptionError, match="mass at lag 0"):
        model.compile_logp(mode=mode)(model.initial_point())


@pytest.mark.slow
@pytest.mark.parametrize(
    "how",
    [
        {},
        {"nuts_sampler": "pymc", "cores": 1},
        {"nuts_sampler": "pymc", "cores": 2, "mp_ctx": "spawn"},
        {
            "nuts_sampler": "pymc",
            "cores": 2,
            "mp_ctx": "spawn",
            "compile_kwargs": {"mode": "NUMBA"},
        },
        {"nuts_sampler": "nutpie"},
    ],
    ids=["default", "one-process", "spawn", "spawn-numba", "nutpie"],
)
def test_pymcs_samplers_agree_with_fit(how, fit):
    with build():
        idata = pm.sample(700, tune=500, chains=2, **QUIET, **how)
    assert "diverging" in idata.sample_stats  # so it was NUTS, with gradients
    for name, row in fit.summary(NAMES).iterrows():
        # Four Monte Carlo errors, at an effective sample size of 250
        assert idata.posterior[name].mean() == pytest.approx(row["mean"], abs=0.25 * row["sd"])


@pytest.mark.slow
def test_pymc_predicts_and_derives_as_fit_does(fit):
    draws = fit.posterior[NAMES].isel(draw=slice(100))
    with build():
        derived = pm.compute_deterministics(draws, progressbar=False)
        cases = pm.sample_posterior_predictive(draws, **QUIET).posterior_predictive["cases"]
        prior = pm.sample_prior_predictive(50, random_seed=1)
    for name in ("in_bed", "mean"):
        np.testing.assert_allclose(derived[name], fit.posterior[name][:, :100], rtol=1e-9)
    mean = derived["mean"].to_numpy()
    scores = (cases.to_numpy() - mean) / np.sqrt(mean)
    assert scores.std() == pytest.approx(1, abs=4 / np.sqrt(2 * scores.size) * 1.1)
    assert np.corrcoef(prior.prior["R"][0], np.log(prior.prior["mean"][0, :, 5]))[0, 1] > 0.9


@pytest.mark.slow
def test_vectorize_solves_for_each_region():
    def ill(beta):
        path = eb.ops.solve_ode(SIR, {"beta": beta, "gamma": 0.5}, {"S": 762, "I": 1}, [2, 4, 6])
        return eb.ops.convolve(path["I"], [0.5, 0.5])

    betas = pt.vector()
    graphs = [pt.vectorize(ill, "()->(t)")(betas), pt.stack([ill(betas[0]), ill(betas[1])])]
    graphs += [pytensor.grad(pt.sum(graph**2), betas) for graph in graphs]
    together, apart, *gradients = pytensor.function([betas], graphs)([1.2, 1.7])
    assert together == pytest.approx(apart)
    assert gradients[0] == pytest.approx(gradients[1])
