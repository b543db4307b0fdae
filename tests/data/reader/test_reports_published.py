"""`read_reports` on published triangles, where these are at hand."""

import pandas as pd
import pytest
from support import real_data

import epibayes as eb
from epibayes.errors import EpibayesWarning

GERMANY = "benchmarks/germany_hosp_triangle_national.csv.gz"


def test_german_sums_are_those_of_the_hub():
    truth = pd.read_csv(real_data("benchmarks/germany_hosp_truth.csv"), parse_dates=["date"])
    truth = truth[truth.level == "national"].set_index("date").after_40_days
    with pytest.warns(EpibayesWarning, match="stop abruptly on 2022-04-29"):
        reports = eb.read_reports(real_data(GERMANY), where={"age_group": "00+"})
    assert len(reports.releases) == 475
    for date in truth.index[::20]:
        known = reports.known_at(date + pd.Timedelta(days=40)).latest()["count"]
        assert known[:date].iloc[-7:].sum() == truth[date]


def test_german_age_groups_are_frozen_at_as_of():
    rows = pd.read_csv(real_data(GERMANY)).query("report_date <= '2022-01-10'")
    expected = rows.pivot_table("count", "reference_date", "age_group", "sum", fill_value=0)
    with pytest.warns(EpibayesWarning, match=r"'00\+' is the total"):
        reports = eb.read_reports(real_data(GERMANY), by="age_group", as_of="2022-01-10")
    assert (reports.latest().to_numpy() == expected.drop(columns="00+").to_numpy()).all()


def test_dengue_keeps_its_mondays_and_stec_its_first_dates():
    dengue = eb.read_reports(real_data("benchmarks/dengue_puerto_rico_triangle.csv"))
    assert (dengue.step, dengue.dates[0], dengue.dates[-1]) == (
        7,
        pd.Timestamp("1990-01-01"),
        dengue.as_of,
    )
    stec = eb.read_reports(real_data("benchmarks/stec_o104_2011_linelist.csv"))
    assert (stec.dates[0].day, stec.releases[0].day) == (7, 18)
    assert [each.latest().sum().item() for each in (dengue, stec)] == [52_987, 630]


def test_flusight_releases_come_a_week_after_their_last_week():
    path = real_data("benchmarks/flusight_admissions_as_of_2024-25.csv.gz")
    rows = pd.read_csv(path, dtype={"location": str}).query("location == 'US'")
    reports = eb.read_reports(path, where={"location": "US"})
    assert ((reports.as_of - reports.dates[-1]).days, len(reports.releases)) == (7, 24)
    for date, release in rows.groupby("reference_date"):
        assert reports.known_at(date).latest()["value"].tolist() == release.value.tolist()
