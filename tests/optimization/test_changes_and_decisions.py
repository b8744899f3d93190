"""Limits and prices on change, equations and decisions, against IPOPT and published optima."""

import functools

import numpy as np
import pytest

import epijax as ej
from epijax.io.problem_file import from_document
from experiments.judge import Ipopt, replay

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
CHANGE = "u - previous(u)"


def sir(contact="1 - u", parameters=(), running=(), **tables):
    """Distancing against infections, for twenty weeks."""
    flows = {
        "infection": {"from": "S", "to": "I", "flux": f"beta * ({contact}) * S * I"},
        "recovery": {"from": "I", "to": "R", "per_capita": "gamma"},
    }
    return {
        "model": {"compartments": ["S", "I", "R"], "flows": flows},
        "parameters": {"beta": 0.25, "gamma": 0.1, **dict(parameters)},
        "initial": {"S": 0.99, "I": 0.01},
        "time": {"horizon": 140, "intervals": 20},
        "controls": {"u": {"min": 0, "max": 0.8}},
        "cost": {"running": {"effort": "u**2", "illness": "40 * I**2", **dict(running)}},
    } | tables


def optimum(document, problem=None):
    """epijax's plan, once SciPy has confirmed its cost and constraints."""
    plan = ej.optimize(problem or from_document(document))
    assert plan.status == "optimal", plan.message
    run = replay(document, plan.trajectory.time, plan.trajectory.controls, plan.decisions)
    assert plan.cost == pytest.approx(run.cost, rel=1e-5)
    assert run.max_violation <= 1e-3
    return plan


def peer(document):
    solver = Ipopt(document, steps=14)
    plans = [plan for start in (0.1, 0.6) if (plan := solver.solve(start=start)).success]
    return min(plans, key=lambda plan: plan.cost)


def assert_agree(plan, best):
    assert plan.cost == pytest.approx(best.cost, rel=1e-4)
    for name, value in best.decisions.items():
        assert plan.decisions[name] == pytest.approx(value, rel=1e-3, abs=1e-4)


def limited(source, **tables):
    return sir(constraints={"path": {"gradual": source}}, **tables)


def test_a_limit_on_change_binds_both_ways():
    document = limited(f"abs({CHANGE}) <= 0.03")
    plan, best = optimum(document), peer(document)
    assert_agree(plan, best)
    changes = np.diff(plan.trajectory.controls["u"], prepend=0)
    assert [changes.min(), changes.max()] == pytest.approx([-0.03, 0.03], rel=1e-3)
    np.testing.assert_allclose(plan.trajectory.controls["u"], best.controls["u"], atol=1e-3)


CHANGES = {
    "quadratic price": sir(running={"change": f"20 * ({CHANGE})**2"}),
    "slow to tighten": limited(f"{CHANGE} <= 0.04"),
    "slow to relax": limited("u >= previous(u) - 0.01"),
    "never relaxed": limited(f"{CHANGE} >= 0"),
    "from a rest above the minimum": limited(
        f"abs({CHANGE}) <= 0.03", controls={"u": {"min": 0, "max": 0.8, "rest": 0.6}}
    ),
    "after a late start": limited(
        f"abs({CHANGE}) <= 0.08", controls={"u": {"min": 0, "max": 0.8, "start": 10}}
    ),
    "a limit that follows the state": limited(f"{CHANGE} <= I"),
    "a budget of change": sir(constraints={"integral": {"all": f"({CHANGE})**2 <= 0.05"}}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CHANGES)
def test_limits_and_smooth_prices_on_change(name):
    assert_agree(optimum(CHANGES[name]), peer(CHANGES[name]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("price", "paid_for"), [(f"abs({CHANGE})",) * 2, (f"max({CHANGE}, 0)", CHANGE)]
)
def test_a_price_with_a_kink_is_that_of_a_slack_variable(price, paid_for):
    controls = {"u": {"min": 0, "max": 0.8}, "slack": {"min": 0, "max": 1}}
    smooth = limited(f"{paid_for} <= slack", running={"change": "slack"}, controls=controls)
    assert_agree(optimum(sir(running={"change": price})), peer(smooth))


@pytest.mark.slow
def test_a_python_function_reads_the_previous_control():
    problem = ej.Problem(
        compartments=["S", "I", "R"],
        flows={
            "infection": ej.Flow("S", "I", flux="0.25 * (1 - u) * S * I"),
            "recovery": ej.Flow("I", "R", per_capita=0.1),
        },
        initial={"S": 0.99, "I": 0.01},
        horizon=140,
        intervals=20,
        controls={"u": ej.Control(0, 0.8)},
        running_costs={
            "all": lambda u, previous_u, I: u**2 + 40 * I**2 + 20 * (u - previous_u) ** 2
        },
    )
    document = CHANGES["quadratic price"]
    assert_agree(optimum(document, problem), peer(document))


@pytest.mark.slow
def test_groups_that_are_alike_change_as_the_whole_does():
    document = limited(f"abs({CHANGE}) <= 0.03", running={"change": f"5 * ({CHANGE})**2"})
    own = {"controls": ["u"], "constraints": ["gradual"]}
    split = ej.stratify(
        from_document(document), {"a": 0.25, "b": 0.75}, mixing=["infection"], **own
    )
    plan = ej.optimize(split)
    assert plan.status == "optimal", plan.message
    assert_agree(plan, peer(document))


@pytest.mark.slow
@pytest.mark.parametrize("days", [10, 70])  # fewer and more than would be chosen freely
def test_an_integral_equation(days):
    document = sir(parameters={"days": days}, constraints={"integral": {"spent": "u == days"}})
    plan = optimum(document)
    assert_agree(plan, peer(document))
    assert 7 * np.sum(plan.trajectory.controls["u"]) == pytest.approx(days, rel=1e-4)


def test_a_decision_beside_a_control():
    document = sir(
        "(1 - u) * (1 - masks)",
        running={"masks": "2 * masks**2"},
        decisions={"masks": {"min": 0, "max": 0.5}},
    )
    best = peer(document)
    assert 0.01 < best.decisions["masks"] < 0.49
    assert_agree(optimum(document), best)


@pytest.mark.parametrize("has_control", [False, slow(True)])
def test_a_stock_of_vaccine_is_split_between_two_towns(has_control):
    flows = {}
    for town, beta in (("a", 0.3), ("b", 0.2)):
        flux = f"{beta} * (1 - u) * S{town} * I{town}"
        flows[f"infection_{town}"] = {"from": f"S{town}", "to": f"I{town}", "flux": flux}
        flows[f"recovery_{town}"] = {"from": f"I{town}", "per_capita": 0.1}
    document = {
        "model": {"compartments": ["Sa", "Ia", "Sb", "Ib"], "flows": flows},
        "parameters": {"stock": 0.5} | ({} if has_control else {"u": 0}),
        "initial": {
            "Sa": "0.99 - stock * share",
            "Sb": "0.99 - stock * (1 - share)",
            "Ia": 0.01,
            "Ib": 0.01,
        },
        "time": {"horizon": 140, "intervals": 20},
        "controls": {"u": {"min": 0, "max": 0.8}} if has_control else {},
        "decisions": {"share": {"min": 0, "max": 1}},
        "cost": {"running": {"effort": "u**2", "illness": "40 * (Ia**2 + Ib**2)"}},
    }
    best = peer(document)
    assert 0.01 < best.decisions["share"] < 0.99
    assert_agree(optimum(document), best)


@pytest.mark.slow
@pytest.mark.parametrize(("price", "is_bought"), [(0.5, True), (50, False)])
def test_a_budget_that_is_a_decision(price, is_bought):
    document = sir(
        parameters={"price": price},
        decisions={"budget": {"min": 0, "max": 60}},
        constraints={"integral": {"spent": "u <= budget"}},
    )
    document["cost"]["terminal"] = {"bought": "price * budget"}
    best = peer(document)
    assert (best.decisions["budget"] > 1e-4) == is_bought
    assert_agree(optimum(document), best)


@pytest.mark.slow
def test_a_cap_that_is_a_decision():
    document = sir(
        decisions={"beds": {"min": 0.01, "max": 0.3}}, constraints={"path": {"cap": "I <= beds"}}
    )
    document["cost"]["terminal"] = {"building": "100 * beds"}
    assert optimum(document).cost == pytest.approx(peer(document).cost, rel=1e-4)


@pytest.mark.slow
def test_the_least_effort_that_ends_at_a_given_immunity():
    # The numbers are those of the SEIR example of bherisse/socp.
    rates = {"S": "-cases", "E": "cases - E / 5", "I": "E / 5 - I / 14", "R": "I / 14"}
    document = {
        "model": {
            "compartments": list(rates),
            "definitions": {"cases": "(1 - u) * S * I * 3.4 / 14"},
            "derivatives": rates,
        },
        "initial": {"S": 0.93, "E": 0.003, "I": 0.01, "R": 0.057},
        "time": {"horizon": 365, "intervals": 73},
        "controls": {"u": {"min": -10, "max": 1, "rest": 0}},
        "cost": {"running": {"effort": "0.5 * u**2"}},
        "constraints": {"terminal": {"immune": "R == 0.7"}},
    }
    assert Ipopt(document, steps=4).solve(start=0).cost == pytest.approx(24.1019, abs=1e-4)
    assert optimum(document).cost == pytest.approx(24.1019, abs=1e-4)


@pytest.mark.slow
def test_the_first_day_and_strength_that_give_the_lowest_peak():
    # Morris, Rossine, Plotkin and Levin (2021), the intervention of fixed strength.
    document = sir(
        "1 - strength * (first <= t < first + days)",
        parameters={"beta": 3 / 14, "gamma": 1 / 14, "days": 27.651685},
        initial={"S": 1 - 1e-6, "I": 1e-6},
        time={"horizon": 300, "intervals": 300},
        controls={},
        decisions={"first": {"min": 0, "max": 200}, "strength": {"min": 0, "max": 1}},
        cost={"peak": {"prevalence": "I"}},
    )
    plan = optimum(document)
    assert plan.cost == pytest.approx(0.1505611, rel=1e-5)
    assert plan.decisions == pytest.approx({"first": 86.49774, "strength": 0.613072}, rel=1e-3)
