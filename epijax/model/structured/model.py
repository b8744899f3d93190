"""`StructuredModel`: a `Model` of many named pieces that computes in arrays."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...errors import InputError
from ..expression import OTHER_REMEDY
from ..formula import Formula, Lookup, OfGroup
from ..model import Model, Parameters, Scalars, Scope, base_name, initial_name, with_initial_time
from ..specs import ControlSpec, CostTerm, DecisionSpec, LevelSpec
from .ages import AgeIntegral
from .initial import initial_pieces, kernel_requirements
from .layout import Axes, Members, Structure
from .scope import PREPARED, GroupScope

UNDERSHOOT = 1e-3  # of its own peak: how far below 0 a compartment with ages may fall
_VIEW, _FIELD = "~view", "~field"


@dataclasses.dataclass(frozen=True)
class Lifted(Formula):
    """A formula of the base model: for the whole population, or for some `groups`."""

    formula: Any
    groups: Members | None
    names: tuple[str, ...] = dataclasses.field(compare=False, repr=False)
    share: float = 1.0
    is_mean: bool = dataclasses.field(default=False, compare=False)  # of values that may differ

    @property
    def inside_abs(self) -> Formula | None:
        inner = None if self.is_mean or isinstance(self.formula, str) else self.formula.inside_abs
        return inner and dataclasses.replace(self, formula=inner)

    def __call__(self, scope: Any) -> Array:
        view = group_scope(scope)
        value = view[self.formula] if isinstance(self.formula, str) else view.of(self.formula)
        if self.groups is None:
            return view.structure.summed(value)
        return view.structure.mean(value, self.groups) * self.share

    def __str__(self) -> str:
        return str(self.formula)


def lifted(structure: Structure, formula: Any, group: int | str | None, share: float = 1.0) -> Any:
    """A formula or a name of the base model, as a formula of the structured one.

    `group` is a position, a label, or None for the whole population.
    """
    is_name = isinstance(formula, str)
    names, local = ((formula,),) * 2 if is_name else (formula.names, formula.local_names)
    if structure.groups and not is_name and formula.has_other:
        raise InputError(f"{formula}: {OTHER_REMEDY}")
    if group is None:
        members, is_mean = None, bool(structure.varies_along(local))
    else:
        members = structure.deciding(local, group) if isinstance(group, str) else (group,)
        is_mean = len(members) > 1
    return Lifted(formula, members, structure.pieces_read(names), share, is_mean)


def group_scope(scope: Any) -> GroupScope:
    """The arrays behind a scope. Unless it was made from packed vectors, they are stacked here."""
    values, structure = scope.cache, scope.model.structure
    if _VIEW not in values:

        def gather(name: str, shape: tuple[int, ...]) -> Array:
            return jnp.stack(
                [jnp.asarray(values[k], float) for k in structure.split(name)]
            ).reshape(shape)

        values[_VIEW] = _group_scope(
            structure,
            dict(values),
            lambda name: gather(name, structure.shape_of(name)),
            lambda name: gather(name, structure.shape_of_control(name)),
        )
    return values[_VIEW]


def _group_scope(
    structure: Structure, outer: Mapping[str, Any], people: Any, controls: Any
) -> GroupScope:
    scale = 1 / np.array(structure.shares) if structure.groups else None
    return GroupScope(
        structure, outer, people if scale is None else lambda name: people(name) * scale, controls
    )


@dataclasses.dataclass(frozen=True, eq=False)
class StructuredModel(Model):
    """Its packed state is one vector, and so are its packed controls."""

    structure: Structure

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StructuredModel) and self._identity == other._identity

    @property
    def _identity(self) -> tuple[Any, ...]:
        """The structure, and the parts that a derived problem may change."""
        choices = self.control_specs, self.level_specs, self.decision_specs
        return self.structure, self.parameters, choices, self.terms, self.constraints

    def __hash__(self) -> int:
        return hash(self.structure)

    @classmethod
    def of(cls, structure: Structure) -> "StructuredModel":
        base, groups = structure.base, structure.groups
        given = {"t", *base.compartments, *base.parameters, *base.controls}
        hidden = {*structure.scales, *(n for n, f in base.definitions if isinstance(f, OfGroup))}

        def lift(formula: Any, label: str | None = None, share: float = 1.0) -> Any:
            return lifted(structure, formula, label, share)

        def each(name: str, own: Mapping[str, Axes]) -> list[tuple[str, str | None]]:
            if name not in own:
                return [(name, None)]
            return [(f"{name}[{label}]", label) for label in structure.labels(own[name])]

        named = [
            name
            for name in (*base.compartments, *base.uses)
            if name not in hidden and (structure.split(name) != (name,) or name not in given)
        ]
        definitions = [(name, lift(name)) for name in named]
        definitions += [
            (f"{name}[{label}]", lift(name, label, structure.share_of(name, label)))
            for name in named
            for label, (axes, _) in structure.selections.items()
            if name in structure.aged or name not in given or axes != structure.all_axes
        ]
        return cls(
            compartments=structure.split_all(base.compartments),
            parameters=structure.split_all(base.parameters),
            initial=(),
            flows=(),
            # `GroupScope` computes the derivatives. These only mark the signed states.
            derivatives=tuple(
                (piece, lifted(structure, rate, k, structure.shares[k]) if groups else lift(rate))
                for name, rate in base.derivatives
                if not isinstance(rate, AgeIntegral)
                for k, piece in enumerate(structure.split(name))
            ),
            definitions=tuple(definitions),
            control_specs=tuple(
                ControlSpec(name, *(lift(setting, k) for setting in control[1:]))
                for control in base.control_specs
                for name, k in each(control.name, structure.own_controls)
            ),
            terms=tuple(CostTerm(term.name, term.kind, lift(term.formula)) for term in base.terms),
            constraints=tuple(
                constraint._replace(
                    name=name,
                    quantity=lift(constraint.quantity, k),
                    bound=lift(constraint.bound, k),
                )
                for constraint in base.constraints
                for name, k in each(constraint.name, structure.own_constraints)
            ),
            level_specs=tuple(
                LevelSpec(
                    name,
                    tuple(lift(level, k) for level in spec.levels),
                    lift(spec.min_duration, k),
                    spec.max_switches and lift(spec.max_switches, k),
                )
                for spec in base.level_specs
                for name, k in each(spec.name, structure.own_controls)
            ),
            decision_specs=tuple(
                DecisionSpec(name, lift(spec.min, k), lift(spec.max, k))
                for spec in base.decision_specs
                for name, k in each(spec.name, structure.own_parameters)
            ),
            structure=structure,
        )

    @property
    def base(self) -> Model:
        return self.structure.base

    @property
    def groups(self) -> tuple[str, ...]:
        return self.structure.groups

    @property
    def shares(self) -> np.ndarray:
        return np.array(self.structure.shares)

    @property
    def age_grids(self) -> dict[str, tuple[float, ...]]:
        return {aged.compartment: aged.edges for aged in self.structure.ages}

    @property
    def aggregates(self) -> dict[str, tuple[str, ...]]:
        return self.structure.aggregates

    def with_base(self, base: Model) -> Model:
        return StructuredModel.of(dataclasses.replace(self.structure, base=base))

    @functools.cached_property
    def halved(self) -> "StructuredModel":
        """With every cell in age cut in two. `regrid.halved` carries a problem's numbers over."""
        ages = tuple(aged.halved() for aged in self.structure.ages)
        fine = StructuredModel.of(dataclasses.replace(self.structure, ages=ages))
        state = tuple(map(initial_name, fine.compartments)) if self.resumed else ()
        return dataclasses.replace(
            fine,
            parameters=tuple(dict.fromkeys([*self.parameters, *state])),
            initial=tuple(map(Lookup, state)),
            terms=(*fine.terms, *self.terms[len(fine.terms) :]),
            level_specs=self.level_specs,
            decision_specs=self.decision_specs,
        )

    @functools.cached_property
    def relevant(self) -> tuple[str, ...]:
        base = self.structure.base
        return self.structure.split_all(base.relevant)

    @property
    def settable(self) -> tuple[str, ...]:
        return (*self.parameters, *self.structure.own_parameters)

    def drivers(self, compartment: str) -> set[str]:
        name = base_name(compartment)
        # Ageing and travel move people between the pieces of one compartment.
        own = {name} if name in self.structure.aged or self.structure.has_travel else set()
        return set(self.structure.pieces_read(tuple(self.base.drivers(name) | own)))

    def pieces_of(self, name: str) -> tuple[str, ...]:
        return self.structure.split(name)

    def initial_state(self, parameters: Parameters) -> Scalars:
        if self.initial:  # a formula for each piece, as when it is resumed
            return super().initial_state(parameters)
        return tuple(
            initial_pieces(self.structure, {name: parameters[name] for name in self.number_names})
        )

    def requirements(self, parameters: Parameters) -> list[tuple[Any, str]]:
        needs = kernel_requirements(group_scope(Scope(self, parameters)))
        for whole, pieces in self.structure.aggregates.items():
            # A scenario's total is kept for the record, and only its pieces act.
            if self.resumed and (name := initial_name(whole)) in parameters:
                held = jnp.sum(jnp.array([parameters[initial_name(piece)] for piece in pieces]))
                complaint = f"{name} is not the sum of its pieces. Set it as a scenario's column."
                needs.append((jnp.isclose(held, parameters[name], atol=0), complaint))
        return needs + super().requirements(parameters)

    def rate_of_change(self, scope: Scope, compartment: str) -> Array:
        return self.vector_field(scope)[self.compartments.index(compartment)]

    def vector_field(self, scope: Scope) -> Scalars:
        if _FIELD not in scope.cache:
            scope.cache[_FIELD] = self.unpack(self.packed_vector_field(scope, self.compartments))
        return scope.cache[_FIELD]

    def prepare(self, parameters: Parameters) -> Parameters:
        return {**parameters, PREPARED: group_scope(Scope(self, parameters)).prepared()}

    def pack(self, values: Sequence[Array] | Array) -> Scalars:
        return (
            jnp.asarray(values, float)
            if isinstance(values, Array) or not len(values)
            else jnp.stack(values),
        )

    def unpack(self, packed: Scalars) -> Scalars:
        return tuple(packed[0])

    def is_resolved(self, series: Scalars) -> Any:
        """After a wave that is sharper than the cells in age, a total falls below 0."""
        structure, holds = self.structure, jnp.array(True)
        cut = jax.vmap(lambda x: structure.cut(structure.base.compartments, x, structure.shape_of))
        for name in structure.aged:
            totals = cut(series[0])[name].sum(1)
            holds &= ~jnp.any(totals.min(0) < -UNDERSHOOT * totals.max(0))
        return holds

    def packed_scope(
        self,
        parameters: Parameters,
        t: Any,
        carried: tuple[str, ...],
        state: Scalars,
        controls: Scalars,
    ) -> Scope:
        structure, base = self.structure, self.structure.base
        values = with_initial_time({**parameters, "t": t})
        people = structure.cut(
            structure.declared_among(base.compartments, carried), state[0], structure.shape_of
        )
        # A derived problem may add parameters and controls that the base model does not have.
        own, packed, added = len(structure.split_all(base.controls)), controls[0], dict(parameters)
        if len(self.control_specs) > own:
            added.update(zip(self.controls[own:], packed[own:], strict=True))
            packed = packed[:own]
        by_name = structure.cut(base.controls, packed, structure.shape_of_control)
        view = _group_scope(structure, values, people.__getitem__, by_name.__getitem__)
        return Scope(self, {**added, _VIEW: view})

    def packed_vector_field(self, scope: Scope, carried: tuple[str, ...]) -> Scalars:
        names = self.structure.declared_among(self.base.compartments, carried)
        return (
            jnp.concatenate([group_scope(scope).rate_of_change(name).ravel() for name in names]),
        )

    def error_sizes(self, carried: tuple[str, ...], sizes: Array) -> Array:
        """The people at one age count against all in their compartment."""
        structure = self.structure
        parts = structure.cut(
            structure.declared_among(structure.base.compartments, carried),
            sizes,
            structure.shape_of,
        )
        for name in parts.keys() & structure.aged.keys():
            parts[name] = jnp.broadcast_to(jnp.sum(parts[name], 0), parts[name].shape)
        return jnp.concatenate([part.ravel() for part in parts.values()])

    def reported(self, states: Scalars) -> dict[str, Array]:
        structure, named = self.structure, dict(zip(self.compartments, states, strict=True))
        found = {}
        for name in structure.base.compartments:
            pieces, labels = structure.split(name), structure.by_group(name)
            for k, label in enumerate(labels):
                own = [named[piece] for piece in pieces[k :: len(labels)]]
                found[label] = sum(own[1:], own[0])
        return found


def structure_of(model: Model) -> Structure:
    """How `model` is split. One that is not has no groups and no ages."""
    return model.structure if isinstance(model, StructuredModel) else Structure(model)
