"""Reproduction numbers where compartments have ages, and the growth rate of any model.

Linearised and discretised in age, the infected follow x' = B f - V x, where the new infections
f = F x enter at age 0 through B. One generation of infections gives rise to the next through

    K(r) = F (V + r)⁻¹ B,

if later infections are discounted at the rate r. The spectral radius of K(0) is the reproduction
number, and the growth rate is the r at which that of K(r) is 1: the Euler-Lotka equation.
"""

import contextlib
import dataclasses
import functools
import math
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..configuration import is_traced
from ..errors import InputError, suggest
from ..model.expression import parse
from ..model.formula import Lookup, combined
from ..model.model import Model, Parameters, Scalars, Scope
from ..model.problem import Problem, as_floats, is_valid
from ..model.specs import FlowSpec
from ..model.structured.layout import Structure
from ..model.structured.model import StructuredModel, group_scope, structure_of
from ..model.structured.scope import GroupScope
from ..model.transmission import Transmission, transmission
from .arguments import Named, constant_controls, number
from .next_generation import check_number, involved, scaled_to_flux, spectral_radius, steady_state

_OUTSIDE = "~outside"  # stands for the source of infections that come from no compartment
_structured = functools.lru_cache(maxsize=128)(StructuredModel.of)


class Renewal(NamedTuple):
    """A model, and its new infections under the names of its declaration. It is hashable."""

    model: StructuredModel
    split: Transmission

    def places(self, names: Any) -> np.ndarray:
        """Where the pieces of these compartments lie in the state."""
        pieces = self.model.structure.split_all(names)
        return np.array([self.model.compartments.index(piece) for piece in pieces], int)

    def scope(self, parameters: Parameters, t: Any, x: Array, controls: Scalars) -> GroupScope:
        model = self.model
        packed = model.pack(list(controls))
        return group_scope(model.packed_scope(parameters, t, model.compartments, (x,), packed))


def renewal(model: Model, infected: Any = None, infections: Any = None) -> Renewal:
    formulas = isinstance(infections, Mapping)
    if formulas and model.age_grids:
        raise InputError('infections: with ages, name flows, as in infections=["incidence"].')
    structure = structure_of(model)
    split = transmission(_without_ages(structure), infected, infections)
    system = Renewal(_structured(structure), split)
    return _as_flows(system) if formulas else system


def _as_flows(system: Renewal) -> Renewal:
    """The same field, in which each formula of new infections is a flow of its own."""
    structure, new = system.model.structure, system.split.infections
    flows = [FlowSpec(f"~new {name}", None, name, flux, False) for name, flux in new]
    less = [(name, combined(operator.neg, flux)) for name, flux in new]
    base = structure.base
    base = dataclasses.replace(
        base, flows=(*base.flows, *flows), derivatives=(*base.derivatives, *less)
    )
    return Renewal(
        dataclasses.replace(system.model, structure=dataclasses.replace(structure, base=base)),
        system.split._replace(infections=tuple((f.target or "", Lookup(f.name)) for f in flows)),
    )


@functools.lru_cache(maxsize=128)
def _without_ages(structure: Structure) -> Model:
    """A model without ages that has the same flows, which is all that `transmission` needs."""
    base = structure.base
    if not structure.ages:
        return base
    sums = {w: parse(aged.compartment) for aged in structure.ages for w, _ in aged.weights}
    removals = [
        FlowSpec(f"~removal from {name}", name, aged.target, parse("1"), True)
        for name, aged in structure.aged.items()
    ]
    ageless = dataclasses.replace(
        base,
        flows=(*base.flows, *removals),
        derivatives=(),
        definitions=tuple((dict(base.definitions) | sums).items()),
    )
    with contextlib.suppress(InputError):
        transmission(ageless)
        return ageless

    def from_outside(flow: FlowSpec) -> FlowSpec:
        carriers = sorted(base.inputs([flow.name]) & structure.aged.keys())
        if flow.source or not carriers:
            return flow
        return flow._replace(source=_OUTSIDE, rate=parse(" + ".join(carriers)))

    # In a low-attack-rate model the newly infected come from no compartment.
    return dataclasses.replace(
        ageless,
        compartments=(*base.compartments, _OUTSIDE),
        flows=tuple(map(from_outside, ageless.flows)),
    )


def _per_person(scope: GroupScope, name: str) -> Array:
    """One person spread over a compartment: over groups by size, and over ages by survival."""
    structure = scope.structure
    people = jnp.array(structure.shares or 1.0)
    if name in structure.aged:
        alive = scope.column(structure.aged[name].grid[1]) * scope.kernels(name).survival
        people = people * alive / jnp.sum(alive, 0)
    return people.ravel()


def _rates(scope: GroupScope, names: Any) -> Array:
    return jnp.concatenate([scope.rate_of_change(name).ravel() for name in names])


def _without_infected(system: Renewal, x: Array) -> Array:
    """`x` with each group's infected returned to the compartments that they came from."""
    groups = math.prod(system.model.structure.shape)
    moved = x.at[system.places(system.split.infected)].set(0)
    for name, origins in zip(system.split.infected, system.split.origins, strict=True):
        if len(sources := system.places(o for o in origins if o != _OUTSIDE)):
            sizes = jnp.maximum(x[sources], 0).reshape(-1, groups)
            sizes = jnp.where(sizes.sum(0) > 0, sizes, 1)
            people = x[system.places([name])].reshape(-1, groups).sum(0)
            moved = moved.at[sources].add((people * sizes / sizes.sum(0)).ravel())
    return moved


def _disease_free(system: Renewal, parameters: Parameters, controls: Scalars) -> Array:
    """As `next_generation.disease_free`, for a state that is split by age or group."""
    base, infected = system.model.structure.base, system.split.infected
    start = _without_infected(system, jnp.stack(system.model.initial_state(parameters)))
    names = [c for c in base.compartments if c in involved(base, infected) - set(infected)]
    if not names:
        return start
    places = system.places(names)

    def field(y: Array) -> Array:
        scope = system.scope(parameters, 0.0, start.at[places].set(y), controls)
        return _rates(scope, names)

    end, converged = steady_state(field, start[places])
    x = start.at[places].set(end)
    sources = system.places({o for origins in system.split.origins for o in origins} - {_OUTSIDE})
    if len(sources):
        converged &= x[sources].sum() > 1e-6 * jnp.abs(start).sum()
    return jnp.where(converged, x, start)


def _linearised(
    system: Renewal, parameters: Parameters, t: Any, x: Array, controls: Scalars, in_outbreak: bool
) -> tuple[Array, Array, Array]:
    """F, V and B at `x`, which is disease-free unless `in_outbreak`."""
    names, shape = system.split.infected, system.model.structure.shape
    places, flows = system.places(names), [flux.names[0] for _, flux in system.split.infections]
    around, nobody = _without_infected(system, x) if in_outbreak else x, jnp.zeros(len(places))

    def scope(state: Array, infected: Array) -> GroupScope:
        return system.scope(parameters, t, state.at[places].set(infected), controls)

    def fluxes(infected: Array, state: Array) -> Array:
        at = scope(state, infected)
        return jnp.stack([jnp.broadcast_to(at[flow], shape) for flow in flows]).ravel()

    def rates(infected: Array, given: Array) -> Array:
        at = scope(around, infected)
        at.cache.update(zip(flows, given.reshape(-1, *shape), strict=True))
        return _rates(at, names)

    new = jax.jacfwd(fluxes)(nobody, around)
    transitions, enters = jax.jacfwd(rates, (0, 1))(nobody, jnp.zeros(len(new)))
    if in_outbreak:
        trace = jnp.concatenate([_per_person(scope(x, nobody), name) for name in names])
        present = x[places] + 1e-13 * lax.stop_gradient(jnp.abs(x).sum()) * trace
        new = scaled_to_flux(new, present, fluxes(present, x) - jnp.nan_to_num(fluxes(nobody, x)))
    return new, -transitions, enters


def evaluate(
    problem: Problem,
    infected: Any,
    infections: Any,
    controls: Named | None,
    state: Named | None = None,
    growth: bool = False,
) -> Array:
    """The reproduction number or the `growth` rate, at `state` or else the disease-free state."""
    problem, system = as_floats(problem), renewal(problem.model, infected, infections)
    base, names = system.model.structure.base, system.split.infected
    if "t" in (involved(base, names) if state is None else set().union(*map(base.drivers, names))):
        raise InputError(
            "the rates depend on t, so there is no single R0 or growth rate. For R(t), pass the "
            "result of simulate(problem) to reproduction_number."
        )
    x = None if state is None else _distributed(system, problem.parameters, state)
    value, invariant = _evaluate(system, growth, problem, x, constant_controls(problem, controls))
    if not is_traced(value):
        check_number(value, invariant, system.split)
    return value


def _distributed(system: Renewal, parameters: Parameters, state: Named) -> Array:
    """The full state, from a total for each compartment."""
    structure, scope = system.model.structure, group_scope(Scope(system.model, parameters))
    names = structure.base.compartments
    if not isinstance(state, Mapping):
        raise InputError(f"state: expected a dict from names to numbers, not {state!r}.")
    for name, value in state.items():
        if name not in names:
            raise InputError(f"state: {name!r} is unknown. {suggest(name, names)}")
        if not is_traced(number(f"state.{name}", value)) and value < 0:
            raise InputError(f"state.{name} is negative. Make it 0 or more.")
    return jnp.concatenate([state.get(name, 0.0) * _per_person(scope, name) for name in names])


@jax.jit(static_argnums=(0, 1))
def _evaluate(
    system: Renewal, growth: bool, problem: Problem, state: Array | None, controls: Scalars
) -> tuple[Array, Array]:
    parameters = system.model.prepare(problem.parameters)
    x, invariant = state, jnp.asarray(True)
    if x is None:
        x = _disease_free(system, parameters, controls)
        scope = system.scope(parameters, 0.0, x, controls)
        invariant = ~jnp.any(jnp.abs(_rates(scope, system.split.infected)) > 0)
    matrices = _linearised(system, parameters, 0.0, x, controls, in_outbreak=state is not None)
    value = _growth(*matrices) if growth else _radius(*matrices, 0.0)
    return jnp.where(invariant & is_valid(problem), value, jnp.nan), invariant


def number_at(system: Renewal, parameters: Parameters, t: Any, x: Array, u: Scalars) -> Array:
    """R(t) at the state `x` of an outbreak. The parameters come from `Model.prepare`."""
    return _radius(*_linearised(system, parameters, t, x, u, in_outbreak=True), 0.0)


def _radius(F: Array, V: Array, B: Array, rate: Any) -> Array:
    return spectral_radius(F @ jnp.linalg.solve(V + rate * jnp.eye(len(V)), B))


def _growth(F: Array, V: Array, B: Array) -> Array:
    """The leading eigenvalue of B F - V. Two Newton steps on K(r) supply its derivatives."""
    found = jnp.max(jnp.linalg.eigvals(lax.stop_gradient(B @ F - V)).real)
    rate = found
    for _ in range(2):
        value, derivative = jax.jvp(lambda r: _radius(F, V, B, r), (rate,), (jnp.ones_like(rate),))
        rate = rate - (value - 1) / derivative
    # Without transmission the equation has no root, and the infected merely decay.
    return jnp.where(jnp.abs(rate - found) <= 1e-3 * jnp.max(jnp.abs(V)), rate, found)
