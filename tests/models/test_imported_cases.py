"""Imported cases in the renewal model."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import real_data

import epibayes as eb
from epibayes.compiling.interpreter import evaluate
from epibayes.dynamics.renewal import renew_locally
from epibayes.samplers.space import draw_prior
from epibayes.workflows.studies.files import load_study
from epibayes.workflows.tasks.fits import Recipe

WEIGHTS, DELAY = np.array([0, 0.3, 0.4, 0.3]), np.array([0.2, 0.5, 0.3])
KNOWN = {"generation_interval": WEIGHTS, "delay": DELAY, "weekday_effects": False}
DATES = pd.date_range("2023-01-02", periods=28, name="date")
TABLE = pd.DataFrame({"local": 30, "imported": 20}, DATES)
TOTAL = TABLE.sum(axis=1).rename("cases")
QUICK = {"draws": 400, "tune": 300, "chains": 2, "seed": 1, "cores": 1, "progress": False}


def steady_point(model, level=30.0, **values):
    """At an R of 0.6, 20 imports a day keep up 30 local cases."""
    point = {k: 0 * v[0] for k, v in draw_prior(model, 2, np.random.default_rng(0)).items()}
    point |= {name: value + 1 for name, value in point.items() if name.startswith(("k", "walk_sd"))}
    ones = 0 * point["initial_R"] + 1
    return point | {"initial_R": 0.6 * ones, "initial_infections": level * ones} | values


@pytest.fixture(scope="module")
def outbreak():
    rng, pmf = np.random.default_rng(1), eb.Delay("Gamma(mean=5, sd=2)").pmf
    imports, total = rng.poisson(20, 130), np.zeros(130)
    for t in range(130):
        infectious = sum(pmf[s] * total[t - s] for s in range(1, min(t + 1, len(pmf))))
        total[t] = imports[t] + rng.poisson(0.6 * infectious)
    counts = pd.Series(total[70:], pd.date_range("2023-01-02", periods=60))
    options = {"generation_interval": "Gamma(mean=5, sd=2)", "delay": 0, "weekday_effects": False}
    return eb.fit(eb.models.renewal(counts, imported=imports[70:], **options), **QUICK)


def test_a_local_r_of_0_6_is_not_read_as_1(outbreak, tmp_path):
    assert float(outbreak.posterior["R_today"].median()) == pytest.approx(0.6, abs=0.04)
    verdict = outbreak.diagnose()
    assert not [f for f in verdict.findings if f.level != "ok" and f.about == "model"]
    assert "Imports are taken to go on at 18.3 a day" in verdict.assumptions[1]
    outbreak.save(tmp_path / "fit.nc")
    ahead = eb.load(tmp_path / "fit.nc").forecast(21)[..., -7:]
    assert float(ahead.median()) == pytest.approx(18.3 / (1 - 0.6), rel=0.12)


def test_no_local_case_at_all_is_doubted_and_bounded():
    """By the rule of three: 26 of the 28 days' imports have had their time to infect."""
    model = eb.models.renewal(TOTAL, imported=TOTAL, **KNOWN)
    (doubt,) = model.blueprint.reporters[1].checks(None)[1:]
    assert doubt.level == "caution"
    assert f"R is below {3 / (50 * 26):.2g}" in doubt.remedy
    assert (
        eb.models.renewal(TABLE.assign(local=0), imported="imported", **KNOWN).blueprint.counts.name
        == "local"
    )


def test_imports_infect_from_their_date_of_infection(value_at):
    imports = np.r_[np.zeros(10), 10, np.zeros(17)]
    priors = {"ascertainment": 0.5}
    model = eb.models.renewal(TOTAL, imported=imports, priors=priors, **KNOWN)
    infected, local = np.zeros(28), np.zeros(28)
    infected[8:11] = 20 * DELAY[::-1]
    for t in range(3, 28):
        local[t] = 0.6 * WEIGHTS[:0:-1] @ (local + infected)[t - 3 : t]
    point = steady_point(model, level=1e-12)
    assert value_at(model, "infections", point) == pytest.approx(local, abs=1e-9)
    counted = 0.5 * np.convolve(local, DELAY)[:28] + imports
    assert value_at(model, "expected", point) == pytest.approx(counted, abs=1e-9)
    assert list(model["local_counts_data"].get_value()) == list(50 - imports)


def test_a_steady_state_holds_from_the_first_date_to_the_last(value_at):
    weeks = TOTAL.resample("W").sum()
    for imports in (TABLE["imported"], [140] * 4):
        model = eb.models.renewal(weeks, imported=imports, **KNOWN)
        assert value_at(model, "expected", steady_point(model)) == pytest.approx([350] * 4)

    late = TABLE.mul(np.r_[np.ones(27), 0.5], axis=0)
    streams = {"cases": late.sum(axis=1), "deaths": TOTAL // 10, "imported": late["imported"]}
    options = KNOWN | {"delay": {"cases": DELAY, "deaths": 2}, "population": 1e12}
    options["reporting_delay"] = {"cases": [0.5, 0.5]}
    model = eb.models.renewal(streams, imported="imported", **options)
    point = steady_point(model, ascertainment_deaths=0.1)
    wanted = {
        "expected_cases": streams["cases"],
        "nowcast_cases": 50,
        "expected_deaths": 5,
        "R": 0.6,
    }
    for name, values in wanted.items():
        assert value_at(model, name, point) == pytest.approx(np.ones(28) * np.array(values)), name


def test_each_region_has_its_own(value_at):
    imports = {"B": 2 * TABLE["imported"], "A": TABLE["imported"]}
    model = eb.models.renewal(
        {"A": TOTAL, "B": 2 * TOTAL[3:]}, by="region", imported=imports, **KNOWN
    )
    point = steady_point(model, level=np.array([30, 60]))
    assert value_at(model, "expected_1", point) == pytest.approx([100] * 28)
    assert [stream.name for stream in model.blueprint.streams] == ["counts_0", "counts_1"]


def test_the_gradient_in_the_imports_matches_differences():
    inflow, rng = pt.matrix(), np.random.default_rng(0)
    r, seeds, at = rng.uniform(0.5, 1.5, (2, 8)), pt.constant([3.0, 5.0]), rng.uniform(1, 9, (2, 8))
    total = pt.log(
        renew_locally(pt.constant(r), WEIGHTS, seeds, np.array([300.0]), 4, inflow)
    ).sum()
    step = 1e-6 * rng.normal(size=at.shape)
    up, down = (evaluate([total], {inflow: at + side * step})[0] for side in (1, -1))
    (slopes,) = evaluate([pt.grad(total, inflow)], {inflow: at})
    assert np.sum(slopes * step) == pytest.approx((up - down) / 2, rel=1e-5)


def test_a_file_of_local_and_imported_cases_is_not_misread(tmp_path, run_cli, monkeypatch):
    TABLE.to_csv(path := tmp_path / "cases.csv")
    (study := tmp_path / "study.toml").write_text(
        '[data]\npath = "cases.csv"\ncolumn = "local"\nlabel = "MERS"\n'
        '[model]\nname = "renewal"\nimported = "imported"\n'
    )
    study = load_study(study)
    models = [
        eb.models.renewal(pd.read_csv(path), imported="imported"),
        eb.models.renewal(TABLE["local"], imported=path),
        eb.models.renewal(TABLE["local"].rename("x"), imported=[20] * 28, local_only=True),
        eb.models.renewal(study.counts(), **study.model_options),
    ]

    def keep(model, **_):
        models.append(model)
        raise eb.OptionError("built")

    monkeypatch.setattr("epibayes.fitting.fit", keep)
    run_cli("fit", "renewal", str(path), "--column", "local", "--set", "imported=imported")
    assert len(models) == 5
    for model in models:
        assert list(model["counts_data"].get_value()) == [30] * 28
        assert list(model.blueprint.options["imported"]) == [20] * 28


def test_a_backtest_cuts_the_imports_at_its_origin(tmp_path):
    TABLE.to_csv(path := tmp_path / "cases.csv")
    for given in (TABLE["imported"], str(path)):
        recipe = Recipe.checked("renewal", {"imported": given}, {}).with_tables_read({"x": TOTAL})
        assert recipe.known_at(DATES[9]).keywords["imported"].index[-1] == DATES[9]


@pytest.mark.parametrize(
    ("counts", "options", "said"),
    [
        (TOTAL, {"imported": [60] * 28}, r"must include the imported cases.*local_only=True"),
        (TOTAL, {"imported": [1] * 27}, "one value for each of the 28 intervals"),
        (TOTAL, {"imported": TABLE["imported"][:-1]}, "2023-01-29, but no number of imported"),
        (TOTAL, {"imported": TABLE["imported"].resample("W").sum() + 1}, "Give them by day"),
        (TOTAL, {"imported": [-1] * 28}, "imported: The count at 2023-01-02"),
        (TOTAL, {"imported": pd.Series([1] * 28)}, "not dated or numbered as the counts"),
        (TOTAL, {"local_only": True}, "no use without imported"),
        (0 * TABLE, {"imported": "imported"}, "All counts are zero"),
        (TABLE, {}, "Give imported='imported'"),
        (TABLE, {"imported": "travel"}, "neither a file nor a column"),
        ({"A": TOTAL, "B": TOTAL}, {"by": "region", "imported": [1] * 28}, "map each region"),
        ({"A": TOTAL, "B": TOTAL}, {"by": "region", "imported": {"A": TOTAL}}, "nothing for 'B'"),
    ],
)
def test_what_cannot_be_meant_is_refused(counts, options, said):
    with pytest.raises((eb.DataError, eb.OptionError), match=said):
        eb.models.renewal(counts, **options)


@pytest.fixture(scope="module")
def mers():
    """Weekly R beside that of Cori et al. (2013), whose prior is a gamma of mean 5 and sd 5."""
    table = pd.read_csv(real_data("benchmarks/mers_2014_15.csv"), index_col=0, parse_dates=True)
    interval = "Gamma(mean=6.8, sd=4.1)"
    model = eb.models.renewal(table, imported="imported", generation_interval=interval, delay=0)
    r = eb.fit(model, seed=1, cores=1, progress=False).posterior["R"]

    serial = stats.gamma((6.8 / 4.1) ** 2, scale=4.1**2 / 6.8)
    weights = np.r_[0, np.diff(serial.cdf(np.r_[0, 1.5:60]))]
    infectious = pd.Series(np.convolve(table.sum(axis=1), weights)[: len(table)], table.index)
    cases, exposure = (
        x.rolling(7).sum()[::-7][::-1].dropna() for x in (table["local"], infectious)
    )
    ours = r.rolling(date=7).mean().sel(date=cases.index)
    weeks = ours.quantile([0.5, 0.025, 0.975], ("chain", "draw")).to_pandas().T
    weeks.columns = ["ours", "our_low", "our_high"]
    for name, level in {"cori": 0.5, "low": 0.025, "high": 0.975}.items():
        weeks[name] = stats.gamma(1 + cases, scale=1 / (0.2 + exposure)).ppf(level)
    offspring = float(r.mean(("chain", "draw")).values @ infectious)
    return (
        weeks.assign(cases=cases),
        offspring / infectious.sum(),
        table["local"].sum() / infectious.sum(),
    )


@pytest.mark.slow
def test_mers_agrees_with_coris_closed_form(mers):
    """Add -s for the figures."""
    weeks, ours, coris = mers
    inside = weeks["ours"].between(weeks["low"], weeks["high"])
    print(f"\n{weeks.query('cases >= 12').round(2)}\n{inside.sum()} of {len(inside)} inside")
    print(f"Over the whole series {ours:.2f}, for {coris:.2f}")
    assert inside.mean() >= 0.85
    assert ours == pytest.approx(coris, rel=0.15)


@pytest.mark.slow
@pytest.mark.xfail(reason="The walk smooths the weeks of sudden outbreaks: the gap is 0.27.")
def test_mers_is_close_to_cori_in_the_busiest_weeks(mers):
    busy = mers[0].query("cases >= 12")
    assert abs(np.log(busy["ours"] / busy["cori"])).median() < 0.25
