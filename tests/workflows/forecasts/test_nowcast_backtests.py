"""Backtests of nowcasts. Most take made-up draws, so that every score can be worked out by hand."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from simulated_triangles import MAX_DELAY, QUICK, in_two_strata, late_reports

import epibayes as eb
from epibayes.report import Finding, Verdict
from epibayes.workflows.forecasts import nowcast_backtests, nowcasts
from epibayes.workflows.forecasts.forecasters import Flat
from epibayes.workflows.forecasts.scoring import LEVELS, QUANTILES
from epibayes.workflows.tasks.fits import Recipe

pytestmark = pytest.mark.filterwarnings("ignore::epibayes.EpibayesWarning")
TABLE = late_reports()
DAY = pd.Timedelta(days=1)


def read(table, **how):
    columns = {"date_column": "onset", "report_column": "reported", "column": "cases"}
    return eb.read_reports(table, **columns, shape="changes", **how)


def run(reports, model="nowcast", **changes):
    usual = {"options": {"max_delay": MAX_DELAY}, "workers": 1, "seed": 1, "progress": False}
    return eb.backtest(reports, model, **(usual | changes))


def within(table, as_of=None, step=1):
    rows = table[table["reported"] - table["onset"] <= MAX_DELAY * step * DAY]
    rows = rows if as_of is None else rows[rows["reported"] <= as_of]
    return rows.groupby("onset")["cases"].sum()


@pytest.fixture(scope="module")
def reports():
    return read(TABLE)


@pytest.fixture
def stub(monkeypatch):
    """Replace each fit by draws that add ``stub.more`` to every incomplete date, all at once."""
    stub = SimpleNamespace(more=np.arange(401.0), given=[], findings=(), dim="group", fails=())

    def fit(recipe, known, seed):
        stub.given.append((known, recipe.options))
        if known.as_of in stub.fails:
            raise eb.SamplingError("It is stuck.")
        incomplete = np.arange(len(known.dates))[::-1] < recipe.options["max_delay"]
        values = known.latest().fillna(0).to_numpy().T + stub.more[:, None, None] * incomplete
        coords = {stub.dim: list(known.strata), "date": known.dates.to_numpy()}
        draws = xr.DataArray(values[None], coords, ("chain", "draw", stub.dim, "date"))
        draws = draws if known.is_split else draws.squeeze(stub.dim, drop=True)
        return SimpleNamespace(nowcast=lambda: draws, diagnose=lambda: Verdict(stub.findings)), []

    monkeypatch.setattr(Recipe, "fit", fit)
    monkeypatch.setattr(nowcast_backtests, "_check_model", lambda task: None)
    return stub


def test_scores_match_a_computation_from_the_rows(reports, stub):
    result, truth, rows = run(reports, origins=3), within(TABLE), []
    for origin in pd.to_datetime(["2024-01-31", "2024-02-04", "2024-02-08"]):
        for back in range(MAX_DELAY):
            for target, days in (("count", 1), ("7-day sum", 7)):
                dates = pd.date_range(end=origin - back * DAY, periods=days)
                so_far, real = within(TABLE, origin)[dates].sum(), truth[dates].sum()
                quantiles = so_far + 400 * LEVELS * min(days, MAX_DELAY - back)
                loss = ((real < quantiles) - LEVELS) * (quantiles - real)
                held = [quantiles[at] <= real <= quantiles[-1 - at] for at in (6, 1)]
                rows.append((target, back, 2 * loss.mean(), abs(real - so_far), *held))
    names = ["target", "steps_back", "wis", "theirs", "coverage_50", "coverage_95"]
    for by in (["target"], ["target", "steps_back"]):
        expected = pd.DataFrame(rows, columns=names).groupby(by).mean()
        expected["relative_wis"] = expected["wis"] / expected["theirs"]
        ours, theirs = (
            result.summary(by[1:]).loc[model].loc[expected.index]
            for model in ("nowcast", "uncorrected")
        )
        for name in ("wis", "relative_wis", "coverage_50", "coverage_95"):
            np.testing.assert_allclose(ours[name], expected[name])
        np.testing.assert_allclose(theirs["wis"], expected["theirs"])
        assert (theirs["bias"] == -1).all()
    assert result.summary()["nowcasts"].tolist() == [18] * 4


def test_each_task_holds_only_what_was_known(reports, stub):
    run(reports, origins=2)
    for (known, _), origin in zip(stub.given, ["2024-02-04", "2024-02-08"], strict=True):
        pd.testing.assert_frame_equal(known.table, read(TABLE, as_of=origin).table)
        assert (known.as_of, known.notes) == (pd.Timestamp(origin), ())


def test_default_origins_have_a_truth_and_fall_on_every_weekday(stub):
    result = run(read(late_reports(70)), horizons=2)
    assert result.nowcasts["observed"].notna().all()
    assert result.nowcasts["origin"].nunique() == 10
    assert result.nowcasts["origin"].dt.day_of_week.nunique() == 7
    assert set(result.scores["steps_back"]) == {0, 1}


def test_only_complete_dates_are_scored(reports, stub):
    result = run(reports, origins="2024-02-12")
    assert result.scores["date"].max() == pd.Timestamp("2024-02-08")
    assert "Left unscored: 8 nowcasts" in repr(result)
    with pytest.raises(eb.DataError, match="nothing to score"):
        run(reports, origins="2024-02-14")


def test_an_early_origin_has_no_sum_that_reaches_before_the_first_date(reports, stub):
    rows = run(reports, origins=["2024-01-08", "2024-01-13"]).nowcasts
    assert rows.loc[rows["target"] == "7-day sum", "date"].min() == pd.Timestamp("2024-01-12")
    assert rows["observed"].notna().all()


def test_a_default_max_delay_comes_from_the_reports_up_to_the_first_origin(stub):
    table = late_reports(70)
    slow = table[table["onset"].between("2024-02-18", "2024-02-28")]
    slow = slow.groupby("onset", as_index=False)["cases"].sum()
    longer = read(pd.concat([table, slow.assign(reported=slow["onset"] + 15 * DAY)]))
    for origins in (["2024-02-10", "2024-03-10"], 4):
        stub.given.clear()
        assert run(longer, origins=origins, options=None).max_delay == 8
        assert {options["max_delay"] for _, options in stub.given} == {8}


def test_a_missed_release_is_no_origin_and_gives_way_to_the_next(stub):
    missed, table = pd.Timestamp("2024-02-07"), TABLE.copy()
    table.loc[table["reported"] == missed, "reported"] += DAY
    result = run(read(table.groupby(["onset", "reported"], as_index=False).sum()), every=1)
    assert missed not in set(result.nowcasts["origin"])
    own = table[(table["onset"] == "2024-02-01") & (table["reported"] <= "2024-02-08")]
    assert result.truth.loc["2024-02-01", "cases"] == own["cases"].sum()


def test_a_second_run_resumes_even_with_newer_reports(reports, stub, tmp_path):
    first = run(reports.known_at("2024-02-10"), origins=1, out=tmp_path)
    with ThreadPoolExecutor(1) as executor:
        second = run(replace(reports, notes=("New.",)), origins=2, out=tmp_path, executor=executor)
    assert (second.resumed, len(stub.given)) == (list(first.verdicts), 2)
    written = {"nowcasts.csv", "scores.csv", "summary.csv", "report.html", "tasks"}
    assert {path.name for path in tmp_path.iterdir()} == written
    assert list(pd.read_csv(tmp_path / "summary.csv"))[:3] == ["model", "target", "nowcasts"]


def test_the_verdict_names_what_is_wrong(reports, stub):
    def problems():
        return {f.check: f.text for f in run(reports, origins=2).diagnose().problems}

    stub.more = np.r_[np.arange(90.0), 0, 0, 0, 0, np.full(6, 400)]
    assert problems() == {}
    stub.more = np.arange(10.0)
    assert problems().keys() == {"coverage"}
    stub.more = np.r_[np.zeros(10), np.full(90, 900.0)]
    assert problems().keys() == {"skill"}
    stub.findings = (Finding("r_hat", "caution", "sampler", "The chains disagree."),)
    assert problems()["r_hat"] == "In 2 of 2 fits, as at 2024-02-04: The chains disagree."


def test_where_a_fit_fails_the_baseline_is_not_scored(reports, stub):
    stub.fails = [pd.Timestamp("2024-02-04")]
    with pytest.warns(eb.EpibayesWarning, match="1 of 2 fits failed.*It is stuck"):
        assert run(reports, origins=2).summary()["nowcasts"].tolist() == [6] * 4


@pytest.mark.parametrize("dim", ["group", "region"])
def test_strata_are_fitted_together_and_scored_apart(stub, dim):
    stub.dim, table = dim, in_two_strata(["old", "young"], step=7)
    result = run(read(table, by="age"), origins=2)
    assert len(stub.given) == 2
    assert set(result.scores["target"]) == {"count"}
    found = result.summary("stratum").loc["uncorrected", "count"]["wis"]
    for name, own in table.groupby("age"):
        origins = result.scores["origin"].unique()
        errors = [(within(own, step=7) - within(own, day, 7)).sum(min_count=1) for day in origins]
        assert found[name] == pytest.approx(sum(errors) / (2 * MAX_DELAY))
    assert len(result.plot().axes) == len(result.plot("scores").axes) == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": "sirh"}, "sirh cannot take a reporting triangle"),
        ({"model": Flat()}, "flat cannot take a reporting triangle"),
        ({"truth": TABLE}, "takes no truth"),
        ({"baseline": "ensemble"}, "Choose from: uncorrected"),
        ({"origins": ["2024-03-01"]}, "2024-03-01 is not the date of a release"),
        ({"options": {"max_delay": 20}}, "too short for a backtest"),
        ({"options": {"max_delay": 6, "priors": {"kk": 1}}}, "^Unknown .*'kk'"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_fit(reports, changes, message):
    with pytest.raises(eb.EpibayesError, match=message):
        run(reports, **changes)


def test_a_model_that_makes_no_nowcast_is_refused(reports):
    def plain(counts, *, max_delay=None):
        return SimpleNamespace(blueprint=SimpleNamespace(simulator=eb.authoring.Simulator()))

    with pytest.raises(eb.OptionError, match="plain cannot take a reporting triangle"):
        nowcasts.nowcast_model(plain, reports, {})


@pytest.mark.parametrize("workflow", [eb.backtest, eb.forecast_quantiles])
def test_plain_counts_are_refused_by_the_nowcast(reports, workflow):
    with pytest.raises(eb.OptionError, match=r"^nowcast needs .* read_reports"):
        workflow(reports.latest(), "nowcast")


def test_later_reports_change_the_truth_but_not_the_nowcast(reports):
    origin = "2024-02-08"
    tripled = TABLE.assign(cases=TABLE["cases"] * np.where(TABLE["reported"] > origin, 3, 1))
    one, other = (run(r, origins=origin, fit_options=QUICK) for r in (reports, read(tripled)))
    pd.testing.assert_frame_equal(one.nowcasts[QUANTILES], other.nowcasts[QUANTILES])
    assert (other.nowcasts["observed"] > one.nowcasts["observed"]).all()
    assert (one.summary().loc["nowcast", "relative_wis"] < 0.4).all()
    assert "coverage" in {finding.check for finding in other.diagnose().problems}


@pytest.mark.slow
def test_weekly_strata_are_nowcast():
    weekly = read(in_two_strata(["old", "young"], step=7), by="age")
    result = run(weekly, origins=2, fit_options=QUICK)
    assert (result.summary("stratum").loc["nowcast", "relative_wis"] < 0.4).all()
