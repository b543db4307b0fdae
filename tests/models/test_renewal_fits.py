"""The renewal model against known truths and real outbreaks."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate
from support import real_data

import epibayes as eb

QUICK = {"seed": 1, "progress": False, "cores": 1, "draws": 300, "tune": 300}
DEFAULTS = {"seed": 1, "progress": False, "cores": 1}
DELAY = eb.Delay("Gamma", mean=8, sd=4)
GOSTIC = {"generation_interval": "Gamma(shape=2, scale=4)", "delay": DELAY}


def noisy(rng, means, k=50):
    return rng.negative_binomial(k, k / (k + means))


def gostic(seed, days=154):
    """Return cases and the true R of the SEIR epidemic in Gostic et al. (2020)."""

    def r0(t):
        return np.interp(t, [60, 67, 90, 97], [2, 0.8, 0.8, 1.15])

    def slopes(t, state):
        s, e, i = state
        infecting = r0(t) / 4 * s * i / 2e6
        return -infecting, infecting - e / 4, (e - i) / 4

    times = np.arange(days + 1)
    s = integrate.solve_ivp(slopes, (0, days), [2e6 - 60, 0, 60], t_eval=times, max_step=0.25).y[0]
    cases = noisy(np.random.default_rng(seed), np.convolve(-np.diff(s), DELAY.pmf)[:days])
    dates = pd.date_range("2020-01-01", periods=days)
    return pd.Series(cases, dates), pd.Series(r0(times[1:] - 0.5) * (s[1:] + s[:-1]) / 4e6, dates)


def judged_dates(cases):
    return cases.index[(cases > 100).cummax()][:-8]


def bands(fit):
    return fit.posterior["R"].quantile([0.05, 0.5, 0.95], ("chain", "draw")).to_pandas().T


def check_against_the_truth(fit, cases, truth):
    r, truth = bands(fit).loc[judged_dates(cases)], truth[judged_dates(cases)]
    assert (r[0.5] - truth).abs().mean() < 0.1
    assert truth.between(r[0.05], r[0.95]).mean() >= 0.8


@pytest.fixture(scope="module")
def daily():
    return eb.fit(eb.models.renewal(gostic(0)[0], weekday_effects=False, **GOSTIC), **QUICK)


def test_r_is_recovered_from_the_gostic_scenario(daily):
    check_against_the_truth(daily, *gostic(0))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 6))
def test_r_is_recovered_whatever_the_noise(seed):
    cases, truth = gostic(seed)
    check_against_the_truth(eb.fit(eb.models.renewal(cases, **GOSTIC), **QUICK), cases, truth)


def test_weekly_totals_give_nearly_the_same_r(daily):
    cases, _ = gostic(0)
    weekly = daily.refit(cases.rolling(7).sum()[6::7], draws=600, tune=500)
    gaps = (bands(weekly)[0.5] - bands(daily)[0.5])[judged_dates(cases)].dropna()
    assert len(gaps) >= 16
    assert gaps.abs().mean() < 0.1
    ahead = weekly.forecast(2)
    assert list(ahead.indexes["date"]) == list(cases.index[-1] + pd.to_timedelta([7, 14], "D"))
    assert float(ahead[..., 0].median()) == pytest.approx(cases[-7:].sum(), rel=0.3)


def test_forecasts_damp_the_trend_as_asked_and_survive_saving(daily, tmp_path):
    daily = daily.refit(gostic(0)[0], damping=0.8, local_scale=False)
    ahead, posterior = daily.project(14), daily.posterior
    kept = 0.8**2
    shocks = np.log(ahead["R"][..., -1].values) - kept * np.log(posterior["R_today"].values)
    scores = shocks / posterior["walk_sd"].values
    sd = np.sqrt((1 - kept**2) / (1 - 0.8 ** (2 / 7)) / 7)
    assert scores.mean() == pytest.approx(0, abs=4 * sd / np.sqrt(scores.size))
    assert scores.std() == pytest.approx(sd, rel=4 / np.sqrt(2 * scores.size))
    infections = np.append(posterior["infections"][0, 0], ahead["infections"][0, 0])
    weights = eb.Delay(GOSTIC["generation_interval"]).pmf  # but for its 1% at lag 0
    infectious = np.convolve(infections, weights)[154:168]
    assert infections[154:] == pytest.approx(ahead["R"].values[0, 0] * infectious, rel=0.02)
    assert eb.load(daily.save(tmp_path / "fit.nc")).forecast(14).equals(ahead["counts"])


def test_the_report_gives_todays_r_and_marks_the_last_days(daily, tmp_path):
    page = daily.report(tmp_path / "report.html").read_text()
    assert f"R on 2020-06-02 is {float(daily.posterior['R_today'].median()):.2f}" in page
    assert all(text in page for text in ("chance that it is above 1", "mostly the prior", "Delays"))


def simulated_regions(seed, effects):
    rng, weights = np.random.default_rng(seed), np.array([0, 0.1, 0.25, 0.3, 0.2, 0.15])
    dates, delay = pd.date_range("2021-01-01", periods=50), eb.Delay("Gamma", mean=4, sd=2)
    counts, policies = {}, {}
    for position, effect in enumerate(effects):
        name, day, days = f"region {position}", 15 + 5 * position, np.arange(-20, 50)
        drift = np.cumsum(rng.normal(0, 0.015, 70) * (days > 0))
        infections = [rng.uniform(10, 40)] * 5
        for r in 1.3 * np.exp(drift + effect * (days >= day)):
            infections.append(r * weights[1:] @ infections[:-6:-1])
        counts[name] = pd.Series(noisy(rng, np.convolve(infections, delay.pmf)[25:75]), dates)
        policies[name] = {"lockdown": dates[day]}
    return counts, {"policies": policies, "generation_interval": weights, "delay": delay}


@pytest.mark.slow
def test_a_known_policy_effect_is_recovered_from_regions(tmp_path):
    effects = [-0.5, -0.7, -0.6, -0.6]
    counts, options = simulated_regions(0, effects)
    model = eb.models.renewal(counts, by="region", weekday_effects=False, **options)
    fit = eb.load(eb.fit(model, **QUICK).save(tmp_path / "fit.nc"))
    # The interval ends near -0.325, and it takes this many draws to tell that from -0.3.
    overall = eb.fit(model, draws=6000, **DEFAULTS).summary("effect").iloc[0]
    each = fit.summary("regional_effect")
    assert overall["q2.5"] < -0.6 < overall["q97.5"] < -0.3
    assert (abs(each["mean"] - effects) < 3 * each["sd"]).all()
    assert fit.project(3)["R"].dims == ("chain", "draw", "region", "date")
    assert eb.policy_effects(fit).table["region"].tolist() == list(counts)


@pytest.mark.slow
def test_streams_and_late_reports_are_fitted_jointly(tmp_path):
    rng, dates = np.random.default_rng(0), pd.date_range("2021-01-04", periods=42)
    late, weekday = eb.Delay([0.3, 0.3, 0.2, 0.2]), np.array([1.2, 1.1, 1, 1, 1.1, 0.8, 0.8])
    shares = np.append(np.ones(39), [0.8, 0.6, 0.3])
    streams = {
        "cases": pd.Series(noisy(rng, 500 * np.tile(weekday, 6) * shares, 200), dates),
        "deaths": pd.Series(noisy(rng, np.full(5, 70), 200), dates[6:35:7]),
    }
    delays = {"cases": [0.2, 0.6, 0.2], "deaths": "Gamma(mean=10, sd=3)"}
    model = eb.models.renewal(streams, delay=delays, reporting_delay={"cases": late})
    fit = eb.load(eb.fit(model, **QUICK).save(tmp_path / "fit.nc"))
    truths = {"R_today": 1, "ascertainment_deaths": 0.02, "weekday_cases": weekday}
    for name, truth in truths.items():
        summary = fit.summary(name)
        assert (abs(summary["mean"] - truth) < 3.5 * summary["sd"]).all()
    assert float(fit.posterior["nowcast_cases"][..., -1].median()) == pytest.approx(400, rel=0.2)
    assert fit.forecast(7, stream="counts_deaths").indexes["date"][0] == dates[41]
    assert "chance that it is above 1" in fit.report(tmp_path / "report.html").read_text()


def influenza(name):
    weights = pd.read_csv(real_data(f"{name}_serial_interval.csv"))["probability"]
    cases = eb.read_counts(real_data(f"{name}.csv"))
    return eb.models.renewal(cases, generation_interval=weights, delay=0)


def nyc_to_2022():
    return eb.models.renewal(
        eb.read_counts(real_data("nyc_daily.csv"), column="cases"), disease="covid"
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "doubts"),
    [
        (lambda: eb.models.renewal(eb.example("nyc_cases")), ["From 2020-05-11 on"]),
        (nyc_to_2022, ["From 2022-12-27 on"]),  # the days after Christmas
        (lambda: influenza("flu_1918_baltimore"), []),
        (lambda: influenza("flu_2009_pennsylvania_school"), ["too low"]),
    ],
    ids=["NYC spring 2020", "NYC 2020-22", "Baltimore", "school"],
)
def test_real_outbreaks_converge_at_the_defaults(build, doubts):
    fit = eb.fit(build(), **DEFAULTS)
    assert fit.groups["sample_stats"]["diverging"].sum() == 0
    for finding, doubt in zip(fit.diagnose().problems, doubts, strict=True):
        assert doubt in finding.text


@pytest.mark.slow
def test_pymcs_own_samplers_take_the_model():
    priors = {"initial_R": "LogNormal(0, 0.2)", "walk_sd": "HalfNormal(0.1)"}
    model = eb.models.renewal(noisy(np.random.default_rng(0), np.full(21, 80)), priors=priors)
    ours = eb.fit(model, **DEFAULTS).summary("R_today").iloc[0]
    prior = pm.sample_prior_predictive(500, model=model, random_seed=1).prior
    assert float(np.log(prior["initial_R"]).std()) == pytest.approx(0.2, rel=0.15)
    settings = {"tune": 500, "chains": 2, "cores": 1, "random_seed": 1, "nuts_sampler": "pymc"}
    theirs = pm.sample(500, model=model, progressbar=False, **settings).posterior
    assert float(theirs["R_today"].mean()) == pytest.approx(ours["mean"], abs=0.2 * ours["sd"])
