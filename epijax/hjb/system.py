"""A problem reduced to its independent states, and one RK4 step from any of them.

Constants, all empirical:
    VIOLATION_TOL: A violation this small is roundoff.
    MAX_VIOLATION: Stands for an infinite violation, which could not be interpolated.
    STEP_FACTOR: The longest step times the fastest rate. RK4 is stable up to about 2.8.
    _SAMPLES: The random points at which conservation laws are sought.
"""

import contextlib
from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..configuration import is_traced, rounding
from ..errors import InputError, suggest
from ..integrate.extrema import largest
from ..integrate.step import ControlInterval
from ..model.control_bounds import control_settings
from ..model.model import Model, Scalars, Scope, total
from ..model.problem import Problem
from ..model.specs import Constraint

VIOLATION_TOL = 1e-6
MAX_VIOLATION = 50.0
STEP_FACTOR = 0.4
_SAMPLES = 64


class ReducedSystem(eqx.Module):
    """Conservation laws give the other compartments: eliminated = totals - weights @ states."""

    problem: Problem
    states: tuple[str, ...] = eqx.field(static=True)
    eliminated: tuple[str, ...] = eqx.field(static=True)
    weights: Any
    totals: Any

    @property
    def model(self) -> Model:
        return self.problem.model

    @property
    def is_time_dependent(self) -> bool:
        """Whether the dynamics, a running cost or a path constraint reads the time."""
        model = self.model
        formulas = [term.formula for term in model.terms_of("running")]
        formulas += [f for c in model.constraints_of("path") for f in (c.quantity, c.bound)]
        read = model.inputs(name for formula in formulas for name in formula.names)
        return "t" in read.union(*map(model.drivers, model.relevant))

    @property
    def interval_length(self) -> Any:
        return self.problem.horizon / self.problem.intervals

    @property
    def control_range(self) -> tuple[Any, ...]:
        """The lower bounds, the upper bounds and the values at rest of the controls."""
        return tuple(map(self.setting, ("min", "max", "rest")))

    def setting(self, which: str) -> Any:
        return control_settings(self.problem, which)

    def is_signed(self, name: str) -> bool:
        """Whether a state is declared by its derivative, and so may be negative."""
        return name in dict(self.model.derivatives)

    def eliminated_values(self, x: Scalars) -> Scalars:
        return tuple(
            self.totals[k] - total(self.weights[k, i] * value for i, value in enumerate(x))
            for k in range(len(self.eliminated))
        )

    def _interval(self, u: Any, t: Any, length: Any) -> ControlInterval:
        carried = self.states + self.eliminated
        return ControlInterval(self.model, carried, self.problem.parameters, tuple(u), t, length)

    def scope(self, x: Scalars, u: Any, t: Any) -> Scope:
        return self._interval(u, t, 0.0).scope(0.0, (*x, *self.eliminated_values(x)))

    def vector_field(self, x: Scalars, u: Any, t: Any) -> Scalars:
        scope = self.scope(x, u, t)
        return tuple(self.model.rate_of_change(scope, name) for name in self.states)

    def rate(self, x: Scalars, u: Any, t: Any) -> Array:
        """An estimate of the Jacobian's spectral radius that is free of the states' units."""
        rows = jax.jacfwd(lambda y: self.vector_field(y, u, t))(x)
        loops = [jnp.abs(rows[i][j] * rows[j][i]) for i in range(len(x)) for j in range(i + 1)]
        return jnp.sqrt(largest(jnp.where(jnp.isfinite(loop), loop, 0) for loop in loops))

    def cost(self, kind: str, scope: Scope) -> Array:
        return total(scope.of(term.formula) for term in self.model.terms_of(kind))

    def terminal_cost(self, x: Scalars) -> Array:
        return self.cost("terminal", self.scope(x, self.setting("rest"), self.problem.horizon))

    def step(self, x: Scalars, u: Any, t: Any, length: Any) -> tuple[Scalars, Array]:
        """The state after one step, and the integral of the running cost over it."""
        interval, full = self._interval(u, t, length), (*x, *self.eliminated_values(x))
        after, _ = interval.step("rk4", lambda s: (self.cost("running", s),), full, 0.0, length)
        return after.state[: len(x)], after.integrals[0]

    def violation(self, kind: str, x: Scalars, u: Any, t: Any, mixed: bool | None = None) -> Array:
        """The largest violation of the constraints of a kind. It is negative if all are inactive.

        Near a bound it is relative to that bound. Further off it is a logarithm, in which
        exponential growth interpolates without bias. `mixed` selects only the constraints that
        do, or that do not, depend on a control.
        """
        model, scope, found = self.model, self.scope(x, u, t), [jnp.full((), -MAX_VIOLATION)]
        for one in model.constraints_of(kind):
            if mixed in (None, not inputs_of(model, one).isdisjoint(model.controls)):
                quantity, bound = scope.of(one.quantity), scope.of(one.bound)
                unit = jnp.where(bound == 0, self._unit(one), 1e-3 * jnp.abs(bound))
                above = _signed_log(quantity / unit) - _signed_log(bound / unit)
                above = jnp.where(jnp.isinf(bound), -jnp.sign(bound) * MAX_VIOLATION, above)
                found.append(one.sign * above)
        return jnp.minimum(largest(found), MAX_VIOLATION)

    def state_violation(self, kind: str, x: Scalars, t: Any) -> Array:
        """The `violation` of the pure state constraints, which no control can change."""
        return self.violation(kind, x, self.setting("rest"), t, mixed=False)

    def _unit(self, constraint: Constraint) -> Array:
        """A scale for a quantity whose bound is 0: its initial value, or else 1."""
        model, parameters = self.model, self.problem.parameters
        start = model.scope(parameters, 0.0, model.initial_state(parameters), self.setting("max"))
        size = jnp.abs(start.of(constraint.quantity))
        return jnp.where((size > 0) & (size < jnp.inf), size, 1.0)


def _signed_log(z: Array) -> Array:
    return jnp.sign(z) * jnp.log1p(jnp.abs(z))


def inputs_of(model: Model, constraint: Constraint) -> set[str]:
    return model.inputs((*constraint.quantity.names, *constraint.bound.names))


def reduce(problem: Problem, keep: Collection[str] = ()) -> ReducedSystem:
    """Drop what nothing depends on, and one compartment for each linear conservation law.

    Those in `keep`, those that can invade and those under a constraint are eliminated last:
    found by subtraction, a small compartment would lose its digits and its graded axis.
    """
    model = problem.model
    names = model.relevant
    unreduced = ReducedSystem(problem, names, (), np.zeros((0, len(names))), np.zeros(0))
    if len(names) < 2:
        return unreduced
    start = np.array([initial_values(problem)[name] for name in names])
    rates, invades = (np.asarray(a, float) for a in _probe(unreduced, np.abs(start).sum() or 1.0))
    laws = _conservation_laws(rates[np.isfinite(rates).all(axis=1)])
    bounded = {str(constraint.quantity) for constraint in model.constraints}
    order = sorted(
        range(len(names)), key=lambda i: (names[i] in keep, invades[i], names[i] in bounded, -i)
    )
    removed: list[int] = []
    for i in order:
        count = len(removed)
        if count < len(laws) and np.linalg.matrix_rank(laws[:, [*removed, i]], 1e-5) > count:
            removed.append(i)
    kept = [i for i in range(len(names)) if i not in removed]
    if not removed or not kept:
        return unreduced
    laws = np.linalg.solve(laws[:, removed], laws)
    states, eliminated = (tuple(names[i] for i in group) for group in (kept, removed))
    return ReducedSystem(problem, states, eliminated, laws[:, kept], laws @ start)


def initial_values(problem: Problem) -> dict[str, float]:
    with jax.ensure_compile_time_eval():
        values = problem.model.initial_state(problem.parameters)
    return dict(zip(problem.model.compartments, map(float, values), strict=True))


def as_states(system: ReducedSystem, given: Mapping[str, Any]) -> np.ndarray:
    """States by name as one array, whose last axis runs over the independent compartments."""
    for name in given:
        check_state(system, name)
    values = {**initial_values(system.problem), **given}
    columns = [as_numbers(name, values[name]) for name in system.states]
    for name, column in zip(system.states, columns, strict=True):
        if not system.is_signed(name) and (column < -1e-12).any():
            raise InputError(f"{name} is {column.min():g}. Give values of 0 or more.")
    return np.stack(broadcast(columns), axis=-1)


def check_state(system: ReducedSystem, name: str, key: str = "") -> None:
    if name not in (states := system.states):
        raise InputError(f"{key}{name!r} is not an independent state. {suggest(name, states)}")


def as_numbers(name: str, given: Any) -> np.ndarray:
    if is_traced(given):
        raise InputError(f"{name}: the value cannot be traced. Pass arrays, outside jit and grad.")
    with contextlib.suppress(TypeError, ValueError):
        if np.isfinite(array := np.asarray(given, float)).all():
            return array
    raise InputError(f"{name}: expected finite numbers, not {given!r}.")


def broadcast(arrays: list[np.ndarray]) -> Any:
    try:
        return np.broadcast_arrays(*arrays)
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise InputError(
            f"the shapes {shapes} do not broadcast. For a grid, give one state as a column."
        ) from None


def _conservation_laws(rates: np.ndarray) -> np.ndarray:
    """Rows c with c · f = 0 for every row f of `rates`, which sample the vector field."""
    if len(rates) < 2 * rates.shape[1]:
        return np.zeros((0, rates.shape[1]))
    rates = rates / np.maximum(np.abs(rates).max(axis=1, keepdims=True), 1e-300)
    columns = np.where(rates.any(axis=0), np.abs(rates).max(axis=0), 1)
    _, values, vectors = np.linalg.svd(rates / columns)
    laws = vectors[values < 1e3 * rounding()] / columns
    return laws / np.abs(laws).max(axis=1, keepdims=True)


def can_invade(system: ReducedSystem, x: Scalars, u: Any, t: Any) -> Array:
    """Whether each state stays at 0 but grows from just above it, as prevalence does."""
    found = []
    for i, size in enumerate(x):
        at = [system.vector_field((*x[:i], c * size, *x[i + 1 :]), u, t)[i] for c in (0, 1e-6)]
        found.append((at[0] == 0) & (at[1] > 0))
    return jnp.stack(found)


@jax.jit
def _probe(system: ReducedSystem, size: Array) -> tuple[Array, Array]:
    """The vector field at random states, controls and times, and which states can invade."""
    random = np.random.default_rng(0).random
    low, high, _ = system.control_range
    x = tuple(size * random(_SAMPLES) ** 3 for _ in system.states)
    u = low + (high - low) * random((_SAMPLES, len(low)))
    t = system.problem.horizon * random(_SAMPLES)
    invades = jax.vmap(lambda *point: can_invade(system, *point))(x, u, t)
    return jnp.stack(jax.vmap(system.vector_field)(x, u, t), axis=1), invades.any(axis=0)
