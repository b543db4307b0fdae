"""`renewal` on a reporting triangle, against the growth that was simulated."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import unwrapped
from triangles import eventual, line_list, triangle

import epibayes as eb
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


@pytest.mark.parametrize("by", [None, "place"])
def test_counts_so_far_are_negative_binomial_about_their_proportion(by):
    reports = triangle(strata(16), by=by, sum_over=None if by else "place")
    model = eb.models.renewal(reports, max_delay=6, robust=False, **DELAYS)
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
def test_100_replicates_give_uniform_ranks():
    """Add -s to see the result."""
    priors = {
        "initial_infections": "LogNormal(4, 0.5)",
        "initial_R": "LogNormal(0, 0.1)",
        "walk_sd": "HalfNormal(0.1)",
        "k": "LogNormal(3, 0.5)",
    }
    result = eb.calibrate(
        "renewal",
        triangle(line_list(np.full(21, 40.0), longest=5)),
        replicates=100,
        options={"max_delay": 5, "robust": False, "knot_days": 7, "priors": priors, **DELAYS},
        fit_options={"draws": 400, "tune": 300},
        seed=1,
        progress=False,
    )
    print(f"\n{result}")
    assert result.ok
