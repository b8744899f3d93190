"""The costates and the Hamiltonian along a plan, and the controls that minimise it.

    H = L + p . f + sum nu h,    p' = -dH/dx,    p(T) = d(Phi + sum nu psi)/dx

with multipliers nu for the integral and terminal constraints. A path constraint's multiplier is a
measure, held as *atoms* at the ends of steps, where p jumps. H is minimised, so a costate is the
cost that one more person in that compartment adds from then on. See Hartl, Sethi and Vickson, "A
survey of the maximum principles for optimal control problems with state constraints".

p is found as the gradient of the Lagrangian in a perturbation of the state, by reverse mode through
a solver's steps. H is integrated over each step by Simpson's rule. It need not be convex in a
control, so its minimum is sought on _SAMPLES equally spaced values and then by _NEWTON_STEPS Newton
steps. Both counts are empirical.

Through `previous`, a control also acts on the next interval. An interval's H then includes the next
one's, with the controls of all other intervals held as they are in the plan.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..integrate.extrema import path_values
from ..integrate.step import ControlInterval
from ..model.formula import previous_name
from ..model.model import Scalars, Scope, total
from ..model.problem import Problem, with_fields
from ..model.specs import Constraint
from ..model.time_grid import has_started

_SAMPLES, _NEWTON_STEPS = 17, 4


class AdjointMesh(NamedTuple):
    """A plan on integration steps. Arrays are padded, so that few shapes are compiled."""

    nodes: Any  # (steps + 1,) fractions of the horizon
    end: Any
    interval: Any  # (steps,) the control interval that each step lies in
    earlier: Any  # (steps,) the interval that `previous` reads there, or -1 before the first
    at_start: Any  # this and the next two: see `Multipliers`
    at_end: Any
    final: Any


class Adjoint(NamedTuple):
    """Values at the start, the middle and the end of each step."""

    states: Array  # (steps, 3, compartments)
    costates: Array  # where one jumps, the value inside the step
    cost: Array  # of the running and terminal terms
    horizon_gradient: Array  # of the Lagrangian, in T, with the plan scaled in time
    controls: Array  # the plan: a row for each interval


def prepared(problem: Problem) -> Problem:
    return with_fields(problem, parameters=problem.model.prepare(problem.parameters))


def control_interval(
    problem: Problem, start: Array, length: Array, u: Array, previous: dict[str, Array]
) -> ControlInterval:
    model, parameters = problem.model, {**problem.parameters, **previous}
    return ControlInterval(model, model.compartments, parameters, model.pack(u), start, length)


def previous_on_steps(problem: Problem, mesh: AdjointMesh, controls: Array) -> dict[str, Array]:
    """Each `previous(u)` that the model reads, on each step."""
    model, found = problem.model, {}
    for control in model.lagged:
        name, u = previous_name(control), controls[:, model.controls.index(control)]
        first = model.first_previous(problem.parameters)[name]
        found[name] = jnp.where(mesh.earlier < 0, first, u[jnp.maximum(mesh.earlier, 0)])
    return found


def _at_end(
    problem: Problem, mesh: AdjointMesh, end: Array, x: Array, controls: Array, previous: Any
) -> Scope:
    last = {name: values[-1] for name, values in previous.items()}
    interval = control_interval(problem, end, jnp.zeros(()), controls[mesh.interval[-1]], last)
    return interval.scope(0.0, problem.model.pack(x))


def running_parts(problem: Problem, final: Any, scope: Scope) -> Scalars:
    """The running cost, and the integrands of the integral constraints, times multipliers."""
    model = problem.model
    weighted = [
        multiplier * constraint.sign * scope.of(constraint.quantity)
        for multiplier, constraint in zip(final, final_constraints(problem), strict=True)
        if constraint.kind == "integral"
    ]
    return total(scope.of(term.formula) for term in model.terms_of("running")), total(weighted)


def final_parts(problem: Problem, final: Array, scope: Scope) -> Scalars:
    """The terminal cost, and the terminal constraints times their multipliers.

    An equation enters with its sign, as its multiplier has one.
    """
    weighted = [
        _weighted(multiplier, constraint._replace(is_equality=False).excess(scope))
        for multiplier, constraint in zip(final, final_constraints(problem), strict=True)
        if constraint.kind == "terminal"
    ]
    costs = (scope.of(term.formula) for term in problem.model.terms_of("terminal"))
    return total(costs), total(weighted)


def path_terms(problem: Problem, multipliers: Array, scope: Scope) -> Array:
    """The peaks and the path constraints at one time, times their multipliers."""
    return total(map(_weighted, multipliers, path_values(problem.model, scope)))


def final_constraints(problem: Problem) -> list[Constraint]:
    return [constraint for constraint in problem.model.constraints if constraint.kind != "path"]


def _weighted(multiplier: Array, excess: Array) -> Array:
    return multiplier * jnp.where(jnp.isinf(excess), 0, excess)


def solve_adjoint(
    problem: Problem, mesh: AdjointMesh, controls: Array, solver: str = "tsit5"
) -> Adjoint:
    """`controls` has a row for each interval."""
    pack, integrands = problem.model.pack, functools.partial(running_parts, problem, mesh.final)
    previous = previous_on_steps(problem, mesh, controls)

    def lagrangian(perturbations: Array, end: Array) -> tuple[Array, tuple[Array, Array]]:
        def step(x: Array, inputs: Any) -> tuple[Array, Any]:
            start, length, u, delta, at_start, at_end, before = inputs
            interval = control_interval(problem, start, length, u, before)
            weighted = path_terms(problem, at_start, interval.scope(0.0, pack(x)))

            def half(x: Array, k: Array) -> tuple[Array, Any]:
                x += delta[k]
                begin, stop = k * length / 2, (k + 1) * length / 2
                after, _ = interval.step(solver, integrands, pack(x), begin, stop)
                return jnp.hstack(after.state), (x, after.integrals)

            x, (samples, (cost, totals)) = lax.scan(half, x, jnp.arange(2))
            x += delta[2]
            weighted += totals.sum() + path_terms(problem, at_end, interval.scope(length, pack(x)))
            return x, (jnp.concatenate([samples, x[None]]), cost.sum(), weighted)

        time, held = mesh.nodes * end, controls[mesh.interval]
        inputs = (time[:-1], jnp.diff(time), held, perturbations, mesh.at_start, mesh.at_end)
        first = jnp.stack(problem.model.initial_state(problem.parameters))
        last, (states, costs, weighted) = lax.scan(step, first, (*inputs, previous))
        scope = _at_end(problem, mesh, end, last, controls, previous)
        final_cost, final_weighted = final_parts(problem, mesh.final, scope)
        cost = costs.sum() + final_cost
        return cost + weighted.sum() + final_weighted, (states, cost)

    perturbations = jnp.zeros((len(mesh.interval), 3, len(problem.model.compartments)))
    gradient = jax.grad(lagrangian, (0, 1), has_aux=True)
    (costates, horizon_gradient), (states, cost) = gradient(perturbations, mesh.end)
    return Adjoint(states, costates, cost, horizon_gradient, controls)


class Hamiltonian(NamedTuple):
    """H at fixed states and costates. Controls have a row for each interval."""

    problem: Problem
    mesh: AdjointMesh
    adjoint: Adjoint

    def parts(self, held: Array, previous: dict[str, Array]) -> tuple[Array, Array]:
        """H's summands at the three points of each step, and each step's `path_terms`.

        `held` has the controls of each point: (steps, 3, controls).
        """
        problem, mesh, time = self.problem, self.mesh, self.mesh.nodes * self.mesh.end

        def of_point(
            start: Array, length: Array, before: Any, fraction: Array, *at: Array
        ) -> tuple[Array, Array]:
            x, costates, u, multipliers = at
            interval = control_interval(problem, start, length, u, before)
            scope = interval.scope(fraction * length, problem.model.pack(x))
            running = jnp.stack(running_parts(problem, mesh.final, scope))
            moving = costates * jnp.hstack(interval.vector_field(scope))
            return jnp.concatenate([running, moving]), path_terms(problem, multipliers, scope)

        of_step = jax.vmap(of_point, (None, None, None, 0, 0, 0, 0, 0))
        multipliers = jnp.stack([mesh.at_start, 0 * mesh.at_start, mesh.at_end], 1)
        steps = (time[:-1], jnp.diff(time), previous)
        summands, atoms = jax.vmap(of_step, (0, 0, 0, None, 0, 0, 0, 0))(
            *steps, jnp.array([0, 0.5, 1]), *self.adjoint[:2], held, multipliers
        )
        return summands, atoms.sum(1)

    def at_samples(self, controls: Array) -> Array:
        return jnp.repeat(controls[self.mesh.interval][:, None], 3, 1)

    def pieces(self, controls: Array) -> Array:
        """The integral of each summand that an interval acts on, with the atoms as one more."""
        mesh, plan, count = self.mesh, self.adjoint.controls, len(controls)
        own = jax.ops.segment_sum(self._on_steps(controls, plan), mesh.interval, count)
        if not self.problem.model.lagged:
            return own
        later = jnp.where(mesh.earlier[:, None] < 0, 0, self._on_steps(plan, controls))
        return own + jax.ops.segment_sum(later, jnp.maximum(mesh.earlier, 0), count)

    def _on_steps(self, controls: Array, looked_back_on: Array) -> Array:
        problem, mesh = self.problem, self.mesh
        previous = previous_on_steps(problem, mesh, looked_back_on)
        summands, atoms = self.parts(self.at_samples(controls), previous)
        weights = jnp.diff(mesh.nodes)[:, None] * mesh.end * jnp.array([1, 4, 1]) / 6
        scope = _at_end(problem, mesh, mesh.end, self.adjoint.states[-1, -1], controls, previous)
        atoms = atoms.at[-1].add(sum(final_parts(problem, mesh.final, scope)))
        return jnp.concatenate([(weights[..., None] * summands).sum(1), atoms[:, None]], 1)

    def over_intervals(self, controls: Array) -> Array:
        return self.pieces(controls).sum(1)

    def derivatives(self, controls: Array, which: Any) -> tuple[Array, Array]:
        """The first and second derivative of `over_intervals` in one control."""
        direction = jnp.zeros_like(controls).at[:, which].set(1)

        def gradient(u: Array) -> Array:
            return jax.jvp(self.over_intervals, (u,), (direction,))[1]

        return jax.jvp(gradient, (controls,), (direction,))

    def ranges(self, count: int) -> tuple[Array, Array]:
        """The lowest and highest controls on each interval: `rest` before a control's start."""
        model, mesh = self.problem.model, self.mesh
        low, high, rest, start = (
            jnp.array(model.setting(which, self.problem.parameters), float)
            for which in ("min", "max", "rest", "start")
        )
        begins = jax.ops.segment_min(mesh.nodes[:-1] * mesh.end, mesh.interval, count)
        free = has_started(begins[:, None], start)
        return jnp.where(free, low, rest), jnp.where(free, high, rest)

    def minimiser(self, controls: Array) -> Array:
        """On each interval, the controls of least H: one at a time, by a scan and Newton steps."""
        count, width = controls.shape
        low, high = self.ranges(count)
        each = _SAMPLES + _NEWTON_STEPS

        def improve(k: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            (u, value), which, attempt = best, k // each % width, k % each

            def newton() -> Array:
                gradient, curvature = self.derivatives(u, which)
                return u[:, which] - jnp.where(curvature > 0, gradient / curvature, 0)

            def sample() -> Array:
                return low[:, which] + attempt / (_SAMPLES - 1) * (high - low)[:, which]

            trial = u.at[:, which].set(lax.cond(attempt < _SAMPLES, sample, newton))
            trial = jnp.clip(trial, low, high)
            found = self.over_intervals(trial)
            better = found < value
            return jnp.where(better[:, None], trial, u), jnp.where(better, found, value)

        if not width:
            return controls
        passes = width * min(width, 2) * each
        return lax.fori_loop(0, passes, improve, (controls, self.over_intervals(controls)))[0]
