import pandas as pd
import pytest
from enumeration import INFECTIOUS, POPULATION
from support import real_data

import epibayes as eb
from epibayes.dynamics.compartments import SIR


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
def school():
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
