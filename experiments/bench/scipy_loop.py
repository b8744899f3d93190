"""SciPy, one scenario after another."""

import numpy as np
from scipy.integrate import ode

from .svir import INITIAL, LENGTH, PLAN, rates


def _field(t: float, y: np.ndarray, u: float, p: list[float]) -> tuple[float, ...]:
    S, V, I, R, _ = y.tolist()
    return rates(S, V, I, R, u, p)


class ScipyLoop:
    """It restarts at each jump of the control, which `ode` does much sooner than `solve_ivp`."""

    def __init__(self, trajectories: bool) -> None:
        self._trajectories = trajectories

    def solve(self, p: list[float]) -> tuple[float, np.ndarray | None]:
        held = [0.0]
        solver = ode(lambda t, y: _field(t, y, held[0], p))
        solver.set_integrator("dopri5", rtol=1e-5, atol=1e-8, first_step=LENGTH)
        path = [solver.set_initial_value([*INITIAL, 0.0]).y.copy()]
        for u in PLAN.tolist():
            held[0] = u
            path.append(solver.integrate(solver.t + LENGTH).copy())
        return path[-1][4], np.transpose(path)[:4] if self._trajectories else None
