"""A corrected file or factory never brings back the old result."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epibayes as eb
from epibayes.authoring import (
    Blueprint,
    Parameter,
    as_counts,
    as_data,
    declare,
    factory,
    observation,
    start_model,
)
from epibayes.data.policies import read_policies
from epibayes.workflows import calibration
from epibayes.workflows.tasks.fits import Recipe

pytestmark = pytest.mark.filterwarnings("ignore::epibayes.errors.EpibayesWarning")
TINY = {"draws": 100, "tune": 100, "chains": 2, "searches": 0}
HOW = {"fit_options": TINY, "workers": 1, "seed": 1, "progress": False}
COUNTS = pd.Series(10.0, pd.date_range("2020-03-01", periods=20), name="A")
POLICIES = """region,policy,start,end
North,schools,2020-03-10,2020-03-30
North,shops,2020-03-25,
South,schools,2020-03-12,
"""
COVARIATES = "date,mobility\n2020-03-01,1\n2020-03-15,0.5\n2020-03-28,0.25\n"


@pytest.fixture(autouse=True)
def in_a_folder_with_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("p.csv").write_text(POLICIES)
    Path("c.csv").write_text(COVARIATES)


def level_model(counts, exposure):
    """Poisson counts of mean `exposure` times a level, so that 10 a day give 10 / exposure."""
    series, level = as_counts(counts), Parameter("level", eb.Prior("Gamma", 1, 0.01))
    with start_model(Blueprint("Level", series, {"level": level})) as model:
        expected = declare("level", level) * as_data(np.full(len(series), float(exposure)))
        observation.observe(series, expected, observation.poisson())
    return model


def exposed(times):
    @factory(next_window=lambda build, _, counts, options: build(counts, **options))
    def exposed(counts, *, exposure, population=None):
        return level_model(counts, times * float(Path(exposure).read_text()))

    return exposed


def noting(value, dated, notes, regions):
    notes.append(f"{value} was read.")
    return read_policies(value, dated, notes, regions)


@factory(readers={"policies": noting}, dated=("policies",))
def by_policies(counts, *, policies=None):
    return level_model(counts, len(policies))


@pytest.mark.slow
def test_a_corrected_date_fits_its_region_again_and_no_other(daily, run_cli):
    daily.set_axis(["North", "South"], axis=1).rename_axis(columns="state").stack().to_csv("n.csv")

    def run():
        flags = ["--by=state", "--set=policies=p.csv", "--out=out", "--workers=1", "--seed=1"]
        flags += ["--draws=20", "--tune=30", "--chains=2", "--disease=covid-19"]
        code, _, said = run_cli("fit", "renewal", "n.csv", *flags)
        assert code == 0, said
        return Path("out/South/posterior.nc").stat().st_mtime_ns

    first = run()
    Path("p.csv").write_text(POLICIES.replace("03-25", "03-20"))
    assert run() == first
    expected = {"schools": ["2020-03-10", "2020-03-30"], "shops": ["2020-03-20"]}
    assert eb.load("out/North/posterior.nc").options["policies"] == expected


@pytest.mark.parametrize("by", ["stream", "region"])
def test_a_backtest_cuts_files_at_the_origin(daily, by, recwarn):
    regions = {"north": daily.iloc[:, 0], "South": daily.iloc[:, 1]}
    options = {"policies": "p.csv", "covariates": Path("c.csv"), "by": by, "disease": "covid-19"}
    recipe = Recipe.checked("renewal", options, {}).with_tables_read(regions, each=by == "stream")
    for name in ("p.csv", "c.csv"):
        Path(name).unlink()
    known = recipe.known_at(pd.Timestamp("2020-03-20"))
    assert not [item for item in recwarn if "after an origin" in str(item.message)]
    if by == "region":
        given = known.build(regions, **known.keywords).blueprint.options
        policies, covariates = given["policies"]["north"], given["covariates"]["north"]
    else:
        keywords = known.for_region("north", regions).keywords
        given = known.build(regions["north"], **keywords).blueprint.options
        policies, covariates = given["policies"], given["covariates"]
    assert policies == {"schools": ["2020-03-10"]}
    assert covariates["mobility"].tolist() == [1, 0.5]


def test_numbered_tables_are_cut_and_their_unit_is_checked():
    Path("c.csv").write_text("week,mobility\n1,1\n5,0.5\n9,0.25\n")
    recipe = Recipe.checked("renewal", {"covariates": "c.csv"}, {})
    weeks = pd.Series(10.0, pd.RangeIndex(1, 13, name="week"))
    known = recipe.with_tables_read({"A": weeks}).known_at(6)
    assert known.keywords["covariates"]["mobility"].tolist() == [1, 0.5]
    with pytest.raises(eb.DataError, match="numbered by week, but the counts by day"):
        recipe.with_tables_read({"A": weeks.rename_axis("day")})


def test_each_region_may_have_a_file_of_its_own():
    Path("s.csv").write_text("policy,date\nbars,2020-03-05\n")
    regions = dict.fromkeys(["North", "South"], COUNTS)
    options = {"policies": {"North": "p.csv", "South": "s.csv"}}
    recipe = Recipe.checked("renewal", options, {}).with_tables_read(regions)
    own = {name: list(recipe.for_region(name, regions).keywords["policies"]) for name in regions}
    assert own == {"North": ["schools", "shops"], "South": ["bars"]}


def test_notes_reach_every_result_and_a_later_row_leaves_a_backtest_finished():
    counts, how = {"North": COUNTS}, {**HOW, "options": {"policies": Path("p.csv").absolute()}}
    fitted = eb.fit_regions(by_policies, counts, out="out", **how)
    assert "p.csv was read." in str(fitted)
    assert ">p.csv was read." in Path("out/North/report.html").read_text(encoding="utf-8")
    assert "p.csv was read." in eb.forecast_quantiles(counts, by_policies, **how).attrs["notes"]

    def resumed(old, new):
        Path("p.csv").write_text(POLICIES.replace(old, new))
        run = eb.backtest(counts, by_policies, origins=["2020-03-15"], out="back", **how)
        assert "p.csv was read." in str(run)
        return len(run.resumed)

    assert [resumed("", ""), resumed("03-25", "03-26"), resumed("03-10", "03-11")] == [0, 1, 0]


@pytest.mark.parametrize("workflow", ["regions", "rolling"])
def test_a_factory_of_ones_own_and_its_file_are_part_of_the_task(workflow):
    def level(times, text):
        Path("e.txt").write_text(text)
        how = {**HOW, "options": {"exposure": "e.txt"}, "out": "out"}
        if workflow == "regions":
            eb.fit_regions(exposed(times), {"A": COUNTS}, **how)
        else:
            with pytest.MonkeyPatch.context() as patch:  # this model has no peak to tabulate
                patch.setattr("epibayes.workflows.rolling_updates.Rolling.table", pd.DataFrame())
                eb.rolling(COUNTS, exposed(times), window=20, **how)
        (path,) = Path("out").rglob("*.nc")
        return float(eb.load(path).posterior["level"].mean()), path.stat().st_mtime_ns

    first = level(1, "1")
    assert level(1, "1") == first
    levels = [first[0], level(1, "2")[0], level(5, "2")[0]]
    assert levels == pytest.approx([10, 5, 1], rel=0.1)


def test_a_backtest_warns_of_a_file_that_it_cannot_cut():
    Path("e.txt").write_text("1")
    with pytest.warns(eb.EpibayesWarning, match="exposure may hold dates after an origin"):
        eb.backtest(COUNTS, exposed(1), origins=1, options={"exposure": "e.txt"}, **HOW)


def test_calibration_runs_again_on_a_corrected_file(monkeypatch):
    def ranked(recipe, counts, sampler, seed):
        return {"ranks": {"level": len(recipe.keywords["policies"])}, "poor": False}

    ranked.__qualname__ = "ranked"
    monkeypatch.setattr(calibration, "_replicate", ranked)
    for rows in (1, 2):
        Path("p.csv").write_text("policy,date\n" + "a,2020-03-05\nb,2020-03-09\n"[: 13 * rows])
        run = eb.calibrate(by_policies, COUNTS, replicates=20, policies="p.csv", out="out", **HOW)
        assert set(run.ranks["level"]) == {rows}


def test_regions_leave_nothing_that_passes_for_this_runs(recwarn):
    def run(names, forecast=0, **more):
        how = {**HOW, "options": {"policies": {"a": "2020-03-05"}}, "forecast": forecast}
        return eb.fit_regions(by_policies, dict.fromkeys(names, COUNTS) | more, out="out", **how)

    run("A", forecast=2)
    assert Path("out/A/forecast.csv").exists()
    Path("out/mine").mkdir()
    Path("out/mine/summary.csv").write_text("a fit of the user's own")
    Path("out/regions.csv").chmod(0o600)
    Path("out/index.html").rename("published.html")
    Path("out/index.html").symlink_to("../published.html")
    run("AB")
    assert Path("out/regions.csv").stat().st_mode & 0o777 == 0o600
    assert "B/report.html" in Path("published.html").read_text()
    assert not Path("out/A/forecast.csv").exists()
    assert not [item for item in recwarn if "earlier run" in str(item.message)]

    with pytest.warns(eb.EpibayesWarning, match="folders 'B' are from an earlier run"):
        assert run("A").resumed == ["A"]
    assert Path("out/B/posterior.nc").exists()

    with pytest.warns(eb.EpibayesWarning, match="fits of 'B' are moved to .*_earlier"):
        assert list(run("A", B=-COUNTS).failures) == ["B"]
    assert {path.parent.name for path in Path("out").glob("*/summary.csv")} == {"A", "mine"}
    assert Path("out/_earlier/B/posterior.nc").exists()

    Path("out/A/posterior.nc").write_bytes(b"cut short")
    assert run("AB").resumed == ["B"]
    assert all(eb.load(f"out/{name}/posterior.nc").seed for name in "AB")
    assert not Path("out/_earlier").exists()


@pytest.mark.parametrize(("names", "region"), [(["North", "South"], None), (["cases"], "north")])
def test_a_column_of_regions_is_known_by_the_names_of_the_counts(names, region):
    Path("p.csv").write_text(POLICIES.replace("region,", "alue,"))
    options = {"policies": "p.csv"} | ({"region": region} if region else {})
    recipe = Recipe.checked("renewal", options, {}).with_tables_read(dict.fromkeys(names, COUNTS))
    own = recipe.for_region(names[0], names).keywords["policies"]
    assert own == {"schools": ["2020-03-10", "2020-03-30"], "shops": ["2020-03-25"]}
