"""`read_reports` against triangles that pandas makes from simulated line lists."""

import io

import numpy as np
import pandas as pd
import pytest

import epibayes as eb
from epibayes.data.reports import Reports
from epibayes.errors import DataError, EpibayesWarning, OptionError

FIRST = pd.Timestamp("2024-01-06")  # a Saturday
BOTH = ["onset", "reported"]


def day(number):
    return FIRST + pd.to_timedelta(number, unit="D")


def simulate(seed=0, dates=40, rate=40, step=1, mean_delay=2):
    """Return the cases that are reported by the last date."""
    rng = np.random.default_rng(seed)
    onsets = np.r_[0, np.repeat(np.arange(dates), rng.poisson(rate, dates))]
    delays = np.r_[0, rng.negative_binomial(2, 2 / (2 + mean_delay), len(onsets) - 1)]
    cases = pd.DataFrame({"onset": day(step * onsets), "reported": day(step * (onsets + delays))})
    cases["age"] = rng.choice(["0-19", "20-59", "60+"], len(cases), p=[0.2, 0.45, 0.35])
    return cases[onsets + delays < dates]


def as_changes(cases, *labels):
    return cases.groupby([*labels, *BOTH]).size().rename("count").reset_index()


def as_mapping(cases, step=1, days=None, lag=0):
    dates = pd.date_range(FIRST, cases.reported.max(), freq=f"{step}D")
    return {
        date: cases.onset[cases.reported <= date]
        .value_counts()
        .reindex(dates[dates <= date - pd.Timedelta(days=lag)], fill_value=0)
        for date in (dates if days is None else days)
    }


def as_releases(mapping):
    return pd.concat(mapping, names=BOTH[::-1]).rename("count").reset_index()


def cells(reports):
    return {(row[1], row[2]): row[3] for row in reports.table.to_numpy()}


def counted(cases):
    return cases.groupby(BOTH).size().to_dict()


def said(reports, words):
    return any(words in note for note in reports.notes)


@pytest.fixture(scope="module")
def cases():
    return simulate()


@pytest.mark.parametrize("seed", range(6))
def test_all_shapes_give_one_triangle(seed):
    rng, step = np.random.default_rng(seed), (1, 7)[seed % 2]
    cases = simulate(seed, 30, (2, 15, 200)[seed % 3], step, rng.uniform(0.5, 4))
    as_of, mapping = day(step * int(rng.integers(20, 26))), as_mapping(cases, step)
    known = cases[cases.reported <= as_of]
    for source in (cases, as_changes(cases), as_releases(mapping), mapping):
        shuffled = source if source is mapping else source.sample(frac=1, random_state=seed)
        reports = eb.read_reports(shuffled, as_of=as_of)
        assert cells(reports) == counted(known)
        assert (reports.step, reports.as_of) == (step, as_of)
        assert list(reports.dates) == list(pd.date_range(FIRST, as_of, freq=f"{step}D"))
        assert list(reports.releases) == list(reports.dates)


def test_frame_is_the_cross_table_of_dates_and_delays(cases):
    reports = eb.read_reports(cases, by="age")
    own = cases[cases.age == "60+"]
    expected = pd.crosstab(own.onset, (own.reported - own.onset).dt.days).iloc[:, :4]
    frame = reports.to_frame(3, stratum="60+")
    assert frame.fillna(0).to_numpy().tolist() == expected.to_numpy().tolist()
    assert frame.isna().sum().tolist() == [0, 1, 2, 3]
    assert reports.to_frame(3, cumulative=True).loc[("60+", FIRST), 3] == expected.iloc[0].sum()
    assert "40 days, 2024-01-06 to 2024-02-14" in repr(reports)
    with pytest.raises(DataError, match="report_date"):
        Reports(**reports.to_dict() | {"releases": reports.releases[1:]})


def test_later_reports_decide_nothing(cases):
    later = pd.DataFrame(
        {"onset": day([-400, 3, 30]), "reported": day([21, 70000, 22]), "age": "?"}
    )
    one = eb.read_reports(pd.concat([cases, later]), by="age", as_of=day(20))
    other = eb.read_reports(cases[cases.reported <= day(20)], by="age")
    assert repr(one) == repr(other)
    assert one.table.equals(other.table)
    assert one.table.equals(eb.read_reports(cases, by="age").known_at(day(20)).table)


def test_dates_run_to_as_of_in_a_quiet_list():
    text = "onset,reported\n01/03/2024,02/03/2024\n02/03/2024,13/03/2024\n"
    reports = eb.read_reports(io.StringIO(text), as_of="2024-03-20")
    assert reports.latest()["cases"].tolist() == [1, 1] + [0] * 18
    assert len(reports.releases) == 19


def test_delays_stand_for_report_dates(cases):
    for step, own in (1, cases), (7, simulate(step=7)):
        table = as_changes(own)
        table["delay"] = (table.pop("reported") - table.onset).dt.days // step
        assert cells(eb.read_reports(table, delay_column="delay")) == counted(own)


def test_missed_releases_are_not_zeros(cases):
    closed = pd.offsets.CustomBusinessDay(holidays=[day(18)])
    moved = cases.assign(reported=cases.reported.map(closed.rollforward))
    reports = eb.read_reports(moved, as_of=day(35))
    assert list(reports.releases) == list(pd.date_range(FIRST, day(35), freq=closed))
    assert said(reports, "no release on Saturdays, Sundays, 2024-01-24")
    assert np.isnan(reports.latest().iloc[-1, 0])
    # A small stratum has the releases of the whole file.
    moved.loc[::30, "age"] = "rare"
    assert day(18) not in eb.read_reports(moved, where={"age": "rare"}).releases


def test_given_releases_hold_the_reports_before_them():
    cases, mondays = simulate(rate=0.5), day(np.arange(2, 60, 7))
    reports = eb.read_reports(cases, releases=mondays, as_of=day(33))
    moved = cases.assign(reported=mondays[mondays.searchsorted(cases.reported)])
    assert cells(reports) == counted(moved[moved.reported <= day(33)])
    assert list(reports.releases) == list(mondays[:5])


def test_a_backlog_is_kept_and_a_cut_file_loses_its_early_dates(cases):
    backlog = cases.assign(reported=cases.reported.clip(lower=day(15)))
    reports = eb.read_reports(backlog)
    assert (reports.dates[0], reports.releases[0]) == (FIRST, day(15))
    assert cells(reports) == counted(backlog)
    cut = cases[cases.reported >= day(15)]
    with pytest.warns(EpibayesWarning, match="cut by report date"):
        assert cells(eb.read_reports(cut)) == counted(cases[cases.onset >= day(15)])
    assert cells(eb.read_reports(cut, backlog=True)) == counted(cut)
    late = eb.read_reports(cases, start=day(15))
    assert late.dates[0] == late.releases[0] == day(15)


@pytest.mark.parametrize(("weeks", "last"), [(None, 38), ("mmwr", 35), ("iso", 36)])
def test_days_are_added_up_into_whole_weeks(cases, weeks, last):
    onset, reported = ((cases[name] - FIRST).dt.days for name in BOTH)
    week, release = onset + (last - onset) % 7, reported + (38 - reported) % 7
    weekly = pd.DataFrame({"onset": day(week), "reported": day(release.clip(week + 38 - last))})
    weekly = weekly[(week >= 6) & (week <= last) & (reported <= 38)]
    for source in (cases, as_mapping(cases)):
        reports = eb.read_reports(source, step=7, weeks=weeks, as_of=day(38))
        assert cells(reports) == counted(weekly)
        assert (reports.dates[-1], reports.as_of) == (day(last), day(38))


def test_a_week_dated_by_its_first_day_is_not_over_on_that_day(cases):
    cases = cases[cases.onset >= day(2)]
    weekly = cases.assign(onset=cases.onset.dt.to_period("W").dt.start_time)
    assert eb.read_reports(weekly, dated_by="start").dates[-1] == day(30)
    with pytest.warns(EpibayesWarning, match="dated by Mondays"):
        eb.read_reports(weekly)


def test_numbered_weeks_may_be_reported_before_they_end(cases):
    reports = eb.read_reports(cases.assign(onset=cases.onset.dt.strftime("%G-W%V")))
    assert (reports.dates[-1], reports.as_of) == (day(36), day(39))
    assert reports.latest().sum().item() == (cases.onset <= day(36)).sum()


def test_irregular_weekly_releases_land_on_the_grid():
    cases = simulate(dates=12, step=7)
    days = day([4, 11, 20, 25, 38, 46, 53, 64, 67, 74])  # Wednesdays but for three; one is missed
    lasts = day([0, 7, 14, 21, 35, 42, 49, 56, 63, 70])
    mapping = dict(zip(days, as_mapping(cases, 7, lasts).values(), strict=True))
    reports = eb.read_reports(mapping, as_of=day(76))
    assert (reports.as_of, reports.dates[-1]) == (day(74), day(70))
    assert list(reports.releases) == list(lasts + pd.Timedelta(days=4))
    assert reports.to_frame()[0].dropna().tolist() == [s.iloc[-1] for s in mapping.values()]


def test_releases_may_lag_and_hold_a_window_or_only_their_revisions(cases):
    mapping = as_mapping(cases, days=day(np.arange(2, 40)), lag=2)
    reports = eb.read_reports(mapping)
    assert (reports.as_of - reports.dates[-1]).days == 2
    assert reports.latest().iloc[:, 0].tolist() == mapping[day(39)].tolist()
    windows = as_releases({date: series[-10:] for date, series in mapping.items()})
    expected = windows.groupby("onset")["count"].last()
    assert eb.read_reports(windows).latest()["count"].tolist() == expected.tolist()
    revised = as_changes(cases)
    revised["count"] = revised.groupby("onset")["count"].cumsum()
    assert cells(eb.read_reports(revised)) == counted(cases)


def test_downward_revisions_are_kept():
    cases = simulate(rate=2)
    table = as_releases(as_mapping(cases))
    table.loc[(table.onset == day(3)) & (table.reported >= day(30)), "count"] = 0
    expected = counted(cases) | {(day(3), day(30)): -(cases.onset == day(3)).sum()}
    for source in (table, table[table["count"] > 0]):
        reports = eb.read_reports(source)
        assert cells(reports) == expected
        assert said(reports, "1 downward revision")


def test_a_missing_count_in_releases_is_not_a_zero(cases):
    table = as_releases(as_mapping(cases, days=day([20, 21, 22])))
    table["count"] = table["count"].where(table.onset != day(5))
    with pytest.warns(EpibayesWarning, match="No release gives the count on 2024-01-11"):
        assert eb.read_reports(table).dates[0] == day(6)
    assert eb.read_reports(table, partial_sums=True).dates[0] == FIRST


def test_vintages_give_strata(cases):
    ages = {
        age: as_releases(as_mapping(own, days=day([20, 21]))) for age, own in cases.groupby("age")
    }
    table = pd.concat(ages, names=["age", None]).reset_index("age")
    vintages = eb.read_vintages(table, as_of_column="reported", date_column="onset", by="age")
    expected = cases[cases.reported <= day(21)].age.value_counts().to_dict()
    assert eb.read_reports(vintages).latest().sum().to_dict() == expected
    one = eb.read_reports(vintages, where={"age": "60+"})
    assert (one.is_split, one.latest().sum().item()) == (False, expected["60+"])


def test_unclear_counts_are_refused_until_their_shape_is_given():
    table = pd.DataFrame({"onset": day([0, 0, 1]), "reported": day([0, 1, 1]), "n": [5, 8, 6]})
    with pytest.raises(DataError, match="do not show what they are"):
        eb.read_reports(table)
    assert eb.read_reports(table, shape="changes").latest()["n"].tolist() == [13, 6]
    assert eb.read_reports(table, shape="releases").latest()["n"].tolist() == [8, 6]


def test_a_line_list_that_is_listed_anew_in_each_release_is_refused(cases):
    lists = pd.concat(cases[cases.reported <= day(n)].assign(reported=day(n)) for n in range(20))
    with pytest.raises(DataError, match="listed them anew"):
        eb.read_reports(lists)
    expected = counted(cases[cases.reported < day(20)])
    assert cells(eb.read_reports(lists, shape="releases")) == expected


@pytest.mark.parametrize("total", ["00+", "All ages", "Utopia"])
def test_a_total_is_neither_summed_nor_a_stratum(cases, total):
    parts = as_changes(cases, "age")
    assert cells(eb.read_reports(parts)) == counted(cases)
    table = pd.concat([parts, as_changes(cases).assign(age=total)], ignore_index=True)
    with pytest.raises(DataError, match="total"):
        eb.read_reports(table)
    with pytest.warns(EpibayesWarning, match="is the total of the other strata"):
        assert eb.read_reports(table, by="age").strata == ("0-19", "20-59", "60+")


def test_rows_of_other_kinds_and_duplicates_are_not_added(cases):
    table = as_changes(cases)
    diseases = pd.concat([table.assign(disease=name) for name in ("measles", "mumps")])
    with pytest.raises(DataError, match="different diseases"):
        eb.read_reports(diseases)
    with pytest.raises(DataError, match="no label to tell them apart"):
        eb.read_reports(as_changes(cases, "age").drop(columns="age"))
    batches = as_changes(cases, "age").drop(columns="age")
    assert cells(eb.read_reports(batches, line_list=True, column="count")) == counted(cases)
    for own in (table, cases.assign(case_id=range(len(cases)))):
        with pytest.warns(EpibayesWarning, match="3 duplicate rows"):
            assert cells(eb.read_reports(pd.concat([own, own[:3]]))) == counted(cases)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("2024-01-20,2024-01-19,60+", "'reported' is before 'onset' in 1 row"),
        ("2204-01-20,2024-01-21,60+", "'reported' is before 'onset' in 1 row"),
        (",2024-01-19,60+", "event date, 'onset', is missing in 1 row"),
        ("2024-01-19,NA,60+", "report date, 'reported', is missing in 1 row"),
    ],
)
def test_rows_with_wrong_dates_are_left_out_aloud(cases, row, words):
    lines = cases.to_csv(index=False).splitlines()
    with pytest.warns(EpibayesWarning, match=words):
        reports = eb.read_reports(io.StringIO("\n".join([*lines[:9], row, *lines[9:]])))
    assert cells(reports) == counted(cases)


@pytest.mark.parametrize(
    ("row", "way_out"),
    [("1924-01-20,2024-01-21", {"start": FIRST}), ("2024-01-20,2025-01-21", {"as_of": day(39)})],
)
def test_a_mistyped_year_is_named(cases, row, way_out):
    text = cases[BOTH].to_csv(index=False) + row
    with pytest.raises(DataError, match=rf"row {len(cases) + 2}.*mistyped.*{next(iter(way_out))}="):
        eb.read_reports(io.StringIO(text))
    assert cells(eb.read_reports(io.StringIO(text), **way_out)) == counted(cases)


def test_events_that_stop_abruptly_are_doubted(cases):
    with pytest.warns(EpibayesWarning, match="stop abruptly on 2024-02-05"):
        eb.read_reports(cases[cases.onset <= day(30)])


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"date_column": "reported"}, DataError, "columns swapped"),
        ({"as_of": "2023-01-01"}, DataError, "no report by as_of"),
        ({"as_of": "soon"}, OptionError, "as_of: 'soon' is not a date"),
        ({"asof": "2024-01-20"}, OptionError, "Did you mean 'as_of'"),
        ({"step": 14}, OptionError, "step must be 1"),
        ({"step": 7, "as_of": day(3)}, DataError, "no whole day or week"),
    ],
)
def test_wrong_options_are_named(cases, options, error, words):
    with pytest.raises(error, match=words):
        eb.read_reports(cases, **options)
