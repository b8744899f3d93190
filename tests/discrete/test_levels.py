"""Plans with levels, against enumeration by NumPy and SciPy."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import epijax as ej
from epijax.discrete import dynamic, search
from epijax.discrete.rules import Rules
from epijax.model.problem import as_floats

WEEKS = 14


def lockdown(beta=0.25, **changes):
    settings = {"levels": [0, 1], "min_duration": "stay", "max_switches": "most"}
    declared = {
        "compartments": ["S", "I"],
        "flows": {
            "infection": ej.Flow("S", "I", flux="beta * (1 - 0.6 * on) * S * I"),
            "recovery": ej.Flow("I", None, per_capita=0.1),
        },
        "parameters": {"beta": beta, "stay": 0, "most": 99, "begin": 0},
        "initial": {"S": 0.99, "I": 0.01},
        "horizon": 7 * WEEKS,
        "intervals": WEEKS,
        "controls": {"on": ej.Control(**settings, start="begin")},
        "running_costs": {"days": "on"},
        "path_constraints": {"icu": "I <= 0.1"},
    }
    return ej.Problem(**declared | changes)


def peaks(plans, beta):
    """The highest prevalence under each plan of weekly strengths, by RK4."""
    x, h = np.tile([[0.99], [0.01]], len(plans)), 0.25
    highest = x[1]
    for rate in np.repeat(beta * (1 - 0.6 * np.transpose(plans)), 28, 0):

        def f(y, rate=rate):
            return np.array([-rate * y[0] * y[1], (rate * y[0] - 0.1) * y[1]])

        a = f(x)
        b = f(x + h / 2 * a)
        c = f(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + f(x + h * c))
        highest = np.maximum(highest, x[1])
    return highest


def keeps(plan, stay=0, most=99, begin=0):
    stretches = [7 * len(list(run)) for _, run in itertools.groupby(plan)]
    waits = not any(plan[: -(-begin // 7)])
    return waits and len(stretches) - 1 <= most and all(n >= stay for n in stretches[1:-1])


def every_plan(**rules):
    return np.array([p for p in itertools.product((0, 1), repeat=WEEKS) if keeps(p, **rules)])


def least_days(beta=0.25, **rules):
    plans = every_plan(**rules)
    return 7 * plans[peaks(plans, beta) <= 0.1001].sum(1).min()


@pytest.mark.parametrize("rules", [{}, {"stay": 15}, {"most": 2}, {"stay": 14, "begin": 10}])
def test_a_small_problem_gets_its_best_plan(rules):
    problem = lockdown().replace(**rules)
    assert len(Rules.of(as_floats(problem)).every_plan(2**20)) == len(every_plan(**rules))
    plan = ej.optimize(problem)
    assert plan.status == "optimal" and plan.cost == pytest.approx(least_days(**rules))
    assert keeps(plan.policy["on"], **rules) and peaks([plan.policy["on"]], 0.25) <= 0.1001
    assert plan.relaxed_cost < plan.cost and f"{plan.relaxed_cost:.6g}" in plan.message


def test_a_search_that_is_not_exhaustive_says_ok(monkeypatch):
    monkeypatch.setattr(search, "EXHAUSTIVE", 0)
    monkeypatch.setattr(dynamic, "WIDTH", 64)
    plan = ej.optimize(lockdown().replace(stay=14))
    assert plan.status == "ok" and plan.cost == pytest.approx(least_days(stay=14))
    assert keeps(plan.policy["on"], stay=14)


def test_each_scenario_of_a_sweep_has_its_own_rules_and_status():
    plans = ej.sweep(
        ej.optimize, lockdown(), {"beta": [0.2, 0.25, 0.9, 0.25], "stay": [0, 21, 0, 99]}
    )
    assert list(plans.status) == ["optimal", "optimal", "infeasible", "invalid"]
    assert plans.cost[:2] == pytest.approx([least_days(0.2), least_days(stay=21)])
    assert "min_duration is longer than time.horizon" in plans[3].message


def test_replanning_keeps_the_rules_across_solves():
    problem = lockdown().replace(stay=21, most=3)
    assert ej.replan(problem, every=14).cost == pytest.approx(least_days(stay=21, most=3))
    with pytest.raises(ej.InputError, match="whole intervals"):
        ej.replan(problem, every=10)


@pytest.mark.slow
def test_a_surprised_planner_keeps_the_rules_too():
    runs = ej.replan(lockdown().replace(stay=21, most=3), {"beta": [0.2, 0.3]}, every=7)
    assert all(keeps(plan, stay=21, most=3) for plan in runs.policy["on"])
    assert list(runs.failed_solves) == [0, 0] and runs.relaxed_solves[1] > 0


@pytest.mark.slow
def test_levels_beside_a_continuous_control():
    """x' = on + v must reach 4.3 in 6 days. With n days on, the best v is (4.3 - n) / 6."""
    problem = ej.Problem(
        compartments=["x"],
        derivatives={"x": "on + v"},
        controls={"on": ej.Control(levels=[0, 1]), "v": ej.Control(-1, 1, rest=0)},
        running_costs={"on": "on", "v": "2 * v^2"},
        terminal_constraints={"target": "x == 4.3"},
        horizon=6,
        intervals=6,
    )
    plan = ej.optimize(problem)
    assert plan.status == "ok" and set(plan.policy["on"]) == {0, 1}
    assert plan.cost == pytest.approx(min(n + (4.3 - n) ** 2 / 3 for n in range(7)), rel=1e-5)
    relaxed = minimize_scalar(lambda n: n + (4.3 - n) ** 2 / 3).fun
    assert plan.relaxed_cost == pytest.approx(relaxed, rel=1e-5)


@pytest.mark.slow
def test_each_group_has_its_own_levels():
    """Groups that never meet each take their own best plan."""
    one, betas = lockdown().replace(most=2), [0.2, 0.25]
    both = ej.stratify(
        one,
        {"a": 1, "b": 3},
        mixing=["infection"],
        contacts=np.eye(2),
        parameters={"beta": betas},
        controls=["on"],
        constraints=["icu"],
    )
    days = [least_days(beta, most=2) for beta in betas]
    assert ej.optimize(both).cost == pytest.approx(np.dot(days, [0.25, 0.75]))


@pytest.mark.parametrize(
    ("policy", "complaint"),
    [
        (0.5, "not one of its levels"),
        (np.arange(WEEKS) == 3, "stays for 7, under its min_duration of 14"),
        (np.arange(WEEKS) // 2 % 2, "switches 6 times, over its max_switches of 4"),
    ],
)
def test_a_simulation_says_which_rule_is_broken(policy, complaint):
    assert complaint in ej.simulate(lockdown().replace(stay=14, most=4), {"on": policy}).message


@pytest.mark.parametrize(
    ("control", "complaint"),
    [
        ({"levels": [0, 1], "min_duration": 99}, "min_duration is longer than time.horizon"),
        ({"min": 0, "max": 1, "max_switches": 2}, "max_switches needs levels"),
        ({"levels": [0, 1], "max_switches": 1.5}, "whole number"),
        ({"levels": [0, 1], "rest": 0.5}, "rest must be one of the levels"),
        ({"levels": [0, 2], "max": 1}, "levels must lie between min and max"),
        ({"levels": [0, 1, 1]}, "repeated"),
        ({"levels": [1]}, "a list of 2"),
        ({"levels": [0, "beta", 0.1, 1]}, "lowest to highest"),
        ({"min": 0}, "max is missing"),
    ],
)
def test_contradictory_settings_are_named(control, complaint):
    with pytest.raises(ej.InputError, match=f"controls.on.*{complaint}"):
        lockdown(controls={"on": ej.Control(**control)})


def test_verbs_that_would_ignore_the_levels_refuse():
    problem = lockdown(running_costs={"days": "on", "ill": "I"})
    for call in (
        lambda: ej.optimize(problem, refine=True),
        lambda: ej.tradeoff(problem, "days", "ill"),
        lambda: ej.value_function(problem),
    ):
        with pytest.raises(ej.InputError, match="levels"):
            call()
