"""Verify a solution against its replay, and refine the mesh where the two differ.

Each step is compared with two of half its length h, and split into

    max((error / tolerance)^(1/5), (deviation / tolerance)^(1/2), h * rate / _STABLE)

equal pieces. A step's local error is of order h^5; the deviation of an inequality from the chord
between a step's ends is of order h²; and rate is the model's fastest, or 0 for implicit steps. If
the replay still disagrees, `tighten` lowers the tolerances. On the scheme, see Betts, "Practical
Methods for Optimal Control and Estimation Using Nonlinear Programming", chapter 4.

    _STABLE           RK4 is stable to h * rate = 2.6 in any decaying direction, less a margin
    _MAX_PIECES       for one step in one pass, since estimates on long steps are rough (empirical)
    _MAX_PASSES       of splitting, before each solve (empirical)
    NONSMOOTH_STEPS   the largest density of steps that kinks alone ask for (empirical)
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..configuration import is_double, rounding
from ..integrate.extrema import largest
from ..integrate.rollout import Rollout
from ..model.model import total
from ..runtime.trees import at, vector
from .interface import Sizes
from .nlp import NLP, Mesh, Primal

_STABLE, _MAX_PIECES, _MAX_PASSES, NONSMOOTH_STEPS = 2.2, 8, 12, 1600


class Tolerances(NamedTuple):
    """The errors allowed in each step."""

    step: Array  # relative error of the states and integrals
    intersample: Array  # how far each monitored inequality may rise between the step's ends
    smoothing: Array  # see `Numbers`
    negligible: Array  # the share of its largest size below which a compartment has died out

    @classmethod
    def first(cls, sizes: Sizes, options: "SolveOptions") -> "Tolerances":
        """Deviations are ignored, since a start does not show where constraints will be active."""
        ignored = jnp.full(sizes.monitored, jnp.inf)
        return cls(options.accuracy / 5, ignored, *jnp.array([1e-2, _negligible()]))


def _negligible() -> float:
    return 1e-9 if is_double() else 1e-4


class Refined(NamedTuple):
    mesh: Mesh
    decisions: Array  # (capacity, decisions)
    error: Array  # the largest relative error of a step
    full: Array  # the capacity was too small


def first_mesh(capacity: int, grid: Array, decisions: Array, cuts: Array) -> tuple[Mesh, Array]:
    """A step for each control interval, cut at any rising `cuts`; and each step's decisions."""
    lengths = jnp.diff(grid)
    spare, count = capacity - len(lengths), jnp.sum(lengths > 0, dtype=jnp.int32)
    firsts = jnp.minimum(jnp.arange(len(lengths), dtype=jnp.int32), count - 1)
    if not len(cuts):
        nodes, spans = jnp.pad(grid, (0, spare), constant_values=1.0), jnp.pad(lengths, (0, spare))
        decisions = jnp.concatenate([decisions, jnp.tile(decisions[-1], (spare, 1))])
        return Mesh(nodes, spans, firsts, count), decisions
    inside, near = jnp.clip(jnp.searchsorted(grid, cuts), 1, len(lengths)), 1e2 * rounding()
    is_kept = (cuts > grid[inside - 1] + near) & (cuts < grid[inside] - near)
    kept = jnp.cumsum(jnp.append(0, is_kept), dtype=jnp.int32)
    places = jnp.arange(len(lengths), dtype=jnp.int32) + kept[jnp.searchsorted(cuts, grid[:-1])]
    nodes = jnp.ones(capacity + 1).at[places].set(grid[:-1])
    nodes = nodes.at[jnp.where(is_kept, inside + kept[:-1], capacity + 1)].set(cuts, mode="drop")
    spans = jnp.zeros(capacity).at[places].set(lengths)
    mesh = Mesh(nodes, spans, places[firsts], count + kept[-1])
    return mesh, decisions[jnp.cumsum(spans > 0) - 1]


def refine(nlp: NLP, decisions: Array, tolerances: Tolerances, active: Array) -> Refined:
    """If `active`, split steps until they meet the tolerances under these decisions."""

    def attempt(carry: tuple[Refined, Array, Array]) -> tuple[Refined, Array, Array]:
        (mesh, decisions, *_), _, passes = carry
        pieces, error = _pieces(nlp.on(mesh), decisions, tolerances)
        needed = jnp.sum(pieces)
        again = (needed > mesh.steps) & (needed <= nlp.capacity)
        mesh, decisions = lax.cond(again, _split, lambda *same: same[:2], mesh, decisions, pieces)
        return Refined(mesh, decisions, error, needed > nlp.capacity), again, passes + 1

    first = (Refined(nlp.mesh, decisions, jnp.zeros(()), jnp.array(False)), active, jnp.array(0))
    return lax.while_loop(lambda carry: carry[1] & (carry[2] < _MAX_PASSES), attempt, first)[0]


def _pieces(nlp: NLP, decisions: Array, tolerances: Tolerances) -> tuple[Array, Array]:
    """Into how many pieces each step should be split, and the largest error of a step.

    A deviation counts only where its inequality is nearly active. A nonsmooth model gets short
    steps, so that RK4's stages do not meet a kink that the true solution avoids. After a step has
    diverged the estimates are meaningless, and every later step is split in four.

    A compartment's error is relative at any size in a trough, whose depth decides when the next
    wave comes. It has a floor while the compartment first fills, and once it has died out for good.
    """
    sizes, carried = nlp.sizes, nlp.sizes.carried

    def estimate(j: Array, carry: Any, _: Any) -> Any:
        (x, probe, largest, last_seen, integrals), stage = carry, nlp.stage(j)
        z = jnp.concatenate([x, nlp.initial[carried:], at(decisions, j)])
        found = nlp.ocp.step_error(nlp.numbers, stage.span, z, probe)
        first, middle, last = found.c
        deviation = jnp.abs(middle - (first + last) / 2)
        near = jnp.max(found.c, 0) + 4 * deviation > 0
        intersample = jnp.max(jnp.where(near, deviation, 0) / tolerances.intersample, initial=0)
        own, added = jnp.split(jnp.where(found.sizes < jnp.inf, found.sizes, 0), [carried])
        last_seen = jnp.where(own > _negligible() * largest, j, last_seen)
        carry = (found.state, found.probe, jnp.maximum(largest, own), last_seen, integrals + added)
        return carry, (own, found.errors, intersample, found.stiffness)

    count = sizes.states - sizes.lagged + (0 if sizes.restoration else sizes.terms.count("running"))
    probe = jnp.asarray(np.arange(1.0, carried + 1) ** -0.5 / carried)
    (*_, largest, last_seen, integrals), estimates = nlp.scan(
        estimate,
        (nlp.initial[:carried], probe, *jnp.zeros((2, carried)), jnp.zeros(count - carried)),
        tuple(jnp.zeros((nlp.capacity, *shape)) for shape in [(carried,), (count,), (), ()]),
    )
    population = jnp.max(jnp.abs(nlp.initial))
    largest = jnp.minimum(largest, jnp.where(population > 0, population, jnp.inf))
    filling, tiny = largest * _negligible(), 1e-280 if is_double() else 1e-30

    def count_pieces(j: Array, carry: Any, _: Any) -> Any:
        (own, errors, intersample, stiffness), length = at(estimates, j), nlp.stage(j).span.length
        floor = jnp.where(j < last_seen, 0, largest * tolerances.negligible)
        floor = jnp.where(carry[2], floor + tiny, filling + 1e-30)
        error = jnp.max(errors / jnp.concatenate([own + floor, integrals + 1e-30]))
        wanted = jnp.maximum(jnp.exp(0.2 * jnp.log(error / tolerances.step)), jnp.sqrt(intersample))
        wanted = jnp.maximum(wanted, stiffness * (1 / _STABLE))
        if sizes.is_nonsmooth:
            density = jnp.minimum(20 / jnp.sqrt(tolerances.smoothing), NONSMOOTH_STEPS)
            wanted = jnp.maximum(wanted, length * density * (1 - 1e-6))
        diverged = carry[0] | jnp.isnan(error) | ((error > 0.5) & (stiffness > _STABLE))
        pieces = jnp.clip(jnp.ceil(jnp.where(jnp.isnan(wanted), 0, wanted)), 1, _MAX_PIECES)
        pieces = jnp.where(length > max(1e-9, 1e2 * rounding()), jnp.where(diverged, 4, pieces), 1)
        return (diverged, jnp.maximum(carry[1], error), carry[2] | (own > filling)), pieces

    first = (jnp.array(False), jnp.zeros(()), nlp.initial[:carried] != 0)
    (_, worst, _), pieces = nlp.scan(count_pieces, first, jnp.zeros(nlp.capacity))
    return pieces, worst


def _split(mesh: Mesh, decisions: Array, pieces: Array) -> tuple[Mesh, Array]:
    """The mesh with step j in `pieces[j]` equal parts, and the decisions of its steps."""
    pieces, index = pieces.astype(jnp.int32), jnp.arange(len(pieces), dtype=jnp.int32)
    ends = jnp.cumsum(pieces, dtype=jnp.int32)
    firsts, used = ends - pieces, index < ends[-1]
    parent = jnp.cumsum(jnp.zeros_like(ends).at[ends].add(1, mode="drop"), dtype=jnp.int32)
    parent = jnp.minimum(parent, mesh.steps - 1)
    part = index - firsts[parent]
    nodes = mesh.nodes[parent] + jnp.diff(mesh.nodes)[parent] * part / pieces[parent]
    nodes = jnp.pad(jnp.where(used, nodes, 1.0), (0, 1), constant_values=1.0)
    spans = jnp.where(used & (part == 0), mesh.spans[parent], 0)
    return Mesh(nodes, spans, firsts[mesh.firsts], ends[-1]), decisions[parent]


class SolveOptions(NamedTuple):
    """What is asked of a solve. The defaults are empirical, and rarely reached."""

    tolerance: Any  # of the constraints, relative to their bounds
    accuracy: Any  # relative, of the cost
    iterations: Any = 600
    max_multiplier: Any = 1e7  # for this and the next, see `IPMOptions`
    softness: Any = 1.0


class VerificationError(NamedTuple):
    """How far the replay differs from the solution, as multiples of the tolerances."""

    error: Array  # in the cost, or in a constraint that is active on the mesh only
    violation: Array


def default_accuracy() -> float:
    return 1e-5 if is_double() else 1e-3


def verify(
    nlp: NLP, primal: Primal, replay: Rollout, options: SolveOptions, gap: Array
) -> VerificationError:
    """Compare the cost and the constraints on the mesh with those of the `replay`.

    `gap` is the KKT tolerance in units of cost, which matters where the cost is almost zero. 2% of
    the constraints' tolerance is reserved for the replay's own error.
    """
    violations = jnp.maximum(vector(replay.excess) / nlp.numbers.constraint_scales, -1e6)
    if nlp.sizes.restoration:
        error = jnp.abs(jnp.max(violations) - primal.cost) / primal.magnitude
        return VerificationError(_finite(error / (0.1 * options.tolerance)), jnp.zeros_like(error))
    allowed = jnp.maximum(options.accuracy * primal.magnitude, 10 * gap)
    cost_error = jnp.abs(total(replay.terms) - primal.cost) / (allowed + 1e-30)
    along, at_end = iter(_largest_inequalities(nlp, primal)), iter(primal.c.final)
    own = vector(
        [
            largest(next(along if kind == "path" else at_end) for _ in range(sides))
            for kind, sides in zip(nlp.sizes.constraints, nlp.sizes.sides, strict=True)
        ]
    )
    conservatism = jnp.where(own > -options.accuracy, own - violations, 0) / (10 * options.accuracy)
    violation = jnp.max(vector(replay.violations), initial=0) / (0.98 * options.tolerance)
    error = jnp.maximum(cost_error, jnp.max(conservatism, initial=0))
    return VerificationError(_finite(error), _finite(violation))


def verify_smoothed(
    nlp: NLP,
    exact: Primal,
    replay: Rollout,
    earlier: Array,
    options: SolveOptions,
    gap: Array,
    found: VerificationError,
) -> tuple[VerificationError, VerificationError]:
    """For a model whose kinks are smoothed: the whole error, and the part that is due to the mesh.

    `exact` is the plan on the same mesh without smoothing, and `earlier` the replayed cost of the
    previous round. A plan that avoids a smoothed jump replays accurately though it is suboptimal,
    so the cost must also have stopped changing.
    """
    own = verify(nlp, exact, replay, options, gap)
    highest = jnp.max(vector([_largest_inequalities(nlp, exact), exact.c.final]), initial=0)
    allowed = 10 * jnp.maximum(options.accuracy * exact.magnitude, 10 * gap)
    change = jnp.abs(total(replay.terms) - earlier)
    unsettled = 0 if nlp.sizes.restoration else _finite(change / allowed)
    of_steps = VerificationError(2 * own.error, own.violation * (highest < options.tolerance / 10))
    return found._replace(error=jnp.maximum(found.error, unsettled)), of_steps


def _largest_inequalities(nlp: NLP, primal: Primal) -> Array:
    return jnp.max(primal.c.steps[:, : nlp.sizes.inequalities], 0)


def _finite(ratio: Array) -> Array:
    return jnp.where(ratio < jnp.inf, ratio, 1e6)


def tighten(
    sizes: Sizes,
    old: Tolerances,
    again: Array,
    worst: Array,
    found: VerificationError,
    options: SolveOptions,
) -> Tolerances:
    """The tolerances of the next round. `worst` is the largest error of a step in this one.

    In the first round (not `again`), a violation is attributed to the deviation between nodes.
    Later ones may come from a compartment that still matters after it has died out.
    """
    shortfall = jnp.maximum(found.error, jnp.where(again, found.violation, 0))
    step = jnp.where(again, jnp.minimum(old.step, worst), old.step)
    step = jnp.maximum(step / jnp.clip(4 * shortfall, 10, 100), 1e-13 if is_double() else 1e-6)
    of_constraints = options.tolerance * (0.03 if sizes.restoration else 0.3)
    is_peak = np.array(sizes.is_peak[: sizes.monitored], bool)
    intersample = jnp.where(is_peak, options.accuracy / 5, of_constraints)
    return Tolerances(
        jnp.where(shortfall > 1, step, old.step),
        jnp.minimum(intersample, old.intersample / 3),
        old.smoothing,
        old.negligible ** jnp.where(again & (shortfall > 1), 3, 1),
    )
