"""`Threshold`: a feedback rule in tiers, which may remember its tier and what it has seen."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..checks import check_int, is_number
from ..configuration import is_traced, rounding
from ..errors import InputError
from ..model.model import Scope
from ..model.policy import Recurrent
from ..model.problem import Problem
from ..model.time_grid import controls_at
from ..runtime.trees import at as row_at
from .bounded import Bounded, Names, PolicyTraits, controls_and_ends, nearest
from .feedback import observed_names, read_observed, uncontrolled


class _Stretch(NamedTuple):
    """Of a control with levels."""

    value: Array
    since: Array
    switches: Array


class _Memory(NamedTuple):
    exceeded: Array  # for each threshold, 0 or 1; in between if softened
    since: Array  # the last change of tier
    readings: Array  # at the latest grid times, the newest first
    read: Array  # the grid point of the newest, or -1 before the first
    stretches: dict[str, _Stretch]


class Threshold(Bounded, Recurrent):
    """A rule in tiers: the controls depend on how many thresholds an observed quantity exceeds.

        u = level_k   where   threshold_k < observed <= threshold_k+1

    The rule is evaluated at the start of each control interval. `tune` smooths the jumps to get
    gradients, and then adjusts and verifies the hard rule, which is what it returns. A control
    with `levels` gets the nearest one, and keeps its `min_duration` and `max_switches`.

    Args:
        problem: Gives the bounds of the controls.
        observe: A name or an expression, of the time, compartments and parameters.
        tiers: The number of thresholds. By default 1, or the length of `at`.
        at: The initial thresholds; each keeps its sign. By default they divide the range that
            the quantity covers without intervention.
        controls: The controls to set; all by default. The others keep their rest values.
        release: For hysteresis, a lower value for each of `at`. A threshold counts as exceeded
            until the quantity falls to this. It is tuned too.
        min_duration: The least time between two changes of tier. A run begins in the lowest.
        delay: The age of what the rule sees, rounded up to whole control intervals. Until then
            it sees the initial value.

    Example:
        Before tuning, the levels rise from 10% to 90% of the highest vaccination rate, 0.01.

        >>> import epijax as ej
        >>> rule = ej.policies.Threshold(ej.models.sir_icu(), "I", at=0.002)
        >>> [round(float(rule({"I": prevalence})["v"]), 4) for prevalence in (0.001, 0.003)]
        [0.001, 0.009]
    """

    traits: ClassVar = PolicyTraits(is_feedback=True, is_discontinuous=True)
    may_switch_in_time: ClassVar[bool] = False
    observe: str = eqx.field(static=True)
    first: Array  # the thresholds before tuning
    softness: Array  # the width of a jump, relative to its threshold; 0 is the hard rule
    min_duration: float = eqx.field(static=True, default=0.0)
    delay: float = eqx.field(static=True, default=0.0)

    def __init__(
        self,
        problem: Problem,
        observe: str,
        tiers: int | None = None,
        *,
        at: float | Sequence[float] | None = None,
        controls: Names = None,
        release: float | Sequence[float] | None = None,
        min_duration: float = 0,
        delay: float = 0,
    ) -> None:
        self.controls, self.ends = controls_and_ends(problem, controls)
        if not isinstance(observe, str):
            raise InputError(
                f'observe: expected a name or an expression, such as "I", not {observe!r}.'
            )
        self.observe, self.decisions = observed_names(problem, [observe])[0], None
        self.min_duration = _duration(problem, "min_duration", min_duration)
        self.delay = _duration(problem, "delay", delay)
        self.first = _spaced(problem, observe, tiers) if at is None else _given(at, tiers)
        self.softness, count = jnp.zeros(()), len(self.first)
        rising = np.linspace(0.1, 0.9, count + 1)[:, None] * np.ones(len(self.controls))
        self.shares = {"levels": self.on_levels(problem, jnp.asarray(rising, float))}
        self.weights = {"shifts": jnp.zeros(count)}
        if release is not None:
            self.shares["releases"] = _release_shares(release, None if at is None else self.first)

    @property
    def thresholds(self) -> Array:
        """The thresholds, in rising order."""
        return jnp.sort(lax.stop_gradient(self.first) * jnp.exp(self.weights["shifts"]), -1)

    @property
    def releases(self) -> Array:
        """The value to which the quantity must fall for each threshold to be lifted."""
        if "releases" not in self.shares:
            return self.thresholds
        thresholds = self.thresholds
        return jnp.sort(thresholds - (1 - self.share("releases")) * jnp.abs(thresholds), -1)

    @property
    def levels(self) -> dict[str, Array]:
        """The value of each control below the first threshold, and above each threshold."""
        return self.at_strength(self.share("levels"))

    def softened(self, softness: Any) -> Self:
        """A copy whose jumps are ramps, `softness` times their thresholds wide, for gradients.

        It ignores minimum durations, and the levels of the controls.
        """
        return eqx.tree_at(lambda rule: rule.softness, self, jnp.asarray(softness, float))

    def __call__(self, now: Mapping[str, Array]) -> dict[str, Array]:
        return self._controls(self._exceeds(read_observed(now, [self.observe])[0], self.thresholds))

    def _exceeds(self, seen: Array, edges: Array) -> Array:
        softness, beyond = lax.stop_gradient(self.softness), (seen - edges) / abs(self.thresholds)
        ramp = jax.nn.sigmoid(beyond / jnp.where(softness > 0, softness, 1))
        return jnp.where(softness > 0, ramp, beyond > 0)

    def _controls(self, exceeded: Array) -> dict[str, Array]:
        levels = self.share("levels")
        rises = (part * (levels[k + 1] - levels[k]) for k, part in enumerate(exceeded))
        strength = sum(rises, levels[0])
        # Unevenly wide ramps can cross, and overshoot a little.
        strength = jnp.where(strength > 1, 1, jnp.where(strength < 0, 0, strength))
        return self.at_strength(strength)

    def readings_needed(self, problem: Problem) -> int | None:
        if not self.delay or is_traced(problem.horizon):
            return None
        step = float(np.min(problem.horizon)) / problem.intervals
        return math.ceil(self.delay / step) + 1 if step > self.delay / problem.intervals else None

    def first_memory(self, problem: Problem, readings: int) -> _Memory | None:
        zero = jnp.zeros(())
        stretches = {
            spec.name: _Stretch(zero, zero - jnp.inf, zero)
            for spec in problem.model.level_specs
            if spec.name in self.controls
        }
        if not (stretches or self.delay or self.min_duration or "releases" in self.shares):
            return None
        seen = jnp.zeros(readings if self.delay else 1)
        return _Memory(jnp.zeros(len(self.first)), zero - jnp.inf, seen, zero - 1, stretches)

    def step(
        self, problem: Problem, t: Array, now: Mapping[str, Array], memory: _Memory
    ) -> tuple[dict[str, Array], _Memory]:
        seen, readings = read_observed(now, [self.observe])[0], memory.readings
        interval = problem.horizon / problem.intervals
        near = max(1e-9, 4 * rounding() * problem.intervals)  # of an interval
        point, is_first = jnp.floor(t / interval + near), memory.read < 0
        if self.delay:
            shifted = jnp.where(is_first, seen, jnp.concatenate([seen[None], readings[:-1]]))
            readings = jnp.where(point > memory.read, shifted, readings)
            age = jnp.minimum(jnp.ceil(self.delay / interval - near), len(readings) - 1)
            seen = row_at(readings, age.astype(jnp.int32))
        before, is_hard, late = memory.exceeded, self.softness <= 0, t + near * interval
        exceeded = self._exceeds(seen, before * self.releases + (1 - before) * self.thresholds)
        exceeded = jnp.where(is_hard & (late < memory.since + self.min_duration), before, exceeded)
        since = jnp.where((exceeded != before).any(), t, memory.since)

        chosen, stretches = self._controls(exceeded), {}
        model, scope = problem.model, Scope(problem.model, problem.parameters)
        for spec in (spec for spec in model.level_specs if spec.name in memory.stretches):
            name, old = spec.name, memory.stretches[spec.name]
            wanted = controls_at(problem, t, chosen)[model.controls.index(name)]
            wanted = nearest(wanted, [scope.of(level) for level in spec.levels])
            changes = (wanted != old.value) & (late >= old.since + scope.of(spec.min_duration))
            if spec.max_switches is not None:
                changes &= old.switches < scope.of(spec.max_switches)
            value, changes = jnp.where(changes | is_first, wanted, old.value), changes & ~is_first
            stretches[name] = _Stretch(
                value, jnp.where(changes, t, old.since), old.switches + changes
            )
            chosen[name] = jnp.where(is_hard, value, chosen[name])
        return chosen, _Memory(exceeded, since, readings, point, stretches)

    def on_levels(self, problem: Problem, strengths: Array) -> Array:
        """`strengths`, of which each that sets a control with levels is moved to the nearest."""
        scope = Scope(problem.model, problem.parameters)
        for spec in (spec for spec in problem.model.level_specs if spec.name in self.controls):
            k = self.controls.index(spec.name)
            weak, full = self.ends[:, k]
            span = jnp.where(full == weak, 1, full - weak)
            own = [(scope.of(level) - weak) / span for level in spec.levels]
            strengths = strengths.at[:, k].set(nearest(strengths[:, k], own))
        return strengths


def _duration(problem: Problem, key: str, given: Any) -> float:
    if is_traced(given) or not is_number(given) or not 0 <= given < math.inf:
        raise InputError(f"{key}: expected a length of time, 0 or more, such as 7; got {given!r}.")
    if not is_traced(problem.horizon) and given > problem.horizon:
        raise InputError(f"{key}: {given:g} is longer than time.horizon. Change either.")
    return float(given)


def _release_shares(release: Any, first: Array | None) -> Array:
    """How near each release is to its threshold: 1 at it, and 0 its whole size below it."""
    if first is None:
        raise InputError("release: it needs thresholds. Give both, as in at=0.05, release=0.02.")
    try:
        given = jnp.atleast_1d(jnp.asarray(release, float))
    except (TypeError, ValueError):
        given = jnp.zeros(0)
    if given.shape == first.shape:
        shares = 1 - (jnp.sort(first) - jnp.sort(given)) / jnp.abs(jnp.sort(first))
        if is_traced(shares) or np.all((shares >= 0) & (shares <= 1)):
            return shares
    raise InputError(
        "release: expected a value for each threshold, below it by at most its size, as in "
        f"at=0.05, release=0.02; got {release!r}."
    )


def _spaced(problem: Problem, observe: str, tiers: int | None) -> Array:
    count = check_int("tiers", 1 if tiers is None else tiers, 1, 20)
    values = uncontrolled(problem, (observe,))
    low, high = values.min(), values.max()
    spaced = low + (high - low) * np.arange(1, count + 1) / (count + 2)
    return jnp.where(spaced == 0, 1e-3 * (high - low) + (high == low), spaced)


def _given(at: Any, tiers: int | None) -> Array:
    try:
        first = jnp.atleast_1d(jnp.asarray(at, float))
    except (TypeError, ValueError):
        first = jnp.zeros(1)
    valid = is_traced(first) or np.all(np.isfinite(first) & (first != 0))
    if first.ndim != 1 or not len(first) or not valid:
        raise InputError(
            f"at: expected finite thresholds other than 0, such as [0.05]; got {at!r}."
        )
    if tiers not in (None, len(first)):
        raise InputError(f"at: there are {len(first)} thresholds for {tiers} tiers. Drop tiers.")
    return first
