"""``epibayes nowcast``."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from simulated_triangles import MAX_DELAY, QUICK, in_two_strata, late_reports

import epibayes as eb
from epibayes.files import write_table
from epibayes.workflows.forecasts.nowcasts import nowcast_table

COLUMNS = ["--date-column", "onset", "--report-column", "reported"]
FIT = [f"--{name}={value}" for name, value in {**QUICK, "max-delay": MAX_DELAY, "seed": 1}.items()]


@pytest.fixture
def data(tmp_path):
    late_reports().to_csv(tmp_path / "reports.csv", index=False)
    return "reports.csv"


def test_it_writes_the_nowcast_the_fit_and_the_report(run_cli, data):
    code, out, err = run_cli("nowcast", data, *COLUMNS, *FIT, "--as-of=2024-02-12", "--forecast=3")
    assert (code, out.strip()) == (0, str(Path("nowcast", "report.html")))
    assert "Each count is read as" in err
    table = pd.read_csv("nowcast/nowcast.csv", index_col="date", parse_dates=True)
    so_far = late_reports().query("reported <= '2024-02-12'").groupby("onset")["cases"].sum()
    np.testing.assert_array_equal(table["reported"], so_far)
    np.testing.assert_array_equal(table["reported_7_days"], so_far.rolling(7).sum())
    draws = eb.load("nowcast/posterior.nc").nowcast()
    draws = pd.DataFrame(draws.values.reshape(-1, len(table)).T)
    np.testing.assert_allclose(table["q50"], draws.median(axis=1))
    np.testing.assert_allclose(
        table["q97.5_7_days"], draws.rolling(7).sum().quantile(0.975, axis=1)
    )
    assert len(pd.read_csv("nowcast/forecast.csv")) == 3


def test_it_backtests(run_cli, data):
    code, out, err = run_cli("nowcast", data, *COLUMNS, *FIT, "--backtest", 1)
    assert (code, out.strip()) == (0, str(Path("backtest", "report.html")))
    assert "times that of the uncorrected counts" in " ".join(err.split())
    assert set(pd.read_csv("backtest/scores.csv")["origin"]) == {"2024-02-08"}


def test_the_table_keeps_strata_as_text(tmp_path):
    reports = eb.read_reports(in_two_strata(["=1+1", "young"], step=7), by="age")
    coords = {"chain": [0], "draw": [0], "region": list(reports.strata), "date": reports.dates}
    draws = xr.DataArray(reports.latest().to_numpy().T[None, None] + 1, coords, list(coords))
    table = pd.read_csv(write_table(tmp_path / "nowcast.csv", nowcast_table(draws, reports)))
    assert list(table["stratum"].unique()) == ["'=1+1", "young"]
    assert (table["q50"] == table["reported"] + 1).all()
    assert table.filter(like="7_days").columns.empty


def test_a_doubt_of_the_readers_is_said_once(run_cli, data):
    with Path(data).open("a") as file:
        file.write("2024-01-20,2024-01-19,1\n")
    _, _, err = run_cli("nowcast", data, *COLUMNS, "--model", "sirh")
    (warning,) = (line for line in err.splitlines() if line.startswith("Warning: "))
    assert err.count(warning.removeprefix("Warning: ")) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--model", "sirh"], "sirh cannot take a reporting triangle"),
        (["--model", "sirh", "--backtest", 2], "sirh cannot take a reporting triangle"),
        (["--backtest", 2, "--origin", "2024-02-01"], "leave out --backtest"),
        (["--backtest", 2, "--forecast", 2], "leave out --forecast"),
        (["--origin", "2025-01-01"], "not the date of a release"),
        (["--workers", 2], "are for --backtest"),
        (["--max-delay", 5, "--set", "max_delay=6"], "Give one of them"),
        (["--step", 3], "step"),
        (["--cumulative"], "No such option"),
    ],
)
def test_bad_input_is_one_message(run_cli, data, arguments, message):
    code, out, err = run_cli("nowcast", data, *COLUMNS, *arguments)
    assert (code, out) == (2, "")
    assert message in err


def test_it_does_not_write_over_its_data(run_cli, data):
    code, _, err = run_cli("nowcast", Path(data).rename("nowcast.csv"), "--out", ".")
    assert (code, "would be overwritten" in err) == (2, True)


@pytest.mark.parametrize(
    "arguments",
    [
        ["fit", "nowcast", "reports.csv"],
        ["fit", "--seed", 1, "nowcast", "reports.csv", *COLUMNS],
        ["fit", "renewal", "reports.csv", *COLUMNS],
        ["compare", "nowcast", "reports.csv"],
        ["calibrate", "nowcast", "reports.csv"],
        ["forecast", "reports.csv", "--model", "nowcast"],
        ["backtest", "reports.csv", "--model=nowcast"],
        ["read", "reports.csv", "--delay-column=delay"],
    ],
)
def test_other_commands_point_to_it(run_cli, arguments):
    code, _, err = run_cli(*arguments)
    assert (code, "epibayes nowcast --help" in err) == (2, True)


@pytest.mark.slow
def test_it_nowcasts_weekly_strata(run_cli, tmp_path):
    in_two_strata(["old", "young"], step=7).to_csv(tmp_path / "ages.csv", index=False)
    assert run_cli("nowcast", "ages.csv", *COLUMNS, *FIT, "--by", "age", "--out", "ages")[0] == 0
    last = pd.read_csv("ages/nowcast.csv").groupby("stratum").last()
    assert (last["q2.5"] > last["reported"]).to_dict() == {"old": True, "young": True}
