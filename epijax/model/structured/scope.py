"""The values of a structured model's formulas, as arrays over its groups.

Each group is seen as if it were the whole population: its compartments are divided by its share.
So the formulas of the unstratified model hold in it unchanged, whatever their units.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..expression import Parts, factors
from ..formula import Formula
from ..model import Scope, total
from ..smoothing import SMOOTHING
from ..specs import FlowSpec
from . import galerkin
from .ages import AgeIntegral, AgeKernels
from .layout import Axes, Structure

# The key, among the parameters, of what has been worked out from them in advance.
PREPARED = "~prepared"

# A function of two groups, as factors that depend on the one at risk, the one met, or both.
# Without the last, a force of infection is a matrix times a vector.
_OWN, _MET, _BOTH = range(3)
_Product = dict[int, Array]


def _end_of(value: Any) -> int:
    return _OWN if jnp.ndim(value) < 2 else _MET if value.shape[1] == 1 else _BOTH


def _times(product: _Product, factor: _Product, power: int = 1) -> _Product:
    found = dict(product)
    for end, value in factor.items():
        if power < 0:
            found[end] = jnp.divide(found.get(end, 1.0), value)
        else:
            found[end] = found[end] * value if end in found else value
    return found


def _is_name(formula: Formula, name: str) -> bool:
    return formula.names == (name,) and str(formula) == name


@dataclasses.dataclass(frozen=True)
class Scaled(Formula):
    """The rate of a mixing flow, which also depends on the definitions that scale its contacts."""

    rate: Formula
    scales: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.rate.names, *self.scales)

    def __post_init__(self) -> None:
        for trait in ("compared", "kinks", "interpolated", "unsmoothable", "has_other"):
            object.__setattr__(self, trait, getattr(self.rate, trait))

    def __call__(self, scope: Any) -> Array:
        """Within one group. `GroupScope` applies the contacts and their scales."""
        return scope.of(self.rate)

    def __str__(self) -> str:
        return str(self.rate)


def rate_of(flow: FlowSpec) -> Formula:
    """As it was declared."""
    return flow.rate.rate if isinstance(flow.rate, Scaled) else flow.rate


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

    def of_group(self, name: str, label: str) -> Array:
        """`name[label]`, as results report it."""
        structure = self.structure
        if structure.selection(label) is None:  # as yet: `stratify` and the verbs see to that
            return self[name]
        value = structure.mean(self[name], structure.deciding((name,), label))
        return value * structure.share_of(name, label)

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
            return self._stacked(name, structure.own_parameters[name])
        if name in structure.own_inputs:
            return structure.spread(super()._derive(name), structure.own_inputs[name])
        if name in self.model.previous_names:
            if structure.split(name)[0] not in self.outer:
                return super()._derive(name)
            axes = structure.own_controls.get(self.model.previous_names[name])
            return self._stacked(name, axes) if axes else jnp.asarray(self.outer[name], float)
        if name in self.model.parameters:
            return jnp.asarray(self.outer[name], float)
        if name in self.model.controls:
            value = self.controls(name)
            is_spread = jnp.shape(value) in ((), self.shape)
            return value if is_spread else structure.spread(value, structure.own_controls[name])
        if name in self.model.compartments:
            return jnp.sum(self.pieces(name), 0) if name in structure.aged else self.pieces(name)
        if self.mixes and name in structure.mixing:
            return self._transmission(next(f for f in self.model.flows if f.name == name))
        return super()._derive(name)

    def _stacked(self, name: str, axes: Axes) -> Array:
        pieces = [jnp.asarray(self.outer[own], float) for own in self.structure.split(name)]
        return self.structure.spread(jnp.stack(pieces), axes)

    def _transmission(self, flow: FlowSpec) -> Array:
        """The flux of a mixing flow: Σ_j contacts[i, j] rate[j, i], times the source in group i."""
        structure, pairs, forces = self.structure, ContactScope(self), []
        rate = pairs.per_capita(flow)
        crossed = {k: own for k, own in enumerate(structure.strata) if flow.name in own.mixing}
        for settings in itertools.product(*(own.by_scale.items() for own in crossed.values())):
            scales = (pairs.separated(scale) for scale, _ in settings if scale)
            matrices = {k: matrix for k, (_, matrix) in zip(crossed, settings, strict=True)}
            forces.append(self._force(matrices, functools.reduce(_times, scales, rate)))
        return total(forces) * self[flow.source or ""]

    def _force(self, matrices: dict[int, np.ndarray], rate: _Product) -> Array:
        """Along strata that have no matrix here, people meet only their like."""
        structure, met = self.structure, rate.get(_MET, jnp.ones((*self.shape, 1)))
        if _BOTH in rate:
            each = (matrices.get(k, np.eye(size)) for k, size in enumerate(structure.sizes))
            force = jnp.sum(functools.reduce(np.kron, each).T * (rate[_BOTH] * met), 0)
        else:
            force = met[:, 0]
            for axis, matrix in matrices.items():
                force = structure.along(axis, matrix, force)
        return rate[_OWN] * force if _OWN in rate else force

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
        for axis, strata in enumerate(structure.strata):
            if strata.travel:
                rates, people = np.array(strata.travel), pieces * np.array(structure.shares)
                change += structure.along(axis, rates.T - np.diag(rates.sum(1)), people)
        return change


class ContactScope(GroupScope):
    """Evaluates a mixing flow for every pair of groups: entry [j, i] is for i's contacts with j.

    Compartments take the values of group j, which is met. Parameters and controls take those of
    group i, which is at risk. Inside `other`, everything takes those of group j.
    """

    def __init__(self, home: GroupScope) -> None:
        outer = {**home.outer, PREPARED: home.constants}
        super().__init__(home.structure, outer, home.pieces, home.controls)
        self._home, self.mixes = home, False
        self._products: dict[str, _Product] = {}

    def total(self, node: Callable[[Any], Any]) -> Array:
        return self._home.total(node)

    def of_group(self, name: str, label: str) -> Array:
        return self._home.of_group(name, label)

    def met(self, name: str) -> Array:
        value = self._home[name]
        return value[:, None] if jnp.ndim(value) else value

    def per_capita(self, flow: FlowSpec) -> _Product:
        """The rate of a mixing flow for each person in its source."""
        source, parts = flow.source or "", list(factors(rate_of(flow)))
        if flow.per_capita:
            return self._product(tuple(parts))
        for k, (factor, power) in enumerate(parts):
            if power == 1 and _is_name(factor, source):
                return self._product((*parts[:k], *parts[k + 1 :]))
        # The flux is divided by its source, which may be empty.
        self.cache[source] = self[source] + 1e-12 * self.structure.population_size
        return _times(self._product(tuple(parts)), {_MET: self[source]}, -1)

    def separated(self, name: str) -> _Product:
        """The value of a name, in factors if it depends on both groups."""
        if name not in self._products:
            value, definitions = self[name], dict(self.model.definitions)
            if _end_of(value) == _BOTH and name in definitions:
                self._products[name] = self._product(factors(definitions[name]))
            else:
                self._products[name] = {_end_of(value): value}
        return self._products[name]

    def _product(self, parts: Parts) -> _Product:
        found: _Product = {}
        for factor, power in parts:
            if factor.names and _is_name(factor, factor.names[0]):
                found = _times(found, self.separated(factor.names[0]), power)
            else:
                found = _times(found, {_end_of(self.of(factor)): self.of(factor)}, power)
        return found

    def _derive(self, name: str) -> Array:
        weighted = isinstance(dict(self.model.definitions).get(name), AgeIntegral)
        if weighted or name in self.model.compartments:
            return self.met(name)
        return super()._derive(name)
