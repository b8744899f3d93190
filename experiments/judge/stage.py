"""One control interval of a problem, as CasADi functions."""

import ast
from collections.abc import Iterable

import casadi as ca

from .expressions import SYMBOLIC, parse, previous
from .problem import Problem

# The outer Runge-Kutta stages sit just inside their step, to see the right side of a jump in t.
_INSIDE = 1e-9


class Stage:
    """The functions `first(p)`, `step(x, u, t, dt, p)` and `last(x, u, t, p)`.

    `step` gives the next state, the integrals (running costs, then integral constraints), and
    the value and bound of each path constraint and peak at each point where it is checked.
    `rows` says which of these, numbered in that order, each such row belongs to.

    `u` has the controls, and then the previous values that are read: see `with_previous`.
    """

    def __init__(self, problem: Problem, steps: int) -> None:
        held = [*problem.controls, *map(previous, problem.lagged)]
        symbols = {name: ca.SX.sym(name) for name in (*problem.compartments, *held)}
        parameters = {name: ca.SX.sym(name) for name in problem.parameters}
        t, dt = ca.SX.sym("t"), ca.SX.sym("dt")
        scope = problem.scope(symbols | parameters | {"t": t}, SYMBOLIC)

        def column(trees: Iterable[ast.expr]) -> ca.SX:
            return ca.vertcat(ca.SX(0, 1), *map(scope, trees))

        def sides(kind: str) -> tuple[ca.SX, ca.SX]:
            limits = problem.limits[kind].values()
            signs = ca.DM([limit.sign for limit in limits])
            return tuple(signs * column(limit[i] for limit in limits) for i in (0, 1))

        peaks, integrands = column(problem.costs["peak"].values()), column(problem.integrands)
        value, bound = sides("path")
        value, bound = ca.vertcat(value, peaks), ca.vertcat(bound, ca.SX.zeros(peaks.numel()))
        final = [ca.sum1(column(problem.costs["terminal"].values())), *sides("terminal")]

        # Compartments that nothing depends on would only enlarge the problem.
        used, self.states = ca.vertcat(integrands, value, bound, *final, sides("integral")[1]), []
        while new := [
            c
            for c in problem.compartments
            if c not in self.states and ca.depends_on(used, symbols[c])
        ]:
            self.states += new
            used = column(problem.rates[c] for c in new)

        x = ca.vertcat(ca.SX(0, 1), *(symbols[c] for c in self.states))
        u = ca.vertcat(ca.SX(0, 1), *(symbols[c] for c in held))
        p = ca.vertcat(ca.SX(0, 1), *parameters.values())
        rates = ca.vertcat(column(problem.rates[c] for c in self.states), integrands)
        field = ca.Function("field", [x, u, t, p], [rates])
        watch = ca.Function("watch", [x, u, t, p], [ca.horzcat(value, bound)])

        def runge_kutta(y: ca.SX, begin: ca.SX, h: ca.SX) -> ca.SX:
            slopes = [field(y[: x.numel()], u, begin + _INSIDE * h, p)]
            for share in (0.5, 0.5, 1 - _INSIDE):
                ahead = y + (0.5 if share == 0.5 else 1) * h * slopes[-1]
                slopes.append(field(ahead[: x.numel()], u, begin + share * h, p))
            return y + h / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])

        lines = [ca.vertcat(value[i], bound[i]) for i in range(value.numel())]
        moving = [i for i, line in enumerate(lines) if ca.depends_on(line, ca.vertcat(x, t))]
        # A limit on controls alone is checked once an interval: repeats would be degenerate.
        self.rows = [i for i, e in enumerate(lines) if i not in moving or ca.depends_on(e, u)]
        checks = [watch(x, u, t, p)[i, :] for i in self.rows]
        switches = sorted(problem.switches, key=problem.scope(problem.parameters))
        y, h = ca.vertcat(x, ca.SX.zeros(integrands.numel())), dt / steps
        for k in range(steps):
            begin, left = t + k * h, h
            for switch in switches:
                part = ca.fmin(ca.fmax(scope(switch) - begin, 0), left)
                y, begin, left = runge_kutta(y, begin, part), begin + part, left - part
            y = runge_kutta(y, begin, left)
            seen = watch(y[: x.numel()], u, t + (k + 1) * h, p)
            checks += [seen[i, :] for i in moving]
            self.rows += moving
        checks = ca.vertcat(ca.SX(0, 2), *checks)

        after, integrals = ca.vertsplit(y, [0, x.numel(), y.numel()])
        outputs = [after, integrals, checks[:, 0], checks[:, 1]]
        self.step = ca.Function("step", [x, u, t, dt, p], outputs, {"cse": True})
        self.first = ca.Function("first", [p], [column(problem.initial[c] for c in self.states)])
        self.last = ca.Function("last", [x, u, t, p], [*final, sides("integral")[1], peaks])
        lagged = [problem.controls[c] for c in problem.lagged]
        self._rest = ca.Function(
            "rest", [p], [column(parse(c.get("rest", c["min"])) for c in lagged)]
        )
        self._lagged = [list(problem.controls).index(c) for c in problem.lagged]

    def with_previous(self, plan: ca.MX, p: ca.MX) -> ca.MX:
        """The `u` of each interval, from a plan with a row for each control."""
        if not self._lagged:
            return plan
        return ca.vertcat(plan, ca.horzcat(self._rest(p), plan[self._lagged, :])[:, :-1])
