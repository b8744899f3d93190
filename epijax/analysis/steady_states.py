"""`equilibria`: the steady states of a model, the search for them, and their stability.

A face of the non-negative orthant is a set of occupied compartments, with the others at 0. Each
face is searched by itself, from many starts, by the Levenberg-Marquardt method on

    log(inflow_i(x) / outflow_i(x)) = 0 for each occupied i,   c . (x - x0) = 0 for each law c,

where the conservation laws c are found numerically, and the unknowns are log x_i. So a prevalence
of 1e-8 is as easy to find as one of 0.1, and no search slides into the disease-free state next to
it. The thresholds for ranks, residuals and equal points are empirical, for double precision.
"""

import collections
import warnings
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import scipy.linalg
from jax import Array

from ..checks import some_of
from ..configuration import is_staging, is_traced
from ..errors import InputError
from ..model.model import Model, Parameters, Scalars
from ..model.problem import Problem, as_floats, check_problem
from ..model.transmission import transmission
from .arguments import Named, constant_controls

Stability = Literal["stable", "unstable", "neutral"]
_STARTS = 64  # on each face; empirical
_MAX_FACES = 512  # bounds the work, as n compartments have 2^n faces


class Equilibrium(NamedTuple):
    """A steady state or, if `dimension` is above 0, one member of a continuum of them.

    Attributes:
        state: The value of each compartment, apart from cumulative counts.
        eigenvalues: Of the Jacobian, largest real part first, without conserved totals' zeros.
        stability: "stable", "unstable", or "neutral" if the largest real part is 0.
        endemic: Whether anyone is infected. None if the infected compartments are not known.
        dimension: 0 for a point, 1 for a curve of equilibria, and so on.
    """

    state: dict[str, float]
    eigenvalues: np.ndarray
    stability: Stability
    endemic: bool | None
    dimension: int


class SteadyStateSystem(NamedTuple):
    """The arrays that define the search for equilibria."""

    parameters: Parameters
    controls: Scalars
    initial: Any
    solved: Any  # False for a cumulative count, which is held at its initial value
    laws: Any  # rows c for which c . x is conserved, padded with zeros to a square
    turnover: Any  # a rate added to both inflow and outflow where a formula gives only their net


def equilibria(
    problem: Problem, *, controls: Named | None = None, infected: Sequence[str] | None = None
) -> list[Equilibrium]:
    """The non-negative solutions of f(x, u) = 0 that have the initial state's conserved totals.

    Stability is read from the eigenvalues of df/dx at fixed totals; see Martcheva, "An
    Introduction to Mathematical Epidemiology" (2015), chapter 3. The search runs from many
    starts, and is no proof that there are no others.

    Args:
        problem: Without ages or groups. Its rates must not depend on time, and its numbers must
            not be traced.
        controls: Constant values of the controls. Any left out takes its `rest` value.
        infected: The compartments that make an equilibrium endemic. By default they are worked
            out from the flows.

    Returns:
        An `Equilibrium` for each, the disease-free ones first. A continuum is listed once, by the
        member found nearest to the initial state.

    Example:
        With reinfection, the endemic prevalence is 1 - gamma / beta_hat = 1 - 0.38 / 2.5.

        >>> import epijax as ej
        >>> for point in ej.analysis.equilibria(ej.models.siri(), controls={"u_V": 0.5}):
        ...     print(point.stability, round(point.state["I"], 3))
        unstable 0.0
        stable 0.848
    """
    model = (problem := check_problem(problem)).model
    if model.age_grids or model.groups:
        raise InputError(
            "equilibria does not search over ages or groups. Use reproduction_number for the "
            "threshold, and simulate over a long horizon for an endemic state."
        )
    if is_traced((problem, controls)) or is_staging():
        raise InputError(
            "the number of equilibria varies, so JAX cannot trace it. Call equilibria outside "
            "jit, vmap and grad, in a loop."
        )
    if any("t" in model.drivers(name) for name in model.compartments):
        raise InputError("the rates depend on t, so there are no equilibria: make them constant.")
    infected = _infected(model, infected)
    # Telling a slow rate from a conserved total takes double precision.
    with jax.enable_x64(True):
        problem = as_floats(problem)
        system = _prepare(model, problem.parameters, constant_controls(problem, controls))
        found = _distinct(model, system, *_search(model, system))
        points = [_describe(model, system, x, dimension, infected) for x, dimension in found]
    return sorted(
        points, key=lambda p: (sum(p.state.get(c, 0) for c in infected), *p.state.values())
    )


def _infected(model: Model, given: Sequence[str] | None) -> tuple[str, ...]:
    if given is not None:
        return some_of("infected", given, model.compartments)
    try:
        return transmission(model).infected
    except InputError:
        return ()


def _distinct(
    model: Model, system: SteadyStateSystem, points: np.ndarray, free: np.ndarray
) -> list[tuple[np.ndarray, int]]:
    """One point for each equilibrium or continuum, with its dimension."""
    size = _population(system)
    continua: list[tuple[np.ndarray, int, list[np.ndarray]]] = []
    single: list[np.ndarray] = []
    kinds = {(tuple(x > 0), int(k)) for x, k in zip(points, free, strict=True)}
    # Large faces go first, so that a continuum is known before its edges turn up.
    for occupied, dimension in sorted(kinds, key=lambda kind: (-sum(kind[0]), -kind[1], kind[0])):
        face = np.array(occupied)
        group = points[((points > 0) == face).all(axis=1) & (free == dimension)]
        # A fold has a free direction too, but all starts end at the same place.
        extended = dimension > 0 and np.ptp(group, axis=0).max() > 1e-4 * size
        rest = []
        for x in group if extended else _unique(list(group), size):
            if not np.isfinite(_jacobian(model, system, x)).all():
                continue
            for whole, wide, members in continua:
                if whole[face].all() and _free_within(model, system, x, whole) >= wide:
                    members.append(x)
                    break
            else:
                rest.append(x)
        if extended and rest:
            continua.append((face, dimension, rest))
        else:
            single = rest + single
    nearest = [
        (min(members, key=lambda x: float(np.linalg.norm(x - system.initial))), dimension)
        for _, dimension, members in continua
    ]
    return nearest + [(x, 0) for x in _unique(single, size)]


def _unique(points: list[np.ndarray], size: float) -> list[np.ndarray]:
    found: list[np.ndarray] = []
    for x in points:
        if not any(np.allclose(x, y, rtol=1e-4, atol=1e-10 * size) for y in found):
            found.append(x)
    return found


def _free_within(model: Model, system: SteadyStateSystem, x: np.ndarray, face: np.ndarray) -> int:
    """The number of directions within a face along which the field stays zero, to first order."""
    face = face & system.solved
    jacobian = np.asarray(_jacobian(model, system, x))[system.solved]
    along = jacobian[:, face] @ scipy.linalg.null_space(system.laws[:, face])
    return int(np.sum(np.linalg.svd(along, compute_uv=False) <= 1e-9 * np.abs(jacobian).max()))


def _describe(
    model: Model,
    system: SteadyStateSystem,
    x: np.ndarray,
    dimension: int,
    infected: tuple[str, ...],
) -> Equilibrium:
    solved = system.solved
    jacobian = np.asarray(_jacobian(model, system, x))[np.ix_(solved, solved)]
    basis = scipy.linalg.null_space(system.laws[:, solved])
    values = np.sort_complex(np.linalg.eigvals(basis.T @ jacobian @ basis))[::-1]
    zero = 1e-9 * np.abs(np.linalg.eigvals(np.abs(jacobian))).max(initial=0)
    growth = values[0].real if len(values) else 0
    stability: Stability = "unstable" if growth > zero else "neutral"
    if growth < -zero and not dimension:
        stability = "stable"
    state = {name: float(v) for name, v, k in zip(model.compartments, x, solved, strict=True) if k}
    endemic = any(state.get(name, 0) > 0 for name in infected) if infected else None
    return Equilibrium(state, values, stability, endemic, dimension)


@jax.jit(static_argnums=0)
def _jacobian(model: Model, system: SteadyStateSystem, x: Array) -> Array:
    def field(x: Array) -> Array:
        return jnp.stack(
            model.vector_field(model.scope(system.parameters, 0.0, tuple(x), system.controls))
        )

    return jax.jacfwd(field)(x)


def _prepare(model: Model, parameters: Parameters, controls: Scalars) -> SteadyStateSystem:
    """Find the conservation laws, and the cumulative counts that may grow for ever."""
    initial = np.maximum(np.array(model.initial_state(parameters)), 0)
    n = len(initial)
    system = SteadyStateSystem(
        parameters, controls, initial, np.ones(n, bool), np.zeros((n, n)), np.zeros(n)
    )
    points = np.concatenate([_random_states(system, seed, 6) for seed in range(1 + n // 16)])
    pieces = [_flows_at(model, system, block) for block in points.reshape(-1, _STARTS, n)]
    gains, losses = np.concatenate(pieces, axis=1)
    finite = np.isfinite(gains + losses).all(axis=1)
    if finite.sum() < 2 * n:
        raise InputError("the rates are infinite at most positive states. Check their formulas.")
    points, net, gross = points[finite], (gains - losses)[finite], (gains + losses)[finite]
    rows = np.maximum(gross.max(axis=1, keepdims=True), 1e-300)
    columns = np.where(gross.any(axis=0), (gross / rows).max(axis=0), 1)
    _, values, vectors = np.linalg.svd(net / rows / columns)
    laws = vectors[values < 1e-12] / columns
    if len(laws):
        # In echelon form, each law involves one population only, whatever the others' sizes.
        pivots = scipy.linalg.qr(laws, pivoting=True)[2][: len(laws)]
        laws = np.linalg.solve(laws[:, pivots], laws)
        laws[np.abs(laws) < 1e-9] = 0
    read = set().union(*map(model.drivers, model.compartments))
    written = np.array([name in dict(model.derivatives) for name in model.compartments])
    signed = written | np.asarray(
        _changes_sign(model, system, 1e12 * _random_states(system, 0, 18))
    )
    return system._replace(
        solved=np.array([name in read for name in model.compartments]) | laws.any(axis=0),
        laws=np.concatenate([laws, np.zeros((n - len(laws), n))]),
        turnover=signed * np.quantile(gross / points, 0.1, axis=0),
    )


def _search(model: Model, system: SteadyStateSystem) -> tuple[np.ndarray, np.ndarray]:
    """The equilibria reached from all starts, and how many directions are free at each."""
    faces = _faces(model, system)
    if not faces:
        return np.zeros((0, len(system.initial))), np.zeros(0, int)
    starts = _random_states(system, 0, 7)
    starts[::2] = _random_states(system, 1, 1.5)[::2]
    starts[0] = np.maximum(system.initial, 1e-3 * _population(system))
    # Padded to a power of two, so that other parameters seldom compile again.
    count = max(4, 1 << (len(faces) - 1).bit_length())
    masks = np.repeat(np.array((faces * count)[:count]), _STARTS, axis=0)
    outputs = _solve(model, system, masks, np.log(np.tile(starts, (count, 1))))
    x, residual, jacobian = (np.asarray(a)[: len(faces) * _STARTS] for a in outputs)
    good = (np.abs(residual).max(axis=1) < 1e-10) & np.isfinite(jacobian).all(axis=(1, 2))
    # Flows can also come to balance on the way to infinity.
    good &= x.max(axis=1) < 1e12 * _population(system)
    return x[good], (np.linalg.svd(jacobian[good], compute_uv=False) < 1e-9).sum(axis=1)


def _population(system: SteadyStateSystem) -> float:
    """The size of the initial population, or 1 if there is none."""
    return float(system.initial.sum()) or 1.0


def _random_states(system: SteadyStateSystem, seed: int, decades: float) -> np.ndarray:
    uniform = np.random.default_rng(seed).random((_STARTS, len(system.initial)))
    return _population(system) * 10 ** (-decades * uniform)


def _faces(model: Model, system: SteadyStateSystem) -> list[np.ndarray]:
    """The sets of occupied compartments that feed no others, and in which flows could balance."""
    points, signed = _random_states(system, 0, 6), system.turnover > 0
    bare = system._replace(turnover=0 * system.turnover)
    populations = [law != 0 for law in system.laws if law @ system.initial != 0]

    def has_flows(face: np.ndarray) -> np.ndarray:
        x = np.where(system.solved, face * points, system.initial)
        return (np.asarray(_flows_at(model, bare, x)) > 0).any(axis=1) & system.solved

    def closure(face: np.ndarray) -> np.ndarray:
        """The face plus the compartments that it fills, minus those with outflow only."""
        while (filled := has_flows(face)[0] & ~face).any():
            face = face | filled
        while (emptied := np.less(*has_flows(face)) & face & ~signed).any():
            face = face & ~emptied
        return face

    waiting = collections.deque([system.solved, np.zeros_like(system.solved)])
    seen: set[bytes] = set()
    faces: list[np.ndarray] = []
    while waiting and len(seen) < 4 * _MAX_FACES and len(faces) < _MAX_FACES:
        face = closure(waiting.popleft())
        if face.tobytes() in seen:
            continue
        seen.add(face.tobytes())
        # A conserved population has to be somewhere, so only its compartments are tried next.
        absent = [members for members in populations if not (members & face).any()]
        fed, drained = has_flows(face)
        if not absent and np.where(face, (fed == drained) | signed, ~fed).all():
            faces.append(face)
        choices = absent[0] if absent else system.solved & ~face
        waiting.extend(face | one for one in np.eye(len(face), dtype=bool)[choices])
    if waiting:
        warnings.warn(
            "The model has too many sets of compartments that can be empty to search them all, "
            "so equilibria may be missing.",
            stacklevel=4,
        )
    return faces


def _incidence(model: Model) -> np.ndarray:
    """Which compartment each of `_fluxes` enters (first matrix) and leaves (second)."""
    ends = [(flow.target, flow.source) for flow in model.flows]
    ends += [(name, None) for name, _ in model.derivatives]
    sides = [[[end[k] == name for end in ends] for name in model.compartments] for k in (0, 1)]
    return np.array(sides, float)


def _fluxes(model: Model, system: SteadyStateSystem, x: Array) -> Array:
    scope = model.scope(system.parameters, 0.0, tuple(x), system.controls)
    fluxes = [scope[flow.name] for flow in model.flows]
    return jnp.array(fluxes + [scope.of(rate) for _, rate in model.derivatives], dtype=float)


def _flows(model: Model, system: SteadyStateSystem, x: Array) -> Array:
    """The inflow (first row) and outflow (second row) of each compartment. 0 / 0 counts as 0."""
    incidence, flux = _incidence(model), _fluxes(model, system, x)
    forward, backward = jnp.where(flux > 0, flux, 0), jnp.where(flux <= 0, -flux, 0)
    return incidence @ forward + incidence[::-1] @ backward + system.turnover * x


@jax.jit(static_argnums=0)
def _changes_sign(model: Model, system: SteadyStateSystem, points: Array) -> Array:
    """Whether each compartment has a flux that turns negative, as logistic growth does."""
    negative = jax.vmap(lambda x: _fluxes(model, system, x) < 0)(points).any(axis=0)
    return _incidence(model).sum(axis=0) @ negative > 0


@jax.jit(static_argnums=0)
def _flows_at(model: Model, system: SteadyStateSystem, points: Array) -> Array:
    return jax.vmap(lambda x: _flows(model, system, x), out_axes=1)(points)


@jax.jit(static_argnums=0)
def _solve(
    model: Model, system: SteadyStateSystem, faces: Array, starts: Array
) -> tuple[Array, Array, Array]:
    totals = jnp.abs(system.laws) @ system.initial
    totals = jnp.where(totals > 0, totals, jnp.maximum(system.initial.sum(), 1e-300))

    def state(z: Array, face: Array) -> Array:
        return jnp.where(face, jnp.exp(z), jnp.where(system.solved, 0, system.initial))

    def residual(z: Array, face: Array) -> Array:
        x = state(z, face)
        gain, loss = _flows(model, system, x)
        ratio = jnp.where(gain + loss > 0, jnp.log(gain + 1e-100) - jnp.log(loss + 1e-100), 0)
        drift = jnp.arcsinh(system.laws @ (x - system.initial) / totals)
        # The unknown of an empty compartment is pinned, so as not to count as a free direction.
        return jnp.concatenate([jnp.where(face, ratio, z), drift])

    def one(face: Array, start: Array) -> tuple[Array, Array, Array]:
        solver: Any = optx.LevenbergMarquardt(rtol=1e-13, atol=1e-13)
        first = jnp.where(face, start, 0)
        z = optx.least_squares(residual, solver, first, face, max_steps=150, throw=False).value
        return state(z, face), residual(z, face), jax.jacfwd(residual)(z, face)

    return jax.vmap(one)(faces, starts)
