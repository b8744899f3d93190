"""Pulses: people who change compartment in an instant."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..checks import is_number
from ..configuration import is_traced, rounding
from ..errors import InputError, suggest
from .convert import as_formula
from .formula import Formula, FormulaLike
from .model import Model, Scope
from .problem import Problem, as_floats, extend_problem
from .python_function import Function
from .specs import CostTerm

PULSE_TERM = "pulses"


class Written(eqx.Module):
    """Text or a function, hidden from JAX so that a pulse is a pytree of numbers."""

    given: Any = eqx.field(static=True)


class Pulse(eqx.Module):
    """An instantaneous transfer from `source` to `target`, for `simulate(..., pulses=[...])`.

    Each number may be traced, or be a formula of the parameters, which a sweep can then vary.

    Args:
        time: When, from 0 to the horizon.
        source, target: Compartments. No source is an arrival, and no target a removal.
        amount: How many to move. If the source holds fewer, it is emptied and the result says so.
        share: What part of the source to move, from 0 to 1, in place of `amount`.
        cost: The cost of each person moved, reported in the term "pulses".

    Example:
        >>> import epijax as ej
        >>> pulse = ej.Pulse(0, "S", "R", share=0.4, cost=2)
        >>> run = ej.simulate(ej.models.sir_icu(), pulses=[pulse])
        >>> print(f"{run.moved[0]:.2f} moved for {run.terms['pulses']:.2f}")  # S starts at 0.7
        0.28 moved for 0.56
    """

    time: Any
    source: str | None = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    amount: Any
    share: Any
    cost: Any

    def __init__(
        self,
        time: FormulaLike | Array,
        source: str | None,
        target: str | None,
        *,
        amount: FormulaLike | Array | None = None,
        share: FormulaLike | Array | None = None,
        cost: FormulaLike | Array | None = None,
    ) -> None:
        if not all(end is None or isinstance(end, str) for end in (source, target)):
            raise InputError(
                'a Pulse takes a time, then two names, as in Pulse(30, "S", "R", ...).'
            )
        if source == target:
            raise InputError(f"a Pulse from {source} to {target} moves nobody. Change one of them.")
        if (amount is None) == (share is None):
            raise InputError("a Pulse needs one size. Give either amount or share.")
        if source is None and share is not None:
            raise InputError(
                "a Pulse without a source has nothing to take a share of. Give amount."
            )
        self.source, self.target, self.time = source, target, _setting("time", time)
        self.amount, self.share, self.cost = (
            None if given is None else _setting(name, given)
            for name, given in (("amount", amount), ("share", share), ("cost", cost))
        )


Pulses = tuple[Pulse, ...]


class PulseValues(NamedTuple):
    """The numbers of a pulse in one scenario."""

    time: Array
    size: Array  # the amount or the share
    cost: Array


def _setting(name: str, given: Any) -> Any:
    if isinstance(given, str) or callable(given):
        return Written(given)
    if not is_number(given):
        raise InputError(
            f"the {name} of a Pulse: expected one number or a formula, not {given!r}. "
            "For several, make a Pulse of each."
        )
    return as_floats(given)


def pulse_values(problem: Problem, pulse: Pulse) -> PulseValues:
    """Work out the formulas of a pulse."""
    model = problem.model

    def read(given: Any) -> Array:
        if isinstance(given, Written):
            return Scope(model, problem.parameters).of(_formula(model, given.given, "pulses"))
        return jnp.asarray(0.0 if given is None else given, float)

    size = pulse.share if pulse.amount is None else pulse.amount
    return PulseValues(read(pulse.time), read(size), read(pulse.cost))


def _formula(model: Model, given: Any, key: str) -> Formula:
    known = model.names
    moving = {*model.compartments, *model.controls, "t"}
    allowed = [name for name in known if model.inputs([name]).isdisjoint(moving)]
    return as_formula(given, key, allowed, known)


def as_pulses(problem: Problem, given: Any) -> Pulses:
    """Check the names in the `pulses` of a call. `pulse_requirements` has the checks on numbers."""
    pulses = [given] if isinstance(given, Pulse) else () if given is None else given
    if not isinstance(pulses, list | tuple) or not all(isinstance(p, Pulse) for p in pulses):
        raise InputError(
            f'pulses: expected a list such as [Pulse(30, "S", "R", share=0.4)], not {given!r}.'
        )
    names = problem.model.compartments
    checked = []
    for k, pulse in enumerate(pulses):
        for end in (pulse.source, pulse.target):
            if end is not None and end not in names:
                raise InputError(
                    f"pulses[{k}]: {end!r} is not a compartment. {suggest(end, names)}"
                )
        checked.append(_with_formulas(problem, pulse, f"pulses[{k}]"))
    return tuple(checked)


def _with_formulas(problem: Problem, pulse: Pulse, key: str) -> Pulse:
    def convert(setting: Any) -> Any:
        if not isinstance(setting, Written):
            return setting
        formula = _formula(problem.model, setting.given, key)
        if isinstance(formula, Function) and formula.trace.captured:  # which must be a leaf
            return Scope(problem.model, problem.parameters).of(formula)
        return Written(formula)

    return jax.tree.map(convert, pulse, is_leaf=lambda x: isinstance(x, Written))


def pulse_requirements(
    problem: Problem, pulses: Sequence[Pulse], end: Any
) -> list[tuple[Any, str]]:
    """What must hold of the numbers in a run that stops at `end`, and what to say if it fails."""
    needs = []
    for k, pulse in enumerate(pulses):
        key, (time, size, cost) = f"pulses[{k}]", pulse_values(problem, pulse)
        in_time = (time >= 0) & (time <= end * (1 + 16 * rounding()))
        needs += [
            (in_time, f"{key}: its time is outside the run. Give one from 0 to the horizon."),
            (jnp.isfinite(cost), f"{key}: its cost is not finite. Give a cost for each person."),
            ((size >= 0) & (size < jnp.inf), f"{key}: its amount must be finite and 0 or more.")
            if pulse.share is None
            else ((size >= 0) & (size <= 1), f"{key}: its share must lie between 0 and 1."),
        ]
    return needs


def pulse_errors(problem: Problem, pulses: Sequence[Pulse], end: Any) -> list[str]:
    """The `pulse_requirements` that fail, as far as their numbers are known."""
    with jax.ensure_compile_time_eval():
        needs = pulse_requirements(problem, pulses, end)
        return [complaint for holds, complaint in needs if not is_traced(holds) and not holds]


def with_pulse_term(problem: Problem, pulses: Sequence[Pulse]) -> Problem:
    """`problem` with a term to which a run adds the cost of its pulses, if they have one."""
    model = problem.model
    if all(pulse.cost is None for pulse in pulses) or any(
        t.name == PULSE_TERM for t in model.terms
    ):
        return problem
    term = CostTerm(PULSE_TERM, "terminal", as_formula(0, PULSE_TERM, (), ()))
    return extend_problem(problem, {}, terms=(*model.terms, term))
