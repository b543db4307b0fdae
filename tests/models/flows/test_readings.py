"""What `compartmental` makes of input that can be read in more than one way."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from simulations import SEIR, daily, seir

import epibayes as eb
from epibayes.fitting.rebuilding import rebuilt

CASES = daily(np.arange(5.0, 33))
WEEKLY = CASES.resample("W").sum()
CHAIN = {
    "onset": ("E", "Sick", "sigma"),
    "recovery": ("Sick", "R", "gamma"),
    "death": ("Sick", "D", "0.01"),
}


def with_force(rate, **more):
    flows = {"infection": ("S", "E", rate), **CHAIN, **more}
    states = dict.fromkeys(end for flow in flows.values() for end in flow[:2] if end)
    return {"compartments": eb.Compartments(list(states), flows), "initial": None}


def cautions(model):
    return " ".join(text for text, _ in model.blueprint.cautions)


@pytest.mark.parametrize(
    ("rate", "more"),
    [
        ("beta * Sick / (N - D)", {}),
        ("beta * Sick / (S + E + Sick + R)", {}),
        ("beta * Sick / N / (1 + D / 100)", {}),
        ("beta * Sick ** 0.97 / (N - D)", {}),
        ("beta * B / (B + 100)", {"shed": (None, "B", "Sick"), "decay": ("B", None, "1")}),
    ],
)
def test_the_infectious_state_is_one_whose_people_infect(rate, more):
    blueprint = seir(CASES, **with_force(rate, **more)).blueprint
    assert blueprint.parameters["Sick0"].prior == 1
    assert "day on which Sick is largest" in blueprint.quantities["peak_day"].meaning


def test_the_infectious_state_can_be_named():
    assert "E is largest" in seir(CASES, infectious="E").blueprint.quantities["peak_day"].meaning
    with pytest.raises(eb.OptionError, match="Unknown infectious state 'S'"):
        seir(CASES, infectious="S")


def test_a_saved_fit_that_names_no_infectious_state_keeps_its_own():
    options = dict(seir(CASES, **with_force("beta * Sick / (N - D)")).blueprint.options)
    del options["infectious"]
    record = {"factory": "compartmental", "data": CASES, "options": options, "notes": []}
    assert "D0" in rebuilt(record, {}, None).model.blueprint.parameters


def test_a_model_in_which_nobody_is_infected_says_so():
    assert "E and I, start empty" in cautions(seir(CASES, initial={"R": 1000}))
    assert "start empty" in cautions(seir(CASES, initial={"I": 0}))
    assert not cautions(seir(CASES, initial={"R": 1000, "E": "LogNormal(0, 1)"}))
    for imports in (
        with_force("beta * (Sick + 1) / N"),
        with_force("beta * Sick / N", arrival=(None, "E", "2")),
    ):
        assert not cautions(seir(CASES, **imports | {"initial": {}}))


def test_a_prior_on_r0_does_not_silently_replace_the_immune():
    with pytest.warns(eb.EpibayesWarning, match="no prior on the reproduction number"):
        seir(CASES, {"R0": "LogNormal(1, 0.3)"}, initial={"I": 10, "R": 1000})


@pytest.mark.parametrize("counts", [CASES, WEEKLY], ids=["daily", "weekly"])
def test_a_start_given_in_days_stays_where_it_is(counts):
    blueprint = seir(counts, start=-14).blueprint
    for model in (blueprint.rebuild(blueprint.data), blueprint.rebuild(counts)):
        assert model.blueprint.counts.dates[0] == counts.index[0] - pd.Timedelta(days=14)


def test_a_covariate_dated_by_the_ends_of_weeks_is_doubted():
    flows = SEIR.to_dict()["flows"] | {"infection": ("S", "E", "beta * x * I / N")}
    options = {"compartments": eb.Compartments(SEIR.states, flows)}
    x = pd.Series([1, 1, 0, 1], WEEKLY.index, name="x")
    assert "each acts on the next count" in cautions(seir(WEEKLY, covariates=x, **options))
    for other in (x.shift(-6, "D"), x.resample("D").ffill(), x.iloc[[0, 2]]):
        assert not cautions(seir(WEEKLY, covariates=other, **options))


def test_groups_keep_their_signs_and_the_labels_of_xarray():
    ages = ["<65", "65+"]
    model = eb.models.compartmental(
        pd.DataFrame(dict.fromkeys(ages, CASES)),
        compartments=eb.Compartments(**SEIR.to_dict(), groups=ages),
        population=xr.DataArray([2e5, 8e5], {"group": ages[::-1]}),
        observe="onset",
        priors={"beta": "LogNormal(0, 1)", "sigma": 0.5, "gamma": {"65+": 0.1, "<65": 0.2}},
    )
    assert model["population"].get_value().tolist() == [8e5, 2e5]
    assert [model.blueprint.parameters[f"gamma_{s}"].prior for s in ("under_65", "65")] == [
        0.2,
        0.1,
    ]
