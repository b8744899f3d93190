"""`Events`: what can happen to one person in a model, and at what rates."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import InputError
from ..model.model import Model, Scope
from ..model.specs import cause_of
from ..model.structured.model import group_scope, structure_of


class Events:
    """Each flow in each group but for counters, and then each journey between groups."""

    def __init__(self, model: Model) -> None:
        _refuse_without_events(model.base, bool(model.age_grids))
        self._structure = structure = structure_of(model)
        self._shares = np.array(structure.shares or [1.0])
        base, groups = structure.base, len(self._shares)
        leaders = {flow.name: cause_of(flow, base.flows).name for flow in base.flows}
        self._flows = [name for name, leader in leaders.items() if name == leader]
        self.size = size = len(model.compartments)

        def places(compartment: str | None) -> np.ndarray:
            if compartment is None:
                return np.full(groups, size)
            return base.compartments.index(compartment) * groups + np.arange(groups)

        own = [flow for flow in base.flows if flow.name in self._flows]
        origins, ends = np.nonzero(travel := structure.travel)
        moving = [places(name) for name in base.compartments]
        # An index of `size` stands for the world outside.
        self.sources = np.hstack([*(places(f.source) for f in own), *(x[origins] for x in moving)])
        self.targets = np.hstack([*(places(f.target) for f in own), *(x[ends] for x in moving)])
        self._travel = np.tile(travel[origins, ends], len(moving))
        self.count = len(self.sources)
        self.names = [piece for name in self._flows for piece in structure.by_group(name)]
        self.names += ["travel"] * len(self._travel)

        arrivals = list(enumerate(self.targets))
        for flow in base.flows:
            if flow not in own:
                first = self._flows.index(leaders[flow.name]) * groups
                arrivals += enumerate(places(flow.target), first)
        self._entries = self._table(arrivals, size)
        self._exits = self._table(list(enumerate(self.sources)), size)
        read = base.inputs(leaders) | {flow.source for flow in base.flows}
        self.is_read = np.repeat([name in read for name in base.compartments], groups)

        # Those in one compartment face its exits as competing risks. An inflow competes with none.
        holders = np.where(self.sources < size, self.sources, size + np.arange(self.count))
        distinct, column = np.unique(holders, return_inverse=True)
        self.holders = np.minimum(distinct, size)
        self.risks = self._table(list(enumerate(column)), len(distinct))
        self.places_in_risks = np.argsort(self.risks.ravel())[: self.count]

    def _table(self, pairs: Sequence[tuple[int, int]], width: int) -> np.ndarray:
        """A column of events for each place, padded with an event that never happens."""
        columns: list[list[int]] = [[] for _ in range(width + 1)]
        for event, place in pairs:
            columns[place].append(event)
        depth = max([1, *map(len, columns[:width])])
        return np.array([own + [self.count] * (depth - len(own)) for own in columns[:width]]).T

    def rates(self, scope: Scope, people: Array) -> Array:
        """Events per unit of time. Nobody leaves a compartment that is empty."""
        view = group_scope(scope) if self._structure.groups else scope
        found = [view[name] * self._shares for name in self._flows]
        there = padded(people, 1)[self.sources]
        found.append(self._travel * there[self.count - len(self._travel) :])
        return jnp.where(there > 0, jnp.concatenate(found), 0)

    def with_fluxes(self, scope: Scope, fluxes: Array) -> Scope:
        """A new `scope`, in which the flows take these values in place of their formulas."""
        view, groups = group_scope(scope) if self._structure.groups else scope, len(self._shares)
        for k, name in enumerate(self._flows):
            own = fluxes[k * groups : (k + 1) * groups] / self._shares
            view.cache[name] = own.reshape(self._structure.shape)
        return scope

    def entering(self, counts: Array) -> Array:
        """For each compartment, given how often each event happens."""
        return padded(counts, 0)[self._entries].sum(0)

    def leaving(self, counts: Array) -> Array:
        return padded(counts, 0)[self._exits].sum(0)

    def change(self, counts: Array) -> Array:
        return self.entering(counts) - self.leaving(counts)

    def smaller_end(self, people: Array) -> Array:
        """The size of the smaller compartment that each event changes, if a rate depends on it."""
        sizes = padded(jnp.where(self.is_read, jnp.maximum(people, 1), jnp.inf), jnp.inf)
        return jnp.minimum(sizes[self.sources], sizes[self.targets])


events_of = functools.lru_cache(maxsize=64)(Events)


def padded(values: Array, last: float) -> Array:
    return jnp.concatenate([values, jnp.full(1, last, values.dtype)])


def _refuse_without_events(base: Model, has_ages: bool) -> None:
    if has_ages:
        raise InputError(
            "stochastic: a compartment with ages holds a density, not whole people. Write it as "
            "a chain of stages, such as I1, I2 and I3, or leave stochastic unset."
        )
    for name, _ in base.derivatives:
        raise InputError(
            f"stochastic: {name} has a hand-written derivative, which does not say what its events "
            "are. Write each of its terms as a flow, with from, to and flux."
        )
    if not base.flows:
        raise InputError("stochastic: the model has no flows, so nothing can happen. Declare some.")
