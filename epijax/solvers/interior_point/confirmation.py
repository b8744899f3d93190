"""Hold the solver's own view of a plan against the replay, and tighten what made them differ."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...configuration import is_double
from ...declaration.model import total
from ...integration.run import Run
from .barrier import soft
from .lanes import lane_max, stack
from .program import Path, Program
from .refinement import Tolerances
from .transcription import Transcription


class Limits(NamedTuple):
    """What is asked of each scenario."""

    tolerance: Array  # of the constraints, as a share of their bounds
    accuracy: Array  # of the cost, as a share of it
    iterations: Array
    patience: Array  # see `Effort`


class Doubts(NamedTuple):
    """What the replay found, as multiples of what is allowed."""

    error: Array  # the solver misjudged the cost, or held back for a limit that is not reached
    violation: Array


def usual_accuracy() -> float:
    return 1e-5 if is_double() else 1e-3


def compare(program: Program, path: Path, replay: Run, limits: Limits, gap: Array) -> Doubts:
    """`gap` is what the solver may leave to gain, which counts where the cost is next to zero."""
    form, constraints = program.form, program.form.model.constraints
    sizes = [program.numbers.sizes[limit.name] for limit in constraints]
    shares = [jnp.maximum(e / s, -1e6) for e, s in zip(replay.excess, sizes, strict=True)]
    if form.closest:
        error = jnp.abs(jnp.max(jnp.stack(shares), 0) - path.cost) / path.magnitude
        return Doubts(_finite(error / (0.1 * limits.tolerance)), jnp.zeros_like(error))
    allowed = jnp.maximum(limits.accuracy * path.magnitude, 10 * gap)
    errors = [jnp.abs(total(replay.terms) - path.cost) / (allowed + 1e-30)]
    for limit, share in zip(constraints, shares, strict=True):
        if limit.kind == "path":
            own = jnp.max(path.rows.steps[:, form.rows.index(limit)], 0)
        else:
            own = path.rows.final[form.final_rows.index(limit)]
        unused = jnp.where(own > -limits.accuracy, own - share, 0)
        errors.append(unused / (10 * limits.accuracy))
    # The margin covers the replay's own error.
    violation = lane_max(stack(replay.violations, allowed)) / (0.98 * limits.tolerance)
    return Doubts(_finite(lane_max(errors)), _finite(violation))


def compare_rounded(
    program: Program,
    exact: Path,
    replay: Run,
    earlier: Array,
    limits: Limits,
    gap: Array,
    doubts: Doubts,
) -> tuple[Doubts, Doubts]:
    """For a model whose kinks are rounded off: all doubts, and those that are the steps' fault.

    `exact` is the plan on the same steps with the true kinks, and `earlier` the replayed cost of
    the round before. A plan that keeps clear of a rounded jump replays well though it gives
    something away, so the cost must also have stopped changing.
    """
    own = compare(program, exact, replay, limits, gap)
    kept = lane_max(soft(exact.rows)) < limits.tolerance / 10
    allowed = 10 * jnp.maximum(limits.accuracy * exact.magnitude, 10 * gap)
    unsettled = (
        0 if program.form.closest else _finite(jnp.abs(total(replay.terms) - earlier) / allowed)
    )
    return doubts._replace(error=jnp.maximum(doubts.error, unsettled)), Doubts(
        2 * own.error, own.violation * kept
    )


def _finite(ratio: Array) -> Array:
    return jnp.nan_to_num(ratio, nan=1e6, posinf=1e6)


def first_tolerances(form: Transcription, limits: Limits) -> Tolerances:
    # A starting plan says nothing of where limits will bind.
    loose = jnp.full((len(form.watched), len(limits.accuracy)), jnp.inf)
    return Tolerances(limits.accuracy / 5, loose, jnp.full_like(limits.accuracy, 1e-2))


def tighten(
    form: Transcription, old: Tolerances, again: Array, worst: Array, doubts: Doubts, limits: Limits
) -> Tolerances:
    """The tolerances of the next round. `worst` is the largest error of a step in this one.

    The first time, a violation is put down to a bulge between steps, the usual cause.
    """
    shortfall = jnp.maximum(doubts.error, jnp.where(again, doubts.violation, 0))
    step = jnp.where(again, jnp.minimum(old.step, worst), old.step)
    step = jnp.maximum(step / jnp.clip(4 * shortfall, 10, 100), 1e-13 if is_double() else 1e-6)
    bulges = [
        limits.accuracy / 5
        if row in form.peaks
        else limits.tolerance * (0.03 if form.closest else 0.3)
        for row in form.watched
    ]
    return Tolerances(
        jnp.where(shortfall > 1, step, old.step),
        jnp.minimum(stack(bulges, step), old.bulge / 3),
        old.smoothing,
    )
