"""Ordinary PyMC models, fitted here and evaluated by PyMC's own functions."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from ordinary_models import MODELS
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.compile.mode import Mode

import epibayes as eb
from epibayes.samplers.space import Space

QUICK = ("linear_with_residuals", "censored_normal", "groups")
CASES = [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in MODELS]
# PyMC's own rewrites, with nothing to compile
IN_NUMPY = Mode("py", "fast_run").excluding("fusion", "cxx_only")
# PyMC keeps some constants, such as the log of 2, in single precision.
CLOSE = {"rtol": 1e-6, "atol": 1e-6}


@pytensor.config.change_flags(cxx="")
def by_pymc(model, outputs):
    return model.compile_fn(
        outputs, inputs=model.value_vars, mode=IN_NUMPY, on_unused_input="ignore"
    )


def test_there_are_enough_models():
    assert len(MODELS) >= 40


@pytest.mark.filterwarnings("ignore:Do not trust", "ignore:Data in", "ignore:The `pymc.dims`")
@pytest.mark.filterwarnings("error:The compiled log density", "error:.*(could not be|raised an)")
@pytest.mark.parametrize("name", CASES)
def test_a_model_gets_the_answers_of_pymc(name, tmp_path):
    with pm.Model() as model:
        MODELS[name]()
    fit = eb.fit(model, seed=1, draws=8, tune=30, chains=2, searches=2, progress=False)
    posterior = fit.posterior

    space, theirs = Space(model), by_pymc(model, [model.logp(), model.dlogp()])
    for offset in np.random.default_rng(1).uniform(-0.5, 0.5, (3, space.size)):
        position = space.initial_point + offset
        point = {v.name: x for v, x in zip(model.value_vars, space.split(position), strict=True)}
        found, wanted = space.density(gradient=True).with_gradient(position), theirs(point)
        assert np.isfinite(wanted[0])
        np.testing.assert_allclose(np.hstack(found), np.hstack(wanted), **CLOSE)

    plain = remove_value_transforms(model)
    graphs = plain.replace_rvs_by_values(plain.deterministics)
    graphs += plain.logp(plain.observed_RVs, sum=False) if plain.observed_RVs else []
    recorded = [posterior[variable.name] for variable in plain.deterministics]
    recorded += [fit.groups["log_likelihood"][rv.name] for rv in plain.observed_RVs]
    theirs = by_pymc(plain, graphs) if graphs else lambda point: []
    for at in [(0, 0), (0, 7), (1, 3)]:
        point = {rv.name: posterior[rv.name].values[at] for rv in plain.free_RVs}
        for found, wanted in zip(recorded, theirs(point), strict=True):
            assert found.shape[2:] == wanted.shape
            np.testing.assert_allclose(found.values[at], wanted, **CLOSE, err_msg=found.name)

    for rv in model.observed_RVs:
        replicas = fit.groups["posterior_predictive"][rv.name]
        assert replicas.shape == (2, 8, *fit.groups["observed_data"][rv.name].shape)
        assert replicas.std(("chain", "draw")).max() > 0
    assert "unchecked" not in {finding.check for finding in fit.diagnose().findings}
    assert eb.load(fit.save(tmp_path / "fit.nc")).diagnose() == fit.diagnose()
