"""Dask clusters on this machine: workers in another folder, no workers, and no scheduler."""

import os
import time
from pathlib import Path

import pandas as pd
import pytest

import epibayes as eb
from epibayes.workflows.tasks import cluster as watching
from epibayes.workflows.tasks.running import run_tasks

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
TINY = {"draws": 20, "tune": 30, "chains": 2}


def slept(seconds):
    time.sleep(seconds)
    return seconds


@pytest.fixture(scope="module")
def elsewhere(tmp_path_factory):
    """A client whose worker is in a folder of its own, which must stay empty."""
    folder = tmp_path_factory.mktemp("worker")
    with distributed.Client(n_workers=1, set_as_default=False, **LOCAL) as client:
        client.run(os.chdir, str(folder))
        yield client
    assert not list(folder.iterdir())


@pytest.fixture
def empty(monkeypatch):
    """A cluster with no workers, and its client, which soon loses patience."""
    monkeypatch.setattr(watching, "_NOTICE", 0.0)
    monkeypatch.setattr(watching, "_PATIENCE", 1.5)
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "3s"}),
        distributed.LocalCluster(n_workers=0, processes=False, protocol="tcp", **LOCAL) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield cluster, client


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::epibayes.errors.EpibayesWarning")
def test_a_study_of_regions_needs_no_shared_folder(elsewhere, run_cli):
    deaths = eb.example("nyc_deaths")[:45].cumsum()
    states = pd.DataFrame({"Ohio": deaths, "Utah": deaths // 2})
    states.rename_axis(columns="Province_State").stack().rename("n").to_csv("deaths.csv")
    Path("p.csv").write_text("state,policy,date\nOhio,bars,2020-03-20\nUtah,bars,2020-03-22\n")
    flags = ["--data=deaths.csv", "--data=policies=p.csv", "--out=out"]
    flags += [
        f"--scheduler={elsewhere.scheduler.address}",
        *(f"--{k}={v}" for k, v in TINY.items()),
    ]
    code, _, said = run_cli("run", "us_states", *flags)
    assert code == 0, said
    effects = pd.read_csv("out/policy_effects.csv", index_col="region")
    assert effects["date"].to_dict() == {"Ohio": "2020-03-20", "Utah": "2020-03-22"}

    how = {"options": {"policies": "p.csv"}, "fit_options": TINY, "executor": elsewhere}
    fitted = eb.fit_regions("death_deconvolution", {"Utah": deaths.diff()[1:]}, out="one", **how)
    assert not fitted.failures
    assert eb.load("one/Utah/posterior.nc").options["policies"] == {"bars": ["2020-03-22"]}


def test_a_worker_need_not_have_the_users_module(elsewhere):
    assert run_tasks(slept, {"a": {"seconds": 0}}, executor=elsewhere).results == {"a": 0}


def test_no_workers_get_a_warning_and_then_an_error(empty, daily):
    with (
        pytest.warns(eb.EpibayesWarning, match="has no workers. Waiting up to 1.5 s"),
        pytest.raises(eb.DataError, match=r"no workers for 1\.5 s.*EPIBAYES_CLUSTER_WAIT"),
    ):
        eb.fit_regions("poisson_sir", daily, executor=empty[1])


def test_an_adaptive_cluster_is_waited_for(empty):
    cluster, client = empty
    cluster.adapt(minimum=0, maximum=1, interval="3s")
    with pytest.warns(eb.EpibayesWarning, match="has no workers"):
        assert run_tasks(slept, {"a": {"seconds": 0}}, executor=client).results == {"a": 0}


@pytest.mark.filterwarnings("ignore::epibayes.errors.EpibayesWarning")
def test_a_lost_scheduler_is_named_and_finished_tasks_are_kept(empty, tmp_path):
    cluster, client = empty
    cluster.scale(1)
    tasks = {n: {"seconds": 0.5 + n / 100} for n in range(4)}

    def close_the_scheduler(_, result):
        cluster.sync(cluster.scheduler.close)
        return result

    done = run_tasks(slept, tasks, executor=client, folder=tmp_path, receive=close_the_scheduler)
    assert done.results
    assert done.failures.keys() == tasks.keys() - done.results.keys() != set()
    again = run_tasks(slept, tasks, executor=client, folder=tmp_path)
    assert again.resumed == list(done.results)
    assert all("was lost" in why for why in (*done.failures.values(), *again.failures.values()))


def test_a_slip_in_the_wait_is_named(empty, monkeypatch):
    monkeypatch.setenv("EPIBAYES_CLUSTER_WAIT", "soon")
    with pytest.raises(eb.OptionError, match="must be a number of seconds"):
        run_tasks(slept, {0: {"seconds": 0}}, executor=empty[1])
