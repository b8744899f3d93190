"""`load`: from a TOML file to a `Problem`. The format is in docs/problem-files.md."""

import math
import os
import reprlib
from collections.abc import Mapping
from typing import Any

from ..checks import is_number
from ..errors import InputError, suggest
from ..model.choices import settings_of
from ..model.declarations import Age, Control, Decision, Flow
from ..model.expression import parse
from ..model.model import Model
from ..model.problem import Problem
from ..model.structured.galerkin import POINTS
from ..stratification import sizes_within_limit, stratify
from ..tables.text import PathLike, naming
from .document import about, path_from, read_document
from .inputs_table import read_inputs
from .schema import FORMAT, PROBLEM, Fixed, Layout, Named, Value, check, check_format
from .shipped import find_shipped

Document = Mapping[str, Any]
# Two ways to give one rate. Either, in a user's file, replaces both in the built-in.
_ALTERNATIVES = {"model.flows.": {"flux", "per_capita"}, "model.ages.": {"removal", "survival"}}


def load(path: PathLike) -> Problem:
    """Read a problem from a TOML file. The file is data: nothing in it is executed.

    Args:
        path: The problem file. Paths inside it are relative to its folder. `epijax example` lists
            files to start from.

    Returns:
        The `Problem` that the file declares, split into groups if it has a `[strata]` table.

    Raises:
        InputError: If the file is not a valid problem. It names the key, the cause and the remedy.

    Example:
        A file may build on a shipped model. Here the basic reproduction number is 0.21 / 0.07.

        >>> import epijax as ej
        >>> with open("mine.toml", "w") as file:
        ...     print('model.builtin = "sir_icu"', "parameters.beta = 0.21", sep="\\n", file=file)
        >>> parameters = ej.load("mine.toml").parameters
        >>> round(float(parameters["beta"] / parameters["gamma"]), 3)
        3.0
    """
    with about(path):
        return _interpret(read_document(path), os.path.dirname(path))[0]


def load_value_options(path: PathLike) -> dict[str, Any]:
    """The `[value]` table of a problem file, which may be absent.

    Returns:
        `exact`, the name of a built-in solution or None; `infinite`, whether to ignore the
        horizon; `ranges`, `(low, high)` by compartment; and `points` along each axis, or None.
    """
    with about(path):
        return _interpret(read_document(path), os.path.dirname(path))[1]


def from_document(document: Document) -> Problem:
    """The problem that the tables of a file describe, given as nested dicts."""
    return _interpret(document)[0]


def load_tables(path: PathLike) -> Document:
    """The tables of a problem file, laid over those of its built-in, with their shape checked."""
    with about(path):
        return _complete(read_document(path))[0]


def _complete(document: Document) -> tuple[Document, Document]:
    """The document merged with the built-in problem that it names, and that built-in."""
    if not isinstance(document, Mapping):
        raise InputError(f"expected a dict of tables, not a {type(document).__name__}.")
    check_format(document.get("format", FORMAT), FORMAT, f"Write format = {FORMAT}, unquoted.")
    base = _builtin(document)
    if base:
        document = _overlay(base, document, PROBLEM, "")
    check(document)
    return document, base


def _interpret(document: Document, folder: str = "") -> tuple[Problem, dict[str, Any]]:
    document, base = _complete(document)
    strata = _strata(document, folder)
    try:
        problem = _build(document, folder)
    except ArithmeticError:
        raise InputError(
            "model: a number is too large or too small to compute with. Check the exponents."
        ) from None
    options = _value_options(document.get("value", {}), problem.model)
    split = stratify(problem, **strata) if strata else problem
    if base:
        _refuse_stray_parameters(split.model.base, base.get("parameters", {}))
    return split, options


def _build(document: Document, folder: str) -> Problem:
    model, time = document["model"], dict(document["time"])
    if isinstance(time["horizon"], Mapping):
        time["horizon"] = (time["horizon"]["min"], time["horizon"]["max"])
    time["time_unit"] = time.pop("unit", "day")
    costs, constraints = document.get("cost", {}), document.get("constraints", {})
    return Problem(
        compartments=model["compartments"],
        flows={name: _flow(entry) for name, entry in model.get("flows", {}).items()},
        derivatives=model.get("derivatives"),
        definitions=model.get("definitions"),
        ages={name: _age(entry) for name, entry in model.get("ages", {}).items()},
        parameters={name: _number(name, x) for name, x in document.get("parameters", {}).items()},
        initial=document.get("initial"),
        controls={name: Control(**entry) for name, entry in document.get("controls", {}).items()},
        decisions={name: Decision(**own) for name, own in document.get("decisions", {}).items()},
        inputs=read_inputs(document.get("inputs", {}), folder),
        **time,
        **{f"{kind}_costs": table for kind, table in costs.items()},
        **{f"{kind}_constraints": table for kind, table in constraints.items()},
    )


def _number(name: str, given: Any) -> Any:
    """A parameter's value, which may be arithmetic on numbers, such as "1 / 7"."""
    if not isinstance(given, str):
        return given
    with naming(f"parameters.{name}"):
        formula = parse(given)
        if set(formula.names) - {"pi"}:
            raise InputError(
                f'expected a number, or arithmetic on numbers such as "1 / 7", not '
                f"{reprlib.repr(given)}. A formula of other names belongs in [model.definitions]."
            )
    return float(formula({"pi": math.pi}))


def _flow(entry: Document) -> Flow:
    rate = {key: entry.get(key) for key in ("flux", "per_capita")}
    return Flow(entry.get("from"), entry.get("to"), **rate)


def _age(entry: Document) -> Age:
    return Age(**{"target" if key == "to" else key: value for key, value in entry.items()})


def _builtin(document: Document) -> Document:
    """The tables of the built-in that the file names, if it names one."""
    model = document.get("model")
    if not isinstance(model, Mapping) or not isinstance(model.get("builtin"), str):
        return {}
    with naming("model.builtin"):
        return read_document(find_shipped(model["builtin"]))


def _overlay(base: Document, own: Document, layout: Fixed | Named, key: str) -> dict[str, Any]:
    """`own` laid over `base`, key by key. `false` removes an entry."""
    merged = dict(base)
    for name, value in own.items():
        inner: Layout | None = layout.entry if isinstance(layout, Named) else layout.keys.get(name)
        if value is False and isinstance(layout, Named):
            if name not in base:
                raise InputError(
                    f"{key}{name}: the built-in has no such entry to remove. {suggest(name, base)}"
                )
            del merged[name]
        elif isinstance(value, Mapping) and inner and not isinstance(inner, Value):
            below = dict(base.get(name, {}))
            if (alternatives := _ALTERNATIVES.get(key, set())) & value.keys():
                below = {k: v for k, v in below.items() if k not in alternatives}
            merged[name] = _overlay(below, value, inner, f"{key}{name}.")
        else:
            merged[name] = value
    return merged


def _refuse_stray_parameters(model: Model, known: Document) -> None:
    """A misspelt parameter would count as a new one, and leave the default in force."""
    settings = [setting for _, setting, _ in settings_of(model)]
    formulas = [*model.formulas, *model.initial, *settings]
    used = model.inputs([*model.uses, *(name for formula in formulas for name in formula.names)])
    for name in model.parameters:
        if name not in known and name not in used:
            table = "decisions" if name in model.decisions else "parameters"
            raise InputError(
                f"{table}.{name}: the built-in has no such parameter, and no formula uses it. "
                + suggest(name, known)
            )


def _strata(document: Document, folder: str) -> dict[str, Any]:
    """The keywords of `stratify`. Too many states are refused here, before a model is built."""
    if not (options := dict(document.get("strata", {}))):
        return options
    options = _with_paths(options, folder, "strata")
    model = document["model"]
    cells = (age.get("cells", 1) for age in model.get("ages", {}).values())
    states = len(model["compartments"]) + sum(POINTS * count - 1 for count in cells)
    options["population"] = sizes_within_limit(options["population"], options.get("bands"), states)
    return options


def _with_paths(table: Document, folder: str, key: str) -> dict[str, Any]:
    """A table of strata, with its files looked for beside the problem file."""

    def located(given: Any, name: str) -> Any:
        return path_from(folder, given, f"{key}.{name}") if isinstance(given, str) else given

    files = table.keys() & {"population", "contacts", "travel"}
    found = {**table, **{name: located(table[name], name) for name in sorted(files)}}
    if isinstance(settings := table.get("contacts"), Mapping):
        found["contacts"] = {n: located(x, f"contacts.{n}") for n, x in settings.items()}
    if "by" in table:
        found["by"] = _with_paths(table["by"], folder, f"{key}.by")
    return found


def _value_options(table: Mapping[str, Any], model: Model) -> dict[str, Any]:
    """Every option of the `[value]` table, with the defaults filled in."""
    exact, points = table.get("exact", False), table.get("points")
    if exact is True or exact == "":
        raise InputError('value.exact: name a solution, as in exact = "sir_value", or write false.')
    infinite = table.get("infinite", bool(exact))
    if exact and not infinite:
        raise InputError(
            "value.infinite: an exact solution has an infinite horizon. For a finite one, "
            "write exact = false."
        )
    if points is not None and points < 3:
        raise InputError(f"value.points: {points} are too few for a grid. Give 3 or more.")
    ranges = {name: _range(name, ends, model) for name, ends in table.get("ranges", {}).items()}
    return {"exact": exact or None, "infinite": infinite, "ranges": ranges, "points": points}


def _range(name: str, ends: Mapping[str, float], model: Model) -> tuple[float, float]:
    key, low, high = f"value.ranges.{name}", ends["min"], ends["max"]
    if name not in model.compartments:
        raise InputError(f"{key}: this is not a compartment. {suggest(name, model.compartments)}")
    if not (is_number(low) and is_number(high) and -math.inf < low < high < math.inf):
        raise InputError(f"{key}: the range is empty or infinite. Give a finite min below max.")
    return float(low), float(high)
