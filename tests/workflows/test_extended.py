"""Workflows apply an extension in every fit, or refuse what they could not take into account."""

import functools

import numpy as np
import pymc as pm
import pytest

import epibayes as eb
from epibayes.models.components.replicates import check_can_replicate, replicated
from epibayes.workflows.tasks.fingerprints import Fingerprints
from epibayes.workflows.tasks.fits import Recipe

SCHOOL = eb.example("boarding_school")
SHORT = {"draws": 100, "tune": 150, "chains": 2, "searches": 0}
RUNNING = {"fit_options": SHORT, "seed": 1, "progress": False}


def near(value, name="gamma"):
    return lambda model: pm.Potential("outside", -0.5 * ((model[name] - value) / 0.001) ** 2)


def survey(model):
    pm.Binomial("positive", 100, pm.math.sigmoid(model["beta"]), observed=80)


def test_a_tasks_key_sees_the_function():
    def key(extend):
        return Fingerprints().of(Recipe.checked("ode_sir", {"extend": extend}, {}))

    assert key(near(0.3)) == key(near(0.3))
    assert len({key(near(0.3)), key(near(0.4)), key(survey), key(None)}) == 4


@pytest.mark.parametrize(("extend", "name"), [(near(0.3), "outside"), (survey, "positive")])
def test_calibration_refuses_evidence_that_it_cannot_simulate(extend, name):
    def by_hand(counts):
        with eb.models.ode_sir(counts, population=763) as model:
            extend(model)
        return model

    for model, options in (("ode_sir", {"extend": extend}), (by_hand, {})):
        with pytest.raises(eb.OptionError, match=f"cannot allow for {name}"):
            eb.calibrate(model, SCHOOL, options=options)


def test_calibration_keeps_an_extension_and_refuses_a_variable_added_by_hand():
    def by_period(model):
        return pm.do(model, {"gamma": 1 / pm.Gamma("period", mu=2, sigma=0.2)})

    template = eb.models.ode_sir(SCHOOL, extend=by_period)
    check_can_replicate(template)
    truth = {"beta": np.array(1.7), "period": np.array(2.0), "phi": np.array(1e6)}
    again = replicated(template, None, SCHOOL, truth, np.random.default_rng(0))
    assert {rv.name for rv in again.free_RVs} == truth.keys()
    with template:
        pm.Normal("more")
    with pytest.raises(eb.OptionError, match=r"the variable more was added.*extend="):
        check_can_replicate(template)


def test_particle_methods_refuse_what_the_filter_cannot_see(tiny):
    model = tiny([1, 2, 1], extend=near(2, "beta"))
    profile = functools.partial(eb.profile_likelihood, name="beta", values=[1, 2, 3])
    for method in (eb.if2, eb.particle_filter, eb.simulate, profile):
        with pytest.raises(eb.OptionError, match="would leave out outside"):
            method(model)
    model = tiny([1, 2, 1])
    with pytest.raises(eb.OptionError, match=r"cannot follow this change: gamma was set"):
        eb.fit(pm.do(model, {"gamma": model["beta"] / 2}))
    with model:
        pm.Deterministic("I", model["beta"])
    with pytest.raises(eb.OptionError, match="I is a hidden path"):
        eb.fit(model)


def test_particle_methods_follow_what_was_set(tiny):
    values = {"beta": 1.2, "gamma": 0.3}
    models = pm.do(tiny([1, 2, 1]), values), tiny([1, 2, 1], priors=values)
    done, fixed = (eb.particle_filter(model, seed=1).log_likelihood for model in models)
    assert (
        done == fixed != eb.particle_filter(tiny([1, 2, 1]), {"beta": 1.2}, seed=1).log_likelihood
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::epibayes.EpibayesWarning")
def test_workers_apply_it_and_finished_regions_are_fitted_again_when_it_changes(tmp_path):
    regions = {"a": SCHOOL, "b": SCHOOL[:12]}

    def run(extend):
        options = {"population": 763, "extend": extend}
        done = eb.fit_regions(
            "ode_sir", regions, options=options, forecast=2, out=tmp_path, workers=2, **RUNNING
        )
        fits = (eb.load(folder / "posterior.nc") for folder in done.folders.values())
        return [float(fit.posterior["gamma"].mean()) for fit in fits], len(done.resumed)

    assert run(near(0.3)) == (pytest.approx([0.3, 0.3], abs=0.002), 0)
    assert run({"a": near(0.3), "b": near(0.4)}) == (pytest.approx([0.3, 0.4], abs=0.002), 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Do not trust")
def test_rolling_applies_it_in_every_window_and_says_so(tmp_path):
    def run(value):
        counts, options = eb.example("nyc_admissions")[:20], {"extend": near(value)}
        with pytest.warns(eb.EpibayesWarning, match="Each window takes outside again"):
            return eb.rolling(counts, options=options, out=tmp_path, **RUNNING).fits.values()

    first, again, other = run(0.15), run(0.15), run(0.12)
    assert [fit.seconds for fit in again] == [fit.seconds for fit in first]
    for fits, value in ((again, 0.15), (other, 0.12)):
        for fit in fits:
            assert fit.model.potentials
            assert float(fit.posterior["gamma"].mean()) == pytest.approx(value, abs=0.002)


@pytest.mark.slow
def test_a_backtest_applies_it_and_warns_that_it_is_not_cut():
    def run(**options):
        done = eb.backtest(
            SCHOOL, "ode_sir", origins=1, horizons=2, options=options, workers=1, **RUNNING
        )
        return done.summary().loc["ode_sir", "wis"]

    with pytest.warns(eb.EpibayesWarning, match="extend may hold later data"):
        slow_recovery = run(population=763, extend=near(0.2))
    assert slow_recovery > 2 * run(population=763)


@pytest.mark.slow
def test_calibration_ranks_an_added_variable():
    def more(model):
        pm.Normal("apart")
        return pm.do(model, {"gamma": 0.2})

    options = {"population": 1e6, "initial_infected": 50, "extend": more}
    done = eb.calibrate(
        "poisson_sir", [5] * 10, options=options, replicates=20, workers=1, **RUNNING
    )
    assert (set(done.ranks), done.failures) == ({"beta[0]", "apart"}, {})
    assert done.p_value > 1e-4
