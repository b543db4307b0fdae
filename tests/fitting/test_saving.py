"""Saved fits open whole, and a failure loses nothing."""

import datetime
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


def test_a_failed_save_keeps_the_old_file(school_fit, tmp_path, monkeypatch):
    def fill_the_disk(tree, path, **_):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    (path := tmp_path / "fit.nc").write_text("old")
    monkeypatch.setattr(xr.DataTree, "to_netcdf", fill_the_disk)
    with pytest.raises(eb.EpibayesError, match="No space left"):
        school_fit.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
