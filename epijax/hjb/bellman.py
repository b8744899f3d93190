"""The semi-Lagrangian recursion, backwards in time or to a fixed point.

From node x, action a leads to the state y(x, a) after n(a) control intervals, at the cost c(x, a)
and with the largest constraint violation g(x, a). With I for multilinear interpolation,

    W_k(x) = max(g(x), min over a of max(g(x, a), I[W_{k+n(a)}](y(x, a))))
    V_k(x) = min over feasible a of c(x, a) + I[V_{k+n(a)}](y(x, a))

Here g(x) is the violation of the state constraints at x, and a is feasible if the inner maximum
is at most 0. The viable set is {W <= 0}. On a finite horizon the recursion starts from the
terminal cost and constraints. On an infinite one k drops out, and W and then V are iterated to
their fixed points. The weights of I are not negative, so the scheme is monotone.

Source: Falcone and Ferretti, "Semi-Lagrangian Approximation Schemes for Linear and
Hamilton-Jacobi Equations".

Constants, both empirical:
    MAX_ITERATIONS: Of value iteration. A value that still rises then may be infinite.
    _TOLERANCE: The relative change of V in one iteration at which it has converged.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.model import Scalars
from ..model.time_grid import has_started
from ..runtime.fused import as_kernel
from ..runtime.xla import compiled
from .actions import (
    Actions,
    GridTransition,
    Transition,
    best_action,
    hold_for_distance,
    hold_for_time,
    on_grid,
)
from .grid import Grid
from .system import MAX_VIOLATION, VIOLATION_TOL, ReducedSystem

MAX_ITERATIONS = 3000
_TOLERANCE = 1e-6


class NodeFields(NamedTuple):
    """Arrays by layer and node: a layer for each time, or one layer on an infinite horizon."""

    value: Any  # V
    violation: Any  # W
    exit_weight: Any  # how much of V, from 0 to 1, comes from transitions that leave the grid
    action: Any  # the index of the best action


def is_admissible(system: ReducedSystem, actions: Actions, k: Any) -> Array:
    """Which actions use only controls that have started by interval k, and end by the horizon."""
    problem = system.problem
    started = has_started(k * problem.horizon / problem.intervals, system.setting("start"))
    allowed = (started | (actions.controls == actions.controls[0])).all(axis=1)
    return allowed & (k + actions.extent <= problem.intervals)


def minimize_over_actions(
    system: ReducedSystem, grid: Grid, later: NodeFields, table: Any, layer: Any, allowed: Any
) -> tuple[Array, Array, Array]:
    """The `best_action`, where each row of `table` is a transition into its `layer` of `later`."""
    violation = table.violation
    if system.model.constraints:
        violation = jnp.maximum(violation, grid.interpolate(later.violation, table.position, layer))
    cost = table.cost + grid.interpolate(later.value, table.position, layer)
    return best_action(jnp.where(allowed, violation, jnp.inf), cost)


def _tabulate(grid: Grid, actions: Actions, hold: Callable[..., Transition]) -> GridTransition:
    """The transition `hold(x, action)`, by action and node."""
    one, nodes = as_kernel(lambda x, action: on_grid(grid, hold(x, action))), grid.nodes()
    return lax.map(lambda action: jax.vmap(one, (0, None))(nodes, action), actions)


def _chosen_rows(table: GridTransition, chosen: Array) -> GridTransition:
    return jax.tree.map(lambda column: jnp.take_along_axis(column, chosen[None], 0)[0], table)


def _node_violations(system: ReducedSystem, grid: Grid, kind: str, t: Any) -> Array:
    found = jax.vmap(lambda x: system.state_violation(kind, x, t))(grid.nodes())
    return jnp.nan_to_num(found, nan=MAX_VIOLATION)


def backward_induction(system: ReducedSystem, grid: Grid, actions: Actions) -> NodeFields:
    """The fields at the ends of all control intervals.

    They are stored in single precision, whose error is far below the grid's, to halve the memory.
    """
    count, dtypes = system.problem.intervals, [np.float32] * 3 + [np.int16]
    fields = NodeFields(*(np.empty((count + 1, grid.size), dtype) for dtype in dtypes))
    holds, layers = np.unique(actions.extent, return_inverse=True)
    layer, step, time_dependent = _terminal_fields(system, grid), None, system.is_time_dependent
    for k in range(count, -1, -1):
        if k < count:
            if step is None or time_dependent:
                step = _transitions_at(system, grid, actions, k)
            later = NodeFields(*(field[np.minimum(k + holds, count)] for field in fields))
            layer = _backup(system, grid, actions, step, later, layers, k)
        for field, new in zip(fields, layer, strict=True):
            field[k] = new
    return jax.tree.map(jnp.asarray, fields)


_compiled = functools.partial(compiled, static=0)


@_compiled
def _terminal_fields(system: ReducedSystem, grid: Grid) -> NodeFields:
    cost, end = jax.vmap(system.terminal_cost)(grid.nodes()), system.problem.horizon
    violation = jnp.maximum(*(_node_violations(system, grid, k, end) for k in ("path", "terminal")))
    finite = jnp.isfinite(cost)
    return NodeFields(jnp.where(finite, cost, 0), violation, ~finite, jnp.zeros(grid.size))


@_compiled
def _transitions_at(system: ReducedSystem, grid: Grid, actions: Actions, k: Any) -> Any:
    """The table of transitions from the beginning of interval k, and g(x) at that time."""
    table = _tabulate(grid, actions, lambda x, action: hold_for_time(system, x, action, k))
    return table, _node_violations(system, grid, "path", k * system.interval_length)


@_compiled
def _backup(
    system: ReducedSystem, grid: Grid, actions: Any, step: Any, later: Any, layers: Array, k: Any
) -> NodeFields:
    """The fields at time k. Each action ends in its entry of `layers`, a layer of `later`."""
    (table, own), allowed = step, is_admissible(system, actions, k)[:, None]
    least, value, a = minimize_over_actions(system, grid, later, table, layers[:, None], allowed)
    best = _chosen_rows(table, a)
    exit_weight = grid.interpolate(later.exit_weight, best.position, layers[a])
    return NodeFields(value, jnp.maximum(least, own), jnp.where(best.exits, 1, exit_weight), a)


def _is_stationary(_: Array, change: Array) -> Array:
    """The test for W and the exit weight, which have no units."""
    return change.max() <= 10 * _TOLERANCE


def _fixed_point(
    update: Callable[[Array], Array], start: Array, test: Callable[..., Array] = _is_stationary
) -> tuple[Array, Any]:
    """Iterate `update` until `test(field, change)`. Returns the field and whether it converged."""

    def iterate(carry: Any) -> Any:
        count, old, _ = carry
        new = update(old)
        return count + 1, new, test(new, jnp.abs(new - old))

    return lax.while_loop(lambda c: (c[0] < MAX_ITERATIONS) & ~c[2], iterate, (0, start, False))[1:]


@_compiled
def value_iteration(
    system: ReducedSystem, grid: Grid, actions: Actions, starts: Scalars
) -> tuple[NodeFields, Array]:
    """The fields on an infinite horizon, and whether they converged.

    Costs are not negative, so the iterates rise from zero to the least fixed point, which is the
    value. Convergence is also tested at `starts`, where large values elsewhere could hide a rise.
    """
    table = _tabulate(grid, actions, functools.partial(hold_for_distance, system, grid))
    count, zero = len(actions.steps), jnp.zeros(grid.size)

    def least(of_action: Callable[[Array], Array]) -> Array:
        worst = jnp.full(grid.size, jnp.inf, float)
        return lax.fori_loop(0, count, lambda a, best: jnp.minimum(best, of_action(a)), worst)

    def after(field: Array, a: Array) -> Array:
        return grid.interpolate(field, [index[a] for index in table.position])

    def worst(violation: Array, a: Array) -> Array:
        return jnp.maximum(table.violation[a], after(violation, a))

    def is_final(value: Array, change: Array) -> Array:
        here, rise = (grid.interpolate(field, grid.position(starts)) for field in (value, change))
        return (change.max() <= _TOLERANCE * value.max()) & (rise <= 100 * _TOLERANCE * here).all()

    own = _node_violations(system, grid, "path", 0.0)
    violation, found = _fixed_point(lambda w: jnp.maximum(own, least(lambda a: worst(w, a))), own)
    by_action = lax.map(lambda a: worst(violation, a), jnp.arange(count))
    feasible = by_action <= jnp.maximum(by_action.min(axis=0), 0) + VIOLATION_TOL
    costs = jnp.where(feasible, table.cost, jnp.inf)
    value, done = _fixed_point(lambda v: least(lambda a: costs[a] + after(v, a)), zero, is_final)
    *_, chosen = best_action(by_action, table.cost + grid.interpolate(value, table.position))
    position, *_, exits = _chosen_rows(table, chosen)
    weight, _ = _fixed_point(lambda e: jnp.where(exits, 1, grid.interpolate(e, position)), zero)
    return NodeFields(value[None], violation[None], weight[None], chosen[None]), found & done
