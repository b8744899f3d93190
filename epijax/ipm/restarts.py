"""Feasibility restoration and restarts, for the scenarios whose first solve fails.

After one solve of every scenario, each stage runs only on the scenarios that need it:

1. A solve that stalled at a nearly feasible plan is restarted from it with a larger mu, and if
   that fails, with a much harder penalty. Under a concave cost, a control that a soft penalty lets
   fall onto its bound never leaves it, and the violation stays.
2. Feasibility restoration solves   minimise e  subject to  c / scale <= e   for every constraint.
   If e <= 0, the problem is restarted from that feasible plan. If e > 0 from every start, it is
   locally infeasible, and the plan of least violation is the result.
3. A solve that has still not converged is restarted from each of _OTHER_STARTS plans.
4. With a free horizon, a cold start's optimum is also compared with those from the other starts,
   since ending early and ending late are usually different local optima.

A scenario that defeats explicit steps by its stiffness gets implicit ones, in every stage.

Restoration has the role that it has in Wächter and Biegler, "On the implementation of an
interior-point filter line-search algorithm for large-scale nonlinear programming", but it is a
separate solve, in the maximum norm. The constants are empirical:

    _FIRST_MAX_MULTIPLIER   the first solve suspects infeasibility early, as restoration checks it
    _DISTINCT               a restart must be this much cheaper to replace an optimum, since the
                            constraints' tolerance moves the cost of one optimum about as much
    _PATIENCE               iterations by conjugate gradients, up to _MAX_FOR_RICCATI states
    _HARD                   the softness of that harder penalty
    _COARSE                 control intervals of the rough solves in `_starts_agree`
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, cast

import jax
import numpy as np

from ..configuration import is_double, on_accelerator
from ..integrate.rollout import Rollout
from ..integrate.stiffness import is_stiff
from ..model.problem import Problem, as_floats
from ..runtime.blocks import count_rows, map_blocks, repeat_rows, set_rows, take_rows
from ..status import Status
from . import multistart
from .capacity import MAX_STEPS, first_capacity, rows_to_compile_for, tight_capacities
from .initialization import Start
from .interface import EXPLICIT, IMPLICIT, Scenario
from .large import is_large, solve_large
from .mesh_refinement import SolveOptions, default_accuracy
from .solve import COLD, IPMSolution, solve_fused
from .transcription import Transcription
from .watch import current_watch

_FIRST_MAX_MULTIPLIER, _DISTINCT, _OTHER_STARTS, _COARSE = 1e3, 1e-3, 4, 24
_HARD = 1e-6
_PATIENCE, _MAX_FOR_RICCATI = 200, 200
OnFailure = Literal["restore", "restart", "stop"]


@dataclasses.dataclass
class RestartSolver:
    """Solves the scenarios along the first axis of `problem` and `start`.

    `on_failure` says what follows stage 1: "restore" runs every stage, "restart" takes any failure
    straight to stage 3, and "stop" returns. `advance` is told how many scenarios have finished.
    """

    problem: Problem
    start: Start
    tolerance: float
    block: int | None = None
    advance: Callable[[int], None] = lambda finished: None
    keep_kkt_point: bool = False  # for one scenario only: meshes of different sizes do not stack
    accuracy: float | None = None
    on_failure: OnFailure = "restore"
    transcription: type[Transcription] = Transcription

    def __post_init__(self) -> None:
        self.ocp = self.transcription.of(self.problem)
        self.options = SolveOptions(self.tolerance, self.accuracy or default_accuracy())
        self._needs_riccati = False
        self.stiff = np.zeros(count_rows(self.start), bool)
        intervals = self.start.controls.shape[1]
        self._capacity = first_capacity(self.problem, intervals, single=self.keep_kkt_point)
        self._outgrown: dict[Any, int] = {}  # the capacity that most meshes of a kind have exceeded

    def solve(self) -> IPMSolution:
        first = self.options._replace(max_multiplier=_FIRST_MAX_MULTIPLIER)
        rows = np.arange(count_rows(self.start))
        self.best = self._solve_rows(self.ocp, first, rows, self.start, counted=True)
        unfinished = int(np.sum(self.best.code != Status.OPTIMAL))
        self._restart_nearly_feasible()
        failed = np.flatnonzero(np.isin(self.best.code, [Status.INFEASIBLE, Status.NOT_CONVERGED]))
        if self.on_failure == "restart":
            self.best.code[failed] = Status.NOT_CONVERGED
        elif self.on_failure == "restore" and self.problem.model.constraints and len(failed):
            self._restore_feasibility(failed)
        if self.on_failure != "stop":
            self._try_other_starts()
        self.advance(unfinished)
        return self.best

    def attempt(self, rows: np.ndarray, start: Start) -> IPMSolution:
        """One more solve for each of `rows`, with no restart if it fails."""
        return self._solve_rows(self.ocp, self.options, rows, start)

    def sketch(self, rows: np.ndarray, start: Start, options: SolveOptions) -> IPMSolution:
        """The same with other `options`, and with nothing new compiled for a solve that fails."""
        parts = []
        for methods in (EXPLICIT, IMPLICIT):
            if len(own := np.flatnonzero(self.stiff[rows] == (methods == IMPLICIT))):
                ocp = dataclasses.replace(self.ocp, methods=methods)
                inputs = Scenario.of(take_rows(self.problem, rows[own])), take_rows(start, own)
                found = self._solve_within(ocp, self._capacity, options, inputs)
                parts.append((own, found._replace(kkt_point=None)))
        order, found = jax.tree.map(lambda *each: np.concatenate(each), *parts)
        return take_rows(found, np.argsort(order))

    def keep_better(
        self, rows: np.ndarray, found: IPMSolution, margin: float = _DISTINCT
    ) -> np.ndarray:
        """Keep an optimum where there was none, or if cheaper by the `margin`. Say where."""
        found = found._replace(iterations=found.iterations + self.best.iterations[rows])
        terms = take_rows(self.best.run.terms, rows)
        cheaper = sum(found.run.terms) < sum(terms) - margin * sum(map(np.abs, terms))
        kept = (cheaper | (self.best.code[rows] != Status.OPTIMAL)) & (found.code == Status.OPTIMAL)
        self.best = _merge(self.best, rows, found, kept)
        return kept

    def _restart_nearly_feasible(self) -> None:
        """Stage 1."""
        near = _violation(self.best) <= 10 * self.tolerance
        rows = np.flatnonzero(near & (self.best.code == Status.NOT_CONVERGED))
        self._warm_restart(rows, take_rows(self.best.run, rows))
        failed = np.isin(self.best.code, [Status.INFEASIBLE, Status.NOT_CONVERGED])
        if self.problem.model.constraints and len(rows := np.flatnonzero(near & failed)):
            start = multistart.start_from(*take_rows((self.start, self.best.run), rows))
            self._restart(rows, start, softness=_HARD)

    def _try_other_starts(self) -> None:
        """Stages 3 and 4."""
        cold = self.start.relative_mu >= COLD
        for k in range(_OTHER_STARTS + 1):
            wanted = (self.best.code == Status.NOT_CONVERGED) & ((k > 0) | ~cold)
            if k > 0 and self.ocp.free_horizon:
                wanted |= cold & (self.best.code == Status.OPTIMAL)
            self._restart(rows := np.flatnonzero(wanted), self._default_start(rows, k))
        if self.ocp.free_horizon:
            self._shorten_horizon(np.flatnonzero(cold & (self.best.code == Status.OPTIMAL)))

    def _default_start(self, rows: np.ndarray, k: int) -> Start:
        """The k-th start of our own: the middle of the ranges, then the usual shapes."""
        like = take_rows(self.start, rows)
        if k:
            return list(multistart.alternative_starts(like, k))[-1]
        return multistart.shaped_start(like, 0.5, 0.5, COLD)

    def _restore_feasibility(self, rows: np.ndarray) -> None:
        """Stage 2. Another start wins if it is 1% less violated, or as good and converged."""
        ocp = dataclasses.replace(self.ocp, restoration=True)
        negligible = 1e-6 if is_double() else 1e-3
        restored = self._solve_rows(ocp, self.options, rows, self._default_start(rows, 0))
        left = np.flatnonzero(_violation(restored) > negligible)
        left = left[~self._starts_agree(ocp, rows[left], take_rows(restored, left))]
        for k in range(1, _OTHER_STARTS + 1):
            if len(left := left[_violation(restored)[left] > negligible]):
                start, before = self._default_start(rows[left], k), _violation(restored)[left]
                other = self._solve_rows(ocp, self.options, rows[left], start)
                converged = (other.code == Status.OPTIMAL) & (restored.code[left] != Status.OPTIMAL)
                better = _violation(other) < np.where(converged, 1.01, 0.99) * before
                restored = _merge(restored, left, other, better)
        feasible = _violation(restored) <= negligible
        certain = (restored.code == Status.OPTIMAL) | (self.best.code[rows] == Status.INFEASIBLE)
        infeasible = ~feasible & certain
        self.best.code[rows] = np.where(infeasible, Status.INFEASIBLE, Status.NOT_CONVERGED)
        self.best.iterations[rows] += restored.iterations
        set_rows(self.best.run, rows[infeasible], take_rows(restored.run, infeasible))
        self._warm_restart(rows[feasible], take_rows(restored.run, feasible))

    def _starts_agree(self, ocp: Transcription, rows: np.ndarray, restored: IPMSolution) -> Any:
        """Whether rough solves from the other starts all reach one violation, near `restored`'s.

        Where they do, restoration need not be repeated from those starts on the full grid.
        """
        if not len(rows) or self.start.controls.shape[1] < 2 * _COARSE or self.ocp.sizes.lagged:
            return np.zeros(len(rows), bool)
        starts = [self._default_start(rows, k + 1) for k in range(_OTHER_STARTS)]
        coarse = multistart.interleave([multistart.coarsened(one, _COARSE) for one in starts])
        found = self._solve_rows(ocp, SolveOptions(0.1, 0.1), np.repeat(rows, len(starts)), coarse)
        ends = np.where(found.code == Status.OPTIMAL, _violation(found), np.nan)
        ratios = ends.reshape(len(rows), -1) / _violation(restored)[:, None]
        alike = (ratios.min(1) > 0.98) & (ratios.max(1) < 1.02 * ratios.min(1))
        return alike & (ratios.max(1) < 2) & (restored.code == Status.OPTIMAL)

    def _shorten_horizon(self, rows: np.ndarray) -> None:
        """Restart from where the states have settled.

        From then on the cost's derivative in the horizon is zero, yet ending sooner may be cheaper.
        """
        fractions = multistart.settling_time(take_rows(self.best.run, rows))
        settled = (fractions > 0) & (fractions < 0.8)
        run = take_rows(self.best.run, rows[settled])
        self._warm_restart(rows[settled], run, fractions[settled], margin=2 * default_accuracy())

    def _warm_restart(
        self, rows: np.ndarray, run: Rollout, fraction: Any = 1.0, margin: float = _DISTINCT
    ) -> None:
        if len(rows):
            start = multistart.start_from(take_rows(self.start, rows), run, fraction)
            self._restart(rows, start, margin)

    def _restart(
        self, rows: np.ndarray, start: Start, margin: float = _DISTINCT, softness: float = 1.0
    ) -> None:
        if len(rows):
            options = self.options._replace(softness=softness)
            self.keep_better(rows, self._solve_rows(self.ocp, options, rows, start), margin)

    def _solve_rows(
        self,
        ocp: Transcription,
        options: SolveOptions,
        rows: np.ndarray,
        start: Start,
        counted: bool = False,
    ) -> IPMSolution:
        """One solve for each row. Those that are stiff, or turn out so, get implicit steps."""
        found = None
        for methods in (EXPLICIT, IMPLICIT):
            own = np.flatnonzero(self.stiff[rows] == (methods == IMPLICIT))
            if len(own):
                ocp = dataclasses.replace(ocp, methods=methods)
                whole = len(own) == len(rows)
                part = start if whole else take_rows(start, own)
                solved = self._solve_on_meshes(ocp, options, rows[own], part, counted)
                if found is None:
                    found = solved if whole else take_rows(solved, np.zeros(len(rows), int))
                found = solved if whole else _merge(found, own, solved, np.ones(len(own), bool))
        return cast(IPMSolution, found)

    def _solve_on_meshes(
        self,
        ocp: Transcription,
        options: SolveOptions,
        rows: np.ndarray,
        start: Start,
        counted: bool,
    ) -> IPMSolution:
        """Solve, with a larger capacity wherever the mesh is full and stiffness is not to blame."""
        inputs, capacity = (Scenario.of(take_rows(self.problem, rows)), start), self._capacity
        found = self._solve_within(ocp, capacity, options, inputs, counted)
        while True:
            again = found.full
            if ocp.methods == EXPLICIT:
                self._note_stiffness(rows, found)
                again = again & ~self.stiff[rows]
            if capacity >= MAX_STEPS or not len(again := np.flatnonzero(again)):
                return found
            full, capacity = capacity, min(8 * capacity, MAX_STEPS)
            own = take_rows(inputs, again)
            rerun = self._solve_within(ocp, capacity, options, own, counted, above=full)
            found = _merge(found, again, rerun, np.ones(len(again), bool))

    def _solve_within(
        self,
        ocp: Transcription,
        capacity: int,
        options: SolveOptions,
        inputs: tuple[Scenario, Start],
        counted: bool = False,
        above: int = 0,
    ) -> IPMSolution:
        """The solves that `capacity` allows. An accelerator tries smaller ones first."""
        if not on_accelerator() or is_large(ocp):
            return self._solve_all(ocp, capacity, options, inputs, counted)
        intervals, rows = inputs[1].controls.shape[1], np.arange(count_rows(inputs))
        kind, found = (ocp, intervals, above), None
        for own in tight_capacities(ocp, intervals, self._outgrown.get(kind, above), capacity):
            solved = self._solve_all(ocp, own, options, take_rows(inputs, rows), counted)
            found = _merge(found, rows, solved, np.ones(len(rows), bool)) if found else solved
            if not len(rows := np.flatnonzero(found.full)):
                break
            if 2 * len(rows) > len(found.full):
                self._outgrown[kind] = own
        return cast(IPMSolution, found)

    def _solve_all(
        self,
        ocp: Transcription,
        capacity: int,
        options: SolveOptions,
        inputs: tuple[Scenario, Start],
        counted: bool,
    ) -> IPMSolution:
        def seen(solved: IPMSolution) -> None:
            if counted:
                self.advance(int(np.sum(solved.code == Status.OPTIMAL)))

        if current_watch().is_interrupted:
            options = options._replace(iterations=0)
        if is_large(ocp) and not self._needs_riccati:
            # Where the recursion is affordable, it takes over from a long struggle.
            limit = _PATIENCE if len(ocp.carried) <= _MAX_FOR_RICCATI else np.inf
            capped = options._replace(iterations=min(options.iterations, limit))
            found = self._solve_large(ocp, capacity, capped, inputs)
            is_stuck = options.iterations > limit and np.any(found.iterations >= limit)
            if not is_stuck or current_watch().is_interrupted:
                seen(found)
                return found
            self._needs_riccati = True
        args = (ocp, capacity, self.keep_kkt_point, as_floats(options))
        if not self.keep_kkt_point:
            grown = capacity > self._capacity
            among = rows_to_compile_for(count_rows(inputs), len(self.stiff), capacity, grown)
            return solve_fused.map(
                *args, *inputs, shared=1, block=self.block, among=among, seen=seen
            )
        if count_rows(inputs) == 1:
            found = jax.tree.map(
                lambda x: np.array(x)[None], solve_fused(*args, *take_rows(inputs, 0))
            )
            return found._replace(kkt_point=found.kkt_point._replace(methods=ocp.methods))

        def solve_row(row: Any) -> IPMSolution:
            found = solve_fused(*args, *take_rows(row, 0))._replace(kkt_point=None)
            return jax.tree.map(lambda x: np.asarray(x)[None], found)

        # One scenario's few starts reuse its kernel of one lane, on every core.
        return map_blocks(solve_row, inputs, 1)

    def _solve_large(
        self, ocp: Transcription, capacity: int, options: SolveOptions, inputs: Any
    ) -> IPMSolution:
        """One scenario after another. Even one alone cannot afford much spare capacity."""
        if self.keep_kkt_point and not ocp.sizes.is_nonsmooth:
            capacity //= 4
        keeps, parts = self.keep_kkt_point and count_rows(inputs) == 1, []
        for row in range(count_rows(inputs)):
            found = solve_large(ocp, capacity, as_floats(options), *take_rows(inputs, row))
            parts.append(repeat_rows(found if keeps else found._replace(kkt_point=None), 1))
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)

    def _note_stiffness(self, rows: np.ndarray, found: IPMSolution) -> None:
        """Only a solve whose mesh is full or whose replay has failed is looked into."""
        failed = found.full | ~found.run.accurate | (found.code == Status.INVALID)
        if len(own := np.flatnonzero(failed)):
            suspects = take_rows(self.problem, rows[own]), take_rows(found.run, own)
            self.stiff[rows[own[is_stiff.map(*suspects)]]] = True


def solve_one(
    problem: Problem, start: Start, tolerance: float, accuracy: float | None = None
) -> IPMSolution:
    """Solve one scenario, which has no scenario axis, and keep its KKT point."""
    batch = (repeat_rows(problem, 1), repeat_rows(as_floats(start), 1), tolerance)
    return take_rows(RestartSolver(*batch, keep_kkt_point=True, accuracy=accuracy).solve(), 0)


def _violation(solved: IPMSolution) -> np.ndarray:
    """Each scenario's largest relative violation: infinite where its replay failed."""
    return np.nan_to_num(np.fmax.reduce(solved.run.violations or [0.0 * solved.code]), nan=np.inf)


def _merge(
    into: IPMSolution, rows: np.ndarray, other: IPMSolution, chosen: np.ndarray
) -> IPMSolution:
    """`into`, with those of its `rows` that are `chosen` taken from `other`."""
    if into.kkt_point is not None:
        return other if chosen.all() else into
    set_rows(into, rows[chosen], take_rows(other._replace(kkt_point=None), chosen))
    return into
