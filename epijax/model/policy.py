"""Policies: what decides the controls. Each is read at the start of an interval and held."""

import abc
import collections
import contextlib
import copy
import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..checks import is_number
from ..configuration import is_traced
from ..errors import InputError, suggest
from ..runtime.trees import split_static
from .convert import as_formula
from .formula import Formula
from .model import Scalars, Scope, base_name
from .problem import Problem, as_floats, with_decisions
from .pulses import Pulses, as_pulses
from .python_function import digest_of_jaxpr, with_captured_as_parameters
from .time_grid import even_times, merge_times, merge_traced

Numbers = ArrayLike | Sequence[Any]


class Stepwise(eqx.Module):
    """A piecewise constant schedule: u(t) = values[k] for time[k] <= t < time[k + 1].

    The times need not lie on the problem's grid, and results are differentiable in them. The last
    values are held to the horizon.

    Args:
        time: n + 1 times that start at 0 and never decrease.
        values: n values for each of some controls. The others are at rest.
        pulses: Instantaneous transfers that belong to the policy.
        decisions: A value for some of the problem's decisions.

    Example:
        >>> import epijax as ej
        >>> campaign = ej.Stepwise([0, 50, 400], {"v": [0.01, 0]})
        >>> print(f"{ej.simulate(ej.models.sir_icu(), campaign).cost:.3f}")  # 50 days at 0.01
        0.500
    """

    time: Array
    values: dict[str, Array]
    pulses: Pulses
    decisions: dict[str, Array]

    def __init__(
        self,
        time: Numbers,
        values: Mapping[str, Numbers],
        *,
        pulses: Pulses = (),
        decisions: Mapping[str, Any] | None = None,
    ) -> None:
        self.pulses = pulses
        self.decisions = {n: _array(f"decision {n!r}", v) for n, v in (decisions or {}).items()}
        self.time = _array("the times of a Stepwise policy", time)
        self.values = {name: _array(f"control {name!r}", v) for name, v in values.items()}

    def __getitem__(self, name: str) -> Array:
        return self.values[name]


class Feedback(eqx.Module):
    """A rule u = k(t, x), read at the start of each control interval. Subclass it to write one.

    `tune` adjusts the float arrays that it holds.

    Example:
        >>> import epijax as ej
        >>> class WhileGrowing(ej.Feedback):
        ...     def __call__(self, now):
        ...         return {"v": now["v_max"] * (now["beta"] * now["S"] > now["gamma"])}
        >>> ej.simulate(ej.models.sir_icu(), WhileGrowing()).status
        'ok'
    """

    # Whether its comparisons of `t` are found, and start further intervals.
    may_switch_in_time: ClassVar[bool] = True
    # The values that `tune` chose for the problem's decisions.
    decisions: dict[str, Array] | None = eqx.field(default=None, init=False, repr=False)

    @abc.abstractmethod
    def __call__(self, now: Mapping[str, Array]) -> Mapping[str, Array]:
        """Some or all of the controls. `now` holds `t`, the compartments and the parameters.

        `now["previous(u)"]` is the control `u` on the interval before.
        """


class Recurrent(Feedback):
    """A rule that may carry a memory from one control interval to the next."""

    @abc.abstractmethod
    def readings_needed(self, problem: Problem) -> int | None:
        """How many grid times it looks back over, the present one included, if that is known."""

    @abc.abstractmethod
    def first_memory(self, problem: Problem, readings: int) -> Any:
        """The memory before a run. If it is None, the rule is called as any other."""

    @abc.abstractmethod
    def step(
        self, problem: Problem, t: Array, now: Mapping[str, Array], memory: Any
    ) -> tuple[Mapping[str, Array], Any]:
        """The controls, and the next memory."""


class Timetable(eqx.Module):
    """An open-loop schedule that is computed from a few numbers. Subclass it to write one.

    `tune` adjusts the float arrays that it holds.

    Example:
        >>> import epijax as ej
        >>> class Until(ej.policies.Timetable):
        ...     day: float
        ...     def __call__(self, problem):
        ...         return ej.Stepwise([0, self.day, problem.horizon], {"v": [0.01, 0]})
        >>> print(f"{ej.simulate(ej.models.sir_icu(), Until(60.0)).cost:.3f}")
        0.600
    """

    # The values that `tune` chose for the problem's decisions.
    decisions: dict[str, Array] | None = eqx.field(default=None, init=False, repr=False)

    @abc.abstractmethod
    def __call__(self, problem: Problem) -> Stepwise:
        """The schedule for `problem`, of which it may read the horizon and the grid."""


class Formulas(Feedback):
    """A formula for each of some controls."""

    formulas: tuple[tuple[str, Formula], ...] = eqx.field(static=True)
    captured: dict[str, Array]  # the traced values that its Python functions read

    def __call__(self, now: Mapping[str, Array]) -> Mapping[str, Array]:
        values = collections.ChainMap[str, Any](self.captured, now) if self.captured else now  # type: ignore[arg-type]
        return {name: formula(values) for name, formula in self.formulas}


PolicyLike = Stepwise | Timetable | Feedback | Mapping[str, Any] | None


class Schedule(eqx.Module):
    """Any policy, laid on the times at which a run reports."""

    time: Array
    values: dict[str, Array]
    feedback: Feedback | None = None
    pulses: Pulses = ()
    decides: Array | None = None  # for each interval, if the policy is not read at every one
    digest: str = eqx.field(static=True, default="")  # see `digest_of`
    decisions: dict[str, Array] = eqx.field(default_factory=dict)
    lag: Array | None = None  # if set, `previous` looks back this far, and not by one interval
    readings: int | None = eqx.field(static=True, default=None)  # see `Recurrent`

    def with_pulses(self, pulses: Pulses) -> "Schedule":
        """A copy with `pulses` after its own."""
        return dataclasses.replace(self, pulses=(*self.pulses, *pulses))

    def decided(
        self,
        problem: Problem,
        t: Array,
        state: Scalars,
        previous: Mapping[str, Array] | None = None,
    ) -> dict[str, Array]:
        """What the feedback rule asks for. The `state` is packed, and `previous` is by name."""
        if self.feedback is None:
            return {}
        return _checked(problem, self.feedback(_now(problem, t, state, previous)))

    def first_memory(self, problem: Problem) -> Any:
        """That of the feedback rule, or None."""
        if not isinstance(self.feedback, Recurrent):
            return None
        return self.feedback.first_memory(problem, self.readings or len(self.time))

    def recalled(
        self, problem: Problem, t: Array, state: Scalars, previous: Any, memory: Any
    ) -> tuple[dict[str, Array], Any]:
        """As `decided`, for a rule with a memory, which is returned too."""
        assert isinstance(self.feedback, Recurrent)
        chosen, memory = self.feedback.step(problem, t, _now(problem, t, state, previous), memory)
        return _checked(problem, chosen), memory


def _now(problem: Problem, t: Array, state: Scalars, previous: Any) -> Scope:
    model = problem.model
    now = dict(zip(model.compartments, model.unpack(state), strict=True))
    now |= model.first_previous(problem.parameters) if previous is None else previous
    return Scope(model, {**problem.parameters, "t": t, **now})


def deciding(policy: Any, decisions: Mapping[str, Any] | None) -> Any:
    """A copy of a `Feedback` or a `Timetable` that takes these `decisions`."""
    policy = copy.copy(policy)
    object.__setattr__(policy, "decisions", dict(decisions) if decisions else None)
    return policy


def taken_by(policy: Any) -> dict[str, Any]:
    """Its decisions. A user's class may have a field of that name for something else."""
    is_ours = sum("decisions" in inspect.get_annotations(c) for c in type(policy).__mro__) == 1
    return (policy.decisions or {}) if is_ours else {}


def as_schedule(problem: Problem, policy: PolicyLike) -> Schedule:
    """Check a policy against a problem, and choose the times of the run."""
    if isinstance(policy, Timetable):
        taken = _decided_once(problem, taken_by(policy))
        if not isinstance(plan := policy(with_decisions(problem, taken)), Stepwise):
            raise InputError(f"a Timetable must return a Stepwise, not {type(plan).__name__}.")
        schedule = as_schedule(problem, plan)
        return dataclasses.replace(schedule, decisions=schedule.decisions | taken)
    if isinstance(policy, Stepwise):
        return _lay_on_grid(problem, policy).with_pulses(as_pulses(problem, policy.pulses))
    if isinstance(policy, Feedback):
        rule = jax.tree.map(_as_float_leaf, policy)
        return Schedule(
            even_times(problem),
            {},
            rule,
            digest=digest_of(problem, rule),
            decisions=_decided_once(problem, taken_by(rule)),
            readings=rule.readings_needed(problem) if isinstance(rule, Recurrent) else None,
        )
    if policy is not None and not isinstance(policy, Mapping):
        raise InputError(
            "a policy is a plan's .policy, a Stepwise, a Feedback, or a dict from controls to "
            f"numbers, arrays or formulas; got {type(policy).__name__}."
        )
    values, formulas, decisions = {}, [], problem.model.base.decisions
    chosen = {n: v for n, v in (policy or {}).items() if base_name(str(n)) in decisions}
    controls = {n: v for n, v in (policy or {}).items() if n not in chosen}
    for name, given in _for_each_group(problem, controls).items():
        if isinstance(given, str) or callable(given):
            formulas.append((name, observable(problem, f"control {name!r}", given)))
            continue
        value = _array(f"control {name!r}", given)
        if value.shape not in ((), (problem.intervals,)):
            raise InputError(
                f"control {name!r} has shape {value.shape}. Give one number, one for each of the "
                f"{problem.intervals} intervals, or a Stepwise policy with its own times."
            )
        values[name] = value + as_floats(np.zeros(problem.intervals))
    return Schedule(
        even_times(problem),
        values,
        Formulas(*with_captured_as_parameters(tuple(formulas))) if formulas else None,
        decisions=_decided_once(problem, chosen),
        lag=None if formulas else _lag(problem, problem.horizon),
    )


def _decided_once(problem: Problem, given: Mapping[str, Any]) -> dict[str, Any]:
    """A policy's decisions under the model's own names."""
    model, found = problem.model, dict[str, Any]()
    for name in sorted(given, key=len):  # a value for all groups, then those for one
        if (value := _array(f"decision {name!r}", given[name])).shape:
            raise InputError(f"decision {name!r}: give one number, not shape {value.shape}.")
        if (pieces := model.pieces_of(name))[0] not in model.decisions:
            raise InputError(f"{name!r} is not a decision. {suggest(name, model.decisions)}")
        found |= dict.fromkeys(pieces, value)
    return found


def _lag(problem: Problem, end: Any) -> Any:
    """The length of a control interval, if the model reads `previous`."""
    return as_floats(end / problem.intervals) if problem.model.lagged else None


def digest_of(problem: Problem, policy: Any) -> str:
    """What a user's own kind of policy computes, apart from its arrays.

    Compiled code is looked up by this too, since the policy may read a table or a global.
    """
    if type(policy).__module__.startswith("epijax."):
        return ""
    arrays, static = split_static(policy)

    def call(arrays: Any, problem: Problem, t: Array, state: Array) -> Any:
        own = static.join(arrays)
        if isinstance(own, Feedback):
            return Schedule(t, {}, own).decided(problem, t, problem.model.pack(state))
        return own(problem)

    state = np.zeros(len(problem.model.compartments))
    return digest_of_jaxpr(jax.make_jaxpr(call)(arrays, *as_floats((problem, 0.0, state)))).hex()


def observable(problem: Problem, key: str, given: Any) -> Formula:
    """A formula that a policy may read: one that does not depend on the controls."""
    model = problem.model
    known = model.names
    allowed = [other for other in known if model.inputs([other]).isdisjoint(model.controls)]
    return as_formula(given, key, [*allowed, *model.previous_names], known)


def _for_each_group(problem: Problem, given: Mapping[str, Any]) -> dict[str, Any]:
    """`given` under the model's own names: in a stratified one, `u` stands for every `u[...]`."""
    model = problem.model
    widest_first = sorted(
        given, key=lambda name: (model.pieces_of(name) == (name,), -len(model.pieces_of(name)))
    )
    found = {own: given[name] for name in widest_first for own in model.pieces_of(name)}
    _check_names(problem, found)
    return found


def _check_names(problem: Problem, given: Mapping[str, Any]) -> None:
    for name in given:
        if name not in problem.model.controls:
            raise InputError(f"{name!r} is not a control. {suggest(name, problem.model.controls)}")


def _checked(problem: Problem, decided: Any) -> dict[str, Any]:
    if not isinstance(decided, Mapping):
        raise InputError('a Feedback policy must return a dict of controls, such as {"u": 0.3}.')
    for name, value in decided.items():
        if shape := jnp.shape(_array(f"control {name!r}", value)):
            raise InputError(f"control {name!r}: the policy must give one number, not {shape}.")
    return _for_each_group(problem, decided)


def _as_float_leaf(leaf: Any) -> Any:
    """A gain of 1 compiles as one of 1.0 does. Arrays of integers may be indices, and stay."""
    plain = is_number(leaf) and not isinstance(leaf, np.ndarray | Array)
    return as_floats(leaf) if plain or eqx.is_inexact_array(leaf) else leaf


def _array(what: str, given: Any) -> Any:
    with contextlib.suppress(TypeError, ValueError):
        array = jnp.asarray(given) if is_traced(given) else np.asarray(given)
        if array.dtype.kind in "fiub":
            return as_floats(array)
    raise InputError(f"{what}: expected numbers, not {given!r}.")


def _lay_on_grid(problem: Problem, policy: Stepwise) -> Schedule:
    decisions, policy = (
        policy.decisions,
        Stepwise(policy.time, _for_each_group(problem, policy.values)),
    )
    count = policy.time.size - 1
    if (
        policy.time.ndim != 1
        or count < 1
        or any(v.shape != (count,) for v in policy.values.values())
    ):
        raise InputError(
            "a Stepwise policy needs n + 1 times and n values of each control; got shapes "
            f"{policy.time.shape} and {[v.shape for v in policy.values.values()]}. "
            "From a sweep, pick one scenario first: plans[k].policy."
        )
    own = policy.time if is_traced(policy.time) else np.asarray(policy.time)
    ordered = (own[0] == 0) & (own[1:] >= own[:-1]).all() & (own[-1] > 0)
    if not is_traced(ordered) and not ordered:
        raise InputError(
            "the times of a Stepwise policy must start at 0, never decrease, and end after 0."
        )
    # With a free horizon, the policy says when to stop.
    end = policy.time[-1] if problem.free_horizon else problem.horizon
    if (lag := _lag(problem, end)) is not None:
        policy = _also_cut_at(policy, policy.time[1:-1] + lag)
    if is_traced((policy.time, end)):
        delayed = problem.model.has_delayed_control
        time, pieces = merge_traced(even_times(problem, end), policy.time[1:-1], delayed)
        time = jnp.where(ordered, time, jnp.nan)
        values = {name: jnp.asarray(value) for name, value in policy.values.items()}
    else:
        time, pieces = merge_times(even_times(problem, end), np.asarray(policy.time))
        values = policy.values
    laid = {name: value[pieces] for name, value in values.items()}
    return Schedule(time, laid, decisions=_decided_once(problem, decisions), lag=lag)


def _also_cut_at(policy: Stepwise, cuts: Any) -> Stepwise:
    """The same policy in more pieces. Where `previous` switches, an interval has to end too."""
    xp: Any = jnp if is_traced((policy, cuts)) else np
    own = xp.asarray(policy.time)
    switches = xp.concatenate([own[1:-1], cuts])
    order = xp.argsort(switches, stable=True)
    pieces = xp.concatenate([xp.zeros(1, int), xp.cumsum(order < len(own) - 2)])
    time = xp.concatenate([own[:1], switches[order], own[-1:] + xp.max(switches, initial=0)])
    return Stepwise(time, {name: xp.asarray(u)[pieces] for name, u in policy.values.items()})
