"""The finite problem for a block of scenarios: a transcription, its numbers and a mesh."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ...declaration.policies import has_started
from .lanes import over_lanes, stack
from .transcription import Numbers, Outputs, Transcription


class Mesh(NamedTuple):
    """The integration steps of each lane, as fractions of the horizon.

    A control interval is one step or several. Arrays have a fixed capacity and end in steps of
    no length, so a finer mesh needs no new compilation.
    """

    nodes: Array  # (capacity + 1, lanes)
    spans: Array  # (capacity, lanes): at an interval's first step its length, else 0

    @property
    def lengths(self) -> Array:
        return self.nodes[1:] - self.nodes[:-1]

    @property
    def used(self) -> Array:
        return jnp.sum(self.lengths > 0, 0)


class Rows(NamedTuple):
    """A value for every inequality."""

    steps: Array  # (capacity, rows, lanes): path constraints and peaks
    bounds: Array  # (capacity, 2 * decisions, lanes): the lower ones, then the upper
    final: Array  # (final rows, lanes)

    def of_step(self, j: Array) -> "Rows":
        return Rows(at(self.steps, j), at(self.bounds, j), self.final[:0])

    def of_end(self) -> "Rows":
        return Rows(self.final[:0], self.final[:0], self.final)

    def with_step(self, j: Array, step: "Rows") -> "Rows":
        return Rows(put(self.steps, j, step.steps), put(self.bounds, j, step.bounds), self.final)


class Path(NamedTuple):
    """A plan with the states that follow from it."""

    z: Array  # (capacity, size, lanes), at the start of each step
    last: Array  # (size, lanes), at the horizon
    rows: Rows
    cost: Array
    magnitude: Array  # the cost without cancellation between times


class Box(NamedTuple):
    """The range of each decision. Ceilings have none, so `width` stands in for it."""

    low: Array
    high: Array
    width: Array
    start: Array  # of each control


class Program(eqx.Module):
    """Everything that stays fixed while Newton's method runs."""

    form: Transcription = eqx.field(static=True)
    numbers: Numbers
    initial: Array
    box: Box
    mesh: Mesh
    free: Array  # (capacity, decisions, lanes): the share of time that a decision made here covers
    weights: Rows  # the share of time that each inequality stands for; 0 for padding
    count: Array  # of each lane's steps
    # Visit the padding too. Loops then have a fixed length, which reverse mode needs.
    whole: bool = eqx.field(static=True)

    def __init__(
        self, form: Transcription, numbers: Numbers, box: Box, mesh: Mesh, whole: bool = False
    ) -> None:
        self.form, self.numbers, self.box, self.mesh = form, numbers, box, mesh
        self.initial = jnp.stack(over_lanes(lambda n: form.initial_state(n.parameters))(numbers))
        started = has_started((mesh.nodes[:-1] * numbers.horizon)[:, None], box.start)
        once = (jnp.arange(len(mesh.spans)) == 0)[:, None, None] * jnp.ones_like(box.low)
        free = jnp.concatenate([mesh.spans[:, None] * started, once[:, form.controls :]], 1)
        self.free = jnp.where(box.high > box.low, free, 0)
        bounded = jnp.where(jnp.isfinite(box.low), self.free, 0)
        self.weights = Rows(
            jnp.repeat(mesh.lengths[:, None], len(form.rows), 1),
            jnp.concatenate([bounded, bounded], 1),
            jnp.ones((len(form.final_rows), len(numbers.horizon))),
        )
        self.count, self.whole = mesh.used, whole

    @property
    def steps(self) -> Any:
        """How many steps a pass through time takes."""
        return len(self.free) if self.whole else jnp.max(self.count)

    def step_function(self, j: Array) -> Any:
        """Step j, as a function of the tuple z."""
        start, end = at(self.mesh.nodes, j), at(self.mesh.nodes, j + 1)
        return lambda z: over_lanes(self.form.step)(self.numbers, start, end - start, z)

    def final_function(self, z: tuple[Array, ...]) -> Outputs:
        return over_lanes(self.form.final)(self.numbers, z)

    def held(self, j: Array) -> Array:
        """Which entries of z come into step j from the step before: (size, lanes)."""
        form, entry = self.form, jnp.arange(self.form.states + self.form.decisions)[:, None]
        is_control = (entry >= form.states) & (entry < form.states + form.controls)
        return ~(is_control & (at(self.mesh.spans, j) > 0))

    def roll_out(self, decide: Any, score: Any, into: Path) -> tuple[Path, Array]:
        """Step through time, writing over the path `into`.

        `decide(j, incoming z)` gives the decisions. `score(select, rows)` is summed over the
        steps and the end, where `select` picks the same rows from any other `Rows`.
        """
        states, box = self.form.states, self.box

        def record(select: Any, rows: Rows) -> tuple[Rows, Array]:
            rows = jax.tree.map(lambda w, c: jnp.where(w > 0, c, -1), select(self.weights), rows)
            return rows, score(select, rows)

        def step(j: Array, carry: tuple[Path, Array]) -> tuple[Path, Array]:
            path, scores = carry
            decisions = decide(j, path.last)
            now = jnp.concatenate([path.last[:states], decisions])
            out = self.step_function(j)(tuple(now))
            bounds = jnp.concatenate([box.low - decisions, decisions - box.high])
            found = Rows(stack(out.rows, zero), bounds, bounds[:0])
            rows, scored = record(lambda rows: rows.of_step(j), found)
            return Path(
                put(path.z, j, now),
                jnp.concatenate([stack(out.state, zero), decisions]),
                path.rows.with_step(j, rows),
                path.cost + out.cost,
                path.magnitude + jnp.abs(out.cost),
            ), scores + scored

        zero = jnp.zeros_like(self.numbers.horizon)
        first = jnp.concatenate([self.initial, into.z[0, states:]])
        path = into._replace(last=first, cost=zero, magnitude=zero)
        path, scores = lax.fori_loop(0, self.steps, step, (path, zero))
        end = self.final_function(tuple(path.last))
        rows, scored = record(Rows.of_end, path.rows._replace(final=stack(end.rows, zero)).of_end())
        return path._replace(
            rows=path.rows._replace(final=rows.final),
            cost=path.cost + end.cost,
            # The largest violation is a share of a bound, so its natural size is 1.
            magnitude=path.magnitude + jnp.abs(end.cost) + self.form.closest,
        ), scores + scored

    def follow(self, decisions: Array) -> Path:
        """The path under given decisions: (capacity, decisions, lanes)."""
        z = jnp.concatenate([jnp.zeros((len(decisions), *self.initial.shape)), decisions], 1)
        rows = jax.tree.map(lambda w: jnp.full_like(w, -1), self.weights)
        blank = Path(z, z[0], rows, z[0, 0], z[0, 0])
        return self.roll_out(lambda j, _: at(decisions, j), lambda *_: 0.0, blank)[0]


def at(array: Array, j: Any) -> Array:
    return lax.dynamic_index_in_dim(array, j, keepdims=False, allow_negative_indices=False)


def put(array: Array, j: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, j, 0, allow_negative_indices=False)
