import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import real_data

import epibayes as eb
from epibayes.data.policies import read_policies
from epibayes.models.components.policy_changes import before_and_after
from epibayes.models.components.rt_summaries import doubling_text

EXPECTED = {"North": {"schools": ["2020-03-13"], "shops": ["2020-03-20"]}, "South": {}}


@pytest.mark.parametrize(
    "text",
    [
        "\ufeffPolicy,North,South\nschools,3/13/20,\nshops,3/20/20,\n",
        "state;schools;shops\nSouth;;\nNorth;13.03.2020;20.03.2020\n",
        "region,policy,date\nSouth,shops,\nNorth,schools,2020-03-13\nNorth,shops,2020-03-20\n",
    ],
)
def test_tables_of_every_shape_agree(tmp_path, text):
    (path := tmp_path / "policies.csv").write_text(text, encoding="utf-8")
    assert read_policies(path) == EXPECTED


def test_mappings_and_frames_agree():
    north = {"schools": datetime.date(2020, 3, 13), "shops": pd.Timestamp("2020-03-20")}
    assert read_policies({"North": north, "South": {"shops": None}}) == EXPECTED
    assert read_policies(north) == {None: EXPECTED["North"]}
    wide = pd.DataFrame({"North": north, "South": pd.Series(dtype=object)}).astype("datetime64[ns]")
    assert read_policies(wide) == EXPECTED


def test_a_policy_may_end_and_start_again():
    rows = [("shops", "2020-06-01", None), ("shops", "2020-03-20", "2020-05-01")]
    table = pd.DataFrame(rows, columns=["policy", "start", "end"])
    assert read_policies(table) == {None: {"shops": ["2020-03-20", "2020-05-01", "2020-06-01"]}}
    with pytest.raises(eb.DataError, match="no end between"):
        read_policies(table.drop(columns="end"))


def test_the_published_tables_agree():
    wide = read_policies(real_data("studies/state_policy.csv"))
    long = read_policies(real_data("us_state_policies_finnegan.csv"))
    assert {state: own for state, own in wide.items() if own} == long
    assert len(read_policies(real_data("us_state_policies_uw.csv"))) >= 50


def test_a_region_must_be_chosen_and_a_missing_one_is_reported():
    deaths, both = eb.example("nyc_deaths"), {"North": {"a": "2020-03-13"}, "South": {}}
    with pytest.raises(eb.OptionError, match="region="):
        eb.models.death_deconvolution(deaths, policies=both)
    with pytest.warns(eb.EpibayesWarning, match="Did you mean 'North'"):
        eb.models.death_deconvolution(deaths, policies=both, region="Norht")
    with pytest.raises(eb.OptionError, match="not a date"):
        eb.models.death_deconvolution(deaths, policies={"a": "mid March"})


def test_the_week_after_stops_at_the_next_policy():
    dates, r = pd.date_range("2020-03-01", periods=30, name="date"), np.arange(1.0, 31)
    draws = xr.DataArray(r[None, None], {"date": dates}, ("chain", "draw", "date"))
    starts = {"early": [3], "a": [10], "b": [10], "c": [13], "last": [27], "late": [40]}
    table = before_and_after(draws, starts, dates[25])
    assert table["policies"].tolist() == [("a", "b"), ("c",), ("last",)]
    assert table["days"].tolist() == [3, 7, 3]
    assert table["mean"].tolist() == pytest.approx(100 * (np.array([12 / 7, 17 / 10, 29 / 24]) - 1))
    assert table["informed"].tolist() == [True, True, False]


def test_doubling_and_halving_times():
    rates = np.log(2) * np.linspace(0.05, 0.15, 101)
    assert doubling_text(rates) == "doubling in 10.0 days (6.9 to 18.2)"
    assert doubling_text(-rates) == "halving in 10.0 days (6.9 to 18.2)"
    assert "(halving in 40 to doubling in 15.4)" in doubling_text(rates - 0.08 * np.log(2))
