"""The nonlinear program (NLP) that a mesh of N steps makes of the optimal control problem.

    minimise    sum_j l_j(z_j) + l_N(z_N)      over the free decisions d_j, with z_j = (x_j, d_j)
    subject to  x_j+1 = F_j(z_j),  x_0 given
                c_j(z_j) <= 0,  c_N(z_N) <= 0,  low <= d_j <= high

F_j is one step of RK4 or, for a stiff model, of a Rosenbrock method, and l_j is the running cost
over it. A decision that is not free at step j keeps its value from the step before. The bounds are
appended to c_j, and y denotes the multipliers of c.

The states are not variables of their own: they follow from the decisions by a rollout, so every
iterate satisfies the dynamics. This is direct single shooting; see Rawlings, Mayne and Diehl,
"Model Predictive Control: Theory, Computation, and Design", chapter 8.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..configuration import on_accelerator
from ..model.time_grid import has_started
from ..runtime.primitives import shared_bound
from ..runtime.trees import at, pick, put
from .interface import Numbers, Sizes, Span
from .transcription import Transcription

Carry = TypeVar("Carry")
Series = TypeVar("Series")


class Mesh(NamedTuple):
    """The integration steps, as fractions of the horizon.

    A control interval is one step or several. Arrays have a fixed capacity and end in steps of
    no length, so a finer mesh needs no new compilation.
    """

    nodes: Array  # (capacity + 1,)
    spans: Array  # (capacity,): at an interval's first step its length, else 0
    firsts: Array  # (intervals,): each interval's first step
    steps: Array  # how many are in use


class Inequalities(NamedTuple):
    """A value for every inequality."""

    steps: Array  # a row for each step: the model's inequalities, lower bounds, upper bounds
    final: Array


class Primal(NamedTuple):
    """The primal iterate: the decisions, with the states, inequalities and cost that follow."""

    z: Array  # (capacity, states + decisions), at the start of each step
    last: Array  # at the horizon
    c: Inequalities
    cost: Array
    magnitude: Array  # the cost without cancellation between times


class Box(NamedTuple):
    """The bounds of each decision. An epigraph variable has none, and `width` is its scale."""

    low: Array
    high: Array
    width: Array
    start: Array  # of each control; infinite if it is fixed


class Stage(NamedTuple):
    """One step of the mesh."""

    span: Span
    free: Array  # for each decision made here, the fraction of the horizon that it covers; else 0
    held: Array  # which entries of z come in from the step before
    weights: Array  # the quadrature weight of each inequality


@dataclasses.dataclass(frozen=True)
class NLP:
    """Everything that stays fixed while Newton's method runs."""

    ocp: Transcription
    numbers: Numbers
    initial: Array
    box: Box
    mesh: Mesh

    @property
    def sizes(self) -> Sizes:
        return self.ocp.sizes

    @property
    def capacity(self) -> int:
        return len(self.mesh.spans)

    @property
    def soft(self) -> np.ndarray:
        """Which inequalities of a step an iterate may violate: all but the bounds."""
        return np.repeat([True, False], [self.sizes.inequalities, 2 * self.sizes.decisions])

    def on(self, mesh: Mesh) -> "NLP":
        return dataclasses.replace(self, mesh=mesh)

    def stage(self, j: Array) -> Stage:
        sizes, box = self.sizes, self.box
        (start, span), end = at(self.mesh[:2], j), at(self.mesh.nodes, j + 1)
        started = has_started(start * self.numbers.scenario.horizon, box.start)
        once = jnp.full(sizes.decisions - sizes.controls, j == 0, float)
        free = jnp.where(box.high > box.low, jnp.concatenate([span * started, once]), 0)
        entries = np.arange(-sizes.states, sizes.decisions)
        is_control = (entries >= 0) & (entries < sizes.controls)
        bounded = jnp.where(jnp.isfinite(box.low), free, 0)
        weights = jnp.concatenate([jnp.full(sizes.inequalities, end - start), bounded, bounded])
        following = at(self.mesh.spans, jnp.minimum(j + 1, self.capacity - 1))
        closes = jnp.asarray((following > 0) & (j + 1 < self.mesh.steps), float)
        return Stage(Span(start, end - start, closes), free, ~((span > 0) & is_control), weights)

    def scan(
        self,
        visit: Callable[[Array, Carry, Series], tuple[Carry, Series]],
        carry: Carry,
        series: Series,
        reverse: bool = False,
        active: Any = True,
    ) -> tuple[Carry, Series]:
        """Apply `visit(j, carry, row j of series)` at each step in use, if `active`.

        `visit` returns the next carry and the new row. On a CPU, unused capacity takes no time.
        On an accelerator the loop covers the whole capacity: if its length were not known at
        compile time, the host would have to wait for the device at every step.
        """
        count = jnp.where(active, self.mesh.steps, 0)

        def if_in_use(carry: Carry, own: tuple[Array, Series]) -> tuple[Carry, Series]:
            j, row = own
            return pick(j < count, visit(j, carry, row), (carry, row))

        if on_accelerator():
            steps = jnp.arange(self.capacity, dtype=jnp.int32)
            with jax.named_scope("mesh"):  # `make gpu-check` knows the loops by their names
                return lax.scan(if_in_use, carry, (steps, series), reverse=reverse)
        bound = shared_bound(count)

        def step(k: Array, now: tuple[Carry, Series]) -> tuple[Carry, Series]:
            j = bound - 1 - k if reverse else k
            carry, row = if_in_use(now[0], (j, at(now[1], j)))
            return carry, put(now[1], j, row)

        return lax.fori_loop(0, bound, step, (carry, series))

    def advance(self, stage: Stage, z: Array) -> tuple[Array, Array, Array]:
        """The next z, the cost and the inequalities of one step. Those without weight are -1."""
        decisions = z[self.sizes.states :]
        found = self.ocp.step(self.numbers, stage.span, z)
        c = jnp.concatenate([found.c, self.box.low - decisions, decisions - self.box.high])
        c = jnp.where(stage.weights > 0, c, -1)
        return jnp.concatenate([found.state, decisions]), found.cost, c

    def roll_out(
        self,
        decide: Callable[[Array, Stage, Array], Array],
        into: Primal,
        score: Callable[[Array, Stage, Array], Any] = lambda *_: 0.0,
    ) -> tuple[Primal, Array]:
        """Integrate forwards, reusing the arrays of `into`.

        `decide(j, stage, incoming z)` gives the decisions. `score(j, stage, c)` is summed over the
        steps. In restoration the cost is a relative violation, so its magnitude is at least 1.
        """
        states = self.sizes.states

        def step(j: Array, carry: Any, _: Any) -> Any:
            (incoming, cost, magnitude, scores), stage = carry, self.stage(j)
            z = jnp.concatenate([incoming[:states], decide(j, stage, incoming)])
            after, own, c = self.advance(stage, z)
            carry = (after, cost + own, magnitude + jnp.abs(own), scores + score(j, stage, c))
            return carry, (z, c)

        first = (jnp.pad(self.initial, (0, self.sizes.decisions)), *[jnp.zeros(())] * 3)
        (last, cost, magnitude, scores), (z, c) = self.scan(step, first, (into.z, into.c.steps))
        end = self.ocp.final(self.numbers, last)
        magnitude += jnp.abs(end.cost) + self.sizes.restoration
        return Primal(z, last, Inequalities(c, end.c), cost + end.cost, magnitude), scores

    def follow(self, decisions: Array, margin: Any = 0.0) -> Primal:
        """The rollout of each step's `decisions`, moved a relative `margin` inside their bounds."""
        box, states = self.box, self.sizes.states
        gap = jnp.where(jnp.isfinite(box.low), margin * (box.high - box.low), 0)

        def decide(j: Array, stage: Stage, incoming: Array) -> Array:
            given = at(decisions, j)
            fixed = jnp.where(stage.held[states:] & (j > 0), incoming[states:], given)
            return jnp.where(stage.free > 0, jnp.clip(given, box.low + gap, box.high - gap), fixed)

        z = jnp.pad(decisions, ((0, 0), (states, 0)))
        c = jnp.full((self.capacity, len(self.soft)), -1.0)
        return self.roll_out(decide, Primal(z, z[0], Inequalities(c, c[0]), z[0, 0], z[0, 0]))[0]
