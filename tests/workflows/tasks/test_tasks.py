import datetime
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import click
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from epibayes.cli.common import executor_options
from epibayes.data.counts import as_counts
from epibayes.errors import DataError, OptionError
from epibayes.workflows.tasks.running import run_tasks

CALLS = []


def echo(value):
    CALLS.append(value)
    if isinstance(value, str) and value == "bad":
        raise DataError("No counts.")
    return value


def total(counts):
    return counts.values.sum()


def test_a_failure_is_reported_and_tried_again_while_the_rest_resume(tmp_path):
    tasks = {"a": {"value": 1}, "b": {"value": "bad"}, ("c", 1): {"value": None}}
    first = run_tasks(echo, tasks, workers=1, folder=tmp_path)
    CALLS.clear()
    with ThreadPoolExecutor(2) as pool:
        second = run_tasks(echo, tasks, executor=pool, folder=tmp_path)
    assert first.results == second.results == {"a": 1, ("c", 1): None}
    assert first.failures == second.failures == {"b": "No counts."}
    assert (CALLS, second.resumed) == (["bad"], ["a", ("c", 1)])


def test_other_inputs_and_damaged_files_are_run_again(tmp_path):
    def run(*values):
        return run_tasks(total, {0: {"counts": as_counts(values)}}, folder=tmp_path)

    assert run(1, 2, 3).results == {0: 6}
    assert run(1, 2, 4).results == {0: 7}
    assert run(1, 2, 3).resumed == [0]
    for path in tmp_path.iterdir():
        path.write_text('["array", "AAAA"]')
    again = run(1, 2, 3)
    assert (again.results, again.resumed) == ({0: 6}, [])


def test_results_come_back_from_disk_as_they_were(tmp_path):
    frame = pd.DataFrame(
        {
            "x": [0.1, np.nan],
            "where": ["01", "=b"],
            "n": pd.array([1, None], dtype="Int64"),
            "day": pd.to_datetime(["2020-01-01", None]),
        },
        index=pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["k", None]),
    )
    series = pd.Series([1.0, 2.0], pd.to_datetime(["2020-01-01", "2020-01-02"]), name="cases")
    series.attrs["notes"] = ["one"]
    plain = {1: (-np.inf, datetime.date(2020, 1, 1)), "t": [pd.Timestamp("2020-01-01"), True]}
    tasks = {0: {"value": [frame, series, np.eye(2, dtype=np.int32), plain]}}
    run_tasks(echo, tasks, folder=tmp_path)
    again = run_tasks(echo, tasks, folder=tmp_path)
    assert again.resumed == [0]
    read = again.results[0]
    pd.testing.assert_frame_equal(read[0], frame)
    pd.testing.assert_series_equal(read[1], series)
    np.testing.assert_array_equal(read[2], np.eye(2, dtype=np.int32), strict=True)
    assert (read[1].attrs, read[3]) == (series.attrs, plain)


def test_bad_arguments_are_named(tmp_path):
    with pytest.raises(OptionError, match="executor must be"):
        run_tasks(echo, {}, executor="dask")
    with pytest.raises(OptionError, match="workers must be at least 1"):
        run_tasks(echo, {}, workers=0)
    with pytest.raises(OptionError, match="cannot be told from others"):
        run_tasks(lambda: 1, {0: {}}, folder=tmp_path)


SCRIPT = """
import os
from epibayes.workflows.tasks.running import run_tasks

def square(n):
    if n == 3:
        os._exit(1)
    return n * n, os.getpid()

done = run_tasks(square, {n: {"n": n} for n in range(6)}, workers=2)
assert os.getpid() not in [pid for _, pid in done.results.values()]
print([value for value, _ in done.results.values()], done.failures)
"""


def test_a_script_needs_no_main_guard_and_outlives_a_dead_worker(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    ran = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert ran.stdout.startswith("[0, 1, 4, 16, 25] {3: 'Its worker process died")
    assert ran.stdout.count("\n") == 1


def test_command_options():
    @click.command()
    @click.option("--name")
    @executor_options
    def command(name, executor, workers):
        click.echo(f"{name} {executor} {workers}")

    assert CliRunner().invoke(command, ["--workers", "3", "--name", "a"]).output == "a None 3\n"
    both = CliRunner().invoke(command, ["--workers", "3", "--scheduler", "nonsense://"])
    assert "Give --scheduler or --workers" in both.output
