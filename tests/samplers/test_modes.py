"""The search for modes, on a posterior whose two masses are known."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import epibayes as eb
from epibayes.samplers import modes
from epibayes.samplers.space import Space
from epibayes.samplers.starts import choose_starts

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


@pytest.fixture(scope="module")
def centred_groups():
    """Three groups' means, each measured with an sd of 0.5, around a common centre."""
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("centre"), pm.HalfNormal("sd"), shape=3)
        pm.Normal("y", effect, 0.5, observed=pm.Data("means", np.zeros(3)))
    return model


def starts_for(model, means, rng):
    pm.set_data({"means": means}, model=model)
    space = Space(model)
    starts = choose_starts(space, 4, rng)
    return starts.modes, space.to_natural(starts.positions)["sd"]


def test_the_neck_of_a_funnel_is_no_mode(centred_groups):
    rng = np.random.default_rng(1)
    for _ in range(3):
        found, sds = starts_for(centred_groups, [0.3, 0.5, 0.6], rng)
        assert found == []
        assert sds.min() > 0.1


def test_the_neck_of_effects_around_zero_is_no_mode():
    with pm.Model() as model:
        level = pm.Normal("level")
        effect = pm.Normal("effect", 0, pm.HalfNormal("sd"), shape=3)
        pm.Poisson("y", pm.math.exp(level + effect), observed=[5, 6, 4])
    space, rng = Space(model), np.random.default_rng(1)
    assert [choose_starts(space, 4, rng).modes for _ in range(3)] == [[], [], []]


def test_a_mode_beside_a_neck_is_found_alone(centred_groups):
    means, rng = np.array([-2.0, 0.2, 2.5]), np.random.default_rng(1)

    def cost(x):
        centre, sd, effect = x[0], np.exp(x[1]), x[2:]
        prior = stats.norm.logpdf([centre, sd]).sum() + x[1]
        return (
            -prior - stats.norm.logpdf([effect, means], [[centre] * 3, effect], [[sd], [0.5]]).sum()
        )

    summit = optimize.minimize(cost, [0, 0, *means])
    for _ in range(3):
        (mode,), sds = starts_for(centred_groups, means, rng)
        assert np.sort(mode.position) == pytest.approx(np.sort(summit.x), abs=0.03)
        assert sds.min() > 0.01


def test_a_badly_scaled_regression_keeps_its_mode():
    """The intercept and the slope have a correlation of -0.999999, and sds 2,000 times apart."""
    design = np.column_stack([np.ones(10), np.arange(2011.0, 2021)])
    y = 0.3 * np.arange(10) + np.sin(np.arange(10))
    with pm.Model() as model:
        intercept, slope = pm.Normal("intercept", 0, 50), pm.Normal("slope", 0, 50)
        pm.Normal("y", intercept + slope * design[:, 1], 0.1, observed=y)
    covariance = np.linalg.inv(design.T @ design / 0.1**2 + np.eye(2) / 50**2)
    (mode,) = choose_starts(Space(model), 2, np.random.default_rng(1)).modes
    gap = mode.position - covariance @ design.T @ y / 0.1**2
    assert gap @ np.linalg.solve(covariance, gap) < 0.01
    assert mode.covariance == pytest.approx(covariance, rel=0.01)
