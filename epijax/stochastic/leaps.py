"""Methods that take many events in a step: binomial leaps, and the diffusion approximation.

Both take the rates halfway through the step, so the mean of a large population has an error of
second order. See Anderson, Ganguly and Kurtz, "Error analysis of tau-leap simulation methods".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..integrate.step import time_margin
from ..model.model import Model
from ..runtime.trees import vector
from .events import Events, padded
from .propensities import VARIATION, Fault, Path, Propensities
from .random import binomial_quantile, normal, uniforms

# The share of a compartment that one kind of event may move in a step: as a rule, at most, and on
# average where the user has fixed the steps. After Cao, Gillespie and Petzold, "Efficient step size
# selection for the tau-leaping simulation method".
_USUAL_SHARE, _LARGEST_SHARE, _COARSE_SHARE = 0.02, 0.06, 0.25
_MOST_STEPS = 1024  # in an interval, as a rule; more are taken where the rates call for them


class Leaps(NamedTuple):
    """What the steps so far were like."""

    expected: Array  # events of each kind
    strain: Array  # the same, each weighted by the share of its compartment that its step moved
    cell: Array  # of the lattice of steps, which is the same under every policy
    taken: Array  # steps within that cell, or for the diffusion in all
    deficit: Array  # of each compartment, in the diffusion

    @classmethod
    def none(cls, events: Events) -> "Leaps":
        blank, counters = jnp.zeros(events.count), (jnp.zeros(()), jnp.zeros((), jnp.uint32))
        return cls(blank, blank, *counters, jnp.zeros(events.size))

    @property
    def is_coarse(self) -> Array:
        return jnp.any(self.strain > _COARSE_SHARE * jnp.maximum(self.expected, 1))


def fineness(model: Model) -> int:
    """A step runs past a threshold on the state, so a model that has one takes shorter steps."""
    return 8 if model.jump_inputs(*model.base.compartments) else 1


def usual_steps(at_rest: Propensities, people: Array) -> Array:
    """For each interval, from the quickest exit. A power of two, so that like scenarios agree."""
    people = jnp.maximum(people, 1)
    there = padded(people, jnp.inf)[at_rest.events.sources]
    hazards = at_rest.rates(jnp.zeros(()), people) / there
    needed = jnp.max(hazards) * at_rest.interval.length / _USUAL_SHARE
    return 2 ** jnp.ceil(jnp.log2(jnp.fmin(jnp.fmax(needed, 1), _MOST_STEPS)))


def advance_binomially(
    key: Array, limit: int, spacing: Array, adapts: bool, field: Propensities, before: Path
) -> Path:
    """Steps end at the multiples of `spacing` and, if it `adapts`, sooner where rates are high."""
    events, start, length = field.events, field.interval.start, field.interval.length
    slack = jnp.minimum(field.interval.near * length, spacing / 4)

    def move(now: tuple[Array, Array, Path]) -> tuple[Array, Array, Path]:
        elapsed, width, path = now
        people, leaps = vector(path.state), path.memory
        rates, _, values = field.read(elapsed, people)
        path, rates = path.having_seen(rates, values), jnp.fmax(rates, 0)
        cell = jnp.floor((start + elapsed + slack) / spacing)
        taken = jnp.where(cell == leaps.cell, leaps.taken, 0)
        end = (cell + 1) * spacing - start
        is_still = jnp.all(rates == 0) & (not field.is_timed)
        end = jnp.where((end < length - slack) & ~is_still, end, length)
        if adapts:
            pace = jnp.max(rates / events.smaller_end(people))
            parts = jnp.ceil(
                (end - elapsed) * pace * fineness(field.interval.model) / _LARGEST_SHARE
            )
            end = jnp.where(parts > 1, elapsed + (end - elapsed) / parts, end)
        if field.is_timed:
            ahead = jnp.minimum(elapsed + width, end)
            may = field.look_ahead(elapsed, ahead, people, VARIATION if adapts else 1.0)[1]
            width = jnp.where(may, jnp.minimum(2 * width, length), (ahead - elapsed) / 2)
            end = jnp.where(may, ahead, elapsed)
        span, middle = end - elapsed, (elapsed + end) / 2
        streams = events.risks.astype(np.uint32) + taken * np.uint32(events.count + 1)
        chances, spare = uniforms(key, streams, cell)
        # Rounded at random, since a part of a person could be on the wrong side of a threshold.
        halfway = jnp.floor(_halfway(people, events.change(rates) * span) + spare[0, 0])
        means = jnp.fmax(field.rates(middle, halfway), 0) * span
        counts = _competing(events, chances, means, people)
        path = path._replace(memory=leaps._replace(cell=cell, taken=taken + (span > 0)))
        return (
            end,
            width,
            _leapt(field, path, (middle, span), means, counts, people + events.change(counts)),
        )

    def goes_on(now: tuple[Array, Array, Path]) -> Array:
        path = now[2]
        return (now[0] < length) & (path.attempts < limit) & ~jnp.any(jnp.isnan(path.lowest))

    zero = jnp.zeros(())
    reached, _, after = lax.while_loop(goes_on, move, (zero, length + zero, before))
    return _closed(field, after.failing(reached < length, Fault.LIMIT))


def _competing(events: Events, chances: Array, means: Array, people: Array) -> Array:
    """How often each event happens: a multinomial draw from each compartment, exit by exit."""
    there, means = padded(people, jnp.inf)[events.holders], padded(means, 0)[events.risks]
    means *= jnp.where(means.sum(0) > there, there / means.sum(0), 1)

    def draw(before: tuple[Array, Array], exit_: tuple[Array, Array]) -> tuple[Any, Array]:
        (left, room), (chance, mean) = before, exit_
        scale = jnp.where((room > 0) & (room < jnp.inf), left / room, 1)
        count = binomial_quantile(chance, jnp.minimum(mean * scale, left), left)
        return (left - count, room - mean), count

    return lax.scan(draw, (there, there), (chances, means))[1].ravel()[events.places_in_risks]


def advance_by_diffusion(key: Array, steps: int, field: Propensities, before: Path) -> Path:
    """The chemical Langevin equation: Gillespie, "The chemical Langevin equation"."""
    span = field.interval.length / steps

    def take(path: Path, k: Array) -> tuple[Path, None]:
        begin, end = k * span, (k + 1) * span
        if not field.is_timed:
            return _diffused(key, field, path, begin, end), None
        cut, is_alone = _cut_at_jump(field, begin, end, vector(path.state))

        def part(path: Path, ends: Array) -> tuple[Path, None]:
            return _diffused(key, field, path, ends[0], ends[1]), None

        path = path.failing(~is_alone, Fault.COARSE)
        return lax.scan(part, path, jnp.array([[begin, cut], [cut, end]]))[0], None

    first = before.having_seen(*field.read(jnp.zeros(()), vector(before.state))[::2])
    after = lax.scan(jax.checkpoint(take, prevent_cse=False), first, jnp.arange(steps, dtype=float))
    return after[0]


def _diffused(key: Array, field: Propensities, path: Path, begin: Array, end: Array) -> Path:
    """One step. The noise keeps the size that it has at the start, which makes it Ito's."""
    import diffrax
    import lineax

    events, people, span, middle = field.events, vector(path.state), end - begin, (begin + end) / 2
    leaps, rates = path.memory, jnp.maximum(field.rates(middle, people), 0)
    kicks = normal(key, np.arange(events.count), leaps.taken) * _root(span)
    noise = diffrax.ControlTerm(
        lambda *_: lineax.DiagonalLinearOperator(_root(rates)), lambda *_, **__: kicks
    )

    def euler_maruyama(drift: Array) -> Array:
        terms: Any = diffrax.MultiTerm(diffrax.ODETerm(lambda *_: drift), noise)
        return diffrax.Euler().step(terms, begin, end, field.none, None, None, False)[0]

    halfway = _halfway(people, events.change(euler_maruyama(rates)))
    counts = euler_maruyama(jnp.maximum(field.rates(middle, halfway), 0))
    counts = _affordable(events, people, counts)
    # Noise can run a flow back from an empty compartment. Forbidding that would bias the mean, so
    # the deficit is carried out of sight, and the others make up the total meanwhile.
    unseen = people + leaps.deficit + events.change(counts)
    after = jnp.maximum(unseen, 0)
    after *= jnp.maximum(unseen.sum(), 0) / jnp.where(after.sum() > 0, after.sum(), 1)
    leaps = leaps._replace(taken=leaps.taken + (span > 0), deficit=unseen - after)
    path = _leapt(field, path._replace(memory=leaps), (middle, span), rates * span, counts, after)
    # The time stays inside the step, and so on its own side of a jump.
    return path.having_seen(*field.read(end - 8 * time_margin() * span, after)[::2])


def _halfway(people: Array, change: Array) -> Array:
    """A compartment that empties within a step still has its rates until then."""
    return jnp.maximum(people + change / 2, people / 2)


def _root(x: Array) -> Array:
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def _affordable(events: Events, people: Array, counts: Array) -> Array:
    """The counts, cut back where more would leave a compartment than it has."""
    taken = events.leaving(jnp.maximum(counts, 0))
    held = jnp.maximum(people + events.change(counts) + taken, 0)
    shares = jnp.where(taken > held, held / jnp.where(taken > held, taken, 1), 1)
    return counts * jnp.where(counts > 0, padded(shares, 1)[events.sources], 1)


def _cut_at_jump(
    field: Propensities, begin: Array, end: Array, people: Array
) -> tuple[Array, Array]:
    """Where a step is cut in two: at its first jump or halfway. And whether it has no other."""
    fixed = Propensities(
        field.interval._replace(**lax.stop_gradient(_numbers(field))),
        lax.stop_gradient(field.packed(people)),
    )
    first, last, people = lax.stop_gradient((begin, end, people))
    slack = fixed.interval.near * fixed.interval.length

    def is_smooth(a: Array, b: Array) -> Array:
        return (b <= a) | fixed.ranges(a, b, people)[1]

    def halve(now: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (now[0] + now[1]) / 2
        is_later = is_smooth(now[0], middle)
        return jnp.where(is_later, middle, now[0]), jnp.where(is_later, now[1], middle)

    has_none = is_smooth(first + slack, last - slack)
    bracket = (first + slack, last - slack)
    low, high = lax.while_loop(lambda x: ~has_none & (x[1] - x[0] > slack / 4), halve, bracket)
    cut = jnp.where(has_none, (begin + end) / 2, low)
    return cut, has_none | is_smooth(high + slack, last - slack)


def _numbers(field: Propensities) -> dict[str, Any]:
    return {k: getattr(field.interval, k) for k in ("parameters", "controls", "start", "length")}


def _leapt(
    field: Propensities,
    path: Path,
    step: tuple[Array, Array],
    means: Array,
    counts: Array,
    after: Array,
) -> Path:
    """After a step in which each event happened `counts` times, where `means` were expected."""
    before, leaps, (middle, span) = vector(path.state), path.memory, step
    halfway, sizes = (before + after) / 2, field.events.smaller_end(jnp.maximum(before, after))
    between = [span * x for x in field.read(middle, halfway)[1]]
    means, shares = lax.stop_gradient((means, jnp.minimum(means / sizes, 1)))
    return path._replace(
        state=field.packed(after),
        integrals=field.integrals_after(path.integrals, between, middle, halfway, counts),
        attempts=path.attempts + 1,
        memory=leaps._replace(
            expected=leaps.expected + means, strain=leaps.strain + means * shares
        ),
    )


def _closed(field: Propensities, path: Path) -> Path:
    return path.having_seen(*field.read(field.interval.length, vector(path.state))[::2])
