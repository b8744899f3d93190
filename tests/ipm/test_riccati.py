"""The Riccati recursion, against a dense solve of the same KKT system with CasADi's derivatives."""

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import null_space

import epijax as ej
from epijax.ipm.barrier import Barrier
from epijax.ipm.interface import Numbers, Scenario
from epijax.ipm.nlp import NLP, Box, Inequalities, Mesh
from epijax.ipm.riccati import Factors, backward_pass, linear_step
from epijax.ipm.transcription import Transcription
from epijax.model.problem import as_floats
from epijax.runtime.trees import at

HORIZON, MU, DELTA = 6.0, 0.02, 0.05
# Three control intervals, of which the second has two steps.
NODES, INTERVAL = np.array([0, 0.25, 0.4, 0.7, 1]), np.array([0, 1, 1, 2])
FIRSTS, SPANS = np.array([0, 1, 3]), np.array([0.25, 0.45, 0.3])
CONTROLS = np.array([[0.2, 0.05], [0.6, 0.1], [0.4, 0.3]])
# For each step: the cap, two lower bounds and two upper bounds. None is on the central path.
MULTIPLIERS, FINAL_MULTIPLIER = np.random.default_rng(0).uniform(0.05, 0.5, (4, 5)), 0.3


def rates(S, I, u, v, curvature):
    infection = 0.9 * (1 - u) * S * I
    return -infection - v * S, infection - 0.2 * I, curvature * (u**2 + v**2) + u * v + I**2


def dense_step(curvature):
    """Newton's step in the controls, its predicted decrease, and whether the Hessian is convex."""
    states, controls = casadi.SX.sym("x", 2, 4), casadi.SX.sym("u", 2, 3)
    x, numeric, cost, defects, c, rollout = casadi.DM([0.9, 0.1]), [0.9, 0.1], 0, [], [], []

    def rk4(x, u, h):
        k = [casadi.vertcat(*rates(x[0], x[1], u[0], u[1], curvature))]
        for a in (h / 2, h / 2, h):
            stage = x + a * k[-1][:2]
            k.append(casadi.vertcat(*rates(stage[0], stage[1], u[0], u[1], curvature)))
        change = h / 6 * (k[0] + 2 * k[1] + 2 * k[2] + k[3])
        return x + change[:2], change[2]

    for j, h in enumerate(np.diff(NODES) * HORIZON):
        after, running = rk4(x, controls[:, INTERVAL[j]], h)
        x, cost = states[:, j], cost + running
        defects.append(after - x)
        c.append(x[1] - 0.18)
        numeric = rk4(casadi.DM(numeric), CONTROLS[INTERVAL[j]], h)[0].full().ravel()
        rollout.append(numeric)
    cost += x[0] * x[1]
    u = casadi.vec(controls)
    c, defects = casadi.vertcat(*c, 0.4 - x[0], -u, u - 1), casadi.vertcat(*defects)
    w, point = casadi.vertcat(casadi.vec(states), u), np.append(rollout, CONTROLS)

    def value(expression):
        return casadi.Function("f", [w], [expression])(point).full()

    at_bounds = MULTIPLIERS[FIRSTS]
    y = np.hstack([MULTIPLIERS[:, 0], FINAL_MULTIPLIER, *at_bounds[:, 1:3], *at_bounds[:, 3:]])
    weights = np.hstack([np.diff(NODES), 1, np.tile(np.repeat(SPANS, 2), 2)])
    delta, values = np.repeat([DELTA, 0], [5, 12]), value(c).ravel()
    assert values[:5].min() < 0 < values[:5].max()  # both the barrier and the penalty act
    slack = (np.sqrt(values**2 + 4 * MU * delta) - values) / 2
    g, A, G = (value(casadi.jacobian(f, w)) for f in (cost, defects, c))
    costates = np.linalg.solve(A[:, :8].T, -(g[0] + weights * y @ G)[:8])
    W = value(
        casadi.hessian(cost + casadi.dot(costates, defects) + casadi.dot(weights * y, c), w)[0]
    )

    D, gradient = (slack + delta * y) / (weights * y), g[0] + weights * MU / slack @ G
    zero = np.zeros((8, 17))
    kkt = np.block([[W, A.T, G.T], [A, np.zeros((8, 8)), zero], [G, zero.T, -np.diag(D)]])
    step = np.linalg.solve(kkt, np.append(-gradient, np.zeros(25)))[:14]
    Z = null_space(A)
    convex = np.linalg.eigvalsh(Z.T @ (W + G.T / D @ G) @ Z).min() > 0
    return step[8:].reshape(3, 2), -gradient @ step, convex


@jax.jit
def riccati_step(problem):
    ocp, scenario = Transcription.of(problem), Scenario.of(problem)
    setup, zero = ocp.setup(scenario), jnp.zeros(())
    numbers = Numbers(scenario, setup.prepared, jnp.ones(2), jnp.zeros(0), zero)
    spans = jnp.zeros(4).at[FIRSTS].set(SPANS)
    mesh = Mesh(jnp.asarray(NODES), spans, jnp.asarray(FIRSTS), jnp.int32(4))
    nlp = NLP(
        ocp, numbers, setup.initial, Box(setup.low, setup.high, jnp.ones(2), setup.start), mesh
    )
    primal = nlp.follow(jnp.asarray(CONTROLS[INTERVAL]))
    y = Inequalities(jnp.asarray(MULTIPLIERS), jnp.array([FINAL_MULTIPLIER]))
    newton = backward_pass(nlp, primal, y, Barrier(MU, DELTA), zero, Factors.blank(nlp), exact=True)

    def forwards(change, j):
        after, _ = linear_step(nlp.sizes, nlp.stage(j), at(newton.factors, j), change)
        return after, after[2:]

    return jax.lax.scan(forwards, jnp.zeros(4), jnp.arange(4))[1], newton.decrease, newton.convex


@pytest.mark.parametrize(("curvature", "is_convex"), [(2.0, True), (-2.0, False)])
def test_the_step_and_the_inertia_are_those_of_the_dense_kkt_system(curvature, is_convex):
    problem = ej.Problem(
        compartments=["S", "I"],
        flows={
            "infection": ej.Flow("S", "I", flux="0.9 * (1 - u) * S * I"),
            "vaccination": ej.Flow("S", per_capita="v"),
            "recovery": ej.Flow("I", per_capita=0.2),
        },
        parameters={"curvature": curvature},
        initial={"S": 0.9, "I": 0.1},
        horizon=HORIZON,
        controls={"u": ej.Control(0, 1), "v": ej.Control(0, 1)},
        running_costs={"effort": "curvature * (u**2 + v**2) + u * v + I**2"},
        terminal_costs={"risk": "S * I"},
        path_constraints={"cap": "I <= 0.18"},
        terminal_constraints={"spared": "S >= 0.4"},
    )
    step, decrease, convex = riccati_step(as_floats(problem))
    expected_step, expected_decrease, expected_convex = dense_step(curvature)
    np.testing.assert_allclose(step, expected_step[INTERVAL], rtol=1e-9)
    assert decrease == pytest.approx(expected_decrease, rel=1e-9)
    assert convex == expected_convex == is_convex
