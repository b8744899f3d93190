"""A problem as a CasADi user would pose it for speed: multiple shooting, stage by stage.

Unlike the judge's, this transcription gives up generality for time. Caps are bounds on the
variables, and one stage is differentiated and then looped over, which keeps the C short.
"""

import ast

import casadi as ca
import numpy as np

from ..judge.expressions import SYMBOLIC, parse
from ..judge.problem import Problem
from ..judge.stage import Stage


class Transcription:
    """The variables are x0, u0, x1, u1, ..., xn, as Fatrop needs them.

    It takes running costs and caps on compartments, in a model that does not depend on `t`.
    """

    def __init__(self, problem: Problem, steps: int = 1) -> None:
        self._problem, self._stage = problem, Stage(problem, steps)
        _check(problem)
        n, nx, nu = problem.intervals, len(self._stage.states), len(problem.controls)
        self._sizes = n, nx, nu
        self._z, self._q = ca.SX.sym("z", nx + nu), ca.SX.sym("q", len(problem.parameters))
        length = problem.scope(problem.parameters)(problem.horizon[0]) / n
        self._after, integrals, *_ = self._stage.step(
            self._z[:nx], self._z[nx:], 0, length, self._q
        )
        self._cost = ca.sum1(integrals)
        self._w, self._p = ca.MX.sym("w", n * (nx + nu) + nx), ca.MX.sym("p", self._q.numel())
        self._stages = ca.reshape(self._w[:-nx], nx + nu, n)
        self._next = ca.vec(ca.horzcat(self._stages[:nx, 1:], self._w[-nx:]))

    def _each(self, name: str, *outputs: ca.SX, more: tuple = ()) -> list[ca.MX]:
        """Expressions of one stage, for all stages. `more` pairs further symbols with values."""
        symbols, values = zip((self._z, self._stages), (self._q, self._p), *more, strict=True)
        function = ca.Function(name, symbols, outputs, {"cse": True})
        return function.map(self._sizes[0]).call(values)

    def program(self) -> dict[str, ca.MX]:
        (costs,), (after,) = self._each("pay", self._cost), self._each("move", self._after)
        return {"x": self._w, "p": self._p, "f": ca.sum2(costs), "g": self._next - ca.vec(after)}

    def derivatives(self, solver: str) -> dict[str, ca.Function]:
        """The functions that `nlpsol` would derive itself, but about three times as quick."""
        (n, nx, nu), z, w, p = self._sizes, self._z, self._w, self._p
        shift = ca.evalf(ca.jacobian(self._next, w))

        def diagonal(blocks: ca.MX, rows: int) -> ca.MX:
            return ca.diagcat(*ca.horzsplit(blocks, nx + nu), ca.MX(rows, nx))

        after, slopes = self._each("slopes", self._after, ca.jacobian(self._after, z))
        first = [self._next - ca.vec(after), shift - diagonal(slopes, 0)]

        weight, prices = ca.MX.sym("weight"), ca.MX.sym("prices", n * nx)
        own_weight, own_prices = ca.SX.sym("weight"), ca.SX.sym("prices", nx)
        lagrangian = own_weight * self._cost - ca.dot(own_prices, self._after)
        more = ((own_weight, weight), (own_prices, ca.reshape(prices, nx, n)))
        hessians, gradients = self._each("curvature", *ca.hessian(lagrangian, z), more=more)
        hessian = diagonal(hessians, nx)
        gradient = ca.vertcat(ca.vec(gradients), ca.MX.zeros(nx)) + shift.T @ prices
        if solver == "fatrop":
            second = {"grad_gamma_x": gradient, "hess_gamma_x_x": hessian}
        else:
            second = {"triu_hess_gamma_x_x": ca.triu(hessian)}
        names = ["x", "p", "lam_f", "lam_g"]
        functions = [
            ca.Function("nlp_jac_g", [w, p], first, names[:2], ["g", "jac_g_x"]),
            ca.Function("nlp_hess_l", [w, p, weight, prices], [*second.values()], names, [*second]),
        ]
        return {function.name(): function for function in functions}

    def inputs(self) -> ca.Function:
        """The first guess and the bounds on the variables.

        It takes the parameters, a plan in shares of each control's range, and the states' floor.
        """
        (n, nx, nu), problem, p = self._sizes, self._problem, self._p
        parameters = dict(zip(problem.parameters, ca.vertsplit(p), strict=True))
        scope = problem.scope(parameters, SYMBOLIC)
        low, high = (
            ca.repmat(ca.vertcat(*(scope(parse(c[end])) for c in problem.controls.values())), 1, n)
            for end in ("min", "max")
        )
        caps = dict.fromkeys(self._stage.states, np.inf)
        for limit in problem.limits["path"].values():
            caps[limit.value.id] = ca.fmin(caps[limit.value.id], scope(limit.bound))
        shares, floor, first = ca.MX.sym("shares", nu, n), ca.MX.sym("floor"), self._stage.first(p)
        plan = low + shares * (high - low)
        move = ca.Function("advance", [self._z[:nx], self._z[nx:], self._q], [self._after])
        packed = [
            ca.vertcat(first, ca.vec(ca.vertcat(controls, states)))
            for controls, states in [
                (plan, move.mapaccum(n)(first, plan, p)),
                (low, ca.repmat(floor, nx, n)),
                (high, ca.repmat(ca.vertcat(*caps.values()), 1, n)),
            ]
        ]
        return ca.Function("inputs", [p, shares, floor], packed)


def _check(problem: Problem) -> None:
    trees = [*problem.formulas.values(), *problem.rates.values(), *problem.integrands]
    names = {node.id for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Name)}
    caps = all(
        limit.sign > 0 and getattr(limit.value, "id", None) in problem.compartments
        for limit in problem.limits["path"].values()
    )
    others = [problem.costs["terminal"], problem.costs["peak"], problem.free, "t" in names]
    others += [problem.limits["integral"], problem.limits["terminal"]]
    if not caps or any(others) or any("start" in c for c in problem.controls.values()):
        raise NotImplementedError("this transcription takes running costs and caps, and no more")
