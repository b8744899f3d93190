"""`Problem`: a model with its numbers. It is a pytree whose leaves are those numbers."""

import dataclasses
import datetime
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..checks import check_int, is_number
from ..configuration import is_double, is_traced, warn_if_single
from ..errors import InputError, suggest
from ..runtime.fused import Fused
from ..runtime.trees import vector
from .build import build_model, warn_of_frozen, warn_of_squared
from .calendar import Calendar, as_ordinal, check_unit
from .choices import choice_requirements
from .declarations import Age, Control, Decision, Flow, Input, Limit
from .formula import FormulaLike, OfGroup
from .hints import for_change
from .input_checks import as_series, other_values
from .model import INITIAL_TIME, Model, Scope
from .python_function import map_functions, traced_again, with_captured_as_parameters
from .stacked import packed_initial, setting_vector
from .structured.build import with_ages, with_weight_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_INTERVALS = 100_000


class Problem(eqx.Module):
    """An epidemic model with its controls, costs and constraints.

    It declares the optimal control problem

        minimise    ∫ L(t, x, u) dt + Φ(x(T)) + max_t P(t, x, u)
        subject to  x' = f(t, x, u),  x(0) = x0,  min <= u <= max,
                    g(t, x, u) <= 0 at all times,  ∫ q(t, x, u) dt <= b,  h(x(T)) <= 0,

    for t from 0 to the horizon T. The flows and derivatives make up f. L, Φ and P are the running,
    terminal and peak costs, and g, q and h the path, integral and terminal constraints.

    Every formula is a number, text such as "beta * S * I", or a Python function whose arguments
    are named after compartments, parameters, controls, decisions, flows, definitions or `t`. Costs
    and constraints can read a control on the interval before: `previous(u)` in text, and
    `previous_u` as an argument.

    Args:
        compartments: The names of the states.
        horizon: The final time, or `(min, max)` to let `optimize` choose it.
        intervals: The number of equal control intervals. A plan is constant on each.
        start_date: The date of time 0, such as "2020-02-24". Results then show dates.
        time_unit: What one unit of time is on the calendar: "day", "week" or "year".
        flows: Named movements between compartments.
        derivatives: A hand-written vector field, added to the flows: a formula for each
            compartment, or one function that returns a dict with every compartment.
        definitions: Named formulas for use in others, such as `{"N": "S + I + R"}`.
        ages: An `Age` for each compartment in which the time since entry matters.
        parameters: The numbers that `replace`, `sweep` and gradients can vary.
        initial: The state at time 0, as formulas of the parameters. The rest start at 0.
        controls: A `Control` for each quantity that a policy sets.
        inputs: An `Input` for each series over time that formulas read.
        decisions: A `Decision` for each number that the optimiser chooses once.
        running_costs, terminal_costs, peak_costs: Named terms that are integrated, taken at the
            final time, or taken at their maximum over time.
        path_constraints, integral_constraints, terminal_constraints: Named inequalities that
            hold at all times, with the left side integrated, or at the final time. The last two
            kinds may be equations, written with `==`.

    Example:
        >>> import epijax as ej
        >>> problem = ej.Problem(
        ...     compartments=["S", "I", "R"],
        ...     flows={
        ...         "infection": ej.Flow("S", "I", flux="beta * (1 - u) * S * I"),
        ...         "recovery": ej.Flow("I", "R", per_capita="gamma"),
        ...     },
        ...     parameters={"beta": 0.5, "gamma": 0.25},
        ...     initial={"S": 0.99, "I": 0.01},
        ...     horizon=100,
        ...     controls={"u": ej.Control(0, 0.5)},
        ...     running_costs={"distancing": "u"},
        ...     path_constraints={"icu": "I <= 0.1"},
        ... )
        >>> print(f"{ej.simulate(problem).max_violation:.0%}")  # doing nothing exceeds the cap
        58%
    """

    model: Model = eqx.field(static=True)
    intervals: int = eqx.field(static=True)
    parameters: dict[str, Any]
    horizon: Any  # the latest end, where the horizon is free
    earliest_end: Any  # None where the horizon is fixed
    time_unit: str = eqx.field(static=True)
    _first_day: Any  # a leaf, so that another date compiles nothing
    _is_live: bool = eqx.field(static=True)  # it has Python functions, which each verb traces again

    def __init__(
        self,
        *,
        compartments: Sequence[str],
        horizon: float | tuple[float, float],
        intervals: int = 100,
        start_date: datetime.date | str | None = None,
        time_unit: str = "day",
        flows: Mapping[str, Flow] | None = None,
        derivatives: Mapping[str, FormulaLike] | Callable[..., Mapping[str, Any]] | None = None,
        definitions: Mapping[str, FormulaLike] | None = None,
        ages: Mapping[str, Age] | None = None,
        parameters: Mapping[str, Any] | None = None,
        initial: Mapping[str, FormulaLike] | None = None,
        controls: Mapping[str, Control] | None = None,
        running_costs: Mapping[str, FormulaLike] | None = None,
        terminal_costs: Mapping[str, FormulaLike] | None = None,
        peak_costs: Mapping[str, FormulaLike] | None = None,
        path_constraints: Mapping[str, str | Limit] | None = None,
        integral_constraints: Mapping[str, str | Limit] | None = None,
        terminal_constraints: Mapping[str, str | Limit] | None = None,
        decisions: Mapping[str, Decision] | None = None,
        inputs: Mapping[str, Input] | None = None,
    ) -> None:
        parameters = _table("parameters", parameters)
        costs = {"running": running_costs, "terminal": terminal_costs, "peak": peak_costs}
        constraints = {
            "path": path_constraints,
            "integral": integral_constraints,
            "terminal": terminal_constraints,
        }
        ages = _table("ages", ages)
        self._first_day, self.time_unit = as_ordinal(start_date), check_unit(time_unit)
        calendar = Calendar(self._first_day, self.time_unit, 0.0)
        series = {k: as_series(k, v, calendar) for k, v in _table("inputs", inputs).items()}
        model = build_model(
            compartments,
            _table("flows", flows),
            derivatives if callable(derivatives) else _table("derivatives", derivatives),
            with_weight_names(ages, _table("definitions", definitions)),
            parameters,
            _table("initial", initial),
            _table("controls", controls),
            _table("decisions", decisions),
            {name: formula for name, (formula, _) in series.items()},
            {kind: _table(f"{kind}_costs", table) for kind, table in costs.items()},
            {kind: _table(f"{kind}_constraints", table) for kind, table in constraints.items()},
        )
        model, captured = with_captured_as_parameters(model)
        model = dataclasses.replace(model, parameters=(*model.parameters, *captured))
        self.intervals = _intervals(intervals)
        self.parameters = {
            k: _number(f"parameters.{k}", v) for k, v in parameters.items()
        } | captured
        self.parameters.update({formula.key: values for formula, values in series.values()})
        for name, low, _ in model.decision_specs:
            if name not in parameters:
                with jax.ensure_compile_time_eval():
                    least = Scope(model, self.parameters).of(low)
                self.parameters[name] = _number(f"decisions.{name}.min", least)
        self.earliest_end, self.horizon = _horizon(horizon)
        self.model = with_ages(model, ages, self.parameters) if ages else model
        self._is_live = bool(self.model.functions)
        check_numbers(self)
        warn_of_frozen(model, [name for own, age in ages.items() for name in (own, age.target)])
        warn_of_squared(model)

    @property
    def start_date(self) -> datetime.date | None:
        """The date of time 0, if the problem has one. It moves on with `initial.t`."""
        return self.calendar.start_date

    @property
    def calendar(self) -> Calendar:
        """Converts between the problem's times and dates."""
        return Calendar(self._first_day, self.time_unit, self.parameters.get(INITIAL_TIME, 0.0))

    @property
    def free_horizon(self) -> bool:
        """Whether the optimiser chooses the final time."""
        return self.earliest_end is not None

    def replace(self, **changes: Any) -> "Problem":
        """A copy with other parameters, values of inputs, `horizon`, `intervals` or `start_date`.

        Values may be traced. Only a change of `intervals`, or between a fixed and a free
        horizon, leads to compiling again.
        """
        _refuse_many(self)
        fields: dict[str, Any] = {"parameters": dict(self.parameters)}
        for name, value in changes.items():
            if name == "intervals":
                fields[name] = _intervals(value)
            elif name == "horizon":
                fields["earliest_end"], fields[name] = _horizon(value)
            elif series := self.model.series.get(name.removeprefix("inputs.")):
                fields["parameters"][series.key] = other_values(series, value)
            elif name in self.parameters:
                fields["parameters"][name] = _number(f"parameters.{name}", value)
            elif name == "start_date":
                fields["_first_day"] = as_ordinal(value)
                for series in (own for own in self.model.series.values() if own.is_dated):
                    raise InputError(
                        f"start_date: the dates of {series.key} count from it. Change it where "
                        "the problem is declared."
                    )
            elif (pieces := self.model.pieces_of(name))[0] in self.parameters:
                fields["parameters"].update(_each(name, pieces, value))
            else:
                choices = [
                    *self.model.parameters,
                    *self.model.series,
                    "horizon",
                    "intervals",
                    "start_date",
                ]
                hint = for_change(name, self.model.compartments, self.model.controls)
                remedy = f"{hint} {suggest('', choices)}" if hint else suggest(name, choices)
                raise InputError(f"{name!r} is not a parameter. {remedy}")
        changed = with_fields(self, **fields)
        if fields.get("_first_day"):
            origin = fields["_first_day"] - changed.calendar.days_elapsed
            changed = with_fields(changed, _first_day=origin)
        check_numbers(changed)
        return changed

    def show(self) -> None:
        """Print the equations as they will be solved, and the rest. `str` gives the same text."""
        print(self)

    def to_latex(self) -> str:
        """What `show` prints, as part of a LaTeX document that loads amsmath."""
        from ..display.equations import sections
        from ..display.latex import as_latex

        return as_latex(sections(self))

    def diagram(self) -> "Figure":
        """Draw the compartments and the flows between them."""
        from ..display.diagram import diagram

        return diagram(self)

    def __str__(self) -> str:
        from ..display.equations import sections
        from ..display.text import as_text

        return as_text(sections(self))

    def _repr_markdown_(self) -> str | None:
        from ..display.notebook import problem_markdown

        return problem_markdown(self)

    def __repr__(self) -> str:
        base, groups = self.model.base, len(self.model.groups)
        many = np.size(self.horizon) if np.ndim(self.horizon) else 0
        return (
            f"Problem(compartments={list(base.compartments)}, controls={list(base.controls)}, "
            + f"groups={groups}, " * bool(groups)
            + (f"scenarios={many}" if many else f"horizon={self.horizon}")
            + f", intervals={self.intervals})"
        )


def check_problem(problem: Any, before_groups: bool = False) -> Problem:
    """The checks that every verb starts with. The verb must go on with the problem returned."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a Problem, not {type(problem).__name__}. Read a file with epijax.load."
        )
    _refuse_many(problem)
    if not (before_groups or problem.model.groups):
        _refuse_missing_groups(problem.model)
    warn_if_single()
    return _as_it_stands(problem)


def _as_it_stands(problem: Problem) -> Problem:
    """`problem` with what its Python functions compute now, which a result then keeps for good."""
    if not problem._is_live:  # noqa: SLF001
        return problem
    if not (changed := traced_again(problem.model.functions)):
        return with_fields(problem, _is_live=False)
    model = map_functions(lambda formula: changed.get(formula, formula), problem.model)
    model, captured = with_captured_as_parameters(model)
    current = extend_problem(with_fields(problem, model=model, _is_live=False), captured)
    check_numbers(current)
    return current


def _refuse_missing_groups(model: Model) -> None:
    """A declaration may speak of groups that only `stratify` supplies."""
    for series in (own for own in model.series.values() if own.groups):
        raise InputError(
            f"{series.key}: it has values for {', '.join(series.groups)}, but the problem has no "
            "groups. Add [strata] or call stratify, or give one column of values."
        )
    for name, formula in model.base.definitions:
        if isinstance(formula, OfGroup):
            raise InputError(
                f"{formula.key}: {name} names a group, but the problem has none. Add [strata] or "
                f"call stratify, or write {formula.whole}."
            )


def _refuse_many(problem: Problem) -> None:
    if np.ndim(problem.horizon):
        raise InputError("this problem has many scenarios. Pick one, as in plans[0].problem.")


def with_fields(problem: Problem, **fields: Any) -> Problem:
    """A copy of `problem` with some fields swapped, unchecked."""
    copy = object.__new__(Problem)
    for name in (field.name for field in dataclasses.fields(Problem)):
        object.__setattr__(copy, name, fields.get(name, getattr(problem, name)))
    return copy


def with_model(model: Model, parameters: Any, horizon: Any, earliest_end: Any) -> Problem:
    """A problem with no grid and no calendar, unchecked: enough to run a schedule."""
    problem = object.__new__(Problem)
    fields = (model, 1, parameters, horizon, earliest_end, "day", None, False)
    for field, value in zip(dataclasses.fields(Problem), fields, strict=True):
        object.__setattr__(problem, field.name, value)
    return problem


def with_decisions(problem: Problem, values: Mapping[str, Any]) -> Problem:
    """`problem`, in which these decisions have been taken."""
    return with_fields(problem, parameters={**problem.parameters, **values}) if values else problem


def as_floats(tree: Any) -> Any:
    """Every number as an array of one type, so that 1, 1.0 and jnp.ones(()) compile alike."""
    dtype = np.float64 if is_double() else np.float32
    return jax.tree.map(
        lambda x: jnp.asarray(x, dtype) if isinstance(x, jax.core.Tracer) else np.asarray(x, dtype),
        tree,
    )


def is_valid(problem: Problem) -> Array:
    """Whether the numbers make sense. `input_errors` says why not."""
    return jnp.all(jnp.stack([jnp.all(holds) for holds, _ in _requirements(problem)]))


_is_valid = Fused(is_valid)


def input_errors(problem: Problem) -> list[str]:
    """What is wrong with the numbers of a problem that is not traced."""
    with jax.ensure_compile_time_eval():
        return [
            complaint if isinstance(complaint, str) else complaint[1].format(complaint[0][k])
            for holds, complaint in _requirements(problem)
            for k in np.flatnonzero(~np.asarray(holds))
        ]


def check_numbers(problem: Problem) -> None:
    numbers = (problem.parameters, problem.horizon, problem.earliest_end)
    if is_traced(numbers):
        return
    # One kernel is quicker than `input_errors`, in which XLA compiles each operation apart.
    with jax.core.eval_context():
        valid = _is_valid(as_floats(with_model(problem.model, *numbers)))
    if not valid and (found := input_errors(problem)):
        raise InputError(found[0])


def _requirements(problem: Problem) -> list[tuple[Any, Any]]:
    """Each condition with its complaint. For an array of them: their names, and a template."""
    model, parameters, end = problem.model, problem.parameters, problem.horizon
    values = vector([parameters[name] for name in model.parameters])
    needs: list[tuple[Any, Any]] = [
        (values == values, (model.parameters, "parameters.{} is not a number. Give it a value."))
    ]
    endless = "In place of an endless one, take a long one and weigh the costs by exp(-r * t)."
    needs.append(
        ((end > 0) & (end < math.inf), f"time.horizon must be positive and finite. {endless}")
    )
    if (earliest := problem.earliest_end) is not None:
        needs.append(((earliest > 0) & (earliest <= end), "time.horizon needs 0 < min <= max."))
    # A hand-written field may have states that are not people.
    signed, state = dict(model.derivatives), vector(packed_initial(model, parameters))
    is_signed = np.array([name in signed for name in model.compartments])
    of_states = [
        (jnp.isfinite(state), "initial.{} is not finite. Check its formula."),
        (is_signed | ~(state < -1e-12), "initial.{} is negative. Make it 0 or more."),
    ]
    low, high, rest, start = (
        setting_vector(model, which, parameters) for which in ("min", "max", "rest", "start")
    )
    of_controls = [
        (jnp.isfinite(high - low), "min and max must be finite."),
        (low <= high, "min is above max. Swap them, or check their parameters."),
        ((low <= rest) & (rest <= high), "rest must lie between min and max."),
        (start == start, "start is not a number. Check its formula."),
    ]
    if earliest is not None:
        of_controls.append((start <= 0, "a later start needs a fixed horizon. Drop one."))
    needs += [(holds, (model.compartments, text)) for holds, text in of_states]
    needs += [(holds, (model.controls, "controls.{}: " + text)) for holds, text in of_controls]
    first = parameters.get(INITIAL_TIME, 0.0)
    for series in model.series.values():
        needs += series.requirements(parameters[series.key], first, first + end)
    chosen = choice_requirements(model, parameters, end, earliest is not None)
    return [*needs, *chosen, *model.requirements(parameters)]


def _table(argument: str, given: Any) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{argument}: expected a dict from names to values, not {given!r}.")
    return given or {}


def _number(key: str, value: Any) -> Any:
    if not is_number(value):
        several = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0
        remedy = " For many values, use sweep or jax.vmap." if several else ""
        raise InputError(f"{key}: expected one number, not {value!r}.{remedy}")
    return value if is_traced(value) else float(value)


def _each(name: str, pieces: tuple[str, ...], given: Any) -> dict[str, Any]:
    """A value for each group, from a list or from one for all."""
    several = isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0
    values = list(given) if several else [given] * len(pieces)
    if len(values) != len(pieces):
        raise InputError(
            f"parameters.{name}: give one number, or one for each of {len(pieces)} groups."
        )
    return {
        piece: _number(f"parameters.{piece}", v) for piece, v in zip(pieces, values, strict=True)
    }


def _horizon(given: Any) -> tuple[Any, Any]:
    if isinstance(given, tuple | list) and len(given) == 2:
        return _number("time.horizon.min", given[0]), _number("time.horizon.max", given[1])
    return None, _number("time.horizon", given)


def _intervals(given: Any) -> int:
    return check_int("time.intervals", given, 1, _MAX_INTERVALS)


def extend_problem(problem: Problem, added: Mapping[str, Any], **parts: Any) -> Problem:
    """`problem` with these parameters added or changed, and other `parts` in its model."""
    names = tuple(dict.fromkeys([*problem.model.parameters, *added]))
    model: Model = dataclasses.replace(problem.model, parameters=names, **parts)
    return with_fields(problem, model=model, parameters={**problem.parameters, **added})
