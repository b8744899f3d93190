"""One step of a model under constant controls. Every verb integrates through this."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from ..configuration import rounding
from ..declaration.model import Model, Parameters, Scalars, Scope

Integrands = Callable[[Scope], Sequence[Array]]


class Step(NamedTuple):
    """Where a step ends, and what it integrated on the way."""

    state: Scalars
    integrals: Scalars


class Stretch(NamedTuple):
    """A span of time under constant controls.

    Only the compartments in `carried` are integrated. The controls come as an argument: looked
    up by time, the last stage of a step would see the next interval's value. They and the state
    are packed: see `Model.pack`.
    """

    model: Model
    carried: tuple[str, ...]
    parameters: Parameters
    controls: Scalars
    start: Array
    length: Array

    def scope(self, elapsed: Any, state: Scalars) -> Scope:
        # Time stays just inside the stretch, so that a jump in t at either end is on one side.
        margin = rounding() ** 0.6
        t = self.start + (margin * self.length + (1 - 2 * margin) * elapsed)
        return self.model.packed_scope(self.parameters, t, self.carried, state, self.controls)

    def slopes(self, scope: Scope) -> Scalars:
        return self.model.packed_slopes(scope, self.carried)

    def step(
        self, solver: Any, integrands: Integrands, state: Scalars, begin: Any, end: Any
    ) -> tuple[Step, Step | None]:
        """Step between two elapsed times. Also gives the solver's error estimate, if it has one."""

        # The solver gets one flat tuple: Diffrax's stage buffers fail on an empty one inside.
        def split(y: Scalars) -> Step:
            return Step(y[: len(state)], y[len(state) :])

        def field(elapsed: Any, y: Scalars, args: None) -> Scalars:
            scope = self.scope(elapsed, split(y).state)
            return (*self.slopes(scope), *integrands(scope))

        term = diffrax.ODETerm(field)
        start = (*state, *(jnp.zeros(()) for _ in integrands(self.scope(begin, state))))
        memory = solver.init(term, begin, end, start, None)
        after, error, _, _, outcome = solver.step(term, begin, end, start, None, memory, False)
        if isinstance(solver, diffrax.AbstractImplicitSolver):
            solved = outcome == diffrax.RESULTS.successful
            after = jax.tree.map(lambda y: jnp.where(solved, y, jnp.nan), after)
        return split(after), None if error is None else split(error)

    def halved_step(
        self, solver: Any, integrands: Integrands, state: Scalars, begin: Any, end: Any
    ) -> tuple[Step, Step]:
        """The same span in two steps: the values halfway, and at the end."""
        middle = (begin + end) / 2
        first, _ = self.step(solver, integrands, state, begin, middle)
        second, _ = self.step(solver, integrands, first.state, middle, end)
        integrals = tuple(a + b for a, b in zip(first.integrals, second.integrals, strict=True))
        return first, Step(second.state, integrals)
