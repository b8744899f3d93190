"""The rows of a comparison's printed table."""

import math
from collections.abc import Callable, Iterator
from typing import Any

RATE = ("broken", "broken_low", "broken_high")
EXTINCT = ("extinct", "extinct_low", "extinct_high")


def table_rows(
    policies: list[dict[str, Any]], constraints: list[str], cvar_level: float
) -> Iterator[list[str]]:
    """Each row is a label, and a cell for each of the `policies`, which are given as figures."""

    def row(label: str, form: Callable[..., str], *keys: str) -> list[str]:
        return [label, *(form(*(figures[key] for key in keys)) for figures in policies)]

    yield row("Mean cost", _with_error, "mean", "mean_error")
    if "difference" in policies[0] and len(policies) > 1:
        label, _, *others = row("  less the first", _with_error, "difference", "difference_error")
        yield [label, "-", *others]
    yield row("  median", _number, "median")
    yield row("  5% to 95%", lambda *ends: " to ".join(map(_number, ends)), "q05", "q95")
    yield row(f"  CVaR {cvar_level:g}", _number, "cvar")
    yield row("  worst", _number, "worst")
    if constraints or any(figures["broken"] for figures in policies):
        yield row("Any violation", _rate, *RATE)
        if "avoidable" in policies[0]:
            yield row("  where avoidable", percent, "avoidable")
    for name in constraints:
        yield row(f"  {name}", _rate, *(f"{key}.{name}" for key in RATE))
        yield row("    worst excess", percent, f"worst_excess.{name}")
    if any(not math.isnan(figures.get("extinct", math.nan)) for figures in policies):
        yield row("Extinction", _rate, *EXTINCT)
    if "regret" in policies[0]:
        yield row("Mean regret", _with_error, "regret", "regret_error")
        yield row("  worst", _number, "regret_worst")
        runs = "runs" if "difference" in policies[0] else "scenarios"
        yield row(f"  {runs} with one", "{:,}".format, "regret_count")
        common = policies[0]["common_count"]
        if any(figures["regret_count"] > common for figures in policies):
            yield row(f"  mean on the {common:,} shared", _number, "common_regret")
    for label, key in (("Failed runs", "failed"), ("Scenarios tuned on", "tuned_on")):
        if any(figures[key] for figures in policies):
            yield row(label, "{:,}".format, key)


def _rate(rate: float, low: float, high: float) -> str:
    return f"{percent(rate)} [{percent(low)}, {percent(high)}]"


def _number(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.5g}"


def _with_error(value: float, error: float) -> str:
    error *= error > 1e-12 * abs(value)  # less is rounding
    return _number(value) + ("" if math.isnan(error) else f" ± {error:.2g}")


def percent(fraction: float) -> str:
    """Three digits, and more where those would round to 100%."""
    if math.isnan(fraction):
        return "-"
    text = f"{100 * fraction:.3g}" if fraction < 10 else f"{100 * fraction:,.0f}"
    return f"{100 * fraction:.6g}%" if text == "100" else f"{text}%"
