"""`sweep`: one verb over many scenarios.

A plain sweep is one batch. With `keep`, `store` or `client` it runs in chunks, which are computed
here or on a cluster, and are gathered in memory or in a store.
"""

import contextlib
import dataclasses
import functools
import importlib
import inspect
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, overload

import numpy as np

from ..configuration import is_staging, is_traced
from ..errors import InputError, suggest
from ..model.policy import Feedback, Stepwise
from ..model.problem import Problem, as_floats, check_problem
from ..optimization.api import OPTIMIZE
from ..results.base import BaseResult
from ..results.dataset import Labels
from ..scenarios.columns import ScenariosLike, as_scenarios
from ..scenarios.job import Advance, Job, check_block, has_same_horizon, progress_bar
from ..simulation.batch import SIMULATE
from ..stochastic.outputs import labels_for
from ..tables.text import PathLike
from ..tuning.api import TUNE
from .chunks import MemorySink, ScenarioInputs, Selection, SweepTask
from .replicates import ReplicateSelection, StochasticDataset, count_replicates
from .result import SweepDataset
from .selection import DatasetSelection, RolloutSelection, labelled_inputs

if TYPE_CHECKING:
    from distributed import Client

JOBS = (OPTIMIZE, SIMULATE, TUNE)

_R = TypeVar("_R", bound=BaseResult)
Verb = Callable[..., _R]
Columns = ScenariosLike | None
Keep = str | Sequence[str]


@dataclasses.dataclass(frozen=True)
class SweepOptions:
    """How a sweep is run, as opposed to what it computes. `sweep` describes the fields.

    `check` is called with each chunk's whole result and the index of its first scenario, before
    any output is dropped. It may raise an error to stop the sweep.
    """

    progress: bool | None = None
    block: int | None = None
    keep: Keep | None = None
    store: PathLike | None = None
    overwrite: bool = False
    client: Any = None
    check: Callable[[Any, int], None] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "block", check_block(self.block))
        if not isinstance(self.overwrite, bool | np.bool_):
            raise InputError(f"overwrite: expected True or False, not {self.overwrite!r}.")
        if self.overwrite and self.store is None:
            raise InputError("overwrite: there is no store to replace. Name one, or drop it.")

    @property
    def kept_names(self) -> tuple[str, ...] | None:
        given = [self.keep] if isinstance(self.keep, str) else self.keep
        listed = isinstance(given, list | tuple | set) and all(isinstance(n, str) for n in given)
        if given is not None and not listed:
            raise InputError(f"keep: expected a list such as ['terms', 'I'], not {given!r}.")
        return None if given is None else tuple(given)


@overload
def sweep(
    verb: Verb, problem: Problem, scenarios: Columns = None, /, *, keep: Keep, **options: Any
) -> SweepDataset: ...
@overload
def sweep(
    verb: Verb, problem: Problem, scenarios: Columns = None, /, *, store: PathLike, **options: Any
) -> SweepDataset: ...
@overload
def sweep(
    verb: Verb[_R],
    problem: Problem,
    scenarios: Columns = None,
    /,
    *,
    keep: None = None,
    store: None = None,
    **options: Any,
) -> _R: ...
def sweep(
    verb: Verb,
    problem: Problem,
    scenarios: Columns = None,
    /,
    *,
    progress: bool | None = None,
    block: int | None = None,
    keep: Keep | None = None,
    store: PathLike | None = None,
    overwrite: bool = False,
    client: "Client | str | None" = None,
    **options: Any,
) -> BaseResult:
    """Run `optimize`, `simulate` or `tune` for each of many scenarios.

    For the scenarios θ_1, ..., θ_n, each a set of parameter values, it computes

        result[k] = verb(problem with the values θ_k, **options),    k = 1, ..., n

    in vectorised blocks, on every core or device, or on a cluster. Each scenario has its own
    status, and one that fails does not affect the others. A large sweep of `optimize` first learns
    from a sample which starts it needs. To find one policy for all the scenarios, use `tune`.

    Args:
        verb: `optimize`, `simulate` or `tune`.
        problem: The problem. Its values apply wherever the scenarios have no column.
        scenarios: A column for each parameter, `horizon` or `initial.X` that varies: a dict of
            arrays (see `grid` and `sobol`), a DataFrame, or the path of a table. If this is given
            by position, a keyword `scenarios` is passed on to the verb, as `tune` needs.
        progress: Whether to show a progress bar on stderr. By default, only on a terminal.
        block: How many scenarios are computed at once. The default suits the device.
        keep: To save memory, the only outputs to keep beside status and cost: "terms",
            "violations", "max_violation", "iterations", "compartments", "controls", "flows",
            "definitions", or the name of one series. Under chance the means and probabilities are
            always kept; "costs" and "extinction_times" add those of each replicate.
        store: A folder for a Zarr dataset that is written as the sweep runs. Repeating the call
            resumes an interrupted sweep. A call that would compute anything else is refused.
        overwrite: Whether to replace the results in `store`.
        client: A Dask `Client`, or the address of a scheduler, whose workers do the work.
        **options: The verb's own options. A `policy` or `start` is shared by all scenarios,
            unless it comes from an earlier sweep and so has one entry for each. With `stochastic`,
            all scenarios share the random numbers of the `seed`.

    Returns:
        The verb's result, with a scenario axis first in every field; `result[k]` is scenario k.
        With `keep` or `store`, a `SweepDataset`, which holds only the outputs that were kept.

    Example:
        How far does the uncontrolled peak of prevalence exceed the cap of 0.005? With
        ρ = gamma / beta, the SIR model peaks at I0 + S0 - ρ (1 + log(S0 / ρ)), which is 0.0835
        and 0.2113 here, or 16.7 and 42.3 times the cap.

        >>> import epijax as ej
        >>> runs = ej.sweep(ej.simulate, ej.models.sir_icu(), {"beta": [0.18, 0.3]})
        >>> runs
        Result(2 ok)
        >>> [round(1 + float(violation), 1) for violation in runs.violations["icu"]]
        [16.7, 42.3]
    """
    if isinstance(verb, Problem):
        raise InputError("sweep takes the verb first, as in sweep(optimize, problem, scenarios).")
    if scenarios is None:
        scenarios = options.pop("scenarios", None)
    settings = SweepOptions(progress, block, keep, store, overwrite, client)
    return run_sweep(verb, check_problem(problem), scenarios, options, settings)


def run_sweep(
    verb: Verb, problem: Problem, given: Columns, options: dict[str, Any], settings: SweepOptions
) -> Any:
    """`sweep`, with the verb's `options` apart from the `settings` of the sweep itself."""
    job = _checked_job(verb, problem, given, options)
    problem, columns = as_floats(problem), as_scenarios(given, problem)
    if isinstance(options.get("scenarios"), str | os.PathLike):
        # A worker cannot read the file, and a store must record the file's contents.
        options = options | {"scenarios": as_scenarios(options["scenarios"], problem)}
    inputs = ScenarioInputs.of(problem, columns, options)
    shared = {name: value for name, value in options.items() if name not in inputs.options}
    same_horizon = has_same_horizon(problem, columns)
    task = SweepTask(job, problem, shared, settings.block, same_horizon, check=settings.check)
    if job is SIMULATE:
        task = dataclasses.replace(task, replicates=count_replicates(problem, columns, options))
    if settings.keep is not None or settings.store is not None:
        task = dataclasses.replace(task, select=_selection(task, options, settings.kept_names))
    if task.select is not None or settings.client is not None:
        seed = getattr(given, "seed", None)  # of a sample; in a DataFrame it may be a column
        return _run_in_chunks(task, inputs, settings, seed if isinstance(seed, int) else None)
    with progress_bar(verb.__name__, len(inputs), settings.progress) as advance:
        result = task.piloted(inputs).solve(inputs.columns, inputs.options, advance=advance)
    if settings.check:
        settings.check(result, 0)
    return result


def _checked_job(verb: Any, problem: Any, scenarios: Any, options: dict[str, Any]) -> Job:
    if (job := next((job for job in JOBS if job.verb is verb), None)) is None:
        verbs = " or ".join(f"epijax.{job.verb.__name__}" for job in JOBS)
        raise InputError(f"sweep takes {verbs} as its first argument.")
    if scenarios is None:
        raise InputError("sweep needs scenarios, as in sweep(verb, problem, {'beta': [0.3, 0.4]}).")
    allowed = list(inspect.signature(verb).parameters)[1:]
    for name in options.keys() - allowed:
        raise InputError(f"{name!r} is not an option of {verb.__name__}. {suggest(name, allowed)}")
    if is_traced((problem, options)) or is_staging():
        raise InputError("sweep cannot be traced. Under jit or grad, use jax.vmap over the verb.")
    return job


def _selection(task: SweepTask, options: dict[str, Any], keep: tuple[str, ...] | None) -> Selection:
    if not task.job.has_rollout:
        return DatasetSelection(keep)
    policy, optimized = options.get("policy"), task.job.optimizes
    same_times = task.same_horizon and not (options.get("pulses") or getattr(policy, "pulses", ()))
    if optimized:
        same_times &= not task.problem.free_horizon
    elif isinstance(policy, Stepwise) and policy.time.ndim == 2:
        same_times &= bool(np.all(policy.time == policy.time[0]))
    if task.replicates:
        return ReplicateSelection.of(task.problem, keep, same_times)
    return RolloutSelection.of(task.problem.model, keep, optimized, same_times)


def _run_in_chunks(
    task: SweepTask, inputs: ScenarioInputs, settings: SweepOptions, seed: int | None
) -> Any:
    """`seed` is that of a Sobol sample. A store keeps it, to explain why a later call differs."""
    count, verb, problem = len(inputs), task.job.verb, task.problem
    labels = labels_for(problem.model) if task.replicates else Labels.for_dataset(problem.model)
    coordinates, open_store = labelled_inputs(problem.model, inputs.columns, labels), None
    with contextlib.ExitStack() as stack:
        if settings.client is None:
            size = task.chunk_size(count, small=settings.store is not None)
        else:
            cluster = _import_cluster()
            client = stack.enter_context(cluster.connected(settings.client))
            cores, threads = cluster.cores_per_task(client), cluster.count_threads(client)
            size = task.chunk_size(count, small=True, cores=cores or 1, threads=threads or 1)
        sink: Any = MemorySink(count)
        finished: set[int] = set()
        if settings.store is not None and task.select is not None:
            from .record import record_of
            from .store import Store, as_path, open_dataset

            options, path = task.options | inputs.options, as_path(settings.store)
            record = record_of(verb, problem, inputs.columns, options, task.select.labels)
            has_rule = task.job is SIMULATE and isinstance(options.get("policy"), Feedback)
            again = (lambda *rows: task.run(inputs.chunk(*rows))) if has_rule else None
            store = Store(path, record, coordinates, size, settings.overwrite, seed, again)
            sink = stack.enter_context(store)
            size, finished = store.chunk, store.finished
            open_store = functools.partial(open_dataset, path, record)
        advance = stack.enter_context(progress_bar(verb.__name__, count, settings.progress))
        advance(sum(min(size, count - first) for first in finished))
        if len(finished) * size < count:
            task = task.piloted(inputs)
        chunks = (inputs.chunk(k, size) for k in range(0, count, size) if k not in finished)
        if settings.client is None:
            for chunk in chunks:
                sink.put(chunk.first, task.run(chunk, _skipping(chunk.overlap, advance)))
        else:
            arrivals = stack.enter_context(contextlib.closing(cluster.run_on(client, task, chunks)))
            for first, outputs in arrivals:
                sink.put(first, outputs)
                advance(min(size, count - first))
        outputs = sink.outputs()
    if task.select is None:
        return outputs
    recompute = functools.partial(_recompute, task, inputs)
    fields = (inputs.columns, problem, coordinates | outputs, recompute, open_store)
    if task.replicates and isinstance(task.select, ReplicateSelection):
        return StochasticDataset(*fields, replicates=task.replicates, _kept=task.select.outputs)
    return SweepDataset(*fields)


def _import_cluster() -> Any:
    try:
        return importlib.import_module(".cluster", __package__)
    except ImportError:
        raise InputError(
            "a sweep on several machines needs Dask. Install epijax with its extra: "
            "pip install 'epijax[cluster]'."
        ) from None


def _recompute(task: SweepTask, inputs: ScenarioInputs, chosen: np.ndarray, **wanted: Any) -> Any:
    return task.piloted(inputs).solve(*inputs.take(chosen), **wanted)


def _skipping(repeated: float, advance: Advance) -> Advance:
    """`advance`, less the first `repeated` scenarios, which the previous chunk has counted."""

    def counted(finished: float) -> None:
        nonlocal repeated
        skipped = min(finished, repeated)
        repeated -= skipped
        advance(finished - skipped)

    return counted
