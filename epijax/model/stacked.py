"""Arrays in place of one number for each group, for models that have many.

A model names every piece, such as `I[north]`, and most code handles them one by one. XLA compiles
each such operation apart, which for a hundred regions would take minutes. So the code that every
run goes through asks for whole arrays here.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime.trees import vector
from .model import Model, Parameters, Scalars, Scope, from_first_day
from .structured.initial import initial_pieces
from .structured.model import StructuredModel, group_scope

_MOST_APART = 64


@jax.tree_util.register_pytree_node_class
class Stacked(Sequence[Any]):
    """A sequence of like arrays that is one leaf: they lie along the last axis of `array`."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __len__(self) -> int:
        return self.array.shape[-1]

    def __getitem__(self, k: Any) -> Any:
        return Stacked(self.array[..., k]) if isinstance(k, slice) else self.array[..., k]

    def __iter__(self) -> Iterator[Any]:
        if isinstance(self.array, jax.core.Tracer):
            return iter(jnp.unstack(self.array, axis=-1))
        return iter(np.moveaxis(np.asarray(self.array), -1, 0))

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self.array,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Sequence[Any]) -> "Stacked":
        return cls(*leaves)


def as_matrix(series: Sequence[Any]) -> Array:
    """The series side by side, along a last axis."""
    return series.array if isinstance(series, Stacked) else jnp.stack(series, -1)


def is_wide(model: Model) -> bool:
    """Whether its rollouts keep their series `Stacked`."""
    return bool(model.groups) and not model.age_grids and len(model.compartments) > _MOST_APART


def unpacked_series(model: Model, packed: Scalars) -> Any:
    """A series for each state or control, from packed ones with the time first."""
    return Stacked(packed[0]) if is_wide(model) else model.unpack(tuple(x.T for x in packed))


def packed_initial(model: Model, parameters: Parameters) -> Scalars:
    """`model.pack(model.initial_state(parameters))`."""
    if not isinstance(model, StructuredModel) or model.initial:
        return model.pack(model.initial_state(parameters))
    return (initial_pieces(model.structure, {k: parameters[k] for k in model.number_names}),)


def setting_vector(model: Model, which: str, parameters: Parameters) -> Array:
    """`model.setting` as one array."""
    if not isinstance(model, StructuredModel) or not is_wide(model) or not model.controls:
        return vector(model.setting(which, parameters))
    scope, structure = Scope(model, parameters), model.structure
    parts = [
        jnp.broadcast_to(group_scope(scope).of(getattr(own, which)), len(structure.split(own.name)))
        for own in structure.base.control_specs
    ]
    added = model.control_specs[sum(map(len, parts)) :]  # by a derived problem
    found = vector([*parts, *(scope.of(getattr(own, which)) for own in added)])
    return from_first_day(found, parameters) if which == "start" else found


def control_matrix(model: Model, values: Mapping[str, Array], rest: Array, count: int) -> Array:
    """(intervals, controls): the `values` that are given, and the `rest` of the others."""
    given = np.array([name in values for name in model.controls], bool)
    blank = np.zeros(count)
    columns = [values.get(name, blank) for name in model.controls]
    return (
        jnp.where(given, jnp.stack(columns, 1), rest) if given.any() else jnp.tile(rest, (count, 1))
    )
