"""Newton's method of `newton`, with conjugate gradients in place of the Riccati recursion.

Each solve stops at the first direction of little or negative curvature. After a short step, a
multiple of the preconditioner's blocks is added to the Hessian, as in the Levenberg-Marquardt
method. A part of the preconditioner is renewed once it has wasted as many products as that takes.
See Nocedal and Wright, "Numerical Optimization", chapter 7. The constants are empirical:

    _FORCING, _MAX_PRODUCTS   the relative residual at which a solve ends, and its limit
    _FLAT                     curvature under this share of the preconditioner's is not trusted
    _MAX_CLIPS                how often decisions that reach a bound are made up for by the others
"""

import functools
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from ..configuration import on_accelerator
from ..model.problem import as_floats
from ..runtime.blocks import map_blocks, repeat_rows, take_rows
from ..status import TOLERANCE
from . import reduced
from .barrier import IPMOptions
from .newton import Iterate, Termination
from .nlp import Inequalities
from .preconditioner import Preconditioner
from .reduced import Direction, Linearized, Posed
from .transcription import Transcription
from .watch import current_watch

_FORCING, _MAX_PRODUCTS, _FLAT, _MAX_CLIPS = 0.1, 150, 0.05, 8
_BACKTRACK, _MAX_TRIALS = 0.4, 10


# The matrices are small, and the threads of BLAS would only contend with those of the products.
@threadpool_limits.wrap(limits=1, user_api="blas")
def minimize_by_cg(
    ocp: Transcription, posed: Posed, decisions: Any, margin: Any, options: IPMOptions
) -> Iterate:
    """Run from `decisions`. If it is interrupted, the result is the cheapest feasible iterate."""
    options, watch, best = as_floats(options), current_watch(), None
    now, steps = on_host(reduced.start(ocp, posed, decisions, as_floats(margin), options)), None
    while now.termination == Termination.RUNNING and now.iterations < options.iterations:
        here = on_host(reduced.linearize(ocp, posed, options, now))
        violation, cost = here.error.sums.violation, now.primal.cost
        if violation <= TOLERANCE / 10 and (best is None or cost < best.primal.cost):
            best = now
        watch.report(
            f"iteration {now.iterations:.0f}, cost {cost:.7g}, violation {violation:.1e}, "
            f"KKT error {here.error.ratio * options.gap:.1e}"
        )
        if here.error.ratio <= 1:
            return now._replace(allowed=here.error.allowed, termination=Termination.CONVERGED)
        if watch.is_interrupted or not np.isfinite(here.gradient).all():
            return (best or now)._replace(
                iterations=now.iterations, termination=Termination.STALLED
            )
        steps = steps or _NewtonSteps(ocp, posed, options, here.free)
        now = steps.take(now, here)
    return now


def on_host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


def _flat(c: Inequalities) -> np.ndarray:
    return np.append(c.steps, c.final).astype(float)


def _like(flat: Any, c: Inequalities) -> Inequalities:
    return Inequalities(flat[: c.steps.size].reshape(c.steps.shape), flat[c.steps.size :])


class _NewtonSteps:
    """The steps on one mesh, and what is kept from one to the next."""

    def __init__(
        self, ocp: Transcription, posed: Posed, options: IPMOptions, free: np.ndarray
    ) -> None:
        self._ocp, self._posed, self._options, self._shape = ocp, posed, options, free.shape
        is_used = np.arange(len(free)) < np.count_nonzero(posed.mesh.spans)
        is_free, widths = (
            (free > 0) & is_used[:, None],
            np.broadcast_to(posed.box.width, free.shape),
        )
        self._free, self._widths = is_free.ravel(), widths.ravel().astype(float)
        self._preconditioner = Preconditioner(ocp.model, is_free, widths.astype(float))
        self._wasted_by_rows = self._wasted_by_blocks = np.inf
        self._damping = 0.0

    def take(self, now: Iterate, here: Linearized) -> Iterate:
        """Search along Newton's step. A trial that fails gets one second-order correction."""
        scale = now.state.barrier.mu / now.state.relative_mu / self._widths**2
        diagonal = here.of_bounds.ravel() + (now.regularization * here.free.ravel() + 1e-12) * scale
        newton, size, m = self._solve(here, diagonal), 1.0, here.y.steps.shape[1]
        room = (-here.room[0].ravel(), here.room[1].ravel())

        def attempt(move: np.ndarray) -> Any:
            inputs = (now, here.error, *as_floats((newton, move.reshape(self._shape), size)))
            return on_host(reduced.try_step(self._ocp, self._posed, self._options, *inputs))

        for _ in range(_MAX_TRIALS):
            move = self._within(size * newton.decisions.ravel(), room, here, diagonal)
            after, accepted, c = attempt(move)
            rise = Inequalities((c.steps - now.primal.c.steps)[:, :m], c.final - now.primal.c.final)
            beyond = (_flat(rise) - size * _flat(newton.c))[self._preconditioner.rows]
            if not accepted and beyond.size and np.isfinite(beyond).all():
                after, accepted, _ = attempt(
                    np.clip(move + self._preconditioner.offset(beyond), *room)
                )
            if accepted:
                break
            size *= _BACKTRACK
        if size < _BACKTRACK and self._is_stale and self._may_blame_rows:
            self._wasted_by_rows = np.inf
        elif size == 1 and self._is_solved:
            self._damping = self._damping / 3 * (self._damping > 0.01)
        elif size < _BACKTRACK or not self._is_solved:
            self._damping = min(max(4 * self._damping, 0.1), 10)
        return after

    def _solve(self, here: Linearized, diagonal: np.ndarray) -> Direction:
        inverse, curvature = self._preconditioner, _flat(here.curvature)
        self._renew(here, curvature)
        inverse.factor(1 + self._damping, diagonal, curvature)
        gradient = np.where(self._free, here.gradient.ravel(), 0).astype(float)
        step, along, residual = 0 * gradient, 0 * curvature, -gradient
        direction = inverse.solve(residual)
        first = size = residual @ direction
        is_solved = False
        for count in range(_MAX_PRODUCTS):
            image, change = self._product(here, direction, -1)
            added = diagonal * direction + self._damping * inverse.times_blocks(direction)
            image = (image + added) * self._free
            if not (bend := direction @ image) > _FLAT * size:
                step, along = (step, along) if count else (direction, change)
                break
            step, along = step + size / bend * direction, along + size / bend * change
            residual = residual - size / bend * image
            eased = inverse.solve(residual)
            size, before = residual @ eased, size
            if is_solved := size <= _FORCING**2 * first:
                break
            direction = eased + size / before * direction
        decrease, missed = -gradient @ step, along.copy()
        missed[inverse.rows] -= inverse.jacobian @ step
        self._wasted_by_blocks += max(count - 1, 0.5)
        self._is_stale = bool(curvature @ missed**2 > 0.03 * decrease)
        self._wasted_by_rows += (count + 1) * self._is_stale
        # A decrement that is too low would lower the barrier before the iterate is centred.
        decrement = decrease * (1 + self._damping) if is_solved and self._damping < 1 else np.inf
        self._is_solved = is_solved
        return Direction(step.reshape(self._shape), _like(along, here.y), decrease, decrement)

    def _renew(self, here: Linearized, curvature: np.ndarray) -> None:
        inverse, products = self._preconditioner, functools.partial(self._products, here)
        self._may_blame_rows = self._wasted_by_rows < len(inverse.rows) / 3
        if not self._may_blame_rows:
            inverse.renew_rows(products, curvature)
            self._wasted_by_rows = 0
        if self._wasted_by_blocks >= inverse.probes:
            inverse.renew_blocks(products, curvature)
            self._wasted_by_blocks = 0

    def _within(self, move: Any, room: Any, here: Linearized, diagonal: np.ndarray) -> np.ndarray:
        """`move`, clipped. The other decisions make up for what that does to the constraints."""
        inverse, is_pinned = self._preconditioner, np.zeros(len(move), bool)
        for _ in range(_MAX_CLIPS):
            clipped = np.clip(move, *room)
            if not len(inverse.rows) or np.array_equal(clipped, move):
                break
            is_pinned |= clipped != move
            stiff = np.where(is_pinned, 1e30, diagonal)
            inverse.factor(1 + self._damping, stiff, _flat(here.curvature))
            move = clipped + ~is_pinned * inverse.offset(inverse.jacobian @ (clipped - move))
        return np.clip(move, *room)

    def _product(self, here: Linearized, direction: np.ndarray, row: Any) -> tuple[Any, Any]:
        inputs = (here, as_floats(direction.reshape(self._shape)), np.int32(row))
        image, change = on_host(reduced.product(self._ocp, self._posed, *inputs))
        return image.ravel().astype(float), _flat(change)

    def _products(
        self, here: Linearized, directions: np.ndarray, rows: np.ndarray, curvature: np.ndarray
    ) -> np.ndarray:
        """On a CPU one product already fills the vector lanes, so each core takes one at a time."""
        here = here._replace(curvature=as_floats(_like(curvature, here.y)))
        if on_accelerator():
            each = as_floats(directions.reshape(-1, *self._shape)), rows.astype(np.int32)
            images = reduced.product.map(self._ocp, self._posed, here, *each, shared=2)[0]
        else:
            images = map_blocks(
                lambda own: repeat_rows(self._product(here, *take_rows(own, 0))[0], 1),
                (directions, rows),
                1,
            )
        return np.nan_to_num(images.reshape(len(rows), -1).astype(float), posinf=0, neginf=0)
