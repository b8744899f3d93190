"""The mean of each observation, as a differentiable function of the unknowns.

An observation is one series at one time, or over one reporting period.

Constants:
    STEP_BUDGET: Wide bounds allow very fast rates, and one such rollout would delay its whole
        batch. So a rollout that needs more steps is rejected. The number is empirical.
"""

import dataclasses
import re
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..errors import InputError, suggest
from ..integrate.attempt import Integrator, IntegratorState
from ..integrate.interval import integrate_interval
from ..integrate.rollout import scan_intervals
from ..integrate.step import ControlInterval
from ..model.convert import as_formula
from ..model.formula import Formula
from ..model.model import Model
from ..model.policy import Schedule
from ..model.problem import Problem, as_floats, is_valid, with_fields
from ..model.specs import CostTerm
from ..model.structured.model import StructuredModel, lifted
from ..model.time_varying import TimeVarying
from ..runtime.fused import Fused
from ..runtime.trees import Static

STEP_BUDGET = 20_000


class ObservedSeries(NamedTuple):
    """A checked series."""

    formula: Any
    incidence: bool
    reporting: float | str


class PredictionSpec(NamedTuple):
    """The static arguments of `predict`, which decide the compiled code."""

    integrator: Integrator
    series: tuple[ObservedSeries, ...]
    unknowns: tuple[str, ...]
    feedback: Static


class PredictionInputs(NamedTuple):
    """The arrays that all data sets share."""

    problem: Problem
    time: Any  # the end of each interval. The first is empty, and ends at time 0.
    decides: Any  # whether the policy is read at the start of each
    held: dict[str, Any]  # the scheduled controls on each
    feedback: Any
    series: Any  # of each observation
    first: Any  # the index in `time` at which each observation's period begins
    last: Any  # and at which it ends


class Prediction(NamedTuple):
    """`mean` is NaN unless the rollout is valid and accurate."""

    mean: Any
    state: Any  # every compartment, at one time
    steps: Any


def with_values(problem: Problem, values: dict[str, Any]) -> Problem:
    """`problem` with those of `values` that are its parameters, unchecked."""
    each = {own: v for name, v in values.items() for own in problem.model.pieces_of(name)}
    parameters = {name: each.get(name, old) for name, old in problem.parameters.items()}
    return with_fields(problem, parameters=parameters)


def predict(spec: PredictionSpec, inputs: PredictionInputs, values: Array, stop: Any = 0) -> Any:
    """A `Prediction`, with the state at `inputs.time[stop]`.

    The rollout integrates the incidences in place of the model's costs and constraints.
    """
    named = dict(zip(spec.unknowns, values, strict=True))
    problem = with_values(inputs.problem, named)
    terms = tuple(CostTerm("", "running", one.formula) for one in spec.series if one.incidence)
    model = dataclasses.replace(problem.model, terms=terms, constraints=())
    parameters = model.prepare(problem.parameters)
    time = jnp.concatenate([inputs.time[:1], inputs.time])
    schedule = Schedule(time, inputs.held, spec.feedback.join(inputs.feedback), (), inputs.decides)

    # The knots of time-varying rates are on the grid.
    others = [f for f in model.base.formulas if not isinstance(f, TimeVarying)]
    switched = any(f.compared or f.kinks or f.interpolated for f in others)
    integrator = dataclasses.replace(spec.integrator, max_steps=STEP_BUDGET, finds_events=switched)

    def advance(interval: ControlInterval, before: IntegratorState, _: None) -> Any:
        after = integrate_interval(integrator, interval, before)
        scope, totals = interval.scope(interval.length, after.state), iter(after.integrals)
        read = [next(totals) if s.incidence else scope.of(s.formula) for s in spec.series]
        return after, (jnp.stack(read), after.state)

    first = IntegratorState.at_start(model, parameters)
    integrating = with_fields(problem, model=model)
    last, (read, states), *_ = scan_intervals(advance, integrating, parameters, schedule, first)

    known, series = {**problem.parameters, **named}, inputs.series
    reporting = [one.reporting for one in spec.series]
    fractions = jnp.array([known[p] if isinstance(p, str) else p for p in reporting], float)
    counted = jnp.array([one.incidence for one in spec.series])[series]
    mean = read[inputs.last, series] - jnp.where(counted, read[inputs.first, series], 0)
    valid = is_valid(lax.stop_gradient(problem)) & (last.accurate > 0)
    state = jnp.concatenate([jnp.ravel(path[stop]) for path in states])
    return Prediction(jnp.where(valid, mean * fractions[series], jnp.nan), state, last.attempts)


def predict_batch(spec: PredictionSpec, inputs: PredictionInputs, rows: Any, stop: Any = 0) -> Any:
    """`predict` for each of the `rows` of values, in NumPy arrays."""
    stops = np.broadcast_to(np.int32(stop), len(rows))
    return fused_predict.map(spec, inputs, as_floats(rows), stops, shared=1)


fused_predict = Fused(predict, static=1, blocks=(64, 64))


_PIECE = re.compile(r"([^\W\d]\w*)\[([^\[\]]*)\]")


@dataclasses.dataclass(frozen=True)
class _ByGroupFormula(Formula):
    """A formula whose names each stand for one group's part of something, or for its total."""

    formula: Formula
    parts: tuple[tuple[str, Any], ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for _, part in self.parts for name in part.names)

    def __call__(self, scope: Any) -> Any:
        return self.formula({name: part(scope) for name, part in self.parts})


def readout(model: Model, given: Any, key: str) -> Any:
    """`given` as a formula of `model`. As in a cost, plain names are for the whole population."""
    known = model.base.names
    if not isinstance(model, StructuredModel):
        return as_formula(given, key, known, known)
    parts: dict[str, Any] = {}

    def stand_in(piece: re.Match[str]) -> str:
        name = f"{piece[1]}_of_a_group_{len(parts)}"
        parts[name] = _piece(model, piece[1], piece[2].strip(), known, key)
        return name

    masked = _PIECE.sub(stand_in, given) if isinstance(given, str) else given
    formula = as_formula(masked, key, [*known, *parts], [*known, *parts])
    if not parts:
        return lifted(model.structure, formula, None)
    parts |= {n: lifted(model.structure, n, None) for n in formula.names if n not in parts}
    return _ByGroupFormula(formula, tuple(parts.items()))


def _piece(model: StructuredModel, name: str, group: str, known: list[str], key: str) -> Any:
    structure = model.structure
    for word, choices in ((name, known), (group, structure.groups)):
        if word not in choices:
            raise InputError(f"{key}: {word!r} is not declared. {suggest(word, choices)}")
    k = structure.groups.index(group)
    share = structure.shares[k] if name in structure.base.compartments else 1.0
    return dict(model.definitions).get(f"{name}[{group}]") or lifted(structure, name, k, share)
