"""`Job`: a verb for many scenarios at once, with its checks and its progress bar."""

import contextlib
import dataclasses
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..checks import check_int
from ..configuration import is_staging, is_traced
from ..errors import InputError
from ..model.policy import Stepwise
from ..model.problem import Problem, as_floats, check_problem
from .broadcast import Scenarios, broadcast_problem

Advance = Callable[[float], None]


class Batch(NamedTuple):
    """Scenarios that are held in memory together."""

    problem: Problem  # as it was given
    scenarios: Problem  # the same, with a scenario axis first
    varied: tuple[str, ...]
    same_horizon: bool  # as the problem's, throughout the sweep, which one chunk cannot tell
    series: bool = True  # whether anyone will read the trajectories
    each_replicate: bool = True  # or, under chance, more than the summaries
    block: int | None = None
    advance: Advance = lambda finished: None

    @classmethod
    def of(cls, problem: Problem, columns: Scenarios, **settings: Any) -> "Batch":
        settings.setdefault("same_horizon", has_same_horizon(problem, columns))
        return cls(problem, broadcast_problem(problem, columns), tuple(columns), **settings)


def has_same_horizon(problem: Problem, columns: Scenarios) -> bool:
    return bool(np.all(as_floats(columns.get("horizon", problem.horizon)) == problem.horizon))


@dataclasses.dataclass(frozen=True)
class Job:
    """What `sweep` needs to know of a verb.

    A chunk should outweigh its overhead, and take no more than seconds, since that is what an
    interruption loses.
    """

    verb: Callable[..., Any]
    run: Callable[..., Any]  # takes a `Batch`, and the verb's options by name
    chunk_on_cpu: tuple[int, int] = (8, 64)  # the fewest and the most scenarios, for each core
    chunk_on_accelerator: tuple[int, int] = (8, 64)
    has_rollout: bool = True  # it returns a `Result`, whose outputs are known in advance
    optimizes: bool = False  # it counts iterations, chooses a free horizon, and needs its series
    # From the problem, all the columns, the block and the options: further options for `run`.
    pilot: Callable[..., dict[str, Any]] | None = None


@contextlib.contextmanager
def progress_bar(name: str, count: int, wanted: bool | None) -> Iterator[Advance]:
    if not (sys.stderr.isatty() if wanted is None else wanted):
        yield lambda finished: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn(name),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(name, total=count)
        yield lambda finished: bar.advance(task, finished)


def check_batch(verb: str, problem: Any) -> Problem:
    """`check_problem`, for a verb that is driven from Python."""
    if is_traced(checked := check_problem(problem)) or is_staging():
        raise InputError(f"{verb} cannot be traced. Call it outside jit, vmap and grad.")
    return checked


def check_block(block: Any) -> int | None:
    return None if block is None else check_int("block", block, 1)


def is_one_each(policy: Any, batched: Problem) -> bool:
    """Whether `policy` has a scenario axis."""
    if not isinstance(policy, Stepwise) or policy.time.ndim != 2:
        return False
    if len(policy.time) != len(batched.horizon):
        raise InputError(
            f"there are {len(policy.time)} policies for {len(batched.horizon)} scenarios. "
            "Give one for each, or one for all, such as plans[0].policy."
        )
    return True
