"""How many steps a mesh has room for, and how many meshes are solved together.

The capacity is fixed at compile time, and a solve whose mesh outgrows it is repeated with a larger
one. On a CPU spare capacity takes no time, so it is generous. An accelerator runs through all of
it, so there it starts just above the number of intervals and doubles. A solve that fits gives the
same result at any capacity.

    MAX_STEPS, _MAX_STEPS_IN_BLOCK   bound the memory of one mesh, and of a block of them on a CPU
"""

from collections.abc import Iterator

from ..configuration import on_accelerator
from ..model.problem import Problem
from .mesh_refinement import NONSMOOTH_STEPS
from .transcription import Transcription

MAX_STEPS, _MAX_STEPS_IN_BLOCK = 2**17, 2**19


def first_capacity(problem: Problem, intervals: int, single: bool) -> int:
    """Enough mesh steps for most problems. A `single` scenario can afford more."""
    extra = 2 * NONSMOOTH_STEPS if problem.model.is_nonsmooth else 0
    intervals += len(problem.model.input_times)
    return extra + (max(2048, 8 * intervals) if single else max(256, 2 * intervals))


def tight_capacities(ocp: Transcription, intervals: int, above: int, last: int) -> Iterator[int]:
    """The capacities for an accelerator to try in turn: from `above`, exclusive, to `last`."""
    extra = NONSMOOTH_STEPS if ocp.model.is_nonsmooth else 0
    intervals += len(ocp.model.input_times)
    capacity = max(extra + intervals + intervals // 4, 64)
    while 5 * capacity <= 4 * last:  # one nearer to the last would not repay its compilation
        if 4 * capacity >= 5 * above:
            yield capacity
        capacity *= 2
    yield last


def rows_to_compile_for(rows: int, batch: int, capacity: int, grown: bool) -> int:
    """The `among` of `Fused.map`, for `rows` solves that belong to a `batch` of scenarios.

    Restarts come in any number. They are padded to one of few sizes, since each is compiled.
    """
    if not on_accelerator():
        return min(batch, _MAX_STEPS_IN_BLOCK // capacity) if grown else batch
    size = 128
    while size < rows:
        size *= 4
    return max(rows, min(size, batch))
