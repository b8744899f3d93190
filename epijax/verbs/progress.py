"""The progress bar of a sweep."""

import contextlib
import sys
from collections.abc import Iterator

from .jobs import Advance


def without(repeated: float, advance: Advance) -> Advance:
    """`advance`, leaving out the first scenarios, which another chunk has counted."""

    def counted(finished: float) -> None:
        nonlocal repeated
        skipped = min(finished, repeated)
        repeated -= skipped
        advance(finished - skipped)

    return counted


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
