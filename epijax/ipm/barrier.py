"""The penalty-barrier merit function, the KKT error, and the update of the barrier parameters.

An inequality c <= 0 with quadrature weight w adds to the cost

    w * min over s > 0 of (-mu log s + (c + s)² / (2 delta))

This is a logarithmic barrier where c < 0, a quadratic penalty where c > 0, and smooth between, so
any plan within its bounds is a valid start. Bounds are not `soft`: they have delta = 0, a pure
barrier. Multipliers y are per unit of weight. On penalty-barrier functions, see Forsgren and Gill,
"Primal-dual interior methods for nonconvex nonlinear programming".

With r = mu / cost, each solved barrier problem is followed by

    r     <- r * clip(r^(1/4), 0.005, 0.3),  but no lower than the KKT tolerance needs
    delta <- _SOFTNESS * r / cost,           but falling at least as fast as r

While a constraint is still violated, delta falls by a factor of 5 or more. This is a monotone,
superlinear update, as in Wächter and Biegler, "On the implementation of an interior-point filter
line-search algorithm for large-scale nonlinear programming". Everything is relative to the cost of
the current iterate, so units do not matter. The factors are empirical, as are:

    _SOFTNESS        delta / mu for a cost and constraints of size 1
    _MAX_DECREASE    the factor by which a multiplier may fall in one step, which keeps it positive
    _MAX_DEVIATION   the factor by which it may differ from mu / s, which bounds the Hessian
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..configuration import is_double, rounding
from .nlp import NLP, Primal

_SOFTNESS, _MAX_DECREASE, _MAX_DEVIATION = 0.1, 20.0, 100.0


class Barrier(NamedTuple):
    """The barrier parameter mu and the penalty parameter delta. Both tend to zero."""

    mu: Array
    delta: Array

    def slack(self, c: Array, soft: Any) -> Array:
        """The minimising s, which solves s (c + s) = mu delta, written without cancellation."""
        product = self.mu * self.delta
        far = (jnp.sqrt(c * c + 4 * product) + jnp.abs(c)) / 2
        return jnp.where(soft, jnp.where(c < 0, far, product / far), -c)

    def multiplier_estimate(self, c: Array, soft: Any) -> Array:
        """The term's derivative in c, mu / s."""
        return self.mu / self.slack(c, soft)

    def hessian(self, c: Array, y: Array, soft: Any) -> Array:
        """The primal-dual curvature of the term in c."""
        return y / (self.slack(c, soft) + jnp.where(soft, self.delta * y, 0))

    def change(self, weights: Any, old: Array, new: Array) -> Array:
        """How much the terms of soft inequalities grow from the `old` values of c to the `new`."""
        before, after = self.slack(old, True), self.slack(new, True)
        squares = (new + after) ** 2 - (old + before) ** 2
        return jnp.sum(weights * (squares * (0.5 / self.delta) - self.mu * _log(after / before)))

    def change_at_bounds(self, weights: Array, old: Array, new: Array) -> Array:
        """The same for the lower bounds and then the upper. Each pair takes one logarithm."""
        lower, upper = jnp.split(new / old, 2)
        return -self.mu * jnp.sum(weights[: len(lower)] * _log(lower * upper))

    def next_multipliers(
        self, old: Array, y: Array, predicted: Array, new: Array, soft: Any
    ) -> tuple[Array, Array]:
        """Newton's multipliers for a `predicted` change in c, clipped near mu / s at the `new` c.

        Also returns each one's contribution to the next Newton decrement, from that mismatch.
        """
        newton = self.multiplier_estimate(old, soft) + self.hessian(old, y, soft) * predicted
        newton = jnp.maximum(newton, y * (1 / _MAX_DECREASE))
        estimate = self.multiplier_estimate(new, soft)
        clipped = jnp.clip(newton, estimate * (1 / _MAX_DEVIATION), estimate * _MAX_DEVIATION)
        compliance = self.slack(new, soft) / clipped + jnp.where(soft, self.delta, 0)
        return clipped, (estimate - newton) ** 2 * compliance


def _log(ratio: Array) -> Array:
    return jnp.where(ratio > 0, jnp.log(ratio), jnp.nan)


class IPMOptions(NamedTuple):
    """How Newton's method starts, and when it gives up."""

    relative_mu: Array  # the first mu / cost
    reference: Array  # a typical size of the cost
    gap: Array  # the tolerance of stationarity and complementarity, relative to the cost
    iterations: Array
    max_multiplier: Array  # multipliers beyond this multiple of the cost suggest infeasibility
    softness: Any = 1.0  # of the first penalty, as a multiple of the usual


class BarrierState(NamedTuple):
    """A point on the central path to aim for."""

    barrier: Barrier
    relative_mu: Array  # mu / cost
    violation: Array  # at the solution of the previous barrier problem


class KKTSums(NamedTuple):
    """Sums over the inequalities c, with their weighted multipliers y, and over the decisions."""

    complementarity: Array  # |y c|
    penalty: Array  # y c, where c > 0
    dual_norm: Array  # y, of the constraints
    roundoff: Array  # y of each bound, times the size of that bound
    slope: Array  # the same, times the size of the opposite bound
    curvature: Array  # in the decisions, across their ranges
    stationarity: Array  # the most that the Lagrangian could fall within the bounds, to first order
    violation: Array  # not a sum: the largest c of a constraint

    @classmethod
    def of_step(
        cls, nlp: NLP, c: Array, y: Array, hessian: Array | None, gradient: Array, free: Array
    ) -> "KKTSums":
        """`gradient` is that of the Lagrangian in the decisions, without the terms of the bounds.

        Stationarity is its size times the distance that each decision could move downhill.
        """
        box, m, bounded = nlp.box, nlp.sizes.inequalities, jnp.isfinite(nlp.box.low)
        is_constraint = ~np.array(nlp.sizes.is_peak, bool)
        sums = cls.of_end(nlp, c[:m], y[:m], hessian, is_constraint)
        extent = jnp.where(bounded, jnp.abs(jnp.stack([box.low, box.high])), 0)
        below, above = jnp.split(c[m:], 2)
        distance = jnp.minimum(-jnp.where(gradient > 0, below, above), box.width)
        fall = jnp.abs(gradient) * jnp.where(bounded, distance, box.width)
        return sums._replace(
            complementarity=jnp.sum(jnp.abs(y * c)),
            roundoff=jnp.sum(y[m:].reshape(2, -1) * extent),
            slope=jnp.sum(y[m:].reshape(2, -1) * extent[::-1]),
            stationarity=jnp.sum(jnp.where(free > 0, fall, 0)),
        )

    @classmethod
    def of_end(
        cls, nlp: NLP, c: Array, y: Array, hessian: Array | None, is_constraint: Any = True
    ) -> "KKTSums":
        """Without a `hessian`, the curvature counts as 0."""
        own = nlp.sizes.states + np.arange(nlp.sizes.decisions)
        diagonal = 0 if hessian is None else hessian[own, own]
        return cls(
            complementarity=jnp.sum(jnp.abs(y * c)),
            penalty=jnp.sum(jnp.maximum(y * c, 0)),
            dual_norm=jnp.sum(y),
            roundoff=jnp.zeros(()),
            slope=jnp.zeros(()),
            curvature=jnp.sum(jnp.abs(diagonal) * nlp.box.width**2),
            stationarity=jnp.zeros(()),
            violation=jnp.max(jnp.where(is_constraint, c, 0), initial=0),
        )

    def plus(self, other: "KKTSums") -> "KKTSums":
        sums = KKTSums(*(a + b for a, b in zip(self, other, strict=True)))
        return sums._replace(violation=jnp.maximum(self.violation, other.violation))


class KKTError(NamedTuple):
    """How far an iterate is from the Karush-Kuhn-Tucker conditions."""

    ratio: Array  # the error over its tolerance: at most 1 at convergence
    allowed: Array  # the tolerance of the gap, in units of cost
    lowest_mu: Array  # small enough to bring complementarity well within that
    violated: Array  # the violation, or its penalty, is still too large
    sums: KKTSums


def _violation_tolerance() -> float:
    return 1e-7 if is_double() else 1e-4


def _credible(options: IPMOptions, change: Array) -> Array:
    """A `change` in cost that a derivative predicts. Those of sqrt(u) have no limit near 0."""
    return jnp.minimum(change, 100 * options.reference)


def _cost_size(options: IPMOptions, primal: Primal, sums: KKTSums) -> Array:
    """The scale of the cost. If the cost tends to zero, its curvature sets a floor.

    The floor is local, since the costs of earlier iterates may be orders of magnitude larger.
    """
    size = jnp.maximum(primal.magnitude, options.gap * _credible(options, sums.curvature))
    return jnp.where(size > 0, size, options.gap * options.reference)


def first_barrier(nlp: NLP, primal: Primal, options: IPMOptions) -> BarrierState:
    """Delta grows with the violation, lest the penalty drive the controls onto their bounds."""
    r, c = options.relative_mu, primal.c
    scale = jnp.maximum(primal.magnitude, jnp.minimum(10 * r, 1) * options.reference)
    violated = jnp.maximum(c.steps[:, : nlp.sizes.inequalities], 0) ** 2
    squares = jnp.diff(nlp.mesh.nodes) @ violated.sum(1) + jnp.sum(jnp.maximum(c.final, 0) ** 2)
    barrier = Barrier(r * scale, options.softness * (_SOFTNESS * r + squares) / scale)
    return BarrierState(barrier, r, jnp.full_like(scale, jnp.inf))


def kkt_error(options: IPMOptions, primal: Primal, sums: KKTSums) -> KKTError:
    """Measure stationarity, complementarity and feasibility against their tolerances.

    Round-off in the controls and the constraints sets a floor to the tolerance. Its second part is
    capped, because the multiplier of a constraint that can only be approached grows without bound.
    """
    size, noise = _cost_size(options, primal, sums), (1e3 if is_double() else 1e2) * rounding()
    floor = noise * (sums.roundoff + _credible(options, sums.slope))
    floor += jnp.minimum(noise * sums.dual_norm, 100 * options.gap * size)
    allowed, tolerance = jnp.maximum(options.gap * size, floor), _violation_tolerance()
    gap = jnp.maximum(sums.complementarity, sums.stationarity / 10)
    ratio = jnp.maximum(gap / allowed, sums.violation / tolerance)
    return KKTError(
        ratio=jnp.where(jnp.isnan(ratio), jnp.inf, ratio),
        allowed=allowed,
        lowest_mu=allowed / (10 * sum(c.shape[-1] for c in primal.c)),
        violated=(sums.penalty > allowed / 4) | (sums.violation > tolerance / 2),
        sums=sums,
    )


def next_barrier(
    options: IPMOptions, primal: Primal, now: BarrierState, error: KKTError
) -> tuple[BarrierState, Array]:
    """The next barrier problem, and whether the constraints appear locally infeasible.

    They do if the violation has fallen by less than 30% while the multipliers have grown large.
    """
    size, (mu, delta), sums = _cost_size(options, primal, error.sums), now.barrier, error.sums
    scale = size + sums.penalty
    r = now.relative_mu * jnp.clip(jnp.sqrt(jnp.sqrt(now.relative_mu)), 0.005, 0.3)
    r = jnp.maximum(r, error.lowest_mu / scale)
    ratio = jnp.minimum(r / now.relative_mu, jnp.where(error.violated, 0.2, 1))
    # A cost that has fallen by orders of magnitude would leave the penalty far too stiff.
    delta *= jnp.maximum(1, mu / now.relative_mu / scale / 100)
    lowest = delta * ratio * jnp.where(error.violated, 0.1, 1)
    delta = jnp.clip(_SOFTNESS * r / size, lowest, delta * ratio)
    infeasible = (
        (sums.violation > 0.7 * now.violation)
        & (sums.violation > _violation_tolerance())
        & (sums.dual_norm > options.max_multiplier * jnp.maximum(size, options.reference))
    )
    return BarrierState(Barrier(r * scale, delta), r, sums.violation), infeasible
