"""For each verb, a check against SciPy that serves every kind of model in `one_outbreak`."""

import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import epijax as ej
from epijax.model.problem import extend_problem
from tests.helpers.one_outbreak import (
    BETA,
    FIRST,
    GAMMA,
    PEAK_WEIGHT,
    SHARES,
    TIME,
    continuous_optimum,
    cost,
    grouped,
    infected,
    least,
    optimum,
    rollout,
)

PLAN, BETAS = np.full(4, 0.3), (0.5, 0.7)
GROUPED = ("groups", "both", "resumed-both")


def near(name, expected, rel=1e-5):
    """Five cells in age, or single precision, give three digits."""
    rough = name in ("ages", "both", "resumed-both", "float32")
    return pytest.approx(expected, rel=max(rel, 1e-3 * rough))


def steady(name):
    return None if name == "no-controls" else ej.Stepwise(TIME, {"u": PLAN})


def steady_costs(name):
    return np.array([cost(name, PLAN, beta) for beta in BETAS])


def optimal_costs(name):
    return np.array([optimum(name == "peak", (beta,)).fun for beta in BETAS])


def plan_of(run):
    """The control on each interval. The groups are alike, so their own controls nearly agree.

    What difference remains cancels, to first order, in the mean over the population.
    """
    controls = np.array([*run.policy.values.values()], float)
    assert np.ptp(controls, axis=0).max() < 1e-2
    return controls[0] if len(controls) == 1 else [*SHARES.values()] @ controls


def derivative(function):
    """At 0, by central differences."""
    return (function(1e-4) - function(-1e-4)) / 2e-4


def first_costate(name, plan):
    """What one more susceptible at the start adds to the cost of `plan`."""
    return derivative(lambda step: cost(name, plan, BETA, (FIRST[0] + step, FIRST[1])))


def infection_of(name):
    """A hand-written field needs the formula. For others, it is one more way to say it."""
    formula = {"infected": ["I"], "infections": {"I": "beta * (1 - u) * S * I"}}
    return formula if name in ("field", "groups") else {}


def check_tables(result, label, expected, at=slice(None)):
    """Both the table and the dataset have the `expected` numbers under `label`."""
    assert result.to_dataframe()[label].to_numpy()[at] == expected
    assert result.to_xarray()[label].values[at] == expected


def check_figure(result, name, x, y, rel=1e-5):
    """A curve in the figure passes through the points (x, y). Markers alone do not count."""
    figure = result.plot()
    lines = [line for axes in figure.axes for line in axes.lines if line.get_linestyle() != "None"]
    curves = [[tuple(vertex) for vertex in line.get_xydata()] for line in lines]
    pyplot.close(figure)
    points = [near(name, point, rel) for point in zip(x, y, strict=True)]
    assert any(all(point in curve for point in points) for curve in curves)


def check_run(run, name, plan):
    """The tables and the figure of one run show the outbreak under `plan`."""
    expected, dataset = infected(plan), run.to_xarray()
    assert run.to_dataframe()["I"].to_numpy() == near(name, expected)
    assert dataset["I_total" if "group" in dataset.dims else "I"].values == near(name, expected)
    assert dataset["cost"].item() == near(name, cost(name, plan))
    check_figure(run, name, TIME, expected)


def simulate(problem, name):
    run = ej.simulate(problem, steady(name))
    assert run.cost == near(name, cost(name, PLAN))
    assert run.to_dataframe()["I"].to_numpy() == near(name, infected(PLAN))
    if name == "calendar":
        assert str(run.to_dataframe()["date"].iloc[-1].date()) == "2021-03-13"
    if name in ("no-controls", "no-costs"):  # `optimize` draws the others
        check_run(run, name, PLAN)


def optimize(problem, name, **options):
    plan = ej.optimize(problem, **options)
    assert plan.status == "optimal"
    assert plan.cost == near(name, optimum(name == "peak").fun)
    if not options:
        check_run(plan, name, plan_of(plan))


def refine(problem, name):
    plan = ej.optimize(problem, refine=True)
    assert plan.status == "optimal"
    assert plan.cost == near(name, continuous_optimum(name == "peak"))


def starts(problem, name):
    optimize(problem, name, starts=2)


def forward_backward(problem, name):
    optimize(problem, name, method="forward-backward")


def sweep(problem, name):
    runs = ej.sweep(ej.simulate, problem, {"beta": BETAS}, policy=steady(name))
    assert runs.cost == near(name, steady_costs(name))
    check_tables(runs, "cost", near(name, steady_costs(name)))
    check_figure(runs, name, TIME, np.median([infected(PLAN, beta) for beta in BETAS], 0))


def tune(problem, name):
    firsts = ((0.9, 0.05), (0.8, 0.1))
    columns = dict(zip(("initial.S", "initial.I"), np.transpose(firsts), strict=True))
    tuned = ej.tune(problem, scenarios={"beta": BETAS, **columns}, starts=1)
    assert tuned.status == "optimal"
    assert tuned.cost == near(name, optimum(name == "peak", BETAS, firsts).fun, 2e-4)
    plan, rows = plan_of(tuned.runs()[0]), list(zip(BETAS, firsts, strict=True))
    costs = near(name, [cost(name, plan, *row) for row in rows])
    assert tuned.to_dataframe()["cost"].to_numpy() == costs
    assert tuned.to_xarray()["costs"].values == costs
    check_figure(tuned, name, TIME, np.median([infected(plan, *row) for row in rows], 0))


def compare(problem, name):
    report = ej.compare(problem, {"steady": steady(name)}, {"beta": BETAS})
    check_costs(report, name)
    best = near(name, optimal_costs(name))
    assert report.cost["steady"] - report.regret["steady"] == best
    assert report.to_xarray()["optimal_cost"].values == best
    row = report.to_dataframe().loc["steady"]
    assert row["mean"] - row["regret"] == near(name, optimal_costs(name).mean())


def compare_costs(problem, name):
    report = ej.compare(problem, {"steady": steady(name)}, {"beta": BETAS}, regret=False)
    check_costs(report, name)
    assert "steady" in repr(report)


def check_costs(report, name):
    """A comparison gives the costs of the steady plan, and draws their distribution."""
    costs = steady_costs(name)
    assert report.ok
    assert report.cost["steady"] == near(name, costs)
    assert report.to_dataframe().loc["steady", "mean"] == near(name, costs.mean())
    assert report.to_xarray()["cost"].sel(policy="steady").values == near(name, costs)
    check_figure(report, name, costs, [0.5, 1])


def tradeoff(problem, name):
    """The middle point has the least other costs for its illness. A peak cost is among them."""

    def others(plan):
        return 3 * plan @ plan + (PEAK_WEIGHT * rollout(plan)[1] if name == "peak" else 0)

    curve = ej.tradeoff(problem, "effort", "illness", points=3)
    level = float(curve.terms["illness"][1])
    constraint = {"type": "ineq", "fun": lambda plan: level - rollout(plan)[0][3, -1]}
    best = least(others, constraints=constraint).fun
    assert curve.ok.all()
    assert curve.terms["effort"][1] + curve.terms.get("beds", [0] * 3)[1] == near(name, best, 1e-4)
    check_tables(curve, "cost", near(name, best + level, 1e-4), at=1)
    check_figure(curve, name, [best], [level], 1e-4)


def replan(problem, name):
    """A planner that is told the truth keeps to its first plan."""
    scenarios = {"beta": BETAS}
    runs = ej.replan(problem, scenarios, every=6, known=["beta"])
    assert runs.ok.all()
    assert not np.any(runs.failed_solves)
    assert runs.cost == near(name, optimal_costs(name))
    assert ej.compare(problem, {"replanned": runs}, scenarios, regret=False).ok
    check_tables(runs, "cost", near(name, optimal_costs(name)))
    outbreaks = [infected(plan_of(runs[k]), beta) for k, beta in enumerate(BETAS)]
    check_figure(runs, name, TIME, np.median(outbreaks, 0))


def fit(problem, name):
    """It finds beta from the first half, and goes on as the second half does."""
    truth = rollout(PLAN, 0.7)[0]
    index = pd.Index(TIME[1:3], name="time")
    if name == "calendar":
        index = pd.to_datetime(["2021-03-04", "2021-03-07"])
    data = pd.DataFrame({"sick": truth[1, 1:3], "well": truth[0, 1:3]}, index)
    asked = {"observe": {"sick": "I", "well": "S"}, "unknowns": {"beta": (0.1, 2)}}
    found = ej.fit(problem, data, **asked, policy=steady(name), starts=1)
    assert found.parameters["beta"] == near(name, 0.7, 1e-4)
    later, _ = found.onward(2, horizon=6)
    tail = ej.simulate(later, None if name == "no-controls" else {"u": 0.3})
    assert tail.trajectory["I"][-1] == near(name, truth[1, -1], 1e-4)
    if name not in ("no-controls", "no-costs"):
        assert tail.terms["illness"] == near(name, truth[3, -1] - truth[3, 2], 1e-4)
    check_tables(found, "estimate", near(name, [0.7], 1e-4))
    check_figure(found, name, TIME[1:3], truth[1, 1:3], 1e-4)


def value_function(problem, name):
    value, best = ej.value_function(problem, points=61), optimum(False)
    start = value.at()
    assert abs(start.value - best.fun) <= start.error < 0.05 * best.fun
    plan = plan_of(ej.simulate(problem, value.policy))
    np.testing.assert_allclose(plan, best.x, atol=0.05)
    node = value.to_xarray(0).sel(S=FIRST[0], I=FIRST[1], method="nearest")
    state = (node["S"].item(), node["I"].item())
    exact = optimum(False, firsts=(state,)).fun
    assert abs(node["value"].item() - exact) <= node["error"].item() < 0.05 * exact
    assert value.to_dataframe().loc[state, "value"] == node["value"].item()
    check_figure(value, name, *rollout(plan)[0][:2], 1e-3)


def pontryagin(problem, name):
    plan = ej.optimize(problem)
    report, best = ej.pontryagin(plan), optimum(name == "peak").x
    assert report.ok
    assert {arcs[-1].end for arcs in plan.arcs.values()} == {plan.trajectory.time[-1]}
    sensitivity = derivative(lambda step: cost(name, best, BETA + step))
    assert plan.sensitivities["beta"] == near(name, sensitivity, 1e-3)
    check_costates(report, name, best, 1e-3)


def costates(problem, name):
    """Of a run that was not optimised, and so is optimal only if nothing can be gained.

    A run borrows the optimum's multipliers, so this plan too has its peak at the end.
    """
    plan, policy = PLAN, None
    if name != "no-controls":
        plan = np.array([0.4, 0.3, 0.2, 0.1])
        policy = ej.Stepwise(TIME, {"u": plan})
    report = ej.pontryagin(ej.simulate(problem, policy))
    assert report.ok == (name in ("no-controls", "no-costs"))
    check_costates(report, name, plan, 1e-4)


def check_costates(report, name, plan, rel):
    """The groups are alike and mix at random, so a susceptible costs the same in each."""
    expected = first_costate(name, plan)
    for label in [f"S[{group}]" for group in SHARES] if name in GROUPED else ["S"]:
        assert report.costates[label][0] == near(name, expected, rel)
        check_tables(report, f"costate.{label}", near(name, expected, rel), at=0)
    check_figure(report, name, [0], [expected], rel)


def stratify(problem, name):
    again = {"population": {"north": 3, "south": 1}, "mixing": ["infection"]}
    split = ej.stratify(problem, **again) if name in GROUPED else grouped(problem)
    run = ej.simulate(split, steady(name))
    assert run.cost == near(name, cost(name, PLAN))
    assert run.trajectory["I[a]"] == near(name, SHARES["a"] * infected(PLAN))
    assert run.problem.start_date == problem.start_date


def saved_policies(problem, name):
    kinds = [ej.policies.Spline(problem, 4), steady(name)]
    if name != "free":
        kinds += [ej.policies.Neural(problem, width=2), ej.policies.Threshold(problem, "I")]
    for policy in kinds:
        with tempfile.TemporaryDirectory() as folder:
            ej.save_policy(policy, path := Path(folder) / "policy.json")
            loaded = ej.load_policy(path)
        assert jax.tree.all(jax.tree.map(np.array_equal, loaded, policy))
    run = ej.simulate(problem, loaded)
    assert run.cost == near(name, cost(name, plan_of(run)))
    assert run.trajectory["I"] == near(name, infected(plan_of(run)))


def reproduction_number(problem, name):
    held = {} if name == "no-controls" else {"controls": {"u": 0.3}}
    found = ej.analysis.reproduction_number(problem, **held, **infection_of(name))
    assert found == near(name, 0.7 * BETA * sum(FIRST) / GAMMA)
    later = ej.analysis.reproduction_number(
        ej.simulate(problem, steady(name)), **infection_of(name)
    )
    assert later == near(name, 0.7 * BETA * rollout(PLAN)[0][0] / GAMMA)


def growth_rate(problem, name):
    held = {} if name == "no-controls" else {"controls": {"u": 0.3}}
    found = ej.analysis.growth_rate(problem, **held, **infection_of(name))
    assert found == near(name, 0.7 * BETA * sum(FIRST) - GAMMA)


def equilibria(problem, name):
    (line,) = ej.analysis.equilibria(problem)
    assert (line.dimension, line.state["I"]) == (1, 0)
    assert sum(line.state.values()) == near(name, sum(FIRST))


def lie_bracket(problem, name):
    costless = extend_problem(problem, {}, terms=())  # the cost of effort is not affine in u
    found = ej.analysis.lie_bracket(costless, "drift", "u", {"S": 0.8, "I": 0.1, "R": 0.05})
    assert found.state["S"] == near(name, -BETA * GAMMA * 0.8 * 0.1)


def age_density(problem, name):
    """The stable distribution is exponential, at the rate gamma + r."""
    density, rate = ej.analysis.age_density(problem, ages=[0, 2]), BETA * sum(FIRST)
    assert density.values.reshape(2, -1)[:, 0] == near(name, rate * np.exp([0, -2 * rate]))


def discretisation_error(problem, name):
    run = ej.simulate(problem, steady(name))
    errors = ej.analysis.discretisation_error(run)
    assert max(errors.values()) < 1e-3
    assert errors["cost"] == pytest.approx(abs(float(run.cost) / cost(name, PLAN) - 1), rel=0.3)
