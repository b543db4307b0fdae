"""`solve` with groups, open populations and steps, against published figures and SciPy."""

import importlib.util

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize
from scipy.integrate import solve_ivp
from simulations import AGES, CONTACTS, PEOPLE, VACCINATED
from support import real_data

import epibayes as eb
from epibayes.dynamics.groups import contact_matrix

needs_sunode = pytest.mark.skipif(not importlib.util.find_spec("sunode"), reason="needs sunode")
both_solvers = pytest.mark.parametrize(
    "solver", ["builtin", pytest.param("sunode", marks=needs_sunode)]
)
RATES = {"beta": 1.5 / 7, "s": 1.0, "sigma": 1 / 3, "gamma": 1 / 7, "nu": 0.0}
START = {"S": PEOPLE * (1 - 1e-6), "I": PEOPLE * 1e-6}


def regrouped(groups):
    return eb.Compartments(**{**VACCINATED.to_dict(), "groups": groups})


@both_solvers
def test_an_seir_with_vaccination_matches_the_package_epidemics(solver):
    """The figures are those of its article on final sizes (Epiverse-TRACE)."""
    rates = {**RATES, "nu": [0, 0, 0.001]}
    path = eb.solve(VACCINATED, rates, START, [60, 300, 600], contacts=CONTACTS, solver=solver)
    assert path["R"].dims == ("time", "group")
    assert list(path["group"]) == AGES
    published = [[580.1948, 498.9043, 595.0609], [5_615_114, 5_001_899, 5_343_768]]
    np.testing.assert_allclose(path["R"][:2], published, rtol=1e-4)
    np.testing.assert_allclose(path["R"][2] / PEOPLE, [0.619, 0.522, 0.343], atol=5e-4)
    assert path["V"][2, 2] == pytest.approx(0.149 * PEOPLE[2], rel=1e-6)


def final_sizes(r0, susceptibility, people, contacts):
    system = regrouped(range(len(people)))
    rates = {**RATES, "beta": r0 / 7, "s": susceptibility}
    start = {"S": people * (1 - 1e-10), "I": people * 1e-10}
    return eb.solve(system, rates, start, [5000], contacts=contacts)["R"][0].values / people


@pytest.mark.parametrize("groups", [1, 3, 16])
def test_final_sizes_solve_their_equation(groups):
    rng = np.random.default_rng(groups)
    contacts, s = rng.dirichlet(np.ones(groups), groups), rng.uniform(0.6, 1, groups)
    wanted = optimize.fixed_point(
        lambda z: -np.expm1(-2.5 * s * (contacts @ z)), np.ones(groups), method="iteration"
    )
    found = final_sizes(2.5, s, np.full(groups, 1e6), contacts)
    np.testing.assert_allclose(found, wanted, rtol=1e-5)


def test_final_sizes_match_the_package_finalsize():
    table = pd.read_csv(real_data("benchmarks/polymod_uk_3_groups_scaled.csv"), index_col=0)
    people, contacts = table["population"].to_numpy(float), table[AGES].to_numpy()
    found = final_sizes(1.5, [1, 0.5, 0.5], people, contacts)
    np.testing.assert_allclose(found, [0.32849966, 0.10532481, 0.06995193], rtol=1e-4)
    thirds = np.repeat([0.1, 0.55, 1], 3), np.tile(people / 3, 3), np.tile(contacts / 3, (3, 3))
    published = [
        *(0.02979101, 0.02279407, 0.01603768),
        *(0.15324236, 0.11910629, 0.08508329),
        *(0.26098551, 0.20592609, 0.14928389),
    ]
    np.testing.assert_allclose(final_sizes(2, *thirds), published, rtol=1e-4)


def test_labels_put_values_and_contacts_in_order():
    plain = eb.solve(VACCINATED, {**RATES, "s": [1, 0.7, 0.5]}, START, [90], contacts=CONTACTS)
    shuffled = pd.DataFrame(CONTACTS, AGES, AGES).iloc[[2, 0, 1], [1, 2, 0]]
    rates = {**RATES, "s": {"40+": 0.5, "0-19": 1, "20-39": 0.7}}
    start = {name: pd.Series(people, AGES)[::-1] for name, people in START.items()}
    for contacts in (shuffled, shuffled.to_dict("index")):
        assert eb.solve(VACCINATED, rates, start, [90], contacts=contacts).equals(plain)


def test_the_labels_of_xarray_and_of_tables_by_period_count_too():
    def solved(s, contacts=CONTACTS, **more):
        return eb.solve(VACCINATED, {**RATES, "s": s}, START, [90], contacts=contacts, **more)

    s = xr.DataArray([1, 0.7, 0.5], {"group": AGES})
    assert solved(s[::-1]).equals(solved(s.values))
    assert solved(xr.DataArray(s.values), xr.DataArray(CONTACTS)).equals(solved(s.values))
    both, later = xr.concat([s, s / 2], "period"), {"change_points": {"s": [40]}}
    for table in (both[:, ::-1], both[:, ::-1].to_pandas()):
        assert solved(table, **later).equals(solved(both.values, **later))


def test_a_matrix_whose_named_axes_count_from_0_goes_by_its_labels():
    table = pd.DataFrame(CONTACTS).rename_axis(index="of", columns="with")
    found = contact_matrix(table, regrouped([2, 0, 1]))
    assert found.tolist() == table.loc[[2, 0, 1], [2, 0, 1]].to_numpy().tolist()


def test_groups_that_are_numbers_go_by_their_labels():
    system, people = regrouped([20, 40, 60]), pd.Series([3e3, 2e3, 1e3], pd.RangeIndex(60, 0, -20))
    path = eb.solve(system, RATES, {"S": people}, [0], contacts=np.eye(3))
    assert path["S"].values.tolist() == [[1e3, 2e3, 3e3]]
    by_period = {"change_points": {"s": [1, 2]}, "contacts": np.eye(3)}
    with pytest.raises(eb.OptionError, match="by group for each period"):
        eb.solve(system, {**RATES, "s": people}, {"S": people}, [0], **by_period)


def test_reciprocal_contacts_are_the_mean_of_the_two_totals():
    start, given = {"S": [90.0, 300.0], "I": [10.0, 0.0]}, [[2, 6], [1, 3]]
    made = eb.solve(regrouped(["a", "b"]), RATES, start, [9], contacts=given, reciprocal=True)
    by_hand = eb.solve(regrouped(["a", "b"]), RATES, start, [9], contacts=[[2, 4.5], [1.5, 3]])
    np.testing.assert_allclose(made["R"], by_hand["R"], rtol=1e-12)


def test_a_transposed_matrix_gets_a_warning():
    with pytest.warns(eb.EpibayesWarning, match="looks transposed"):
        eb.solve(VACCINATED, RATES, START, [1], contacts=CONTACTS.T)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"contacts": None}, r"contact\(I / N\) needs a matrix"),
        ({"contacts": CONTACTS[:2]}, r"each of the 3 groups, but its shape is \(2, 3\)"),
        ({"contacts": -CONTACTS}, "those of '0-19' with '0-19'"),
        ({"contacts": CONTACTS * np.nan}, "finite"),
        ({"contacts": 0 * CONTACTS}, "all zeros"),
        ({"contacts": pd.DataFrame(CONTACTS, columns=AGES)}, "group in the rows of contacts '0'"),
        ({"contacts": pd.DataFrame(CONTACTS, AGES, [*AGES[:2], "40 +"])}, r"Did you mean '40\+'"),
        ({"contacts": pd.DataFrame(CONTACTS, AGES, [*AGES[:2], "0-19"])}, "stands twice"),
        ({"parameters": {**RATES, "s": [1, 2]}}, "one for each of the 3 groups, not 2"),
        ({"parameters": {**RATES, "s": {"0-19": 1}}}, "no entry in the parameter s for"),
        ({"parameters": {**RATES, "beta": -1}}, "beta must not be negative"),
        ({"initial": {"S": [5, 0, 5]}}, "must be positive, but entry 1 is 0"),
        ({"parameters": {**RATES, "nu": 0.02}}, "as far as time 60.*more people than its source"),
    ],
)
def test_bad_input_is_named(changes, cause):
    given = {"parameters": RATES, "initial": START, "times": [40, 60], "contacts": CONTACTS}
    with pytest.raises(eb.OptionError, match=cause):
        eb.solve(VACCINATED, **{**given, **changes})


OPEN = eb.Compartments(
    ["S", "I"],
    {
        "birth": (None, "S", "b * N"),
        "arrival": ("", "I", "max(0, min - t / 10) * (t < 2 * 10)"),
        "infection": ("S", "I", "contact * (1 - 0.6 * (40 > t >= 12.5)) * min(I / N, max, 0.9)"),
        "death": ("I", None, "mu"),
    },
)


@both_solvers
def test_births_deaths_limits_and_steps_match_scipy(solver):
    """The parameters have the names of functions, as released programs may have given them."""

    def slopes(t, y):
        new = 0.5 * (1 - 0.6 * (12.5 <= t < 40)) * min(y[1] / y.sum(), 0.2) * y[0]
        return [0.02 * y.sum() - new, new + max(0, 3 - t / 10) * (t < 20) - 0.1 * y[1]]

    assert OPEN.parameters == ("b", "min", "contact", "max", "mu")
    rates, times = {"b": 0.02, "min": 3, "contact": 0.5, "max": 0.2, "mu": 0.1}, np.arange(0, 70, 7)
    wanted = solve_ivp(slopes, (0, 63), [1e4, 0], t_eval=times, rtol=1e-11, atol=1e-9, max_step=0.1)
    path = eb.solve(OPEN, rates, {"S": 1e4}, times, flows="arrival", solver=solver)
    assert path["S"].dims == ("time",)
    np.testing.assert_allclose([path["S"], path["I"]], wanted.y, rtol=5e-5)
    assert path["arrival"][-1] == pytest.approx(40)


def test_an_open_population_has_no_fixed_size():
    rates = dict.fromkeys(OPEN.parameters, 0.1)
    with pytest.raises(eb.OptionError, match="sum of the states at each time"):
        eb.ops.solve_ode(OPEN, rates, {"S": 10}, [1], population=10)


@pytest.mark.parametrize(
    ("flow", "groups", "cause"),
    [
        ((None, None, "b"), None, "needs a source or a target"),
        (("S", "I", "b * (I > 5)"), None, "compares t with a number"),
        (("S", "I", "b * (t > day)"), None, r"tanh\(t - day\)"),
        (("S", "I", "b * (t == 4)"), None, "compares t with a number"),
        (("S", "I", "b * (t > 1 / 0)"), None, "cannot be read"),
        (("S", "I", "min(1, " * 9 + "b" + ")" * 9), None, "more than 8 deep"),
        (("S", "I", "lambda * I"), None, "lambda is a word of Python's"),
        (("S", "I", "min(b)"), None, "not allowed"),
        (("S", "I", "contact(I)"), None, "give groups="),
        (("S", "I", "contact(contact(I))"), AGES, "inside another"),
        (("S", "I", "b"), "ab", "list of names"),
        (("S", "I", "b"), [], "list of names"),
        (("S", "I", "b"), ["1", 1], "used twice"),
    ],
)
def test_a_bad_declaration_is_named(flow, groups, cause):
    with pytest.raises(eb.OptionError, match=cause):
        eb.Compartments(["S", "I"], {"infection": flow}, groups)
