"""Fits that many tests read. Compiling and sampling them once keeps the suite short."""

import os
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ.pop("EPIBAYES_DATA", None)
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import epibayes as eb  # noqa: E402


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
