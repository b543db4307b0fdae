"""The two steps keep PyMC's contract: keywords, ``sampling_state`` and worker processes."""

import inspect
import pickle
from dataclasses import dataclass

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.compound import CompoundStep
from pymc.step_methods.state import equal_dataclass_values
from scipy import stats

import epibayes as eb
from epibayes import compat
from epibayes.samplers.proposals import LogNormalWalk, NormalWalk, Proposal

COUNTS = [1, 2, np.nan, 2, 1]
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:The number of samples is too small")


@pytest.fixture(scope="module")
def plain():
    with pm.Model() as model:
        pm.Normal("x", 0, pm.Gamma("scale", 3, 2), shape=2)
    return model


@pytest.fixture(scope="module")
def mixed():
    with pm.Model() as model:
        rate = pm.Gamma("rate", 3, 2)
        pm.Poisson("y", rate * (1 + 2 * pm.Bernoulli("high", 0.3)), observed=[4, 2, 5])
    return model


@pytest.fixture(scope="module")
def make(plain, mixed, tiny):
    """Return a model and a new step of one kind or another."""
    hidden = tiny(COUNTS)

    def build(kind, rng=1, **options):
        if kind == "particle":
            return hidden, eb.ParticleMetropolis(
                model=hidden, rng=rng, **{"particles": 20, **options}
            )
        if kind == "compound":
            ours = eb.MetropolisHastings("rate", model=mixed, rng=rng, **options)
            return mixed, CompoundStep([ours, pm.Metropolis([mixed["high"]], model=mixed, rng=rng)])
        if kind == "own scale":
            options = {"proposals": {"scale": LogNormalWalk(0.5)}, **options}
        return plain, eb.MetropolisHastings(model=plain, rng=rng, **options)

    return build


def run(step, point, draws):
    """Return the last point, and a row of values and statistics for each draw."""
    rows = []
    for _ in range(draws):
        point, statistics = step.step(point)
        numbers = [*point.values(), *(value for each in statistics for value in each.values())]
        rows.append(np.hstack(numbers))
    return point, np.array(rows)


def sample(model, step, draws=40, **settings):
    settings = {"tune": 30, "chains": 2, "cores": 1, **QUIET, **settings}
    return compat.groups_of(pm.sample(draws, step=step, model=model, **settings))


def assert_same_draws(first, second):
    assert first["posterior"].equals(second["posterior"])
    assert first["sample_stats"]["accepted"].equals(second["sample_stats"]["accepted"])
    values = next(v.values for v in first["posterior"].values() if v.dtype.kind == "f")
    assert len(np.unique(values)) > 4
    assert not np.array_equal(*values)


@pytest.mark.parametrize(
    ("kind", "wrong", "meant"),
    [
        ("adaptive", "proposal", "proposals"),
        ("adaptive", "thinn", "thin"),
        ("adaptive", "proposal_dist", "proposals"),
        ("particle", "particle", "particles"),
        ("particle", "thinn", "thin"),
    ],
)
def test_a_misspelt_keyword_is_refused(make, kind, wrong, meant):
    with pytest.raises(eb.OptionError, match=f"'{wrong}'. Did you mean '{meant}'"):
        make(kind, **{wrong: 2})
    with pytest.raises(eb.OptionError, match=f"Did you mean '{meant}'"):
        make(kind, blocked=False, **{wrong: 2})


def test_help_lists_the_keywords():
    assert {"vars", "proposals", "thin"} <= set(inspect.signature(eb.MetropolisHastings).parameters)
    assert "particles" in inspect.signature(eb.ParticleMetropolis).parameters


def test_an_estimated_likelihood_is_not_taken_as_exact(tiny):
    with pytest.raises(eb.OptionError, match="Use ParticleMetropolis"):
        eb.MetropolisHastings(model=tiny(COUNTS))


def test_pymc_can_make_the_step_itself(plain):
    chosen = {eb.MetropolisHastings: plain.value_vars}
    options = {"step_kwargs": {"metropolis_hastings": {"thin": 3}}, "compile_kwargs": {}}
    step = pm.sampling.mcmc.instantiate_steppers(plain, [], chosen, **options)
    assert (step.thin, step.vars) == (3, plain.value_vars)


def test_unblocked_variables_move_apart_each_by_its_own_proposal(plain, tiny):
    proposals = {"scale": LogNormalWalk(1e-4)}
    step = eb.MetropolisHastings(None, proposals=proposals, blocked=False, model=plain, rng=1)
    assert [len(method.vars) for method in step.methods] == [1, 1]
    _, rows = run(step, plain.initial_point(), 100)
    log_scale, x = rows[:, 0], rows[:, 1]
    assert 0 < np.ptp(log_scale) < 0.01 < np.ptp(x)
    assert ((np.diff(log_scale) != 0) & (np.diff(x) == 0)).any()
    with pytest.raises(eb.OptionError, match="Unknown variable in proposals 'y'"):
        eb.MetropolisHastings(proposals={"y": NormalWalk(1)}, blocked=False, model=plain)
    with pytest.raises(eb.OptionError, match="leave vars and blocked out"):
        eb.ParticleMetropolis(blocked=False, model=tiny(COUNTS, priors={"gamma": "Gamma(3, 5)"}))


@pytest.mark.parametrize("tuning", [True, False])
@pytest.mark.parametrize(
    "kind", ["adaptive", "own scale", "particle", pytest.param("compound", marks=slow)]
)
def test_a_restored_step_continues_draw_for_draw(make, kind, tuning):
    model, step = make(kind, thin=2)
    point, _ = run(step, model.initial_point(), 60)
    if not tuning:
        step.stop_tuning()
    state, copied = step.sampling_state, cloudpickle.dumps(step)
    _, wanted = run(step, point, 40)
    assert len(np.unique(wanted[:, 0])) > 2
    assert not equal_dataclass_values(step.sampling_state, state)

    _, fresh = make(kind, rng=2, thin=2)
    step.sampling_state, fresh.sampling_state = state, pickle.loads(pickle.dumps(state))
    for restored in (step, fresh, pickle.loads(copied)):
        assert equal_dataclass_values(restored.sampling_state, state)
        np.testing.assert_array_equal(run(restored, point, 40)[1], wanted)
    step.sampling_state = state  # using a state leaves it as it was
    np.testing.assert_array_equal(run(step, point, 40)[1], wanted)


def test_a_state_from_before_the_first_draw_starts_the_chain_again(make):
    model, step = make("adaptive")
    state = step.sampling_state
    _, wanted = run(step, model.initial_point(), 30)
    step.stop_tuning()
    step.sampling_state = state
    np.testing.assert_array_equal(run(step, model.initial_point(), 30)[1], wanted)


def test_the_state_of_another_kind_of_step_is_refused(make):
    _, step = make("adaptive")
    before = step.sampling_state
    for other, words in [
        (make("own scale", rng=2)[1].sampling_state, "proposals=.*LogNormalWalk"),
        (make("particle")[1].sampling_state, "particle_metropolis"),
        ({}, "not a dict"),
    ]:
        with pytest.raises(eb.OptionError, match=words):
            step.sampling_state = other
    assert equal_dataclass_values(step.sampling_state, before)
    with pytest.raises(eb.OptionError, match="particles=5, and this step has 20"):
        make("particle")[1].sampling_state = make("particle", particles=5)[1].sampling_state


@slow
def test_a_used_step_gives_worker_processes_a_fresh_chain(make):
    model, step = make("adaptive")
    assert_same_draws(sample(model, step), sample(model, step, cores=2))


@slow
@pytest.mark.parametrize("proposals", [None, LogNormalWalk(0.7)], ids=repr)
def test_beside_a_discrete_variable_the_posterior_is_exact(mixed, proposals):
    step = eb.MetropolisHastings("rate", proposals=proposals, thin=3, model=mixed)
    posterior = sample(mixed, step, 4000, tune=300)["posterior"]
    # Given `high`, the rate is Gamma(3 + 11, 2 + 3 f), and the total count is negative binomial.
    exposures = 2 + 3 * np.array([1, 3])
    weights = [0.7, 0.3] * stats.nbinom.pmf(11, 3, 2 / exposures)
    exact = np.average([[0, 1], 14 / exposures], axis=1, weights=weights)
    values = np.stack([posterior["high"], posterior["rate"]], axis=-1)
    errors = compat.monte_carlo_error(values, "mean")
    assert (abs(values.mean(axis=(0, 1)) - exact) < 4 * errors).all()


def own_proposal():
    """Return a proposal whose class no worker can import, like one written in a notebook."""

    @dataclass(frozen=True)
    class Drift(Proposal):
        mean: float
        sd: float

        @staticmethod
        def move(current, noise, settings):
            return current + settings[0] + settings[1] * noise

        @staticmethod
        def log_density(proposed, current, settings):
            return -0.5 * ((proposed - current - settings[0]) / settings[1]) ** 2

    return Drift(0.1, 0.5)


@slow
@pytest.mark.parametrize(
    ("kind", "proposals"),
    [
        ("particle", own_proposal()),
        ("adaptive", {"scale": own_proposal()}),
        ("adaptive", None),
        ("adaptive", {"scale": LogNormalWalk(0.5)}),
        ("compound", None),
        ("particle", None),
        ("particle", LogNormalWalk(0.5)),
    ],
)
def test_spawned_workers_draw_what_one_process_does(make, kind, proposals):
    model, step = make(kind, proposals=proposals, thin=2)
    # In this order the workers are sent a step that has run, and a model that is compiled.
    assert_same_draws(sample(model, step), sample(model, step, cores=2, mp_ctx="spawn"))


@slow
def test_spawned_workers_know_a_user_s_own_distributions():
    def laplace(value, centre):
        return -abs(value - centre)

    def shifted(centre, size):
        return centre + pm.Exponential.dist(1, size=size)

    with pm.Model() as model:
        x = pm.CustomDist("x", 0.0, logp=laplace, support_point=lambda rv, size, centre: centre + 1)
        pm.Censored("y", pm.CustomDist.dist(x - 5, dist=shifted), None, 2, observed=[1.0, 2.0])
        pm.Potential("more", pm.logp(pm.CustomDist.dist(x, logp=laplace), 0.5))
        step = eb.MetropolisHastings()
    assert_same_draws(sample(model, step), sample(model, step, cores=2, mp_ctx="spawn"))


@slow
def test_spawned_workers_sample_a_factory_s_ode(school):
    step = eb.MetropolisHastings(proposals={"phi": LogNormalWalk(0.8)}, thin=5, model=school)
    assert_same_draws(sample(school, step, cores=2, mp_ctx="spawn"), sample(school, step))
