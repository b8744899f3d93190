"""The solver's multipliers in the problem's own units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..configuration import is_double
from ..integrate.rollout import Rollout
from ..integrate.step import ControlInterval
from ..ipm.dates import nearest_to_switches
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
        steps = int(np.count_nonzero(lengths > 0))
        scales = (*optimum.numbers.constraint_scales, *optimum.numbers.peak_scales)
        keys = [*map(_key, model.constraints), *map(_key, ocp.peaks)]
        sizes = dict(zip(keys, scales, strict=True))

        def unscaled(y: Any, size: Any) -> np.ndarray:
            active = y * (1e-5 if is_double() else 1e-2) > optimum.barrier.mu
            return np.where(active, y / size, 0)

        columns = list(map(_key, model.path_parts))
        # Each inequality of a step is imposed at its end, its start, or nearest to a chosen date.
        nodes, dates = nodes[: steps + 1], _nearest_to_dates(problem, optimum, steps)
        places = [nodes[1:]] * len(ocp.monitored)
        places += [nodes[:-1]] * (len(ocp.inequalities) - len(places))
        places += [date for date in dates for _ in ocp.monitored]
        cut = np.union1d(nodes, dates)
        atoms = np.zeros((2, len(cut) - 1, len(columns)))
        for k, part in enumerate((*ocp.inequalities, *ocp.monitored * len(ocp.dates))):
            density = unscaled(optimum.multipliers.steps[:steps, k], sizes[_key(part)])
            side = (places[k] > nodes[:-1]).astype(int)
            where: Any = (side, np.searchsorted(cut, places[k]) - side, columns.index(_key(part)))
            np.add.at(atoms, where, lengths[:steps] * density)
        final, each = [], iter(np.asarray(optimum.multipliers.final))
        for constraint in (own for own in model.constraints if own.kind != "path"):
            y, size = np.array([next(each) for _ in constraint.sides]), sizes[_key(constraint)]
            net = (y[0] - y[1:].sum()) / size
            final.append(net if constraint.is_equality else abs(net) * unscaled(y, size).any())
        return cls(cut, atoms[0], atoms[1], np.array(final, float))

    def on(self, nodes: np.ndarray) -> "Multipliers":
        """The same atoms on a finer mesh, each at the node nearest to its own."""
        places = np.rint(np.interp(self.nodes, nodes, np.arange(len(nodes)))).astype(int)
        atoms = np.zeros((2, len(nodes) - 1, self.at_end.shape[1]))
        np.add.at(atoms[0], np.minimum(places[:-1], len(nodes) - 2), self.at_start)
        np.add.at(atoms[1], np.maximum(places[1:] - 1, 0), self.at_end)
        return Multipliers(nodes, atoms[0], atoms[1], self.final)


def _nearest_to_dates(problem: Problem, optimum: KKTPoint, steps: int) -> np.ndarray:
    """(chosen dates, steps): each step's nearest point, as a fraction of the horizon."""
    ocp, model = Transcription.of(problem), problem.model
    nodes = np.asarray(optimum.mesh.nodes)[: steps + 1]
    if not ocp.dates:
        return np.zeros((0, steps), nodes.dtype)
    once = optimum.decisions[0, ocp.sizes.controls + ocp.sizes.epigraph :]
    end = once[-1] if problem.free_horizon else problem.horizon
    chosen = problem.parameters | dict(zip(model.decisions, once, strict=False))
    parameters = model.prepare(chosen | model.first_previous(chosen))
    controls, state = (model.pack(jnp.ones(len(own))) for own in (model.controls, ocp.carried))

    def share(start: Any, length: Any) -> Any:
        interval = ControlInterval(model, ocp.carried, parameters, controls, start, length)
        return nearest_to_switches(interval, state, ocp.dates) / length

    shares = np.asarray(jax.vmap(share)(nodes[:-1] * end, np.diff(nodes) * end)).T
    inside = np.where(shares < 1e-4, nodes[:-1], nodes[:-1] + shares * np.diff(nodes))
    return np.where(shares > 1 - 1e-4, nodes[1:], inside)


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
