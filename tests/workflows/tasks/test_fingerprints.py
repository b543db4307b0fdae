"""What makes a task another task: the user's code, and the files that it names."""

import os
import subprocess
import sys
import types

import pandas as pd
import pytest

import epibayes as eb
from epibayes.workflows.tasks.fingerprints import Fingerprints

SOURCE = """
import dataclasses, functools, logging, re, threading
import numpy as np
from scipy import stats
from epibayes.authoring import Forecast, Forecaster, factory
import helpers

SCALE, WEIGHTS, KINDS = 2.0, np.array([1, 2]), {"a", "b", "c"}
INTERVAL, NAME = stats.gamma(3.5), re.compile("x+")
LOG, LOCK, CALLS = logging.getLogger("mine"), threading.Lock(), []
UNUSED = 1

@functools.cache
def helper(n):
    return helper(n - 1) if n else [SCALE * w for w in WEIGHTS]

def scaled(by):
    return lambda x: by * x

double = scaled(2)

class Part:
    floor = 0.25

    @property
    def size(self):
        return 11

@factory(loo=True)
def mine(counts, *, shift=7):
    from later import LATE
    CALLS.append(shift)
    with LOCK:
        LOG.info(open("weights.csv").read())
    return helper(1), double(3), Part().size, helpers.rate(), INTERVAL, NAME, KINDS, LATE

@dataclasses.dataclass(frozen=True)
class Mean(Forecaster):
    days: int = 9

    def forecast(self, regions, horizons, seed):
        return Forecast({name: np.full((5, horizons), 40) for name in regions})
"""
FILES = {
    "mine.py": SOURCE,
    "helpers.py": "RATE = 0.125\ndef rate():\n    return RATE\ndef spare():\n    return 'idle'\n",
    "later.py": "LATE = 'soon'\n",
    "weights.csv": "w\n0.75\n",
}


@pytest.fixture
def key_after(tmp_path, monkeypatch):
    """Return the hash of the factory and the forecaster, as a notebook holds them after an edit."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def key(old="", new=""):
        assert not old or sum(text.count(old) for text in FILES.values()) == 1
        for name, text in FILES.items():
            (tmp_path / name).write_text(text.replace(old, new))
        cell = types.ModuleType("__main__")
        try:
            exec(SOURCE.replace(old, new), vars(cell))
            return Fingerprints().of([cell.mine, cell.Mean()])
        finally:
            for name in ("helpers", "later"):
                sys.modules.pop(name, None)

    return key


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *(("double(3)", "double(4)"), ("shift=7", "shift=8"), ("loo=True", "loo=False")),
        *(("2.0", "2.5"), ("[1, 2]", "[1, 3]"), ('"c"', '"d"'), ("3.5", "4.5"), ("x+", "x*")),
        *(("SCALE * w", "SCALE + w"), ("scaled(2)", "scaled(3)"), ("0.25", "0.5"), ("11", "12")),
        *(("0.125", "0.5"), ("soon", "never"), ("0.75", "0.5"), ("= 9", "= 8"), ("40", "41")),
    ],
)
def test_an_edit_to_what_the_code_uses_makes_another_task(key_after, old, new):
    assert key_after(old, new) != key_after()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("UNUSED = 1", "UNUSED = 2\n\n# All that follows moves down."),
        ("idle", "busy"),
        ("Lock(), []", "Lock(), [7]"),
    ],
)
def test_any_other_edit_does_not(key_after, old, new):
    assert key_after(old, new) == key_after()


@pytest.mark.slow
def test_a_new_process_that_imports_the_code_finds_the_same_task(key_after):
    here = key_after()
    code = (
        "import mine; from epibayes.workflows.tasks.fingerprints import Fingerprints\n"
        "print(Fingerprints().of([mine.mine, mine.Mean()]))"
    )
    environment = {**os.environ, "PYTHONHASHSEED": "7"}
    there = subprocess.check_output([sys.executable, "-c", code], text=True, env=environment)
    assert there.strip() == here


def test_a_file_counts_by_its_content_and_counts_by_their_attrs(tmp_path):
    def key(value):
        return Fingerprints().of({"options": {"tables": [value]}})

    (tmp_path / "copy").mkdir()
    for folder in (tmp_path, tmp_path / "copy"):
        (path := folder / "w.csv").write_text("1")
    before = key(path)
    assert before == key(str(tmp_path / "w.csv"))
    path.write_text("2")
    assert key(path) == key(str(path)) != before

    counts = pd.Series([1.0, 2.0])
    before, counts.attrs["population"] = key(counts), 5
    assert key(counts) != before


def test_an_edited_forecaster_is_run_again(daily, tmp_path):
    def median(value):
        class Fixed(eb.authoring.Forecaster):
            def forecast(self, regions, horizons, seed):
                return eb.authoring.Forecast({name: [[value] * horizons] for name in regions})

        run = eb.backtest(daily["Up"], Fixed(), origins=1, horizons=1, out=tmp_path, seed=1)
        return run.forecasts["q0.5"].iloc[0], len(run.resumed)

    assert [median(5), median(6), median(5)] == [(5, 0), (6, 0), (5, 1)]


RELOADING = """
import importlib, pathlib, sys
from epibayes.workflows.tasks.running import run_tasks

sys.dont_write_bytecode = True
for scale in (2, 3):
    pathlib.Path("edited.py").write_text(f"SCALE = {scale}\\ndef times(n): return SCALE * n")
    importlib.invalidate_caches()
    edited = importlib.reload(importlib.import_module("edited"))
    tasks = {n: {"n": n} for n in (1, 2)}
    print(run_tasks(edited.times, tasks, workers=2, folder="kept", progress=False).results)
"""


def test_workers_that_stay_do_not_run_the_code_from_before_an_edit(tmp_path):
    said = subprocess.check_output([sys.executable, "-c", RELOADING], cwd=tmp_path, text=True)
    assert said.split("\n")[:2] == ["{1: 2, 2: 4}", "{1: 3, 2: 6}"]


def test_a_module_that_is_handed_on_counts_whole():
    def key(rate):
        settings = types.ModuleType("my_settings")
        settings.RATE = rate
        scope = {"__name__": "mine", "settings": settings}
        exec("def pick(given): return given.RATE\ndef task(): return pick(settings)", scope)
        return Fingerprints().of(scope["task"])

    assert key(1) == key(1) != key(2)
