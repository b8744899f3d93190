"""Remedies for what people write out of habit, from papers and from other tools."""

import re
from collections.abc import Collection

from ..errors import suggest
from .formula import split_name

_OTHER_SPELLINGS = {
    "ln": "log(x)",
    "log10": "log(x) / log(10)",
    "log2": "log(x) / log(2)",
    "pow": "x^y",
    "power": "x^y",
    "maximum": "max(x, y)",
    "minimum": "min(x, y)",
    "if": "where(test, yes, no)",
    "ifelse": "where(test, yes, no)",
    "heaviside": "(x > 0)",
    "step": "(x > 0)",
}
_POWERS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789")


def for_call(name: str, arguments: list[str], functions: Collection[str]) -> str:
    """For `name(...)`, where that is no function. `arguments` are the names in the brackets."""
    if name.lower() in _OTHER_SPELLINGS:
        return f"Write {_OTHER_SPELLINGS[name.lower()]}."
    if arguments[:1] == ["t"] and name.lower() not in functions:
        return (
            f"For its present value, write {name} alone. A delay needs a compartment of its own, "
            f"and a product is {name} * (...)."
        )
    return f"For a product write {name} * (...). {suggest(name, functions)}"


def for_name(name: str, allowed: Collection[str]) -> str:
    """For a name that is not declared."""
    whole, label = split_name(name)
    if label is not None:
        if pieces := [own for own in allowed if own != whole and split_name(own)[0] == whole]:
            return suggest(name, pieces)
        if whole in allowed:
            return f"Here {whole} is not split by group, so write {whole} alone."
        return suggest(name, allowed)
    if name.startswith("previous("):
        return "previous takes a control. To remember anything else, give it a compartment."
    if power := re.fullmatch("(.+?)([⁰¹²³⁴⁵⁶⁷⁸⁹]+)", name):
        return f"For a power, write {power[1]}^{power[2].translate(_POWERS)}."
    exponential = "For the exponential, write exp(...). " if name == "e" else ""
    return f"{exponential}{suggest(name, allowed)} If it is a constant, add it to the parameters."


def for_change(name: str, compartments: Collection[str], controls: Collection[str]) -> str | None:
    """For a name that cannot be replaced, if it stands for a part of the declaration."""
    parts = name.split(".")
    if parts[0] == "initial" or name in compartments:
        return 'To change a first value, give it as a parameter in the declaration: I = "I0".'
    if parts[0] == "controls" or parts[0] in controls:
        return (
            'To change a range, give it as a parameter in the declaration: max = "u_max". '
            "To set a control, give a policy."
        )
    return None
