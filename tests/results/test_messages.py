"""The remark on a flow that runs backwards."""

import numpy as np

import epijax as ej
from tests.helpers.decay import decay
from tests.helpers.paths import CONFIGS


def test_a_flow_that_runs_backwards_draws_a_remark():
    # I = exp(t² / 20 - 0.45 t), so the flux at t = 10 is -0.55 exp(0.5).
    run = ej.simulate(decay("gamma - t / 10", terminal_constraints={}).replace(gamma=0.45))
    remark = f"'recovery' runs backwards, first at t = 5, and reaches {-0.55 * np.exp(0.5):.3g}."
    assert run.ok and remark in run.message


def test_the_remark_names_the_group():
    problem = ej.stratify(decay(), {"a": 1, "b": 1}, mixing=[], parameters={"gamma": [0.1, -0.1]})
    assert "'recovery[b]' runs backwards" in ej.simulate(problem).message


def test_rounding_and_an_emptied_compartment_draw_none():
    assert "backwards" not in ej.simulate(decay().replace(gamma=50)).message
    assert "backwards" not in ej.simulate(decay("0.3 - gamma - 0.2")).message


def test_a_slip_of_sign_in_a_derivative_draws_a_remark():
    def message(first):
        derivatives, initial = {"S": 0, "E": -1}, {"S": 1e4, "E": first}
        problem = ej.Problem(
            compartments=["S", "E"], derivatives=derivatives, initial=initial, horizon=3
        )
        return ej.simulate(problem).message

    assert "E falls to -2. Unless" in message(1)
    assert message(3) == message(-1) == "Simulated."


def test_an_infeasible_plan_names_a_backward_flow():
    problem = ej.Problem(
        compartments=["I"],
        flows={"removal": ej.Flow("I", None, flux="-(1 + u) * I")},
        initial={"I": 1},
        horizon=1,
        intervals=4,
        controls={"u": ej.Control(0, 1)},
        running_costs={"effort": "u^2"},
        terminal_constraints={"gone": "I <= 0.5"},
    )
    plan = ej.optimize(problem)
    assert plan.status == "infeasible"
    assert "'removal' runs backwards" in plan.message


def test_a_negative_scale_of_contacts_draws_a_remark():
    problem = ej.stratify(
        ej.load(CONFIGS / "icu_distancing.toml"),
        population={"young": 1, "old": 1},
        mixing=["infection"],
        contacts={"home": np.ones((2, 2)), "school": np.full((2, 2), 0.1)},
        contact_scale={"school": "1 - 4 * other(u)"},
    )
    remark = "strata.contact_scale.school is negative, first at t = 0, and reaches -1,"
    assert remark in ej.simulate(problem, {"u": 0.5}).message
    assert "negative" not in ej.simulate(problem, {"u": 0.25}).message


def test_the_diffusion_says_that_its_extinctions_are_rough():
    problem = ej.Problem(
        compartments=["S", "I", "R"],
        flows={
            "infection": ej.Flow("S", "I", flux="0.001 * S * I"),
            "recovery": ej.Flow("I", "R", per_capita=1),
        },
        initial={"S": 100, "I": 100},
        horizon=5,
    )
    runs = ej.simulate(problem, stochastic="diffusion", replicates=100)
    assert 0 < runs.extinction_probability.value < 1
    assert "rough guide to how often" in runs.message
    early = ej.simulate(problem.replace(horizon=1), stochastic="diffusion", replicates=100)
    assert "rough" not in early.message
