"""Publishers' own layouts equal their tidy counterparts."""

import pandas as pd
import pytest
from support import real_data

from epibayes.data.reading import parse_dates, read_counts, read_regions, read_table, read_vintages

pytestmark = pytest.mark.filterwarnings("ignore::epibayes.errors.EpibayesWarning")


def tidy(name):
    return pd.read_csv(
        real_data(name), parse_dates=["date"], index_col="date", dtype={"location": str}
    )


def assert_running_total(series, totals):
    """The running total is the publisher's, wherever no later revision went below it."""
    expected = totals[::-1].cummin()[::-1]
    assert series.cumsum().to_dict() == expected.to_dict()


@pytest.mark.parametrize(
    ("column", "name"),
    [
        ("CASE_COUNT", "cases"),
        ("HOSPITALIZED_COUNT", "hospitalizations"),
        ("DEATH_COUNT", "deaths"),
    ],
)
def test_nyc(column, name):
    series = read_counts(real_data("raw/nyc_data-by-day.csv"), column=column)
    assert series.to_dict() == tidy("nyc_daily.csv")[name][:"2020-12-31"].to_dict()


@pytest.mark.parametrize(
    "name", ["raw/jhu_time_series_covid19_deaths_US.csv", "studies/jhu_deaths_US_2020-05-14.csv"]
)
def test_jhu_states(name):
    regions = read_regions(real_data(name), by="Province_State", cumulative=True)
    states = dict(list(tidy("us_states_deaths_jhu_2020-05-14.csv").groupby("state")))
    assert not regions.skipped
    for state in regions.keys() - {"Diamond Princess", "Grand Princess"}:
        assert_running_total(regions[state], states[state]["cumulative_deaths"])


def test_jhu_united_kingdom():
    path = real_data("studies/jhu_deaths_global_2020-03-26.csv")
    series = read_counts(path, where={"Country/Region": "United Kingdom"}, cumulative=True)
    assert_running_total(series, tidy("uk_covid_vintage_2020-03-27.csv")["cumulative_deaths"])


@pytest.mark.parametrize("measure", ["confirmed", "deaths"])
def test_jhu_countries(measure):
    path = real_data(f"raw/jhu_time_series_covid19_{measure}_global.csv")
    totals = (
        pd.read_csv(path).groupby("Country/Region")["5/14/20"].sum().drop("China", errors="ignore")
    )
    frame = read_counts(path, by="Country/Region", cumulative=True)
    assert frame.sum()[totals.index].to_dict() == totals.to_dict()


@pytest.mark.parametrize("column", ["cases", "deaths"])
def test_new_york_times(column):
    path = real_data("raw/nyt_us-states.csv")
    regions = read_regions(path, by="state", column=column, cumulative=True)
    for state, rows in tidy("raw/nyt_us-states.csv").groupby("state"):
        if not regions[state].hasnans:
            assert_running_total(regions[state], rows[column])
    assert sum(series.hasnans for series in regions.values()) <= 1


def test_our_world_in_data():
    path = real_data("raw/owid-covid-data.csv")
    regions = read_regions(path, by="location", column="new_cases")
    for country, rows in tidy("raw/owid-covid-data.csv").groupby("location"):
        assert regions[country].dropna().to_dict() == rows["new_cases"].dropna().to_dict()


def test_key_countries():
    path = real_data("studies/key_countries_2022-04-16.csv")
    series = read_counts(path, column="US", cumulative=True)
    expected = tidy("us_covid_cases_by_vintage.csv")["vintage_2022_04"].dropna()
    assert series.to_dict() == expected.to_dict()


def test_flusight_release_equals_its_vintage():
    regions = read_regions(real_data("raw/flusight_target-hospital-admissions.csv"), by="location")
    path = real_data("flusight_admissions_as_of_2023-24.csv")
    releases = read_vintages(path, as_of_column="reference_date", by="location")
    release = releases[pd.Timestamp(2024, 1, 13)]
    assert (len(releases), len(regions), list(regions)) == (30, 53, list(release))
    assert all(series.equals(release[location]) for location, series in regions.items())


def test_policy_table():
    table = read_table(real_data("studies/state_policy.csv")).set_index("Policy")
    dates = parse_dates(table.stack()).dropna()
    expected = tidy("us_state_policies_finnegan.csv").reset_index().set_index(["policy", "state"])
    assert dates.to_dict() == expected["date"].to_dict()
