"""Run a compiled function over many scenarios: in blocks of one size, on every core or device."""

import collections
import contextlib
import logging
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .. import configuration
from ..configuration import cpu_cores, is_double, is_staging
from .memory import is_out_of_memory
from .sharding import Team

# Blocks queued for each thread: enough to go past a slow one, while memory stays bounded.
_AHEAD = 32
# A block of an accelerator has a size of this many significant bits, so it pads by under 1 in 16.
_SIZE_BITS = 5

_log = logging.getLogger("epijax")


def count_rows(tree: Any) -> int:
    return len(jax.tree.leaves(tree)[0])


def take_rows(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], tree)


def repeat_rows(tree: Any, count: int) -> Any:
    """One scenario as many, without copying it."""
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


def set_rows(store: Any, rows: np.ndarray | int, values: Any) -> None:
    jax.tree.map(lambda leaf, value: leaf.__setitem__(rows, value), store, values)


def workers() -> list[Any]:
    """A device for each thread. One CPU device serves a thread on every core."""
    devices = jax.local_devices()
    if len(devices) > 1 or devices[0].platform != "cpu":
        return list(devices)
    return [None] * cpu_cores()


def block_size(count: int, on_cpu: int, on_accelerator: int) -> int:
    """The size of the blocks for `count` rows, given the largest for each kind of device.

    On a CPU few sizes occur, so few are compiled. An accelerator takes the rows in equal parts.
    """
    if jax.local_device_count() > 1 and not is_staging():
        count = -(-count // jax.local_device_count())
    if not configuration.on_accelerator():
        return next((size for size in (1, 8, 128, 1024) if count <= size < on_cpu), on_cpu)
    largest = on_accelerator - on_accelerator % _spacing(on_accelerator)
    size = -(-count // -(-count // largest)) if count else 1
    return size + -size % _spacing(size)


def _spacing(size: int) -> int:
    return 1 << max(size.bit_length() - _SIZE_BITS, 0)


def map_blocks(
    function: Callable[[Any], Any],
    inputs: Any,
    size: int,
    seen: Callable[[Any], None] = lambda results: None,
    shrunk: Callable[[int], None] = lambda size: None,
) -> Any:
    """What `function` returns for all rows, as NumPy arrays. `seen` is shown each block's.

    The last block is padded with copies of its rows. If a block runs out of memory, the rows that
    are left go in blocks of half the size, and `shrunk` is told that size.
    """
    wholes, structure, count, done = None, None, count_rows(inputs), 0
    while done < count:
        try:
            with contextlib.closing(_flat_blocks(function, inputs, size, done)) as blocks:
                for rows, leaves, structure in blocks:
                    wholes = wholes or [np.empty((count, *x.shape[1:]), x.dtype) for x in leaves]
                    for whole, leaf in zip(wholes, leaves, strict=True):
                        whole[rows] = leaf
                    seen(jax.tree.unflatten(structure, leaves))
                    done = rows.stop
        except RuntimeError as error:
            if size == 1 or not is_out_of_memory(error):
                raise
            _log.warning("A block of %d scenarios ran out of memory. Trying half as many.", size)
            shrunk(size := -(-size // 2))
    return None if structure is None else jax.tree.unflatten(structure, wholes or [])


def _flat_blocks(
    function: Callable[[Any], Any], inputs: Any, size: int, start: int
) -> Generator[tuple[slice, list[np.ndarray], Any], None, None]:
    """A block can take less time than walking its pytrees, so they are flattened once."""
    columns, layout = jax.tree.flatten(inputs)
    columns = [np.asarray(column) for column in columns]
    count, double, devices = len(columns[0]), is_double(), workers()

    def work(first: int, device: Any, seat: contextlib.AbstractContextManager[None]) -> Any:
        rows = slice(first, min(first + size, count))
        real = rows.stop - first
        chosen: Any = rows if real == size else np.resize(np.arange(first, rows.stop), size)
        # JAX's settings are per thread.
        with seat, jax.enable_x64(double), jax.default_device(device):
            block = jax.tree.unflatten(layout, [column[chosen] for column in columns])
            leaves, structure = jax.tree.flatten(function(block))
            return rows, [np.asarray(leaf)[:real] for leaf in leaves], structure

    firsts, threads = range(start, count, size), len(devices)
    if len(firsts) == 1:  # starting a thread can take longer than a small block
        yield work(start, devices[0], contextlib.nullcontext())
        return
    teams: collections.deque[Team] = collections.deque(maxlen=_AHEAD + 1)
    waiting: collections.deque[Future[Any]] = collections.deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for k, first in enumerate(firsts):
            seat: contextlib.AbstractContextManager[None] = contextlib.nullcontext()
            if threads > 1 and devices[0] is not None and len(firsts) > 1:
                if k % threads == 0:
                    teams.append(Team(devices, members=min(threads, len(firsts) - k)))
                seat = teams[-1].seat(k % threads)
            waiting.append(pool.submit(work, first, devices[k % threads], seat))
            if len(waiting) >= _AHEAD * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for team in teams:  # or a member would wait for one that was cancelled
            team.disband()
        pool.shutdown()


def over_rows(function: Callable[..., Any], *rows: Any) -> Any:
    """`jax.vmap`, except that a single row keeps the branches and loops of one scenario."""
    if count_rows(rows) > 1:
        return jax.vmap(function)(*rows)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], rows)))


def scan_blocks(function: Callable[[Any], Any], inputs: Any, size: int) -> Any:
    """`map_blocks` inside traced code, so that memory does not grow with the rows.

    `lax.map(batch_size=size)` would compile `function` a second time, for the remainder.
    """
    count = count_rows(inputs)
    if count <= size:
        return function(inputs)
    rows = jnp.arange(-(-count // size) * size).reshape(-1, size) % count
    found = lax.map(lambda own: function(jax.tree.map(lambda x: x[own], inputs)), rows)
    return jax.tree.map(lambda x: x.reshape(rows.size, *x.shape[2:])[:count], found)
