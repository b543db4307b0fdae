import os
import time

import numpy as np
import pandas as pd
import pytest
from enumeration import filter_exactly
from scipy import optimize, stats

import epibayes as eb
from epibayes.samplers import if2
from epibayes.workflows.particles import searches
from epibayes.workflows.tasks.running import dask_executor

QUICK = {"particles": 300, "iterations": 30, "cooling": 0.2, "walk_sd": 0.05, "seed": 1}


@pytest.fixture(scope="module")
def serial(school):
    return eb.if2(school, starts=6, workers=1, **QUICK)


def test_if2_finds_the_exact_maximum(tiny):
    counts = [1, 1, 2, 1, 1, 0]

    def exact(gamma):
        density = lambda y, h: stats.binom.pmf(y, h, 0.7)  # noqa: E731
        return filter_exactly([(y, 1) for y in counts], 1.4, gamma, density)[0].sum()

    top = -optimize.minimize_scalar(lambda gamma: -exact(gamma), bounds=(0.05, 3)).fun
    model = tiny(counts, priors={"beta": 1.4, "gamma": "Gamma(1, 1)"})
    starts = pd.DataFrame({"gamma": [0.05, 3.0]})
    found = eb.if2(model, starts, iterations=100, walk_sd=0.2, cooling=0.2, seed=1, workers=1)
    assert all(exact(gamma) < top - 0.4 for gamma in starts["gamma"])
    assert all(exact(gamma) > top - 0.02 for gamma in found.table["gamma"])


def test_scattered_starts_agree(serial):
    assert serial.table["log_likelihood"].is_monotonic_decreasing
    assert np.ptp(serial.table["log_likelihood"]) < 1
    assert np.ptp(serial.traces.xs(0, level="iteration")["beta"]) > 1
    assert serial.best["phi"] == 20
    assert serial.diagnose().ok
    assert f"autoregression reaches {serial.benchmark.log_likelihood:.2f}" in repr(serial)


def test_consett_from_scattered_starts(consett):
    assert eb.if2(consett, starts=5, seed=1, workers=1).log_likelihood >= -105


def test_cooling_and_initial_value_steps_add_up_as_stated(monkeypatch):
    """With nothing observed, a coordinate's variance is the sum of its squared steps."""
    model = eb.models.seireir([5, 5, 5, 5], population=1000, process="stochastic")
    process = model.blueprint.process
    process.counts.values[:] = np.nan
    swarms, real = [], if2.ParticleSystem
    monkeypatch.setattr(
        if2, "ParticleSystem", lambda *a, **k: swarms.append(real(*a, **k)) or swarms[-1]
    )
    climb = if2.SearchSettings(
        {"k": (0, np.inf), "eta": (0, 0.9)}, {"k": 0.1, "eta": 0.3}, 20_000, 3, 1e-6
    )
    if2.iterate(process, np.full(len(process.labels), 0.5), climb, np.random.default_rng(1))
    squares = (1e-6 ** (np.arange(12) / 200)) ** 2
    expected = [0.01 * squares.sum(), 0.09 * squares[::4].sum()]
    np.testing.assert_allclose(swarms[-1].survivors[-2:].var(axis=1), expected, rtol=0.04)


def test_a_profile_matches_a_grid_of_filters(school, serial):
    gammas = np.linspace(0.4, 1.0, 7)
    profile = eb.profile_likelihood(
        school, "gamma", gammas, serial.best, starts=1, workers=1, **QUICK
    )
    by_grid = [
        max(
            eb.particle_filter(school, {"beta": b, "gamma": g}, replicates=2, seed=1).log_likelihood
            for b in np.linspace(2, 3.6, 7)
        )
        for g in gammas[1:5]
    ]
    np.testing.assert_array_equal(profile.table.index, gammas)
    np.testing.assert_allclose(profile.table["log_likelihood"].iloc[1:5], by_grid, atol=0.8)
    assert profile.settled
    lower, upper = profile.interval
    assert 0.4 < lower < serial.best["gamma"] < upper < 1
    assert profile.plot().axes[0].get_xlabel() == "gamma"


def test_a_profile_that_is_still_rising_says_so(school):
    slow = {**QUICK, "iterations": 2, "walk_sd": 0.01, "workers": 1}
    profile = eb.profile_likelihood(school, "gamma", [0.5, 0.6, 0.7], {"beta": 0.6}, **slow)
    assert "still climbing" in repr(profile)


def test_figures_and_the_report(serial, tmp_path):
    panels = {kind: len(serial.plot(kind).axes) for kind in ("convergence", "pairs", "simulations")}
    assert panels == {"convergence": 3, "pairs": 4, "simulations": 2}
    page = serial.report(tmp_path / "search.html", forecast=5).read_text(encoding="utf-8")
    assert "The forecast" in page
    assert "autoregression reaches" in page


def test_a_search_resumes_and_grows(school, serial, tmp_path):
    eb.if2(school, starts=3, workers=1, folder=tmp_path, **QUICK)
    written = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    more = eb.if2(school, starts=6, workers=1, folder=tmp_path, **QUICK)
    assert {path: path.stat().st_mtime_ns for path in written} == written
    assert (len(written), len(list(tmp_path.iterdir()))) == (3, 6)
    pd.testing.assert_frame_equal(more.table, serial.table, check_exact=True)


def test_a_hopeless_start_is_reported_and_the_rest_go_on(school):
    starts = pd.DataFrame({"beta": [2, 1e-9], "gamma": [0.5, 90]})
    with pytest.warns(eb.EpibayesWarning, match="1 of 2 searches failed. Start 1: Every particle"):
        found = eb.if2(school, starts, workers=1, **QUICK)
    assert (list(found.table.index), list(found.failures)) == ([0], [1])


@pytest.mark.slow
def test_local_workers_match_a_serial_run(school, serial):
    found = eb.if2(school, starts=6, workers=2, **QUICK)
    pd.testing.assert_frame_equal(found.table, serial.table, check_exact=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_that_loses_a_worker_matches_a_serial_run(
    school, serial, tmp_path, monkeypatch
):
    distributed = pytest.importorskip("distributed")
    marker, climb = tmp_path / "killed", if2.search_and_score
    doomed = serial.traces.loc[(3, 0), "beta"]

    def dies_once(**arguments):
        if arguments["start"][0] == doomed and not marker.exists():
            marker.write_text(str(os.getpid()))
            time.sleep(0.1)
            os._exit(1)
        return climb(**arguments)

    monkeypatch.setattr(searches, "search_and_score", dies_once)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, local_directory=tmp_path, **options) as cluster,
        dask_executor(cluster.scheduler_address) as executor,
    ):
        found = eb.if2(school, starts=6, executor=executor, **QUICK)
    assert int(marker.read_text()) != os.getpid()
    pd.testing.assert_frame_equal(found.table, serial.table, check_exact=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": {"beta": (3, 1)}}, r"a number or \(low, high\)"),
        ({"start": {"beta": 0}}, "beta cannot start at 0"),
        ({"start": {"phi": (1, 5)}}, "phi is held fixed"),
        ({"walk_sd": {"phi": 0.1}}, "phi is fixed by the model"),
        ({"walk_sd": 0}, "nothing to search for"),
        ({"cooling": 2}, "cooling must be at most 1"),
        ({"folder": "kept"}, "Give a seed with folder"),
    ],
)
def test_bad_settings_are_named(school, options, message):
    with pytest.raises(eb.OptionError, match=message):
        eb.if2(school, **options)
