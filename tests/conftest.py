"""Fits that many tests read. Compiling and sampling them once keeps the suite short."""

import gc
import os
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ.pop("EPIBAYES_DATA", None)
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
# Compilers make millions of objects. At the default, collecting them takes a seventh of a run.
gc.set_threshold(50_000, 20, 20)

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
from enumeration import INFECTIOUS, POPULATION  # noqa: E402
from support import real_data  # noqa: E402

import epibayes as eb  # noqa: E402
from epibayes.dynamics.compartments import SIR  # noqa: E402


def pytest_addoption(parser):
    parser.addoption("--reseed", type=int, default=0, help="give every fit other random numbers")


@pytest.fixture(scope="session", autouse=True)
def reseed(request):
    """Another processor rounds otherwise, and so sends a seeded chain down another path."""
    with pytest.MonkeyPatch.context() as patch:
        if number := request.config.getoption("--reseed"):
            patch.setattr("epibayes.fitting.running.SAMPLING", 100 + number)
        yield


@pytest.fixture(autouse=True)
def close_figures():
    """Close what a test drew, since pyplot keeps figures open for the next test on the worker."""
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(scope="session")
def school():
    return eb.models.ode_sir(eb.example("boarding_school"), population=763)


@pytest.fixture(scope="session")
def school_fit(school):
    return eb.fit(school, seed=1)


@pytest.fixture(scope="session")
def nyc():
    return eb.models.sirh(eb.example("nyc_admissions")[:15], population=8_500_000)


@pytest.fixture(scope="session")
def nyc_fit(nyc):
    return eb.fit(nyc, seed=1)


@pytest.fixture(scope="session")
def tiny():
    """Build the model of `enumeration`, on any counts."""

    def build(counts, noise="binomial", priors=None, **options):
        return eb.models.compartmental(
            counts,
            compartments=SIR,
            population=POPULATION,
            observe="recovery",
            initial={"I": INFECTIOUS},
            noise=noise,
            priors={"beta": "Gamma(3, 2)", "gamma": 0.6, "reporting": 0.7, **(priors or {})},
            process="stochastic",
            **options,
        )

    return build


@pytest.fixture(scope="session")
def stochastic_school():
    return eb.models.compartmental(
        eb.example("boarding_school"),
        compartments=SIR,
        observe="I",
        priors={"beta": "Uniform(1, 4)", "gamma": "Uniform(0.2, 1.2)", "phi": 20},
        process="stochastic",
    )


@pytest.fixture(scope="session")
def consett():
    """Time runs in weeks, and R0 is the number who start immune."""
    return eb.models.compartmental(
        pd.read_csv(real_data("measles_consett_1948.csv"), index_col="week")["cases"].loc[:42],
        compartments=SIR,
        population=38_000,
        observe="recovery",
        initial={"I": 1, "R": "Uniform(0, 38000)"},
        priors={"beta": "Uniform(1, 20)", "gamma": 2, "reporting": "Uniform(0, 1)", "phi": 10},
        process="stochastic",
        substeps=7,
    )


@pytest.fixture(scope="session")
def weekly():
    """Two seasons and a half of five regions, with one epidemic that they share."""
    rng = np.random.default_rng(5)
    dates = pd.date_range("2021-07-03", periods=130, freq="7D", name="date")
    shared = 1.3 * np.cos(2 * np.pi * (np.arange(130) - 26) / 52.18)
    sizes = {"01": 8, "02": 40, "04": 150, "NA": 400, "=A/B $x$": 900}
    own = rng.normal(0, 0.06, (130, 5)).cumsum(axis=0) / 2
    means = np.exp(shared[:, None] + own) * list(sizes.values())
    return pd.DataFrame(rng.poisson(means), dates, list(sizes)).astype(float)


@pytest.fixture(scope="session")
def daily():
    """Forty days of a growing and of a shrinking epidemic."""
    rng = np.random.default_rng(6)
    means = np.exp(np.outer(np.arange(40), [0.05, -0.04])) * [50, 600]
    dates = pd.date_range("2020-03-01", periods=40, name="date")
    return pd.DataFrame(rng.poisson(means), dates, ["Up", "../Down <b>"]).astype(float)


@pytest.fixture(scope="session")
def quick():
    """Keywords that make a small model quick to fit."""
    settings = {"draws": 200, "tune": 200, "chains": 2, "searches": 0}
    return {"options": {"population": 1e7}, "fit_options": settings, "workers": 1, "seed": 1}


@pytest.fixture
def no_compiling(monkeypatch):
    """Fail the test if it compiles anything."""
    from epibayes.compiling.kernels import Kernel

    monkeypatch.setattr(Kernel, "_compile", lambda self: pytest.fail("something was compiled"))


@pytest.fixture
def run_cli(capsys, tmp_path, monkeypatch):
    """Run the command line in an empty folder; return its exit code, output and error text."""
    from epibayes.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = 0
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run
