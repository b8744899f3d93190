"""One plan for several scenarios, as a single problem for IPOPT."""

import contextlib
from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

from .ipopt import Plan
from .problem import Document, Problem
from .stage import Stage


def solve_stacked(
    document: Document,
    scenarios: Mapping[str, Sequence[float]],
    tail: float = 1.0,
    steps: int = 1,
    starts: Sequence[float] = (0.3,),
) -> Plan:
    """The cheapest plan from any of `starts` that keeps the limits in every scenario.

    The cost is the mean over the costliest `tail` of the scenarios, in Rockafellar and Uryasev's
    form. Each start is a share of the way from `rest` to full strength.
    """
    problem = Problem(document)
    if problem.free:
        raise NotImplementedError("a free horizon")
    limits = [limit for table in problem.limits.values() for limit in table.values()]
    if problem.decisions or problem.lagged or any(limit.is_equation for limit in limits):
        raise NotImplementedError("decisions, previous(u) or an equation")
    stage, n = Stage(problem, steps), problem.intervals
    rows = [
        problem.values(dict(zip(scenarios, row, strict=True)))
        for row in zip(*scenarios.values(), strict=True)
    ]
    span = problem.scope(rows[0])(problem.horizon[1])
    lows, highs, rests, opens = np.stack([problem.control_settings(row) for row in rows], 1)
    low, high, rest = lows.max(0)[:, None], highs.min(0)[:, None], rests[0][:, None]
    held = np.arange(n) / n < opens.min(0)[:, None] / span - 1e-12
    lower, upper = np.where(held, rest, low), np.where(held, rest, high)
    full = np.where(high - rest >= rest - low, high, low)
    plans = [
        _solve(
            problem,
            stage,
            rows,
            span,
            tail,
            lower,
            upper,
            np.clip(rest + s * (full - rest), lower, upper),
        )
        for s in starts
    ]
    return min(plans, key=lambda plan: (not plan.success, plan.cost))


def _solve(problem, stage, rows, span, tail, lower, upper, guess) -> Plan:
    n, opti = problem.intervals, ca.Opti()
    begins = ca.DM(np.arange(n) * span / n).T
    width = np.maximum(
        abs(guess).max(1, keepdims=True), 1e-6 * (upper - lower).max(1, keepdims=True)
    )
    width = np.where(width > 0, width, 1) * np.ones(n)
    scaled = opti.variable(*guess.shape)
    opti.subject_to(
        opti.bounded(ca.vec(ca.DM(lower / width)), ca.vec(scaled), ca.vec(ca.DM(upper / width)))
    )
    opti.set_initial(scaled, guess / width)
    shared, costs = scaled * width, []

    def size(*candidates):
        found = (np.abs(opti.debug.value(c, opti.initial())).max() for c in map(ca.MX, candidates))
        return next((value for value in found if value > 0), 1.0)

    def at_most(value, bound):
        opti.subject_to(ca.vec(value - bound) / size(bound, value) <= 0)

    def ceiling(values):
        scale, top = size(values), opti.variable()
        opti.set_initial(top, np.max(opti.debug.value(values, opti.initial())) / scale)
        opti.subject_to(ca.vec(values) / scale <= top)
        return top * scale

    paths, running = len(problem.limits["path"]), len(problem.costs["running"])
    for row in rows:
        p = list(row.values())
        first = stage.first(p)
        # Until it may start, a control rests where this scenario says.
        _, _, rest, opens = problem.control_settings(row)[:, :, None]
        acts = 1.0 * (np.arange(n) / n >= opens / span - 1e-12)
        u, tried = (plan * acts + rest * (1 - acts) for plan in (shared, guess))
        simulated = stage.step.mapaccum(n)(first, tried, begins, span / n, p)[0].full()
        if not np.isfinite(simulated).all():
            return Plan(False, np.nan, np.linspace(0, span, n + 1), {}, 0, "Start_Diverges", 0)
        scales = np.maximum(abs(simulated).max(1, keepdims=True), 1e-12) * np.ones(n)
        x = opti.variable(*simulated.shape)
        opti.set_initial(x, simulated / scales)
        opti.subject_to(ca.vec(x)[np.flatnonzero(simulated.T.ravel() >= 0).tolist()] >= -0.02)
        before = ca.horzcat(first, x * scales)[:, :n]
        after, integrals, values, bounds = stage.step.map(n)(before, u, begins, span / n, p)
        opti.subject_to(ca.vec(after / scales - x) == 0)
        cost, final, goals, budgets, _ = stage.last((x * scales)[:, -1], u[:, -1], span, p)
        opening = stage.last(first, u[:, 0], 0, p)[-1]
        totals = ca.sum2(integrals)
        for i in range(paths + len(problem.costs["peak"])):
            own = [k for k, belongs in enumerate(stage.rows) if belongs == i]
            if i < paths:
                at_most(values[own, :], bounds[own, :])
            else:
                cost += ceiling(ca.vertcat(opening[i - paths], ca.vec(values[own, :])))
        for i in range(final.numel()):
            at_most(final[i], goals[i])
        for i, limit in enumerate(problem.limits["integral"].values()):
            at_most(limit.sign * totals[running + i], budgets[i])
        costs.append(cost + sum(totals[i] for i in range(running)))

    scale = size(ca.vertcat(*costs))
    shares = ca.vertcat(*costs) / scale
    risk = ca.sum1(shares) / len(rows)
    if tail < 1:
        level, beyond = opti.variable(), opti.variable(len(rows))
        opti.set_initial(level, 1)
        opti.subject_to([beyond >= 0, beyond >= shares - level])
        risk = level + ca.sum1(beyond) / max(tail * len(rows), 1)
    opti.minimize(n * risk)
    options = {"print_level": 0, "sb": "yes", "max_iter": 200, "mu_strategy": "adaptive"}
    quiet = {"print_time": False, "show_eval_warnings": False, "detect_simple_bounds": True}
    opti.solver("ipopt", quiet, options)
    with contextlib.suppress(RuntimeError):  # the status says why
        opti.solve()
    stats, controls = opti.stats(), np.reshape(opti.debug.value(shared), guess.shape)
    return Plan(
        success=stats["success"],
        cost=float(opti.debug.value(risk)) * scale,
        time=np.linspace(0, span, n + 1),
        controls=dict(zip(problem.controls, controls, strict=True)),
        iterations=stats["iter_count"],
        status=stats["return_status"],
        steps=0,
    )
