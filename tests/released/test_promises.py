"""What was written against, or saved by, release 0.1.0 still works.

The files here were made by that release. Never make them again.
"""

import importlib
import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import epibayes as eb
from epibayes.cli.main import cli
from epibayes.fitting.recording import for_each_draw

FORMAT_1 = Path(__file__).with_name("format_1")
CALLS = json.loads(Path(__file__).with_name("calls.json").read_text())
FITS = json.loads((FORMAT_1 / "fits.json").read_text())


def resolve(name):
    *path, last = name.split(".")
    home = eb.Fit if path == ["Fit"] else importlib.import_module(".".join(["epibayes", *path]))
    return getattr(home, last)


@pytest.mark.parametrize("name", [name for name in CALLS if " " not in name])
def test_released_arguments_are_still_taken(name):
    value, then = resolve(name), CALLS[name]
    assert value is not None
    if then["by_place"] or then["by_name"]:
        now = inspect.signature(value).parameters
        by_place = [key for key, item in now.items() if item.kind is item.POSITIONAL_OR_KEYWORD]
        assert by_place[: len(then["by_place"])] == then["by_place"]
        assert set(then["by_name"]) <= set(now)


@pytest.mark.parametrize("name", [name for name in CALLS if " " in name])
def test_released_flags_are_still_taken(name):
    command = cli.get_command(None, name.split()[1])
    flags = {flag for item in command.params for flag in (*item.opts, *item.secondary_opts)}
    assert set(CALLS[name]["by_name"]) <= flags


@pytest.fixture(scope="module", params=FITS)
def saved(request):
    return eb.load(FORMAT_1 / f"{request.param}.nc"), FITS[request.param]


def test_every_released_factory_has_a_saved_fit():
    kept = {eb.load(path)._about["factory"] for path in FORMAT_1.glob("*.nc")}
    assert {f"models.{name}" for name in kept} == {
        name for name in CALLS if name.startswith("models.") and name.count(".") == 1
    }


def test_a_saved_fit_keeps_the_model_that_made_it(saved):
    fit, then = saved
    model, stored = fit.model, fit.groups
    assert {name: str(p.prior) for name, p in fit.blueprint.parameters.items()} == then["priors"]
    assert {rv.name for rv in model.free_RVs} == set(fit.free_names)
    checks = [(variable, stored["posterior"][variable.name]) for variable in model.deterministics]
    for rv in model.observed_RVs if "log_likelihood" in stored else ():
        density = pm.logp(rv, model.rvs_to_values[rv], warn_rvs=False)
        checks.append((density, stored["log_likelihood"][rv.name]))
    assert checks or fit.blueprint.process is not None
    found = for_each_draw(model, [graph for graph, _ in checks], fit.posterior) if checks else ()
    for values, (_, wanted) in zip(found, checks, strict=True):
        # The solver's steps differ by processor, within its tolerance.
        np.testing.assert_allclose(values, wanted, rtol=1e-3, atol=1e-3, err_msg=wanted.name)


def test_a_saved_fit_summarises_and_forecasts_as_it_did(saved):
    fit, then = saved
    means = fit.summary()["mean"]
    assert len(means) == then["rows"]
    assert means[list(then["means"])].to_dict() == pytest.approx(then["means"])
    assert list(fit.tables) == then["tables"]
    assert fit.diagnose().headline in str(fit)
    ahead, (low, _, high) = fit.forecast(3), then["forecast"]
    assert [str(date)[:10] for date in ahead["date"].values] == then["dates"]
    median = ahead.median(("chain", "draw")).values
    assert ((low <= median) & (median <= high)).all()


def test_a_saved_study_continues_from_its_rolling_folder(tmp_path, no_compiling):
    folder = shutil.copytree(FORMAT_1 / "rolling", tmp_path / "rolling")
    report, run = eb.run_study(FORMAT_1 / "study.toml", out=folder)
    assert (folder / "day-0015.nc").read_bytes() == (FORMAT_1 / "rolling/day-0015.nc").read_bytes()
    now, then = (pd.read_csv(path / "intervals.csv") for path in (folder, FORMAT_1 / "rolling"))
    assert list(now) == list(then)
    np.testing.assert_allclose(now["mean"], then["mean"], rtol=1e-6)
    assert list(run.fits) == [15]
    assert "as release 0.1.0 read it" in report.read_text(encoding="utf-8")


def test_a_factory_written_as_that_release_showed_it(tmp_path):
    from epibayes.compiling.graphs import as_data
    from epibayes.data.counts import as_counts
    from epibayes.models import observation
    from epibayes.models.blueprint import Blueprint, factory, start_model
    from epibayes.models.parameters import Parameter, declare, with_priors

    @factory
    def level(counts, *, priors=None):
        defaults = {"rate": Parameter("counts a day", eb.Prior("Gamma", 2, 4))}
        series, parameters = as_counts(counts), with_priors(defaults, priors)
        with start_model(Blueprint("Level", series, parameters)) as model:
            expected = declare("rate", parameters["rate"]) * as_data(np.ones(len(series)))
            observation.observe(series, expected, observation.poisson())
        return model

    fit = eb.load(eb.fit(level([9, 12, 7, 12]), seed=1).save(tmp_path / "level.nc"))
    # The posterior is Gamma(2 + 40, 4 + 4), and 8,000 new counts have a standard error of 0.04.
    assert float(fit.forecast(2).mean()) == pytest.approx(42 / 8, abs=0.2)


def test_a_saved_renewal_fit_keeps_its_walk_its_noise_and_its_damping():
    fit = eb.load(FORMAT_1 / "renewal.nc")
    kept = {"zeros": "observed", "robust": False, "local_scale": False, "damping": 0.8}
    assert fit.blueprint.options.items() >= kept.items()
    ahead, today = fit.project(7, seed=1)["R"][..., -1], fit.posterior["R_today"]
    scores = (np.log(ahead) - 0.8 * np.log(today)) / fit.posterior["walk_sd"]
    sd = np.sqrt((1 - 0.8**2) / (1 - 0.8 ** (2 / 7)) / 7)
    assert float(scores.std()) == pytest.approx(sd, rel=4 / np.sqrt(2 * scores.size))
    assert "residuals" in {finding.check for finding in fit.diagnose().findings}


@pytest.mark.parametrize("name", ["renewal_with_gaps", "renewal_by_month"])
def test_a_fit_of_a_later_release_keeps_its_model(name):
    """Releases 0.3.0 and 0.4.0 made these files, in the same format."""
    fit = eb.load(FORMAT_1 / "later" / f"{name}.nc")
    counts = fit.model["counts"]
    graphs = [fit.model["R"], pm.logp(counts, fit.model.rvs_to_values[counts], warn_rvs=False)]
    r, densities = for_each_draw(fit.model, graphs, fit.posterior)
    np.testing.assert_allclose(r, fit.posterior["R"], rtol=1e-6)
    np.testing.assert_allclose(densities, fit.groups["log_likelihood"]["counts"], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "rtol"),
    [("nowcast", 1e-6), ("renewal_of_a_triangle", 1e-6), ("renewal_without_feedback", 1e-3)],
)
def test_a_fit_of_a_triangle_keeps_its_model(name, rtol):
    """Releases 0.7.0 and 0.7.1 made these files. The last rests on an optimiser's end point."""
    fit = eb.load(FORMAT_1 / "later" / f"{name}.nc")
    graphs = [fit.model["nowcast"], fit.model["reports_by_delay"]]
    means, densities = for_each_draw(fit.model, graphs, fit.posterior)
    np.testing.assert_allclose(means, fit.posterior["nowcast"], rtol=rtol)
    # The last date has one cell, whose log-likelihood is 0 but for rounding.
    stored = fit.groups["log_likelihood"]["reports_by_delay"]
    np.testing.assert_allclose(densities, stored, rtol=1e-4, atol=1e-9)
    assert (fit.nowcast() >= fit.blueprint.data.latest().to_numpy()[:, 0]).all()
