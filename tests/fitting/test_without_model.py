"""A saved fit can be read where its factory or its solver is not installed."""

import functools
import pickle
import sys

import pytest
from support import ROOT

import epibayes as eb
from epibayes.fitting import saving
from epibayes.models import registry

RELEASED = ROOT / "tests/released/format_1"
CAUSES = {"factory": "its factory, 'theirs', is not defined here", "solver": "conda install"}


@pytest.fixture(autouse=True)
def no_sunode(monkeypatch):
    monkeypatch.setitem(sys.modules, "sunode", None)


def lacking(what, path):
    groups, about = saving.read_fit(path)
    if what == "factory":
        about["factory"] = "theirs"
    else:
        about["options"]["solver"] = "sunode"
    return eb.Fit(groups, about)


@pytest.fixture(scope="module")
def saved(school_fit, tmp_path_factory):
    return school_fit.save(tmp_path_factory.mktemp("saved") / "school.nc")


@pytest.mark.parametrize("what", CAUSES)
def test_it_reads_as_it_did(school_fit, saved, tmp_path, what):
    fit = eb.load(lacking(what, saved).save(tmp_path / "again.nc"))
    assert fit.summary().equals(school_fit.summary())
    assert fit.diagnose() == school_fit.diagnose()
    as_before, _, last_line = str(fit).rpartition("\n")
    assert as_before == str(school_fit)
    assert CAUSES[what] in last_line
    assert all(words in fit._repr_html_() for words in ("cannot be built", "No problem found"))
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)
    with pytest.raises(eb.OptionError, match="Did you mean 'beta'"):
        fit.summary("bet")


@pytest.mark.parametrize("what", CAUSES)
def test_what_needs_the_model_says_why_it_fails(saved, tmp_path, what):
    fit = lacking(what, saved)
    for call in (
        lambda: fit.forecast(3),
        lambda: fit.refit(eb.example("boarding_school")),
        lambda: fit.plot("counts"),
        lambda: fit.plot(forecast=3),
        lambda: fit.report(tmp_path / "report.html", forecast=3),
        lambda: eb.compare_models({"a": fit, "b": fit}),
        fit.prior_sensitivity,
    ):
        with pytest.raises(eb.OptionError, match=f"cannot be built: .*{CAUSES[what]}"):
            call()


def test_its_report_and_plot_show_what_the_draws_allow(tmp_path):
    fit = lacking("solver", RELEASED / "ode_sir.nc")
    page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("conda install", "Sampler diagnostics", "beta"))
    assert fit.plot().axes


@pytest.mark.parametrize("what", CAUSES)
def test_a_released_fit_keeps_its_verdict(tmp_path, what):
    fit = lacking(what, RELEASED / "ode_sir.nc")
    then, verdict = list(fit._about["findings"]), fit.diagnose()
    assert list(verdict.findings[: len(then)]) == then
    # Only a built-in model would have been judged again.
    assert [(f.check, f.level) for f in verdict.findings[len(then) :]] == [("unchecked", "ok")] * (
        what == "solver"
    )
    assert verdict.headline in str(fit)
    assert "beta" in fit._repr_html_()
    _, about = saving.read_fit(fit.save(tmp_path / "again.nc"))
    assert (about["findings"], "checks" in about) == (then, False)


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*.nc")), ids=lambda path: path.stem)
def test_every_released_fit_prints_without_its_factory(path):
    fit = lacking("factory", path)
    assert str(fit).startswith("Saved theirs fit. ")
    assert fit.diagnose().headline in str(fit)


def test_with_no_saved_verdict_it_is_not_called_fine(saved):
    fit = lacking("factory", saved)
    del fit._about["findings"]
    (problem,) = fit.diagnose().problems
    assert (problem.level, problem.check) == ("caution", "unchecked")


def test_the_factory_may_fail_and_may_come_later(school_fit, saved, monkeypatch):
    def needs_a_package(*_, **__):
        raise ImportError("No module named 'solver'")

    fit = lacking("factory", saved)
    assert "not defined here" in str(fit)
    monkeypatch.setitem(registry._REGISTERED, "theirs", needs_a_package)
    assert "theirs raised ImportError" in str(fit)
    monkeypatch.setitem(registry._REGISTERED, "theirs", functools.partial(eb.models.ode_sir))
    assert str(fit) == str(school_fit)
    assert fit.forecast(2).equals(school_fit.forecast(2))
