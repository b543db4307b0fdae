"""Mistakes get an error that names the cause, before anything is compiled."""

import numpy as np
import pandas as pd
import pytest

import epibayes as eb
from epibayes.dynamics.compartments import SIR

pytestmark = pytest.mark.usefixtures("no_compiling")
OWN = {"compartments": SIR, "observe": "infection", "priors": {"beta": "HalfNormal(1)", "gamma": 1}}


@pytest.mark.parametrize(
    "name", ["ode_sir", "sirh", "poisson_sir", "delayed_deaths_sir", "compartmental"]
)
@pytest.mark.parametrize(
    ("counts", "changes", "cause"),
    [
        ([1, -2, 3, 4], {}, r"at 1 \(-2\) is negative"),
        ([1, 2.5, 3, 4], {}, "not a whole number"),
        ([1, np.inf, 3, 4], {}, "not finite"),
        ([0, 0, 0, 0], {}, "All counts are zero"),
        ([1, np.nan, 2], {}, "too short"),
        (["a", "b", "c"], {}, "numbers"),
        ([1, 2, 3000], {}, "population .* is below"),
        ([1, 2, 3], {"population": None}, "needs a value for population"),
        ([1, 2, 3], {"popluation": 5}, "Did you mean 'population'"),
        ([1, 2, 3], {"priors": {"nonsense": 1}}, "Unknown parameter 'nonsense'.*Choose from"),
    ],
)
def test_every_factory(name, counts, changes, cause):
    options = {"population": 1000, **(OWN if name == "compartmental" else {}), **changes}
    with pytest.raises(eb.EpibayesError, match=cause):
        getattr(eb.models, name)(counts, **options)


@pytest.mark.parametrize(
    ("priors", "cause"),
    [
        ({"gamma": "Uniform(2, 3)"}, "impossible for gamma"),
        ({"rho": -1}, "cannot be fixed"),
        ({"S0": 0.9, "I0": 0.2}, "S0 and I0 are impossible"),
        ({"rho": "Normal(4, -1)"}, "must be positive"),
        ({"rho": "Normel(4, 1)"}, "Did you mean 'Normal'"),
        ({"rho": "Normal(4)"}, "needs sigma"),
        ({"rho": "Normal(open('x'), 1)"}, "plain numbers"),
    ],
)
def test_priors(priors, cause):
    with pytest.raises(eb.OptionError, match=cause):
        eb.models.sirh([1, 2, 3], population=1000, priors=priors)


@pytest.mark.parametrize("name", ["sirh", "poisson_sir"])
def test_a_daily_model_refuses_weekly_counts(name):
    weekly = pd.Series([7, 14, 21], pd.date_range("2020-01-04", periods=3, freq="7D"))
    with pytest.raises(eb.DataError, match="needs daily counts"):
        getattr(eb.models, name)(weekly, population=1000)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"sampler": "gibbs"}, "Unknown sampler"),
        ({"draws": 0}, "draws must be at least"),
        ({"seed": -1}, "seed must be at least"),
        ({"target_accept": 1}, "target_accept"),
        ({"drawz": 5}, "Did you mean 'draws'"),
    ],
)
def test_settings(school, settings, cause):
    with pytest.raises(eb.OptionError, match=cause):
        eb.fit(school, **settings)
