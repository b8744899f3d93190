"""Time several contenders on the same batches."""

import functools
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .cases import Columns, head
from .report import Missing, break_even, figure, in_turns, progress, say, table, timed

Job = Callable[[], Any]
# Given a batch, it lays the inputs out in the contender's own way and returns the job to time.
Prepare = Callable[[Columns], Job]


class Contender(NamedTuple):
    build: Callable[[ExitStack], Prepare]
    most: int | None = None  # rows that it runs of a larger batch; its time is then scaled


@dataclass
class Entry:
    """How a contender did. `result` is from the largest batch."""

    prepare: Prepare
    most: int | None
    build: float = 0.0
    seconds: dict[int, float] = field(default_factory=dict)
    result: Any = None

    def rows(self, batch: int) -> int:
        return min(batch, self.most or batch)

    def job(self, columns: Columns, batch: int) -> Job:
        return self.prepare(head(columns, self.rows(batch)))

    @property
    def pace(self) -> tuple[float, float]:
        """The seconds to build, and for each scenario of the largest batch."""
        return self.build, self.seconds[max(self.seconds)] / max(self.seconds)


def race(
    contenders: Mapping[str, Contender],
    columns: Columns,
    batches: Sequence[int],
    repeats: int,
    stack: ExitStack,
) -> dict[str, Entry]:
    """A contender's build includes what its first call, on the largest batch, takes extra."""
    import jax  # here, so that the workers' processes do not load it

    jax.clear_caches()  # or an earlier race's programs would be free
    entries, first = {}, {}
    for name, contender in contenders.items():
        progress(f"building {name}")
        try:
            prepare, seconds = timed(functools.partial(contender.build, stack))
            entry = Entry(prepare, contender.most, seconds)
            first[name] = timed(entry.job(columns, max(batches)))[1]
            entries[name] = entry
        except (Missing, ModuleNotFoundError) as reason:
            say(f"Skipped {name}: {reason}.")
    for batch in sorted(batches, reverse=True):
        progress(f"timing a batch of {batch:,}")
        jobs = {name: entry.job(columns, batch) for name, entry in entries.items()}
        largest = batch == max(batches)
        if not largest:
            for job in jobs.values():
                job()  # JAX compiles again for a new shape
        for name, (result, seconds) in in_turns(jobs, repeats).items():
            entry = entries[name]
            entry.seconds[batch] = seconds * batch / entry.rows(batch)
            if largest:
                entry.result, entry.build = result, entry.build + max(first[name] - seconds, 0)
    return entries


def print_times(entries: Mapping[str, Entry], batches: Sequence[int]) -> None:
    def cell(entry: Entry, batch: int) -> str:
        return figure(1e3 * entry.seconds[batch]) + " †" * (entry.rows(batch) < batch)

    table(
        ["", "Build (s)", *(f"{batch:,} (ms)" for batch in batches)],
        [
            [name, f"{entry.build:.1f}", *(cell(entry, batch) for batch in batches)]
            for name, entry in entries.items()
        ],
    )
    scaled = [
        f"{e.most:,} for {n}" for n, e in entries.items() if e.rows(batches[-1]) < batches[-1]
    ]
    if scaled:
        say(f"† Scaled up from the batch's first rows: {'; '.join(scaled)}.")


def print_ratios(entries: Mapping[str, Entry], batches: Sequence[int]) -> None:
    ours = [name for name in entries if name.startswith("epijax")]
    for name in ours:
        own = entries[name]
        rows = [
            [
                other,
                *(figure(peer.seconds[batch] / own.seconds[batch]) for batch in batches),
                break_even(own.pace, peer.pace),
            ]
            for other, peer in entries.items()
            if other not in ours
        ]
        if rows:
            sizes = (f"{batch:,}" for batch in batches)
            table([f"Peer's time over that of {name}", *sizes, "Ahead, counting builds"], rows)
