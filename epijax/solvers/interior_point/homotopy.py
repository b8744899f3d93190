"""When a plan is optimal, and how the barrier and the penalty tighten until it is.

Everything is measured against the cost of the current plan, so no unit or scale matters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...configuration import is_double, rounding
from .barrier import Barrier, soft, times
from .lanes import lane_max, lane_sum
from .program import Path, Program, Rows

# delta over mu, for a cost and constraints of size 1.
_SOFTNESS = 0.1


class Effort(NamedTuple):
    """How each lane starts, and when it gives up."""

    level: Array  # of the first stage
    reference: Array  # a typical size of the cost
    gap: Array  # the share of the cost that a converged plan may leave to gain, to first order
    iterations: Array
    patience: Array  # multipliers beyond this multiple of the cost suggest infeasibility


class Stage(NamedTuple):
    """A point on the central path to aim for."""

    barrier: Barrier
    level: Array  # mu as a share of the cost
    violation: Array  # at the end of the stage before


class Tally(NamedTuple):
    """Sums over rows c, with their weighted multipliers y."""

    gap: Array  # |y c|
    penalty: Array  # y c, where c > 0
    force: Array  # y, of the constraints
    blur: Array  # y of the bounds, times the size of the numbers behind them
    bend: Array  # not of the rows: the curvature in the decisions, across their ranges
    violation: Array  # the largest c of a constraint

    @classmethod
    def of(cls, program: Program, rows: Rows, duals: Rows) -> "Tally":
        """For the rows of one step, or of the end."""
        form, box, products = program.form, program.box, times(duals, rows)
        extent = jnp.where(jnp.isfinite(box.low), jnp.abs(box.low) + jnp.abs(box.high), 0)
        extent = jnp.concatenate([extent, extent])[: len(duals.bounds)]
        limits = [c for c, row in zip(rows.steps, form.rows, strict=False) if row not in form.peaks]
        return cls(
            lane_sum(jax.tree.map(jnp.abs, products)),
            lane_sum(jax.tree.map(lambda p: jnp.maximum(p, 0), soft(products))),
            lane_sum(soft(duals)),
            lane_sum(duals.bounds * extent),
            jnp.zeros_like(box.width[0]),
            lane_max([rows.final, *limits]),
        )

    def plus(self, other: "Tally") -> "Tally":
        sums = Tally(*(a + b for a, b in zip(self, other, strict=True)))
        return sums._replace(violation=jnp.maximum(self.violation, other.violation))


class Errors(NamedTuple):
    """How far a plan is from the first-order conditions."""

    worst: Array  # as a multiple of what is allowed
    allowed: Array  # the gap, in units of cost
    lowest_mu: Array  # that closes the gap with room to spare
    outside: Array  # the violation, or its price, is still too large
    tally: Tally


def _violation_tolerance() -> float:
    return 1e-7 if is_double() else 1e-4


def _cost_size(effort: Effort, path: Path, tally: Tally) -> Array:
    """A cost that tends to zero has no relative error, so its curvature sets a floor.

    The floor is local: costs seen on the way may be larger by any number of orders.
    """
    size = jnp.maximum(path.magnitude, effort.gap * tally.bend)
    return jnp.where(size > 0, size, effort.gap * effort.reference)


def first_stage(program: Program, path: Path, effort: Effort) -> Stage:
    scale = jnp.maximum(path.magnitude, jnp.minimum(10 * effort.level, 1) * effort.reference)
    outside = jax.tree.map(lambda w, c: w * jnp.maximum(c, 0) ** 2, program.weights, path.rows)
    # A start far outside the limits must not press the controls onto their bounds at once.
    softness = _SOFTNESS * effort.level + lane_sum(outside)
    barrier = Barrier(effort.level * scale, softness / scale)
    return Stage(barrier, effort.level, jnp.full_like(scale, jnp.inf))


def measure(effort: Effort, path: Path, tally: Tally, residual: Array) -> Errors:
    """Judge stationarity, complementarity and feasibility."""
    # Rounding in the controls and the constraints sets a floor. The multiplier of a limit that
    # can only be approached grows without end, and must not raise that floor with it.
    size, noise = _cost_size(effort, path, tally), (1e3 if is_double() else 1e2) * rounding()
    floor = noise * tally.blur + jnp.minimum(noise * tally.force, 100 * effort.gap * size)
    allowed = jnp.maximum(effort.gap * size, floor)
    most = _violation_tolerance()
    worst = jnp.maximum(jnp.maximum(tally.gap, residual / 10) / allowed, tally.violation / most)
    return Errors(
        worst=jnp.where(jnp.isnan(worst), jnp.inf, worst),
        allowed=allowed,
        lowest_mu=allowed / (10 * sum(rows.shape[-2] for rows in path.rows)),
        outside=(tally.penalty > allowed / 4) | (tally.violation > most / 2),
        tally=tally,
    )


def next_stage(effort: Effort, path: Path, now: Stage, errors: Errors) -> tuple[Stage, Array]:
    """The stage after this one, and whether the limits look impossible to keep."""
    size, (mu, delta), tally = _cost_size(effort, path, errors.tally), now.barrier, errors.tally
    scale = size + tally.penalty
    level = now.level * jnp.clip(now.level**0.25, 0.005, 0.3)
    level = jnp.maximum(level, errors.lowest_mu / scale)
    ratio = jnp.minimum(level / now.level, jnp.where(errors.outside, 0.2, 1))
    # A cost that has fallen by orders of magnitude would leave the penalty far too stiff.
    delta *= jnp.maximum(1, mu / now.level / scale / 100)
    hardest = delta * ratio * jnp.where(errors.outside, 0.1, 1)
    delta = jnp.clip(_SOFTNESS * level / size, hardest, delta * ratio)
    stuck = (
        (tally.violation > 0.7 * now.violation)
        & (tally.violation > _violation_tolerance())
        & (tally.force > effort.patience * jnp.maximum(size, effort.reference))
    )
    barrier = Barrier(level * scale, delta)
    return Stage(barrier, level, tally.violation), stuck
