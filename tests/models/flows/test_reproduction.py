"""R0 and Rt in the models of flows: their values, their names, and the peak of several waves."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from simulations import AGES, CONTACTS, SEIR, daily, seir, seir_onsets

import epibayes as eb
from epibayes.compiling.interpreter import evaluate
from epibayes.errors import quietly
from epibayes.models.components.draws import labelled
from epibayes.models.extending.adapting import described

CASES = daily(np.round(seir_onsets(lambda t: 0.5, 30)))
QUICK = {"seed": 1, "draws": 100, "tune": 100, "chains": 2, "searches": 0, "progress": False}


def at(model, names, **values):
    return evaluate([model[n] for n in names], {model[n]: np.asarray(v) for n, v in values.items()})


def with_flows(groups=None, **flows):
    return eb.Compartments(SEIR.states, SEIR.to_dict()["flows"] | flows, groups)


def said(model, names, **values):
    draws = {
        n: np.asarray(v)[None, None] for n, v in zip(names, at(model, names, **values), strict=True)
    }
    return " ".join(
        x for r in model.blueprint.reporters for x in r.headlines(labelled(model, draws))
    )


def test_rt_follows_walks_change_points_covariates_and_steps():
    system = with_flows(infection=("S", "E", "beta * x * (1 - 0.5 * (t > 20)) * I / N"))
    options = {"varying": {"beta": "random_walk"}, "change_points": {"gamma": [CASES.index[8]]}}
    x = pd.Series([1.2, 0.7], CASES.index[[0, 14]], name="x")
    model = seir(CASES, {"gamma": "Gamma(2, 10)"}, compartments=system, covariates=x, **options)
    values = {"beta": 0.9, "beta_walk": [0.1, -0.2, 0.3, 0.1, 0.2], "gamma": [0.2, 0.3]}
    r0, rt, s, beta = at(model, ["R0", "Rt", "S", "beta_t"], **values)
    day = np.arange(30)
    known = np.where(day < 14, 1.2, 0.7) * np.where(day < 20, 1, 0.5) / np.where(day < 8, 0.2, 0.3)
    np.testing.assert_allclose(rt, beta * known * s / 1e6)
    assert r0 == pytest.approx(0.9 * 1.2 / 0.2)
    assert model.blueprint.with_role("Rt") == "Rt"


def test_with_groups_rt_is_the_eigenvalue_on_each_date():
    sizes, gamma = np.array([2e4, 3e4, 5e4]), np.array([0.2, 0.3, 0.25])
    model = eb.models.compartmental(
        CASES,
        compartments=with_flows(AGES, infection=("S", "E", "beta * contact(I / N)")),
        population=sizes,
        contacts=CONTACTS,
        observe="onset",
        initial={"I": 10, "R": [0, 0, 2e4]},
        priors={"beta": "LogNormal(0, 1)", "sigma": 0.5, "gamma": list(gamma)},
    )
    r0, rt, s = at(model, ["basic_reproduction_number", "Rt", "S"], beta=1.2)
    matrices = 1.2 * np.c_[sizes, s].T[:, :, None] * CONTACTS / (sizes * gamma)
    np.testing.assert_allclose([r0, *rt], np.linalg.eigvals(matrices).real.max(axis=1), rtol=1e-7)
    assert "R0" not in model.named_vars


def test_rt_is_1_at_an_endemic_equilibrium_with_saturation():
    flows = {"infection": ("S", "E", "beta * I / (N + 30 * I)"), "waning": ("R", "S", "0.2")}
    (rt,) = at(seir(daily([5] * 400), compartments=with_flows(**flows)), ["Rt"], beta=0.9)
    assert rt[0] > 4
    assert rt[-1] == pytest.approx(1, abs=1e-5)


def test_the_second_strain_of_seireir_sets_rt_once_it_arrives():
    model = eb.models.seireir(CASES, population=1e6, second_strain=CASES.index[10])
    values = {"beta_o": 0.4, "mu_EI_o": 0.5, "mu_IR_o": 0.2, "eta": 0.6}
    values |= {"beta_b": 0.9, "beta_r": 0.3, "mu_EI_b": 0.5, "mu_IR_b": 0.1}
    r0, rt, s, ro = at(model, ["R0", "Rt", "S", "Ro"], **values)
    assert r0 == pytest.approx(2)
    np.testing.assert_allclose(rt, np.r_[2 * s[:10], (9 * s + 3 * ro)[10:]] / 1e6, rtol=1e-7)
    alone = eb.models.seireir(CASES, population=1e6).blueprint
    assert "infected: Eo and Io. Flows taken as new infections: infection_o." in alone.offered["Rt"]


def test_seapird_keeps_r0_for_its_recovered():
    model = eb.models.seapird(CASES, population=1e6)
    values = {"beta": 0.3, "alpha": 0.25, "mu_EI": 1.0, "mu_PI": 0.5, "mu_AR": 0.2, "mu_IR": 0.1}
    values |= {"mu_ID": 0.025, "E0": 5.0, "A0": 5.0, "P0": 5.0}
    found = at(model, ["basic_reproduction_number", "R0"], **values)
    assert found == pytest.approx([0.3 * (0.25 * 5 + 0.75 * (2 + 8)), 0])


def test_flows_with_no_reproduction_number_say_so():
    model = seir(CASES, compartments=with_flows(infection=("S", "E", "beta * I**0.97 / N")))
    assert not {"R0", "Rt"} & {*model.named_vars}
    assert "No reproduction number is recorded, since 'I ** 0.97' is" in model.blueprint.notes[-1]


def test_delayed_counts_say_little_of_the_last_days():
    model = seir(CASES, varying={"beta": "random_walk"}, delay=[0, 0.1, 0.1, 0.2, 0.6])
    assert model.blueprint.uninformed_from == CASES.index[-4]
    text = said(model, ["R0", "Rt", "peak_day", "peak_infected"], beta=0.5, beta_walk=np.zeros(5))
    (s,) = at(model, ["S"], beta=0.5, beta_walk=np.zeros(5))
    assert f"Its value on 2023-01-27 is {2.5e-6 * s[-5]:.2f}," in text
    assert "still to come is over 99%. That holds beta at its last value" in text
    assert seir(CASES, delay=[0, 0, 1]).blueprint.uninformed_from is None


@pytest.mark.slow
@pytest.mark.parametrize("days", [60, 900])
def test_the_peak_is_that_of_the_highest_wave(days):
    """Waves some weeks wide, in a search whose first steps would be up to 20 days apart."""
    seasonal = "beta * (1 + 0.6 * sin(t / 9)) * (1 + 0.05 * sin(t / 150)) * I / N"
    system = with_flows(infection=("S", "E", seasonal), waning=("R", "S", "0.02"))
    model = seir(daily([5] * days), compartments=system)
    for beta in (0.24, 0.27, 0.3, 0.4):
        rates, times = {"beta": beta, "sigma": 1 / 3, "gamma": 0.2}, np.arange(0, days + 365, 0.02)
        path = eb.solve(system, rates, {"S": 1e6 - 20, "I": 20}, times)["I"].values
        day, size = at(model, ["peak_day", "peak_infected"], beta=beta)
        assert day == pytest.approx(times[path.argmax()] - 1, abs=0.05)
        assert size == pytest.approx(path.max(), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("process", ["ode", "stochastic"])
def test_rt_goes_on_into_scenarios(process, tmp_path):
    options = {
        "varying": {"beta": "random_walk"},
        "initial": {"E": 10, "I": 20, "R": "LogNormal(9, 1)"},
    }
    few = {"particles": 64, "thin": 1} if process == "stochastic" else {}
    with quietly():
        fit = eb.fit(seir(CASES, process=process, **options), **QUICK, **few)
    fit = eb.load(fit.save(tmp_path / "fit.nc"))
    assert fit.model is not None

    def stay(gamma):
        return 1 / gamma if process == "ode" else -1 / np.expm1(-gamma)

    r0 = fit.posterior["basic_reproduction_number"]
    assert np.allclose(r0, fit.posterior["beta"] * stay(0.2))
    faster = eb.Scenario({"gamma": 2, "beta": 0.7}, start="2023-02-03")
    for paths, gamma in [
        (fit.posterior, 0.2),
        (fit.project(4), 0.2),
        (fit.project(4, scenario=faster), np.array([0.2, 0.2, 0.4, 0.4])),
    ]:
        np.testing.assert_allclose(paths["Rt"], paths["beta_t"] * paths["S"] / 1e6 * stay(gamma))
    page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Effective reproduction number over time" in page
    # Only the notes have it, where they give the name for priors.
    assert re.sub(r"base64,[^>]*", "", page).count("R0") == 1


@pytest.mark.slow
def test_a_search_does_not_show_the_people_in_r_as_r0():
    model = seir(CASES, process="stochastic", initial={"E": 10, "I": 20, "R": "LogNormal(9, 1)"})
    search = eb.if2(model, starts=2, particles=64, iterations=2, seed=1, workers=1, progress=False)
    assert "R0" in search.best
    assert "R at start" in str(search)
    assert "R0" not in str(search)
    assert "R at start" in [axes.get_title("left") for axes in search.plot().axes]
    assert "R at start" in [axes.get_xlabel() for axes in search.plot("pairs").axes]


def own_numbers(model):
    pm.Deterministic("R0", 2 * model["beta"])
    pm.Deterministic("Rt", 3 * model["beta"])


def test_a_programs_own_r0_takes_the_name(tmp_path):
    model = seir(CASES)
    with quietly():
        before = eb.fit(model, **QUICK)
        with model:
            own_numbers(model)
        fits = [eb.fit(model, **QUICK), eb.fit(seir(CASES, extend=own_numbers), **QUICK)]
    fits += [eb.load(fit.save(tmp_path / "fit.nc")) for fit in fits]
    for fit in fits:
        assert np.allclose(fit.posterior["R0"], 2 * fit.posterior["beta"])
        assert "reproduction number" not in str(fit)
        assert "Rt" not in fit.project(2)
    for fit in (before, eb.load(before.save(tmp_path / "before.nc"))):
        assert fit.summary().loc["R0", "mean"] == pytest.approx(2.5, abs=0.05)
        assert "The effective reproduction number, Rt, on 2023-01-31 is 2.4" in str(fit)
        ahead = fit.project(5)
        assert np.allclose(ahead["Rt"], fit.posterior["R0"] * ahead["S"] / 1e6)


def with_own_numbers(model, copy_with):
    with copy_with(model, {"I0": 20.0}) as copy:
        own_numbers(copy)
    return copy


@pytest.mark.parametrize("copy_with", [pm.do, pm.observe])
@pytest.mark.parametrize("process", ["ode", "stochastic"])
def test_the_names_are_free_in_pymcs_copies_too(process, copy_with):
    options = {"initial": {"I": "LogNormal(3, 1)"}, "process": process}
    model = seir(CASES, **options)
    extended = seir(CASES, extend=lambda given: with_own_numbers(given, copy_with), **options)
    for copy in (with_own_numbers(model, copy_with), extended):
        assert at(copy, ["R0", "Rt"], beta=0.5) == [1, 1.5]
        assert not described(copy)[0].blueprint.offered
        with pytest.raises(ValueError, match="R0 already exists"), copy:
            own_numbers(copy)
    stay = 5 if process == "ode" else 1 / (1 - np.exp(-0.2))
    assert at(model, ["R0"], beta=0.5, I0=20.0)[0] == pytest.approx(0.5 * stay, rel=1e-3)
    assert described(copy_with(model, {"I0": 20.0}))[0].blueprint.offered.keys() == {"R0", "Rt"}


def test_setting_our_r0_is_not_taken_for_a_new_variable():
    assert described(pm.do(seir(CASES), {"R0": 2.0}))[1].replaced == ["R0"]


def test_a_prior_can_be_put_on_a_new_r0_or_evidence_on_ours():
    def by_r0(model):
        return pm.do(model, {"beta": 0.2 * pm.LogNormal("R0", 1, 0.3)})

    model = seir(CASES, extend=by_r0)
    assert at(model, ["Rt"], R0=np.float64(3))[0][0] == pytest.approx(3, abs=1e-3)
    model = seir(CASES, extend=lambda model: pm.Normal("study", model["R0"], 0.1, observed=2.4))
    assert model.dlogp() is not None


def test_the_people_in_r_at_the_start_are_not_shown_as_r0(tmp_path):
    with quietly():
        fit = eb.fit(seir(CASES, initial={"I": 20, "R": "LogNormal(3, 1)"}), **QUICK)
    assert {"R0", "basic_reproduction_number"} <= {*fit.summary().index}
    assert "hardly move R at start" in str(fit.diagnose())
    titles = [axes.get_title("left") for axes in fit.plot("priors").axes]
    for shown in (str(fit), fit._repr_html_(), str(titles), str(eb.load(fit.save(tmp_path / "f")))):
        assert "R at start" in shown
        assert "R0" not in shown
