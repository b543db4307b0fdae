"""A factory's model, extended by a function or changed by hand, is never silently reverted."""

import collections
import functools
import os
import pickle
import subprocess
import sys

import numpy as np
import pymc as pm
import pytest
from pytensor.compile.ops import wrap_py
from pytensor.tensor import dscalar
from scipy import integrate, stats
from support import ROOT, unwrapped

import epibayes as eb
from epibayes.authoring import Reporter, as_counts, factory, observation
from epibayes.compat import monte_carlo_error
from epibayes.fitting import saving
from epibayes.models.components.draws import for_each_draw
from epibayes.models.components.projection import Future, project
from epibayes.models.extending import extension
from epibayes.models.extending.adapting import described

pytestmark = pytest.mark.filterwarnings("ignore:Do not trust")
SCHOOL = eb.example("boarding_school")
SHORT = {"seed": 1, "draws": 200, "tune": 200, "chains": 2, "searches": 0, "progress": False}


def outside_study(model, mean=0.3):
    pm.Potential("outside_study", -0.5 * ((model["gamma"] - mean) / 0.001) ** 2)
    pm.Deterministic("days_ill", 1 / model["gamma"])


def sir(**options):
    return eb.models.ode_sir(SCHOOL, **options)


def by_hand():
    with sir() as model:
        outside_study(model)
    return model


def gamma(fit):
    return float(fit.posterior["gamma"].mean())


def assert_follows_the_equations(fit, **fixed):
    """Check one draw's path past the last date against SciPy's."""
    at = {name: float(values[1, 7]) for name, values in fit.posterior.items() if values.ndim == 2}
    beta, rate, first = ({"I0": 1.0, **at, **fixed}[name] for name in ("beta", "gamma", "I0"))

    def slopes(_, y):
        return [-beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - rate * y[1]]

    path = integrate.solve_ivp(
        slopes, (0, 17), [763 - first, first], t_eval=[15, 16, 17], rtol=1e-9
    )
    np.testing.assert_allclose(fit.project(3)["I"][1, 7], path.y[1], rtol=1e-3)


def assert_predicts_as(model, fit):
    """Check that the fit's predictions scatter about what `model` expects at the same draws."""
    (expected,) = for_each_draw(model, [model["expected"]], fit.posterior)
    errors = (fit.groups["predictions"]["counts"].values - expected).sum(axis=-1).ravel()
    assert abs(errors.mean()) < 4 * stats.sem(errors) < 0.1 * SCHOOL.sum()


@pytest.fixture
def forgotten(monkeypatch):
    """Be as a new process, which has seen no extension."""
    monkeypatch.setattr(extension, "_USED", collections.deque())


@pytest.fixture(scope="module")
def extended():
    return eb.fit(sir(extend=outside_study), **SHORT)


@pytest.fixture(scope="module")
def saved(extended, tmp_path_factory):
    return extended.save(tmp_path_factory.mktemp("extended") / "fit.nc")


@pytest.fixture(scope="module")
def changed():
    return eb.fit(by_hand(), **SHORT)


def test_an_extension_is_applied_on_every_rebuild(extended, saved):
    for fit in (extended, eb.load(saved), pickle.loads(pickle.dumps(extended))):
        assert [item.name for item in fit.model.potentials] == ["outside_study"]
        assert fit.options["extend"] is outside_study
        assert fit.forecast(3).equals(extended.forecast(3))
    # The study's sd of 0.001 outweighs the counts, which alone give 0.54.
    assert gamma(eb.load(saved).refit(SCHOOL[:12], progress=False)) == pytest.approx(0.3, abs=0.002)
    assert_follows_the_equations(extended)


@pytest.mark.slow
def test_refit_can_drop_the_extension(extended):
    assert gamma(extended.refit(SCHOOL, extend=None, progress=False)) > 0.45


def test_the_summary_and_the_verdict_show_what_was_added(extended):
    assert extended.summary().loc["days_ill", "mean"] == pytest.approx(1 / 0.3, rel=0.01)
    said = unwrapped(extended)
    assert "days_ill" in said.partition("This is not")[0]
    assert "the Potential outside_study was added" in said
    assert "the priors cannot be drawn" in said


def test_a_plain_fit_records_nothing_of_this(school_fit):
    assert "extend" not in school_fit.options
    assert not {"extension", "changes", "by_hand"} & school_fit._about.keys()


def test_without_its_function_a_saved_fit_opens_and_has_no_model(extended, saved, forgotten):
    fit = eb.load(saved)
    assert fit.summary().equals(extended.summary())
    assert fit.diagnose() == extended.diagnose()
    assert fit.forecast(3).equals(extended.forecast(3))
    assert str(fit).startswith(str(extended))
    for call in (lambda: fit.model, lambda: fit.refit(SCHOOL), fit.prior_sensitivity):
        with pytest.raises(eb.OptionError, match=r"load\(path, extend=outside_study\)"):
            call()
    with pytest.raises(eb.OptionError, match="extend must be a function"):
        eb.models.ode_sir(SCHOOL, **fit.options)
    assert eb.load(saved, extend=lambda model: outside_study(model)).model.potentials


def test_another_function_is_refused_whatever_its_name(saved, forgotten, school_fit, tmp_path):
    edited = functools.partial(outside_study, mean=0.31)
    with pytest.raises(eb.OptionError, match="does not do what outside_study did"):
        eb.load(saved, extend=edited)
    with pytest.raises(eb.OptionError, match="holds no code"):
        eb.load(saved).refit(SCHOOL)
    with pytest.raises(eb.OptionError, match="not built with extend="):
        eb.load(school_fit.save(tmp_path / "plain.nc"), extend=outside_study)


@pytest.mark.slow
def test_after_an_upgrade_the_function_is_known_by_its_numbers(saved, tmp_path):
    groups, about = saving.read_fit(saved)
    about["versions"]["pymc"], about["extension"]["digest"] = "5.0", "of another graph"
    path = saving.write_fit(tmp_path / "older.nc", groups, about)
    assert eb.load(path, extend=outside_study).model.potentials
    with pytest.raises(eb.OptionError, match="does not do what"):
        eb.load(path, extend=functools.partial(outside_study, mean=0.3001))


def test_a_bound_that_no_draw_meets_is_told_from_another():
    def digest(bound):
        def below(model):
            pm.Potential("below", pm.math.switch(model["gamma"] < bound, 0, -np.inf))

        return sir(extend=below).blueprint.call.extension.digest

    assert digest(0.9) == digest(0.9) != digest(0.95)


def test_python_code_in_the_graph_is_told_by_its_numbers(school_fit):
    def values(factor):
        scaled = wrap_py([dscalar], [dscalar])(lambda rate: np.asarray(factor * rate))
        model = sir(extend=lambda model: pm.Deterministic("x", scaled(model["gamma"])))
        own = model.blueprint.call.extension
        return extension.values_at(model, own, school_fit.posterior, {})["x"]

    assert values(2)[0] == 2 * float(school_fit.posterior["gamma"][0, 0]) != values(3)[0]


def test_a_model_changed_by_hand_forecasts_but_is_not_rebuilt(changed, extended, tmp_path):
    assert changed.model.potentials
    loaded, unpickled = (
        eb.load(changed.save(tmp_path / "f.nc")),
        pickle.loads(pickle.dumps(changed)),
    )
    refused = [lambda: changed.refit(SCHOOL), lambda: loaded.refit(SCHOOL)]
    for call in (*refused, lambda: loaded.model, lambda: unpickled.model):
        with pytest.raises(eb.OptionError, match=r"Potential outside_study was added.*extend="):
            call()
    for fit in (changed, loaded, unpickled):
        assert fit.forecast(3).equals(extended.forecast(3))
    assert loaded.diagnose() == changed.diagnose()
    assert not changed.repeats(sir(), **SHORT)
    assert not extended.repeats(sir(), **SHORT)
    assert extended.repeats(sir(extend=outside_study), **SHORT)


@pytest.mark.slow
def test_an_older_file_that_shows_an_addition_gets_no_model(changed, tmp_path):
    groups, about = saving.read_fit(changed.save(tmp_path / "fit.nc"))
    del about["by_hand"], about["changes"], about["checks"]
    fit = eb.Fit(groups, about)
    with pytest.raises(eb.OptionError, match="it has days_ill, which ode_sir lacks"):
        fit.refit(SCHOOL)
    assert fit.forecast(3).equals(changed.forecast(3))
    assert "verdict that the fit was saved with" in unwrapped(fit)


@pytest.mark.slow
def test_a_change_after_the_fit_does_not_reach_it(school_fit, tmp_path):
    fit = eb.fit(model := sir(), **SHORT)
    before = fit.forecast(3)
    with fit.model:
        pm.Potential("later", -pm.HalfNormal("scale") * model["gamma"])
    assert fit.forecast(3).equals(before)
    assert "prior_sensitivity" in {finding.check for finding in fit.diagnose().findings}
    with pytest.raises(eb.OptionError, match="the Potential later was added"):
        fit.refit(SCHOOL)
    assert not eb.load(fit.save(tmp_path / "fit.nc")).model.potentials
    pm.set_data({"I0": 5.0}, model=model)
    with pytest.raises(eb.OptionError, match="I0 was changed"):
        fit.forecast(3)


def test_forecasts_follow_what_was_set(tmp_path):
    model = pm.do(by_hand(), {"gamma": 0.5, "I0": 2.0})
    fit = eb.fit(model, **SHORT)
    pm.set_data({"gamma": 0.9}, model=model)  # as in a loop over values
    loaded = eb.load(fit.save(tmp_path / "fit.nc"))
    for each in (fit, loaded):
        assert_follows_the_equations(each, gamma=0.5, I0=2.0)
        assert each.posterior["I"].equals(each.posterior["expected"].rename("I"))
        with pytest.raises(eb.OptionError, match="gamma is held fixed"):
            each.summary("gamma")
        with pytest.raises(eb.OptionError, match=r"gamma was set to 0\.5"):
            each.refit(SCHOOL)
    assert_predicts_as(sir(priors={"gamma": 0.5, "I0": 2.0}), fit)


@pytest.mark.slow
def test_a_pruned_copy_of_a_copy_is_still_the_factorys():
    once = pm.do(sir(observe="incidence", population=5000), {"gamma": 0.5})
    model, changes = described(pm.do(once, {"phi": 9.0}, prune_vars=True))
    assert (changes.held, changes.replaced) == ({"gamma": 0.5, "phi": 9.0}, [])
    assert {v.name for v in model.deterministics} == {v.name for v in sir().deterministics}
    assert not described(sir().copy())[1]


def of_another_model(model, other=sir):
    pm.Potential("outside", -other()["gamma"])


def added_too_late(model):
    copy = pm.do(model, {"gamma": 0.5})
    pm.Potential("late", -copy["beta"])
    return copy


@pytest.mark.parametrize(
    ("extend", "message"),
    [
        ("outside_study", "extend must be a function"),
        (lambda: None, "raised TypeError.*one argument"),
        (lambda model: model["gama"], "raised KeyError"),
        (lambda model: sir(), "must add to the model that it is given"),
        (lambda model: pm.do(model, {"expected": np.ones(14)}), "replaces expected"),
        (lambda model: pm.do(model, {"population": 900.0}), "replaces population"),
        (lambda model: pm.observe(model, {"counts": np.ones(14, int)}), "replaces counts"),
        (lambda m: pm.Poisson("y", m["I"], observed=[1] * 9, dims="date"), "9 values.*has 14"),
        (of_another_model, "uses gamma of another model"),
        (added_too_late, "added late to the model that it was given"),
    ],
)
def test_a_wrong_extension_is_refused(extend, message):
    with pytest.raises(eb.OptionError, match=message):
        sir(extend=extend)


def test_a_copy_that_is_not_returned_gets_a_warning():
    def forgetful(model):
        pm.do(model, {"gamma": 0.5})

    with pytest.warns(eb.EpibayesWarning, match="must return the result"):
        sir(extend=forgetful)


def test_a_factory_keeps_an_option_of_its_own_by_that_name():
    @factory
    def padded(counts, *, extend=0):
        return eb.models.ode_sir(as_counts(counts).extended(extend).to_series(), population=763)

    model = padded(SCHOOL, extend=2)
    assert model.blueprint.options == {"extend": 2}
    assert len(model.blueprint.rebuild(model.blueprint.data).coords["date"]) == 16


@pytest.mark.slow
def test_a_factory_that_calls_another_is_rebuilt_whole(tmp_path):
    @factory
    def half_at_risk(counts, *, population):
        return eb.models.ode_sir(counts, population=population / 2, extend=outside_study)

    def doubled(model):
        pm.Deterministic("doubled", 2 * model["days_ill"])

    fit = eb.fit(half_at_risk(SCHOOL, population=1526, extend=doubled), **SHORT)
    loaded = eb.load(fit.save(tmp_path / "fit.nc"))
    assert loaded.options == {"population": 1526, "extend": doubled}
    assert {"outside_study", "doubled"} <= loaded.model.named_vars.keys()
    assert_follows_the_equations(loaded)


def test_a_factory_that_drops_the_dates_to_come_gives_no_forecast(school_fit):
    @factory
    def complete(counts):
        return eb.models.ode_sir(counts.dropna(), population=763)

    with pytest.raises(eb.OptionError, match="complete does not keep the missing counts"):
        project(Future(complete(SCHOOL), school_fit.posterior, 3, np.random.default_rng(0)))


def test_what_is_exact_for_the_factorys_model_is_not_shown_for_another():
    @factory
    def solved(counts):
        model = eb.models.ode_sir(counts)
        model.blueprint.reporters.append(Reporter(tables={"Exact": len}, exact=True))
        return model

    def titles(extend):
        return list(solved(SCHOOL, extend=extend).blueprint.tables(()))

    assert titles(lambda model: pm.Deterministic("days_ill", 1 / model["gamma"])) == ["Exact"]
    assert titles(outside_study) == titles(lambda model: pm.do(model, {"gamma": 0.5})) == []


def test_the_command_line_and_studies_say_that_they_hold_no_function(run_cli, tmp_path):
    study = '[data]\nexample = "boarding_school"\n[model]\nname = "ode_sir"\nextend = "os.getcwd"\n'
    (tmp_path / "study.toml").write_text(study)
    for command in (
        ("fit", "ode-sir", "boarding_school", "--set", "extend=os.getcwd"),
        ("forecast", "nyc_admissions", "--set", "extend=os.getcwd"),
        ("run", "study.toml"),
    ):
        code, _, error = run_cli(*command)
        assert (code, "hold no code" in " ".join(error.split())) == (2, True), error


@pytest.mark.slow
def test_a_new_process_takes_the_function(saved):
    code = (
        "import sys, epibayes as eb; from test_extending import outside_study as f;"
        "print(eb.load(sys.argv[1], extend=f).model.potentials)"
    )
    path = os.pathsep.join(str(ROOT / folder) for folder in ("", "tests", "tests/fitting"))
    environment = {**os.environ, "PYTHONPATH": path}
    said = subprocess.check_output([sys.executable, "-c", code, saved], env=environment, text=True)
    assert said.strip() == "[outside_study]"


@pytest.mark.slow
def test_a_second_series_of_fixed_length_is_fitted_checked_and_left_out_of_forecasts(tmp_path):
    home = np.random.default_rng(0).poisson(0.2 * SCHOOL.to_numpy())

    def sent_home(model):
        share = pm.Beta("share", 1, 1)
        pm.Poisson("home", share * model["I"], observed=home, dims="date")

    def as_a_stream(model):
        series, mean = as_counts(SCHOOL * 0 + home), pm.Beta("share", 1, 1) * model["I"]
        observation.observe(series, mean, observation.poisson(), name="home", mean_name="at_home")

    for extend in (sent_home, as_a_stream):
        fit = eb.fit(sir(extend=extend), **SHORT)
        # Whatever the path of I, the expected total at home is Gamma(home.sum() + 1, 1).
        total = (fit.posterior["share"] * fit.posterior["I"].sum("date")).values[..., None]
        error = monte_carlo_error(total, "mean").item()
        assert total.mean() == pytest.approx(home.sum() + 1, abs=4 * error)
        assert [finding.check for finding in fit.diagnose().findings].count("coverage") == 2
        assert_follows_the_equations(fit)
        with pytest.raises(eb.OptionError, match="Unknown stream 'home'"):
            fit.forecast(3, stream="home")
        assert "share" in fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
        assert "home" in eb.load(fit.save(tmp_path / "fit.nc"), extend=extend).model.named_vars


@pytest.mark.slow
def test_a_parameter_can_be_set_to_a_function_of_a_new_one(tmp_path, forgotten):
    def by_period(model):
        return pm.do(model, {"gamma": 1 / pm.Gamma("period", mu=3, sigma=0.01)})

    fit = eb.fit(sir(extend=by_period), **SHORT)
    assert gamma(fit.refit(SCHOOL[:12], progress=False)) == pytest.approx(1 / 3, abs=0.003)
    path = fit.save(tmp_path / "fit.nc")
    extension._USED.clear()
    for each in (fit, eb.load(path), eb.load(path, extend=by_period)):
        assert_follows_the_equations(each)
        assert each.report(tmp_path / "report.html").exists()


@pytest.mark.slow
@pytest.mark.parametrize("change", ["observe", "transform"])
def test_other_copies_forecast_and_are_not_rebuilt(change):
    from pymc.model.transform.conditioning import change_value_transforms

    if change == "observe":
        model, fixed = pm.observe(sir(), {"gamma": 0.5}), {"gamma": 0.5}
    else:
        model, fixed = change_value_transforms(sir(), {"gamma": None}), {}
    fit = eb.fit(model, **SHORT)
    assert_follows_the_equations(fit, **fixed)
    assert_predicts_as(sir(priors=fixed), fit)
    with pytest.raises(eb.OptionError, match=r"gamma was (set|changed).*extend="):
        fit.refit(SCHOOL)


@pytest.mark.slow
def test_what_forecasts_cannot_follow_still_fits_and_saves(tmp_path):
    fit = eb.fit(pm.do(sir(), {"S": np.ones(14)}), **SHORT)
    for each in (fit, eb.load(fit.save(tmp_path / "fit.nc"))):
        assert each.summary().loc["gamma", "mean"] == pytest.approx(0.54, abs=0.03)
        for call in (functools.partial(each.forecast, 3), functools.partial(each.refit, SCHOOL)):
            with pytest.raises(eb.OptionError, match=r"S was replaced.*extend="):
                call()


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nuts", "paper"])
def test_the_samplers_coordinates_allow_for_variables_added_and_set(sampler):
    def more(model):
        pm.Normal("apart", 3, 0.5)

    counts, settings = eb.example("nyc_admissions")[:15], SHORT | {"draws": 500}
    model = eb.models.sirh(counts, extend=more)
    for each in (model, pm.do(model, {"gamma": 0.1})):
        row = eb.fit(each, sampler, **settings).summary().loc["apart"]
        assert row["mean"] == pytest.approx(3, abs=4 * 0.5 / row["ess_bulk"] ** 0.5)


@pytest.mark.slow
def test_additions_count_in_a_stochastic_posterior(tiny):
    def survey(model):
        pm.Potential("outside", -0.5 * ((model["beta"] - 2.5) / 0.02) ** 2)
        pm.Binomial("positive", 100, pm.Beta("share", 1, 1), observed=30)

    fit = eb.fit(tiny([1, 2, 1, 0], extend=survey), **SHORT | {"searches": 4, "draws": 400})
    rows, exact = fit.summary(), stats.beta(31, 71)
    assert rows.loc["beta", "mean"] == pytest.approx(2.5, abs=0.01)
    error = exact.std() / rows.loc["share", "ess_bulk"] ** 0.5
    assert rows.loc["share", "mean"] == pytest.approx(exact.mean(), abs=4 * error)
    assert fit.forecast(2).shape == (2, 400, 2)
    assert "positive" in unwrapped(fit)


def test_refit_refuses_a_function_whose_numbers_have_moved_on():
    study = {"mean": 0.3}

    def with_study(model):
        outside_study(model, study["mean"])

    fit = eb.fit(sir(extend=with_study), **SHORT)
    study["mean"] = 0.4
    with pytest.raises(eb.OptionError, match=r"no longer does what it did.*give extend=with_study"):
        fit.refit(SCHOOL)
    assert gamma(fit.refit(SCHOOL, extend=with_study)) == pytest.approx(0.4, abs=0.002)


def test_refit_takes_a_plain_copy_and_refuses_another_initial_value():
    fit = eb.fit(model := sir().copy(), **SHORT)
    assert gamma(fit.refit(SCHOOL)) == pytest.approx(0.542, abs=0.02)
    model.set_initval(model["gamma"], 0.9)
    with pytest.raises(eb.OptionError, match="start or term of gamma was changed"):
        fit.refit(SCHOOL)


def test_a_parameter_cannot_be_set_to_a_function_of_itself():
    with pytest.raises(eb.OptionError, match="sets gamma to a function of itself"):
        sir(extend=lambda model: pm.do(model, {"gamma": model["gamma"] / 2}))
