"""`sweep`: one verb over many scenarios."""

import contextlib
import dataclasses
import inspect
import sys
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..blocks import block_size, count_rows, map_blocks, repeat_rows, take_rows
from ..configuration import compiled, is_staging, is_traced
from ..declaration.policies import Stepwise, as_schedule
from ..declaration.problem import Problem, as_floats, with_fields
from ..declaration.pulses import as_pulses
from ..errors import InputError, suggest
from ..integration.interval import Integrator
from ..results.pulsed import simulated
from ..results.result import Result
from ..solvers.multistart import ranking
from .optimize import METHODS, TOLERANCE, as_result, check_options, optimize, solve_starts
from .scenarios import as_scenarios
from .simulate import check_problem, choose_integrator, simulate, simulate_schedule
from .starts import all_starts, is_one_each

Advance = Callable[[float], None]


def sweep(
    verb: Callable[..., Result],
    problem: Problem,
    scenarios: Any,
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
            `sobol`), a DataFrame, or the path of a table.
        progress: Show a progress bar on stderr. By default, if that is a terminal.
        block: How many scenarios are computed at once. The default suits the device.
        **options: The verb's own. A `policy` or `start` is shared by all scenarios, or comes from
            an earlier sweep and has one for each.
    """
    job = next((job for known, job in _JOBS if verb is known), None)
    if job is None:
        raise InputError("sweep takes epijax.optimize or epijax.simulate as its first argument.")
    allowed = list(inspect.signature(verb).parameters)[1:]
    for name in options.keys() - allowed:
        raise InputError(f"{name!r} is not an option of {verb.__name__}. {suggest(name, allowed)}")
    if block is not None and (not isinstance(block, int) or block < 1):
        raise InputError(f"block: expected a whole number of 1 or more, not {block!r}.")
    if is_traced((check_problem(problem), options)) or is_staging():
        raise InputError("sweep cannot be traced. Under jit or grad, use jax.vmap over the verb.")

    given = as_scenarios(scenarios, [*problem.model.settable, "horizon"])
    # A column for one group takes precedence over one for all.
    each = {own: given[name] for name in given for own in problem.model.pieces_of(name)}
    columns = as_floats(each | given)
    count, problem = count_rows(columns), as_floats(problem)
    many = repeat_rows(problem, count)
    many = with_fields(
        many,
        parameters={name: columns.get(name, same) for name, same in many.parameters.items()},
        horizon=columns.get("horizon", many.horizon),
    )
    with _progress_bar(verb.__name__, count, progress) as advance:
        result = job(problem, many, block, advance, **options)
    return dataclasses.replace(result, _varied=tuple(given))


def _optimize_all(
    problem: Problem,
    many: Problem,
    block: int | None,
    advance: Advance,
    start: Any = None,
    starts: Any = 1,
    tolerance: float = TOLERANCE,
    refine: bool = False,
    method: str = METHODS[0],
) -> Result:
    if refine or method != METHODS[0]:
        raise InputError(
            "refine and method work on one scenario at a time. Sweep first, then call "
            "optimize(plans[k].problem, start=plans[k], refine=True)."
        )
    check_options(problem, tolerance)
    each = all_starts(problem, many, start, starts)
    solved = solve_starts(many, each, tolerance, block, lambda done: advance(done / len(each)))
    if len(each) > 1:
        solved = take_rows(solved, ranking(solved, len(each))[:, 0])
    return as_result(many, solved)


def _simulate_all(
    problem: Problem,
    many: Problem,
    block: int | None,
    advance: Advance,
    policy: Any = None,
    pulses: Any = (),
    **options: Any,
) -> Result:
    integrator, own = choose_integrator(**options), is_one_each(policy, many)
    # Scenarios that share their times share one schedule, which is laid out once.
    alike = not own and np.all(many.horizon == problem.horizon)
    shared = as_schedule(problem, policy) if alike else policy
    common = (None if own else shared, as_pulses(problem, pulses))
    arrays, fixed = eqx.partition(common, eqx.is_array_like)
    leaves, structure = jax.tree.flatten(fixed)
    static = (integrator, bool(alike), structure, tuple(leaves))
    size = block or block_size(len(many.horizon), on_cpu=256, on_accelerator=65536)
    found = map_blocks(
        lambda rows, _: _simulate_block(static, arrays, *rows),
        (many, policy if own else None),
        size,
        lambda done: advance(len(done[1])),
    )
    return simulated(many, *found)


def _simulate_rows(
    static: tuple[Integrator, bool, Any, Any], arrays: Any, problems: Problem, policies: Any
) -> Any:
    integrator, alike, structure, leaves = static
    shared, pulses = eqx.combine(arrays, jax.tree.unflatten(structure, leaves))

    def one(problem: Problem, own: Stepwise | None) -> Any:
        schedule = shared if alike else as_schedule(problem, shared if own is None else own)
        result = simulate_schedule(integrator, problem, schedule.with_pulses(pulses))
        return result._run, result._code

    return jax.vmap(one)(problems, policies)


_simulate_block = compiled(_simulate_rows, static=1)
_JOBS: tuple[tuple[Any, Callable[..., Result]], ...] = (
    (optimize, _optimize_all),
    (simulate, _simulate_all),
)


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
