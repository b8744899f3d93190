"""The search for a better optimum, on a problem whose two optima have a closed form."""

import jax
import numpy as np
import pytest

import epijax as ej
from epijax.optimization.pilot import pilot_rows
from tests.helpers.paths import CONFIGS


@pytest.fixture(scope="module")
def wells():
    """x(1) is the mean of u. The middle of the range leads to x = 1, which costs `tilt` more."""
    return ej.Problem(
        compartments=["x"],
        derivatives={"x": "u"},
        initial={"x": 0},
        parameters={"tilt": 0.1},
        controls={"u": ej.Control(-1.2, 2.4)},
        running_costs={"effort": "0.01 * (u**2 - 1)"},
        terminal_costs={"wells": "1 + (x**2 - 1)**2 + tilt * x / 2"},
        horizon=1,
        intervals=50,
    )


def optima(tilt):
    """The best control is constant, so the cost is a quartic in x(1)."""
    cost = np.polynomial.Polynomial([1.99, tilt / 2, -1.99, 0, 1])
    return np.sort(cost(np.sort(cost.deriv().roots().real)[[0, 2]]))


def test_the_default_finds_the_better_optimum_and_names_its_rival(wells):
    best, rival = optima(0.1)
    plan = ej.optimize(wells)
    assert plan.cost == pytest.approx(best, rel=1e-5)
    assert plan.optima.cost == pytest.approx([best, rival], rel=1e-5)
    assert f"Another local optimum costs {rival:.6g}" in plan.message
    assert ej.optimize(wells, starts=1).cost == pytest.approx(rival, rel=1e-5)
    assert ej.optimize(wells, start={"u": 1}).cost == pytest.approx(rival, rel=1e-5)
    assert ej.optimize(wells, starts=4).cost == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("count", [4, 300])
def test_a_sweep_finds_it_with_and_without_a_pilot(wells, count):
    tilts = np.linspace(-0.3, 0.3, count)
    plans = ej.sweep(ej.optimize, wells, {"tilt": tilts})
    # Optima within 0.1% of each other count as equally good.
    assert plans.cost == pytest.approx([optima(tilt)[0] for tilt in tilts], rel=1.1e-3)


def test_chunks_and_a_store_change_nothing(wells, tmp_path):
    columns = {"tilt": np.linspace(-0.3, 0.3, 300)}
    whole = ej.sweep(ej.optimize, wells, columns)
    for _ in ("written", "reopened"):
        stored = ej.sweep(ej.optimize, wells, columns, block=8, store=tmp_path / "plans")
        np.testing.assert_array_equal(stored.cost, whole.cost)
        assert stored[299].cost == whole.cost[299]


def test_the_pilot_has_the_extremes_in_any_order():
    columns = dict(ej.sobol(1000, {"a": (0, 1), "b": (5, 9)}))
    rows = pilot_rows(columns, 48)
    assert len(set(rows)) == 48
    assert {f(x) for x in columns.values() for f in (np.argmin, np.argmax)} <= set(rows)
    backwards = {name: x[::-1] for name, x in columns.items()}
    np.testing.assert_array_equal(pilot_rows(backwards, 48), 999 - rows)


@pytest.mark.slow
def test_the_gradient_is_that_of_the_better_optimum(wells):
    slope = jax.grad(lambda tilt: ej.optimize(wells.replace(tilt=tilt)).cost)(0.1)
    assert slope == pytest.approx((optima(0.101)[0] - optima(0.099)[0]) / 0.002, rel=1e-3)


@pytest.mark.slow
def test_the_trap_of_the_value_function_paper_is_avoided():
    problem = ej.load(CONFIGS / "sir_value.toml").replace(r_V=1.4)
    exact = ej.models.sir_value_theory.solve(ej.models.sir_value(r_V=1.4)).value(0.95, 0.005)
    assert ej.optimize(problem).cost == pytest.approx(float(exact), abs=1e-5)
