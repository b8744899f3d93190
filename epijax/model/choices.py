"""The checks of what the optimiser chooses: controls, their levels, and decisions."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..checks import is_number
from ..errors import InputError
from .declarations import Control, Decision
from .formula import Formula
from .model import INITIAL_TIME, Model, Parameters, Scope
from .specs import ControlSpec, DecisionSpec, LevelSpec

# Converts what was given under a key to a formula of the parameters.
Constant = Callable[[Any, str], Formula]
_MOST_LEVELS = 100


def control_specs(
    constant: Constant, name: str, control: Control
) -> tuple[ControlSpec, LevelSpec | None]:
    """A control as the continuous one that relaxes it, and its levels if it has any."""
    key = f"controls.{name}"
    if not isinstance(control, Control):
        raise InputError(f"{key}: expected a control, such as Control(min=0, max=1).")
    spec = _level_spec(constant, name, control)
    lowest, highest = (spec.levels[0], spec.levels[-1]) if spec else (control.min, control.max)
    defaults = {"min": lowest, "max": highest, "rest": lowest, "start": 0.0}
    settings = []
    for which, default in defaults.items():
        if (given := default if (own := getattr(control, which)) is None else own) is None:
            raise InputError(
                f"{key}.{which} is missing. Add it, as in {{ min = 0, max = 1 }}, or give levels."
            )
        settings.append(constant(given, f"{key}.{which}"))
    return ControlSpec(name, *settings), spec


def _level_spec(constant: Constant, name: str, control: Control) -> LevelSpec | None:
    key, given = f"controls.{name}", control.levels
    if given is None:
        for option in ("min_duration", "max_switches"):
            if getattr(control, option) is not None:
                raise InputError(
                    f"{key}: {option} needs levels, such as levels = [0, 0.3, 0.6]. To slow a "
                    f'control, add the constraint "abs({name} - previous({name})) <= 0.1".'
                )
        return None
    levels: Any = list(given) if getattr(given, "ndim", 0) == 1 else given
    is_list = isinstance(levels, Sequence) and not isinstance(levels, str)
    if not is_list or not 2 <= len(levels) <= _MOST_LEVELS:
        raise InputError(
            f"{key}.levels: expected a list of 2 to {_MOST_LEVELS} values, such as [0, 0.3, 0.6]."
        )
    if all(map(is_number, levels)) and len(levels := sorted(levels)) > len(np.unique(levels)):
        raise InputError(f"{key}.levels: a value is repeated. List each once.")
    stay, most = control.min_duration, control.max_switches
    return LevelSpec(
        name,
        tuple(constant(level, f"{key}.levels") for level in levels),
        constant(0 if stay is None else stay, f"{key}.min_duration"),
        None if most is None else constant(most, f"{key}.max_switches"),
    )


def decision_spec(constant: Constant, name: str, given: Any) -> DecisionSpec:
    key = f"decisions.{name}"
    if not isinstance(given, Decision):
        raise InputError(f"{key}: expected a decision, such as Decision(min=0, max=200).")
    return DecisionSpec(name, constant(given.min, f"{key}.min"), constant(given.max, f"{key}.max"))


def check_dependencies(model: Model) -> None:
    """Refuse `previous` in the dynamics, and a decision where a fixed number is needed."""
    rates = [(f"model.flows.{flow.name}", flow.rate) for flow in model.flows]
    for key, rate in rates + [(f"model.derivatives.{name}", f) for name, f in model.derivatives]:
        for name in sorted(model.inputs(rate.names) & model.previous_names.keys()):
            raise InputError(
                f"{key}: only costs, constraints and feedback rules can read {name}. For a control "
                "that acts with a delay, let a compartment follow it."
            )
    for key, formula, remedy in settings_of(model):
        for name in sorted(model.inputs(formula.names) & set(model.decisions)):
            raise InputError(f"{key}: it cannot depend on the decision {name!r}. {remedy}")


def settings_of(model: Model) -> Iterator[tuple[str, Formula, str]]:
    """Each setting of a control or a decision: its key, its formula, and how to optimise it."""
    for name, low, high in model.decision_specs:
        for which, sense, bound in (("min", ">=", low), ("max", "<=", high)):
            remedy = f'Give a fixed bound, and the terminal constraint "{name} {sense} {bound}".'
            yield f"decisions.{name}.{which}", bound, remedy
    for spec in model.level_specs:
        remedy = f"Give fixed levels, and multiply {spec.name} by the decision where it acts."
        yield from ((f"controls.{spec.name}.levels", level, remedy) for level in spec.levels)
        for which in ("min_duration", "max_switches"):
            if (formula := getattr(spec, which)) is not None:
                yield (
                    f"controls.{spec.name}.{which}",
                    formula,
                    "Make that a parameter, and sweep it.",
                )
    for name, low, high, rest, start in model.control_specs:
        for which, sense, bound in (("min", ">=", low), ("max", "<=", high)):
            remedy = f'Give a fixed bound, and the path constraint "{name} {sense} {bound}".'
            yield f"controls.{name}.{which}", bound, remedy
        yield f"controls.{name}.rest", rest, "Give a fixed value."
        yield f"controls.{name}.start", start, f'Write "{name} * (t >= {start})" where it acts.'


def choice_requirements(
    model: Model, parameters: Parameters, horizon: Any, is_free: bool
) -> Iterator[tuple[Any, str]]:
    """Conditions on the numbers of decisions and levels, each with its complaint."""
    scope, whole = Scope(model, parameters), horizon + parameters.get(INITIAL_TIME, 0)
    for name, *ends in model.decision_specs:
        low, high = map(scope.of, ends)
        yield jnp.isfinite(high - low), f"decisions.{name}: min and max must be finite."
        yield low <= high, f"decisions.{name}: min is above max. Swap them."
    for spec in model.level_specs:
        key, control = f"controls.{spec.name}", model.control_specs[model.controls.index(spec.name)]
        levels, stay = jnp.stack(list(map(scope.of, spec.levels))), scope.of(spec.min_duration)
        inside = (scope.of(control.min) <= levels) & (levels <= scope.of(control.max))
        at_rest = jnp.abs(levels - scope.of(control.rest)) <= 1e-6 * (levels[-1] - levels[0])
        yield (levels[1:] >= levels[:-1]).all(), f"{key}: list the levels from lowest to highest."
        yield inside.all(), f"{key}: levels must lie between min and max. Drop those two."
        yield at_rest.any(), f"{key}: rest must be one of the levels."
        yield stay >= 0, f"{key}: min_duration must be 0 or more."
        yield stay <= whole, f"{key}: min_duration is longer than time.horizon. Change either."
        if is_free:
            yield stay == 0, f"{key}: min_duration needs a fixed time.horizon. Drop either."
        if spec.max_switches is not None:
            most = scope.of(spec.max_switches)
            complaint = f"{key}: max_switches must be a whole number, 0 or more."
            yield (most >= 0) & (most == jnp.floor(most)), complaint
