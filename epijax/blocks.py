"""Run a compiled function over many scenarios: in blocks of one size, on every core or device."""

import os
import queue
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from .configuration import is_double


def count_rows(tree: Any) -> int:
    return len(jax.tree.leaves(tree)[0])


def take_rows(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], tree)


def repeat_rows(tree: Any, count: int) -> Any:
    """One scenario as many, without copying it."""
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


def set_rows(store: Any, rows: np.ndarray, values: Any) -> None:
    jax.tree.map(lambda leaf, value: leaf.__setitem__(rows, value), store, values)


def workers() -> list[Any]:
    """A device for each thread. One CPU device serves a thread on every core."""
    devices = jax.local_devices()
    if len(devices) > 1 or devices[0].platform != "cpu":
        return list(devices)
    return [None] * cpu_cores()


def cpu_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def block_size(count: int, on_cpu: int, on_accelerator: int) -> int:
    """A size that fits the cache or fills the device. Few sizes occur, so few are compiled."""
    largest = on_cpu if jax.default_backend() == "cpu" else on_accelerator
    return next((size for size in (1, 8, 128, 1024) if count <= size < largest), largest)


def run_blocks(
    function: Callable[[Any, np.ndarray], Any], inputs: Any, size: int
) -> Iterator[tuple[np.ndarray, Any]]:
    """Yield the rows of each block, in order, with what `function` returns for them.

    The last block is padded with copies, and `function` is also told which rows are real.
    """
    count, double, devices = count_rows(inputs), is_double(), workers()
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in devices:
        idle.put(device)

    def work(first: int) -> tuple[np.ndarray, Any]:
        rows = np.arange(first, min(first + size, count))
        device = idle.get()
        try:
            # JAX's settings are per thread.
            with jax.enable_x64(double), jax.default_device(device):
                outputs = function(
                    take_rows(inputs, np.resize(rows, size)), np.arange(size) < len(rows)
                )
                return rows, take_rows(outputs, slice(len(rows)))
        finally:
            idle.put(device)

    pool = ThreadPoolExecutor(len(devices))
    try:
        yield from pool.map(work, range(0, count, size))
    finally:
        pool.shutdown(cancel_futures=True)


def map_blocks(
    function: Callable[[Any, np.ndarray], Any], inputs: Any, size: int, seen: Callable[[Any], None]
) -> Any:
    """What `function` returns for all rows, as NumPy arrays. `seen` is shown each block's."""
    store, count = None, count_rows(inputs)
    for rows, outputs in run_blocks(function, inputs, size):
        if store is None:
            store = jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), outputs)
        set_rows(store, rows, outputs)
        seen(outputs)
    return store
