"""Look for a better optimum than the first start's, for each of some scenarios.

The first start is solved with every restart. Starts that the user asked for follow, with one
attempt each. The library's own starts are only solved roughly, on a coarse grid, and so is the
first optimum. A rough optimum that costs something else lies in another basin, and is polished on
the full grid. Every solve runs the same compiled code. The constants are empirical:

    _EFFORT          up to so many states: the rough starts, their iterations, the polished solves
    _COARSE, _ROUGH  the least number of intervals of a rough solve, and what is asked of it
    _WAVE            the search ends early if this many rough solves all agree
    _SAME            rough costs that are this close, relative to the terms, belong to one optimum
    _CLOSE           a rival that is at most this much dearer may win in a scenario nearby
    _RUGGED          a rival whose cost differs by this much hints at many more. A coarse grid ranks
                     those wrongly, so a model of the smallest kind solves its starts in full too
    _ROWS            solves that are held in memory together, unless there are more scenarios
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..configuration import is_double
from ..ipm import multistart
from ..ipm.initialization import Start
from ..ipm.mesh_refinement import SolveOptions
from ..ipm.restarts import RestartSolver
from ..ipm.solve import IPMSolution
from ..ipm.watch import current_watch
from ..model.problem import Problem
from ..runtime.blocks import count_rows, set_rows, take_rows
from ..status import Status

_EFFORT = ((9, 12, 150, 3), (20, 4, 80, 2), (200, 2, 25, 1), (np.inf, 0, 0, 1))
_COARSE, _ROUGH = 24, SolveOptions(tolerance=1e-2, accuracy=1e-3)
_WAVE, _SAME, _CLOSE, _ROWS = 7, 2e-3, 0.05, 1024
_RUGGED = (2e-4, 0.015)


class Effort(NamedTuple):
    """How far the search goes: which of `multistart.alternative_starts` are solved roughly."""

    shapes: tuple[int, ...] = ()
    iterations: int = 0  # at most, for each rough solve
    polishes: int = 0  # at most, for each scenario
    thorough: bool = False  # see _RUGGED

    @classmethod
    def of(cls, problem: Problem) -> "Effort":
        states = len(problem.model.compartments)
        count, iterations, polishes = next(effort for most, *effort in _EFFORT if states <= most)
        return cls(
            tuple(range(int(count))), int(iterations), int(polishes), states <= _EFFORT[0][0]
        )


class Search:
    """After `run`, `solver.best` has each scenario's best solution.

    If the solver keeps the KKT point of its one scenario, `optima` are the distinct ones.
    """

    def __init__(self, solver: RestartSolver) -> None:
        self.solver = solver
        self.optima: list[IPMSolution] = []
        self.improved = False
        self._rugged: set[int] = set()
        self.has_close_rival = False

    def run(self, others: Iterable[Start], effort: Effort) -> IPMSolution:
        self._remember(self.solver.solve())
        if (watch := current_watch()).is_interrupted:
            return self.solver.best
        watch.report("trying further starts")
        self._try_in_full(np.flatnonzero(self.solver.best.code != Status.INVALID), iter(others))
        if effort.shapes and self.solver.problem.model.terms:
            rows = np.flatnonzero(self.solver.best.code == Status.OPTIMAL)
            for first in range(0, len(rows), _ROWS):
                self._explore(rows[first : first + _ROWS], effort)
        if effort.thorough and self._rugged:
            every = multistart.alternative_starts(self.solver.start, max(effort.shapes) + 1)
            chosen = (start for k, start in enumerate(every) if k in effort.shapes)
            self._try_in_full(np.array(sorted(self._rugged)), chosen)
        return self.solver.best

    def _try_in_full(self, rows: np.ndarray, others: Iterator[Start]) -> None:
        """Each of `others` has a row for every scenario."""
        solver = self.solver
        size = 1 if solver.keep_kkt_point else max(_ROWS // count_rows(solver.start), 1)
        while len(rows) and (group := list(itertools.islice(others, size))):
            starts = multistart.interleave(take_rows(group, rows))
            found = solver.attempt(np.repeat(rows, len(group)), starts)
            for k in range(len(group)):
                self._offer(rows, take_rows(found, slice(k, None, len(group))))

    def _explore(self, rows: np.ndarray, effort: Effort) -> None:
        solver = self.solver
        like, first = take_rows((solver.start, solver.best.run), rows)
        shapes = list(multistart.alternative_starts(like, max(effort.shapes) + 1))
        starts = [multistart.start_from(like, first), *(shapes[k] for k in effort.shapes)]
        # On longer intervals, `previous` would mean something else.
        intervals = solver.problem.intervals if solver.problem.model.lagged else _COARSE
        coarse = multistart.interleave([multistart.coarsened(one, intervals) for one in starts])
        cost, size = np.sum(first.terms, 0), np.sum(np.abs(first.terms), 0) + 1e-30
        rough = self._sketch(rows, coarse, size, effort.iterations)
        costs = _costs(rough).reshape(len(rows), -1)
        own = np.where(np.isfinite(costs[:, 0]), costs[:, 0], cost)
        # A solve that was cut short still counts if its plan is feasible, and cheaper already.
        feasible = np.all(np.reshape(rough.run.violations, (-1, costs.size)) <= _ROUGH.tolerance, 0)
        reached = np.where(feasible, sum(rough.run.terms), np.inf).reshape(costs.shape)
        costs = np.where(np.isinf(costs) & (reached < own[:, None]), reached, costs)
        # The coarse grid may have let the first optimum slide into a cheaper basin.
        slid = own < cost - _CLOSE / 5 * size
        excess = (costs - np.where(slid, cost, own)[:, None]) / size[:, None]
        left = np.where(np.abs(excess) > _SAME, excess, np.inf)
        for _ in range(effort.polishes):
            if not len(at := np.flatnonzero(np.isfinite(left.min(1)))):
                break
            picked = at * len(starts) + left[at].argmin(1)
            alike = np.abs(left[at] - left[at].min(1, keepdims=True)) <= _SAME
            left[at] = np.where(alike, np.inf, left[at])
            start = multistart.start_from_coarse(
                take_rows(like, at), *take_rows((coarse.grid, rough.run), picked)
            )
            found = solver.attempt(rows[at], start)
            gap = (sum(found.run.terms) - cost[at]) / size[at]
            close = (found.code == Status.OPTIMAL) & (np.abs(gap) > _SAME) & (gap < _CLOSE)
            slight = (np.abs(gap) > _RUGGED[0]) & (np.abs(gap) < _RUGGED[1])
            self._rugged.update(rows[at[slight & (found.code == Status.OPTIMAL)]].tolist())
            self.has_close_rival |= bool(close.any())
            self._offer(rows[at], found)

    def _sketch(
        self, rows: np.ndarray, coarse: Start, size: np.ndarray, iterations: int
    ) -> IPMSolution:
        """The rough solves. Where the first wave agrees, the later ones repeat its last."""
        options = _ROUGH._replace(iterations=iterations)
        options = options if is_double() else options._replace(accuracy=1e-2)
        index = np.arange(count_rows(coarse)).reshape(len(rows), -1)

        def solve(some: np.ndarray) -> IPMSolution:
            own = rows[some // index.shape[1]]
            return self.solver.sketch(own, take_rows(coarse, some), options)

        found = solve(index[:, :_WAVE].ravel())
        costs = _costs(found).reshape(len(rows), -1)
        agree = np.isfinite(costs).all(1) & (costs.max(1) <= costs.min(1) + _SAME / 4 * size)
        places = np.arange(costs.size).reshape(costs.shape)
        found = take_rows(found, places[:, np.minimum(index[0], costs.shape[1] - 1)].ravel())
        if len(later := index[~agree, _WAVE:].ravel()):
            set_rows(found, later, solve(later))
        return found

    def _offer(self, rows: np.ndarray, found: IPMSolution) -> None:
        self.improved |= bool(self.solver.keep_better(rows, found).any())
        self._remember(found)

    def _remember(self, found: IPMSolution) -> None:
        if self.solver.keep_kkt_point and found.code[0] == Status.OPTIMAL:
            problem, new = take_rows((self.solver.problem, found._replace(kkt_point=None)), 0)
            if all(multistart.differ(problem, new.run, old.run) for old in self.optima):
                self.optima.append(new)

    def distinct_optima(self) -> tuple[IPMSolution, list[Any]]:
        """One scenario's optima, cheapest first, and the costs of all but the one it returns."""
        problem, best = take_rows(
            (self.solver.problem, self.solver.best._replace(kkt_point=None)), 0
        )
        rivals = [one for one in self.optima if multistart.differ(problem, one.run, best.run)]
        every = jax.tree.map(lambda *parts: np.stack(parts), best, *rivals)
        order = np.argsort(sum(every.run.terms, 0.0 * every.code), kind="stable")
        costs = sorted(sum(one.run.terms) for one in rivals)
        return take_rows(every, order[every.code[order] == Status.OPTIMAL]), costs


def _costs(solved: IPMSolution) -> np.ndarray:
    return np.where(solved.code == Status.OPTIMAL, sum(solved.run.terms), np.inf)
