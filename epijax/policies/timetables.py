"""The built-in open-loop policies: piecewise constant, a spline, and bang-bang."""

from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..checks import check_int, is_number
from ..configuration import is_traced
from ..errors import InputError
from ..model.policy import Stepwise, Timetable
from ..model.problem import Problem
from ..model.time_grid import even_times
from .bounded import Bounded, Names, PolicyTraits, controls_and_ends

_MAX_PIECES = 100_000  # so that a mistyped length is refused before it fills the memory


class BoundedTimetable(Bounded, Timetable):
    """A built-in timetable. With a free horizon, its final time is tuned too."""

    traits: ClassVar = PolicyTraits(has_restarts=True)
    horizon: Array  # the earliest and the latest final time

    def _set_up(self, problem: Problem, controls: Names) -> None:
        self.controls, self.ends = controls_and_ends(problem, controls)
        self.decisions = None
        earliest = problem.earliest_end if problem.free_horizon else problem.horizon
        self.horizon, self.weights = jnp.array([earliest, problem.horizon], float), {}
        self.shares = {"end": jnp.asarray(0.5, float)} if problem.free_horizon else {}

    def _set_levels(self, count: int, strength: Any) -> None:
        if not is_number(strength) or not (is_traced(strength) or 0 <= strength <= 1):
            raise InputError(f"strength: expected a number from 0 to 1, not {strength!r}.")
        self.shares["levels"] = jnp.asarray(np.ones((count, len(self.controls))) * strength, float)

    @property
    def end(self) -> Array:
        """The final time."""
        first, last = lax.stop_gradient(self.horizon)
        return first + self.share("end") * (last - first) if "end" in self.shares else last


class Steps(BoundedTimetable):
    """Piecewise constant controls, with a tunable level for each control on each piece.

        u(t) = u_k   for   k every <= t < (k + 1) every

    Args:
        problem: Gives the bounds of the controls, and the horizon.
        every: The length of a piece. By default, one control interval of the problem.
        controls: The controls to set; all by default. The others keep their rest values.
        strength: The initial guess: 0 is the bound nearer to the rest value, and 1 the other.

    Example:
        Vaccinating at half of the highest rate, 0.01, for 400 days costs 2.

        >>> import epijax as ej
        >>> problem = ej.models.sir_icu()
        >>> steps = ej.policies.Steps(problem, every=100, strength=0.5)
        >>> steps(problem).time.round().tolist()
        [0.0, 100.0, 200.0, 300.0, 400.0]
        >>> round(float(ej.simulate(problem, steps).cost), 4)
        2.0
    """

    cuts: Array  # the times of the changes, as fractions of the horizon, from 0 to 1

    def __init__(
        self,
        problem: Problem,
        every: float | None = None,
        *,
        controls: Names = None,
        strength: float = 0.5,
    ) -> None:
        self._set_up(problem, controls)
        self.cuts = jnp.asarray(_cuts(problem, every), float)
        self._set_levels(len(self.cuts) - 1, strength)

    @classmethod
    def like(cls, problem: Problem, plan: Stepwise) -> Self:
        """Steps at the times and levels of a plan."""
        blank = cls(problem, controls=list(plan.values))
        weak, full = blank.ends
        by_group = {n: v for name, v in plan.values.items() for n in problem.model.pieces_of(name)}
        columns = [(by_group | plan.values)[name] for name in blank.controls]
        values = jnp.stack(columns, -1) if columns else jnp.zeros((len(plan.time) - 1, 0))
        strengths = (values - weak) / jnp.where(full == weak, 1, full - weak)
        shares = {"levels": jnp.clip(strengths, 0, 1)}
        earliest, end = blank.horizon
        if "end" in blank.shares:
            shares["end"] = jnp.clip((plan.time[-1] - earliest) / (end - earliest + 1e-30), 0, 1)
            end = plan.time[-1]
        cuts = jnp.minimum(plan.time / end, 1).at[-1].set(1)
        return eqx.tree_at(lambda steps: (steps.cuts, steps.shares), blank, (cuts, shares))

    def __call__(self, problem: Problem) -> Stepwise:
        time = lax.stop_gradient(self.cuts) * self.end
        return Stepwise(time, self.at_strength(self.share("levels")))


def _cuts(problem: Problem, every: Any) -> np.ndarray:
    if every is None:
        return np.arange(problem.intervals + 1) / problem.intervals
    if problem.free_horizon or is_traced((problem.horizon, every)):
        raise InputError(
            "every: steps of a set length need a fixed horizon that is not traced. "
            "Leave it out, and set the problem's intervals; or make the policy outside jit."
        )
    if not is_number(every) or not problem.horizon / _MAX_PIECES <= every < np.inf:
        raise InputError(f"every: expected a positive length of time, such as 7, not {every!r}.")
    return np.append(np.arange(0, problem.horizon * (1 - 1e-9), every) / problem.horizon, 1)


class Spline(BoundedTimetable):
    """A cubic B-spline for each control, sampled at the middle of each control interval.

        u(t) = sum_k c_k B_k(t)

    The basis functions B_k are evenly spaced, nonnegative, and sum to 1. So the control stays
    within its bounds, as the tunable coefficients c_k do.

    Args:
        problem: Gives the bounds of the controls, and the horizon.
        knots: The number of coefficients of each curve, at least 4.
        controls: The controls to set; all by default. The others keep their rest values.
        strength: The initial guess: 0 is the bound nearer to the rest value, and 1 the other.

    Example:
        Equal coefficients give a constant: here a quarter of the highest rate, 0.01, for 400 days.

        >>> import epijax as ej
        >>> problem = ej.models.sir_icu()
        >>> spline = ej.policies.Spline(problem, knots=8, strength=0.25)
        >>> round(float(ej.simulate(problem, spline).cost), 4)
        1.0
    """

    def __init__(
        self, problem: Problem, knots: int = 12, *, controls: Names = None, strength: float = 0.5
    ) -> None:
        self._set_up(problem, controls)
        self._set_levels(check_int("knots", knots, 4, 1000), strength)

    def __call__(self, problem: Problem) -> Stepwise:
        levels, grid = self.share("levels"), even_times(problem, 1.0)
        position = (grid[:-1] + grid[1:]) / 2 * (len(levels) - 3) + 1
        distance = np.abs(position[:, None] - np.arange(len(levels)))
        basis = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
        return Stepwise(grid * self.end, self.at_strength(jnp.asarray(basis, float) @ levels))


class BangBang(BoundedTimetable):
    """Each control switches between its two bounds, at tunable times that need not lie on a grid.

    Switch k is at t_k = t_k-1 + s_k (horizon - t_k-1), with 0 <= s_k <= 1, so the switches keep
    their order. They start evenly spaced.

    Args:
        problem: Gives the bounds of the controls, and the horizon.
        switches: How often each control switches. Two switches may merge, or move to an end.
        last: The last arc of each control: "off", at the bound nearer to the rest value, or "on".
        controls: The controls to set; all by default. The others keep their rest values.

    Example:
        Vaccination at the highest rate, 0.01, until the switch at half of the 400 days.

        >>> import epijax as ej
        >>> problem = ej.models.sir_icu()
        >>> policy = ej.policies.BangBang(problem, switches=1)
        >>> policy.times["v"].tolist(), round(float(ej.simulate(problem, policy).cost), 4)
        ([200.0], 2.0)
    """

    last: str = eqx.field(static=True)

    def __init__(
        self,
        problem: Problem,
        switches: int = 2,
        *,
        last: Literal["off", "on"] = "off",
        controls: Names = None,
    ) -> None:
        if last not in ("off", "on"):
            raise InputError(f'last: expected "off" or "on", not {last!r}.')
        self._set_up(problem, controls)
        self.last, count = last, check_int("switches", switches, 1, 100)
        even = 1 / np.arange(count + 1, 1, -1)
        self.shares["arcs"] = jnp.asarray(np.tile(even[:, None], len(self.controls)), float)

    @property
    def times(self) -> dict[str, Array]:
        """The switching times of each control."""
        times = self._times()
        return {name: times[..., k] for k, name in enumerate(self.controls)}

    def _times(self) -> Array:
        return (1 - jnp.cumprod(1 - self.share("arcs"), -2)) * self.end[..., None, None]

    def __call__(self, problem: Problem) -> Stepwise:
        times = self._times()
        count, width = times.shape
        order = jnp.argsort(times.ravel(), stable=True)
        switched = jnp.cumsum(order[:, None] % width == jnp.arange(width), 0)
        remaining = count - jnp.pad(switched, ((1, 0), (0, 0)))
        strength = jnp.asarray((remaining + (self.last == "on")) % 2, float)
        time = jnp.concatenate([jnp.zeros(1), times.ravel()[order], self.end[None]])
        return Stepwise(time, self.at_strength(strength))
