"""The initial guess for one scenario, and the scales of its cost and constraints.

Both come from two replays: with every control at rest, and under the starting plan. The
constants are empirical:

    _RUNAWAY        a start has diverged if the population grows, or a bound is exceeded, this much
    _MAX_RETREATS   how often a start that cannot be integrated is moved towards rest
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..integrate.rollout import Rollout
from ..model.stacked import as_matrix
from ..runtime.trees import pick, vector
from .interface import Numbers, Scenario, Setup, Sizes
from .nlp import Box
from .transcription import Transcription

_RUNAWAY, _MAX_RETREATS = 1e3, 8


class Start(NamedTuple):
    """One scenario's grid and starting plan. `strength` and `duration` fill in its NaNs."""

    grid: Any  # (intervals + 1,) fractions of the horizon; it may end in empty intervals
    controls: Any  # (intervals, controls)
    end: Any  # of a free horizon
    strength: Any  # (intervals, controls): 0 is the bound nearer to rest, and 1 the other
    duration: Any  # of a free horizon, and of decisions: 0 is the least, and 1 the most
    relative_mu: Any  # the first barrier parameter: small to stay near the start
    decisions: Any = None  # those declared; by default, their values in the scenario
    fixed: Any = None  # (controls,): 1 for each control that has to stay as it is given

    @classmethod
    def at(cls, grid: Any, controls: Any, end: Any, relative_mu: Any) -> "Start":
        return cls(grid, controls, end, np.full(controls.shape, 0.5), 0.5, relative_mu)


class InitialGuess(NamedTuple):
    numbers: Numbers
    initial: Array  # of the states
    box: Box
    decisions: Array  # (intervals, decisions)
    reference: Array  # a typical size of the cost
    valid: Array
    initial_violation: Array  # the largest at time 0 that no control can change
    input_times: Array


def bounds(sizes: Sizes, scenario: Scenario, setup: Setup) -> tuple[Array, Array]:
    """The lowest and the highest value of each decision."""
    unbounded = jnp.full(sizes.epigraph, jnp.inf)
    low = [setup.low, -unbounded, setup.declared[0], *[scenario.earliest_end] * sizes.free_horizon]
    high = [setup.high, unbounded, setup.declared[1], *[scenario.horizon] * sizes.free_horizon]
    return vector(low), vector(high)


def initial_guess(ocp: Transcription, scenario: Scenario, start: Start) -> InitialGuess:
    """Replay the plan at rest and the starting plan, and take the scales from them.

    The first cost is capped at 1e4 times the second, since unchecked growth can make it enormous.
    """
    sizes, setup, end = ocp.sizes, ocp.setup(scenario), scenario.horizon
    low, high, rest = setup.low, setup.high, setup.rest
    position = jnp.where(high - rest >= rest - low, start.strength, 1 - start.strength)
    guess = jnp.where(jnp.isnan(start.controls), low + position * (high - low), start.controls)
    if (earliest := scenario.earliest_end) is not None:
        default = earliest + start.duration * (end - earliest)
        end = jnp.clip(jnp.where(jnp.isnan(start.end), default, start.end), earliest, end)
    given = ~jnp.isnan(start.controls).all()
    least, most, declared = setup.declared
    if start.decisions is not None:
        default = least + start.duration * (most - least)
        declared = jnp.where(jnp.isnan(start.decisions), default, start.decisions)
    declared, fixed = jnp.clip(declared, least, most), start.fixed is not None and start.fixed > 0

    def replay(controls: Array) -> Rollout:
        return ocp.replay(scenario, start.grid * end, jnp.where(fixed, guess, controls), declared)

    at_rest, tried, controls = _safeguard(sizes, replay, setup, jnp.clip(guess, low, high), given)

    def typical(of_rest: Array, of_start: Array) -> Array:
        size = jnp.maximum(jnp.where(jnp.isfinite(of_rest), of_rest, 0), of_start)
        return jnp.where(size > 0, size, 1.0)

    peaks = np.flatnonzero([kind == "peak" and not sizes.restoration for kind in sizes.terms])
    peak_scales = typical(jnp.abs(at_rest.terms[peaks]), jnp.abs(tried.terms[peaks]))
    of_rest, of_start = (jnp.sum(jnp.abs(summary.terms)) for summary in (at_rest, tried))
    of_rest = jnp.where(of_start > 0, jnp.minimum(of_rest, 1e4 * of_start), of_rest)
    reference = typical(of_rest, of_start)
    # The values and the widths of the decisions that are made once.
    values, widths = [tried.terms[peaks]], [peak_scales]
    if sizes.restoration:
        worst = jnp.max(tried.violations, initial=-1)
        values, widths, reference = [worst], [1 + jnp.abs(worst)], jnp.ones(())
    values, widths = [*values, declared], [*widths, jnp.where(most > least, most - least, 1)]
    if sizes.free_horizon:
        values, widths = [*values, end], [*widths, scenario.horizon]
    widths = [jnp.where(high > low, high - low, 1), *widths]
    violations = setup.unavoidable / tried.scales
    return InitialGuess(
        Numbers(scenario, setup.prepared, tried.scales, peak_scales, smoothing=jnp.zeros(())),
        setup.initial,
        Box(
            *bounds(sizes, scenario, setup), vector(widths), jnp.where(fixed, jnp.inf, setup.start)
        ),
        jnp.concatenate([controls, jnp.tile(vector(values), (len(controls), 1))], 1),
        reference,
        tried.finite,
        jnp.max(jnp.where(violations > 0, violations, 0), initial=0),
        setup.input_times,
    )


class _Summary(NamedTuple):
    """Of one rollout."""

    terms: Array
    scales: Array
    violations: Array
    effort: Array
    finite: Array
    runaway: Array

    @classmethod
    def of(cls, run: Rollout) -> "_Summary":
        largest = jnp.max(jnp.abs(as_matrix(run.states)), -1)
        growth = jnp.where(largest[0] > 0, jnp.max(largest) / largest[0], 0)
        violations = vector(run.violations)
        runaway = jnp.maximum(growth, jnp.max(violations, initial=0))
        return cls(
            vector(run.terms), vector(run.sizes), violations, run.effort, run.finite, runaway
        )


def _safeguard(
    sizes: Sizes, replay: Callable[[Array], Rollout], setup: Setup, guess: Array, given: Array
) -> tuple[_Summary, _Summary, Array]:
    """Replay rest + factor * (guess - rest), for the factors 0 and 1, and others if need be.

    With loose bounds the middle of a range can be very stiff, and the factor is divided by 8. If
    the epidemic diverges under a default start, Newton's method would lower the cost only by a
    factor e a step, so 1.9 is tried. Returns both summaries, and the chosen controls.
    """
    rest, zero = setup.rest, jnp.zeros(())

    def attempt(carry: Any) -> Any:
        k, factor, at_rest, best = carry
        controls = jnp.clip(rest + factor * (guess - rest), setup.low, setup.high)
        run = replay(controls)
        tried, applied = _Summary.of(run), as_matrix(run.controls) if run.controls else guess
        at_rest = pick(k == 0, tried, at_rest)
        usable = tried.finite & (given | (tried.effort <= 4 * (at_rest.effort + len(guess))))
        rejected = (factor > 1) & ~(usable & (tried.runaway < best[0].runaway / 10))
        best = pick(rejected, best, (tried, applied))
        further = (factor == 1) & ~given & (tried.runaway > _RUNAWAY)
        done = (factor > 1) | (usable & ~further) | (k > _MAX_RETREATS)
        following = jnp.where(done, jnp.nan, jnp.where(usable, 1.9, factor / 8))
        return k + 1, jnp.where(k == 0, 1.0, following), at_rest, best

    terms, constraints = jnp.zeros(len(sizes.terms)), jnp.zeros(len(sizes.constraints))
    blank = _Summary(terms, constraints, constraints, zero, zero > 0, zero)
    first = (jnp.array(0), jnp.where(setup.valid, zero, jnp.nan), blank, (blank, guess))
    *_, at_rest, best = lax.while_loop(lambda carry: ~jnp.isnan(carry[1]), attempt, first)
    return at_rest, *best
