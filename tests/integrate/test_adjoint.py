"""Reverse mode over intervals of many steps, which are recorded again from checkpoints."""

import jax
import numpy as np
import pytest

import epijax as ej

# x = a cos(w t), in one interval: from one step to thousands.
SWING = ej.Problem(
    compartments=["x", "v"],
    derivatives={"x": "w * v", "v": "-w * x"},
    parameters={"w": 1, "a": 1},
    initial={"x": "a"},
    horizon=1,
    intervals=1,
    running_costs={"mean square": "x**2"},
    terminal_costs={"end": "x"},
)


def cost(w, a):
    return ej.simulate(SWING.replace(w=w, a=a)).cost


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("kernels", [True, False])
def test_lanes_of_very_different_lengths_have_their_exact_slopes(mode, kernels):
    w = np.array([0.01, 1, 4, 5, 7, 11, 23, 60, 150, 400, 2])
    ej.configure(kernels=kernels)
    try:
        in_w, in_a = jax.vmap(mode(cost, (0, 1)), (0, None))(w, 1.0)
    finally:
        ej.configure()
    mean_square = 0.5 + np.sin(2 * w) / (4 * w)
    expected = np.cos(2 * w) / (2 * w) - np.sin(2 * w) / (4 * w**2) - np.sin(w)
    np.testing.assert_allclose(in_w, expected, atol=2e-5)
    np.testing.assert_allclose(in_a, 2 * mean_square + np.cos(w), atol=2e-5)


def test_a_gradient_builds_no_jacobian(monkeypatch):
    monkeypatch.setattr("epijax.runtime.primitives.ravel_pytree", None)  # which only Jacobians use
    jax.clear_caches()
    assert jax.jit(jax.grad(cost, 1))(np.pi, 1.0) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_slope_whose_steps_run_out_is_nan(mode):
    """At rest one step gives the value, but a perturbation swings a million times."""
    assert ej.simulate(SWING.replace(w=1e7, a=0)).ok
    assert np.isnan(mode(cost, 1)(1e7, 0.0))
