"""`estimate_delay`: what it reads, what it finds, and when it doubts itself."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import assert_converged, real_data, unwrapped

import epibayes as eb
from epibayes.compiling import fence
from epibayes.dynamics.delays import FAMILIES
from epibayes.errors import DataError, OptionError

EVENTS = {"first": "onset", "second": "tested"}
TRUTH, AS_OF = stats.lognorm(0.5, scale=np.exp(1.8)), "2020-03-30"
QUICK = {"seed": 1, "fit_options": {"cores": 1, "draws": 600}}


def outbreak(cases=3000, delay=TRUTH, growth=0.2, days=30, seed=0):
    """Return every case with onset in the first days, whenever it is tested."""
    rng = np.random.default_rng(seed)
    onset = np.log1p(rng.random(cases) * np.expm1(growth * days)) / growth
    times = {"onset": onset, "tested": onset + delay.rvs(cases, random_state=rng)}
    start = pd.Timestamp("2020-03-01")
    return pd.DataFrame({n: start + pd.to_timedelta(np.floor(t), "D") for n, t in times.items()})


def known(line_list, as_of=AS_OF):
    return line_list[line_list["tested"] <= as_of]


def built(table, **options):
    frame = pd.DataFrame(table) if isinstance(table, dict) else table
    return eb.models.delay_distribution(frame, **{**EVENTS, "as_of": "complete", **options})


def rows(table, **options):
    return built(table, **options).blueprint.data.to_numpy().tolist()


def said_before_fitting(model):
    """Return the model's findings at the true parameters."""
    draws = {"mu": 1.8, "sigma": 0.5}
    posterior = xr.Dataset({name: (("chain", "draw"), [[v]]) for name, v in draws.items()})
    return {f.check: f for f in model.blueprint.reporters[0].checks(posterior)}


def problems(fit):
    return {finding.check: finding for finding in fit.diagnose().problems}


@pytest.fixture(scope="module")
def estimate():
    return eb.estimate_delay(outbreak(), **EVENTS, as_of=AS_OF, growth_rate=0.2, **QUICK)


@pytest.mark.parametrize("outbreaks", [6, pytest.param(200, marks=pytest.mark.slow)])
def test_growing_outbreaks_where_the_naive_mean_is_a_fifth_too_low(estimate, outbreaks):
    """One 95% interval in 20 misses, so the misses are counted."""
    rows, doubts = [], []
    for seed in range(outbreaks):
        fit = estimate.refit(outbreak(seed=seed), cores=1, searches=8) if seed else estimate
        rows.append(fit.tables["The estimate and the naive one"].loc["mean"])
        doubts.append(fit.diagnose().level_of("model") != "ok")
    found = pd.DataFrame(rows)
    held = ((found["q2.5"] < TRUTH.mean()) & (TRUTH.mean() < found["q97.5"])).sum()
    print(found.describe(), f"{held} hold {TRUTH.mean():.3f}; {sum(doubts)} have a doubt", sep="\n")
    assert found["naive"].mean() < 0.8 * TRUTH.mean()
    assert stats.binomtest(held, outbreaks, 0.95).pvalue > 0.01
    error = found["estimate"].std() / np.sqrt(outbreaks)
    assert found["estimate"].mean() == pytest.approx(TRUTH.mean(), abs=4 * error)
    assert stats.binomtest(sum(doubts), outbreaks, 0.01, "greater").pvalue > 0.01


def test_the_naive_estimate_stands_beside_ours(estimate):
    seen, table = known(outbreak()), estimate.tables["The estimate and the naive one"]
    naive = (seen["tested"] - seen["onset"]).dt.days
    assert table["naive"][:3].tolist() == pytest.approx([naive.mean(), naive.std(), naive.median()])
    mu, sigma = (estimate.posterior[name] for name in ("mu", "sigma"))
    wanted = np.median(np.exp([mu + sigma**2 / 2, mu, mu + 1.644854 * sigma]), axis=(1, 2))
    assert table["estimate"].drop("sd").tolist() == pytest.approx(wanted)
    assert list(estimate.summary().index) == ["mu", "sigma", "mean", "sd"]
    assert estimate.diagnose().level_of("model") == "ok"
    assert f"the naive one is {naive.mean():.2f}" in str(estimate)
    assert f"fitted to {len(seen):,} delays from onset to tested" in str(estimate)


def test_it_plots_reports_saves_and_loads(estimate, tmp_path):
    density, _ = estimate.plot().axes
    bars = [bar.get_height() for bar in density.patches]
    assert sum(bars) == pytest.approx(1, abs=0.01)
    assert density.lines[0].get_ydata() == pytest.approx(bars, abs=0.04)
    loaded = eb.load(estimate.save(tmp_path / "delay.nc"))
    assert str(loaded) == str(estimate)
    assert loaded.options["family"] == "LogNormal"
    page = loaded.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The estimate and the naive one" in page
    assert "Observed delays against the fitted distribution" in page
    assert "counts that the model predicts" not in page


def test_what_makes_no_sense_is_refused(estimate, run_cli):
    with pytest.raises(OptionError, match="nothing to forecast"):
        estimate.forecast(7)
    with pytest.raises(TypeError, match="LOO is not valid"):
        az.loo(estimate.idata)
    code, _, error = run_cli("fit", "delay-distribution", "nyc_cases")
    assert code
    assert "estimate_delay" in error


def test_100_000_pairs_need_no_compiling_and_few_terms(estimate, no_compiling):
    fit = estimate.refit(outbreak(330_000), growth_rate=0.2, cores=1)
    assert fit.blueprint.counts.values.sum() > 100_000
    assert len(fit.blueprint.data) < 2000
    assert fence.obstacle([fit.model.logp()], fit.model.value_vars) == ""
    mean = fit.summary().loc["mean"]
    assert mean["mean"] == pytest.approx(TRUTH.mean(), abs=4 * mean["sd"])
    assert mean["sd"] < 0.05
    assert fit.diagnose().level_of("model") == "ok"


def test_the_verdict_names_a_better_family(estimate):
    fit = estimate.refit(outbreak(delay=stats.weibull_min(3, scale=7)), cores=1)
    assert problems(fit)["family"].remedy == 'Fit again with family="Weibull".'


def test_the_verdict_says_when_no_family_fits(estimate):
    mixed = pd.concat([outbreak(delay=stats.gamma(20, scale=s), growth=0.01) for s in (0.1, 0.5)])
    assert (
        "does not fit the observed delays"
        in problems(estimate.refit(mixed, cores=1))["family"].text
    )


@pytest.mark.filterwarnings("ignore::epibayes.EpibayesWarning")
def test_the_verdict_says_when_the_tail_is_unseen(estimate):
    early = outbreak(2000, stats.lognorm(0.5, scale=11), days=10)
    fit = estimate.refit(early, as_of="2020-03-10", cores=1)
    assert "rest on the prior" in problems(fit)["tail"].remedy


def test_without_as_of_a_list_that_is_cut_off_is_taken_as_truncated():
    with pytest.warns(eb.EpibayesWarning, match=f"right-truncated at the last one .{AS_OF}"):
        default = built(known(outbreak()), as_of=None)
    stated = built(outbreak(), as_of=AS_OF)
    assert said_before_fitting(default)["tail"] == said_before_fitting(stated)["tail"]
    with pytest.warns(eb.EpibayesWarning, match="right-truncated"):  # a common exposure
        built(known(outbreak(days=1), "2020-03-07"), as_of=None)
    with pytest.warns(eb.EpibayesWarning, match="right-truncated"):  # too few to tell
        built({"onset": [1, 1, 2, 2], "tested": [3, 4, 4, 9]}, as_of=None)
    whole = said_before_fitting(built(outbreak(), as_of=None))
    assert "taken as complete" in whole["truncation"].text
    assert whole.keys() == {"truncation", "family"}


@pytest.mark.parametrize("as_of", ["2020-04-20", "complete", None])
def test_data_that_stop_before_as_of_are_doubted_despite_a_mistyped_date(as_of):
    cut = known(outbreak()).copy()
    cut.iloc[0, 1] += pd.Timedelta(days=365)
    found = said_before_fitting(built(cut, as_of=as_of))
    assert f"stop abruptly at {AS_OF}" in found["data"].text
    assert ("long_delays" in found) == (as_of != "2020-04-20")


def test_a_file_with_counts_where_and_days_first(tmp_path):
    (path := tmp_path / "cases.csv").write_text(
        "Onset;Tested;n;area\n01/02/1970;13/02/1970;2;N\n01/02/1970;13/02/1970;1;N\n"
        "02/02/1970;02/02/1970;4;N\n03/02/1970;04/02/1970;0;N\n03/02/1970;04/02/1970;9;S\n"
    )
    found = rows(path, column="n", where={"area": "N"})
    assert found == [[31, 32, 43, 44, 3], [32, 33, 32, 33, 4]]
    with pytest.warns(eb.EpibayesWarning, match="give column='n'"):
        built(path)


@pytest.mark.filterwarnings("ignore:In 'a' to 'b', the bounds")
@pytest.mark.parametrize(
    ("a", "b", "tested", "options", "wanted"),
    [
        ("1970-01-02", "1970-01-04", "1970-01-09", {}, [1, 4, 8, 9]),
        ("1970-01-02", "1970-01-04", "1970-01-09", {"inclusive": False}, [1, 3, 8, 9]),
        ("1970-01-02", "1970-01-02", "1970-W03", {}, [1, 2, 11, 18]),
        (1.5, 3, 8.25, {}, [1.5, 3, 8.25, 8.25]),
        (1.5, 1.5, 8, {}, [1.5, 1.5, 8, 9]),
        (1, 1, 8, {}, [1, 2, 8, 9]),
        (1, 3, 8, {}, [1, 3, 8, 9]),
        (1, 3, 8, {"inclusive": True}, [1, 4, 8, 9]),
    ],
)
def test_the_windows_of_each_kind_of_bound(a, b, tested, options, wanted):
    table = {"a": [a] * 3, "b": [b] * 3, "tested": [tested] * 3}
    assert rows(table, first=("a", "b"), **options) == [[*wanted, 3]]


def test_doubtful_rows_and_bounds_are_named():
    table = {"onset": [1, 2, 3, 4, 9, None], "tested": [5, 5, 6, 4, 8, 7], "end": 9}
    with pytest.warns(eb.EpibayesWarning) as caught:
        model = built(table, first=("onset", "end"))
    said = " ".join(str(item.message) for item in caught)
    assert "Give inclusive=True if that is right" in said
    assert "Left out 1 case with no time for 'onset/end' or for 'tested' (row 5)" in said
    assert "is not after 'onset/end' (row 4)" in said_before_fitting(model)["data"].text
    mondays = pd.date_range("2020-03-02", periods=5, freq="7D")
    with pytest.warns(eb.EpibayesWarning, match="falls on one weekday"):
        built({"onset": mondays, "tested": mondays.shift(1)})


@pytest.mark.parametrize(
    ("changes", "options", "error", "words"),
    [
        ({}, {"first": "tested", "second": "onset"}, DataError, "swapped"),
        ({}, {"first": "onst"}, OptionError, "Did you mean 'onset'"),
        ({}, {"first": "tested"}, OptionError, "the same column"),
        ({}, {"first": ("tested", "onset")}, DataError, "ends before it starts"),
        ({}, {"family": "lognormal"}, OptionError, "Did you mean 'LogNormal'"),
        ({}, {"as_of": "2020-03-01"}, OptionError, "as_of must be a day number"),
        ({}, {"as_of": 5}, DataError, "too few delays: 2 by as_of=5, of 3"),
        ({}, {"growth_rate": 15}, OptionError, "per day"),
        ({}, {"priors": {"mu": 1, "sd": 2}}, OptionError, "not for both"),
        ({"n": [1, -1, 2]}, {"column": "n"}, DataError, "row 1, column 'n'"),
        ({"onset": ["2020-03-01"] * 3}, {}, DataError, "both day numbers"),
        ({"onset": [1, 2, "soon"]}, {}, DataError, "row 2: 'onset' must hold dates"),
        ({"onset": [None] * 3}, {}, DataError, "no case with a time for both"),
    ],
)
def test_bad_input(changes, options, error, words):
    with pytest.raises(error, match=words):
        built({"onset": [1, 2, 3], "tested": [5, 5, 6], **changes}, **options)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("priors", [None, {"mean": "Normal(7, 2)"}, {"sd": 3.0}])
def test_each_family_gives_the_moments_and_parameters_of_delay(family, priors):
    options = {"family": family, "priors": priors, "seed": 1, "fit_options": {"cores": 1}}
    fit = eb.estimate_delay(outbreak(), **EVENTS, as_of=AS_OF, **options)
    draw = fit.posterior.isel(chain=0, draw=0)
    delay = eb.Delay(fit.options["family"], **{n: float(draw[n]) for n in FAMILIES[family]})
    assert delay.mean == pytest.approx(float(draw["mean"]), abs=1e-3)
    # Whole days add the variance of two uniform times.
    assert delay.sd**2 == pytest.approx(float(draw["sd"]) ** 2 + 1 / 6, abs=0.01)
    assert fit.diagnose().level_of("sampler") == "ok"
    assert "0000000" not in str(fit)


@pytest.mark.slow
def test_growth_within_wide_first_intervals():
    cases = outbreak(days=28, growth=0.3)
    start = cases["onset"] - pd.to_timedelta((cases["onset"].dt.day - 1) % 7, "D")
    weekly = cases.assign(start=start, end=start + pd.Timedelta(days=6))
    options = {"first": ("start", "end"), "second": "tested", "as_of": "complete", **QUICK}
    uniform, tilted, unsure = (
        eb.estimate_delay(weekly, growth_rate=rate, **options)
        for rate in (0, 0.3, eb.Prior("Normal", 0.3, 0.05))
    )
    assert uniform.summary().loc["mean", "q2.5"] > TRUTH.mean() + 0.5
    assert "give growth_rate" in unwrapped(uniform)
    sure, wider = (fit.summary().loc["mean"] for fit in (tilted, unsure))
    assert sure["mean"] == pytest.approx(TRUTH.mean(), abs=3 * sure["sd"])
    assert wider["sd"] > sure["sd"]


@pytest.mark.slow
def test_lauer_s_incubation_period():
    fit = eb.estimate_delay(
        real_data("benchmarks/covid_incubation_lauer.csv"),
        first=("exposure_start", "exposure_end"),
        second=("onset_start", "onset_end"),
        as_of="complete",
        seed=1,
        fit_options={"cores": 1},
    )
    assert_converged(fit)
    assert fit.diagnose().ok
    for name, published in {"mu": 1.621, "sigma": 0.418}.items():
        row = fit.summary().loc[name]
        assert row["q50"] == pytest.approx(published, abs=row["sd"] / 2)
    assert not fit.plot().axes[0].patches  # its intervals are too wide for a histogram


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "replicates", "wide"),
    [
        ("LogNormal", 200, False),
        ("Gamma", 100, False),
        ("Weibull", 100, False),
        ("Gamma", 100, True),
    ],
)
def test_calibration(family, replicates, wide):
    template, options = outbreak(300), {**EVENTS, "as_of": AS_OF, "growth_rate": 0.2}
    if wide:
        template["earliest"] = template["onset"] - pd.Timedelta(days=6)
        options |= {"first": ("earliest", "onset"), "growth_rate": "Normal(0.1, 0.2)"}
    options["family"], running = family, {"seed": 1, "workers": 1, "progress": False}
    found = eb.calibrate(
        "delay_distribution", template, replicates=replicates, options=options, **running
    )
    print(family, wide, found, found.table, sep="\n")
    assert found.ok
