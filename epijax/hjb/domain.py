"""Choose the range and the grading of each axis from rollouts of random bang-bang controls.

The margins and thresholds in this module are empirical.

Constants:
    _ROLLOUTS: From each initial state. Of these, 16 never switch and 32 switch once.
    _MAX_STEPS: A model that needs more to reach a finite horizon is too stiff.
    _INFINITE_STEPS: The length of a rollout on an infinite horizon.
    _MIN_FLOOR: The least positive node of a graded axis, relative to its top.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..errors import InputError
from ..model.time_grid import has_started
from ..runtime.fused import as_kernel
from ..runtime.xla import compiled
from .grid import AxisRange
from .system import STEP_FACTOR, ReducedSystem, can_invade, inputs_of

_ROLLOUTS = 96
_MAX_STEPS = 20_000
_INFINITE_STEPS = 1000
_MIN_FLOOR = 1e-30


class StateExtremes(NamedTuple):
    """Of each state, over one rollout."""

    low: Any
    high: Any
    least: Any  # of its positive values
    rise: Any  # the largest factors by which it grew and shrank
    fall: Any
    invades: Any = False


def choose_domain(
    system: ReducedSystem, starts: np.ndarray, ranges: Mapping[str, Any], infinite: bool
) -> tuple[list[AxisRange], tuple[str, ...]]:
    """A range for each state, and the states that some rollout takes out of their range.

    A state that never rises gets little margin above it. Beyond the bound of a state constraint
    there is a margin, so that the violation crosses zero inside the grid. An axis is graded if
    its state can invade, both rises and falls tenfold, or has a bound far below its top. On an
    infinite horizon its floor is so low that staying there for ever costs almost nothing.
    """
    explored, finished = jax.tree.map(np.asarray, _explore(infinite, system, starts))
    if not finished.all():
        raise InputError(
            "the model is too stiff for value_function: its fastest rate needs over "
            f"{_MAX_STEPS} steps to reach the horizon. Remove the fastest compartment, or use "
            "optimize with several starts."
        )
    axis_ranges, truncated = [], []
    for i, name in enumerate(system.states):
        extremes = StateExtremes(*(np.asarray(values[..., i], float) for values in explored))
        low, high = extremes.low.min(), extremes.high.max()
        anchor, side = _active_bound(system, i, starts[0], low, high)
        margin = 0.15 * (high - low) or 0.1 * abs(high) or 1.0
        signed = low < 0 and system.is_signed(name)
        low = low if signed else max(low, 0.0)
        bottom = low - margin if signed or low - margin > 0.25 * high else 0.0
        top = high + (margin if high > starts[:, i].max() or high == low else 0.1 * margin)
        if side > 0 and anchor > bottom:
            high = min(high, anchor)
            top = min(top, max(anchor + 0.5 * (anchor - bottom), starts[:, i].max()))
        if side < 0 and anchor < top:
            low = max(low, anchor)
            room = 0.0 if anchor == 0 else 0.2 * (top - anchor)
            bottom = max(bottom, min(anchor - room, starts[:, i].min()))
        bottom, top = ranges.get(name, (bottom, top))
        wide_range = extremes.rise.max() > 10 and extremes.fall.max() > 10
        tiny = 0 < anchor < top / 30
        floor = None
        if (extremes.invades.any() or wide_range or tiny) and 0 <= bottom < top / 10:
            small = min([top, *starts[starts[:, i] > 0, i], *[anchor] * bool(tiny)])
            least = min(extremes.least.min(), small)
            floor = min(1e-13 * top, 1e-7 * small) if infinite else least / 3
            bottom, floor = 0.0, max(min(floor, 1e-2 * top), _MIN_FLOOR * top)
        slack = 1e-3 * (top - bottom)
        if low < bottom - slack or high > top + slack:
            truncated.append(name)
        axis_ranges.append(AxisRange(bottom, top, floor, None if np.isnan(anchor) else anchor))
    return axis_ranges, tuple(truncated)


def _active_bound(system: ReducedSystem, i: int, x: Any, low: float, high: float) -> Any:
    """The value at which a constraint on state i alone becomes active, or NaN, and its side.

    The side is 1 for an upper bound along the path, -1 for a lower one, and otherwise 0.
    """
    model, rest = system.model, system.setting("rest")
    moving = {*model.compartments, *model.controls, "t"}
    for constraint in model.constraints_of("path") + model.constraints_of("terminal"):
        if inputs_of(model, constraint) & moving != {system.states[i]}:
            continue
        width = high - low
        ends = np.array([min(low, 0.0) - 1e-3 * width, high + 0.2 * width])
        for _ in range(3):
            line = np.linspace(ends[0], ends[1], 1001)
            state: Any = tuple(line if j == i else value for j, value in enumerate(x))
            violation = np.asarray(constraint.excess(system.scope(state, rest, 0.0)))
            if len(crossings := np.flatnonzero(np.diff(violation > 0))) != 1:
                break
            ends, (a, b) = (values[crossings[0] :][:2] for values in (line, violation))
        else:
            root = float(ends[0] + (ends[1] - ends[0]) * a / (a - b))
            root = 0.0 if abs(root) < 1e-15 * width else root
            if np.isfinite(root):
                return root, (constraint.kind == "path") * (1 if b > a else -1)
    return np.nan, 0


def _explore_all(infinite: bool, system: ReducedSystem, starts: Array) -> Any:
    """The extremes by initial state and rollout, and whether each rollout reached its end.

    Each control is at one bound, except between two random times when it is at the other.
    """
    (low, high, rest), first = system.control_range, system.setting("start")
    random = np.random.default_rng(0).random
    raised = random((_ROLLOUTS, len(low))) < 0.5
    times = np.sort(random((_ROLLOUTS, 2, len(low))) ** 2, axis=1)
    times[:16], raised[0], raised[1] = 0, False, True
    times[16:48, 1] = np.inf
    horizon, most = system.problem.horizon, _INFINITE_STEPS if infinite else _MAX_STEPS
    unsigned = np.array([not system.is_signed(name) for name in system.states])

    def rollout(start: Array, raised: Any, times: Any) -> tuple[StateExtremes, Any]:
        def advance(carry: Any) -> Any:
            count, t, x, extremes, _ = carry
            progress = 4 * count / most if infinite else t / horizon
            u = jnp.where(raised ^ ((times[0] <= progress) & (progress < times[1])), high, low)
            u = jnp.where(has_started(t, first), u, rest)
            size = jnp.maximum(jnp.abs(start).sum(), jnp.abs(x).sum())
            speed = jnp.abs(jnp.stack(system.vector_field(tuple(x), u, t))).sum() / (size + 1e-30)
            length = STEP_FACTOR / jnp.maximum(system.rate(tuple(x), u, t), 20 * speed * (size > 0))
            length = jnp.minimum(length, horizon if infinite else horizon / 200)
            length = length if infinite else jnp.minimum(length, horizon - t)
            after = jnp.stack(system.step(tuple(x), u, t, length)[0])
            x = jnp.where(jnp.isfinite(after).all(), after, x)
            positive = x > 0
            extremes = StateExtremes(
                jnp.minimum(extremes.low, x),
                jnp.maximum(extremes.high, x),
                jnp.minimum(extremes.least, jnp.where(positive, x, jnp.inf)),
                jnp.maximum(extremes.rise, x / extremes.least),
                jnp.maximum(extremes.fall, jnp.where(positive, extremes.high / x, 1)),
            )
            ended = ~jnp.isfinite(after).all() | (unsigned & (x < -1e-9 * size)).any()
            ended |= False if infinite else t + length >= horizon * (1 - 1e-6)
            return count + 1, t + length, x, extremes, ended

        ones, least = jnp.ones_like(start), jnp.where(start > 0, start, jnp.inf)
        initial = (0, jnp.zeros(()), start, StateExtremes(start, start, least, ones, ones), False)
        *_, extremes, ended = lax.while_loop(lambda c: (c[0] < most) & ~c[-1], advance, initial)
        invades = can_invade(system, tuple(extremes.high), jnp.where(raised, high, low), 0.0)
        return extremes._replace(invades=invades), ended | infinite

    from_one = jax.vmap(as_kernel(rollout), (None, 0, 0))
    return jax.vmap(lambda start: from_one(start, raised, times))(starts)


_explore = compiled(_explore_all, static=1)
