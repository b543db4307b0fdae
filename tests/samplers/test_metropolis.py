"""Every proposal leaves a known distribution unchanged, and would not without its corrections."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import epibayes as eb
from epibayes import compat
from epibayes.samplers.chain import Chain, plan_sweep
from epibayes.samplers.proposals import (
    AdaptiveWalk,
    BoundedWalk,
    LogNormalWalk,
    NormalWalk,
    SigmoidLogNormal,
)
from epibayes.samplers.space import Space

TARGET = stats.beta(2, 4)
ASYMMETRIC = [LogNormalWalk(0.8), BoundedWalk(0.7), SigmoidLogNormal(np.log(0.2) + 1, 0.2)]


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        pm.Beta("x", 2, 4)
    return model


def p_value(model, proposal, density=None):
    """Test draws, so far apart that they are independent, against the target."""
    own = {} if isinstance(proposal, AdaptiveWalk) else {"x": proposal}
    space = Space(model, natural=own)
    plan = plan_sweep(space, ["x"], own, AdaptiveWalk(), False)
    chain = Chain(
        density or space.density(False), plan, space.initial_point, np.random.default_rng(1)
    )
    chain.advance(20, 200, tuning=True)
    draws = space.to_natural(chain.advance(3000, 200, tuning=False)[0])["x"]
    return stats.kstest(draws, TARGET.cdf).pvalue


@pytest.mark.parametrize("proposal", [NormalWalk(0.3), AdaptiveWalk(), *ASYMMETRIC], ids=repr)
def test_the_target_is_left_unchanged(model, proposal):
    assert p_value(model, proposal) > 1e-3


def symmetric(proposed, current, settings):
    return 0.0


@pytest.mark.parametrize("proposal", ASYMMETRIC, ids=repr)
def test_a_dropped_hastings_term_is_caught(model, proposal):
    faulty = dataclass(frozen=True)(
        type("Faulty", (type(proposal),), {"log_density": staticmethod(symmetric)})
    )
    assert p_value(model, faulty(*proposal.settings)) < 1e-9


def test_a_dropped_jacobian_is_caught(model):
    with pm.Model() as faulty:
        pm.Potential("no_jacobian", pm.logp(pm.Beta.dist(2, 4), pm.math.sigmoid(pm.Flat("x"))))
    assert p_value(model, AdaptiveWalk(), Space(faulty).density(False)) < 1e-9


def test_the_adaptive_walk_learns_only_while_tuning(model):
    space = Space(model)
    plan = plan_sweep(space, ["x"], {}, AdaptiveWalk(initial_sd=1e-3), False)
    chain = Chain(space.density(False), plan, space.initial_point, np.random.default_rng(1))
    assert chain.advance(50, 100, tuning=False)[1][-10:, 1].mean() > 0.99
    assert chain.advance(50, 100, tuning=True)[1][-10:, 1].mean() == pytest.approx(0.25, abs=0.05)


def pymc_sample(model, draws, cores=1, **options):
    with model:
        step = eb.MetropolisHastings(**options)
        settings = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
        return compat.groups_of(
            pm.sample(draws, tune=50, chains=2, cores=cores, step=step, **settings)
        )


def test_it_is_a_pymc_step_whose_rejections_repeat_the_state(model):
    groups = pymc_sample(model, 300, proposals={"x": LogNormalWalk(1.0)})
    moved = np.diff(groups["posterior"]["x"].values) != 0
    assert (moved == groups["sample_stats"]["accepted"].values[:, 1:]).all()
    assert 0.2 < moved.mean() < 0.8


def test_through_pymc_the_draws_are_right_and_do_not_depend_on_the_cores(model):
    serial, parallel = (
        pymc_sample(model, 500, cores, thin=50)["posterior"]["x"] for cores in (1, 2)
    )
    assert stats.kstest(serial.values.ravel(), TARGET.cdf).pvalue > 1e-3
    np.testing.assert_array_equal(serial, parallel)


def test_bad_input_is_named(model):
    with pytest.raises(eb.OptionError, match="Unknown variable in proposals 'y'"):
        eb.MetropolisHastings(proposals={"y": NormalWalk(1)}, model=model)
    with pytest.raises(eb.OptionError, match="must be positive"):
        NormalWalk(0)
    with pm.Model(), pytest.raises(eb.OptionError, match="x can be negative"):
        eb.MetropolisHastings(pm.Normal("x", 1, 1), proposals=LogNormalWalk(1))
    with pm.Model(), pytest.raises(eb.OptionError, match="continuous"):
        eb.MetropolisHastings([pm.Poisson("n", 3)])
