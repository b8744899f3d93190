"""The simulation case: its equations written out for the peers, and tight SciPy references."""

from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from .cases import CASES, Columns

CASE = CASES["smooth"]
_DOCUMENT = CASE.document
PARAMETERS = ("beta0", "gamma", "gamma1", "alpha", "epsilon", "mu", "c1", "c2", "b")
COMPARTMENTS = ("S", "V", "I", "R")
INITIAL = tuple(float(_DOCUMENT["initial"].get(name, 0)) for name in COMPARTMENTS)
INTERVALS = _DOCUMENT["time"]["intervals"]
LENGTH = _DOCUMENT["time"]["horizon"] / INTERVALS
TIME = LENGTH * np.arange(INTERVALS + 1)
# Distancing is tightened and eased in waves, and changes at every interval.
PLAN = 0.5 + 0.3 * np.cos(np.arange(INTERVALS) / 8)


class Runs(NamedTuple):
    cost: Any
    states: Any = None  # by scenario, compartment and time


class Slopes(NamedTuple):
    cost: Any
    parameters: Any  # by scenario and parameter
    controls: Any  # by scenario and interval


def rates(S, V, I, R, u, p):
    """Of S, V, I, R and the cost. Plain arithmetic, so that NumPy, Numba and JAX all take it."""
    beta0, gamma, gamma1, alpha, epsilon, mu, c1, c2, b = p
    force = beta0 * (1 - u) * I
    return (
        mu - (force + (alpha + mu)) * S,
        alpha * S - (epsilon * force + (gamma1 + mu)) * V,
        force * (S + epsilon * V) - (gamma + mu) * I,
        gamma1 * V + gamma * I - mu * R,
        b * u * u + c1 * I + c2 * alpha * S,
    )


def parameter_table(columns: Columns) -> np.ndarray:
    """A row for each scenario. As in epijax, no parameter is a compile-time constant."""
    values = _DOCUMENT["parameters"] | columns
    return np.stack(np.broadcast_arrays(*(values[name] for name in PARAMETERS)), axis=-1)


def _integrate(p: np.ndarray, plan: np.ndarray) -> np.ndarray:
    """Many runs as one system, along the further axes of `p`. The result has time first."""
    shape = (5, *p.shape[1:])

    def field(t: float, y: np.ndarray, u: Any) -> np.ndarray:
        return np.ravel(rates(*y.reshape(shape)[:4], u, p))

    path = [np.repeat([*INITIAL, 0], p[0].size).astype(p.dtype)]
    tight = {"rtol": 1e-11, "atol": 1e-18, "first_step": LENGTH}
    for u in plan:
        run = solve_ivp(field, (0, LENGTH), path[-1], "DOP853", args=(u,), **tight)
        path.append(run.y[:, -1].copy())
    return np.reshape(path, (-1, *shape))


def reference_runs(table: np.ndarray) -> Runs:
    path = _integrate(np.ascontiguousarray(table.T), PLAN)
    return Runs(path[-1, 4], path[:, :4].T)


def reference_slopes(table: np.ndarray) -> Slopes:
    """By complex steps, which lose no digits to cancellation."""
    count, step = len(PARAMETERS), 1e-30
    nudges = 1j * step * np.eye(count + INTERVALS)[:, None]
    p, plan = table.T[:, :, None] + nudges[:count], PLAN[:, None, None] + nudges[count:]
    cost = _integrate(p, plan)[-1, 4]
    return Slopes(cost[:, 0].real, *np.split(cost.imag / step, [count], axis=1))


def errors(found: Runs | Slopes, reference: Runs | Slopes) -> list[float]:
    """For each output: the worst error of any scenario, as a share of its largest entry."""
    worst = []
    for values, truth in zip(found, reference, strict=True):
        if values is not None:
            count = min(len(values), len(truth))
            values, truth = (np.asarray(x)[:count].reshape(count, -1) for x in (values, truth))
            worst.append(float(np.max(abs(values - truth).max(1) / abs(truth).max(1))))
    return worst
