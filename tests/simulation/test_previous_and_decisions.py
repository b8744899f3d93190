"""What `previous(u)`, decisions and equations mean in a simulation, against closed forms."""

import jax
import numpy as np
import pytest

import epijax as ej


def filling(**changes):
    declared = {
        "compartments": ["x"],
        "derivatives": {"x": "rate * u"},
        "initial": {"x": "seed"},
        "controls": {"u": ej.Control(0, 9, rest=1)},
        "decisions": {"rate": ej.Decision(1, 5), "seed": ej.Decision(0, 5)},
        "running_costs": {"change": "(u - previous(u))^2"},
        "path_constraints": {"gradual": "abs(u - previous(u)) <= 2"},
        "terminal_constraints": {"target": "x == 40"},
        "horizon": 8,
        "intervals": 4,
    }
    return ej.Problem(**declared | changes)


def test_the_first_interval_follows_the_rest_value():
    run = ej.simulate(filling(), {"u": [2, 5, 5, 4]})
    assert run.cost == pytest.approx(2 * (1 + 9 + 0 + 1))
    assert run.violations == pytest.approx({"gradual": 0.5, "target": 0.2})


def test_a_switch_costs_the_same_on_and_off_the_grid():
    def cost(day):
        return ej.simulate(filling(), ej.Stepwise([0, day, 8], {"u": [1, 4]})).cost

    assert [cost(2.0), cost(3.3), cost(7.5)] == pytest.approx([18, 18, 4.5])
    assert [jax.jit(cost)(day) for day in (2.0, 3.3)] == pytest.approx([18, 18])
    assert jax.grad(cost)(7.5) == pytest.approx(-9)


def test_a_rule_and_a_python_function_read_the_control_before():
    problem = filling(running_costs={"change": lambda u, previous_u: u - previous_u})
    run = ej.simulate(problem, {"u": "2 * previous(u)"})
    assert list(run.policy["u"]) == [2, 4, 8, 16] and run.cost == pytest.approx(2 * 15)


def test_a_policy_carries_its_decisions(tmp_path):
    problem = filling()
    run = ej.simulate(problem, {"u": 2, "rate": 3, "seed": 0.5})
    ej.save_policy(run, tmp_path / "plan.json")
    again = ej.simulate(problem, ej.load_policy(tmp_path / "plan.json"))
    assert again.decisions == {"rate": 3, "seed": 0.5} and again.problem.parameters["rate"] == 3
    assert again.trajectory["x"][-1] == pytest.approx(48.5)
    assert ej.simulate(problem).decisions == {"rate": 1, "seed": 0}
    runs = ej.sweep(ej.simulate, problem, {"seed": [1, 2]}, policy={"rate": 4})
    np.testing.assert_allclose(runs.trajectory["x"][:, -1], [33, 34])


def test_a_decision_is_not_overwritten_or_out_of_bounds_without_a_word():
    assert "Decision rate is 7, outside [1, 5]" in ej.simulate(filling(), {"rate": 7}).message
    for verb in (ej.optimize, ej.tune):
        with pytest.raises(ej.InputError, match="'rate' is a decision"):
            ej.sweep(verb, filling(), {"rate": [2, 3]})


@pytest.mark.slow
def test_each_group_has_its_own_previous_control_and_decision():
    own = {"controls": ["u", "rate"], "constraints": ["gradual"]}
    groups = ej.stratify(filling(), {"a": 1, "b": 3}, mixing=[], **own)
    run = ej.simulate(groups, {"u[a]": 5, "u[b]": 2, "rate": 2, "rate[a]": 3})
    assert run.cost == pytest.approx(2 * (16 / 4 + 3 / 4))
    assert [run.violations[f"gradual[{g}]"] for g in "ab"] == pytest.approx([1, -0.5])
    assert run.trajectory["x"][-1] == pytest.approx(8 * (15 / 4 + 4 * 3 / 4))


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"derivatives": {"x": "previous(u)"}}, "only costs, constraints and feedback rules"),
        ({"running_costs": {"c": "previous(x)"}}, "previous takes a control"),
        ({"running_costs": {"c": "previous(2 * u)"}}, "the name of one control"),
        ({"path_constraints": {"c": "x == 1"}}, "only terminal and integral"),
        ({"controls": {"u": ej.Control(0, "rate")}}, 'path constraint "u <= rate"'),
        ({"decisions": {"rate": ej.Decision(2, 1), "seed": ej.Decision(0, 1)}}, "min is above max"),
    ],
)
def test_what_cannot_be_meant_is_refused(changes, complaint):
    with pytest.raises(ej.InputError, match=complaint):
        filling(**changes)
