"""Newton's step by a Riccati recursion, in time linear in the number of steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...declaration.model import total
from .barrier import Barrier, times
from .homotopy import Tally
from .lanes import combine, inner, lane_sum, stack, stack_in_place
from .program import Path, Program, Rows, at, put
from .transcription import Outputs

# Up to this size each direction is differentiated on its own, so zeros cost nothing.
_LARGEST_SPARSE = 4


class Local(NamedTuple):
    """First and second derivatives of one step with respect to z."""

    state: Array  # (states, size, lanes)
    cost: Array  # (size, lanes)
    rows: Array  # (rows, size, lanes)
    gradient: Array  # of the Lagrangian
    hessian: Array


class Factors(NamedTuple):
    """What the backward pass leaves for the forward ones, with the steps on the first axis."""

    shifts: Array  # (decisions, lanes): the change in each decision, were z to stay
    gains: Array  # (decisions, size, lanes): and how it follows z
    inverses: Array  # minus one over each pivot
    state: Array  # the step's Jacobians
    rows: Array

    @classmethod
    def blank(cls, program: Program) -> "Factors":
        capacity, decisions, lanes = program.free.shape
        states, rows = program.form.states, len(program.form.rows)
        size = states + decisions
        shapes = [(decisions,), (decisions, size), (decisions,), (states, size), (rows, size)]
        return cls(*(jnp.zeros((capacity, *shape, lanes)) for shape in shapes))


class Sweep(NamedTuple):
    factors: Factors
    final_rows: Array  # their Jacobian
    decrease: Array  # of the merit function, to first order
    residual: Array  # the most that the Lagrangian could fall within the bounds, to first order
    convex: Array
    tally: Tally


def differentiate(function: Any, z: Array, costates: Array, multipliers: Array) -> Local:
    """Exact derivatives of a step, by forward mode over reverse."""
    point, one = tuple(z), jnp.ones_like(z[0])

    def with_gradient(*entries: Array) -> tuple[Outputs, tuple[Array, ...]]:
        out, pull_back = jax.vjp(function, entries)
        return out, pull_back(Outputs(tuple(costates), one, tuple(multipliers)))[0]

    if len(z) <= _LARGEST_SPARSE:
        columns = [
            jax.jvp(lambda e, k=k: with_gradient(*point[:k], e, *point[k + 1 :]), (entry,), (one,))
            for k, entry in enumerate(point)
        ]
        slopes = jax.tree.map(lambda *parts: stack_in_place(parts), *(c[1][0] for c in columns))
        span = range(len(z))
        curvature = [
            stack_in_place([columns[max(i, k)][1][1][min(i, k)] for k in span]) for i in span
        ]
    else:
        _, (slopes, curvature) = jax.vmap(
            lambda *direction: jax.jvp(with_gradient, point, direction), out_axes=(None, 0)
        )(*(jnp.eye(len(z))[..., None] * one))
    state, rows = stack(slopes.state, z), stack(slopes.rows, z)
    gradient = slopes.cost + combine(costates, state) + combine(multipliers, rows)
    return Local(state, slopes.cost, rows, gradient, stack_in_place(curvature))


def sweep_back(
    program: Program, path: Path, duals: Rows, barrier: Barrier, damping: Array, into: Factors
) -> Sweep:
    """Eliminate the decisions from last to first, writing over the factors `into`."""
    size, states, steps = len(path.last), program.form.states, program.steps
    is_decision = (jnp.arange(size) >= states)[:, None]

    def weighted(select: Any) -> tuple[Rows, Rows, Rows, Tally]:
        weights, rows, y = select(program.weights), select(path.rows), select(duals)
        pull, stiffness = barrier.pull(rows), barrier.stiffness(rows, y)
        y = times(weights, y)
        return y, times(weights, pull), times(weights, stiffness), Tally.of(program, rows, y)

    def widen(of_decisions: Array) -> Array:
        return jnp.pad(of_decisions, ((states, 0), (0, 0)))

    def with_rows(local: Local, pull: Array, stiffness: Array) -> tuple[Array, Array]:
        curvature = inner(local.rows, stiffness[:, None] * local.rows)
        return local.cost + combine(pull, local.rows), local.hessian + curvature

    def step(k: Array, carry: Any) -> Any:
        costate, slope, curvature, out = carry
        j = steps - 1 - k
        y, pull, stiffness, tally = weighted(lambda rows: rows.of_step(j))
        local = differentiate(program.step_function(j), at(path.z, j), costate[:states], y.steps)

        def through(matrix: Array) -> Array:
            """Apply the transposed Jacobian of z's step, in which decisions pass unchanged."""
            return inner(local.state, matrix[:states]) + jnp.where(is_decision[:, None], matrix, 0)

        free, width = at(program.free, j), program.box.width
        lower, upper = jnp.split(stiffness.bounds, 2)
        diagonal = widen(lower + upper + damping / width**2 * free)
        q, hessian = with_rows(local, pull.steps, stiffness.steps)
        q += through(slope[:, None])[:, 0] + widen(_net(pull.bounds))
        hessian += through(through(curvature).swapaxes(0, 1)) + jnp.eye(size)[..., None] * diagonal
        costate = local.gradient + jnp.where(is_decision, costate, 0)
        # How far each decision could go downhill, times the slope.
        rising = costate[states:] > 0
        below, above = jnp.split(at(path.rows.bounds, j), 2)
        room = jnp.minimum(-jnp.where(rising, below, above), width)
        room = jnp.where(jnp.isfinite(program.box.low), room, width)
        residual = lane_sum(jnp.where(free > 0, jnp.abs(costate[states:]) * room, 0))

        q, hessian, shifts, gains, inverses, decrease, convex = _eliminate(q, hessian, free > 0)
        found = Factors(shifts, gains, inverses, local.state, local.rows)
        out = out._replace(
            factors=jax.tree.map(lambda all_, new: put(all_, j, new), out.factors, found),
            decrease=out.decrease + decrease,
            residual=out.residual + residual,
            convex=out.convex & convex,
            tally=out.tally.plus(tally._replace(bend=_bend(program, local))),
        )
        held = program.held(j)
        hessian = jnp.where(held[:, None] & held, (hessian + hessian.swapaxes(0, 1)) / 2, 0)
        return jnp.where(held, costate, 0), jnp.where(held, q, 0), hessian, out

    y, pull, stiffness, tally = weighted(Rows.of_end)
    end = differentiate(program.final_function, path.last, path.last[:0], y.final)
    zero = jnp.zeros_like(path.cost)
    first = Sweep(into, end.rows, zero, zero, zero == 0, tally._replace(bend=_bend(program, end)))
    carry = (end.gradient, *with_rows(end, pull.final, stiffness.final), first)
    return lax.fori_loop(0, steps, step, carry)[-1]


def _bend(program: Program, local: Local) -> Array:
    entries = enumerate(program.box.width, program.form.states)
    return total(jnp.abs(local.hessian[k, k]) * width**2 for k, width in entries)


def _net(bounds: Array) -> Array:
    lower, upper = jnp.split(bounds, 2)
    return upper - lower


def _eliminate(q: Array, hessian: Array, free: Array) -> tuple[Array, ...]:
    """Minimise a quadratic over the `free` of its last entries, one pivot at a time.

    Only those entries' rows follow each pivot; the whole matrix is updated once, at the end.
    """
    first = len(q) - len(free)

    def eliminate(k: Any, carry: Any) -> Any:
        block, inverses = carry
        row = at(block, k)
        inverse = jnp.where(at(free, k), -1 / at(row, first + k), 0)
        later = (jnp.arange(len(free)) > k)[:, None]
        factors = jnp.where(later, row[first:-1] * inverse, 0)
        return block + factors[:, None] * row, put(inverses, k, inverse)

    # Each row has its entry of q at the end.
    carry = (jnp.concatenate([hessian[first:], q[first:, None]], 1), jnp.zeros(free.shape))
    block, inverses = lax.fori_loop(0, len(free), eliminate, carry, unroll=len(free) <= 3)
    rows, slopes = block[:, :-1], block[:, -1]
    shifts, gains = slopes * inverses, rows * inverses[:, None]
    convex = lane_sum(jnp.where(free & ~((inverses < 0) & (inverses > -jnp.inf)), 1.0, 0.0)) == 0
    q, hessian = q + combine(shifts, rows), hessian + inner(rows, gains)
    return q, hessian, shifts, gains, inverses, -lane_sum(slopes * shifts), convex
