"""Turn a number, a text or a Python function into a `Formula`, and check the names in it."""

import inspect
import keyword
import math
from collections.abc import Callable, Collection
from typing import Any

from ..checks import is_number
from ..configuration import is_traced
from ..errors import InputError, suggest
from .expression import parse
from .formula import Formula, previous_name, split_name
from .hints import for_name
from .python_function import Function


def as_formula(
    given: Any, key: str, allowed: Collection[str], known: Collection[str], any_group: bool = False
) -> Formula:
    """Convert what the user wrote under `key`. Of the `known` names it may use the `allowed`.

    With `any_group`, `I[old]` passes if `I` does, since the groups are declared later.
    """
    try:
        formula = given if isinstance(given, Formula) else _convert(given, known)
        names = [split_name(name)[0] if any_group else name for name in formula.names]
        _check_names(names, allowed, known)
        return formula.checked() if isinstance(formula, Function) else formula
    except InputError as error:
        raise InputError(f"{key}: {error}") from error.__cause__


def _check_names(
    names: Collection[str], allowed: Collection[str], known: Collection[str], advice: str = ""
) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"{name!r} is not declared. {for_name(name, allowed)}{advice}")
        if name not in allowed:
            raise InputError(f"{name!r} cannot be used here. {suggest('', allowed)}")


def _convert(given: Any, known: Collection[str]) -> Formula:
    if isinstance(given, str):
        return parse(given)
    if callable(given):
        return as_function(given, known)
    if is_traced(given):
        raise InputError("a traced value must be a parameter. Declare one and name it here.")
    if not is_number(given) or not math.isfinite(given):
        raise InputError(f"expected a finite number, an expression or a function, not {given!r}.")
    return parse(repr(float(given)).removesuffix(".0"))


def as_function(function: Callable[..., Any], known: Collection[str]) -> Function:
    """Match the arguments of `function` to the `known` names, and trace it."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        raise InputError(
            f"cannot use this {type(function).__name__} directly. Call it from a plain function, "
            "as in lambda t: curve(t)."
        ) from None
    arguments, names = [], []
    for argument in signature.parameters.values():
        if argument.kind not in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
            raise InputError(
                "name the quantities that the function needs as its arguments, "
                "as in lambda beta, S, I: beta * S * I."
            )
        stem = argument.name.removesuffix("_")
        name = stem if keyword.iskeyword(stem) and stem in known else argument.name
        if name not in known and (lag := previous_name(name.removeprefix("previous_"))) in known:
            name = lag
        if name in known or argument.default is argument.empty:
            arguments.append(argument.name)
            names.append(name)
    advice = " A function takes each quantity by name: lambda beta, S, I: ..."
    _check_names(names, known, known, advice)
    return Function.of(function, tuple(arguments), tuple(names))
