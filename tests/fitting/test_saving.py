"""Saved fits open whole, and a failure loses nothing."""

import datetime
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pytest
import xarray as xr
from support import ROOT

import epibayes as eb
from epibayes import compat
from epibayes.dynamics.compartments import SIR
from epibayes.fitting.recording import for_each_draw


@pytest.fixture(scope="module")
def saved(school_fit, tmp_path_factory):
    return school_fit.save(tmp_path_factory.mktemp("saved") / "school.nc")


def test_a_fit_comes_back_whole(school_fit, saved):
    loaded = eb.load(saved)
    for name, group in school_fit.groups.items():
        assert loaded.groups[name].equals(group)
    assert loaded.summary().equals(school_fit.summary())
    assert loaded.forecast(4).equals(school_fit.forecast(4))
    assert (loaded.diagnose(), loaded.seed, str(loaded)) == (
        school_fit.diagnose(),
        1,
        str(school_fit),
    )


def test_arviz_opens_it(school_fit, saved):
    assert compat.groups_of(az.from_netcdf(saved))["posterior"]["beta"].equals(
        school_fit.posterior["beta"]
    )


def test_format_1_still_opens():
    loaded = eb.load(ROOT / "tests/released/format_1/compartmental.nc")
    options = loaded.blueprint.options
    assert options["compartments"] == SIR
    assert options["priors"] == {"beta": eb.Prior("LogNormal", 0, 1), "gamma": 0.5}
    assert options["change_points"] == {"beta": [datetime.date(1978, 1, 28)]}
    assert np.isnan(loaded.blueprint.counts.values[3])
    assert list(loaded.summary().index[:2]) == ["beta[0]", "beta[1]"]
    assert (loaded.seed, loaded.diagnose().level) == (1, "fail")  # it has only 20 draws
    # The model that is built today is the one that made these draws.
    draws = loaded.posterior
    (expected,) = for_each_draw(loaded.model, [loaded.model["expected"]], draws)
    np.testing.assert_allclose(expected, draws["expected"], rtol=1e-4)
    assert loaded.forecast(2).shape == (2, 10, 2)


def change_a_draw(path):
    with h5py.File(path, "r+") as file:
        file["posterior/beta"][0, 0] += 1


def from_the_future(path):
    with h5py.File(path, "r+") as file:
        file.attrs["epibayes_format"] = 99


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:50_000]), "damaged"),
        (lambda path: path.write_text("date,count"), "damaged"),
        (change_a_draw, "checksum"),
        (from_the_future, "version 99.*Upgrade"),
        (
            lambda path: xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf"),
            "not one that Fit.save",
        ),
        (Path.unlink, "no saved fit"),
    ],
)
def test_a_damaged_file_is_named(saved, tmp_path, damage, cause):
    (path := tmp_path / "copy.nc").write_bytes(saved.read_bytes())
    damage(path)
    with pytest.raises(eb.DataError, match=cause) as caught:
        eb.load(path)
    assert "copy.nc" in str(caught.value)


ON_A_FULL_DISK = """
import gc, resource, sys
from pathlib import Path
from numba import types
import epibayes as eb
from epibayes.compiling.kernels import Kernel
from epibayes.files import write_table
from epibayes.report.page import write_page
from epibayes.workflows.tasks import store

fit, folder = eb.load(sys.argv[1]), Path(sys.argv[2])
fit.blueprint
writers = [
    *((size, fit.save) for size in (0, 1000, 100_000, Path(sys.argv[1]).stat().st_size - 9000)),
    (100, lambda path: write_table(path, fit.posterior["beta"].to_dataframe())),
    (100, lambda path: write_page(path, "A title", [], "")),
    (100, lambda path: store.save(path, fit.posterior["beta"].values)),
]
room, most = resource.getrlimit(resource.RLIMIT_FSIZE)
for size, write in writers:
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, most))
    for name in ("old", "new"):
        try:
            write(folder / name)
        except eb.OptionError as error:
            print(error)
gc.collect()
print(Kernel(lambda: (lambda x: 2 * x), types.float64(types.float64), lambda: str(folder))(21.0))
resource.setrlimit(resource.RLIMIT_FSIZE, (room, most))
fit.save(folder / "elsewhere.nc")
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_full_disk_costs_neither_the_fit_nor_the_old_file(school_fit, saved, tmp_path):
    (tmp_path / "old").write_text("old")
    command = [sys.executable, "-c", ON_A_FULL_DISK, saved, tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    errors = [f"Cannot write {tmp_path / name}: File too large." for name in ("old", "new")]
    assert done.stdout.splitlines() == [*errors * 7, "42.0"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["elsewhere.nc", "old"]
    assert (tmp_path / "old").read_text() == "old"
    assert eb.load(tmp_path / "elsewhere.nc").posterior.equals(school_fit.posterior)


@pytest.mark.skipif(os.name != "posix", reason="needs /dev/fd")
def test_a_fit_goes_through_a_pipe(school_fit, tmp_path):
    out, into = os.pipe()
    with ThreadPoolExecutor(1) as pool, os.fdopen(out, "rb") as reader:
        content = pool.submit(reader.read)
        with os.fdopen(into, "wb"):
            school_fit.save(f"/dev/fd/{into}")
        (tmp_path / "copy.nc").write_bytes(content.result())
    assert eb.load(tmp_path / "copy.nc").posterior.equals(school_fit.posterior)
