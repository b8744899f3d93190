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
_SIGNS = {
    **dict.fromkeys("[]{}", "Group terms with round brackets."),
    ".": "Write * / and ^ without a point before them, and functions without a prefix such as np.",
    "|": "For an absolute value write abs(x), and for either of two tests max(a > 0, b > 0).",
    "%": "Write a percentage as a fraction, such as 0.1.",
    "=": "Write only the right side of a formula. To compare two values, write ==.",
}
_FINAL_TIMES = ("T", "tf", "t_f", "horizon")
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
    if len(arguments) == 1 and arguments[0] in _FINAL_TIMES and name.lower() not in functions:
        return (
            f"For its value at the horizon, write {name} alone in a terminal cost or constraint. "
            f"For a product write {name} * (...)."
        )
    return f"For a product write {name} * (...). {suggest(name, functions)}"


def for_sign(sign: str, functions: Collection[str]) -> str:
    """For a character that no expression may have."""
    return _SIGNS.get(
        sign, f"Use numbers, names, + - * / ^, comparisons and {', '.join(functions)}."
    )


def for_compartment(name: str, compartments: Collection[str]) -> str:
    """For a key that should be a compartment, and may be a paper's dS/dt, S' or S(0)."""
    for own in compartments:
        if name in (f"d{own}/dt", f"d{own}dt", f"{own}'", f"{own}(0)", f"{own}(t)"):
            return f"Write {own} alone."
    return suggest(name, compartments)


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
    if name in _FINAL_TIMES and "t" in allowed:
        habit = "For the final time, write t in a terminal cost or constraint."
    elif name == "e":
        habit = f"For the exponential, write exp(...). {suggest(name, allowed)}"
    elif cuts := [k for k in range(1, len(name)) if name[:k] in allowed and name[k:] in allowed]:
        habit = (
            f"For a product, write {name[: cuts[0]]} * {name[cuts[0] :]}. {suggest(name, allowed)}"
        )
    else:
        habit = suggest(name, allowed)
    return f"{habit} If it is a constant, add it to the parameters."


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
