"""Several starts for each scenario, solved as one batch."""

import functools
from collections.abc import Sequence

import jax
import numpy as np

from ..blocks import count_rows, take_rows
from ..declaration.problem import Problem
from ..integration.run import Run
from ..status import Status
from .interior_point.block import WARM, Solved
from .interior_point.survey import Start

_PIECES = 6


def scatter(problems: Problem, first: Start, count: int) -> list[Start]:
    """`first`, then each end of the ranges, then seeded plans of a few random steps."""
    model, (rows, intervals, width) = problems.model, first.controls.shape
    low, high = (
        np.reshape(
            jax.vmap(lambda p, end=end: model.setting(end, p.parameters))(problems), (width, rows)
        ).T
        for end in ("min", "max")
    )
    earliest = problems.horizon if problems.earliest_end is None else problems.earliest_end
    random, starts = np.random.default_rng(0), [first]
    for k in range(1, count):
        # Optimal plans favour their bounds, and so does this distribution.
        steps = (
            random.beta(0.4, 0.4, (_PIECES, width + 1))
            if k > 2
            else np.full((_PIECES, width + 1), k - 1.0)
        )
        cuts = np.sort(random.uniform(0, 1, _PIECES - 1) ** 1.5) * intervals
        shares = steps[np.searchsorted(cuts, np.arange(intervals)), :width]
        controls = low[:, None] + shares * (high - low)[:, None]
        end = earliest + steps[0, -1] * (problems.horizon - earliest)
        starts.append(first._replace(controls=controls, end=end, level=np.full(rows, WARM)))
    return starts


def interleave(starts: Sequence[Start]) -> Start:
    """All starts of the first scenario, then all of the second, and so on."""

    def weave(*leaves: np.ndarray) -> np.ndarray:
        shape = (len(leaves) * len(leaves[0]), *leaves[0].shape[1:])
        return np.stack(leaves, 1).reshape(shape).astype(leaves[0].dtype)

    return jax.tree.map(weave, *starts)


def ranking(solved: Solved, count: int) -> np.ndarray:
    """For each scenario its rows, best first: optima by cost, then the least infeasible."""
    optimal = solved.code == Status.OPTIMAL
    violation = functools.reduce(np.fmax, solved.run.violations, np.zeros(len(optimal)))
    score = np.where(optimal, sum(solved.run.terms), violation)
    order = np.lexsort((score.reshape(-1, count), solved.code.reshape(-1, count)))
    return order + count * np.arange(len(order))[:, None]


def distinct(problem: Problem, solved: Solved) -> np.ndarray:
    """The rows of one scenario that hold different local optima, cheapest first."""
    model = problem.model
    kept: list[int] = []
    low, high = (np.array(model.setting(end, problem.parameters), float) for end in ("min", "max"))
    widths = np.where(high > low, high - low, 1)
    for row in ranking(solved, count_rows(solved.run))[0]:
        run = take_rows(solved.run, row)
        if solved.code[row] == Status.OPTIMAL and all(
            _differ(run, take_rows(solved.run, other), widths) for other in kept
        ):
            kept.append(row)
    return np.array(kept, int)


def _differ(a: Run, b: Run, widths: np.ndarray) -> bool:
    """Controls that are of no consequence differ freely, so the cost or the states must too."""
    gaps = [
        np.max(np.abs(u - v)) / w for u, v, w in zip(a.controls, b.controls, widths, strict=True)
    ]
    acts = max(gaps, default=0) > 0.05 or abs(a.time[-1] / b.time[-1] - 1) > 1e-3
    costs = abs(sum(a.terms) - sum(b.terms)) > 2e-5 * np.sum(np.abs(a.terms))
    states = any(
        np.max(np.abs(x - y)) > 0.02 * np.max(np.abs(x) + np.abs(y))
        for x, y in zip(a.states, b.states, strict=True)
    )
    return bool(acts and (costs or states))
