"""A process on each core, for the peers that take one scenario at a time."""

import functools
import multiprocessing
import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from typing import Any
from unittest import mock

from .report import Missing, cores

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Fatrop can loop for ever once an iterate is not a number.
_PATIENCE, _PATIENCE_EACH = 60.0, 0.2  # seconds
_solver: Any = None


def _start(make: Callable[..., Any], arguments: tuple, started: Any) -> None:
    global _solver
    _solver = make(*arguments)
    started.release()


def _solve(row: Any) -> Any:
    return _solver.solve(row)


class Workers:
    """Each process makes its solver once, as `make(*arguments)`, and then solves rows with it."""

    def __init__(self, make: Callable[..., Any], *arguments: Any) -> None:
        context = multiprocessing.get_context("spawn")
        started = context.Semaphore(0)
        with mock.patch.dict(os.environ, _ONE_THREAD):
            self._pool = context.Pool(cores(), _start, (make, arguments, started))
        deadline = time.monotonic() + _PATIENCE
        if not all(started.acquire(timeout=deadline - time.monotonic()) for _ in range(cores())):
            self.close()
            raise Missing("its processes did not start")

    def solve(self, rows: Sequence[Any]) -> list[Any]:
        chunk = min(max(len(rows) // (16 * cores()), 1), 16)
        try:
            waiting = self._pool.map_async(_solve, rows, chunk)
            return waiting.get(_PATIENCE + _PATIENCE_EACH * len(rows))
        except multiprocessing.TimeoutError:
            self.close()
            raise Missing("a solve never ended") from None

    def close(self) -> None:
        self._pool.terminate()


def on_demand(stack: ExitStack, *arguments: Any) -> Callable[[], Workers]:
    """Workers that start on first use. Like importing JAX, that is no part of a build's time."""
    return functools.cache(lambda: stack.enter_context(closing(Workers(*arguments))))
