"""What the solver and a model's `Transcription` exchange: sizes, and records of arrays.

The parameters are padded to a multiple of _PARAMETER_BLOCK, so that adding one to a model rarely
changes a size and compiles the solver again.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..configuration import is_traced
from ..integrate.solvers import ROSENBROCK
from ..model.model import Parameters
from ..model.problem import Problem

_PARAMETER_BLOCK = 32


@dataclasses.dataclass(frozen=True)
class Sizes:
    """All that the solver knows of a model."""

    compartments: int
    carried: int  # the compartments that the cost or a constraint depends on
    controls: int
    terms: tuple[str, ...]  # the kind of each
    constraints: tuple[str, ...]
    sides: tuple[int, ...]  # how many inequalities each constraint takes
    lagged: int
    input_times: int  # that are nodes of the mesh
    declared: int  # decisions that the problem declares
    is_peak: tuple[bool, ...]  # for each inequality of a step
    free_horizon: bool
    restoration: bool
    is_nonsmooth: bool
    is_smoothable: bool  # if not, the KKT conditions overlook a jump

    @property
    def peaks(self) -> int:
        return 0 if self.restoration else self.terms.count("peak")

    @property
    def states(self) -> int:
        return self.carried + self.constraints.count("integral") + self.lagged

    @property
    def epigraph(self) -> int:
        return 1 if self.restoration else self.peaks

    @property
    def decisions(self) -> int:
        return self.controls + self.epigraph + self.declared + self.free_horizon

    @property
    def inequalities(self) -> int:
        return len(self.is_peak)

    @property
    def monitored(self) -> int:
        """How many inequalities come first: the path constraints and peaks at the end of a step."""
        return sum(self.sides) - self.final_inequalities + self.peaks

    @property
    def final_inequalities(self) -> int:
        return sum(
            n for n, kind in zip(self.sides, self.constraints, strict=True) if kind != "path"
        )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Methods:
    """The solvers of the mesh and of the replay."""

    mesh: str
    replay: str


EXPLICIT, IMPLICIT = Methods("rk4", "tsit5"), Methods(ROSENBROCK, ROSENBROCK)


class Scenario(NamedTuple):
    """The numbers of a problem."""

    parameters: Array  # in the model's order
    horizon: Array
    earliest_end: Array | None
    series: tuple[Array, ...] = ()  # the values of the inputs

    @classmethod
    def of(cls, problem: Problem) -> "Scenario":
        """For one scenario, or for many along a first axis."""
        values = [problem.parameters[name] for name in problem.model.parameters]
        xp: Any = jnp if is_traced(problem) else np
        padding = _PARAMETER_BLOCK - len(values) % _PARAMETER_BLOCK
        spare = [xp.zeros_like(problem.horizon)] * padding
        series = tuple(problem.parameters[own.key] for own in problem.model.series.values())
        return cls(xp.stack([*values, *spare], -1), problem.horizon, problem.earliest_end, series)


class Setup(NamedTuple):
    """What follows from a scenario before any step is taken."""

    prepared: Parameters  # what `Model.prepare` adds
    initial: Array  # of the states
    low: Array  # this and the next three, of each control
    high: Array
    rest: Array
    start: Array
    declared: Array  # (3, declared decisions): the lowest values, the highest, and the scenario's
    input_times: Array  # as fractions of the horizon
    unavoidable: Array  # each constraint's excess at time 0 if no control can change it, else 0
    valid: Array


class Numbers(NamedTuple):
    """What one scenario adds to a transcription."""

    scenario: Scenario
    prepared: Parameters
    constraint_scales: Array  # each constraint is divided by its own
    peak_scales: Array
    smoothing: Array  # the relative width over which min, max and abs are smoothed


class Span(NamedTuple):
    """Where a step lies, in fractions of the horizon."""

    start: Array
    length: Array
    closes: Array  # 1 if another control interval follows it, and otherwise 0


class Outputs(NamedTuple):
    """Of one step, or of the end, where there is no next state."""

    state: Array
    cost: Array
    c: Array  # each must be <= 0


class StepError(NamedTuple):
    """One step against two of half its length."""

    state: Array  # of the carried compartments, after the two
    sizes: Array  # of those, and of the step's integrals
    errors: Array
    c: Array  # the monitored inequalities, at the start, the middle and the end
    stiffness: Array  # the step's length times the model's fastest rate; 0 if it is implicit
    probe: Array  # the direction of that rate
