"""What a plan really does, by adaptive integration in SciPy."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp

from .expressions import Scope, previous
from .problem import Document, Limit, Overrides, Problem

_SAMPLES = 20_000  # over the horizon, for path constraints and peaks


@dataclass(frozen=True)
class Replay:
    """`violations` holds each constraint's worst excess as a share of its bound; 0 if kept."""

    cost: float
    terms: dict[str, float]
    states: dict[str, np.ndarray]
    violations: dict[str, float]

    @property
    def max_violation(self) -> float:
        return float(np.max([0.0, *self.violations.values()]))


def _share(limit: Limit, value: ArrayLike, bound: ArrayLike, history: np.ndarray) -> float:
    excess = np.abs(value - bound) if limit.is_equation else limit.sign * (value - bound)
    # Where the bound is zero, the left side's largest magnitude over time stands in for it.
    size = np.where(bound != 0, np.abs(bound), np.abs(history).max() or 1.0)
    return float(np.max(excess / size, initial=0.0))


def replay(
    document: Document,
    time: ArrayLike,
    controls: Mapping[str, ArrayLike],
    overrides: Overrides = None,
) -> Replay:
    """Integrate a plan whose k-th values are held from `time[k]` to `time[k + 1]`.

    Decisions are given among the `overrides`.
    """
    problem, time = Problem(document), np.asarray(time, dtype=float)
    values, nx = problem.values(overrides), len(problem.compartments)
    constants = problem.scope(values)
    plan = {c: np.broadcast_to(np.asarray(controls[c]), len(time) - 1) for c in problem.controls}
    rests = dict(zip(problem.controls, problem.control_settings(values)[2], strict=True))
    plan |= {previous(c): np.append(rests[c], plan[c][:-1]) for c in problem.lagged}
    trees = [*problem.rates.values(), *problem.integrands]

    def scope(t: ArrayLike, y: Any, k: ArrayLike) -> Scope:
        states = dict(zip(problem.compartments, y, strict=False))
        return problem.scope(values | states | {c: u[k] for c, u in plan.items()} | {"t": t})

    def field(t: float, y: np.ndarray, k: int, begin: float, end: float) -> list[float]:
        margin = 1e-12 * (end - begin)  # stay on this piece's side of a jump in t
        return list(map(scope(min(max(t, begin + margin), end - margin), y, k), trees))

    y = np.array([constants(problem.initial[c]) for c in problem.compartments], dtype=float)
    # Seeds can be a billionth of the population, so the states' error is all but purely relative.
    atol = np.append(np.full(nx, 1e-22 * (abs(y).max() or 1)), np.full(len(trees) - nx, np.inf))
    y = np.append(y, np.zeros(len(trees) - nx))
    switches = sorted({float(constants(switch)) for switch in problem.switches})
    grid, samples = [y], []
    for k, (a, b) in enumerate(pairwise(time)):
        for begin, end in pairwise([a, *(s for s in switches if a < s < b), b]):
            piece = (k, begin, end)
            # An integral may start at zero, so its tolerance comes from a look at its integrand.
            rate = np.maximum(*(np.abs(field(t, y, *piece)) for t in (begin, end)))
            atol[nx:] = np.where(rate > 0, 1e-12 * (end - begin) * rate, 1e-20)[nx:]
            run = solve_ivp(
                field,
                (begin, end),
                y,
                "DOP853",
                dense_output=True,
                args=piece,
                rtol=1e-10,
                atol=atol,
                first_step=(end - begin) / 2,
            )
            if not run.success:
                raise ArithmeticError(f"the replay failed after t = {begin}: {run.message}")
            t = np.linspace(begin, end, 16 + _SAMPLES // len(time))
            samples.append((t, run.sol(t), np.full(t.size, k)))
            y = run.y[:, -1]
        grid.append(y)

    dense = scope(*(np.concatenate(parts, axis=-1) for parts in zip(*samples, strict=True)))

    def over_time(tree: ast.expr) -> np.ndarray:
        return np.broadcast_to(dense(tree), dense["t"].shape)

    integrals, terms, violations = iter(y[nx:]), {}, {}
    for kind, table in problem.costs.items():
        for name, tree in table.items():
            if kind == "running":
                term = next(integrals)
            else:
                term = over_time(tree).max() if kind == "peak" else over_time(tree)[-1]
            terms[name] = terms.get(name, 0.0) + float(term)
    for kind, table in problem.limits.items():
        for limit in table.values():
            history, bound = over_time(limit.value), over_time(limit.bound)
            if kind == "path":
                share = _share(limit, history, bound, history)
            elif kind == "terminal":
                share = _share(limit, history[-1], bound[-1], history)
            else:
                share = _share(limit, next(integrals), bound[-1], history * (time[-1] - time[0]))
            violations[limit.name] = max(share, violations.get(limit.name, 0.0))
    states = dict(zip(problem.compartments, np.transpose(grid), strict=False))
    return Replay(sum(terms.values()), terms, states, violations)
