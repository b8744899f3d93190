"""A problem as the solver sees it: a chain of steps, each with a cost and inequalities.

The solver's vector z holds the states and then the decisions. States are the compartments that
matter and a total for each integral constraint. Decisions are the controls, set anew on each
interval, and the constants set once: a ceiling for each peak cost, and a free horizon.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...declaration.kinks import SMOOTHING
from ...declaration.model import Constraint, Model, Parameters, Scalars, Scope, Term, total
from ...declaration.problem import Problem
from ...integration.runge_kutta import RK4
from ...integration.step import Step, Stretch


class Numbers(NamedTuple):
    """What one scenario adds to a transcription."""

    parameters: Parameters
    horizon: Array
    sizes: dict[str, Array]  # of each constraint, which is divided by it
    peak_sizes: dict[str, Array]
    smoothing: Array  # the relative width over which min, max and abs are rounded off


class Outputs(NamedTuple):
    """Of one step, or of the end, where there is no next state."""

    state: Scalars
    cost: Array
    rows: Scalars  # each must be <= 0


@dataclasses.dataclass(frozen=True)
class Transcription:
    """With `closest`, the cost gives way to the largest violation of any constraint."""

    model: Model
    free_horizon: bool
    closest: bool = False

    @classmethod
    def of(cls, problem: Problem) -> "Transcription":
        return cls(problem.model, problem.earliest_end is not None)

    @property
    def carried(self) -> tuple[str, ...]:
        return self.model.relevant or self.model.compartments

    @property
    def peaks(self) -> tuple[Term, ...]:
        return self._terms("peak")

    @property
    def states(self) -> int:
        return len(self.carried) + len(self.model.constraints_of("integral"))

    @property
    def controls(self) -> int:
        return len(self.model.levers)

    @property
    def ceilings(self) -> int:
        return 1 if self.closest else len(self.peaks)

    @property
    def decisions(self) -> int:
        return self.controls + self.ceilings + self.free_horizon

    @property
    def watched(self) -> tuple[Constraint | Term, ...]:
        """What has a row at the end of every step."""
        return (*self.model.constraints_of("path"), *self.peaks)

    @functools.cached_property
    def rows(self) -> tuple[Constraint | Term, ...]:
        """`watched`, and again those that need a row at the start of a step too."""
        again = [
            row
            for row in self.watched
            if self.closest or isinstance(row, Term) or self.can_jump(row)
        ]
        return (*self.watched, *again)

    @property
    def final_rows(self) -> tuple[Constraint, ...]:
        return tuple(limit for limit in self.model.constraints if limit.kind != "path")

    def can_jump(self, limit: Constraint) -> bool:
        reads = self.model.inputs((*limit.quantity.names, *limit.bound.names))
        return not reads.isdisjoint({"t", *self.model.controls})

    def initial_state(self, parameters: Parameters) -> Scalars:
        named = dict(
            zip(self.model.compartments, self.model.initial_state(parameters), strict=True)
        )
        totals = (jnp.zeros(()),) * (self.states - len(self.carried))
        return (*(named[name] for name in self.carried), *totals)

    def step(self, numbers: Numbers, start: Array, length: Array, z: Scalars) -> Outputs:
        """One step. Its `start` and `length` are fractions of the horizon."""
        stretch, x = self.stretch(numbers, start, length, z), self.compartments(z)
        after, _ = stretch.step(RK4(), self.integrands, x, 0.0, stretch.length)
        end, begin = stretch.scope(stretch.length, after.state), stretch.scope(0.0, x)
        count = len(self.watched)
        rows = [self.row(numbers, z, end, row) for row in self.watched]
        rows += [self.row(numbers, z, begin, row) for row in self.rows[count:]]
        return Outputs(*self.advance(z, after), tuple(rows))

    def compartments(self, z: Scalars) -> Scalars:
        """The packed state that the model integrates."""
        return self.model.pack(z[: len(self.carried)])

    def advance(self, z: Scalars, after: Step) -> tuple[Scalars, Array]:
        """The next state and the cost of a step."""
        totals = z[len(self.carried) : self.states]
        added = after.integrals[: len(totals)]
        state = (
            *self.model.unpack(after.state),
            *(a + b for a, b in zip(totals, added, strict=True)),
        )
        return state, total(after.integrals[len(totals) :])

    def final(self, numbers: Numbers, z: Scalars) -> Outputs:
        """The cost and the inequalities at the horizon."""
        stretch = self.stretch(numbers, jnp.ones(()), jnp.zeros(()), z)
        scope = stretch.scope(0.0, self.compartments(z))
        totals = iter(z[len(self.carried) : self.states])
        rows = [
            self.row(numbers, z, scope, limit, next(totals) if limit.kind == "integral" else None)
            for limit in self.final_rows
        ]
        costs = [scope.of(term.formula) for term in self._terms("terminal")]
        return Outputs((), total([*costs, *self._ceilings(z)]), tuple(rows))

    def stretch(self, numbers: Numbers, start: Array, length: Array, z: Scalars) -> Stretch:
        horizon = z[-1] if self.free_horizon else numbers.horizon
        controls = self.model.pack(z[self.states : self.states + self.controls])
        return Stretch(
            self.model,
            self.carried,
            {**numbers.parameters, SMOOTHING: numbers.smoothing},
            controls,
            start * horizon,
            length * horizon,
        )

    def integrands(self, scope: Scope) -> list[Array]:
        totals = [scope.of(limit.quantity) for limit in self.model.constraints_of("integral")]
        return totals + [scope.of(term.formula) for term in self._terms("running")]

    def row(
        self,
        numbers: Numbers,
        z: Scalars,
        scope: Scope,
        row: Constraint | Term,
        integral: Any = None,
    ) -> Array:
        if isinstance(row, Term):
            ceiling = self._ceilings(z)[self.peaks.index(row)]
            return (scope.of(row.formula) - ceiling) * (1 / numbers.peak_sizes[row.name])
        share = row.excess(scope, integral) * (1 / numbers.sizes[row.name])
        # An infinite bound is a way to switch a constraint off.
        share = jnp.where(share == -jnp.inf, -1.0, share)
        return share - self._ceilings(z)[0] if self.closest else share

    def _ceilings(self, z: Scalars) -> Scalars:
        first = self.states + self.controls
        return z[first : first + self.ceilings]

    def _terms(self, kind: str) -> tuple[Term, ...]:
        return () if self.closest else self.model.terms_of(kind)
