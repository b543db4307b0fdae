"""The search for modes, on a posterior whose two masses are known."""

import numpy as np
import pymc as pm
import pytest

import epibayes as eb
from epibayes.samplers import modes
from epibayes.samplers.space import Space

pytestmark = pytest.mark.filterwarnings("ignore:Do not trust")


def two_modes(log_odds):
    """A narrow, tall mode at 3 with e^log_odds times the mass of a wide one at -3."""
    with pm.Model() as model:
        x = pm.Normal("x", 0, 3)
        narrow = pm.Data("log_odds", float(log_odds)) + pm.logp(pm.Normal.dist(3, 0.02), x)
        pm.Potential("data", pm.math.logaddexp(narrow, pm.logp(pm.Normal.dist(-3, 0.2), x)))
    return model


def test_chains_start_by_mass_and_not_by_height():
    result = eb.fit(two_modes(-2.2), seed=1, chains=2)
    assert result.posterior["x"].max() < 0
    assert [mode["share"] for mode in result.modes] == pytest.approx([0.9, 0.1], abs=0.01)
    (problem,) = result.diagnose().problems
    assert "holds about 10% of the mass and 0% of the draws" in problem.text
    assert "does not weight" in problem.text


def test_a_negligible_mode_is_named_and_does_no_harm():
    result = eb.fit(two_modes(20), seed=1)
    assert result.posterior["x"].min() > 0
    assert result.modes[1]["log_mass"] == pytest.approx(-20, abs=0.1)
    assert result.diagnose().ok
    assert "another mode (x = -2.99)" in str(result.diagnose())


def test_draws_that_stray_onto_a_greater_mode_add_nothing_to_a_lesser_one():
    """The lesser mode is wide, so by its own yardstick it is nearest to the other's long flank."""
    with pm.Model() as model:
        x = pm.Flat("x")
        peak = pm.math.logaddexp(*(pm.logp(pm.Normal.dist(10, sd), x) for sd in (0.01, 0.4)))
        pm.Potential("data", pm.math.logaddexp(peak, pm.logp(pm.Normal.dist(0, 1), x) - 12))
    density = Space(model).density(gradient=True)
    found = modes.find_modes(density, np.array([[10.0], [0.1]]), np.random.default_rng(0))
    masses = [modes._log_mass(density, found[1], found, np.random.default_rng(i)) for i in range(9)]
    assert masses == pytest.approx([-12] * 9, abs=0.3)


def test_modes_of_equal_mass_share_the_chains():
    result = eb.fit(two_modes(0), seed=1)
    assert np.mean(result.posterior["x"].values > 0) == 0.5
    assert result.diagnose().level == "fail"
