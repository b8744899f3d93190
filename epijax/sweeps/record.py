"""The record of a sweep: a flat table with the fingerprint of each input.

A fingerprint is text that is the same in every process, and changes when its value does. Two sweeps
with equal records have equal results, so one may resume the other's store. Both the keys and the
fingerprints are part of the stored format.
"""

import dataclasses
import functools
import hashlib
import inspect
import pickle
import re
import site
import sys
import sysconfig
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..configuration import is_double
from ..model.convert import as_formula
from ..model.expression import Expression
from ..model.formula import Lookup
from ..model.inputs import InputSeries
from ..model.model import Model
from ..model.policy import Feedback, Stepwise, Timetable, observable
from ..model.problem import Problem, as_floats, with_fields
from ..model.pulses import Pulse, Written, as_pulses
from ..model.python_function import Function
from ..model.structured.ages import AgeIntegral, Tabulated
from ..model.structured.layout import Structure
from ..model.structured.model import structure_of
from ..model.time_varying import TimeVarying
from ..results.base import PytreeResult
from ..scenarios.broadcast import Scenarios

DIGEST = "sha256:"
_MAX_CHARACTERS = 100
_MAX_DEPTH = 40
_DIFFERENCES_SHOWN = 5
# A record leaves out an option at its default, so older stores have no entry for these values.
_EARLIER_DEFAULTS = {("optimize", "starts"): 1, ("tune", "starts"): 3}


def record_of(
    verb: Callable[..., Any],
    problem: Problem,
    scenarios: Scenarios,
    options: dict[str, Any],
    kept: list[str],
) -> dict[str, str]:
    """Everything that decides a sweep's outputs, under keys that a user knows."""
    record = {"verb": verb.__name__, "precision": "float64" if is_double() else "float32"}
    fingerprint = Fingerprinter()
    record |= {key: fingerprint(value) for key, value in _of_problem(problem)}
    record["number of scenarios"] = str(len(next(iter(scenarios.values()))))
    record |= {f"scenarios.{name}": fingerprint(column) for name, column in scenarios.items()}
    defaults = inspect.signature(verb).parameters
    for name, value in options.items():
        default = defaults[name].default
        usual = (default, _EARLIER_DEFAULTS.get((verb.__name__, name), default))
        if (text := fingerprint(_of_option(problem, name, value))) not in map(fingerprint, usual):
            record[name] = text
    return record | {"keep": ", ".join(kept)}


def differences(old: dict[str, str], new: dict[str, str], seeds: tuple[Any, Any]) -> str:
    """How two records differ, in words. `seeds` are those of the two samples, where known."""
    found = []
    if None not in seeds and seeds[0] != seeds[1]:
        found.append(f"the seed was {seeds[0]} and is now {seeds[1]}")
    for key in old | new:
        was, now = (str(side.get(key, "not given")) for side in (old, new))
        if was != now and DIGEST in was + now and key in old and key in new:
            found.append(f"there is a change in {key}")
        elif was != now:
            was, now = ("given" if DIGEST in text else text for text in (was, now))
            found.append(f"{key} was {was} and is now {now}")
    more = [f"and {left} more"] if (left := len(found) - _DIFFERENCES_SHOWN) > 0 else []
    return "; ".join(found[:_DIFFERENCES_SHOWN] + more)


Entries = Iterator[tuple[str, Any]]


def _of_problem(problem: Problem) -> Entries:
    yield from _of_structure(structure_of(problem.model))
    yield from _of_model(problem.model.base)
    yield from ((f"parameters.{name}", value) for name, value in problem.parameters.items())
    fixed = not problem.free_horizon
    yield "horizon", problem.horizon if fixed else (problem.earliest_end, problem.horizon)
    yield "intervals", problem.intervals
    yield "time_unit", problem.time_unit
    if problem.start_date is not None:
        yield "start_date", problem.start_date.isoformat()


def _of_option(problem: Problem, name: str, value: Any) -> Any:
    if name == "pulses":
        return [_of_pulse(problem, pulse) for pulse in as_pulses(problem, value)]
    return _of_policy(problem, value) if name in ("policy", "start", "starts") else value


def _of_model(model: Model) -> Entries:
    # These orders are those of the stored columns.
    yield "compartments", model.compartments
    yield "terms", [term.name for term in model.terms]
    yield "constraints", [constraint.name for constraint in model.constraints]
    for flow in model.flows:
        rate = {"per_capita" if flow.per_capita else "flux": flow.rate}
        yield f"flows.{flow.name}", _given(source=flow.source, target=flow.target, **rate)
    for part, formulas in (
        ("initial", zip(model.compartments, model.initial, strict=True)),
        ("derivatives", model.derivatives),
        ("definitions", model.definitions),
    ):
        # An integral over age is recorded with the age structure.
        yield from ((f"{part}.{n}", _formula(f)) for n, f in formulas if type(f) is not AgeIntegral)
    for control in model.control_specs:
        settings = _given(min=control.min, max=control.max, rest=control.rest, start=control.start)
        yield f"controls.{control.name}", settings
    for spec in model.level_specs:
        rules = _given(min_duration=spec.min_duration, max_switches=spec.max_switches)
        yield f"controls.{spec.name}.levels", {"levels": spec.levels, **rules}
    for name, low, high in model.decision_specs:
        yield f"decisions.{name}", _given(min=low, max=high)
    for term in model.terms:
        yield f"{term.kind}_costs.{term.name}", term.formula
    for constraint in model.constraints:
        sense = "equals" if constraint.is_equality else "max" if constraint.sign > 0 else "min"
        bound = {sense: constraint.bound}
        yield (
            f"{constraint.kind}_constraints.{constraint.name}",
            _given(quantity=constraint.quantity, **bound),
        )


def _of_structure(structure: Structure) -> Entries:
    for aged in structure.ages:
        # A grid of our own choice is part of the method, as the integrator's steps are.
        settings = _given(
            removal=_formula(aged.removal),
            survival=_formula(aged.survival),
            target=aged.target,
            max_age=None if aged.truncated else aged.edges[-1],
            weights={name: _formula(formula) for name, formula in aged.weights},
            initial=_formula(aged.initial),
            cells=None if aged.automatic else len(aged.edges) - 1,
        )
        yield from ((f"ages.{aged.compartment}.{key}", x) for key, x in settings.items())
    if structure.groups:
        yield "strata.population", list(zip(structure.groups, structure.shares, strict=True))
    for axis, own in enumerate(structure.strata):
        # The scales of the contacts are among the definitions.
        contacts = {"contacts" if n is None else f"contacts.{n}": c for n, c, _ in own.settings}
        strata = {"mixing": set(own.mixing), **contacts, "travel": own.travel}
        strata |= {"controls": set(own.controls), "constraints": set(own.constraints)}
        yield from ((f"strata.{'by.' * axis}{key}", x) for key, x in strata.items() if x)


def _formula(formula: Any) -> Any:
    if isinstance(formula, Lookup):
        return formula.name
    if isinstance(formula, Tabulated):
        return _given(ages=formula.ages, values=formula.values)
    if isinstance(formula, InputSeries):
        span = (formula.begin, formula.end)
        return _given(time=formula.time, linear=formula.is_linear, span=span, groups=formula.groups)
    if isinstance(formula, TimeVarying):
        knots = dict(zip(formula.pieces, formula.knots, strict=True))
        if formula.smooth:
            return _given(spline=knots, min=formula.low, max=formula.high)
        return _given(steps=knots)
    return formula


def _of_policy(problem: Problem, given: Any) -> Any:
    if isinstance(given, list | tuple):
        return [_of_policy(problem, one) for one in given]
    if isinstance(given, PytreeResult) and hasattr(given, "policy"):
        # The solver's warm start also depends on the parameters that `given` was found for.
        return _given(policy=_of_policy(problem, given.policy), parameters=given.problem.parameters)
    if isinstance(given, Stepwise):
        pulses = _of_option(problem, "pulses", given.pulses) or None
        decisions = given.decisions or None
        return _given(time=given.time, values=given.values, pulses=pulses, decisions=decisions)
    if isinstance(given, Mapping):
        return {
            name: observable(problem, f"control {name!r}", one) if callable(one) else one
            for name, one in given.items()
        }
    return _of_rule(problem, given) if isinstance(given, Feedback | Timetable) else given


def _of_rule(problem: Problem, rule: Feedback | Timetable) -> Any:
    """The fields of a policy and, if its class is the user's, a digest of what it computes."""
    fingerprint, model = Fingerprinter(), problem.model
    text = fingerprint(rule)
    if not fingerprint.saw_user_code:
        return text
    if isinstance(rule, Feedback):
        names = {*model.compartments, *model.parameters, *model.uses, "t", "pi"}
        return text, program_digest(lambda now: dict(rule(now)), names)

    def schedule(parameters: dict[str, Any]) -> Any:
        made = rule(with_fields(problem, parameters=problem.parameters | parameters))
        return (made.time, made.values) if isinstance(made, Stepwise) else ()

    return text, program_digest(schedule, model.parameters)


def _of_pulse(problem: Problem, pulse: Pulse) -> dict[str, Any]:
    names = [*problem.model.parameters, *problem.model.uses, "pi"]
    settings = _given(time=pulse.time, amount=pulse.amount, share=pulse.share, cost=pulse.cost)
    return _given(source=pulse.source, target=pulse.target) | {
        key: as_formula(x.given, "pulses", names, names) if isinstance(x, Written) else x
        for key, x in settings.items()
    }


def _given(**settings: Any) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if value is not None}


def digest(content: bytes | memoryview) -> str:
    return DIGEST + hashlib.sha256(content).hexdigest()[:32]


def program_digest(function: Callable[[dict[str, Any]], Any], names: Iterable[str]) -> str:
    """A digest of the program that JAX traces from `function`, with all its constants.

    `function` takes a dict with a number for each of `names`. Its bytecode would not do, since
    that misses the globals, tables and helpers that it reads.
    """
    inputs = as_floats(dict.fromkeys(names, 0.0))
    traced = jax.jit(lambda values: function(values), keep_unused=True).trace(inputs)
    text = re.sub(r"@jit_\w+", "", traced.lower(lowering_platforms=("cpu",)).as_text(), count=1)
    # JAX may pass large constants in as arguments, which the text does not show.
    return digest((text + Fingerprinter()(list(traced.jaxpr.consts))).encode())


@functools.cache
def is_user_module(module: str | None) -> bool:
    """Whether a module is a script or a file of the user's, and not an installed library."""
    if module is None or module.partition(".")[0] == __name__.partition(".")[0]:
        return False
    file = getattr(sys.modules.get(module), "__file__", None)
    if module == "__main__" or file is None:
        return module == "__main__" or module not in sys.modules
    library_paths = [
        *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
        site.getusersitepackages(),
    ]
    installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return not installed and not any(map(Path(file).is_relative_to, library_paths))


class Fingerprinter:
    """Call it on a value for the fingerprint: readable text if that is short, or else a digest.

    `saw_user_code` becomes true once it meets a user's function or class, whose behaviour the text
    does not determine. The caller should then add a `program_digest`.
    """

    def __init__(self) -> None:
        self.saw_user_code = False
        self._inside: list[int] = []

    def __call__(self, value: Any) -> str:
        text = self._text(value)
        return (
            text if len(text) <= _MAX_CHARACTERS else digest(text.encode(errors="backslashreplace"))
        )

    def _text(self, value: Any) -> str:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self._array(np.asarray(value))
        if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
            value = int(value)
        if value is None or isinstance(value, int | float | complex | str | bytes):
            return repr(value)
        if id(value) in self._inside or len(self._inside) > _MAX_DEPTH:
            return "..."
        self._inside.append(id(value))
        try:
            return self._compound(value)
        finally:
            self._inside.pop()

    def _array(self, array: np.ndarray) -> str:
        if array.ndim == 0 or array.dtype.kind not in "biuf":
            return self._text(array.tolist())
        array = np.ascontiguousarray(array, "<f8" if array.dtype.kind == "f" else "<i8")
        if array.dtype.kind == "f" and np.isnan(array).any():
            array = np.where(np.isnan(array), np.nan, array)  # NaN has many bit patterns
        return digest(repr(array.shape).encode() + array.tobytes())

    def _compound(self, value: Any) -> str:
        if isinstance(value, Expression):
            return " ".join(value.text.split())
        if isinstance(value, Function):
            return f"function({', '.join(value.names)}) {program_digest(value, value.names)}"
        if isinstance(value, Mapping):
            pairs = (f"{self._text(key)}: {self._text(inner)}" for key, inner in value.items())
            return f"{{{', '.join(sorted(pairs))}}}"
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(self._text, value))}]"
        if isinstance(value, set | frozenset):
            return f"{{{', '.join(sorted(map(self._text, value)))}}}"
        if isinstance(value, types.ModuleType):
            return value.__name__
        if isinstance(value, types.CodeType):
            return self._text([value.co_code, value.co_consts, value.co_names])
        if isinstance(value, functools.partial):
            return self._text([value.func, value.args, value.keywords])
        if isinstance(value, types.MethodType):
            return self._text([value.__func__, value.__self__])
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if hasattr(value, "to_numpy"):  # a table, or a column of one
            return self._text([list(getattr(value, "columns", ())), value.to_numpy()])
        if dataclasses.is_dataclass(value):
            return f"{self._class(type(value))}({self._text(_fields_of(value))})"
        if callable(value) and (inner := getattr(value, "__wrapped__", None)):
            return self._text(inner)
        if callable(value) and isinstance(name := getattr(value, "__name__", None), str):
            return name
        return f"{self._class(type(value))}({self._state(value)})"

    def _state(self, value: Any) -> str:
        if state := getattr(value, "__dict__", None):
            return self._text(state)
        try:
            return digest(pickle.dumps(value, protocol=4))
        except (pickle.PicklingError, TypeError, AttributeError):
            return ""

    def _class(self, kind: type) -> str:
        own = [base for base in kind.__mro__ if is_user_module(base.__module__)]
        self.saw_user_code |= bool(own)
        calls = [vars(base)["__call__"] for base in own if "__call__" in vars(base)]
        return kind.__name__ + (self._text(calls) if calls else "")

    def _function(self, function: types.FunctionType) -> str:
        # A library's function is known by its name and by what it closes over, such as a rate.
        closure = inspect.getclosurevars(function)
        parts: list[Any] = [closure.nonlocals, function.__defaults__, function.__kwdefaults__]
        if is_user_module(function.__globals__.get("__name__", "__main__")):
            self.saw_user_code = True
            parts += [function.__code__, closure.globals]
        return function.__name__ + self._text(parts)


def _fields_of(value: Any) -> dict[str, Any]:
    """The fields of a dataclass that are in use, so that a new one leaves old records valid."""
    found = {}
    for field in dataclasses.fields(value):
        given = getattr(value, field.name, None)
        plain = given is None or isinstance(given, int | float | str)
        unused = given in (None, field.default) if plain else isinstance(given, tuple) and not given
        if field.compare and not unused:
            found[field.name] = given
    return found
