"""The comparison of policies, on a problem whose every figure has a closed form."""

import types

import numpy as np
import pytest
from matplotlib import pyplot
from pytest import approx

import epijax as ej
from epijax.comparison import api as verb

# x rises at push - u for one day and must stay below 1. The best u is push - 1, within bounds.
PROBLEM = ej.Problem(
    compartments=["x"],
    derivatives={"x": "push - u"},
    parameters={"push": 1.5, "other": 0},
    horizon=1,
    intervals=2,
    controls={"u": ej.Control(0, 2)},
    running_costs={"effort": "u**2"},
    path_constraints={"cap": "x <= 1"},
)
PUSH = np.array([0.5, 1.2, 1.5, 1.8, 2.5, 2.9])
POLICIES = {"fixed": {"u": 0.6}, "rule": {"u": "2 * push / 3"}}


@pytest.fixture(scope="module")
def report():
    return ej.compare(PROBLEM, POLICIES, {"push": PUSH}, cvar_level=0.75)


def test_the_distribution_of_cost(report):
    cost, row = (2 * PUSH / 3) ** 2, report.to_dataframe().loc["rule"]
    assert row["mean"] == approx(cost.mean())
    assert row["mean_error"] == approx(cost.std(ddof=1) / 6**0.5)
    assert (row["median"], row["worst"]) == approx(((cost[2] + cost[3]) / 2, cost[5]))
    assert row["cvar"] == approx((cost[5] + cost[4] / 2) / 1.5)


def test_how_often_constraints_are_violated(report):
    table = report.to_dataframe()
    assert list(table["broken.cap"]) == [0.5, 0]
    assert list(table["worst_excess"]) == approx([1.3, 0])
    z = 1.959964
    assert table.loc["rule", "broken_high"] == approx(z**2 / (6 + z**2))
    assert table.loc["fixed", "broken_low"] == approx(0.5 - z / 2 / np.sqrt(6 + z**2))


def test_violating_a_constraint_earns_no_regret(report):
    best, table = np.maximum(PUSH - 1, 0) ** 2, report.to_dataframe()
    assert report.regret["fixed"][:3] == approx(0.36 - best[:3], abs=1e-4)
    assert np.isnan(report.regret["fixed"][3:]).all()
    assert list(table["regret_count"]) == [3, 6]
    shared = np.mean((2 * PUSH / 3) ** 2 - best, where=PUSH < 1.6)
    assert table.loc["rule", "common_regret"] == approx(shared, abs=1e-4)


def test_the_table_the_dataset_and_the_figure(report):
    assert report.ok and "50% [18.8%, 81.2%]" in str(report)
    excess = report.to_xarray()["violations"].sel(policy="fixed", constraint="cap")
    assert excess.values == approx(np.maximum(PUSH - 1.6, -1))
    assert len(report.plot().axes) == 6
    pyplot.close("all")


def test_failed_runs_and_controls_out_of_bounds_count_as_violations():
    found = ej.compare(PROBLEM, {"u": "2 * push / 3"}, {"push": [1.5, np.nan, 3.003]}, regret=False)
    assert list(found.broken["policy"]) == [False, True, True] and not found.ok
    assert "Scenario 1: parameters.push is not a number" in found.message
    assert "leaves its bounds in 1 of" in found.message and "regret" not in str(found)
    assert found.to_dataframe()["mean"].item() == approx((1 + 2.002**2) / 2)


def test_scenarios_seen_in_tuning_are_reported():
    tuned = types.SimpleNamespace(policy={"u": 0.6}, scenarios={"push": PUSH[:3]})
    tests = {"push": PUSH, "other": [0, 0, 1, 0, 0, 0]}
    with pytest.warns(UserWarning, match="tuned on 2 of these 6"):
        found = ej.compare(PROBLEM, {"tuned": tuned}, tests, regret=False)
    assert not found.ok and "tuned on 2 of the 6" in str(found)


def test_results_that_have_run_must_be_of_these_scenarios(report, monkeypatch):
    monkeypatch.setattr(verb, "CHUNK", 3)
    runs = ej.sweep(ej.simulate, PROBLEM, {"push": PUSH}, policy=POLICIES["rule"])
    plans = ej.sweep(ej.optimize, PROBLEM, {"push": PUSH})
    found = ej.compare(PROBLEM, {"run": runs, "own": plans}, {"push": PUSH}, regret=plans)
    assert found.regret["run"] == approx(report.regret["rule"]) and not found.regret["own"].any()
    with pytest.raises(ej.InputError, match="other values of push"):
        ej.compare(PROBLEM, runs, {"push": PUSH[::-1]})
    with pytest.raises(ej.InputError, match="6 scenarios, not 2"):
        ej.compare(PROBLEM, runs, {"push": PUSH[:2]})


@pytest.mark.parametrize(
    ("policies", "options", "complaint"),
    [
        ({}, {}, "give one, or a dict"),
        ({"a": {"v": 1}}, {}, "policy 'a': 'v' is not a control"),
        (None, {"cvar_level": 90}, "cvar_level: expected"),
        (None, {"regret": "yes"}, "regret: expected"),
    ],
)
def test_bad_arguments_are_refused(policies, options, complaint):
    with pytest.raises(ej.InputError, match=complaint):
        ej.compare(PROBLEM, policies, {"push": PUSH}, **options)


@pytest.mark.slow
def test_a_scenario_without_a_feasible_plan_is_nobody_s_fault():
    scenarios = {"push": [1.5, 2.5, 4]}
    replanned = ej.replan(PROBLEM, scenarios, every=0.5, known=True)
    found = ej.compare(PROBLEM, {"replanning": replanned}, scenarios)
    row = found.to_dataframe().loc["replanning"]
    assert (row["broken"], row["avoidable"], row["regret_count"]) == (approx(1 / 3), 0, 2)
    assert row["regret"] == approx(0, abs=1e-4) and "No plan was found" in found.message
