"""The commands that fit, as a user types them."""

import subprocess
import sys

import pandas as pd
import pytest
from support import ROOT, assert_matches

import epibayes as eb
from epibayes.cli.model_options import typed


def test_fit_writes_its_outputs(run_cli, tmp_path):
    eb.example("boarding_school").astype(int).to_csv(tmp_path / "flu.csv")
    options = [
        "--population",
        763,
        "--prior",
        "gamma=Normal(0.4, 0.5)",
        "--set",
        "observe=prevalence",
    ]
    code, out, err = run_cli(
        "fit", "ode-sir", "flu.csv", *options, "--seed", 1, "--forecast", 3, "--out", "o"
    )
    assert (code, out) == (0, "o/report.html\n")
    assert "No problem found" in err
    assert_matches(pd.read_csv(tmp_path / "o/summary.csv", index_col=0), {"beta": (1.735, 0.053)})
    forecast = pd.read_csv(tmp_path / "o/forecast.csv")
    assert forecast["date"].tolist() == ["1978-02-05", "1978-02-06", "1978-02-07"]
    again = eb.load(tmp_path / "o/posterior.nc").forecast(3).mean(("chain", "draw"))
    assert forecast["mean"].tolist() == pytest.approx(again.values)


@pytest.fixture
def two_towns(tmp_path):
    cases = eb.example("nyc_cases")[20:48].astype(int)
    towns = pd.concat({"Ash": cases, "Elm": cases // 10}, names=["town"])
    towns.rename("cases").to_csv(tmp_path / "towns.csv")
    return towns


def test_fit_by_region_writes_an_index_and_a_folder_each(run_cli, tmp_path, two_towns):
    arguments = "fit poisson-sir towns.csv --by town --population 1e7 --forecast 2 --out o"
    code, out, err = run_cli(*arguments.split(), "--workers", 1, "--seed", 1, "--draws", 200)
    assert (code, out) == (0, "o/index.html\n")
    assert "2 regions" in err
    table = pd.read_csv(tmp_path / "o/regions.csv", index_col="region")
    assert table.loc["Ash", "forecast"] / table.loc["Elm", "forecast"] == pytest.approx(10, rel=0.2)
    counts = eb.load(tmp_path / "o/Elm/posterior.nc").blueprint.counts
    assert counts.values.tolist() == two_towns["Elm"].tolist()


@pytest.mark.slow
def test_compare_writes_the_comparison(run_cli, tmp_path):
    code, out, err = run_cli("compare", "ode-sir", "boarding_school", "--seed", 1, "--out", "o")
    assert (code, out) == (0, "o/report.html\n")
    assert "nuts and metropolis agree" in err
    table = pd.read_csv(tmp_path / "o/comparison.csv", index_col="sampler")
    assert table["converged"].to_dict() == {"nuts": True, "metropolis": True}
    assert_matches(pd.read_csv(tmp_path / "o/summary.csv", index_col=0), {"beta": (1.735, 0.053)})
    assert "The samplers compared" in (tmp_path / "o/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fit sirh absent.csv", "absent.csv"),
        ("fit shir nyc_cases", "Unknown model"),
        ("fit sirh nyc_cases --population 10", "population (10) is below"),
        ("fit sirh nyc_cases --prior rho", "NAME=VALUE"),
        ("fit sirh nyc_cases --set nosie=normal", "Did you mean 'noise'"),
        ("fit sirh nyc_cases --draws 0", "draws must be at least"),
        ("fit sirh nyc_cases --out results/summary.csv/x", "Cannot write"),
        ("compare sirh nyc_cases --end 2020-03-01", "too short"),
        ("run absent", "Choose from: ages_vaccination, boarding_school"),
    ],
)
def test_bad_input_exits_with_2_and_loses_nothing(
    run_cli, tmp_path, no_compiling, arguments, cause
):
    (old := tmp_path / "results/summary.csv").parent.mkdir()
    old.write_text("old")
    code, out, err = run_cli(*arguments.split())
    assert (code, out, old.read_text()) == (2, "", "old")
    assert cause in err


@pytest.mark.parametrize(
    "arguments", [["--help"], ["fit", "--help"], ["read", "nyc_cases"], ["run"]]
)
def test_help_and_reading_do_not_import_pymc(arguments):
    code = (
        f"import sys, epibayes.cli.main as m; m.main({arguments}); assert 'pymc' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT, capture_output=True)


def test_values_of_set():
    assert [typed(text) for text in ("3", "True", "a,b", "Normal(4, 1)")] == [
        3,
        True,
        ["a", "b"],
        "Normal(4, 1)",
    ]
    assert [date.day for date in typed("2020-03-14,2020-03-20")] == [14, 20]


def test_every_public_name_resolves():
    assert all(getattr(eb, name) is not None for name in eb.__all__)
    assert all(callable(getattr(eb.models, name)) for name in eb.models.__all__)


@pytest.mark.slow
def test_the_demo(run_cli, tmp_path):
    code, out, err = run_cli("demo")
    assert code == 0
    assert "nuts and metropolis agree" in err
    assert "The samplers compared" in (tmp_path / out.strip()).read_text()
