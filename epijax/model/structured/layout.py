"""How a model is split, and where each piece lies in the state."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..formula import previous_name
from ..model import Model, reached
from .ages import AgeStructure
from .dimensions import head_counts

Matrix = tuple[tuple[float, ...], ...]
Axes = tuple[int, ...]  # some of the strata, by position
Members = tuple[int, ...]  # some of the groups, by position


class Setting(NamedTuple):
    """The contacts made in one kind of place. Row: whose contacts; column: with whom."""

    name: str | None
    contacts: Matrix
    scale: str | None = None  # the definition that multiplies them


@dataclasses.dataclass(frozen=True)
class Strata:
    """One way to split the population, such as by age, and what differs along it."""

    labels: tuple[str, ...]
    settings: tuple[Setting, ...]
    travel: Matrix  # per-capita rates from the row's group to the column's
    mixing: tuple[str, ...]  # the flows that go through the contacts
    parameters: tuple[str, ...]
    controls: tuple[str, ...]
    constraints: tuple[str, ...]

    @functools.cached_property
    def by_scale(self) -> dict[str | None, np.ndarray]:
        """The contacts that each scale multiplies."""
        found: dict[str | None, np.ndarray] = {}
        for _, contacts, scale in self.settings:
            found[scale] = found.get(scale, 0) + np.array(contacts)
        return found


@dataclasses.dataclass(frozen=True)
class Structure:
    """The model whose formulas are used, and the groups and ages over which they run.

    A group is one label of each of the `strata`, as in `old,north`. The last varies fastest.
    """

    base: Model
    ages: tuple[AgeStructure, ...] = ()
    strata: tuple[Strata, ...] = ()
    shares: tuple[float, ...] = ()  # each group's, of the population
    population_size: float = 1.0  # its order of magnitude, in the model's units

    @functools.cached_property
    def groups(self) -> tuple[str, ...]:
        return self.labels(self.all_axes) if self.strata else ()

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.groups),) if self.groups else ()

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(len(own.labels) for own in self.strata)

    @property
    def all_axes(self) -> Axes:
        return tuple(range(len(self.strata)))

    @functools.cached_property
    def aged(self) -> dict[str, AgeStructure]:
        return {aged.compartment: aged for aged in self.ages}

    @functools.cached_property
    def mixing(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for own in self.strata for name in own.mixing))

    @functools.cached_property
    def scales(self) -> tuple[str, ...]:
        return tuple(scale for own in self.strata for scale in own.by_scale if scale)

    @functools.cached_property
    def own_parameters(self) -> dict[str, Axes]:
        """Those that differ between groups, each with the strata along which it does."""
        return self._axes_by_name(own.parameters for own in self.strata)

    @functools.cached_property
    def own_controls(self) -> dict[str, Axes]:
        return self._axes_by_name(own.controls for own in self.strata)

    @functools.cached_property
    def own_constraints(self) -> dict[str, Axes]:
        return self._axes_by_name(own.constraints for own in self.strata)

    @functools.cached_property
    def own_inputs(self) -> dict[str, Axes]:
        columns = {self.labels(axes): axes for axes in self.subsets}
        return {n: columns[s.groups] for n, s in self.base.series.items() if s.groups in columns}

    @staticmethod
    def _axes_by_name(lists: Iterable[tuple[str, ...]]) -> dict[str, Axes]:
        found: dict[str, Axes] = {}
        for axis, names in enumerate(lists):
            found |= {name: (*found.get(name, ()), axis) for name in names}
        return found

    @property
    def contacts(self) -> np.ndarray:
        """Between all groups, with every scale at 1."""
        summed = (np.sum([*own.by_scale.values()], 0) for own in self.strata)
        return functools.reduce(np.kron, summed)

    @property
    def has_travel(self) -> bool:
        return any(own.travel for own in self.strata)

    @property
    def travel(self) -> np.ndarray:
        """The rates per capita between all groups, from the row's to the column's."""
        rates = np.zeros((math.prod(self.shape),) * 2)
        for axis, strata in enumerate(self.strata):
            if strata.travel:
                each = (strata.travel if k == axis else np.eye(n) for k, n in enumerate(self.sizes))
                rates += functools.reduce(np.kron, map(np.array, each))
        return rates - np.diag(np.diag(rates))

    @functools.cached_property
    def counted(self) -> set[str]:
        """The names that count people, of which a group has its share."""
        return head_counts(self.base) if self.groups else set()

    @property
    def subsets(self) -> list[Axes]:
        """Every choice of one or more strata, the largest first."""
        axes = self.all_axes
        return [some for n in reversed(axes) for some in itertools.combinations(axes, n + 1)]

    def labels(self, axes: Axes) -> tuple[str, ...]:
        return tuple(map(",".join, itertools.product(*(self.strata[k].labels for k in axes))))

    @functools.cached_property
    def selections(self) -> dict[str, tuple[Axes, Members]]:
        """For each label, such as `old,north` or `old`: the strata it fixes, and its groups."""
        found, places = {}, np.arange(len(self.groups))
        for axes in self.subsets:
            labels = self.labels(axes)
            rows = np.moveaxis(places.reshape(self.sizes), axes, range(len(axes)))
            for label, members in zip(labels, rows.reshape(len(labels), -1).tolist(), strict=True):
                found[label] = (axes, tuple(members))
        return found

    def selection(self, label: str) -> tuple[Axes, Members] | None:
        """As `selections`, where a space may follow each comma."""
        tight = ",".join(part.strip() for part in label.split(","))
        return self.selections.get(label) or self.selections.get(tight)

    def local_inputs(self, names: Iterable[str]) -> set[str]:
        """As `Model.inputs`, without what is read only through `total(x)` or `x[old]`."""
        return reached(names, self._local_uses)

    @functools.cached_property
    def _local_uses(self) -> dict[str, tuple[str, ...]]:
        uses = {name: formula.local_names for name, formula in self.base.definitions}
        for flow in self.base.flows:
            reads_source = flow.per_capita or flow.name in self.mixing
            uses[flow.name] = (*flow.rate.local_names, *[flow.source or ""] * reads_source)
        return uses | {name: (control,) for name, control in self.base.previous_names.items()}

    def varies_along(self, names: tuple[str, ...]) -> set[int]:
        """The strata along which a formula with these local names can differ."""
        own = self.own_parameters | self.own_controls | self.own_inputs
        own |= dict.fromkeys(self.base.compartments, self.all_axes)
        return {axis for name in self.local_inputs(names) for axis in own.get(name, ())}

    def deciding(self, names: tuple[str, ...], label: str) -> Members:
        """The groups under `label`; or just one, if a formula of `names` is the same in all."""
        axes, members = self.selection(label) or ((), ())
        return members if len(members) > 1 and self.varies_along(names) - {*axes} else members[:1]

    def share_of(self, name: str, label: str) -> float:
        """What turns the value of `name` under `label`, as if it were everyone, into its own."""
        _, members = self.selection(label) or ((), ())
        return sum(self.shares[k] for k in members) if name in self.counted else 1.0

    def mean(self, value: Any, members: Members) -> Array:
        """Over some groups, weighted by their sizes."""
        if not jnp.ndim(value) or len(members) == 1:
            return value[members[0]] if jnp.ndim(value) else value
        places = np.array(members)
        weights = np.array(self.shares)[places]
        return value[places] @ (weights / weights.sum())

    def spread(self, values: Array, axes: Axes) -> Array:
        """A value for each group, from one for each label of some strata."""
        if not axes or axes == self.all_axes:
            return values
        shape = [size if k in axes else 1 for k, size in enumerate(self.sizes)]
        return jnp.broadcast_to(values.reshape(shape), self.sizes).ravel()

    def along(self, axis: int, matrix: np.ndarray, values: Array) -> Array:
        """`matrix` times `values` along one of the strata. The groups are on the last axis."""
        if len(self.strata) == 1:
            return matrix @ values if values.ndim == 1 else values @ matrix.T
        blocks = values.reshape(-1, len(matrix), math.prod(self.sizes[axis + 1 :]))
        return jnp.einsum("ij,ajb->aib", matrix, blocks).reshape(values.shape)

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
        pieces = {name: self.by_group(name) for name in self.base.compartments}
        for name, axes in (self.own_parameters | self.own_controls).items():
            pieces[name] = tuple(f"{name}[{label}]" for label in self.labels(axes))
            # If u differs by age and by place, u[old] stands for those of every place.
            first = [self.selections[label][1][0] for label in self.labels(axes)]
            for label, (fixed, members) in self.selections.items():
                if {*fixed} < {*axes}:
                    chosen = np.isin(first, members)
                    pieces[f"{name}[{label}]"] = tuple(itertools.compress(pieces[name], chosen))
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

    def shape_of_control(self, name: str) -> tuple[int, ...]:
        return (len(self.split(name)),) if name in self.own_controls else ()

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
