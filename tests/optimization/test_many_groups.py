"""The optimiser for many states, and what a long solve does on Ctrl-C."""

import signal
import threading

import numpy as np
import pytest

import epijax as ej
from epijax.ipm import restarts, watch
from epijax.model.stacked import is_wide
from experiments.bench import regions

COUNT = 33
WEIGHTS, SHARES = np.linspace(1, 3, COUNT), np.arange(1, COUNT + 1) / (COUNT * (COUNT + 1) / 2)


@pytest.fixture(scope="module")
def filling():
    """Each group fills x at the rate u and the cost w u², and together they must reach `target`."""
    one = ej.Problem(
        compartments=["x", "spent"],
        derivatives={"x": "u", "spent": "w * u^2"},
        parameters={"w": 1, "target": 2},
        controls={"u": ej.Control(0, 0.7)},
        terminal_costs={"effort": "spent"},
        terminal_constraints={"full": "x >= target"},
        horizon=4,
        intervals=4,
    )
    sizes = {f"g{k}": share for k, share in enumerate(SHARES)}
    return ej.stratify(one, sizes, mixing=[], parameters={"w": WEIGHTS}, controls=["u"])


def closed_form(target):
    """u = min(y / 2w, 0.7), for the multiplier y that meets the target."""
    from scipy.optimize import brentq

    y = brentq(lambda y: 4 * np.minimum(y / (2 * WEIGHTS), 0.7) @ SHARES - target, 0, 99)
    u = np.minimum(y / (2 * WEIGHTS), 0.7)
    return u, 4 * (WEIGHTS * u**2) @ SHARES, y


def test_the_optimum_and_its_derivative(filling):
    assert is_wide(filling.model)
    plan, (u, cost, y) = ej.optimize(filling), closed_form(2)
    assert plan.status == "optimal" and plan.cost == pytest.approx(cost, rel=1e-6)
    np.testing.assert_allclose([plan.policy[f"u[g{k}]"][0] for k in range(COUNT)], u, atol=1e-4)
    assert plan.sensitivities["target"] == pytest.approx(y, rel=1e-4)
    assert plan.trajectory["x[g3]"][-1] == pytest.approx(4 * u[3] * SHARES[3], rel=1e-4)
    assert ej.simulate(filling, plan.policy).cost == pytest.approx(cost, rel=1e-6)


@pytest.mark.slow
def test_a_sweep_gives_each_scenario_its_status(filling):
    plans = ej.sweep(ej.optimize, filling, {"target": [1, 2.5, 3, np.nan]})
    assert list(plans.status) == ["optimal", "optimal", "infeasible", "invalid"]
    assert plans.cost[:2] == pytest.approx([closed_form(t)[1] for t in (1, 2.5)], rel=1e-6)
    assert plans.to_xarray()["x"].sizes["group"] == COUNT


def interrupt_at(monkeypatch, words):
    report = watch.Watch.report

    def interrupting(self, state):
        report(self, state)
        if state.startswith(words) and not self.is_interrupted:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(watch.Watch, "report", interrupting)
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach the main thread alone")


def test_ctrl_c_returns_the_plan_so_far(filling, monkeypatch, capsys):
    interrupt_at(monkeypatch, "iteration 3,")
    monkeypatch.setattr(watch, "_LONG_SECONDS", 1e-3)
    plan = ej.optimize(filling, progress=True)
    assert plan.status == "not_converged" and "interrupted" in plan.message
    assert ej.simulate(filling, plan.policy).cost == pytest.approx(plan.cost)
    assert "optimize, " in capsys.readouterr().err
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_ends_a_short_solve_as_usual(filling, monkeypatch):
    interrupt_at(monkeypatch, "iteration 3,")
    monkeypatch.setattr(watch, "_LONG_SECONDS", 1e6)
    with pytest.raises(KeyboardInterrupt):
        ej.optimize(filling)


@pytest.mark.slow
def test_the_recursion_takes_over_from_a_struggle(monkeypatch):
    monkeypatch.setattr(restarts, "is_large", lambda ocp: True)
    monkeypatch.setattr(restarts, "_PATIENCE", 2)
    plan = ej.optimize(ej.models.sir_icu(), starts=1)
    assert plan.status == "optimal" and plan.cost == pytest.approx(0.4967, abs=1e-3)


@pytest.mark.slow
def test_ten_regions_agree_with_lbfgsb():
    land = regions.country(10)
    plan = ej.optimize(regions.problem(land))
    assert plan.status == "optimal"
    assert plan.cost == pytest.approx(regions.by_lbfgsb(land)[1], rel=1e-4)
