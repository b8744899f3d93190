"""The checked parts of a model: its flows, controls, decisions, costs and constraints."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from .formula import Formula, combined


class FlowSpec(NamedTuple):
    """A flow: its flux is `rate`, times the source where it is per capita."""

    name: str
    source: str | None
    target: str | None
    rate: Formula
    per_capita: bool


def cause_of(flow: FlowSpec, flows: Sequence[FlowSpec]) -> FlowSpec:
    """The flow whose events are this one's under chance: itself, unless it only counts another.

    A counter comes from nowhere, and its flux is the other's name.
    """
    for other in flows:
        is_named = flow.rate.names == (other.name,) and str(flow.rate).strip() == other.name
        if flow.source is None and is_named:
            return cause_of(other, flows)
    return flow


class ControlSpec(NamedTuple):
    """A control, with formulas of the parameters for its settings."""

    name: str
    min: Formula
    max: Formula
    rest: Formula
    start: Formula

    @property
    def is_delayed(self) -> bool:
        """Whether it may start later than time 0, for some values of the parameters."""
        return str(self.start) != "0"


class LevelSpec(NamedTuple):
    """The values that a control may take, in rising order, and how often it may change."""

    name: str
    levels: tuple[Formula, ...]
    min_duration: Formula
    max_switches: Formula | None


class DecisionSpec(NamedTuple):
    """A parameter that the optimiser chooses, with formulas for its bounds."""

    name: str
    min: Formula
    max: Formula


class CostTerm(NamedTuple):
    """One named part of the cost."""

    name: str
    kind: Literal["running", "terminal", "peak"]
    formula: Formula


class Constraint(NamedTuple):
    """`sign * (quantity - bound) <= 0`: at all times, integrated, or at the end."""

    name: str
    kind: Literal["path", "integral", "terminal"]
    quantity: Formula
    sign: int
    bound: Formula
    is_equality: bool = False  # its sign is then 1

    def excess(self, scope: Any, total: Array | None = None) -> Array:
        """By how much the bound is exceeded or missed. An integral constraint needs its `total`."""
        value = scope.of(self.quantity) if total is None else total
        beyond = self.sign * (value - scope.of(self.bound))
        return jnp.abs(beyond) if self.is_equality else beyond

    @property
    def sides(self) -> tuple["Constraint", ...]:
        """Smooth inequalities that together say the same. `a == b` and `abs(a) <= b` take two."""
        if self.is_equality:
            return self._replace(is_equality=False), self._replace(is_equality=False, sign=-1)
        inner = self.quantity.inside_abs
        if inner is None or self.sign < 0 or self.kind == "integral":
            return (self,)
        return self._replace(quantity=inner), self._replace(quantity=combined(jnp.negative, inner))

    def __str__(self) -> str:
        quantity = {"path": "{}", "integral": "the integral of {}", "terminal": "{} at the end"}
        sense = "==" if self.is_equality else "<=" if self.sign > 0 else ">="
        return f"{quantity[self.kind].format(self.quantity)} {sense} {self.bound}"
