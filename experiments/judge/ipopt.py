"""A problem transcribed by multiple shooting and solved by IPOPT."""

from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from .problem import Document, Overrides, Problem
from .stage import Stage


@dataclass(frozen=True)
class Plan:
    success: bool
    cost: float
    time: np.ndarray
    controls: dict[str, np.ndarray]
    iterations: int
    status: str
    steps: int
    decisions: dict[str, float] = field(default_factory=dict)


def _size(*candidates: ca.MX) -> ca.MX:
    """The largest magnitude in the first candidate that is not all zero, or else 1."""
    size = ca.MX(1)
    for candidate in reversed(candidates):
        largest = ca.mmax(ca.fabs(candidate))
        size = ca.if_else(largest > 0, largest, size)
    return size


def _split_jacobian(nlp: dict[str, ca.MX], dense: int) -> ca.Function:
    """The last rows are dense, as is a peak's column. Taken together, they need a pass each."""
    x, g = nlp["x"], nlp["g"]
    rows = [ca.jacobian(part, x) for part in (g[:-dense], g[-dense:])]
    return ca.Function("jac_g", [x, nlp["p"]], [g, ca.vertcat(*rows)])


class Ipopt:
    """Built once for a file, then solved for any values of its parameters.

    Each solve simulates its starting plan, for the first states and for the scales of the states,
    cost and constraints. Further keywords are IPOPT's own options.

    Levels are relaxed to the range between them. The problem must be smooth in its decisions.
    """

    def __init__(self, document: Document, steps: int = 1, **options: Any) -> None:
        self.problem, self.steps = Problem(document), steps
        self._stage = stage = Stage(self.problem, steps)
        n, free = self.problem.intervals, self.problem.free
        nx, nu, nz = len(stage.states), len(self.problem.controls), len(self.problem.costs["peak"])
        p, span = ca.MX.sym("p", len(self.problem.parameters)), ca.MX.sym("span")
        x, u, z = ca.MX.sym("x", nx, n), ca.MX.sym("u", nu, n), ca.MX.sym("z", nz)
        begins = ca.DM(np.arange(n) / n).T

        held = stage.with_previous(u, p)
        after, *outputs = stage.step.mapaccum(n)(stage.first(p), held, begins * span, span / n, p)
        cost, limits, peaks = self._assemble(after, held, span, p, None, *outputs)
        sizes = [_size(after[i, :]) for i in range(nx)] + [_size(peaks[i]) for i in range(nz)]
        sizes += [_size(cost)] + [_size(bound, value) for value, bound in limits]
        outputs = [after, peaks, ca.vertcat(*sizes)]
        # Unrolled SX is fastest to solve, but takes too long to build for very fine integration.
        expand = n * stage.step.n_instructions() < 60_000
        self._simulate = ca.Function("simulate", [u, span, p], outputs)
        if expand:
            self._simulate = self._simulate.expand()

        scales, su = ca.MX.sym("scales", len(sizes)), ca.MX.sym("su", nu)
        sx, sz, sc, sg = ca.vertsplit(scales, [0, nx, nx + nz, nx + nz + 1, len(sizes)])
        stretch = ca.MX.sym("stretch", int(free))
        horizon = span * stretch if free else span
        # A decision's entry of `p` holds its scale.
        d, q = ca.MX.sym("d", len(self.problem.decisions)), ca.MX(p)
        for i, name in enumerate(self.problem.decisions):
            q[list(self.problem.parameters).index(name)] *= d[i]
        states, controls = x * ca.repmat(sx, 1, n), stage.with_previous(u * ca.repmat(su, 1, n), q)
        before = ca.horzcat(stage.first(q), states)[:, :n]
        after, *outputs = stage.step.map(n)(before, controls, begins * horizon, horizon / n, q)
        cost, limits, _ = self._assemble(states, controls, horizon, q, z * sz, *outputs)
        gaps = ca.vec(after / ca.repmat(sx, 1, n) - x)
        excess = [ca.vec(value - bound) / sg[i] for i, (value, bound) in enumerate(limits)]
        nlp = {
            "x": ca.vertcat(ca.vec(u), stretch, d, ca.vec(x), z),
            "p": ca.vertcat(p, span, scales, su),
            "f": n * cost / sc,  # of order one per interval, as the barrier terms are
            "g": ca.vertcat(gaps, *excess),
        }
        self._lower = np.where(np.arange(nlp["g"].numel()) < nx * n, 0, -np.inf)
        last = [
            *self.problem.limits["terminal"].values(),
            *self.problem.limits["integral"].values(),
        ]
        self._lower[[i - len(last) for i, limit in enumerate(last) if limit.is_equation]] = 0
        options = {"print_level": 0, "sb": "yes", "max_iter": 500} | options
        options = {"mu_strategy": "adaptive", "honor_original_bounds": "yes"} | options
        quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        if not expand and (budgets := len(self.problem.limits["integral"])):
            quiet["jac_g"] = _split_jacobian(nlp, budgets)
        self._solver = ca.nlpsol("ocp", "ipopt", nlp, quiet | {"expand": expand, "ipopt": options})

    def _assemble(
        self, x: ca.MX, u: ca.MX, horizon: ca.MX, p: ca.MX, peaks: ca.MX | None, *outputs: ca.MX
    ) -> tuple[ca.MX, list[tuple[ca.MX, ca.MX]], ca.MX]:
        """The cost, each `value <= bound`, and the peaks (measured, unless they are given)."""
        problem, stage = self.problem, self._stage
        integrals, values, bounds = outputs
        totals, running = ca.sum2(integrals), len(problem.costs["running"])
        cost, final, goals, budgets, _ = stage.last(x[:, -1], u[:, -1], horizon, p)
        opening = stage.last(stage.first(p), u[:, 0], 0, p)[-1]
        paths = len(problem.limits["path"])
        count = paths + len(problem.costs["peak"])
        rows = [[k for k, row in enumerate(stage.rows) if row == i] for i in range(count)]
        limits = [(values[r, :], bounds[r, :]) for r in rows[:paths]]
        seen = [ca.vertcat(opening[i], ca.vec(values[r, :])) for i, r in enumerate(rows[paths:])]
        if peaks is None:
            peaks = ca.vertcat(ca.MX(0, 1), *map(ca.mmax, seen))
        limits += [(value, peaks[i]) for i, value in enumerate(seen)]
        limits += [(final[i], goals[i]) for i in range(final.numel())]
        for i, limit in enumerate(problem.limits["integral"].values()):
            limits.append((limit.sign * totals[running + i], budgets[i]))
        return cost + sum(totals[i] for i in range(running)) + ca.sum1(peaks), limits, peaks

    def solve(
        self, overrides: Overrides = None, start: float | Plan = 0.3, floor: bool = True
    ) -> Plan:
        """Solve from an earlier plan, or from a share of the way from `rest` to full strength.

        `floor` bounds the compartments below: more dependable, but slower on easy problems.
        """
        problem, n = self.problem, self.problem.intervals
        values = problem.values(overrides)
        smallest, largest = problem.decision_bounds(values)
        if isinstance(start, Plan):
            chosen = np.array([start.decisions[name] for name in problem.decisions])
        else:
            chosen = smallest + start * (largest - smallest)
        sd = np.where(largest > smallest, largest - smallest, 1)
        p, scaled = (
            list((values | dict(zip(problem.decisions, d, strict=True))).values())
            for d in (chosen, sd)
        )
        low, high, rest, opens = problem.control_settings(values)[:, :, None]
        if problem.free and opens.any():
            raise NotImplementedError("a control's `start` together with a free horizon")
        shortest, longest = map(problem.scope(values), problem.horizon)
        span = start.time[-1] if isinstance(start, Plan) else (shortest + longest) / 2
        held = np.arange(n) / n < opens / span - 1e-12
        lower, upper = np.where(held, rest, low), np.where(held, rest, high)
        if isinstance(start, Plan):
            guess = np.reshape([start.controls[name] for name in problem.controls], (-1, n))
        else:
            guess = rest + start * (np.where(high - rest >= rest - low, high, low) - rest)
        guess = np.clip(guess, lower, upper)
        for _ in range(12):  # under loose bounds, a share of full strength can overflow
            x, peaks, scales = (a.full() for a in self._simulate(guess, span, p))
            if np.isfinite(x).all() and np.isfinite(scales).all():
                break
            guess = rest + (guess - rest) / 10
        else:
            time, controls = np.linspace(0, span, n + 1), zip(problem.controls, guess, strict=True)
            return Plan(False, np.nan, time, dict(controls), 0, "Start_Diverges", self.steps)

        su = np.maximum(abs(guess).max(axis=1, keepdims=True), 1e-6 * (high - low))
        su[su == 0] = 1
        others = np.append((x / scales[: len(x)]).T, peaks / scales[len(x) :][: len(peaks)])

        # Iterates with negative compartments run away. The floor is below zero, since IPOPT
        # would push a small seed off a bound at zero and so spoil the simulated start.
        least = np.where(floor & (others >= 0) & (np.arange(others.size) < x.size), -0.02, -np.inf)

        def pack(
            controls: np.ndarray, horizon: float, d: np.ndarray, tail: np.ndarray
        ) -> np.ndarray:
            stretch = [horizon / span] if problem.free else []
            return np.concatenate([(controls / su).T.ravel(), stretch, d / sd, tail])

        found = self._solver(
            x0=pack(guess, span, chosen, others),
            lbx=pack(lower, shortest, smallest, least),
            ubx=pack(upper, longest, largest, np.full(others.size, np.inf)),
            p=np.concatenate([scaled, [span], scales.ravel(), su.ravel()]),
            lbg=self._lower,
            ubg=0,
        )
        stats, best = self._solver.stats(), found["x"].full().ravel()
        controls = best[: guess.size].reshape(n, len(su)).T * su
        chosen = best[guess.size + problem.free :][: sd.size] * sd
        return Plan(
            success=stats["success"],
            cost=float(found["f"]) * float(scales[len(x) + len(peaks), 0]) / n,
            time=np.linspace(0, span * best[guess.size] if problem.free else span, n + 1),
            controls=dict(zip(problem.controls, controls, strict=True)),
            iterations=stats["iter_count"],
            status=stats["return_status"],
            steps=self.steps,
            decisions=dict(zip(problem.decisions, chosen.tolist(), strict=True)),
        )
