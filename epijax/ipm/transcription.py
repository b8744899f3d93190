"""The optimal control problem (`ocp`) as a chain of steps, each with a cost and inequalities.

The solver's vector z holds the states and then the decisions. States are the compartments that the
cost or a constraint depends on, a total for each integral constraint, and each `previous(u)` that
is read. Decisions are the controls, set anew on each control interval, and constants that are set
at the first step: those that the problem declares, a free horizon, and an epigraph variable e for
each peak cost, which turns max_t p(t) into

    minimise e  subject to  p(t) <= e at all times.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..integrate.attempt import Integrator
from ..integrate.rollout import Rollout, rollout
from ..integrate.step import ControlInterval
from ..model.formula import previous_name
from ..model.model import INITIAL_TIME, Model, Scalars, Scope, total
from ..model.policy import Schedule
from ..model.problem import Problem, is_valid, with_model
from ..model.smoothing import SMOOTHING
from ..model.specs import Constraint, CostTerm
from ..model.stacked import packed_initial, setting_vector
from ..runtime.modular import Modular, subroutine
from ..runtime.primitives import each_direction
from ..runtime.trees import parts_like, vector
from .dates import chosen_switches, nearest_to_switches
from .interface import (
    EXPLICIT,
    Methods,
    Numbers,
    Outputs,
    Scenario,
    Setup,
    Sizes,
    Span,
    StepError,
)


@dataclasses.dataclass(frozen=True)
class Transcription(Modular):
    """The functions of the NLP for one model.

    With `restoration` the problem is that of feasibility restoration: the cost is replaced by one
    epigraph variable, which bounds the relative violation of every constraint.
    """

    model: Model
    free_horizon: bool
    restoration: bool = False
    methods: Methods = EXPLICIT

    @classmethod
    def of(cls, problem: Problem, methods: Methods = EXPLICIT) -> "Transcription":
        return cls(problem.model, problem.free_horizon, methods=methods)

    @functools.cached_property
    def sizes(self) -> Sizes:
        model = self.model
        return Sizes(
            len(model.compartments),
            len(self.carried),
            len(model.control_specs),
            tuple(term.kind for term in model.terms),
            tuple(constraint.kind for constraint in model.constraints),
            tuple(len(constraint.sides) for constraint in model.constraints),
            len(model.lagged),
            len(self.input_times),
            len(model.decisions),
            tuple(isinstance(part, CostTerm) for part in self.inequalities)
            + tuple(isinstance(part, CostTerm) for part in self.monitored) * len(self.dates),
            self.free_horizon,
            self.restoration,
            model.is_nonsmooth,
            model.is_smoothable,
        )

    @property
    def carried(self) -> tuple[str, ...]:
        return self.model.relevant or self.model.compartments

    @property
    def input_times(self) -> np.ndarray:
        """The mesh has nodes at these. On a free horizon it cannot, and steps are cut there."""
        return np.zeros(0) if self.free_horizon else self.model.input_times

    @property
    def peaks(self) -> tuple[CostTerm, ...]:
        return self._terms("peak")

    @property
    def monitored(self) -> tuple[Constraint | CostTerm, ...]:
        """What is imposed at the end of every step."""
        paths = self.model.constraints_of("path")
        return (*(side for constraint in paths for side in constraint.sides), *self.peaks)

    @functools.cached_property
    def inequalities(self) -> tuple[Constraint | CostTerm, ...]:
        """`monitored`, and again those that are imposed at the start of a step too."""
        always = self.restoration or self.model.has_chosen_start
        again = [
            part
            for part in self.monitored
            if always or isinstance(part, CostTerm) or self.model.can_jump(part)
        ]
        return (*self.monitored, *again)

    @property
    def final_inequalities(self) -> tuple[Constraint, ...]:
        return tuple(
            s for part in self.model.constraints if part.kind != "path" for s in part.sides
        )

    @functools.cached_property
    def dates(self) -> tuple[int, ...]:
        """The jumps whose times are decisions. `monitored` is imposed at each, after the rest."""
        is_aligned = bool(len(self.input_times))
        return chosen_switches(self.model, self.carried, is_aligned) if self.monitored else ()

    @subroutine
    def setup(self, scenario: Scenario) -> Setup:
        model, problem = self.model, self._problem(scenario)
        parameters = problem.parameters
        state, zero = packed_initial(model, parameters), jnp.zeros(())
        settings = [setting_vector(model, k, parameters) for k in ("min", "max", "rest", "start")]
        prepared, rest = model.prepare(parameters), model.pack(settings[2])
        opening = model.packed_scope(prepared, zero, model.compartments, state, rest)
        declared = [[*map(opening.of, own[1:]), opening[own.name]] for own in model.decision_specs]
        unavoidable = [
            part.excess(opening) if self._is_state_constraint(part) else zero
            for part in model.constraints
        ]
        totals = [zero] * len(model.constraints_of("integral"))
        first = model.first_previous(parameters) if model.lagged else {}
        previous = [first[previous_name(name)] for name in model.lagged]
        return Setup(
            {name: x for name, x in prepared.items() if name not in parameters},
            vector([self._carried_part(state), *totals, *previous]),
            *settings,
            jnp.array(declared, float).reshape(-1, 3).T,
            (jnp.asarray(self.input_times) - parameters.get(INITIAL_TIME, 0)) / scenario.horizon,
            vector(unavoidable),
            is_valid(problem),
        )  # type: ignore[call-arg]

    @subroutine
    def replay(self, scenario: Scenario, time: Array, controls: Array, declared: Array) -> Rollout:
        """A plan's rollout by the adaptive integrator, independent of the solver's mesh."""
        values = dict(zip(self.model.controls, controls.T, strict=True))
        integrator = Integrator(self.methods.replay)
        decisions = dict(zip(self.model.decisions, declared, strict=True))
        schedule = Schedule(time, values, decisions=decisions)
        return rollout(integrator, self._problem(scenario), schedule)

    @subroutine
    def step(self, numbers: Numbers, span: Span, z: Array) -> Outputs:
        interval, x, totals, epigraph = self._unpack(numbers, span, z)
        stepper = interval.stepper(self.methods.mesh, self._integrands, x)
        after, _ = stepper.step(x, 0.0, interval.length)
        end, begin = interval.scope(interval.length, after.state), interval.scope(0.0, x)
        scaled = functools.partial(self.inequality, numbers, epigraph)
        c = [
            scaled(end if k < len(self.monitored) else begin, part)
            for k, part in enumerate(self.inequalities)
        ]

        def at_date(elapsed: Array) -> Array:
            scope = interval.scope(elapsed, stepper.step(x, 0.0, elapsed)[0].state)
            return vector([scaled(scope, part) for part in self.monitored])

        if self.dates:
            c.append(jax.lax.map(at_date, nearest_to_switches(interval, x, self.dates)).ravel())
        added, costs = after.integrals[: len(totals)], after.integrals[len(totals) :]
        previous = [
            jnp.where(
                span.closes > 0, z[self.sizes.states + k], interval.parameters[previous_name(name)]
            )
            for k, name in enumerate(self.model.controls)
            if name in self.model.lagged
        ]
        state = vector([*after.state, *map(jnp.add, totals, added), *previous])
        return Outputs(state, total(costs), vector(c))

    @subroutine
    def final(self, numbers: Numbers, z: Array) -> Outputs:
        """The cost and the inequalities at the horizon."""
        interval, x, totals, epigraph = self._unpack(numbers, Span(*jnp.array([1.0, 0, 0])), z)
        budgets = (part.name for part in self.model.constraints_of("integral"))
        scope, spent = interval.scope(0.0, x), dict(zip(budgets, totals, strict=True))
        scaled = functools.partial(self.inequality, numbers, epigraph, scope)
        c = [scaled(part, spent.get(part.name)) for part in self.final_inequalities]
        costs = [scope.of(term.formula) for term in self._terms("terminal")]
        return Outputs(jnp.zeros(0), total([*costs, *epigraph]), vector(c))

    @subroutine
    def step_derivatives(
        self, numbers: Numbers, span: Span, z: Array, weights: Outputs
    ) -> tuple[Outputs, Array]:
        """`weights` are the costates, 1 and the multipliers."""
        return _differentiate(functools.partial(self.step, numbers, span), z, weights)

    @subroutine
    def step_gradient(self, numbers: Numbers, span: Span, z: Array, weights: Outputs) -> Array:
        """The gradient of `weights` . outputs."""
        return jax.vjp(functools.partial(self.step, numbers, span), z)[1](weights)[0]

    @subroutine
    def final_gradient(self, numbers: Numbers, z: Array, weights: Outputs) -> Array:
        return jax.vjp(functools.partial(self.final, numbers), z)[1](weights)[0]

    @subroutine
    def step_tangent(self, numbers: Numbers, span: Span, z: Array, change: Array) -> Outputs:
        return jax.jvp(functools.partial(self.step, numbers, span), (z,), (change,))[1]

    @subroutine
    def final_tangent(self, numbers: Numbers, z: Array, change: Array) -> Outputs:
        return jax.jvp(functools.partial(self.final, numbers), (z,), (change,))[1]

    @subroutine
    def step_gradient_tangent(self, numbers: Numbers, span: Span, at: Any, change: Any) -> Array:
        """`at` and its `change` are each a z and weights."""
        return jax.jvp(functools.partial(self.step_gradient, numbers, span), at, change)[1]

    @subroutine
    def final_gradient_tangent(self, numbers: Numbers, at: Any, change: Any) -> Array:
        return jax.jvp(functools.partial(self.final_gradient, numbers), at, change)[1]

    @subroutine
    def final_derivatives(
        self, numbers: Numbers, z: Array, weights: Outputs
    ) -> tuple[Outputs, Array]:
        return _differentiate(functools.partial(self.final, numbers), z, weights)

    @subroutine
    def step_error(self, numbers: Numbers, span: Span, z: Array, probe: Array) -> StepError:
        interval, x, _, epigraph = self._unpack(numbers, span, z)
        stepper, h = interval.stepper(self.methods.mesh, self._integrands, x), interval.length
        (coarse, _), (half, fine) = stepper.step(x, 0.0, h), stepper.two_halves(x, 0.0, h)
        scopes = map(interval.scope, (0.0, h / 2, h), (x, half.state, fine.state))
        c = [
            vector([self.inequality(numbers, epigraph, at, part) for part in self.monitored])
            for at in scopes
        ]
        state, integrals = vector(fine.state), vector(fine.integrals)
        sizes = vector([self.model.error_sizes(self.carried, jnp.abs(state)), jnp.abs(integrals)])
        missed, rate = tuple(map(jnp.subtract, fine.state, coarse.state)), jnp.zeros(())
        if self.methods == EXPLICIT:
            rate, probe = _fastest_rate(interval, x, probe)
        else:
            # Only what outlasts another step counts, or every jump of a control would be resolved.
            missed = jax.jvp(lambda y: stepper.step(y, 0.0, h)[0].state, (x,), (missed,))[1]
        errors = jnp.abs(vector([*missed, integrals - vector(coarse.integrals)]))
        return StepError(state, sizes, errors, jnp.stack(c), rate * h, probe)

    def inequality(
        self,
        numbers: Numbers,
        epigraph: Scalars,
        scope: Scope,
        part: Constraint | CostTerm,
        integral: Any = None,
    ) -> Array:
        """One inequality, divided by its scale. A value of -inf switches it off."""
        if isinstance(part, CostTerm):
            k = [peak.name for peak in self.peaks].index(part.name)
            value = (scope.of(part.formula) - epigraph[k]) * (1 / numbers.peak_scales[k])
        else:
            k = [constraint.name for constraint in self.model.constraints].index(part.name)
            scale = numbers.constraint_scales[k]
            value = part.excess(scope, integral) * (1 / scale)
        value = jnp.where(value == -jnp.inf, -1.0, value)
        return value - epigraph[0] if self.restoration else value

    def _problem(self, scenario: Scenario) -> Problem:
        values = jnp.unstack(scenario.parameters)
        parameters = dict(zip(self.model.parameters, values, strict=False))
        parameters |= zip(self.model.number_names[len(parameters) :], scenario.series, strict=True)
        return with_model(self.model, parameters, scenario.horizon, scenario.earliest_end)

    def _unpack(
        self, numbers: Numbers, span: Span, z: Array
    ) -> tuple[ControlInterval, Scalars, Scalars, Scalars]:
        """The step's interval, the packed compartments, the totals and the epigraph variables."""
        sizes, model = self.sizes, self.model
        counts = [sizes.carried, sizes.constraints.count("integral"), sizes.lagged, sizes.controls]
        x, totals, previous, controls, once = jnp.split(z, np.cumsum(counts))
        horizon = z[-1] if self.free_horizon else numbers.scenario.horizon
        parameters, prepared = self._problem(numbers.scenario).parameters, numbers.prepared
        if model.decisions:
            parameters |= zip(model.decisions, once[sizes.epigraph :], strict=False)
            prepared = model.prepare(parameters)
        if model.has_chosen_start:
            x = jnp.where(span.start == 0, self._carried_part(packed_initial(model, parameters)), x)
        before = dict(zip(map(previous_name, model.lagged), previous, strict=True))
        if len(self.input_times):
            middle = (span.start + span.length / 2) * horizon + parameters.get(INITIAL_TIME, 0)
            passed = jnp.searchsorted(self.input_times, middle, side="right")
            before |= model.input_pieces(parameters, passed)
        interval = ControlInterval(
            model,
            self.carried,
            {**parameters, **prepared, **before, SMOOTHING: numbers.smoothing},
            model.pack(controls),
            span.start * horizon,
            span.length * horizon,
        )
        return interval, model.pack(x), tuple(totals), tuple(once[: sizes.epigraph])

    def _carried_part(self, state: Scalars) -> Array:
        carried = set(self.carried)
        return vector(state)[np.flatnonzero([name in carried for name in self.model.compartments])]

    def _integrands(self, scope: Scope) -> list[Array]:
        totals = [scope.of(part.quantity) for part in self.model.constraints_of("integral")]
        return totals + [scope.of(term.formula) for term in self._terms("running")]

    def _terms(self, kind: str) -> tuple[CostTerm, ...]:
        return () if self.restoration else self.model.terms_of(kind)

    def _is_state_constraint(self, part: Constraint) -> bool:
        inputs = self.model.inputs((*part.quantity.names, *part.bound.names))
        fixed = inputs.isdisjoint({*self.model.controls, *self.model.decisions})
        return part.kind == "path" and fixed and not self.model.has_chosen_start


def _differentiate(
    function: Callable[[Array], Outputs], z: Array, weights: Outputs
) -> tuple[Outputs, Array]:
    """The Jacobians, with z on the last axis, and the Hessian of `weights` . outputs.

    Both are exact, by forward mode over reverse.
    """

    def with_gradient(point: Array) -> tuple[Outputs, Array]:
        outputs, pullback = jax.vjp(function, point)
        return outputs, pullback(weights)[0]

    columns, hessian = each_direction(lambda v: jax.jvp(with_gradient, (z,), (v,))[1], len(z))
    return jax.tree.map(jnp.transpose, columns), hessian


def _fastest_rate(interval: ControlInterval, x: Scalars, probe: Array) -> tuple[Array, Array]:
    """The spectral radius of df/dx, by power iteration on `probe`, which the next step reuses.

    A step can be accurate along one plan and unstable beside it, which the optimiser would exploit.
    """

    def vector_field(y: Array) -> Array:
        return vector(interval.vector_field(interval.scope(0.0, parts_like(y, x))))

    def apply(_: Any, direction: Array) -> Array:
        return jax.jvp(vector_field, (vector(x),), (direction,))[1]

    moved = jax.lax.fori_loop(0, 4, apply, probe)
    growth = total(jnp.max(jnp.abs(part)) for part in parts_like(moved, x))
    usable = (growth > 0) & (growth < jnp.inf)
    rate = jnp.where(usable, jnp.sqrt(jnp.sqrt(growth)), 0)
    return rate, jnp.where(usable, moved * (1 / growth), probe)
