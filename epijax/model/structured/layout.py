"""How a model is split, and where each piece lies in the state."""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..formula import previous_name
from ..model import Model
from .ages import AgeStructure

Matrix = tuple[tuple[float, ...], ...]


@dataclasses.dataclass(frozen=True)
class Structure:
    """The model whose formulas are used, and the groups and ages over which they run."""

    base: Model
    ages: tuple[AgeStructure, ...] = ()
    groups: tuple[str, ...] = ()
    shares: tuple[float, ...] = ()  # of the population
    contacts: Matrix = ()  # row: whose contacts; column: with whom
    travel: Matrix = ()  # per-capita rates from the row's group to the column's
    mixing: tuple[str, ...] = ()  # the flows that go through the contacts
    own_parameters: tuple[str, ...] = ()  # those with a value for each group
    own_controls: tuple[str, ...] = ()
    own_constraints: tuple[str, ...] = ()
    population_size: float = 1.0  # its order of magnitude, in the model's units

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.groups),) if self.groups else ()

    @functools.cached_property
    def aged(self) -> dict[str, AgeStructure]:
        return {aged.compartment: aged for aged in self.ages}

    @functools.cached_property
    def contact_matrix(self) -> np.ndarray:
        return np.array(self.contacts)

    def shape_of(self, compartment: str) -> tuple[int, ...]:
        """Ages first, then groups."""
        return (
            (self.aged[compartment].size, *self.shape) if compartment in self.aged else self.shape
        )

    def by_group(self, name: str) -> tuple[str, ...]:
        return tuple(f"{name}[{group}]" for group in self.groups) or (name,)

    def split(self, name: str) -> tuple[str, ...]:
        """The names of the pieces of a compartment, a parameter or a control."""
        return self._pieces.get(name, (name,))

    @functools.cached_property
    def _pieces(self) -> dict[str, tuple[str, ...]]:
        split = (*self.base.compartments, *self.own_parameters, *self.own_controls)
        pieces = {name: self.by_group(name) for name in split}
        pieces |= {
            previous_name(u): tuple(map(previous_name, pieces[u])) for u in self.own_controls
        }
        for name, aged in self.aged.items():
            pieces[name] = tuple(f"{own}[#{k}]" for k in range(aged.size) for own in pieces[name])
        return pieces

    @functools.cached_property
    def aggregates(self) -> dict[str, tuple[str, ...]]:
        """The pieces of each compartment that has several, and of its part in each group."""
        found = {}
        for name in self.base.compartments:
            pieces, labels = self.split(name), self.by_group(name)
            found[name] = pieces
            found |= {label: pieces[k :: len(labels)] for k, label in enumerate(labels)}
        return {name: pieces for name, pieces in found.items() if pieces != (name,)}

    def split_all(self, names: Any) -> tuple[str, ...]:
        return tuple(piece for name in names for piece in self.split(name))

    def pieces_read(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """The pieces on which `names` depend, and `t` if they do on that."""
        if names not in self._reads:
            base = self.base
            given = {
                "t",
                *base.compartments,
                *base.parameters,
                *base.controls,
                *base.previous_names,
            }
            self._reads[names] = self.split_all(sorted(base.inputs(names) & given))
        return self._reads[names]

    @functools.cached_property
    def _reads(self) -> dict[tuple[str, ...], tuple[str, ...]]:
        return {}

    def declared_among(self, names: tuple[str, ...], pieces: tuple[str, ...]) -> tuple[str, ...]:
        """Those of the declared `names` whose pieces are among `pieces`."""
        present = set(pieces)
        return tuple(name for name in names if self.split(name)[0] in present)

    def cut(self, names: tuple[str, ...], vector: Array, shape_of: Any) -> dict[str, Array]:
        """A packed vector as an array for each name."""
        sizes = [math.prod(shape_of(name)) for name in names]
        parts = jnp.split(vector, np.cumsum(sizes)[:-1]) if names else []
        return {name: part.reshape(shape_of(name)) for name, part in zip(names, parts, strict=True)}

    def summed(self, value: Any) -> Array:
        """Over the whole population, from each group's value as if it were the whole."""
        return value @ jnp.array(self.shares) if jnp.ndim(value) else value
