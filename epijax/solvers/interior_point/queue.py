"""Iterate many scenarios through a few lanes: one that finishes makes room for one that waits."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Fixed = TypeVar("Fixed")
State = TypeVar("State")
Scratch = TypeVar("Scratch")

_EMPTY = -1


class _Lanes(NamedTuple):
    fixed: Any
    state: Any
    holds: Array  # the scenario in each lane
    served: Array  # how many have left the queue
    store: Any  # every scenario's state, with the scenarios first


def iterate_in_turn(
    advance: Callable[[Fixed, State, Scratch], tuple[State, Scratch]],
    prepare: Callable[[Fixed, State], Scratch],
    is_running: Callable[[State], Array],
    fixed: Fixed,
    state: State,
    width: int,
) -> State:
    """Apply `advance` until no scenario is running, to `width` of them at a time.

    Scenarios lie along the last axis. `advance` must leave a finished one as it is. It also
    gets the scratch space that `prepare` makes, which belongs to no scenario.
    """
    running = is_running(state)
    if len(running) <= width:
        return lax.while_loop(
            lambda now: jnp.any(is_running(now[0])),
            lambda now: advance(fixed, *now),
            (state, prepare(fixed, state)),
        )[0]
    waiting = jnp.sum(running)
    order = jnp.argsort(~running, stable=True)
    inputs, store = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (fixed, state))

    def finished(now: _Lanes) -> Array:
        return (now.holds != _EMPTY) & ~is_running(now.state)

    def save(now: _Lanes, lane: Array) -> Any:
        return jax.tree.map(
            lambda all_, x: _put(all_, now.holds[lane], _at(x, lane, -1), 0), now.store, now.state
        )

    def swap(now: _Lanes) -> _Lanes:
        lane, more = jnp.argmax(finished(now)), now.served < waiting
        store = save(now, lane)
        # With nobody waiting, the lane takes its own finished scenario back and idles.
        scenario = jnp.where(more, order[now.served], now.holds[lane])
        fixed, state = jax.tree.map(
            lambda x, all_: _put(x, lane, _at(all_, scenario, 0), -1),
            (now.fixed, now.state),
            (inputs, store),
        )
        holds = now.holds.at[lane].set(jnp.where(more, scenario, _EMPTY))
        return _Lanes(fixed, state, holds, now.served + more, store)

    def turn(carry: tuple[_Lanes, Scratch]) -> tuple[_Lanes, Scratch]:
        state, scratch = advance(carry[0].fixed, carry[0].state, carry[1])
        now = carry[0]._replace(state=state)
        return lax.while_loop(lambda now: jnp.any(finished(now)), swap, now), scratch

    first = order[:width]
    fixed, state = jax.tree.map(lambda x: jnp.moveaxis(x[first], 0, -1), (inputs, store))
    lanes = _Lanes(
        fixed,
        state,
        holds=jnp.where(jnp.arange(width) < waiting, first, _EMPTY),
        served=jnp.minimum(waiting, width),
        store=store,
    )
    scratch = prepare(lanes.fixed, lanes.state)
    last, _ = lax.while_loop(lambda now: jnp.any(now[0].holds != _EMPTY), turn, (lanes, scratch))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), last.store)


def _at(array: Array, index: Array, axis: int) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis % array.ndim, keepdims=False)


def _put(array: Array, index: Array, value: Array, axis: int) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, axis % array.ndim)
