"""The checked structure of a problem, apart from its numbers, and how to evaluate it."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..errors import InputError
from .formula import Formula, previous_name
from .inputs import InputSeries
from .python_function import Function, map_functions
from .smoothing import SMOOTHING
from .specs import Constraint, ControlSpec, CostTerm, DecisionSpec, FlowSpec, LevelSpec

Parameters = Mapping[str, Any]
Scalars = tuple[Array, ...]


def initial_name(name: str) -> str:
    """The parameter that holds the first value of `name` in a resumed problem."""
    return f"initial.{name}"


def base_name(name: str) -> str:
    """`I` for `I[young]`: the declared name that a group's or an age's name comes from."""
    return name.partition("[")[0]


INITIAL_TIME = initial_name("t")


def reached(names: Iterable[str], uses: Mapping[str, Sequence[str]]) -> set[str]:
    """`names`, and all that they use, however indirectly."""
    found, waiting = set(), list(names)
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting.extend(uses.get(name, ()))
    return found


def from_first_day(start: Array, parameters: Parameters) -> Array:
    """A control's `start`, counted from the day on which the problem was resumed."""
    if INITIAL_TIME not in parameters:
        return start
    # A day that rounds down must not leave a control waiting for a whole interval.
    return start - parameters[INITIAL_TIME] * (1 + 16 * jnp.finfo(jnp.result_type(float)).eps)


def with_initial_time(values: Mapping[str, Any]) -> Mapping[str, Any]:
    """`values`, where `t` counts from the first day of the problem that was resumed."""
    return (
        {**values, "t": values["t"] + values[INITIAL_TIME]}
        if {"t", INITIAL_TIME} <= values.keys()
        else values
    )


@dataclasses.dataclass(frozen=True)
class Model:
    """Everything about a problem that decides what is compiled. It is hashable."""

    compartments: tuple[str, ...]
    parameters: tuple[str, ...]
    initial: tuple[Formula, ...]
    flows: tuple[FlowSpec, ...]
    derivatives: tuple[tuple[str, Formula], ...]
    definitions: tuple[tuple[str, Formula], ...]
    control_specs: tuple[ControlSpec, ...]
    terms: tuple[CostTerm, ...]
    constraints: tuple[Constraint, ...]
    level_specs: tuple[LevelSpec, ...] = dataclasses.field(default=(), kw_only=True)
    decision_specs: tuple[DecisionSpec, ...] = dataclasses.field(default=(), kw_only=True)

    @property
    def controls(self) -> tuple[str, ...]:
        return tuple(control.name for control in self.control_specs)

    @property
    def decisions(self) -> tuple[str, ...]:
        """The parameters that the optimiser chooses."""
        return tuple(decision.name for decision in self.decision_specs)

    @functools.cached_property
    def series(self) -> dict[str, InputSeries]:
        """The inputs, which are among the definitions."""
        return {name: f for name, f in self.base.definitions if isinstance(f, InputSeries)}

    @functools.cached_property
    def input_times(self) -> np.ndarray:
        """The times after 0 at which an input jumps or bends."""
        times = np.unique([t for own in self.series.values() for t in own.edges])
        is_last_of_like = np.diff(times, append=np.inf) > 1e-9 * np.abs(times)
        return times[(times > 0) & is_last_of_like]

    def input_pieces(self, parameters: Parameters, passed: Array) -> dict[str, Any]:
        """Further parameters, which fix each input to its piece after so many `input_times`."""
        starts = np.append(0, self.input_times)
        return {
            own.piece_key: own.piece(
                parameters[own.key],
                jnp.asarray(np.searchsorted(own.edges, starts, "right"))[passed],
            )
            for own in self.series.values()
        }

    @property
    def number_names(self) -> tuple[str, ...]:
        """The keys of a problem's `parameters`: single numbers, then the values of its inputs."""
        return (*self.parameters, *(own.key for own in self.series.values()))

    @functools.cached_property
    def previous_names(self) -> dict[str, str]:
        """Each `previous(u)`, with its control."""
        return {previous_name(name): name for name in self.controls}

    @functools.cached_property
    def lagged(self) -> tuple[str, ...]:
        """The controls whose previous value a cost or a constraint reads."""
        base = self.base
        read = {name for formula in base.formulas for name in formula.names}
        own = {
            piece for name in read & base.previous_names.keys() for piece in self.pieces_of(name)
        }
        own |= read  # a formula may name one group's
        return tuple(control for name, control in self.previous_names.items() if name in own)

    def first_previous(self, parameters: Parameters) -> dict[str, Any]:
        """Each `previous(u)` on the first interval: the rest value, unless a replan sets it."""
        rests = zip(self.previous_names, self.setting("rest", parameters), strict=True)
        return {name: parameters.get(initial_name(name), rest) for name, rest in rests}

    @property
    def has_delayed_control(self) -> bool:
        return any(control.is_delayed for control in self.control_specs)

    @property
    def base(self) -> "Model":
        """The model as it was declared, before it was split by group or by age."""
        return self

    @property
    def groups(self) -> tuple[str, ...]:
        return ()

    @property
    def shares(self) -> np.ndarray:
        """Each group's share of the population."""
        return np.zeros(0)

    @property
    def age_grids(self) -> dict[str, tuple[float, ...]]:
        """The edges of the cells of each compartment that has ages."""
        return {}

    @property
    def aggregates(self) -> dict[str, tuple[str, ...]]:
        """The states that sum to each compartment, and to each group's part of it, if split."""
        return {}

    def with_base(self, base: "Model") -> "Model":
        """`base`, split as this model is."""
        return base

    @functools.cached_property
    def resumed(self) -> bool:
        """Whether the first state and the first day are parameters. See `resumable`."""
        return {INITIAL_TIME, *map(initial_name, self.compartments)} <= set(self.parameters)

    def terms_of(self, kind: str) -> tuple[CostTerm, ...]:
        return tuple(term for term in self.terms if term.kind == kind)

    def constraints_of(self, kind: str) -> tuple[Constraint, ...]:
        return tuple(constraint for constraint in self.constraints if constraint.kind == kind)

    def scope(
        self, parameters: Parameters, t: Any, state: Sequence[Any], controls: Sequence[Any]
    ) -> "Scope":
        """The value of every name at one moment."""
        return Model.packed_scope(
            self, parameters, t, self.compartments, tuple(state), tuple(controls)
        )

    def initial_state(self, parameters: Parameters) -> Scalars:
        return tuple(map(Scope(self, parameters).of, self.initial))

    def setting(self, which: str, parameters: Parameters) -> Scalars:
        """The `min`, `max`, `rest` or `start` of each control."""
        scope = Scope(self, parameters)
        found = tuple(scope.of(getattr(control, which)) for control in self.control_specs)
        return tuple(from_first_day(x, parameters) for x in found) if which == "start" else found

    def rate_of_change(self, scope: "Scope", compartment: str) -> Array:
        """The rate of change of one compartment."""
        parts = [scope.of(formula) for name, formula in self.derivatives if name == compartment]
        parts += [scope[flow.name] for flow in self.flows if flow.target == compartment]
        parts += [-scope[flow.name] for flow in self.flows if flow.source == compartment]
        return total(parts)

    def vector_field(self, scope: "Scope") -> Scalars:
        """The rate of change of every compartment."""
        return tuple(self.rate_of_change(scope, name) for name in self.compartments)

    # Hot loops hold a "packed" state: here its scalars, in a structured model one vector.

    def prepare(self, parameters: Parameters) -> Parameters:
        """The parameters, with anything that is worth working out before a loop."""
        return parameters

    def pack(self, values: Any) -> Scalars:
        return tuple(jnp.unstack(values) if isinstance(values, Array) and len(values) else values)

    def unpack(self, packed: Scalars) -> Scalars:
        return packed

    @property
    def names(self) -> list[str]:
        """All that a formula may read."""
        declared = [*self.compartments, *self.parameters, *self.uses, *self.controls]
        return [*declared, "t", "pi", *self.previous_names]

    def is_resolved(self, series: Scalars) -> Any:
        """Whether the model's own grid, if it has one, can carry this packed series of states."""
        return True

    def packed_scope(
        self,
        parameters: Parameters,
        t: Any,
        carried: tuple[str, ...],
        state: Scalars,
        controls: Scalars,
    ) -> "Scope":
        """As `scope`, where `state` holds only the compartments that are `carried`."""
        values = {**parameters, "t": t}
        values.update(zip(carried, state, strict=True))
        values.update(zip(self.controls, controls, strict=True))
        return Scope(self, values)

    def packed_vector_field(self, scope: "Scope", carried: tuple[str, ...]) -> Scalars:
        return tuple(self.rate_of_change(scope, name) for name in carried)

    def error_sizes(self, carried: tuple[str, ...], sizes: Array) -> Array:
        """What errors in the state are measured against, given the size of each entry."""
        return sizes

    @property
    def settable(self) -> tuple[str, ...]:
        """The parameters, and the names that stand for one in every group."""
        return self.parameters

    def pieces_of(self, name: str) -> tuple[str, ...]:
        """The names that a parameter or control stands for: if stratified, one for each group."""
        return (name,)

    def reported(self, states: Scalars) -> dict[str, Array]:
        """The compartments as results show them."""
        return dict(zip(self.compartments, states, strict=True))

    def requirements(self, parameters: Parameters) -> list[tuple[Any, str]]:
        """Further conditions on the parameters, each with its complaint."""
        if INITIAL_TIME not in parameters:
            return []
        day = parameters[INITIAL_TIME]
        return [((day >= 0) & (day < math.inf), f"{INITIAL_TIME} must be finite, and 0 or more.")]

    @functools.cached_property
    def uses(self) -> dict[str, tuple[str, ...]]:
        """The names that each flow and definition reads directly."""
        uses = {name: formula.names for name, formula in self.definitions}
        for flow in self.flows:
            uses[flow.name] = flow.rate.names + ((flow.source or "",) if flow.per_capita else ())
        return uses

    def inputs(self, names: Iterable[str]) -> set[str]:
        """`names`, and all that they read through flows, definitions and `previous`."""
        return reached(names, self._reads)

    @functools.cached_property
    def _reads(self) -> dict[str, tuple[str, ...]]:
        return self.uses | {name: (control,) for name, control in self.previous_names.items()}

    def drivers(self, compartment: str) -> set[str]:
        """All that the rate of change of a compartment reads."""
        names = [flow.name for flow in self.flows if compartment in (flow.source, flow.target)]
        names += [n for name, rate in self.derivatives if name == compartment for n in rate.names]
        return self.inputs(names)

    def is_constant(self, formula: Formula) -> bool:
        """Whether `formula` depends on the parameters alone."""
        return self.inputs(formula.names).isdisjoint({"t", *self.compartments, *self.controls})

    @property
    def path_parts(self) -> list[CostTerm | Constraint]:
        """What is followed at all times: the peak costs, then the path constraints."""
        return [*self.terms_of("peak"), *self.constraints_of("path")]

    def reads_state(self, constraint: Constraint) -> bool:
        read = self.inputs((*constraint.quantity.names, *constraint.bound.names))
        return not read.isdisjoint(self.compartments)

    def can_jump(self, part: CostTerm | Constraint) -> bool:
        """Whether a cost or a constraint can differ on the two sides of a grid point."""
        formulas = [part.formula] if isinstance(part, CostTerm) else [part.quantity, part.bound]
        names = self.inputs(name for formula in formulas for name in formula.names)
        return not names.isdisjoint({"t", *self.controls})

    @property
    def formulas(self) -> list[Formula]:
        """Those of the dynamics, the costs and the constraints."""
        formulas = [flow.rate for flow in self.flows] + [term.formula for term in self.terms]
        formulas += [formula for _, formula in self.derivatives + self.definitions]
        return formulas + [
            f for constraint in self.constraints for f in (constraint.quantity, constraint.bound)
        ]

    @functools.cached_property
    def functions(self) -> list[Function]:
        """Its formulas that are written in Python."""
        found: list[Function] = []
        map_functions(lambda formula: found.append(formula) or formula, self)  # type: ignore[func-returns-value]
        return found

    @functools.cached_property
    def _switched(self) -> set[str]:
        """All that a jump or a kink reads."""
        own = (names for f in self.base.formulas for names in (*f.compared, f.kinks))
        return self.base.inputs(name for names in own for name in names)

    def is_movable(self, names: Iterable[str]) -> bool:
        """Whether a plan can move a kink or a jump in these names, other than along the time."""
        read = self.inputs(names)
        chosen = () if "t" in read else self.decisions
        return not read.isdisjoint({*self.compartments, *self.controls, *chosen})

    @functools.cached_property
    def is_nonsmooth(self) -> bool:
        """Whether the optimisers meet a kink or a jump that a plan can move."""
        base = self.base
        split = {base_name(own.name) for own in self.constraints if len(own.sides) > 1}
        imposed = (s for c in base.constraints for s in (c.sides if c.name in split else (c,)))
        formulas = dataclasses.replace(base, constraints=tuple(imposed)).formulas
        return any(base.is_movable(names) for f in formulas for names in (*f.compared, f.kinks))

    @property
    def switches_in_time(self) -> bool:
        """Whether a kink or a jump reads the time."""
        return "t" in self._switched

    @functools.cached_property
    def has_switches(self) -> bool:
        """Whether a kink or a jump can lie inside a control interval."""
        return bool(self.series) or self.has_switches_besides_inputs

    @functools.cached_property
    def has_switches_besides_inputs(self) -> bool:
        base = self.base
        formulas = (f for f in base.formulas if not isinstance(f, InputSeries))
        own = (names for f in formulas for names in (*f.compared, f.kinks, f.interpolated))
        return not base.inputs(n for names in own for n in names).isdisjoint(
            {"t", *base.compartments}
        )

    @property
    def is_smoothable(self) -> bool:
        """Whether the optimiser can see every jump that a plan can move."""
        base = self.base
        read = base.inputs(name for f in base.formulas for name in f.unsmoothable)
        return read.isdisjoint({*base.compartments, *base.controls})

    def jump_inputs(self, *moving: str) -> set[str]:
        """The declared names that are read by the jumps which read any of `moving`."""
        base = self.base
        each = (base.inputs(names) for f in base.formulas for names in f.compared)
        return set().union(*(names for names in each if not names.isdisjoint(moving)))

    @property
    def has_chosen_dates(self) -> bool:
        """Whether a decision sets the time of a jump."""
        return not self.jump_inputs("t").isdisjoint(self.base.decisions)

    @property
    def has_chosen_start(self) -> bool:
        """Whether the initial state may depend on a decision."""
        base = self.base
        read = base.inputs(name for formula in base.initial for name in formula.names)
        return bool(self.decisions) and (
            bool(self.age_grids) or not read.isdisjoint(base.decisions)
        )

    @property
    def unresolved_dates(self) -> set[str]:
        """The parameters in which an optimum has no derivative that the solver could give.

        It holds path constraints and peaks at the nodes of its mesh, which do not follow a jump.
        """
        read = self.jump_inputs("t") if self.path_parts else set()
        pieces = {piece for name in read for piece in self.pieces_of(name)}
        return (pieces | {INITIAL_TIME}) & set(self.parameters) if read or self.series else set()

    @property
    def start_inputs(self) -> set[str]:
        """The names that decide when a control may start, which moves in whole intervals."""
        starts = self.inputs(n for control in self.control_specs for n in control.start.names)
        return starts | {INITIAL_TIME} if self.resumed and self.has_delayed_control else starts

    @functools.cached_property
    def relevant(self) -> tuple[str, ...]:
        """The compartments on which a cost or a constraint depends, however indirectly."""
        formulas = [term.formula for term in self.terms]
        formulas += [
            side
            for constraint in self.constraints
            for side in (constraint.quantity, constraint.bound)
        ]
        needed = self.inputs(name for formula in formulas for name in formula.names)
        for _ in self.compartments:
            needed = needed.union(*(self.drivers(c) for c in self.compartments if c in needed))
        return tuple(name for name in self.compartments if name in needed)


class Scope(Mapping[str, Any]):
    """Names and their values. Flows and definitions are worked out when first asked for."""

    def __init__(self, model: Model, values: Mapping[str, Any]) -> None:
        self.model = model
        # Python's floats raise on 1 / 0 and turn complex under a root; NumPy's give inf and NaN.
        self.cache: dict[str, Any] = {
            name: np.float64(value) if type(value) is float else value
            for name, value in {"pi": math.pi, **with_initial_time(values)}.items()
        }

    def of(self, formula: Formula) -> Array:
        with np.errstate(all="ignore"):
            return jnp.asarray(formula(self), dtype=float)

    def smoothing(self, names: Iterable[str]) -> Any:
        """The width over which to round off a kink in these names, or None to keep it exact."""
        return self.cache.get(SMOOTHING) if self.model.is_movable(names) else None

    def ranges_of_lagged(self, names: Iterable[str]) -> list[Array]:
        """The width of the bounds of each control whose `previous` is among `names`."""
        lagged = {self.model.previous_names.get(name) for name in names}
        specs = (own for own in self.model.control_specs if own.name in lagged)
        return [self.of(own.max) - self.of(own.min) for own in specs]

    def __getitem__(self, name: str) -> Any:
        if name not in self.cache or (name == "pi" and name in self.model.uses):
            self.cache[name] = self._derive(name)
        return self.cache[name]

    def _derive(self, name: str) -> Array:
        if name in self.model.previous_names:
            raise InputError(f"{name} has no value here. Take it out of the problem for this use.")
        # Inputs come first, so that long formulas do not pile up on Python's stack.
        for used in self.model.uses[name]:
            self[used]
        for flow in self.model.flows:
            if flow.name == name:
                rate = self.of(flow.rate)
                return rate * self[flow.source or ""] if flow.per_capita else rate
        return self.of(dict(self.model.definitions)[name])

    def __iter__(self) -> Iterator[str]:
        return iter({**self.cache, **self.model.uses})

    def __len__(self) -> int:
        return len({**self.cache, **self.model.uses})


def total(parts: Iterable[Any]) -> Array:
    """The sum of `parts`, without the leading `0 +` that the compiler would have to keep."""
    parts = list(parts)
    return functools.reduce(jnp.add, parts) if parts else jnp.zeros(())
