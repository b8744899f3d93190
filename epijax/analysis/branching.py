"""The branching process that a model's flows become while few are infected.

The types are the infected compartments, in each group. Each flow is an event, which one person of
type i sets off at the rate a[e, i]: the slope of its flux in x_i, where nobody is infected. The
probability p_i that this person's line never dies out is the largest solution of

    Σ_e a[e, i] (P(someone who is infected after e has a line that survives) - p_i) = 0.

See Allen and van den Driessche, "Relations between deterministic and stochastic thresholds for
disease extinction in continuous- and discrete-time infectious disease models" (2013). They solve
for q = 1 - p, which would lose the digits of a small p.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..configuration import rounding
from ..model.model import Model, Parameters, Scalars
from ..model.specs import cause_of
from .renewal import Renewal

_MOST_STEPS = 200  # near the threshold, each of Newton's steps only halves p


class InfectionEvent(NamedTuple):
    """A flow with its counters, as the infected see it."""

    flow: str
    leaves: str | None
    enters: tuple[str, ...]


def infection_events(model: Model, infected: tuple[str, ...]) -> list[InfectionEvent]:
    """The events that change the number in an infected compartment."""
    cause = functools.partial(cause_of, flows=model.flows)
    found = [
        InfectionEvent(
            flow.name,
            flow.source if flow.source in infected else None,
            tuple(f.target or "" for f in model.flows if f.target in infected and cause(f) == flow),
        )
        for flow in model.flows
        if cause(flow) == flow
    ]
    return [event for event in found if event.leaves or event.enters]


def either(a: Array, b: Array) -> Array:
    """The probability of one or both of two independent events."""
    return a + b * (1 - a)


class BranchingProcess(NamedTuple):
    """The arrays of a branching process. Events and types run over groups, which vary fastest."""

    rates: Array  # by event and type
    background: Array  # the flux of each event where nobody is infected
    leaves: Array  # by event and type: whether the event takes a person from it
    enters: Array  # the types that each event adds a person to, padded with one past the last
    travel: Array  # the generator of moves between groups

    @property
    def faults(self) -> dict[str, Array]:
        """For each way in which a flow can fail to be such an event, those that do."""
        from_others = self.leaves.any(1, keepdims=True) & ~self.leaves
        return {
            "background": jnp.abs(self.background) > 0,
            "nonlinear": ~jnp.isfinite(self.rates).all(1),
            "negative": (self.rates < 0).any(1),
            "from_others": (from_others & (self.rates > 0)).any(1),
        }

    def balance(self, p: Array) -> Array:
        """The left side of the equation for `p`."""
        new = functools.reduce(either, jnp.append(p, 0)[self.enters.T])
        moving, staying = self.rates * self.leaves, self.rates * ~self.leaves
        return new @ moving - moving.sum(0) * p + (new @ staying) * (1 - p) + self.travel @ p


def linearised(
    system: Renewal, parameters: Parameters, x: Array, controls: Scalars
) -> BranchingProcess:
    """The process at the state `x`, in which nobody is infected."""
    structure, infected = system.model.structure, system.split.infected
    events, places = infection_events(structure.base, infected), system.places(infected)
    shares, travel = np.array(structure.shares or [1.0]), structure.travel

    def fluxes(people: Array) -> Array:
        scope = system.scope(parameters, 0.0, x.at[places].set(people), controls)
        return jnp.concatenate([scope[event.flow] * shares for event in events])

    def slopes(few: Array) -> Array:
        each = jnp.eye(len(places))
        return jax.vmap(lambda one: jax.jvp(fluxes, (few * one,), (one,))[1], out_axes=1)(each)

    # Slopes are taken just above 0, where max(I, 0) has a kink. Two of them show the limit of
    # a power of I: 0 if it is above the first, and none if it is below.
    few = rounding() ** 2 * lax.stop_gradient(jnp.maximum(jnp.max(x), 1))
    near, far = jax.vmap(slopes)(few * jnp.array([1, 1e3]))
    is_linear = jnp.abs(near - far) <= 1e-4 * jnp.abs(near)
    rates = jnp.where(is_linear, near, jnp.where(jnp.abs(near) < jnp.abs(far), 0, jnp.nan))

    types = dict(zip(infected, np.arange(len(places)).reshape(len(infected), -1), strict=True))
    leaves = np.kron([[e.leaves == name for name in infected] for e in events], np.eye(len(shares)))
    enters = np.full((len(events), len(shares), max(len(e.enters) for e in events)), len(places))
    for row, event in zip(enters, events, strict=True):
        for k, name in enumerate(event.enters):
            row[:, k] = types[name]
    return BranchingProcess(
        rates,
        fluxes(jnp.zeros(len(places))),
        jnp.asarray(leaves > 0),
        jnp.asarray(enters.reshape(len(leaves), -1)),
        jnp.kron(jnp.eye(len(infected)), travel - np.diag(travel.sum(1))),
    )


def mean_growth(process: BranchingProcess) -> Array:
    """The matrix by which the expected numbers change: the transpose of F - V."""
    return jax.jacfwd(process.balance)(jnp.zeros(len(process.travel)))


def survival(process: BranchingProcess) -> Array:
    """For one person of each type, the probability that their line never dies out.

    Newton's method falls from p = 1 to the largest solution, once the types that are sure to die
    out are held at 0. The last two steps supply the derivatives.
    """
    fixed = lax.stop_gradient(process)
    alive = _can_survive(fixed)

    def step(process: BranchingProcess, p: Array) -> Array:
        slope = jnp.where(alive & alive[:, None], jax.jacfwd(process.balance)(p), jnp.eye(len(p)))
        return jnp.where(alive, p - jnp.linalg.solve(slope, alive * process.balance(p)), 0)

    def is_falling(carry: tuple[Array, Array, int]) -> Array:
        before, p, count = carry
        return jnp.any(before - p > rounding() ** 0.5 * jnp.abs(p)) & (count < _MOST_STEPS)

    _, p, count = lax.while_loop(
        is_falling, lambda c: (c[1], step(fixed, c[1]), c[2] + 1), (alive * 2.0, alive * 1.0, 0)
    )
    p = step(process, step(process, p))
    return jnp.where(count < _MOST_STEPS, jnp.where(p > 1, 1, jnp.where(p < 0, 0, p)), jnp.nan)


def _can_survive(process: BranchingProcess) -> Array:
    """The types that lead to a class of types which, on average, more than replaces itself."""
    growth, identity = mean_growth(process), jnp.eye(len(process.travel))
    leads_to = (growth > 0) | (identity > 0)
    for _ in range(len(growth).bit_length()):
        leads_to = leads_to.astype(float) @ leads_to.astype(float) > 0
    pace = process.rates.sum(0) - jnp.diag(process.travel)
    within = jnp.where(leads_to & leads_to.T, growth, 0) / jnp.where(pace > 0, pace, 1)[:, None]
    # This is positive in just those classes whose growth for each event is no more than rounding.
    lifetime = jnp.linalg.solve(8.5 * rounding() * identity - within, jnp.ones(len(growth)))
    return (leads_to & ~(lifetime > 0)).any(1)


def any_survives(p: Array, people: Array) -> Array:
    """The probability that a line survives, among so many `people` of each type.

    Parts of people are rounded by systematic sampling, as in a simulation: laid end to end, those
    that cover u, u + 1, ... become whole, for one uniform u. This is the exact mean over u.
    """
    is_whole = jnp.abs(people - jnp.round(people)) <= 16 * rounding() * jnp.abs(people)
    people = jnp.where(is_whole, jnp.round(people), jnp.maximum(people, 0))
    ends = jnp.cumsum(people % 1)
    cuts = jnp.concatenate([jnp.zeros(1), jnp.sort(ends % 1), jnp.ones(1)])
    u = (cuts[1:, None] + cuts[:-1, None]) / 2
    counts = jnp.floor(people) + jnp.diff(jnp.ceil(ends - u), prepend=0)
    is_sure = p >= 1
    each = -jnp.expm1(counts @ jnp.log1p(-jnp.where(is_sure, 0, p)))
    each = jnp.where((is_sure & (counts > 0)).any(1), 1, each)
    return jnp.abs(jnp.diff(cuts) @ each)  # never -0
