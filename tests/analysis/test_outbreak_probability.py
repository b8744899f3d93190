"""The probability of a major outbreak, against closed forms and a simulation in NumPy."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import epijax as ej
from epijax.analysis import outbreak_probability
from tests.helpers.flow_lines import declare

pytestmark = pytest.mark.filterwarnings("error:The probability")

SIR = ["S > I: beta * S * I / (S + I + R)", "I > R: 0.25 * I"]
START = {"S": 997, "I": 3}


def sir(beta=0.5, initial=START):
    return declare(SIR, initial, beta=beta)


def test_sir():
    assert outbreak_probability(sir()) == pytest.approx(1 - 0.5**3, rel=1e-13)
    assert outbreak_probability(sir(), introduced={"I": 1}) == pytest.approx(0.5, rel=1e-13)
    assert [float(outbreak_probability(sir(beta))) for beta in (0, 0.2, 0.25)] == [0, 0, 0]


@pytest.mark.parametrize("excess", [1e-3, 1e-6, 1e-10])
def test_near_the_threshold(excess):
    found = outbreak_probability(sir(0.25 * (1 + excess)), introduced={"I": 1})
    assert found == pytest.approx(excess / (1 + excess), rel=1e-14 / excess, abs=0)


def test_part_of_a_person_is_rounded_at_random():
    found = outbreak_probability(sir(), state={"S": 1000, "I": 1.25})
    assert found == pytest.approx(0.75 * 0.5 + 0.25 * 0.75)


def test_the_immune_stay_immune():
    state = {"S": 748, "I": 2, "R": 250}
    assert outbreak_probability(sir(), state=state) == pytest.approx(1 - 1.5**-2)
    assert outbreak_probability(sir(), state={"S": 400, "I": 2, "R": 598}) == 0


def test_under_transformations():
    problem = sir()

    def chance(beta):
        return outbreak_probability(problem.replace(beta=beta))

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(chance)))(np.array([0.1, 0.5, -1]))
    np.testing.assert_allclose(values, [0, 0.875, np.nan])
    np.testing.assert_allclose(slopes[:2], [0, 3 * 0.25**3 / 0.5**4])


def test_seir_with_deaths_in_fractions_under_a_control():
    problem = ej.Problem(
        compartments=["S", "E", "I"],
        flows={
            "infection": ej.Flow("S", "E", flux="(1 - u) * S * I"),
            "onset": ej.Flow("E", "I", per_capita=0.3),
            "death": ej.Flow("E", None, per_capita=0.1),
            "recovery": ej.Flow("I", None, per_capita=0.2),
        },
        initial={"S": 0.99, "I": 0.01},
        controls={"u": ej.Control(0, 1)},
        horizon=50,
    )
    q_I = 1 / (0.8 * 0.75 / 0.2)
    found = outbreak_probability(problem, introduced={"E": 2, "I": 1}, controls={"u": 0.2})
    assert found == pytest.approx(1 - (0.25 + 0.75 * q_I) ** 2 * q_I)
    with pytest.raises(ej.InputError, match=r"I starts at 0\.01.*introduced="):
        outbreak_probability(problem)


def test_two_strains():
    flows = [*SIR, "S > J: 0.1 * S * J / 1000", "J > R: 0.1 * J", "J > I: I * J"]
    problem = declare(flows, {"S": 995, "I": 2, "J": 3}, beta=0.75)
    assert outbreak_probability(problem) == pytest.approx(1 - 1 / 9)
    assert outbreak_probability(problem, introduced={"J": 50}) == 0


VECTORS = ["S > I: 0.3 * S * V / 1000", "I > R: 0.1 * I", "M > V: 0.2 * M * I / 1000", "V > M: V"]
STAGES = ["S > A: 0.5 * S * (A + B + C) / 1000", "A > B: 0.6 * A", "B > C: 0.6 * B", "C > : .6 * C"]
# The flows, the initial state, and the probability of extinction.
CASES = {
    # A host infects a vector at the rate 1, and a vector a host at the rate 0.3.
    "vectors": (
        VECTORS,
        {"S": 999, "I": 1, "M": 4998, "V": 2},
        (0.1 * 1.3 / (0.3 * 1.1)) * (1.1 / 1.3) ** 2,
    ),
    "stages": (
        STAGES,
        {"S": 999, "A": 1},
        brentq(lambda q: (1 + 0.5 / 0.6 * (1 - q)) ** -3 - q, 0, 0.9, xtol=1e-14),
    ),
    # Were the counter an event of its own, a case could end without giving rise to one in I.
    "counter": (
        ["S > E: 0.5 * S * I / 1000", "E > : E", " > I: f1", "I > R: 0.2 * I", " > C: f0"],
        {"S": 999, "E": 1},
        0.4,
    ),
    # Shedding leaves the shedder in place: q = 1 / (2 - w) and w = 1 / (4 - 3 q).
    "shedding": (
        ["S > I: 3 * S * W / 1000", "I > R: I", " > W: I", "W > : W"],
        {"S": 999, "I": 1},
        4 / 6,
    ),
    "kink": (["S > I: S * max(I, 0) / 1000", "I > R: min(0.2 * I, 5) + I**2"], START, 0.2**3),
    "no recovery": (["S > I: S * I / 1000"], START, 0),
}


@pytest.mark.parametrize(
    "name",
    [n if k < 3 else pytest.param(n, marks=pytest.mark.slow) for k, n in enumerate(CASES)],
)
def test_closed_forms(name):
    flows, initial, extinction = CASES[name]
    assert outbreak_probability(declare(flows, initial)) == pytest.approx(1 - extinction, rel=1e-11)


def share_that_take_off(start, infecting, recovery, travel, random):
    """The jumps of the linear process, until nobody or 60 are infected. `start` has a row a run."""
    x, n = start.copy(), start.shape[1]
    while len(going := np.flatnonzero((x.sum(1) > 0) & (x.sum(1) < 60))):
        now = x[going]
        moves = (now[:, :, None] * travel).reshape(len(now), -1)
        rates = np.hstack([now @ infecting.T, now * recovery, moves]).cumsum(1)
        event = (rates < random.random((len(now), 1)) * rates[:, -1:]).sum(1)
        one = np.eye(n, dtype=int)
        x[going] += np.vstack([one, -one, (one - one[:, None]).reshape(-1, n)])[event]
    return np.mean(x.sum(1) > 0)


def test_groups_with_contacts_and_travel():
    sizes, recovery = np.array([0.75, 0.25]), np.array([0.5, 0.1])
    contacts, travel = np.array([[0.6, 0.2], [0.6, 2.0]]), np.array([[0, 0.05], [0.15, 0]])
    flows = [SIR[0], "I > R: gamma * I"]
    problem = ej.stratify(
        declare(flows, {"S": 1e6 - 1, "I": 1}, beta=0.3, gamma=1),
        dict(zip("ab", sizes, strict=True)),
        mixing=["f0"],
        contacts=contacts,
        travel=travel,
        parameters={"gamma": list(recovery)},
    )
    infecting, random = 0.3 * sizes[:, None] * contacts / sizes, np.random.default_rng(0)
    each = []
    for group, start in zip("ab", np.eye(2, dtype=int), strict=True):
        share = share_that_take_off(
            np.tile(start, (40_000, 1)), infecting, recovery, travel, random
        )
        each.append(float(outbreak_probability(problem, introduced={f"I[{group}]": 1})))
        assert each[-1] == pytest.approx(share, abs=4 * np.sqrt(share * (1 - share) / 40_000))
    assert outbreak_probability(problem) == pytest.approx(sizes @ each)
    # Two people are 1.5 and 0.5 in the groups, so the second is in either with equal chances.
    shared_out = outbreak_probability(problem, introduced={"I": 2})
    assert shared_out == pytest.approx(1 - (1 - each[0]) * (1 - np.mean(each)))
    both = outbreak_probability(problem, introduced={"I": 1, "I[b]": 1})
    assert both == pytest.approx(1 - (1 - sizes @ each) * (1 - each[1]))
    state = {"S[a]": 750_000 - 3, "S[b]": 250_000 - 1, "I[a]": 3, "I[b]": 1}
    placed = outbreak_probability(problem, state=state)
    assert placed == pytest.approx(1 - (1 - each[0]) ** 3 * (1 - each[1]))


def test_it_warns_if_the_susceptibles_change_soon():
    problem = declare([*SIR, "S > R: v * S"], START, beta=0.5, v=1e-4)
    assert outbreak_probability(problem) == pytest.approx(0.875)
    with pytest.warns(UserWarning, match=f"would be {1 - (2 * np.exp(-0.4)) ** -3:.3g}"):
        outbreak_probability(problem.replace(v=0.1))


@pytest.mark.parametrize(
    ("flow", "complaint"),
    [
        (" > I: 0.1", "flows.f2: .*imports"),
        ("S > I: sin(t)**2 * S * I", "depend on t"),
        pytest.param("S > I: S * I**0.9", "flows.f2: .*no finite rate", marks=pytest.mark.slow),
        pytest.param("I > R: -0.1 * I", "flows.f2: .*negative", marks=pytest.mark.slow),
    ],
)
def test_flows_that_are_refused(flow, complaint):
    with pytest.raises(ej.InputError, match=complaint):
        outbreak_probability(declare([*SIR, flow], START, beta=0.5))


def test_problems_that_are_refused():
    by_hand = ej.Problem(compartments=["I"], derivatives={"I": "I"}, initial={"I": 1}, horizon=1)
    for problem, complaint in [
        (by_hand, "hand-written.*flows"),
        (ej.models.age_of_infection(), "chain of stages"),
        (declare(VECTORS, {"S": 1, "M": 1}), "M and S are fractions"),
    ]:
        with pytest.raises(ej.InputError, match=complaint):
            outbreak_probability(problem, introduced={"I": 1})


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"introduced": {"R": 1}}, "not an infected"),
        ({"introduced": {"I": 0.5}}, "whole number"),
        ({"introduced": {"I": -1}}, "whole number"),
        ({"introduced": 1}, "expected a dict"),
        ({"state": {"S": 1000}}, "nobody is in I"),
        ({"state": {"S": -1, "I": 1}}, "negative"),
        ({"infections": {"I": "S * I"}}, "name flows"),
    ],
)
def test_bad_arguments(arguments, complaint):
    with pytest.raises(ej.InputError, match=complaint):
        outbreak_probability(sir(), **arguments)
