"""Plateaus, equations, limits on change, decisions and levels."""

import itertools
import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epijax as ej
from epijax.cli import main
from epijax.policies import BangBang, Neural, Spline, Steps, Threshold


def sir(infection, parameters, initial=0.01, **options):
    return ej.Problem(
        compartments=["S", "I"],
        flows={
            "infection": ej.Flow("S", "I", flux=f"{infection} * S * I"),
            "recovery": ej.Flow("I", None, per_capita="gamma"),
        },
        parameters=parameters,
        initial={"S": 1 - initial, "I": initial},
        **options,
    )


def tank(rate="u", **options):
    """x' = rate, over four intervals of length 1."""
    return ej.Problem(
        compartments=["x"],
        derivatives={"x": rate},
        parameters={"a": 1.0},
        initial={"x": 0},
        horizon=4,
        intervals=4,
        **options,
    )


MORRIS = {"initial": 1e-6, "horizon": 300, "intervals": 300, "peak_costs": {"peak": "I"}}


@pytest.mark.slow
def test_a_lockdown_is_not_left_after_the_peak():
    """Morris, Rossine, Plotkin and Levin (2021): full suppression from day 88.98."""
    limits = {"controls": {"u": ej.Control(0, 1)}, "integral_constraints": {"days": "u <= 13.573"}}
    problem = sir("3 * gamma * (1 - u)", {"gamma": 1 / 14}, **MORRIS, **limits)
    tuned = ej.tune(problem, BangBang(problem, 2))
    assert tuned.cost == pytest.approx(0.18539, rel=1e-3)
    assert tuned.policy.times["u"][0] == pytest.approx(88.98, abs=0.1)
    assert "local optimum that costs 0.3004" in tuned.message
    assert ej.tune(problem, BangBang(problem, 2), starts=1).cost > 0.3
    assert ej.tune(problem, BangBang(problem, 2), starts=9).cost <= tuned.cost


@pytest.mark.slow
def test_a_decision_is_the_date_of_the_peak():
    """The same paper's fixed control."""
    infection = "3 * gamma * (1 - cut * (begin <= t < begin + 27.651685))"
    decisions = {"begin": ej.Decision(0, 200), "cut": ej.Decision(0, 1)}
    tuned = ej.tune(sir(infection, {"gamma": 1 / 14}, **MORRIS, decisions=decisions))
    assert tuned.status == "optimal"
    assert tuned.cost == pytest.approx(0.1505611, rel=3e-4)
    assert tuned.decisions == pytest.approx({"begin": 86.49774, "cut": 0.613072}, rel=5e-3)


def test_an_equation_and_a_limit_on_change():
    """The ramp binds at first, and the rest is level: 0.4 + 0.8 + 2 * 0.9 = 3."""
    problem = tank(
        controls={"u": ej.Control(0, 2)},
        running_costs={"effort": "u**2"},
        terminal_constraints={"target": "x == 3"},
        path_constraints={"gradual": "abs(u - previous(u)) <= 0.4"},
    )
    tuned = ej.tune(problem)
    assert tuned.status == "optimal"
    assert tuned.policy["u"] == pytest.approx([0.4, 0.8, 0.9, 0.9], abs=3e-3)


@pytest.mark.slow
def test_a_price_on_change_and_an_integral_equation():
    """The changes d minimise |d|^2 with w . d = 3, where w = (4, 3, 2, 1)."""
    problem = tank(
        controls={"u": ej.Control(0, 2)},
        running_costs={"change": "(u - previous(u))**2"},
        integral_constraints={"stock": "u == 3"},
    )
    tuned = ej.tune(problem)
    assert tuned.status == "optimal"
    assert tuned.policy["u"] == pytest.approx([0.4, 0.7, 0.9, 1], abs=3e-3)


def test_a_decision_serves_all_scenarios_and_travels_with_the_policy(tmp_path, capsys):
    """The mean of (4 d - a)^2 is least at d = mean(a) / 4, where it is the variance of a."""
    file, table = tmp_path / "p.toml", tmp_path / "a.csv"
    file.write_text(
        '[model]\ncompartments = ["x"]\nderivatives = { x = "d" }\n[parameters]\na = 1\n'
        "[initial]\nx = 0\n[time]\nhorizon = 4\nintervals = 4\n"
        '[decisions]\nd = { min = 0, max = 2 }\n[cost.terminal]\nmiss = "(x - a)**2"\n'
    )
    table.write_text("a\n1\n2\n6\n")
    flags = ["--scenarios", str(table), "--out", str(tmp_path / "out"), "--json"]
    assert main(["tune", str(file), *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["decisions"] == pytest.approx({"d": 0.75}, abs=1e-3)
    assert found["cost"] == pytest.approx(np.var([1, 2, 6]))
    saved = ej.load_policy(tmp_path / "out" / "policy.json")
    table = ej.compare(ej.load(file), saved, {"a": [0, 4]}, regret=False).to_dataframe()
    assert table["mean"].item() == pytest.approx((9 + 1) / 2, rel=1e-3)
    with pytest.raises(ej.InputError, match="is a decision"):
        ej.tune(ej.load(file), scenarios={"d": [0, 1]})


class Constant(ej.Feedback):
    level: jnp.ndarray

    def __call__(self, now):
        return {"u": self.level}


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [Spline, lambda p: Threshold(p, "x", at=1.0), Neural, lambda _: Constant(jnp.array(0.2))],
)
def test_a_decision_beside_any_policy(kind, tmp_path):
    """4 u^2 + 4 d^2 + (4 u + 4 d - 9)^2 is least at u = d = 1, where it is 9."""
    problem = tank(
        "u + d",
        controls={"u": ej.Control(0, 3)},
        decisions={"d": ej.Decision(0, 5)},
        running_costs={"effort": "u**2 + d**2"},
        terminal_costs={"miss": "(x - 9)**2"},
    )
    tuned = ej.tune(problem, kind(problem))
    assert tuned.ok and tuned.cost == pytest.approx(9, rel=1e-3)
    assert tuned.decisions["d"] == pytest.approx(1, abs=0.02)
    ej.save_policy(tuned, tmp_path / "policy.json")
    run = ej.simulate(problem, ej.load_policy(tmp_path / "policy.json", like=kind(problem)))
    assert run.cost == pytest.approx(tuned.cost) and run.decisions == tuned.decisions


def tiers(intervals=6, **rules):
    return sir(
        "beta * (1 - u)",
        {"beta": 0.25, "gamma": 0.1},
        horizon=84,
        intervals=intervals,
        controls={"u": ej.Control(levels=[0, 0.3, 0.7], **rules)},
        running_costs={"effort": "u", "illness": "I"},
        path_constraints={"cap": "I <= 0.12"},
    )


def by_scipy(beta, plan):
    x, peak = [0.99, 0.01, 0], 0
    for u in plan:

        def field(_, x, u=u):
            infection = beta * (1 - u) * x[0] * x[1]
            return [-infection, infection - 0.1 * x[1], u + x[1]]

        y = solve_ivp(field, (0, 14), x, t_eval=np.linspace(0, 14, 57), rtol=1e-8, atol=1e-11).y
        x, peak = y[:, -1], max(peak, y[1].max())
    return x[2] if peak <= 0.12 else np.inf


@pytest.mark.slow
def test_a_plan_with_levels_is_the_best_that_its_rules_admit():
    betas, costs = [0.22, 0.27], {}
    for plan in itertools.product([0, 0.3, 0.7], repeat=6):
        switches = np.flatnonzero(np.diff(plan))
        if len(switches) <= 2 and np.all(np.diff(switches) >= 2):
            costs[plan] = np.mean([by_scipy(beta, plan) for beta in betas])
    best = min(costs, key=costs.get)
    tuned = ej.tune(tiers(min_duration=28, max_switches=2), scenarios={"beta": betas})
    assert tuned.status == "optimal"
    assert tuple(tuned.policy["u"].tolist()) == best
    assert tuned.relaxed_cost < tuned.cost == pytest.approx(costs[best], rel=1e-5)


def test_levels_meet_the_hardest_scenario():
    """Three intervals are needed, and the earliest are the cheapest."""
    problem = tank(
        "a * u",
        controls={"u": ej.Control(levels=[0, 1])},
        running_costs={"effort": "u * t"},
        terminal_constraints={"target": "x >= 2.5"},
    )
    tuned = ej.tune(problem, scenarios={"a": [1, 2]})
    assert (tuned.status, tuned.policy["u"].tolist()) == ("optimal", [1, 1, 1, 0])
    assert (tuned.cost, tuned.relaxed_cost) == pytest.approx((4.5, 2 + 2.5 / 2), rel=1e-3)


@pytest.mark.slow
def test_a_search_among_many_plans_is_only_ok():
    tuned = ej.tune(tiers(42, min_duration=6), scenarios={"beta": [0.22, 0.27]})
    assert tuned.status == "ok" and tuned.cost < 1.1 * tuned.relaxed_cost
    assert set(tuned.policy["u"].tolist()) <= {0, 0.3, 0.7}
    assert np.all(np.diff(np.flatnonzero(np.diff(tuned.policy["u"]))) >= 3)


@pytest.mark.slow
def test_levels_beside_a_continuous_control():
    problem = tank(
        "u + v",
        controls={"u": ej.Control(levels=[0, 1]), "v": ej.Control(0, 2)},
        running_costs={"effort": "u + v**2"},
        terminal_constraints={"target": "x >= 4.3"},
    )
    best = min(n + 4 * ((4.3 - n) / 4) ** 2 for n in range(5))
    tuned = ej.tune(problem)
    assert tuned.status == "ok" and set(tuned.policy["u"].tolist()) <= {0, 1}
    assert tuned.cost == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(
    "kind", [Spline, Neural, BangBang, lambda p: Steps(p, 5), lambda _: Constant(jnp.array(0.2))]
)
def test_a_policy_that_cannot_keep_levels_is_refused(kind):
    problem = tiers(min_duration=28)
    with pytest.raises(ej.InputError, match=r"cannot keep the levels.*use a Threshold"):
        ej.tune(problem, kind(problem))
