"""Evaluate Pontryagin's conditions along one plan: the numbers behind the report and the arcs.

Steps are halved until they reproduce the plan's cost and final state, or exceed _MAX_STEPS. In a
stiff model the states have a thin layer after each jump of a control, and the costates one before
each atom. So its steps are implicit, and each is cut at the fractions _GRADED (empirical).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..configuration import is_double
from ..integrate.extrema import path_values
from ..integrate.rollout import Rollout
from ..integrate.solvers import ROSENBROCK
from ..integrate.stiffness import is_stiff
from ..model.problem import Problem, as_floats, with_decisions
from ..runtime.fused import Fused
from .hamiltonian import (
    AdjointMesh,
    Hamiltonian,
    control_interval,
    prepared,
    previous_on_steps,
    solve_adjoint,
)
from .multipliers import Multipliers

_MAX_STEPS, _GRADED = 2**17, (0.0, 1e-3, 0.03, 0.97, 0.999)


class StepSamples(NamedTuple):
    """At the start, middle and end of each step: arrays of (steps, 3, ...)."""

    time: Any
    states: Any
    costates: Any
    controls: Any
    hamiltonian: Any
    switching: Any  # dH/du
    path_values: Any  # peak quantities, then each path constraint's excess


class IntervalData(NamedTuple):
    """For each control interval: arrays of (intervals, controls), all integrated over it."""

    controls: Any
    low: Any
    high: Any
    gradient: Any  # of H in each control
    curvature: Any
    influence: Any  # how far the control can move H's summands, cancellation aside
    gap: Any  # (intervals,) how far H lies above its minimum


class Conditions(NamedTuple):
    problem: Problem
    run: Rollout
    multipliers: Multipliers
    interval: np.ndarray  # of each step
    samples: StepSamples
    intervals: IntervalData
    horizon_gradient: float
    optimal: bool  # the plan is an optimum on its grid, and not just any simulation
    saving: float = 0.0  # of an optimum found from the plan, where H alone would overlook it

    @property
    def time(self) -> np.ndarray:
        """Where the control intervals begin and end."""
        return np.asarray(self.run.time)

    @property
    def size(self) -> float:
        """The cost, without cancellation between its terms."""
        return float(sum(abs(term) for term in self.run.terms))


def adjoint_mesh(
    run: Rollout,
    multipliers: Multipliers,
    pieces: int,
    cuts: tuple[float, ...] = (0.0,),
    lag: float | None = None,
) -> tuple[AdjointMesh, Multipliers, np.ndarray]:
    """Cut the plan at its own times and the multipliers' nodes, and each part into `pieces` steps.

    Each of those is cut again at the fractions `cuts`. `previous` looks back by the fraction `lag`
    of the horizon, or else by one interval. Returns the padded mesh, the multipliers on its steps,
    and the padded controls.
    """
    time = np.asarray(run.time)
    own = time / time[-1]
    nearest = own[np.rint(np.interp(multipliers.nodes, own, np.arange(len(own)))).astype(int)]
    extra = multipliers.nodes[np.abs(nearest - multipliers.nodes) > 64 * np.finfo(own.dtype).eps]
    coarse = np.union1d(own, extra)
    count = (len(coarse) - 1) * pieces
    places = np.append(np.add.outer(np.arange(count), cuts), count) / pieces
    nodes = np.interp(places, np.arange(len(coarse)), coarse)
    multipliers = multipliers.on(nodes)
    middles = (nodes[:-1] + nodes[1:]) / 2
    interval = np.searchsorted(own[1:-1], middles)
    earlier = interval - 1 if lag is None else np.searchsorted(own[:-1], middles - lag) - 1
    capacity = 1024
    while capacity < max(len(interval), len(own)):
        capacity *= 8 if capacity < _MAX_STEPS / 2 else 2

    def pad(array: np.ndarray, mode: Any = "edge", size: int = capacity) -> np.ndarray:
        return np.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1), mode)

    atoms = (pad(multipliers.at_start, "constant"), pad(multipliers.at_end, "constant"))
    floats = as_floats((pad(nodes, size=capacity + 1), time[-1], *atoms, multipliers.final))
    controls = np.reshape(run.controls, (len(run.controls), len(own) - 1)).T
    mesh = AdjointMesh(floats[0], floats[1], pad(interval), pad(earlier), *floats[2:])
    return mesh, multipliers, as_floats(pad(controls))


def evaluate_conditions(
    problem: Problem, run: Rollout, multipliers: Multipliers, optimal: bool
) -> Conditions:
    """Follow a run on steps fine enough to reproduce its states and cost."""
    run, count = jax.tree.map(np.asarray, run), len(run.time) - 1
    problem = with_decisions(
        problem, dict(zip(problem.model.decisions, run.decisions, strict=False))
    )
    pairs = zip(run.terms, problem.model.terms, strict=True)
    cost = sum(value for value, term in pairs if term.kind != "peak")
    last = np.array([state[-1] for state in run.states])
    pieces, tolerance = 1, 1e-5 if is_double() else 1e-3
    stiff = False
    while True:
        solver, cuts = (ROSENBROCK, _GRADED) if stiff else ("tsit5", (0.0,))
        mesh, placed, controls = adjoint_mesh(run, multipliers, pieces, cuts, 1 / problem.intervals)
        measured = jax.tree.map(np.asarray, _measure(solver, problem, mesh, controls))
        samples, intervals, (adjoint_cost, horizon_gradient) = measured
        steps = len(placed.nodes) - 1
        agrees = abs(adjoint_cost - cost) <= tolerance * sum(abs(term) for term in run.terms)
        agrees &= np.allclose(samples.states[-1, -1], last, 10 * tolerance, 1e-12 * np.max(last))
        if agrees or 2 * steps > _MAX_STEPS:
            break
        if pieces == 1 and not stiff and is_stiff(problem, run):
            stiff = True
        else:
            pieces *= 2
    samples = StepSamples(*(array[:steps] for array in samples))
    intervals = IntervalData(*(array[:count] for array in intervals))
    interval, gradient = mesh.interval[:steps], float(horizon_gradient)
    return Conditions(problem, run, placed, interval, samples, intervals, gradient, optimal)


@functools.partial(Fused, static=1)
def _measure(
    solver: str, problem: Problem, mesh: AdjointMesh, controls: Any
) -> tuple[StepSamples, IntervalData, Any]:
    problem = prepared(problem)
    adjoint = solve_adjoint(problem, mesh, controls, solver)
    h = Hamiltonian(problem, mesh, adjoint)
    held, time = h.at_samples(controls), mesh.nodes * mesh.end
    previous = previous_on_steps(problem, mesh, controls)
    values, pullback = jax.vjp(lambda u: h.parts(u, previous)[0].sum(-1), held)
    lengths = jnp.diff(time)[:, None]
    elapsed = lengths * jnp.array([0, 0.5, 1])

    def path_values_at(start: Any, length: Any, before: Any, since: Any, x: Any, u: Any) -> Any:
        interval = control_interval(problem, start, length, u, before)
        scope = interval.scope(since, problem.model.pack(x))
        return jnp.array(path_values(problem.model, scope), float)

    samples = StepSamples(
        time[:-1, None] + elapsed,
        adjoint.states,
        adjoint.costates,
        held,
        values,
        pullback(jnp.ones_like(values))[0],
        jax.vmap(jax.vmap(path_values_at, (None, None, None, 0, 0, 0)))(
            time[:-1], lengths[:, 0], previous, elapsed, adjoint.states, held
        ),
    )
    low, high = h.ranges(len(controls))

    def of_control(which: Any) -> tuple[Any, Any, Any]:
        ends = jnp.stack([controls.at[:, which].set(bound[:, which]) for bound in (low, high)])
        moves = jnp.abs(jax.vmap(h.pieces)(ends) - h.pieces(controls)).sum((0, 2))
        return *h.derivatives(controls, which), moves

    indices = jnp.arange(controls.shape[1])
    columns = jax.lax.map(of_control, indices) if controls.size else [controls.T] * 3
    gap = h.over_intervals(controls) - h.over_intervals(h.minimiser(controls))
    intervals = IntervalData(controls, low, high, columns[0].T, columns[1].T, columns[2].T, gap)
    # What a constraint on a control adds to dH/du is known only as each interval's mean.
    own = lengths * jnp.einsum("spu,p->su", samples.switching, jnp.array([1, 4, 1]) / 6)
    own, spans = (jax.ops.segment_sum(x, mesh.interval, len(controls)) for x in (own, lengths))
    added = ((intervals.gradient - own) / jnp.where(spans > 0, spans, 1))[mesh.interval]
    samples = samples._replace(switching=samples.switching + added[:, None])
    return samples, intervals, (adjoint.cost, adjoint.horizon_gradient)
