"""Jumps whose times are decisions, such as the first day of a lockdown.

A peak often lies at such a jump, between two nodes of the mesh, where the optimiser could hide it.
So each step also imposes its inequalities at its nearest point to the jump. That point moves
continuously with the decision, also from one step into the next, and so does the merit function.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..integrate.extrema import path_values
from ..integrate.step import ControlInterval
from ..integrate.switched_field import Rates, SwitchedField
from ..model.model import Model, Scalars
from ..model.smoothing import SMOOTHING
from ..runtime.trees import parts_like, vector


def _rates(interval: ControlInterval, like: Scalars, decisions: tuple[str, ...] = ()) -> Rates:
    """All that can put a corner in a path. Any `decisions` follow the state in its vector."""
    size = sum(map(jnp.size, like))

    def rates(elapsed: Array, x: Array) -> Array:
        exact = {name: v for name, v in interval.parameters.items() if name != SMOOTHING}
        own = interval._replace(parameters=exact | dict(zip(decisions, x[size:], strict=True)))
        scope = own.scope(elapsed, parts_like(x[:size], like))
        return vector([*own.vector_field(scope), *path_values(own.model, scope)])

    return rates


def chosen_switches(
    model: Model, carried: tuple[str, ...], is_aligned: bool = False
) -> tuple[int, ...]:
    """The indices of the switches that depend on the time and a decision, and on no compartment.

    If the mesh `is_aligned` with the inputs, their jumps are no switches.
    """
    if not model.has_chosen_dates:
        return ()
    with jax.core.eval_context():
        one, names = jnp.ones(()), (*model.parameters, *model.previous_names)
        numbers = dict.fromkeys(names, one)
        numbers |= {own.key: jnp.ones(own.shape) for own in model.series.values()}
        numbers |= model.input_pieces(numbers, jnp.array(0)) if is_aligned else {}
        controls, like = (model.pack(jnp.ones(len(own))) for own in (model.controls, carried))
        interval = ControlInterval(model, carried, numbers, controls, one, one)
        held, moving = (
            SwitchedField(_rates(interval, like, own), len(carried) + len(own))
            for own in ((), model.decisions)
        )
    timed = [k for k, is_timed in enumerate(held.is_timed) if is_timed]
    if moving.count != held.count:  # some switches read the decisions alone
        return tuple(timed)
    return tuple(k for k in timed if not moving.is_timed[k])


def nearest_to_switches(interval: ControlInterval, x: Scalars, which: tuple[int, ...]) -> Array:
    """For each of those switches, the elapsed time in `interval` that is nearest to it.

    It is exact if the switch's margin is linear in time.
    """
    field, point = SwitchedField(_rates(interval, x), sum(map(jnp.size, x))), vector(x)
    start = field.natural(0.0, point)
    end = field.on_time(interval.length, point, start.natural)
    first, last = (at.margins[:, np.array(which)] for at in (start, end))
    crosses = last < 0
    shares = jnp.where(crosses, first / jnp.where(crosses, first - last, 1), 1).min(0)
    is_past = (last > first).any(0) & ~(last < first).any(0)
    return jnp.where(is_past, 0, shares) * interval.length
