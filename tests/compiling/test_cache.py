"""Compiled code on disk."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numba import types
from support import ROOT

from epibayes.compiling import store
from epibayes.compiling.kernels import Kernel, owned


def double(x):
    return 2 * x


def doubler(builds):
    def build():
        builds.append(1)
        return double

    return Kernel(build, types.float64(types.float64), lambda: "double")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("EPIBAYES_CACHE", str(tmp_path))
    return tmp_path / "compiled"


def test_code_is_compiled_once(cache):
    builds = []
    assert [doubler(builds)(2.0), doubler(builds)(3.0)] == [4, 6]
    assert len(builds) == 1


@pytest.mark.parametrize("damage", [lambda b: b[:100], lambda b: b[:-9] + b"x" * 9, lambda b: b""])
def test_a_damaged_entry_is_compiled_again_and_replaced(cache, damage):
    builds = []
    doubler(builds)(1.0)
    (entry,) = cache.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [doubler(builds)(2.0), doubler(builds)(2.0)] == [4, 4]
    assert len(builds) == 2


def test_an_upgrade_does_not_read_the_old_code(cache, monkeypatch):
    builds = []
    doubler(builds)(1.0)
    monkeypatch.setattr(store, "__version__", "99")
    assert doubler(builds)(2.0) == 4
    assert len(builds) == 2


def test_a_kernel_writes_into_the_callers_array_or_refuses_it():
    kernel = Kernel(lambda: double, types.void(owned(1)), None)
    unpickled = pickle.loads(pickle.dumps(np.zeros(4)))
    assert np.shares_memory(*kernel.convert(unpickled), unpickled)
    for needs_a_copy in (unpickled[::2], np.zeros(4, int), [0.0]):
        with pytest.raises(TypeError, match="A kernel wants"):
            kernel.convert(needs_a_copy)


KERNEL = """
from numba import types
from epibayes.compiling.kernels import Kernel
print(Kernel(lambda: (lambda x: 2 * x), types.float64(types.float64), lambda: "double")(21.0))
"""


def start(code, **environment):
    kept = {
        k: v for k, v in os.environ.items() if not k.startswith(("XDG", "EPIBAYES", "PYTENSOR"))
    }
    command = [sys.executable, "-c", code]
    return subprocess.Popen(
        command, env=kept | environment, cwd=ROOT, stdout=subprocess.PIPE, text=True
    )


def test_two_processes_fill_one_cache_at_once(cache):
    both = [start(KERNEL, EPIBAYES_CACHE=str(cache.parent)) for _ in range(2)]
    assert [process.communicate()[0] for process in both] == ["42.0\n"] * 2
    assert len(list(cache.iterdir())) == 1
    assert doubler(builds := [])(4.0) == 8
    assert not builds


@pytest.mark.slow
def test_a_home_that_cannot_be_written(tmp_path):
    (home := tmp_path / "a file").touch()  # even root can make no folder in it
    process = start(
        f"{KERNEL}import epibayes.fitting", HOME=str(home / "home"), TMPDIR=str(tmp_path)
    )
    assert process.communicate()[0] == "42.0\n"
    assert process.returncode == 0
    assert list(tmp_path.glob("epibayes-*/**/compiled/*"))
