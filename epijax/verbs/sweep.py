"""`sweep`: one verb over many scenarios."""

import contextlib
import dataclasses
import inspect
import sys
from collections.abc import Callable, Iterator
from typing import Any

from ..configuration import is_staging, is_traced
from ..declaration.problem import Problem, as_floats
from ..errors import InputError, suggest
from ..results.result import Result
from .jobs import JOBS, Advance
from .scenarios import as_scenarios, spread
from .simulate import check_problem


def sweep(
    verb: Callable[..., Result],
    problem: Problem,
    scenarios: Any = None,
    /,
    *,
    progress: bool | None = None,
    block: int | None = None,
    **options: Any,
) -> Result:
    """Run `optimize` or `simulate` for many scenarios, in blocks, on every core or device.

    The result has the verb's fields with a scenario axis first. Each scenario has its own
    status, and one that fails leaves the others as they are.

        plans = sweep(optimize, problem, {"beta": np.linspace(0.3, 0.5, 1000)})
        runs = sweep(simulate, problem, sobol(4096, {"beta": (0.3, 0.5)}), policy=plans[0].policy)

    Args:
        verb: `optimize` or `simulate`.
        problem: The problem, whose values hold wherever a scenario gives none.
        scenarios: A column for each parameter or `horizon`: a dict of arrays (see `grid` and
            `sobol`), a DataFrame, or the path of a table. If it is given by position, a keyword
            `scenarios` is the verb's own.
        progress: Show a progress bar on stderr. By default, if that is a terminal.
        block: How many scenarios are computed at once. The default suits the device.
        **options: The verb's own. A `policy` or `start` is shared by all scenarios, or comes from
            an earlier sweep and has one for each.
    """
    job = next((job for known, job in JOBS if verb is known), None)
    if job is None:
        verbs = " or ".join(f"epijax.{known.__name__}" for known, _ in JOBS)
        raise InputError(f"sweep takes {verbs} as its first argument.")
    if scenarios is None:
        scenarios = options.pop("scenarios", None)
    if scenarios is None:
        raise InputError("sweep needs scenarios, as in sweep(verb, problem, {'beta': [0.3, 0.4]}).")
    allowed = list(inspect.signature(verb).parameters)[1:]
    for name in options.keys() - allowed:
        raise InputError(f"{name!r} is not an option of {verb.__name__}. {suggest(name, allowed)}")
    if block is not None and (not isinstance(block, int) or block < 1):
        raise InputError(f"block: expected a whole number of 1 or more, not {block!r}.")
    if is_traced((check_problem(problem), options)) or is_staging():
        raise InputError("sweep cannot be traced. Under jit or grad, use jax.vmap over the verb.")

    given = as_scenarios(scenarios, [*problem.model.settable, "horizon"])
    problem = as_floats(problem)
    many = spread(problem, given)
    with _progress_bar(verb.__name__, len(many.horizon), progress) as advance:
        result = job(problem, many, block, advance, **options)
    return dataclasses.replace(result, _varied=tuple(given))


@contextlib.contextmanager
def _progress_bar(name: str, count: int, wanted: bool | None) -> Iterator[Advance]:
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
