import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, special, stats
from support import real_data

import epibayes as eb
from epibayes.samplers.space import Space

DELAY = eb.Delay("Gamma", mean=9, sd=3)
DATES = pd.date_range("2021-01-01", periods=70)
QUIET = {"seed": 1, "progress": False, "cores": 1}


def true_r():
    return np.where(np.arange(70) < 30, 2.0, 0.7)


@pytest.fixture(scope="module")
def deaths():
    infections = [1.0] * 7
    for r in true_r():
        infections.append(r * np.mean(infections[-7:]))
    means = np.convolve(infections[7:], DELAY.pmf)[:70]
    return pd.Series(np.random.default_rng(0).poisson(means), DATES, name="deaths")


@pytest.fixture(scope="module")
def fitted(deaths):
    options = {"delay": DELAY, "lead_days": 20, "policies": {"lockdown": DATES[30]}}
    return eb.fit(eb.models.death_deconvolution(deaths, **options), draws=500, tune=400, **QUIET)


def test_the_posterior_of_p_is_the_posts(fitted):
    """Integrate the total out of our density, and compare with the post's formula."""
    model, counts = fitted.model, fitted.blueprint.counts
    density, seen, days = Space(model).density(gradient=True), counts.observed, len(counts)
    policy_day = counts.dates.get_loc(DATES[30])

    def ours(log_p):
        totals = np.log(np.nansum(counts.values)) + np.linspace(-1, 1, 401)
        heights = np.array([density(log_p + total) for total in totals])
        area = integrate.trapezoid(np.exp(heights - heights.max()), totals)
        return np.log(area) + heights.max() - log_p.sum()  # from log P to P

    def posts(log_p):
        p = np.exp(log_p)
        chances = np.convolve(p, DELAY.pmf)[seen]
        fit = stats.multinomial.logpmf(
            counts.values[seen], counts.values[seen].sum(), chances / chances.sum()
        )
        r = {t: 7 * p[t] / p[t - 7 : t].sum() for t in range(7, days)}
        for t in range(8, days):
            mu = 13 * (0.01 if t == policy_day and r[t] <= r[t - 1] else 1)
            fit -= mu * np.log(r[t] / r[t - 1]) ** 2
        return fit

    points = special.log_softmax(fitted.posterior["log_infections"].values[0, :3], axis=1)
    points[2, policy_day:] += 1.5  # R rises into the policy day
    points = special.log_softmax(points, axis=1)
    assert np.ptp([ours(point) - posts(point) for point in points]) < 0.01


def test_a_fall_on_a_policy_day_is_found_and_nuts_mixes(fitted):
    assert fitted.groups["sample_stats"]["diverging"].sum() == 0
    summary = fitted.summary("R")
    assert summary["ess_bulk"].min() > 400
    (row,) = eb.policy_effects(fitted).table.itertuples()
    assert row.q5 < 100 * (0.7 / 2 - 1) < row.q95 < 0
    assert np.allclose(fitted.posterior["P"].sum("date"), 1)


def test_deaths_to_come_are_those_of_infections_so_far(fitted):
    infections = fitted.posterior["infections"].values[0, 0]
    expected = np.convolve(infections, DELAY.pmf)[len(infections) :]
    ahead = fitted.project(60)
    assert ahead["expected"].values[0, 0, :20] == pytest.approx(expected[:20], rel=1e-3)
    total = fitted.posterior["still_to_come"]
    assert ahead["expected"].sum("date").values == pytest.approx(total.values, rel=1e-4)
    error = np.sqrt(float(total.mean()) / total.size)
    assert float(fitted.forecast(60).sum("date").mean()) == pytest.approx(
        total.mean(), abs=4 * error
    )


def test_the_last_two_weeks_are_marked():
    blueprint = eb.models.death_deconvolution(eb.example("nyc_deaths")).blueprint
    assert blueprint.counts.dates[0] == pd.Timestamp("2020-03-11") - pd.Timedelta(days=50)
    assert 13 <= (blueprint.counts.dates >= blueprint.uninformed_from).sum() <= 15


def test_negative_counts_are_mended_and_reported(deaths):
    revised = deaths.astype(float)
    revised.iloc[50] = -3
    for build in (eb.models.death_deconvolution, eb.models.renewal):
        blueprint = build(revised).blueprint
        assert np.nanmin(blueprint.counts.values) >= 0
        assert np.nansum(blueprint.counts.values) == revised.sum()
        assert any("2021-02-20 (-3)" in note for note in blueprint.notes)


def test_overdispersed_counts_have_the_negative_binomial_likelihood(deaths, value_at):
    model = eb.models.death_deconvolution(deaths, delay=DELAY, noise="negative_binomial")
    counts = model.blueprint.counts
    point = {"log_infections": np.linspace(-2, 4, len(counts)), "k": 6.0}
    mean, y = (
        np.convolve(np.exp(point["log_infections"]), DELAY.pmf),
        counts.values[counts.observed],
    )
    found = value_at(model, pm.logp(model["counts"], y.astype(int), warn_rvs=False), point)
    assert found == pytest.approx(stats.nbinom.logpmf(y, 6, 6 / (6 + mean[counts.observed])), 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lead_days": 10}, "lead_days larger"),
        ({"mu": 0}, "mu must be at least"),
        ({"noise": "poisson"}, "Unknown noise"),
        ({"priors": {"k": 3}}, "Unknown parameter"),
        ({"policies": {"a": 12}}, "needs a date"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(eb.EpibayesError, match=message):
        eb.models.death_deconvolution(eb.example("nyc_deaths"), **options)


def state_deaths(state):
    table = pd.read_csv(real_data("us_states_deaths_jhu_2020-05-14.csv"), index_col="date")
    return table.loc[table["state"] == state, "new_deaths"]


def test_new_jersey_matches_the_reference():
    fit = eb.fit(eb.models.death_deconvolution(state_deaths("New Jersey")), draws=1000, **QUIET)
    reference = {"03-08": (2.29, 0.49), "03-15": (2.93, 0.55), "03-22": (1.42, 0.25)}
    reference |= {"04-01": (0.80, 0.15), "04-15": (0.92, 0.19)}
    for day, (mean, sd) in reference.items():
        r = fit.posterior["R"].sel(date=f"2020-{day}")
        assert (float(r.mean()), float(r.std())) == pytest.approx((mean, sd), abs=0.15 * sd)


@pytest.mark.slow
def test_the_ten_states_converge_with_their_policies(tmp_path):
    folder = real_data("studies/jhu_deaths_US_2020-05-14.csv").parent
    with pytest.warns(eb.EpibayesWarning):  # the reader's doubts about reporting gaps
        run = eb.run_study("us_states", data=folder, out=tmp_path, workers=1, progress=False)
    assert len(run.result.regions.folders) == 10
    for own in run.result.regions.folders.values():
        assert pd.read_csv(own / "summary.csv")["r_hat"].max() <= 1.01
        assert eb.load(own / "posterior.nc").groups["sample_stats"]["diverging"].sum() == 0
    assert run.result.effects.table["region"].nunique() == 9


def test_a_study_of_ones_own_regions_runs(deaths, tmp_path):
    table = pd.DataFrame({"North": deaths, "South": deaths // 2}).rename_axis("date")
    table.to_csv(tmp_path / "deaths.csv")
    (tmp_path / "study.toml").write_text(
        'analysis = "policies"\n[data]\npath = "deaths.csv"\nby = "columns"\n'
        "[regions]\nlargest = 1\nmean_r_from = 2021-02-05\n"
        '[model]\nname = "death_deconvolution"\ndelay = "Gamma(mean=9, sd=3)"\nlead_days = 20\n'
        "[model.policies]\nnorth = {lockdown = 2021-01-31}\nsouth = {lockdown = 2021-01-20}\n"
        "[fit]\nseed = 1\ndraws = 400\ntune = 400\nchains = 2\n"
    )
    run = eb.run_study(tmp_path / "study.toml", out=tmp_path / "out", workers=1, progress=False)
    (row,) = pd.read_csv(tmp_path / "out" / "policy_effects.csv").itertuples()
    assert (row.region, row.date, row.policies) == ("North", "2021-01-31", "lockdown")
    assert row.q95 < 0
    assert "mean R from 2021-02-05" in run.report.read_text()
    page = (tmp_path / "out" / "regions" / "North" / "report.html").read_text()
    assert all(text in page for text in ("lockdown", "mostly the prior", "halving in", "Delays"))
