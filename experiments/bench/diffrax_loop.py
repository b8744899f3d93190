"""Diffrax without epijax: `diffeqsolve` under `vmap`, with its default adjoint.

The state is a tuple of scalars, which is quicker under `vmap` than one array.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from .report import cores
from .svir import INITIAL, INTERVALS, LENGTH, TIME, Runs, rates

_BLOCK = 256


def _begin(trajectories: bool) -> tuple:
    """The cost does not depend on R, so R is carried only when it is asked for."""
    S, V, I, R = map(jnp.asarray, INITIAL)
    return S, V, I, R if trajectories else None, jnp.zeros(())


def _field(y: tuple, u: jax.Array, p: jax.Array) -> tuple:
    slopes = rates(*(0.0 if x is None else x for x in y[:4]), u, tuple(p))
    return tuple(None if x is None else slope for x, slope in zip(y, slopes, strict=True))


def whole(p: jax.Array, plan: jax.Array, trajectories: bool = False) -> Runs:
    """One adaptive solve that is told of the jumps. At this tolerance it rejects no step."""

    def field(t: jax.Array, y: tuple, p: jax.Array) -> tuple:
        return _field(y, plan[jnp.minimum(t // LENGTH, INTERVALS - 1).astype(int)], p)

    control = diffrax.PIDController(rtol=1e-5, atol=1e-8)
    path = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        0.0,
        TIME[-1],
        LENGTH,
        _begin(trajectories),
        p,
        stepsize_controller=diffrax.ClipStepSizeController(control, jump_ts=TIME[1:-1]),
        saveat=diffrax.SaveAt(ts=TIME) if trajectories else diffrax.SaveAt(t1=True),
        max_steps=2 * INTERVALS,  # the adjoint's memory grows with it
        throw=False,
    ).ys
    return Runs(path[4][-1], jnp.stack(path[:4]) if trajectories else None)


def by_interval(p: jax.Array, plan: jax.Array, trajectories: bool = False) -> Runs:
    """A scan over the intervals, each a solve of one fixed step."""
    term = diffrax.ODETerm(lambda t, y, args: _field(y, *args))

    def cross(y: tuple, u: jax.Array) -> tuple[tuple, Any]:
        ends = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0.0, LENGTH, LENGTH, y, (u, p), max_steps=1, throw=False
        ).ys
        y = jax.tree.map(lambda end: end[0], ends)
        return y, jnp.stack(y[:4]) if trajectories else None

    last, path = jax.lax.scan(cross, _begin(trajectories), plan)
    return Runs(last[4], jnp.vstack([jnp.array(INITIAL), path]).T if trajectories else None)


def at_once(one: Callable[..., Any]) -> Callable[..., Any]:
    """`one(p, plan)` for every row of a table, with the results on the host."""
    many = jax.jit(jax.vmap(one, in_axes=(0, None)))
    return lambda table, plan: jax.tree.map(np.asarray, jax.block_until_ready(many(table, plan)))


def in_blocks(one: Callable[..., Any]) -> Callable[..., Any]:
    """As `at_once`, but on a CPU in blocks that fit the cache, from a thread on each core."""
    many = at_once(one)

    def run(table: np.ndarray, plan: np.ndarray) -> Any:
        if len(table) <= _BLOCK or jax.default_backend() != "cpu":
            return many(table, plan)
        blocks = np.resize(table, (-(-len(table) // _BLOCK), _BLOCK, table.shape[1]))
        first = many(blocks[0], plan)  # alone, so that it is compiled only once
        with ThreadPoolExecutor(cores()) as threads:
            others = list(threads.map(lambda block: many(block, plan), blocks[1:]))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(table)], first, *others)

    return run
