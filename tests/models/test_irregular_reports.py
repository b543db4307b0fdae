"""Rt and its forecast under weekend gaps, weekly reports, backlogs and holidays."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from simulations import daily, noisy, reported_on, seir, seir_onsets
from support import real_data, unwrapped

import epibayes as eb
from epibayes.compiling.interpreter import evaluate
from epibayes.dynamics.noise import scatter
from epibayes.models import observation
from epibayes.samplers.space import draw_prior

DAYS = np.arange(70)
# At 200 a day, Rt is 1 under any generation interval and a week has 1,400.
FLAT = noisy(np.random.default_rng(1), np.full(70, 200), 50)


def fitted(cases, **options):
    model = eb.models.renewal(cases, disease="covid-19", **options)
    return eb.fit(model, seed=1, progress=False, cores=1, chains=2)


def assert_holds(draws, truth, width):
    """The median is within a factor of `width`, and so is half of the 90% interval."""
    low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95])
    assert low < truth < high < low * width**4
    assert truth / width < middle < truth * width


def assert_flat(fit):
    assert_holds(fit.posterior["R_today"], 1, 1.15)
    assert_holds(fit.forecast(7).sum("date"), 1400, 1.2)
    assert fit.diagnose().level_of("sampler") != "fail"


def said(fit, check):
    return " ".join(f.text + f.remedy for f in fit.diagnose().findings if f.check == check)


def test_stray_reports_are_drawn_and_weighed_alike():
    mean, k, chance = np.full(40_000, 30.0), 20.3, 0.2
    noise, rng = observation.negative_binomial(k).with_strays(chance), np.random.default_rng(0)
    counts = np.arange(2000)
    right = 0.8 * stats.nbinom.pmf(counts, k, k / (k + 30)) + 0.2 * stats.betanbinom.pmf(
        counts, 1, 3, 60
    )
    (ours,) = evaluate([pm.logp(noise.distribution(mean[:2000]), counts)])
    assert np.exp(ours) == pytest.approx(right)
    for drawn in (evaluate([noise.draw(mean)], rng=rng)[0], scatter(mean, k, rng, chance)):
        found = np.bincount(np.minimum(drawn, 1999).astype(int), minlength=2000).cumsum() / 40_000
        assert abs(found - right.cumsum()).max() < 1.95 / 200  # Kolmogorov's limit, at 0.1%


def test_weekend_gaps_are_fitted_said_and_forecast(tmp_path):
    fit = eb.load(fitted(reported_on(FLAT, DAYS % 7 < 5)).save(tmp_path / "fit.nc"))
    assert_flat(fit)
    assert "20 days had no report" in said(fit, "unreported")
    assert "2023-03-11 to 2023-03-12" in unwrapped(fit)
    medians = fit.forecast(7).median(("chain", "draw")).values
    assert medians == pytest.approx([600, 200, 200, 200, 200, 0, 0], rel=0.2)


@pytest.mark.slow
def test_gaps_are_forecast_alike_from_the_reader_and_through_padding():
    cases = reported_on(FLAT, DAYS % 7 < 5)
    declared = fitted(eb.read_counts(cases, zeros="unreported")).forecast(7)
    assert declared.median(("chain", "draw")).values == pytest.approx(
        [600, *[200] * 4, 0, 0], rel=0.2
    )
    padded = fitted(cases[:61].reindex(cases.index)).forecast(7)
    assert padded.median(("chain", "draw")).values == pytest.approx(
        [600, *[200] * 4, 0, 0], rel=0.25
    )
    # The nine missing days are as unknown as nine days to come.
    cut = fitted(cases[:61]).forecast(16)[..., 9:]
    ours, wanted = (np.log(each.sum("date").values.ravel()) for each in (padded, cut))
    error = wanted.std() * np.sqrt(2 / 400)  # of a difference, with an ESS of 400 each
    assert (ours.mean(), ours.std()) == pytest.approx((wanted.mean(), wanted.std()), abs=4 * error)


def test_reports_that_turn_weekly_keep_their_level():
    reports = (DAYS < 42) | (DAYS % 7 == 6)
    assert_flat(fitted(reported_on(FLAT, reports)[reports]))


@pytest.mark.parametrize("times", [3, 50])
def test_a_backlog_on_the_last_day_is_named_and_changes_nothing(times):
    fit = fitted(FLAT.where(DAYS < 69, FLAT * times))
    assert_flat(fit)
    assert fit.diagnose().level == "caution"
    assert f"2023-03-12 ({FLAT.iloc[-1] * times:,.0f} for about 2" in said(fit, "stray")


def test_a_holiday_is_suspected_until_it_is_declared():
    dipped = FLAT.where(DAYS < 66, FLAT // 2)
    fit = fitted(dipped)
    assert fit.diagnose().problems[0].check == "abrupt"
    assert all(text in said(fit, "abrupt") for text in ("From 2023-03-09", "below", "holiday"))
    declared = fit.refit(dipped, holidays=dipped.index[-4:])
    assert_holds(declared.posterior["R_today"], 1, 1.15)
    assert_holds(declared.forecast(7).sum("date"), 1400, 1.3)  # its first day may catch up
    assert not said(declared, "abrupt")


def test_a_country_gives_its_holidays(value_at):
    cases = FLAT[:28].set_axis(pd.date_range("2023-12-11", periods=28))
    dates = {"DE": ["2023-12-25", "2023-12-26", "2024-01-01"]}
    dates["Germany-BY"] = [*dates["DE"], "2024-01-06"]
    for country, days in dates.items():
        one, other = (eb.models.renewal(cases, holidays=given) for given in (country, days))
        point = {
            name: rows[0] for name, rows in draw_prior(one, 2, np.random.default_rng(0)).items()
        }
        graphs = [pm.logp(m["counts"], cases.to_numpy(int), warn_rvs=False) for m in (one, other)]
        assert value_at(one, graphs[0], point) == pytest.approx(value_at(other, graphs[1], point))
        assert (one.blueprint.options["holidays"], other.blueprint.options["holidays"]) == (
            country,
            days,
        )


@pytest.mark.slow
def test_an_outbreak_that_is_over_is_not_forecast_to_go_on():
    cases = daily(np.random.default_rng(1).poisson(6, 40))
    rows = pd.DataFrame({"onset": cases.index.repeat(cases.astype(int))})
    fit = fitted(eb.read_counts(rows, line_list=True, end="2023-03-03"))
    assert fit.forecast(7).sum("date").quantile(0.9) <= 1
    assert "rests mostly on the prior" in unwrapped(fit)


def test_a_compartmental_model_takes_the_same_part():
    means = seir_onsets(lambda t: 0.45, 77)
    cases = reported_on(noisy(np.random.default_rng(0), means[:70], 50), DAYS % 7 < 5)
    cases.iloc[59] *= 6
    fit = eb.fit(seir(cases, zeros="auto", robust=True), seed=1, progress=False, chains=2)
    beta = fit.summary("beta").iloc[0]
    assert abs(beta["mean"] - 0.45) < 3 * beta["sd"] < 0.005
    assert "2023-03-02" in said(fit, "stray")
    assert fit.diagnose().level_of("model") == "ok"
    published = [means[68:71].sum(), *means[71:75], 0, 0]
    assert fit.forecast(7).median(("chain", "draw")).values == pytest.approx(published, rel=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"robust": True, "noise": "poisson"}, "negative binomial"),
        ({"holidays": "DE", "process": "stochastic"}, 'process="ode"'),
        ({"zeros": "unreported", "observe": "I"}, "size of I"),
    ],
)
def test_what_a_compartmental_model_cannot_do_is_refused(options, message):
    with pytest.raises(eb.EpibayesError, match=message):
        seir(daily([3, 0, 5, 9]), **options)


@pytest.mark.slow
def test_a_surge_long_past_does_not_unsettle_today():
    """The weeks that followed had 10,618 cases, and their largest day 1,400."""
    fit = fitted(eb.example("nyc_cases"))
    ahead = fit.forecast(14)
    assert fit.posterior["R_today"].median() < 1
    assert_holds(ahead.sum("date"), 10_618, 1.4)
    assert ahead.quantile(0.975, ("chain", "draw")).max() < 6000


@pytest.mark.slow
def test_steady_growth_is_forecast_to_go_on():
    means = 30 * np.exp(0.08 * np.arange(56))
    ahead = fitted(noisy(np.random.default_rng(0), means[:49], 200)).forecast(7).sum("date")
    assert_holds(ahead, means[49:].sum(), 1.35)


@pytest.mark.slow
def test_forecasts_of_gentle_waves_beat_flat():
    delays = {"generation_interval": "Gamma(mean=5, sd=2)", "delay": "Gamma(mean=5, sd=2.5)"}
    weights, delay = (eb.Delay(text).pmf for text in delays.values())
    infections = [40.0] * 80
    for r in np.exp(0.3 * np.sin(2 * np.pi * np.arange(126) / 70)):
        infections.append(r * weights[1:] @ infections[: -len(weights) : -1])
    rng, means = np.random.default_rng(7), np.convolve(infections, delay)[80:206]
    regions = {name: noisy(rng, means, 50) for name in "ABC"}
    settings = {"origins": 10, "window": 70, "horizons": 14, "seed": 1, "progress": False}
    result = eb.backtest(regions, "renewal", options=delays, fit_options={"chains": 2}, **settings)
    assert result.summary().loc["renewal", "relative_wis"] < 1


@pytest.mark.slow
def test_forecasts_of_six_states_beat_flat():
    """The figures of docs/reproduction-number.md. Add -s to see them."""
    states = {"state": ["Arizona", "Wisconsin", "Michigan", "Louisiana", "Connecticut", "Iowa"]}
    path = real_data("us_states_daily_nyt_2020.csv")
    regions = eb.read_regions(path, by="state", column="new_cases", where=states)
    settings = {"origins": 10, "every": 21, "window": 70, "horizons": 14, "progress": False}
    result = eb.backtest(regions, "renewal", options={"disease": "covid-19"}, seed=1, **settings)
    scores = result.summary("location").loc["renewal"]
    print(f"\n{result}\n{scores[['relative_wis', 'coverage_95']]}")
    assert "This assumes a generation interval of mean 5.0 days" in str(result)
    assert stats.gmean(scores["relative_wis"]) <= 0.7
    assert scores["relative_wis"].max() < 1
    assert result.summary().loc["renewal", "coverage_95"] >= 0.9
