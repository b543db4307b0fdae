"""Fits of the nowcast, against the eventual counts of the people that were simulated."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import unwrapped
from triangles import START, eventual, germany, line_list, triangle

import epibayes as eb

SHORT = {"chains": 2, "draws": 200, "tune": 150, "seed": 1, "progress": False}
GROWING = 100 * np.exp(0.04 * np.arange(42))
pytestmark = pytest.mark.filterwarnings("ignore:Do not trust this fit")


def fitted(reports, max_delay=6, **options):
    return eb.fit(eb.models.nowcast(reports, max_delay=max_delay, **options), **SHORT)


def levels(fit):
    return {finding.check: finding.level for finding in fit.diagnose().findings}


def assert_holds(draws, truth, most=4):
    assert abs(float(draws.mean()) - truth) < most * float(draws.std())


@pytest.fixture(scope="module")
def people():
    return line_list(GROWING, sundays=0.7)


@pytest.fixture(scope="module")
def fit(people):
    return fitted(triangle(people))


def test_the_nowcast_holds_the_eventual_counts_that_the_reports_miss(fit, people):
    nowcast, truth, so_far = fit.nowcast(), eventual(people), triangle(people).latest().iloc[:, 0]
    assert nowcast.dims == ("chain", "draw", "date")
    assert (nowcast[..., :-6] == truth.to_numpy()[:-6]).all()
    assert (nowcast >= so_far.to_numpy()).all()
    week = nowcast[..., -7:].sum("date")
    assert_holds(week, truth[-7:].sum())
    assert truth[-7:].sum() - so_far[-7:].sum() > 8 * week.std()


def test_the_delay_and_the_sundays_are_learned(fit, people):
    assert_holds(
        fit.posterior["reporting_delay_mean"], (people["reported"] - people["onset"]).dt.days.mean()
    )
    # The last date is a Sunday, on which 3 in 10 of the reports that are due come in.
    assert_holds(fit.posterior["proportion_reported"][..., -1], 0.3 * stats.gamma(2).cdf(1))


def test_the_verdict_has_no_doubt_about_the_model(fit):
    assert [f.text for f in fit.diagnose().problems if f.about == "model"] == []
    assert levels(fit)["release"] == "ok"


def test_the_words_give_the_draws_of_nowcast(fit):
    week = float(fit.nowcast()[..., -7:].sum("date").median())
    assert f"The 7 days to 2024-02-11 will come to {week:,.0f} (" in unwrapped(fit)
    assert not fit.nowcast(seed=1).equals(fit.nowcast(seed=2))
    assert fit.tables["Nowcast by date"].index[-1] == pd.Timestamp("2024-02-11")


def test_a_saved_fit_gives_the_same_nowcast_and_forecast(fit, tmp_path):
    loaded = eb.load(fit.save(tmp_path / "fit.nc"))
    assert loaded.nowcast().equals(fit.nowcast())
    assert loaded.forecast(3).equals(fit.forecast(3))
    assert_holds(fit.forecast(3).sum("date"), (GROWING[-1] * np.exp(0.04 * np.arange(1, 4))).sum())
    titles = [axes.get_title("left") for axes in loaded.plot().axes]
    assert titles[0].endswith("nowcast")


def test_a_backlog_in_the_last_release_is_doubted_and_compiles_nothing(fit, people, no_compiling):
    last = people["onset"].max()
    reports = triangle(people)
    table = reports.table.copy()
    table.loc[table["report_date"] == last, "count"] *= 4
    verdict = fit.refit(replace(reports, table=table)).diagnose()
    assert "The release of 2024-02-11 adds" in unwrapped(verdict)


@pytest.mark.parametrize(("factor", "words"), [(0.7, "too high"), (1.3, "too low")])
def test_a_proportion_reported_that_the_delays_do_not_bear_out_is_doubted(
    fit, factor, words, monkeypatch
):
    pulled = fit.posterior.assign(proportion_reported=factor * fit.posterior["proportion_reported"])
    checks = fit.blueprint.reporters[0].checks
    assert "trend" not in {f.check for f in checks(pulled)}  # it has no say in this model
    monkeypatch.setattr(checks.args[0], "feedback", True)
    (found,) = (f for f in checks(pulled) if f.check == "trend")
    assert words in found.text


def test_a_proportion_reported_that_is_all_but_unknown_is_doubted(fit):
    shares = fit.posterior["proportion_reported"]
    vague = fit.posterior.assign(proportion_reported=0 * shares + (shares["draw"] + 0.5) / 200)
    (found,) = (f for f in fit.blueprint.reporters[0].checks(vague) if f.check == "completeness")
    assert "the latest 7 days are: between 5.2% and 95%" in found.text


def test_a_fit_with_no_triangle_has_no_nowcast(school_fit):
    with pytest.raises(eb.OptionError, match="read_reports"):
        school_fit.nowcast()


@pytest.mark.slow
def test_a_delay_that_lengthens_is_followed():
    people = line_list(np.full(60, 400.0), np.interp(np.arange(60), [25, 50], [1.5, 3.5]), 12)
    recent, reports = people[people["onset"] > "2024-02-20"], triangle(people)
    drifting, steady = fitted(reports, 12), fitted(reports, 12, priors={"reporting_drift_sd": 0})
    assert_holds(drifting.nowcast()[..., -7:].sum("date"), eventual(people)[-7:].sum(), 3)
    now = (recent["reported"] - recent["onset"]).dt.days.mean()
    assert_holds(drifting.posterior["reporting_delay_mean"], now, 3)
    assert steady.posterior["reporting_delay_mean"].quantile(0.995) < now


@pytest.mark.slow
def test_erratic_releases_are_not_taken_for_a_long_delay():
    people = line_list(np.full(60, 800.0), 4, 20)
    days, rng = (people["reported"] - START).dt.days, np.random.default_rng(1)
    # In the last three weeks, some days hold most of their reports back for a day.
    held = days.isin([41, 44, 45, 49, 52, 53, 56]) & (rng.random(len(people)) < 0.8)
    people.loc[held, "reported"] += pd.Timedelta(days=1)
    model = eb.models.nowcast(triangle(people), max_delay=21)
    week = eb.fit(model, seed=1, progress=False).nowcast()[..., -7:].sum("date")
    assert float(week.median()) == pytest.approx(eventual(people)[-7:].sum(), rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("check", "options"),
    [("max_delay", {"days": 50, "max_delay": 5}), ("long_delays", {"days": 12, "max_delay": None})],
)
def test_delays_beyond_those_allowed_for_or_seen_are_doubted(check, options):
    people = line_list(np.full(options["days"], 200.0), 8, 60)
    assert levels(fitted(triangle(people), options["max_delay"]))[check] == "caution"


@pytest.mark.slow
def test_reports_that_are_taken_back_are_doubted(people):
    reports = triangle(people)
    first = reports.table[reports.table["date"] == reports.table["report_date"]][:-7]
    back = first.assign(count=-first["count"], report_date=first["date"] + pd.Timedelta(days=6))
    revised = replace(reports, table=pd.concat([reports.table, back], ignore_index=True))
    assert levels(fitted(revised))["revisions"] == "caution"


@pytest.mark.slow
def test_releases_on_working_days_alone_up_to_a_sunday(people):
    late = people.assign(reported=people["reported"] + pd.offsets.BDay(0))
    fit = eb.fit(eb.models.nowcast(triangle(late), max_delay=8), seed=1, progress=False)
    assert fit.diagnose().level != "fail"
    for days in (1, 7):
        assert_holds(fit.nowcast()[..., -days:].sum("date"), eventual(people)[-days:].sum())


@pytest.mark.slow
def test_strata_keep_their_own_delays_and_a_small_one_borrows(tmp_path):
    sizes = {"<b>=slow $x$": (300, 3.5), "quick": (300, 1.5), "few": (1, 2.5)}
    each = {
        n: line_list(np.full(42, m), d, 10, seed=i) for i, (n, (m, d)) in enumerate(sizes.items())
    }
    people = pd.concat([own.assign(age=name) for name, own in each.items()], ignore_index=True)
    fit = fitted(triangle(people, by="age"), 10)
    week, means = fit.nowcast()[..., -7:].sum("date"), fit.posterior["reporting_delay_mean"]
    for name, own in each.items():
        recent = own["onset"] > people["onset"].max() - pd.Timedelta(days=7)
        assert_holds(week.sel(group=name), recent.sum() + 1e-3)
    medians = means.median(("chain", "draw")).to_series()
    assert medians["quick"] < medians["few"] < medians["<b>=slow $x$"]
    assert fit.forecast(2).dims == ("chain", "draw", "group", "date")
    page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Reporting delay" in page
    assert "<b>=slow" not in page


@pytest.mark.slow
def test_a_study_reads_a_triangle(people, tmp_path):
    people.to_csv(tmp_path / "cases.csv", index=False)
    data = 'path = "cases.csv"\nreport_column = "reported"\nas_of = 2024-02-11'
    rest = '[model]\nname = "nowcast"\nmax_delay = 6\n[report]\nforecast = 2'
    (study := tmp_path / "late.toml").write_text(f"[data]\n{data}\n{rest}\n")
    quick = {key: SHORT[key] for key in ("chains", "draws", "tune")}
    eb.run_study(study, out=tmp_path / "out", fit_options=quick, seed=1, progress=False)
    table = pd.read_csv(tmp_path / "out" / "nowcast.csv")
    assert table["reported"].sum() == (people["reported"] <= "2024-02-11").sum()
    study.write_text(f'[data]\npath = "cases.csv"\nas_of = 2024-02-11\n{rest}\n')
    with pytest.raises(eb.OptionError, match="needs report_column"):
        eb.run_study(study, out=tmp_path / "out")


@pytest.mark.slow
def test_weekly_reports():
    people = line_list(80 + 50 * np.sin(np.arange(100) / 8), 2, 5, step=7)
    fit = fitted(triangle(people), 5)
    assert_holds(fit.nowcast()[..., -3:].sum("date"), eventual(people)[-3:].sum())
    assert_holds(
        fit.posterior["reporting_delay_mean"], (people["reported"] - people["onset"]).dt.days.mean()
    )


@pytest.mark.slow
def test_germany_after_christmas_is_near_its_40_day_truth():
    reports, truth = germany("2022-01-10")
    model = eb.models.nowcast(reports, max_delay=40, window=120)
    week = eb.fit(model, seed=1, progress=False).nowcast()[..., -7:].sum("date")
    assert_holds(week, truth, 3)
    assert week.std() < 0.15 * week.mean()


@pytest.mark.slow
@pytest.mark.parametrize("strata", [1, 2])
def test_200_replicates_give_uniform_ranks(strata):
    """Add -s to see the result."""
    people = line_list(np.full(21, 40.0), longest=5)
    people["age"] = np.arange(len(people)) % 2
    priors = {"level": "LogNormal(4, 0.7)", "growth_sd": "HalfNormal(0.4)"}
    result = eb.calibrate(
        "nowcast",
        triangle(people, by="age" if strata > 1 else None),
        options={"max_delay": 5, "priors": priors},
        seed=1,
        progress=False,
    )
    print(f"\n{result}\n{result.table.round(3).nsmallest(5, 'p_shift')}")
    assert result.ok
