"""Reproduction numbers against closed forms."""

import jax
import numpy as np
import pytest

import epijax as ej
from epijax.analysis import reproduction_number
from epijax.model.transmission import transmission
from tests.helpers.flow_lines import declare
from tests.helpers.paths import PROBLEMS

SIR = ["S > I: 0.5 * S * I", "I > R: 0.2 * I"]
START = {"S": 0.9, "I": 0.1}
# The flows, the initial state, the infected compartments, the new infections, and R0.
CASES = {
    "reinfection": ([*SIR, "R > I: 2 * R * I"], START, "I", [0, 2], 2.5),
    "relapse": ([*SIR, "R > I: 0.1 * R", "R > : 0.1 * R"], START, "I R", [0], 5),
    "waning": ([*SIR, "R > S: 1e-7 * R"], {**START, "R": 1}, "I", [0], 5),
    "fear": ([*SIR, "S > V: S * I", "V > I: 0.1 * V * I"], START, "I", [0, 3], 2.5),
    "two strains": (
        [*SIR, "S > J: 0.9 * S * J", "J > R: 0.3 * J", "I > J: I * J"],
        START,
        "I J",
        [0, 2],
        3,
    ),
    "water": (
        ["S > I: S * (0.5 * I + 2 * W)", SIR[1], " > W: 0.1 * I", "W > : 0.4 * W"],
        {**START, "W": 7},
        "I W",
        [0],
        5,
    ),
    "vertical": (
        [*SIR, " > I: 0.04 * I", " > S: 0.1 - 0.04 * I", *(f"{c} > : 0.1 * {c}" for c in "SIR")],
        {"S": 0.2},
        "I",
        [0, 2],
        1.8,
    ),
    "logistic hosts": ([*SIR, " > S: 0.1 * S * (1 - S / 4)"], {"S": 1e-3}, "I", [0], 10),
    "growing hosts": ([*SIR, " > S: 0.1 * S"], START, "I", [0], 2.5),
    "dying hosts": ([*SIR, "S > : 0.1 * S"], START, "I", [0], 2.5),
    "vector-host": (
        [
            "S > I: 0.3 * S * Z / (S + I + R)",
            SIR[1],
            " > X: 500",
            "X > Y: 0.2 * X * I / (S + I + R)",
            "Y > Z: 0.3 * Y",
            *(f"{c} > : 0.1 * {c}" for c in "XYZ"),
        ],
        {"S": 990, "I": 10, "X": 100},
        "I Y Z",
        [0, 3],
        np.sqrt(0.3 / 0.1 * 0.75 * 0.2 * 5 / 0.2),
    ),
}
QUICK = {"vector-host", "logistic hosts"}


@pytest.mark.parametrize("name", CASES)
def test_the_infected_are_found(name):
    flows, initial, infected, infections, _ = CASES[name]
    split = transmission(declare(flows, initial).model)
    assert split.infected == tuple(infected.split())
    assert [str(flux) for _, flux in split.infections] == [f"f{k}" for k in infections]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES]
)
def test_known_values(name):
    flows, initial, *_, expected = CASES[name]
    assert reproduction_number(declare(flows, initial)) == pytest.approx(expected, rel=1e-9)


def test_hospital_stages_in_head_counts():
    problem = ej.load(PROBLEMS / "hospital_and_icu.toml")
    assert reproduction_number(problem) == pytest.approx(3 * (0.6 + 0.5 * 0.4), rel=1e-12)
    assert reproduction_number(problem, controls={"u": 0.5}) == pytest.approx(1.2, rel=1e-12)
    assert reproduction_number(problem, controls={"u": 1}) == 0


def test_svir():
    assert reproduction_number(ej.models.svir(endemic=True)) == pytest.approx(1.2272398, abs=5e-8)
    # Without births the vaccine leaves nobody to infect, so the initial population counts.
    assert reproduction_number(ej.models.svir()) == pytest.approx(0.22 / 0.095)


def test_derivatives_pass_through_the_disease_free_state():
    problem = ej.load(PROBLEMS / "births_and_deaths.toml")

    def found(mu):
        return reproduction_number(problem.replace(mu=mu), controls={"v": 0.05})

    mu = np.array([0.001, 0.02, 1])
    value, derivative = jax.vmap(jax.value_and_grad(found))(mu)
    exact = 60 / (12 + mu) * mu / (mu + 0.05)
    np.testing.assert_allclose(value, exact, rtol=1e-9)
    np.testing.assert_allclose(
        derivative, exact * (1 / mu - 1 / (12 + mu) - 1 / (mu + 0.05)), rtol=1e-7
    )


@pytest.mark.slow
def test_second_derivatives():
    problem = ej.load(PROBLEMS / "head_counts.toml")
    curvature = jax.hessian(lambda gamma: reproduction_number(problem.replace(gamma=gamma)))(0.2)
    assert curvature == pytest.approx(2 * 0.6 / 0.2**3, rel=1e-10)


def test_over_time_in_a_sweep():
    problem = ej.load(PROBLEMS / "head_counts.toml")
    beta = np.array([0.4, 0.6])
    runs = ej.sweep(ej.simulate, problem, {"beta": beta}, policy={"u": "0.3 * (t > 100)"})
    run = runs.trajectory
    expected = beta[:, None] * (1 - 0.3 * (run.time > 100)) / 0.2 * run["S"] / 6e7
    np.testing.assert_allclose(reproduction_number(runs), expected, rtol=1e-9)
    with pytest.raises(ej.InputError, match=r"result\.problem"):
        reproduction_number(runs, controls={"u": 0})


@pytest.mark.slow
def test_seasons():
    run = ej.simulate(ej.load(PROBLEMS / "seasonal.toml"))
    season = 1 + 0.3 * np.cos(2 * np.pi * run.trajectory.time / 52)
    np.testing.assert_allclose(
        reproduction_number(run), 2 * season * run.trajectory["S"], rtol=1e-9
    )


def test_a_hand_written_field():
    problem = ej.load(PROBLEMS / "vector_field.toml")
    with pytest.raises(ej.InputError, match=r"hand-written.*infections="):
        reproduction_number(problem)
    new = {"I": "β * (1 - u) * V * (1 - I)", "V": "lambda * (1 - u) * I * (1 - V)"}
    named = {"infected": ["I", "V"], "infections": new}
    assert reproduction_number(problem, **named) == pytest.approx(3)
    # The number is 1 at the endemic equilibrium.
    steady = {"I": 16 / 21, "V": 8 / 15}
    assert reproduction_number(problem, **named, state=steady) == pytest.approx(1)


def test_a_hand_written_field_returns_people_but_not_what_they_shed():
    field = {"S": "-S * W", "E": "S * W - 0.3 * E", "I": "0.3 * E - 0.2 * I", "W": "5 * I - W"}
    problem = ej.Problem(compartments=list(field), derivatives=field, horizon=1)
    split = transmission(problem.model, ["E", "I", "W"], {"E": "S * W"})
    assert split.origins == (("S",), ("S",), ())


@pytest.mark.parametrize(
    ("flows", "options", "message"),
    [
        (["S > I: 0.5 * (1 + sin(t)) * S * I", SIR[1]], {}, "depend on t"),
        (["S > I: S * (0.5 * I + 0.01)", SIR[1]], {}, "goes on without"),
        (["S > I: 0.1 * S", SIR[1]], {}, "no flow takes"),
        ([*SIR, " > I: 0.01"], {}, "no disease-free state"),
        (SIR[:1], {}, "a way out"),
        (SIR, {"infected": ["i"]}, "Did you mean 'I'"),
        (SIR, {"infected": ["I"], "infections": ["f1"]}, "does not lead into"),
        (SIR, {"infections": {"I": "f0"}}, "need infected too"),
        (SIR, {"state": {"S": -1}}, "state.S is negative"),
    ],
)
def test_refusals(flows, options, message):
    with pytest.raises(ej.InputError, match=message):
        reproduction_number(declare(flows, START), **options)
