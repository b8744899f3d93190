"""The numbers behind a plan's figures: constraints, controls and the baseline."""

from typing import Any

import jax
import numpy as np

from ..model.control_bounds import control_settings
from ..model.model import Model, Scope
from ..model.problem import Problem
from ..model.specs import Constraint
from ..model.time_grid import looking_back
from ..results.base import concrete
from ..results.grouped import tightest
from ..results.result import Result, rollout_of
from ..simulation.api import simulate
from ..status import TOLERANCE
from .choices import levels_of
from .replay import smooth


def no_intervention(result: Result) -> Result | None:
    """The baseline, with every control at rest. None if that fails, or is `result` itself."""
    problem = result.problem
    rests = dict(zip(problem.model.controls, control_settings(problem, "rest"), strict=True))
    acts = any(np.any(u != rests[name]) for name, u in tidy_controls(result).items())
    if not acts or result.status == "invalid":
        return None
    run = concrete(simulate(problem, rests))
    return smooth(run) if run.ok else None


def baseline_label(model: Model) -> str:
    """Decisions have no rest value, so the baseline keeps them."""
    return "controls at rest" if model.decisions else "no intervention"


def shared_levels(problem: Problem, name: str) -> np.ndarray | None:
    """The levels of a control, if it has the same ones in every group and every scenario."""
    pieces = problem.model.pieces_of(name)
    if pieces[0] not in {spec.name for spec in problem.model.level_specs}:
        return None
    levels = levels_of(problem)
    rows = np.reshape([levels[piece] for piece in pieces], (-1, levels[pieces[0]].shape[-1]))
    return rows[0] if (rows == rows[0]).all() else None


def is_limit_on_change(model: Model, constraint: Constraint) -> bool:
    read = model.inputs([*constraint.quantity.names, *constraint.bound.names])
    return constraint.kind == "path" and not read.isdisjoint(model.previous_names)


def tidy_controls(result: Result) -> dict[str, np.ndarray]:
    """The controls, set to rest where only round-off differs, which an axis would magnify."""
    controls = {}
    ends = (control_settings(result.problem, which).T for which in ("min", "max", "rest"))
    for (name, u), low, high, rest in zip(result.trajectory.controls.items(), *ends, strict=True):
        resting = np.abs(u - rest[..., None]) <= 1e-10 * (high - low)[..., None]
        controls[name] = np.where(resting, rest[..., None], u)
    return controls


def both_sides(constraint: Constraint, scope: Scope) -> tuple[Any, Any]:
    return scope.of(constraint.quantity), scope.of(constraint.bound)


def constraint_curves(result: Result, constraint: Constraint) -> tuple[np.ndarray, ...]:
    """Times, quantity and bound, at both ends of each control interval, since controls jump."""
    problem, run = result.problem, rollout_of(result)
    previous = looking_back(problem, run.time, run.controls, run.time[-1] / problem.intervals)
    time, states = jax.tree.map(lambda x: np.repeat(x, 2, 0)[1:-1], (run.time, run.states))
    held = jax.tree.map(lambda u: np.repeat(u, 2, 0), (run.controls, previous))

    def at(t: Any, x: Any, u: Any, before: Any) -> tuple[Any, Any]:
        return both_sides(constraint, problem.model.scope(problem.parameters | before, t, x, u))

    quantity, bound = map(np.asarray, jax.vmap(at)(time, states, *held))
    if constraint.kind == "integral":
        areas = np.diff(time) * (quantity[1:] + quantity[:-1]) / 2
        quantity = np.concatenate([[0], np.cumsum(areas)])
    return time, quantity, bound


def shown_constraints(result: Result) -> list[Constraint]:
    """The constraints. One that holds in each group is shown where it is tightest."""
    model = result.problem.model
    names = tightest(model, result.violations)
    return [constraint for constraint in model.constraints if constraint.name in names]


def constraint_title(constraint: Constraint) -> str:
    return f"{constraint.name}: {constraint}".replace("<=", "≤").replace(">=", "≥")


def quantity_label(constraint: Constraint) -> str:
    """For the vertical axis. A long formula is left to the title."""
    text = str(constraint.quantity) if len(str(constraint.quantity)) <= 24 else "quantity"
    return f"{text}, accumulated" if constraint.kind == "integral" else text


def size_label(result: Result) -> str:
    """For the vertical axis of compartments: they are shares if they begin by adding up to 1."""
    first = sum(np.asarray(x)[..., 0] for x in rollout_of(result).states)
    return "share of population" if np.allclose(first, 1, atol=1e-4) else "compartment size"


def violated_names(result: Result) -> str:
    """The names of the constraints that `result` violates, as a phrase."""
    names = [name for name, violation in result.violations.items() if violation > TOLERANCE]
    if len(names) > 4:
        return f"{len(names)} constraints"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
