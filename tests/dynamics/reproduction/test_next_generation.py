"""Reproduction numbers of many kinds of flows, against closed forms and NumPy's eigenvalues."""

import numpy as np
import pytensor.tensor as pt
import pytest
from simulations import AGES, CONTACTS

import epibayes as eb
from epibayes.compiling.interpreter import evaluate
from epibayes.dynamics.rates import STEP_TIME
from epibayes.dynamics.reproduction.force import Undefined
from epibayes.dynamics.reproduction.infection import read_infection
from epibayes.dynamics.reproduction.matrix import Generations
from epibayes.dynamics.reproduction.radius import Radius

B, G, A, M, K = 0.9, 0.25, 0.4, 0.02, 0.3
RATES = {"b": B, "g": G, "a": A, "m": M, "k": K, "eps": 0.01, "t": 3.0, STEP_TIME: 3.0}
PEOPLE = {"S": 600.0, "E": 30.0, "I": 70.0, "R": 300.0}


def declared(text, groups=None):
    """Read flows written as "S>I: rate; I>R: rate", whose states come in order of first use."""
    pairs = [flow.split(":") for flow in text.split(";")]
    flows = {f"f{i}": (*ends.strip().split(">"), rate) for i, (ends, rate) in enumerate(pairs)}
    states = dict.fromkeys(end for flow in flows.values() for end in flow[:2] if end)
    return eb.Compartments(list(states), flows, groups)


def numbers(system, people, contacts=None, **rates):
    """Return R0, with these people at the start, and Rt with them as they are."""
    infection, ones = read_infection(system), np.ones(system.group_count)
    sizes = {state: people.get(state, 0.0) * ones for state in system.states}
    named = {**RATES, **rates, **sizes, "N": sum(sizes.values())}
    named = {name: pt.constant(np.atleast_2d(v), dtype="float64") for name, v in named.items()}
    generations = Generations(infection, contacts)
    homes = infection.homes([state for state, size in sizes.items() if size.any()])
    r0, rt = evaluate([generations.basic(named, homes), generations.effective(named, named)])
    return float(r0), rt.item()


SEIR = "E>I: a; I>R: g"
BORN = "S>: m; E>: m; I>: m; R>: m"
ENDEMIC = B * A / (A + M) / (G + M)
# The flows, R0, and Rt / R0 with PEOPLE
CLOSED_FORMS = {
    "SEIR": (f"S>E: b*I/N; {SEIR}", B / G, 0.6),
    "SEIRS": (f"S>E: b*I/N; {SEIR}; R>S: k", B / G, 0.6),
    "SEIS": ("S>E: b*I/N; E>I: a; I>S: g; S>R: k", B / G, 0.6),
    "density": (f"S>E: b*I/500; {SEIR}", 2 * B / G, 0.6),
    "N written out": (f"S>E: b*I/(S+E+I+R); {SEIR}", B / G, 0.6),
    "Erlang": ("S>E: b*(E+I+J)/N; E>I: 3*g; I>J: 3*g; J>R: 3*g", B / G, 0.6),
    "no symptoms": (
        "S>E: b*(I + k*A)/N; E>I: 0.7*a; E>A: 0.3*a; I>R: g; A>R: 2*g",
        B / G * (0.7 + 0.3 * K / 2),
        0.6,
    ),
    "hospital": (f"S>E: b*I/N; {SEIR}; I>H: k; H>R: m", B / (G + K), 0.6),
    "hospital that transmits": (
        f"S>E: b*I/N + m*H/N; {SEIR}; I>H: k; H>R: a",
        (B + M * K / A) / (G + K),
        0.6,
    ),
    "discharged too soon": (f"S>E: b*I/N; {SEIR}; I>H: k; H>I: a; H>R: a", B / (G + K / 2), 0.6),
    "births": (f"S>E: b*I/N; {SEIR}; {BORN}; >S: m*(S+E+I+R)", ENDEMIC, 0.6),
    "infected at birth": (
        f"S>E: b*I/N; {SEIR}; {BORN}; >S: m*(N - k*I); >E: m*k*I",
        ENDEMIC * (1 + M * K / B),
        (0.6 * B + M * K) / (B + M * K),
    ),
    "relapse": (f"S>E: b*I/N; {SEIR}; R>I: k; R>D: k", 2 * B / G, 0.6),
    "reinfection": (f"S>E: b*I/N; {SEIR}; R>E: k*b*I/N", B / G, 0.6 + 0.3 * K),
    "imports in the force": (f"S>E: b*(I+eps)/N; {SEIR}; R>S: k", B / G, 0.6),
    "imports among the living": (f"S>E: b*(I+eps)/(N-D); {SEIR}; I>D: k", B / (G + K), 0.6),
    "a limit in people a day": (f"S>E: b*I/N; {SEIR}; I>H: min(k*I, 500)/I", B / (G + K), 0.6),
    "imports as a flow": (f"S>E: b*I/N; S>I: eps; >E: 2; {SEIR}; R>S: k", B / G, 0.6),
    "imports and reinfection": (
        f"S>E: b*I/N + eps; {SEIR}; R>E: k*(b*I/N + eps)",
        B / G,
        0.6 + 0.3 * K,
    ),
    "vaccination on alarm": (f"S>E: b*I/N; {SEIR}; S>V: k*I/N; V>E: k*b*I/N", B / G, 0.6),
    "saturation": (f"S>E: b*I/N/(1 + m*I); {SEIR}", B / G, 0.6 / (1 + 70 * M)),
    "caution": (f"S>E: b*exp(-m*R/10)*I/N; {SEIR}", B / G, 0.6 * np.exp(-30 * M)),
    "escape": (f"S>E: 1 - exp(-b*I/N); {SEIR}", B / G, -0.6 * np.expm1(-0.07 * B) / (0.07 * B)),
    "ceiling": (f"S>E: min(b*I/N, m); {SEIR}", B / G, 0.6 * M / (0.07 * B)),
    "heterogeneity": (f"S>E: b*I/N*(S/N)**k; {SEIR}", B / G, 0.6 ** (1 + K)),
    "few beds": ("S>E: b*I/N; E>I: a; I>R: g/(1 + m*I)", B / G, 0.6 * (1 + 70 * M)),
    "tracing": (f"S>E: b*I/N; {SEIR}; E>Q: k*I/N", B / G, 0.6 * A / (A + 0.07 * K)),
    "steps": (f"S>E: b*(1 - k*(t > 2) - k*(4 < t < 9))*I/N; {SEIR}", B * (1 - K) / G, 0.6),
    "reservoir": (
        f"S>E: b*I/N + m*W/(50 + W); {SEIR}; >W: a*I; W>: k",
        (B + 1000 * M / 50 * A / K) / G,
        0.6,
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    flows, r0, share = CLOSED_FORMS[name]
    assert numbers(declared(flows), PEOPLE) == pytest.approx((r0, r0 * share), rel=1e-6)


def test_the_names_of_states_do_not_matter():
    system = declared("I>R: b*S/N; R>S: a; S>E: g")
    assert read_infection(system).infected == ("R", "S")
    assert numbers(system, {"I": 900, "S": 100}) == pytest.approx((B / G, 0.9 * B / G))


def test_the_vaccinated_count_in_rt_and_not_in_r0():
    system = declared(f"S>E: b*I/N; {SEIR}; S>V: m; V>E: k*b*I/N")
    found = numbers(system, {"S": 500, "V": 400, "I": 100})
    assert found == pytest.approx((B / G, (0.5 + 0.4 * K) * B / G))


def test_hosts_and_vectors_each_start_susceptible():
    hosts = "S>I: b*Y/(S+I+R); I>R: g"
    system = declared(f"{hosts}; X>Y: a*I/(S+I+R); >X: k*(X+Y); X>: k; Y>: k")
    r0 = np.sqrt(B * A * 5 / (G * K))
    found = numbers(system, {"S": 700, "I": 100, "R": 200, "X": 4500, "Y": 500})
    assert found == pytest.approx((r0, r0 * np.sqrt(0.7 * 0.9)))
    assert read_infection(system).alternates


def test_a_strain_counts_once_it_has_arrived():
    system = declared("S>I: k*I/N; I>R: g; S>J: b*J/N; R>J: a*J/N; J>Z: g")
    assert numbers(system, {"S": 700, "I": 100, "R": 200}) == pytest.approx((K / G, 0.7 * K / G))
    found = numbers(system, {"S": 700, "I": 99, "J": 1, "R": 200})
    assert found == pytest.approx((B / G, (0.7 * B + 0.2 * A) / G))


def test_groups_match_the_eigenvalue():
    sizes, well, g = np.array([2e3, 3e3, 5e3]), np.array([0.5, 0.7, 0.9]), np.array([0.2, 0.3, 0.4])
    system = declared("S>E: b*contact(I/N) + m*A/N; E>I: a; E>A: a; I>R: g; A>R: k", AGES)
    matrix = (B * sizes[:, None] * CONTACTS / (sizes * g) + M / K * np.eye(3)) / 2
    wanted = [np.linalg.eigvals(m).real.max() for m in (matrix, well[:, None] * matrix)]
    people = {"S": well * sizes, "I": (1 - well) * sizes}
    assert numbers(system, people, CONTACTS, g=g) == pytest.approx(wanted, rel=1e-7)


def test_a_group_that_infection_cannot_reach_does_not_set_rt():
    system = declared("S>I: b*contact(I/N); I>R: g", AGES)
    contacts = np.array([[1.0, 0, 0], [1, 2, 0], [0, 1e-3, 3]]) * [[1], [1], [0]] + np.diag(
        [0, 0, 3]
    )
    found = numbers(system, {"S": np.array([99, 100, 100]), "I": np.array([1, 0, 0])}, contacts)
    assert found == pytest.approx((3 * B / G, 2 * B / G))


@pytest.mark.parametrize("groups", [None, AGES])
def test_with_no_recovery_there_is_no_number(groups):
    assert np.isnan(numbers(declared(f"S>E: b*I/N; {SEIR}", groups), PEOPLE, g=0.0)).all()


@pytest.mark.parametrize(
    ("flows", "cause"),
    [
        ("S>I: b; I>R: g", "no flow was found"),
        ("S>I: b*I/N", "never ends for those in I"),
        ("S>I: b*I**k/N; I>R: g", "not in proportion"),
        ("S>I: b*(I + eps)**k/N; I>R: g", "not in proportion"),
        ("S>I: b*I*I/N; I>R: g", "not in proportion"),
        ("S>I: b*max(I, 1)/N; I>R: g", "not in proportion"),
        ("S>I: b*I/N; S>J: a*J/N; I>J: a*J/N; I>R: g; J>R: g", "may or may not"),
        ("S>I: b*I/N + eps; I>R: g; R>I: k*I/N + m; R>D: m", "may or may not"),
        ("S>I: b*I/N; V>I: k*I/N; I>R: g", "start in both S and V"),
        ("S>I: b*(I+J)/N; S>V: m; V>J: k*(I+J)/N; I>R: g; J>R: g", "start in both S and V"),
    ],
)
def test_what_is_undefined_or_ambiguous_is_named(flows, cause):
    with pytest.raises(Undefined, match=cause):
        numbers(declared(flows), {"S": 500, "V": 400, "I": 100})


def test_the_radius_of_periodic_reducible_and_nearly_reducible_matrices():
    rng, n = np.random.default_rng(0), 6
    dense = rng.lognormal(0, 2, (600, n, n))
    masks = [
        np.roll(np.eye(n), 1, 0),
        np.tri(n),
        np.tri(n, k=-1),
        np.eye(n) + 1e-9,
        np.zeros((n, n)),
    ]
    matrices = np.concatenate(
        [dense * (rng.random(dense.shape) < rng.random((600, 1, 1)))]
        + [dense[:40] * m for m in masks]
    )
    # One term for each entry, with no groups
    rows = matrices.reshape(-1, n * n).T[..., None]
    places = [(i, j, 0) for i in range(n) for j in range(n)]
    (found,) = Radius.kernel(rows, np.ones_like(rows), places, np.eye(1), np.ones_like(rows[:n]))
    wanted = abs(np.linalg.eigvals(matrices)).max(axis=1)
    np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-9)
