"""The values of a structured model's formulas, as arrays over its groups.

Each group is seen as if it were the whole population: its compartments are divided by its share.
So the formulas of the unstratified model hold in it unchanged, whatever their units.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..expression import Expression, without_factor
from ..model import Scope, total
from ..smoothing import SMOOTHING
from ..specs import FlowSpec
from . import galerkin
from .ages import AgeIntegral, AgeKernels
from .layout import Structure

# The key, among the parameters, of what has been worked out from them in advance.
PREPARED = "~prepared"


class GroupScope(Scope):
    """`pieces(name)` gives a compartment's array, and `outer[name]` everything else."""

    def __init__(
        self,
        structure: Structure,
        outer: Mapping[str, Any],
        pieces: Callable[[str], Array],
        controls: Callable[[str], Array],
    ) -> None:
        series = structure.base.series.values()
        shared = ("t", SMOOTHING, *(key for own in series for key in (own.key, own.piece_key)))
        super().__init__(structure.base, {k: outer[k] for k in shared if k in outer})
        self.structure, self.shape = structure, structure.shape
        self.outer, self.controls = outer, controls
        self.pieces = functools.cache(pieces)
        self.constants = dict(outer.get(PREPARED, {}))
        self._found: dict[Any, Array] = {}
        self.mixes = True
        base = structure.base
        if "pi" in (*base.parameters, *base.compartments, *base.controls):
            del self.cache["pi"]

    def of(self, formula: Any) -> Array:
        if formula not in self._found:
            self._found[formula] = self._evaluate(formula, self)
        return self._found[formula]

    def _evaluate(self, formula: Any, values: Any) -> Array:
        with np.errstate(all="ignore"):
            return jnp.asarray(formula(values), dtype=float)

    def by_age(self, formula: Any, ages: np.ndarray, survival: Any = 1.0) -> Array:
        """A formula of age and the parameters, with the ages on the first axis."""
        values = {name: self[name] for name in formula.names if name not in ("age", "survival")}
        values |= {"age": jnp.asarray(self.column(ages)), "survival": survival}
        return jnp.broadcast_to(self._evaluate(formula, values), (len(ages), *self.shape))

    def column(self, by_age: np.ndarray) -> np.ndarray:
        return by_age.reshape(-1, *(1 for _ in self.shape))

    def total(self, node: Callable[[Any], Any]) -> Array:
        """The value for the whole population of what `node` gives for each group."""
        return self.structure.summed(node(self))

    def kernels(self, compartment: str) -> AgeKernels:
        if (key := f"kernels of {compartment}") not in self.constants:
            aged = self.structure.aged[compartment]
            self.constants[key] = aged.kernels(self, aged.grid[0])
        return self.constants[key]

    def prepared(self) -> dict[str, Any]:
        """All that depends on the parameters alone, for use as `PREPARED`."""
        for compartment in self.structure.aged:
            self.kernels(compartment)
        return self.constants | {name: self[name] for name in self.structure.own_parameters}

    def _derive(self, name: str) -> Array:
        structure = self.structure
        if name in self.constants:
            return self.constants[name]
        if name in structure.own_parameters:
            return jnp.stack([jnp.asarray(self.outer[own], float) for own in structure.split(name)])
        if name in self.model.previous_names:
            if (pieces := structure.split(name))[0] not in self.outer:
                return super()._derive(name)
            found = jnp.stack([jnp.asarray(self.outer[own], float) for own in pieces])
            return found[0] if pieces == (name,) else found
        if name in self.model.parameters:
            return jnp.asarray(self.outer[name], float)
        if name in self.model.controls:
            return self.controls(name)
        if name in self.model.compartments:
            return jnp.sum(self.pieces(name), 0) if name in structure.aged else self.pieces(name)
        if self.mixes and name in structure.mixing:
            return self._transmission(next(f for f in self.model.flows if f.name == name))
        return super()._derive(name)

    def _transmission(self, flow: FlowSpec) -> Array:
        """The flux of a mixing flow: Σ_j contacts[i, j] rate[j, i], times the source in group i."""
        source, met = flow.source or "", ContactScope(self)
        rate: Any = flow.rate
        if not flow.per_capita:
            rate = without_factor(rate, source) if isinstance(rate, Expression) else None
        if rate is None:
            # The flux is divided by its source, which may be empty.
            met.cache[source] = met[source] + 1e-12 * self.structure.population_size
            force = met.of(flow.rate) / met[source]
        else:
            force = met.of(rate)
        contacts = self.structure.contact_matrix
        if force.shape == (len(contacts), 1):
            return (contacts @ force[:, 0]) * self[source]
        return jnp.sum(contacts.T * force, 0) * self[source]

    def inflow(self, compartment: str) -> Array:
        return total(self[flow.name] for flow in self.model.flows if flow.target == compartment)

    def _ageing(self, compartment: str) -> Array:
        if (key := ("ageing", compartment)) not in self._found:
            survival = self.kernels(compartment).survival
            spans = self.column(self.structure.aged[compartment].grid[1])
            w = self.pieces(compartment) * (1 / (spans * survival))
            self._found[key] = survival * galerkin.carry(w, self.inflow(compartment))
        return self._found[key]

    def outflow(self, compartment: str) -> Array:
        """The inflow minus the rate of change of ∫ Y da, which conserves the population."""
        return self.inflow(compartment) - jnp.sum(self._ageing(compartment), 0)

    def rate_of_change(self, compartment: str) -> Array:
        """The rate of change of a compartment's pieces, in people."""
        structure, pieces = self.structure, self.pieces(compartment)
        if compartment in structure.aged:
            leaving = [self.of(f.rate) for f in self.model.flows if f.source == compartment]
            change = self._ageing(compartment) - (total(leaving) * pieces if leaving else 0)
        else:
            change = jnp.broadcast_to(self.model.rate_of_change(self, compartment), self.shape)
        if not structure.groups:
            return change
        change = change * np.array(structure.shares)
        if structure.travel:
            rates = np.array(structure.travel)
            change += (pieces * np.array(structure.shares)) @ (rates - np.diag(rates.sum(1)))
        return change


class ContactScope(GroupScope):
    """Evaluates a mixing flow for every pair of groups: entry [j, i] is for i's contacts with j.

    Compartments take the values of group j, which is met. Parameters and controls take those of
    group i, which is at risk.
    """

    def __init__(self, home: GroupScope) -> None:
        outer = {**home.outer, PREPARED: home.constants}
        super().__init__(home.structure, outer, home.pieces, home.controls)
        self._home, self.mixes = home, False

    def total(self, node: Callable[[Any], Any]) -> Array:
        return self._home.total(node)

    def _derive(self, name: str) -> Array:
        weighted = isinstance(dict(self.model.definitions).get(name), AgeIntegral)
        if weighted or name in self.model.compartments:
            return self._home[name][:, None]
        return super()._derive(name)
