"""`value_function`: the least cost from every state, by dynamic programming."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..checks import check_int, is_number
from ..errors import InputError
from ..model.problem import Problem, as_floats
from ..optimization.api import check_options
from ..scenarios.job import check_batch
from ..status import TOLERANCE
from .error_estimate import TwoGridSolution
from .result import ValueFunction
from .solve import MAX_CONTROLS, POINTS, solve
from .system import ReducedSystem, as_states, check_state, reduce

_MIN_POINTS = 11
_INSTEAD = "use optimize with several starts"


def value_function(
    problem: Problem,
    *,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    points: int | None = None,
    infinite: bool = False,
    cover: Sequence[Mapping[str, float]] = (),
) -> ValueFunction:
    """Find the global optimum from every state of a problem with up to three independent states.

    For dynamics x' = f(x, u, t), running cost L and terminal cost Φ, the least cost V(x, t) from
    state x at time t is the viscosity solution of the Hamilton-Jacobi-Bellman equation

        -∂V/∂t = min over u of [L(x, u, t) + ∇V · f(x, u, t)],    V(x, T) = Φ(x).

    On an infinite horizon ∂V/∂t is 0. A monotone semi-Lagrangian scheme solves it on a grid:

        V(x, t) = min over u of [∫ L ds from t to t + h  +  I[V(·, t + h)](x(t + h))].

    Here x(s) starts at the node x under the constant control u, and I is multilinear
    interpolation. The minimum is over finitely many levels of u and lengths h, and only over those
    after which the constraints can still be satisfied. Where there are none, V is infinite. A
    second solve, on a grid half as fine, gives an estimate of the error.

    Source: Falcone and Ferretti, "Semi-Lagrangian Approximation Schemes for Linear and
    Hamilton-Jacobi Equations".

    Args:
        problem: What to solve. Compartments on which nothing depends do not count as states, nor
            does one for each conserved total.
        ranges: `(low, high)` for some states. By default, all that the controls can reach.
        points: The nodes on each axis: by default 801, 161 or 49 for one, two or three states.
        infinite: Count costs and impose constraints for ever, and not only up to the horizon.
        cover: Further states, such as `{"S": 0.5, "I": 0.2}`, that the default ranges must suit.

    Returns:
        A `ValueFunction`. Call it for V at any states. `at` adds the error, `policy` is the optimal
        feedback and a start for `optimize`, and `gap` compares a plan with the global optimum.

    Example:
        For x' = u at the cost ∫ x² + u² dt, the Riccati equation gives V = x² tanh(T - t). At
        x = 0.5 and T = 2, that is 0.241 at time 0 and 0.190 at time 1.

        >>> import epijax as ej
        >>> problem = ej.Problem(
        ...     compartments=["x"],
        ...     derivatives={"x": "u"},
        ...     initial={"x": 1},
        ...     controls={"u": ej.Control(-2, 2, rest=0)},
        ...     running_costs={"all": "x**2 + u**2"},
        ...     horizon=2,
        ...     intervals=40,
        ... )
        >>> value = ej.value_function(problem)
        >>> print(f"{value(x=0.5):.2f} {value(x=0.5, t=1):.2f}")
        0.24 0.19
    """
    system = reduced_system(problem, ranges, infinite)
    return ValueFunction(solve_system(system, ranges, points, infinite, cover))


def solve_system(
    system: ReducedSystem, ranges: Any, points: int | None, infinite: bool, cover: Any
) -> TwoGridSolution:
    """Check the options of `value_function` that depend on the states, and solve."""
    ranges = {name: _range(system, name, ends) for name, ends in (ranges or {}).items()}
    count = len(system.states)
    points = check_int("points", POINTS[count] if points is None else points, _MIN_POINTS)
    if not isinstance(cover, Sequence) or not all(isinstance(one, Mapping) for one in cover):
        raise InputError(f"cover: expected a list of dicts from states to values, not {cover!r}.")
    given: list[Mapping[str, float]] = [{}, *cover]
    starts = np.concatenate([as_states(system, one).reshape(-1, count) for one in given])
    return solve(system, starts, ranges, int(points), infinite)


def reduced_system(problem: Problem, ranges: Any, infinite: bool) -> ReducedSystem:
    """The problem in its independent states, or an error if the scheme cannot solve it."""
    problem = check_batch("value_function", problem)
    if ranges is not None and not isinstance(ranges, Mapping):
        raise InputError(f'ranges: expected a dict such as {{"S": (0, 1)}}, not {ranges!r}.')
    if not isinstance(infinite, bool):
        raise InputError(f"infinite: expected True or False, not {infinite!r}.")
    _check_kinds(problem)
    check_options(problem, TOLERANCE)
    system = reduce(as_floats(problem), ranges or ())
    if not system.states:
        raise InputError("cost: no cost or constraint depends on a compartment. Use optimize.")
    if len(system.states) not in POINTS:
        raise InputError(
            f"value_function takes up to {max(POINTS)} independent states, since its grid grows "
            f"exponentially with them, and this problem has {len(system.states)}: "
            f"{', '.join(system.states)}. Simplify the model, or {_INSTEAD}."
        )
    if infinite:
        _check_infinite_horizon(system)
    return system


def _check_kinds(problem: Problem) -> None:
    model = problem.model
    if model.groups or model.age_grids:
        raise InputError(
            "model: value_function takes no groups or ages, since each would add axes to its "
            f"grid. Give it the problem without them, or {_INSTEAD}."
        )
    unsupported = {
        "decisions": model.decisions,
        "controls with levels": model.level_specs,
        "previous(...)": model.lagged,
        "equations as constraints": any(own.is_equality for own in model.constraints),
    }
    for feature in (feature for feature, is_used in unsupported.items() if is_used):
        raise InputError(f"value_function takes no {feature}. Do without, or {_INSTEAD}.")
    if problem.free_horizon:
        raise InputError(f"time.horizon: value_function needs a fixed one. Fix it, or {_INSTEAD}.")
    if len(model.control_specs) > MAX_CONTROLS:
        raise InputError(
            f"controls: value_function tries every combination, so it takes up to {MAX_CONTROLS}, "
            f"not {len(model.control_specs)}. Fix some, or {_INSTEAD}."
        )
    for term in model.terms_of("peak"):
        raise InputError(
            f"cost.peak.{term.name}: a peak depends on the past, which the state does not hold. "
            f"Make it a path constraint, or {_INSTEAD}."
        )
    for constraint in model.constraints_of("integral"):
        raise InputError(
            f"constraints.integral.{constraint.name}: the integral so far is not a state. Count "
            f"{constraint.quantity} in a compartment of its own and constrain that, or {_INSTEAD}."
        )
    ends = [(f"cost.terminal.{t.name}", t.formula.names) for t in model.terms_of("terminal")]
    ends += [
        (f"constraints.terminal.{c.name}", (*c.quantity.names, *c.bound.names))
        for c in model.constraints_of("terminal")
    ]
    for key, names in ends:
        if not model.inputs(names).isdisjoint(model.controls):
            raise InputError(
                f"{key}: it depends on a control. Write it in the states, or {_INSTEAD}."
            )


def _check_infinite_horizon(system: ReducedSystem) -> None:
    model, remedy = system.model, "Remove it, or use a finite horizon."
    for table, parts in (("cost", model.terms), ("constraints", model.constraints)):
        for part in parts:
            if part.kind == "terminal":
                raise InputError(
                    f"{table}.terminal.{part.name}: an infinite horizon has no end. {remedy}"
                )
    if system.is_time_dependent:
        raise InputError(f"t: on an infinite horizon, no formula may depend on the time. {remedy}")
    for name, start in zip(model.controls, system.setting("start"), strict=True):
        if start > 0:
            raise InputError(
                f"controls.{name}.start: on an infinite horizon, it must be 0. {remedy}"
            )


def _range(system: ReducedSystem, name: str, ends: Any) -> tuple[float, float]:
    check_state(system, name, "ranges: ")
    pair = isinstance(ends, tuple | list) and len(ends) == 2 and all(map(is_number, ends))
    if not pair or not -math.inf < ends[0] < ends[1] < math.inf:
        raise InputError(
            f"ranges.{name}: expected finite (low, high) with low < high, not {ends!r}."
        )
    return float(ends[0]), float(ends[1])
