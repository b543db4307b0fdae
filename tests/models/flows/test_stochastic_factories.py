import numpy as np
import pytest
from scipy import linalg, stats

import epibayes as eb
from epibayes.compiling.interpreter import evaluate
from epibayes.dynamics.compartments import SIR

CASES = eb.example("nyc_cases")
N = 8_500_000
STRAINS = {
    **{"beta_o": 0.9, "beta_or": 0.5, "mu_EI_o": 0.6, "mu_IR_o": 0.2, "mu_IR_r": 0.15},
    **{"beta_b": 2.0, "beta_r": 0.9, "mu_EI_b": 0.4, "mu_IR_b": 0.1},
    **{"eta": 0.6, "rho": 0.3, "k": 9},
}
WAVE = {
    **{"beta": 0.5, "alpha": 0.3, "mu_EI": 0.8, "mu_PI": 0.3, "mu_AR": 0.15, "mu_IR": 0.1},
    **{"mu_ID": 0.01, "rho": 0.2, "tau": 50, "E0": 5e4, "A0": 2e4, "P0": 1e4, "c": 0.4},
}
MODELS = {
    "seireir": (
        STRAINS,
        {"restrictions": "2020-03-22", "second_strain": "2020-04-01"}
        | {"initial_infectious": 50_000, "introduced": 20_000},
    ),
    "seapird": (WAVE, {"change_points": ["2020-03-22"]}),
}


def build(name, **more):
    values, options = MODELS[name]
    return getattr(eb.models, name)(CASES, priors=values, **options, **more)


def exits(people, *rates):
    return [people * -np.expm1(-sum(rates)) * rate / (sum(rates) or 1) for rate in rates]


def test_seireir_follows_its_equations():
    s, eo, io, ro, eb_, ib, expected = 0.6 * N, 0, 50_000, 0, 0, 0, []
    for day in range(len(CASES)):
        beta, recovery = (0.9, 0.2) if day < 22 else (0.5, 0.15)
        eb_ += 20_000 * (day == 32)
        first, second = exits(s, beta * io / N, 2.0 * ib / N)
        (onset,), (gone,), (again,) = exits(eo, 0.6), exits(io, recovery), exits(ro, 0.9 * ib / N)
        (onset_b,), (gone_b,) = exits(eb_, 0.4), exits(ib, 0.1)
        s, eo, io, ro = s - first - second, eo + first - onset, io + onset - gone, ro + gone - again
        eb_, ib = eb_ + second + again - onset_b, ib + onset_b - gone_b
        expected.append(0.3 * (gone + gone_b))
    drawn = eb.simulate(build("seireir", process="stochastic"), seed=1)
    np.testing.assert_allclose(drawn["expected"].mean("path"), expected, rtol=0.005)


def test_seapird_follows_its_equations_and_its_noise():
    s, e, a, p, i, recoveries = N - 8e4, 5e4, 2e4, 1e4, 0, []
    for day in range(len(CASES)):
        (new,) = exits(s, 0.5 * (1 if day < 22 else 0.4) * (i + p + a) / N)
        (silent, onset), (ill,), (well,) = exits(e, 0.24, 0.56), exits(p, 0.3), exits(a, 0.15)
        cured, dead = exits(i, 0.1, 0.01)
        s, e, a = s - new, e + new - silent - onset, a + silent - well
        p, i = p + onset - ill, i + ill - cured - dead
        recoveries.append(well + cured)
    model = build("seapird", process="stochastic")
    drawn = eb.simulate(model, seed=1)
    np.testing.assert_allclose(
        drawn["expected"].mean("path"), 0.2 * np.array(recoveries), rtol=0.005
    )
    scaled = (drawn["counts"] - drawn["expected"]) / np.sqrt(50 * 0.8 * drawn["expected"])
    assert scaled.std() == pytest.approx(1, abs=0.03)

    first = stats.binom(20_000, -np.expm1(-0.15))
    h = np.arange(2000, 4000)
    exact = np.log(first.pmf(h) @ stats.norm.pdf(1, 0.2 * h, np.sqrt(50 * 0.2 * 0.8 * h)))
    found = eb.particle_filter(model, particles=500, replicates=4, seed=1)
    assert found.by_date["log_likelihood"].iloc[0] == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize("name", ["seireir", pytest.param("seapird", marks=pytest.mark.slow)])
def test_short_steps_approach_the_ode_skeleton(name):
    (skeleton,) = evaluate([build(name)["expected"]])
    drawn = eb.simulate(build(name, process="stochastic", substeps=200), paths=16, seed=1)
    np.testing.assert_allclose(drawn["expected"].mean("path"), skeleton, rtol=0.025)


@pytest.mark.parametrize("name", MODELS)
def test_a_search_on_new_york_improves_on_its_starts(name):
    model = getattr(eb.models, name)(CASES, process="stochastic")
    found = eb.if2(model, starts=2, particles=200, iterations=20, seed=1, workers=1)
    assert found.log_likelihood > found.table["start_log_likelihood"].max() + 10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::epibayes.EpibayesWarning")
@pytest.mark.parametrize("name", MODELS)
def test_the_skeleton_fits_new_york_under_nuts(name):
    fit = eb.fit(getattr(eb.models, name)(CASES), seed=1, draws=200, tune=400, chains=2, cores=1)
    peak = int(fit.posterior["expected"].mean(("chain", "draw")).argmax("date"))
    assert 25 <= peak <= 45
    assert fit.forecast(7).shape == (2, 200, 7)


def test_compartmental_takes_a_value_for_each_period_on_weekly_counts():
    weekly = CASES.iloc[:70].resample("7D", label="right").sum().shift(-1, freq="D")
    model = eb.models.compartmental(
        weekly,
        compartments=SIR,
        population=N,
        observe="infection",
        initial={"I": 1000},
        change_points={"beta": ["2020-03-14"]},
        priors={"beta": "Gamma(2, 5)", "gamma": 0.1},
        process="stochastic",
    )
    drawn = eb.simulate(model, {"beta": 0.3, "beta[1]": 0}, seed=1)["infection"].mean("path")
    growth = 0.3 + np.exp(-0.1)
    assert drawn[0] == pytest.approx(300 * (growth**7 - 1) / (growth - 1), rel=0.01)
    assert (drawn[1] > 0, drawn[2].item()) == (True, 0)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("seireir", {"process": "random"}, "Unknown process"),
        ("seireir", {"substeps": 4}, "substeps belongs"),
        ("seireir", {"restrictions": "2019-01-01"}, "restrictions must come after 2020-02-29"),
        ("seireir", {"priors": {"beta_b": 3}}, "Unknown parameter 'beta_b'"),
        ("seapird", {"priors": {"rho": 1}}, "rho strictly between"),
        ("seapird", {"priors": {"E0": 5e6, "R0": 5e6}}, "more than the population"),
    ],
)
def test_bad_options_are_named(name, options, message):
    with pytest.raises(eb.OptionError, match=message):
        getattr(eb.models, name)(CASES, **options)


def test_seireir_takes_rate_noise_and_weekday_effects():
    cases = eb.example("nyc_cases")[:14]
    options = {"population": 1e7, "process": "stochastic", "weekday_effects": True}
    model = eb.models.seireir(cases, rate_noise="recovery_o", initial_infectious=1e6, **options)
    values = {"beta_o": 0, "mu_IR_o": 0.01, "rho": 1, "eta": 0.5, "recovery_o_noise_sd": 0.3}
    paths = eb.simulate(model, values | {"weekday_contrasts": 0.3}, paths=4000, seed=1)
    first = paths["recovery_o"][:, 0]
    assert float(first.std() / first.mean()) == pytest.approx(0.3, rel=0.06)
    factors = np.exp(linalg.helmert(7).T @ np.full(6, 0.3))
    found = (paths["expected"] / paths["recovery_o"])[0]
    np.testing.assert_allclose(found, (factors / factors.mean())[cases.index.day_of_week])
    with pytest.raises(eb.OptionError, match="Unknown parameter or flow in rate_noise 'beta_b'"):
        eb.models.seireir(cases, rate_noise="beta_b", **options)
