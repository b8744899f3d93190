"""A problem with one control with levels, as a mixed-integer nonlinear program for Bonmin.

There is a binary variable for each level and interval, and the states are found by multiple
shooting. Durations and switches are linear constraints. A cost of the control alone is linear in
the binary variables, which gives a tighter relaxation than its formula would.
"""

import math
import time

import casadi as ca
import numpy as np

from .enumeration import Rules, rules_of
from .ipopt import Plan
from .problem import Document, Problem
from .stage import Stage

# Without the feasibility pump, Bonmin often has no plan within a cap when its time is up.
_HEURISTICS = {"heuristic_dive_fractional": "yes", "heuristic_feasibility_pump": "yes"}


def _impose_rules(opti: ca.Opti, chosen: ca.MX, rules: Rules) -> None:
    n = chosen.size2()
    opti.subject_to(ca.sum1(chosen).T == 1)
    if rules.opens:
        opti.subject_to(chosen[rules.rest, : rules.opens].T == 1)
    if rules.stay <= 1 and rules.switches == math.inf:
        return
    begun = opti.variable(chosen.size1(), n - 1)  # a level begins on the next interval
    opti.subject_to(opti.bounded(0, ca.vec(begun), 1))
    opti.subject_to(ca.vec(begun - chosen[:, 1:] + chosen[:, :-1]) >= 0)
    # Rajan and Takriti's inequalities: a level that began lately is still in force.
    for k in range(1, n):
        opti.subject_to(ca.sum2(begun[:, max(k - rules.stay, 0) : k]) <= chosen[:, k])
    if rules.switches < math.inf:
        opti.subject_to(ca.sum1(ca.vec(begun)) <= rules.switches)


def solve_with_bonmin(
    document: Document, steps: int, deadline: float, leeway: float = 0.0, **options: object
) -> Plan:
    """The best plan that Bonmin has found by `deadline`, a value of `time.time()`.

    Path constraints are imposed at the ends of the `steps`, with `leeway` as a share of the bound.
    Further keywords are Bonmin's own options.
    """
    whole = Problem(document)
    ((name, rules),) = rules_of(whole).items()
    if whole.free or whole.decisions or whole.costs["peak"] or whole.limits["integral"]:
        raise NotImplementedError("a free horizon, decisions, peaks or integral constraints")
    prices, others = np.zeros(len(rules.levels)), {}
    for term, tree in whole.costs["running"].items():
        try:
            prices += whole.scope(whole.parameters | {name: rules.levels})(tree)
        except KeyError:  # it reads more than the control
            others[term] = document["cost"]["running"][term]
    problem = Problem({**document, "cost": document["cost"] | {"running": others}})
    stage, n, p = Stage(problem, steps), problem.intervals, ca.DM([*problem.parameters.values()])
    grid = np.linspace(0, problem.scope(problem.parameters)(problem.horizon[1]), n + 1)
    levels, first, clock = ca.DM(rules.levels).T, stage.first(p), (ca.DM(grid[:-1]).T, grid[1], p)

    opti, guess = ca.Opti(), ca.DM.ones(len(rules.levels), n) / len(rules.levels)
    chosen = opti.variable(*guess.shape)
    opti.subject_to(opti.bounded(0, ca.vec(chosen), 1))
    opti.set_initial(chosen, guess)
    _impose_rules(opti, chosen, rules)

    simulated = stage.step.mapaccum(n)(first, stage.with_previous(levels @ guess, p), *clock)[0]
    scales = np.abs(simulated.full()).max(axis=1, keepdims=True) * np.ones(n)
    x, u = opti.variable(*simulated.shape), stage.with_previous(levels @ chosen, p)
    opti.set_initial(x, simulated / scales)
    opti.subject_to(ca.vec(x) >= -0.02)  # iterates with negative compartments run away
    before = ca.horzcat(first, x * scales)[:, :n]
    after, integrals, values, bounds = stage.step.map(n)(before, u, *clock)
    opti.subject_to(ca.vec(after / scales - x) == 0)
    cost, final, goals, *_ = stage.last((x * scales)[:, -1], u[:, -1], grid[-1], p)
    for value, bound in ((values, bounds), (final, goals)):
        if value.numel():
            size = np.abs(opti.debug.value(ca.vec(bound), opti.initial()))
            opti.subject_to(ca.vec(value - bound) / size <= leeway)
    cost += ca.sum1(ca.vec(integrals)) + grid[1] * ca.sum2(ca.DM(prices).T @ chosen)
    scale = abs(opti.debug.value(cost, opti.initial())) / n

    discrete = [i < chosen.numel() for i in range(opti.nx)]
    nlp = {"x": opti.x, "f": cost / scale, "g": opti.g}
    quiet = {"bb_log_level": 0, "nlp_log_level": 0, "print_level": 0, "sb": "yes"}
    limit = {"time_limit": max(deadline - time.time(), 1.0)}
    solver = ca.nlpsol(
        "tiers",
        "bonmin",
        nlp,
        {
            "discrete": discrete,
            "expand": True,
            "detect_simple_bounds": True,
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "bonmin": quiet | limit | _HEURISTICS | options,
        },
    )
    start, low, high = (opti.debug.value(v, opti.initial()) for v in (opti.x, opti.lbg, opti.ubg))
    found = solver(x0=start, lbg=low, ubg=high)
    binary = found["x"].full()[: chosen.numel()].reshape(n, -1)
    return Plan(
        success=bool(np.allclose(binary.max(axis=1), 1, atol=1e-4) and float(found["f"]) < 1e20),
        cost=float(found["f"]) * scale,
        time=grid,
        controls={name: rules.levels[binary.argmax(axis=1)]},
        iterations=0,
        status=solver.stats()["return_status"],
        steps=steps,
    )
