"""The solver's multipliers in the problem's own units."""

from typing import Any, NamedTuple

import numpy as np

from ..configuration import is_double
from ..integrate.rollout import Rollout
from ..ipm.solve import KKTPoint
from ..ipm.transcription import Transcription
from ..model.problem import Problem
from ..model.specs import Constraint, CostTerm


class Multipliers(NamedTuple):
    """The cost of one unit of excess. For a path constraint or a peak, atoms at the steps' ends.

    Columns follow `Model.path_parts`: peaks, then path constraints.
    """

    nodes: np.ndarray  # (steps + 1,) fractions of the horizon
    at_start: np.ndarray  # (steps, path parts)
    at_end: np.ndarray
    final: np.ndarray  # integral and terminal constraints; that of an equation has a sign

    @classmethod
    def none(cls) -> "Multipliers":
        """For a problem with no constraint and no peak cost."""
        return cls(np.array([0.0, 1.0]), np.zeros((1, 0)), np.zeros((1, 0)), np.zeros(0))

    @classmethod
    def of(cls, problem: Problem, optimum: KKTPoint) -> "Multipliers":
        """Those of inactive inequalities, which are only the barrier's mu / slack, become 0."""
        ocp, model = Transcription.of(problem), problem.model
        nodes = np.asarray(optimum.mesh.nodes)
        lengths = np.diff(nodes)
        steps = np.count_nonzero(lengths > 0)
        scales = (*optimum.numbers.constraint_scales, *optimum.numbers.peak_scales)
        sizes = dict(zip(map(_key, (*model.constraints, *ocp.peaks)), scales, strict=True))

        def unscaled(y: Any, size: Any) -> np.ndarray:
            active = y * (1e-5 if is_double() else 1e-2) > optimum.barrier.mu
            return np.where(active, y / size, 0)

        columns = list(map(_key, model.path_parts))
        atoms = np.zeros((2, steps, len(columns)))
        for k, part in enumerate((*ocp.inequalities, *ocp.monitored * len(ocp.dates))):
            density = unscaled(optimum.multipliers.steps[:steps, k], sizes[_key(part)])
            side, column = int(k < len(ocp.monitored)), columns.index(_key(part))
            atoms[side, :, column] += lengths[:steps] * density
        final, each = [], iter(optimum.multipliers.final)
        for constraint in (own for own in model.constraints if own.kind != "path"):
            y = [unscaled(next(each), sizes[_key(constraint)]) for _ in constraint.sides]
            final.append(y[0] - y[1] if constraint.is_equality else sum(y))
        return cls(nodes[: steps + 1], atoms[0], atoms[1], np.array(final, float))

    def on(self, nodes: np.ndarray) -> "Multipliers":
        """The same atoms on a finer mesh, each at the node nearest to its own."""
        places = np.rint(np.interp(self.nodes, nodes, np.arange(len(nodes)))).astype(int)
        atoms = np.zeros((2, len(nodes) - 1, self.at_end.shape[1]))
        np.add.at(atoms[0], np.minimum(places[:-1], len(nodes) - 2), self.at_start)
        np.add.at(atoms[1], np.maximum(places[1:] - 1, 0), self.at_end)
        return Multipliers(nodes, atoms[0], atoms[1], self.final)


def _key(part: Constraint | CostTerm) -> tuple[str, str]:
    return part.kind, part.name


def degenerate_constraints(problem: Problem, run: Rollout) -> list[Constraint]:
    """The constraints that hold their controls on one bound throughout, as a budget of 0 does.

    Their multipliers are not unique, so the solver's is not the derivative of the cost.
    """
    model, found = problem.model, []
    ends = zip(*(model.setting(end, problem.parameters) for end in ("min", "max")), strict=True)
    still = {
        name
        for name, u, bounds in zip(model.controls, run.controls, ends, strict=True)
        if any(np.all(u == np.asarray(bound)) for bound in bounds)
    }
    for constraint, violation in zip(model.constraints, run.violations, strict=True):
        own = model.inputs(constraint.quantity.names) & set(model.controls)
        if own and own <= still and violation > -1e-6:
            found.append(constraint)
    return found
