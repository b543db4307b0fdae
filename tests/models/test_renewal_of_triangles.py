"""`renewal` on a reporting triangle, against the growth that was simulated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import unwrapped
from triangles import eventual, germany, line_list, triangle

import epibayes as eb
from epibayes.compiling.interpreter import evaluate
from epibayes.models.components.draws import for_each_draw, log_densities
from epibayes.samplers.space import draw_prior

GROWTH = 0.04
MEANS = 100 * np.exp(GROWTH * np.arange(42))
# With these weights, 1 / R is the mean of exp(-growth × lag).
INTERVAL = [0, 0.2, 0.5, 0.3]
RT = 1 / (INTERVAL @ np.exp(-GROWTH * np.arange(4)))
DELAYS = {"generation_interval": INTERVAL, "delay": 0}
SHORT = {"chains": 2, "draws": 400, "tune": 300, "seed": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore:Do not trust this fit")


def strata(days):
    each = [line_list(MEANS[:days], d, seed=d).assign(place=f"P{d}") for d in (1, 3)]
    return pd.concat(each, ignore_index=True)


def flat_point(model, **values):
    """An Rt of 1, and a delay at its prior's centre."""
    point = {name: 0 * v[0] for name, v in draw_prior(model, 1, np.random.default_rng(0)).items()}
    point |= {name: point[name] + 1 for name in point.keys() & model.blueprint.parameters.keys()}
    return {model[name]: value + values.get(name, 0) for name, value in point.items()}


def shares_of(model):
    (shares,) = model.blueprint.simulator.replicate.args[2].items()
    return shares


@pytest.mark.parametrize("by", [None, "place"])
def test_with_feedback_counts_so_far_are_negative_binomial_about_their_proportion(by):
    reports = triangle(strata(16), by=by, sum_over=None if by else "place")
    model = eb.models.renewal(reports, max_delay=6, robust=False, feedback=True, **DELAYS)
    draw = draw_prior(model, 1, np.random.default_rng(1))
    graphs = [model[name] for name in ("nowcast", "proportion_reported", "nowcast_dispersions")]
    graphs += log_densities(model, [model["counts"]])
    found = for_each_draw(model, graphs, {name: value[None] for name, value in draw.items()})
    means, shares, noise, logs = (item.reshape(len(reports.strata), -1) for item in found)
    rough = model.blueprint.simulator.nowcast.args[0].rough.shares
    k, concentration = noise.T[..., None]
    k = 1 / ((1 + 1 / k) * (1 + (1 - rough) / rough / (concentration + 1)) - 1)
    wanted = stats.nbinom.logpmf(reports.latest().T, k, k / (k + means * shares))
    np.testing.assert_allclose(logs, wanted, rtol=1e-3)


@pytest.mark.parametrize("by", [None, "place"])
def test_lower_proportions_reported_raise_the_results_and_leave_the_likelihood(by):
    """If the proportions fall by 2% a day, the eventual counts grow by 2% a day more."""
    reports = triangle(strata(28), by=by, sum_over=None if by else "place")
    model = eb.models.renewal(reports, max_delay=28, **DELAYS)
    (shares, rough), point = shares_of(model), flat_point(model)
    rises = np.exp(np.outer([0.02, -0.01][: len(reports.strata)], np.arange(28)))
    graphs = [
        model["nowcast"],
        model["R_today"],
        *(model[s.expected] for s in model.blueprint.streams),
    ]
    before, after = (evaluate(graphs, point | {shares: rough / f}) for f in (1, rises.ravel()))
    np.testing.assert_allclose(after[0] / before[0], rises.squeeze(), rtol=0.02)
    wanted = 1 / (rises[:, [1]] ** -np.arange(4) @ INTERVAL)
    np.testing.assert_allclose(after[1], wanted.squeeze(), atol=0.005)
    np.testing.assert_array_equal(after[2:], before[2:])


def test_a_low_count_that_may_be_next_to_unreported_has_a_limited_pull():
    """A Poisson count's slope in its log mean is the count less the mean, so at most the count."""
    model = eb.models.renewal(triangle(line_list(np.full(28, 8.0))), max_delay=6, **DELAYS)
    (shares, rough), point = shares_of(model), flat_point(model)
    same, slight, great = (
        evaluate([model["nowcast"]], point | {shares: rough / np.r_[[1] * 27, factor]})[0][-1]
        for factor in (1, 1.01, 1e4)
    )
    # A linear step would be 9.2 times the leverage.
    leverage = np.log(slight / same) / np.log(1.01)
    assert np.log(great / same) == pytest.approx(leverage / (1 - leverage), rel=0.05)


def test_a_recent_policy_s_effect_allows_for_the_proportions_reported():
    """With a tight walk, only the policy can explain that the last week is less reported."""
    options = {"policies": {"masks": "2024-01-22"}, "priors": {"walk_sd": 1e-4}, **DELAYS}
    model = eb.models.renewal(triangle(line_list(np.full(28, 500.0))), max_delay=7, **options)
    shares, rough = shares_of(model)
    point, graphs = flat_point(model, effect=-1 + 0.05), [model["R_today"], model["expected"]]
    flat, raised = (
        evaluate(graphs, p | {shares: rough}) for p in (flat_point(model, effect=-1), point)
    )
    # A rise of 5% in R, which lower proportions hide, leaves the counts so far as they were.
    today, hidden = evaluate(graphs, point | {shares: rough * flat[1] / raised[1]})
    np.testing.assert_allclose(hidden, flat[1], rtol=0.005)
    assert today == pytest.approx(np.exp(0.05), abs=0.002)


@pytest.mark.parametrize("options", [{"holidays": ["2024-01-27"], "robust": False}, {}])
def test_the_nowcast_of_a_stray_count_follows_its_own_reports(options):
    """A tenth of the usual count is half reported, so as much again is to come."""
    people = line_list(np.where(np.arange(28) == 26, 100, 1000))
    model = eb.models.renewal(reports := triangle(people), max_delay=6, **DELAYS, **options)
    so_far = reports.latest().to_numpy()[:, 0]
    means, ones = np.where(np.arange(28) == 26, 2000, 2 * so_far), np.ones((1, 2000))
    values = {"nowcast": means, "expected": means / 2, "proportion_reported": np.full(28, 0.5)}
    posterior = xr.Dataset(
        {name: (("chain", "draw", "date"), ones[..., None] * v) for name, v in values.items()}
        | {"nowcast_dispersions": (("chain", "draw", "kind"), ones[..., None] * [500, 1e6])}
        | {"k": (("chain", "draw"), 500 * ones), "stray_share": (("chain", "draw"), 0.01 * ones)}
    )
    drawn = model.blueprint.simulator.nowcast(posterior, 1).mean(("chain", "draw"))
    np.testing.assert_allclose(drawn[-6:], 2 * so_far[-6:], rtol=0.02)


@pytest.mark.parametrize(
    "options", [{"reporting_delay": [0.5, 0.5]}, {"as_of": "2024-01-15"}, {"imported": [0] * 16}]
)
def test_options_that_do_not_go_with_a_triangle_are_named(options):
    with pytest.raises(eb.OptionError, match=f"{next(iter(options))} does not go with"):
        eb.models.renewal(triangle(line_list(MEANS[:16])), **options)


def test_a_stratum_s_own_long_delay_is_no_abrupt_fall():
    model = eb.models.renewal(triangle(strata(42), by="place"), max_delay=6, **DELAYS)
    checks = [r.checks for r in model.blueprint.reporters if "abrupt" in str(r.checks)]
    k = xr.Dataset({"k": (("chain", "draw", "region"), np.full((1, 1, 2), 1000))})
    assert [check(k) for check in checks] == [[]]


def test_weeks_dated_by_their_first_day_end_six_days_later():
    reports = triangle(line_list(MEANS[:12], step=7), dated_by="start")
    dates = eb.models.renewal(reports, max_delay=3, **DELAYS).blueprint.counts.dates
    assert (dates - reports.dates == pd.Timedelta(days=6)).all()


def test_max_delay_needs_a_triangle():
    with pytest.raises(eb.OptionError, match="max_delay has no use"):
        eb.models.renewal(eb.example("nyc_cases"), max_delay=6)


@pytest.mark.slow
def test_rt_nowcast_and_forecast_hold_the_truth_that_the_counts_so_far_miss(tmp_path):
    people = line_list(MEANS, 3, 10)
    reports = triangle(people)
    fit = eb.fit(eb.models.renewal(reports, max_delay=10, **DELAYS), **SHORT)
    fit = eb.load(fit.save(tmp_path / "fit.nc"))
    week, ahead = fit.nowcast()[..., -7:].sum("date"), fit.forecast(3).sum("date")
    later = (MEANS[-1] * np.exp(GROWTH * np.arange(1, 4))).sum()
    for draws, truth in (
        (fit.posterior["R_today"], RT),
        (week, eventual(people)[-7:].sum()),
        (ahead, later),
    ):
        assert abs(draws.mean() - truth) < 3 * draws.std()
    assert unwrapped(fit).count("Figures are medians") == 1
    assert "Reporting delay" in fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    plain = eb.fit(eb.models.renewal(reports.latest().iloc[:, 0], robust=False, **DELAYS), **SHORT)
    assert plain.posterior["R_today"].quantile(0.99) < 1


@pytest.mark.slow
def test_strata_are_regions_in_a_backtest():
    people = strata(42)
    options, quick = {"max_delay": 6, **DELAYS}, {"chains": 2, "draws": 200, "tune": 200}
    result = eb.backtest(
        triangle(people, by="place"),
        "renewal",
        origins=2,
        options=options,
        fit_options=quick,
        workers=1,
        seed=1,
        progress=False,
    )
    assert (result.summary("stratum").sort_index().loc["renewal", "relative_wis"] < 0.5).all()


@pytest.mark.slow
def test_germany_s_fall_after_easter_is_not_taken_for_a_longer_delay():
    reports, truth = germany("2022-04-27", start="2022-01-28")
    model = eb.models.renewal(reports, max_delay=40, disease="omicron", counted="cases")
    week = eb.fit(model, **SHORT).nowcast()[..., -7:].sum("date")
    assert float(week.median()) == pytest.approx(truth, rel=0.15)


def calibrated_options(level, k):
    priors = {"initial_infections": f"LogNormal({level}, 0.5)", "k": f"LogNormal({k}, 0.5)"}
    priors |= {"initial_R": "LogNormal(0, 0.1)", "walk_sd": "HalfNormal(0.1)"}
    return {"max_delay": 5, "robust": False, "knot_days": 7, "priors": priors, **DELAYS}


@pytest.mark.slow
@pytest.mark.parametrize("feedback", [False, True])
def test_100_replicates_give_uniform_ranks(feedback):
    """Add -s to see the result."""
    result = eb.calibrate(
        "renewal",
        triangle(line_list(np.full(21, 40.0), longest=5)),
        replicates=100,
        options=calibrated_options(4, 3) | {"feedback": feedback},
        fit_options={"draws": 400, "tune": 300},
        seed=1,
        progress=False,
    )
    print(f"\n{result}")
    assert result.ok


@pytest.mark.slow
def test_rt_today_is_calibrated_where_the_delay_is_most_of_the_doubt():
    """The joint model simulates about 1,000 a day. Add -s to see the result."""
    options, rng = calibrated_options(7, 6), np.random.default_rng(1)
    reports = triangle(line_list(np.full(21, 40.0), longest=5))
    joint, ranks = eb.models.renewal(reports, feedback=True, **options), []
    truths, names = draw_prior(joint, 100, rng), ("R_today", "nowcast")
    for at in range(100):
        truth = {name: value[at] for name, value in truths.items()}
        true = evaluate([joint[n] for n in names], {joint[n]: v for n, v in truth.items()})
        model = eb.models.renewal(joint.blueprint.simulator.replicate(truth, rng)[0], **options)
        drawn = eb.fit(model, **SHORT | {"chains": 1, "seed": at}).posterior
        below = drawn["R_today"] < true[0], drawn["nowcast"][..., -1] < true[1][-1]
        ranks.append([float(each.mean()) for each in below])
    held = np.sum(abs(np.array(ranks) - 0.5) < 0.45, axis=0)
    print(f"\nThe 90% intervals of {names} hold {held} of 100.")
    assert stats.kstest(ranks, "uniform").pvalue.min() > 0.005
    assert stats.binom.cdf(held, 100, 0.9).min() > 0.005
