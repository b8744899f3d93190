"""A long sweep in chunks. A chunk is the unit that is sent to a worker and saved in a store.

A chunk holds a whole number of blocks, the unit that is vectorised. The last chunk overlaps the
one before it, so that all have the same size and run the same compiled code.

Three empirical constants set that size. `_CHUNK_BYTES` caps a chunk's memory. A sweep that is
stored or distributed aims at `_MIN_CHUNKS` chunks or more, so that an interruption loses little
and the workers stay evenly loaded. Unless the user sets a block, sizes on a CPU are rounded up to
a multiple of at most `_FULL_BLOCKS` scenarios for each core, so that blocks are full. An
accelerator fits its blocks to the chunk. Under chance, each replicate counts as a scenario does.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..configuration import on_accelerator
from ..model.policy import Stepwise
from ..model.problem import Problem, with_fields
from ..results.dataset import Variables
from ..results.result import Result
from ..runtime.blocks import take_rows, workers
from ..scenarios.broadcast import Scenarios
from ..scenarios.job import Advance, Batch, Job, is_one_each
from .replicates import ReplicateSelection, replayed
from .selection import DatasetSelection, RolloutSelection, check_same_layout

_FULL_BLOCKS = 256
_CHUNK_BYTES = 2**27
_MIN_CHUNKS = 16

Selection = RolloutSelection | ReplicateSelection | DatasetSelection


@dataclasses.dataclass(frozen=True)
class SweepTask:
    """What all the chunks of a sweep share. Without `select`, whole results are kept."""

    job: Job
    problem: Problem
    options: dict[str, Any]  # those that do not differ between scenarios
    block: int | None
    same_horizon: bool
    select: Selection | None = None
    check: Callable[[Any, int], None] | None = None  # see `SweepOptions`
    learned: dict[str, Any] | None = None  # by the job's pilot, once that has run
    replicates: int | None = None  # of each scenario, in a simulation under chance

    @property
    def needs_series(self) -> bool:
        """Whether anything reads the trajectories. A simulation is quicker if nothing does."""
        checked = (self.check and not self.replicates) or self.problem.model.age_grids
        return bool(self.job.optimizes or checked or not self.select or self.select.needs_series)

    @property
    def needs_each_replicate(self) -> bool:
        """Whether anything reads more than the sums over the replicates."""
        select = self.select
        return not isinstance(select, ReplicateSelection) or bool(select.outputs.detail)

    def piloted(self, inputs: "ScenarioInputs") -> "SweepTask":
        """The task, with what its job learns from a look at the whole sweep."""
        if self.job.pilot is None or self.learned is not None:
            return self
        options = self.options | inputs.options
        learned = self.job.pilot(self.problem, inputs.columns, self.block, options)
        return dataclasses.replace(self, learned=learned)

    def solve(self, columns: Scenarios, own: dict[str, Any], **settings: Any) -> Any:
        """The verb's result for some scenarios, with the `settings` of their `Batch`.

        `own` holds the options that differ by scenario.
        """
        batch = self._batch(columns, **settings)
        return self.job.run(batch, **self.options, **own, **(self.learned or {}))

    def _batch(self, columns: Scenarios, **settings: Any) -> Batch:
        settings |= {"same_horizon": self.same_horizon, "block": self.block}
        return Batch.of(self.problem, columns, **settings)

    def run(self, chunk: "Chunk", advance: Advance = lambda finished: None) -> Any:
        """The selected outputs of the chunk's new rows, or their whole result."""
        first, series = chunk.first - chunk.overlap, self.needs_series
        if self.check and self.replicates and not series:
            for part in replayed(self._batch(chunk.columns), self.options | chunk.options):
                self.check(part, first)
        wanted = {"series": series, "each_replicate": self.needs_each_replicate}
        result = self.solve(chunk.columns, chunk.options, advance=advance, **wanted)
        if self.check and series:
            self.check(result, first)
        outputs = self.select(result) if self.select else result
        return _map_rows(lambda x: x[chunk.overlap :], outputs)

    def row_bytes(self) -> int:
        """An estimate of the memory that one scenario takes while it is computed."""
        model, starts = self.problem.model, self.options.get("starts", 1)
        series = 1 + len(model.compartments) + len(model.controls)
        series += self.select.series_count if self.select else 0
        copies = starts if isinstance(starts, int) and starts > 0 else 1
        copies *= self.replicates if self.replicates and self.needs_each_replicate else 1
        return 8 * series * copies * (self.problem.intervals + 1 if self.needs_series else 4)

    def chunk_size(
        self, count: int, small: bool, cores: int | None = None, threads: int = 1
    ) -> int:
        """The number of scenarios in each chunk, out of `count`.

        `small` asks for chunks that are saved often and spread well over workers. On a cluster,
        `cores` will compute one chunk, and each of its `threads` should get one. Otherwise a chunk
        is for this machine's cores or devices.
        """
        on_cpu = cores is not None or not on_accelerator()
        sizes = self.job.chunk_on_cpu if on_cpu else self.job.chunk_on_accelerator
        cores = cores or len(workers())
        fewest, most = (cores * n for n in sizes)
        step = min(fewest, _FULL_BLOCKS * cores) if on_cpu else cores
        step = self.block * cores if self.block else step
        fewest, most, step = (-(-n // (self.replicates or 1)) for n in (fewest, most, step))
        most = min(most, _CHUNK_BYTES // self.row_bytes())
        if small:
            most = min(most, max(count // _MIN_CHUNKS, step if self.block else fewest))
        chunks = -(-count // max(most, step))
        return min(-(-count // threads), -(-count // (chunks * step)) * step)


@dataclasses.dataclass(frozen=True)
class Chunk:
    """The inputs of consecutive scenarios."""

    first: int  # the first row that no earlier chunk has
    overlap: int  # how many rows before it are computed too
    columns: Scenarios
    options: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class ScenarioInputs:
    """All that differs between scenarios: their columns, and options such as a policy each."""

    columns: Scenarios
    options: dict[str, Any]

    @classmethod
    def of(cls, problem: Problem, columns: Scenarios, options: dict[str, Any]) -> "ScenarioInputs":
        batched = with_fields(problem, horizon=next(iter(columns.values())))  # only its length
        own = {
            name: given
            for name, given in options.items()
            if any(is_one_each(_policy(one), batched) for one in _listed(given))
        }
        return cls(columns, own)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def take(self, rows: Any) -> tuple[Scenarios, dict[str, Any]]:
        def part(given: Any) -> Any:
            if isinstance(given, list | tuple):
                return [part(one) for one in given]
            each = isinstance(policy := _policy(given), Stepwise) and policy.time.ndim == 2
            return take_rows(given, rows) if each else given

        columns = {name: column[rows] for name, column in self.columns.items()}
        return columns, {name: part(given) for name, given in self.options.items()}

    def chunk(self, first: int, size: int) -> Chunk:
        start = max(min(first, len(self) - size), 0)
        return Chunk(first, first - start, *self.take(slice(start, first + size)))


def _listed(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def _policy(given: Any) -> Any:
    return given.policy if isinstance(given, Result) else given


def _has_rows(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | jax.Array) and leaf.ndim > 0


def _map_rows(function: Callable[[np.ndarray], Any], outputs: Variables | Any) -> Any:
    """Apply `function` to each array that has a scenario axis, in a selection or a whole result."""
    if not isinstance(outputs, dict):
        return jax.tree.map(lambda x: function(np.asarray(x)) if _has_rows(x) else x, outputs)
    own = {n: x._replace(values=function(x.values)) for n, x in outputs.items() if x.per_scenario}
    return outputs | own


class MemorySink:
    """Joins the outputs of chunks in memory, in whatever order they arrive."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._whole: Any = None

    def put(self, first: int, outputs: Variables | Any) -> None:
        """Copy in the chunk that begins at row `first`."""
        if self._whole is None:
            count = self._count
            self._whole = _map_rows(lambda x: np.empty((count, *x.shape[1:]), x.dtype), outputs)
        if isinstance(outputs, dict):
            check_same_layout(self._whole, outputs)
            pairs = [
                (self._whole[n].values, x.values) for n, x in outputs.items() if x.per_scenario
            ]
        else:
            leaves = zip(jax.tree.leaves(self._whole), jax.tree.leaves(outputs), strict=True)
            pairs = [(whole, part) for whole, part in leaves if _has_rows(part)]
        for whole, part in pairs:
            whole[first : first + len(part)] = part

    def outputs(self) -> Variables | Any:
        return self._whole
