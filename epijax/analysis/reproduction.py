"""`reproduction_number` and `growth_rate`: whether an outbreak grows, and how fast."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..configuration import is_traced
from ..errors import InputError
from ..model.formula import FormulaLike
from ..model.model import Parameters, Scalars
from ..model.problem import Problem, as_floats, check_problem
from ..model.transmission import Transmission, transmission_of
from ..results.result import Result, rollout_of
from . import renewal
from .arguments import Named, constant_controls, in_order
from .next_generation import check_number, evaluate, involved, number_at


def reproduction_number(
    problem: Problem | Result,
    *,
    infected: Sequence[str] | None = None,
    infections: Sequence[str] | Mapping[str, FormulaLike] | None = None,
    controls: Named | None = None,
    state: Named | None = None,
) -> Array:
    """R0 of a problem, or R(t) at each time of a result, by the next-generation matrix.

    Near a state without infection the infected compartments follow

        x' = (F - V) x,   and the number is the spectral radius of F V⁻¹,

    where F holds the new infections and V all other transitions. See van den Driessche and
    Watmough, "Reproduction numbers and sub-threshold endemic equilibria for compartmental models
    of disease transmission" (2002).

    R0 is taken at the disease-free steady state that the initial population reaches once its
    infected are returned to the compartments they came from. If it reaches none, or one with nobody
    left to infect, R0 is taken at that initial population. R(t) freezes the state, the controls and
    the rates at each time. Both work under `jit`, `vmap` and `grad`.

    Args:
        problem: A problem whose rates do not depend on time, or a `Result`, such as a plan.
        infected: The infected compartments. By default they are worked out from the flows.
        infections: The flows that are new infections, by default worked out too. For hand-written
            derivatives, a formula for the new infections of each compartment that receives any.
        controls: Constant values of the controls. Any left out takes its `rest` value.
        state: A state at which to take the number instead. Compartments left out are 0.

    Returns:
        A scalar for a problem. For a result, an array with the shape of `trajectory.time`.

    Example:
        >>> import epijax as ej
        >>> problem = ej.models.svir(endemic=True)
        >>> print(f"{ej.analysis.reproduction_number(problem):.4f}")
        1.2272
        >>> print(f"{ej.analysis.reproduction_number(problem, controls={'u': 0.5}):.4f}")
        0.6136
    """
    if isinstance(problem, Result):
        if controls is not None or state is not None:
            raise InputError(
                "a result has its own controls and states. To choose them, pass result.problem."
            )
        model, run = problem.problem.model, rollout_of(problem)
        if model.age_grids:
            model, split = renewal.renewal(model, infected, infections)
        else:
            split = transmission_of(model, infected, infections)
        parameters = as_floats(problem.problem.parameters)
        return _over_time(model, split, parameters, run.time, run.states, run.controls)
    if (problem := check_problem(problem)).model.age_grids:
        return renewal.evaluate(problem, infected, infections, controls, state)
    problem = as_floats(problem)
    model = problem.model
    split = transmission_of(model, infected, infections)
    read = model.inputs(name for _, flux in split.infections for name in flux.names)
    if state is None:
        read |= involved(model, split.infected)
    if "t" in read.union(*map(model.drivers, split.infected)):
        raise InputError(
            "the rates depend on t, so there is no single R0. For R(t), pass the result of "
            "simulate(problem)."
        )
    names = model.compartments
    x = None if state is None else in_order("state", state, names, [0.0] * len(names))
    if x is not None and not is_traced(x) and min(x) < 0 and not model.derivatives:
        raise InputError(f"state.{names[int(np.argmin(x))]} is negative. Make it 0 or more.")
    value, invariant = evaluate(split, problem, x, constant_controls(problem, controls))
    if not is_traced(value):
        check_number(value, invariant, split)
    return value


def growth_rate(
    problem: Problem,
    *,
    infected: Sequence[str] | None = None,
    infections: Sequence[str] | Mapping[str, FormulaLike] | None = None,
    controls: Named | None = None,
) -> Array:
    """The rate r at which a small outbreak grows, in the state at which R0 is taken.

    It is the leading eigenvalue of F - V (see `reproduction_number`). With an age of infection x,
    it solves the Euler-Lotka equation

        c ∫ beta0(x) survival(x) exp(-r x) dx = 1.

    Args:
        problem: A problem whose rates do not depend on time, with or without ages.
        infected: The infected compartments. By default they are worked out from the flows.
        infections: The flows that are new infections, by default worked out too. For hand-written
            derivatives, a formula for the new infections of each compartment that receives any.
        controls: Constant values of the controls. Any left out takes its `rest` value.

    Returns:
        The rate per unit of time. The doubling time is log(2) / r.

    Example:
        Here r = c0 beta_bar - phi - gamma = 0.375 - 0.07 - 0.08.

        >>> import epijax as ej
        >>> print(f"{ej.analysis.growth_rate(ej.models.age_of_infection()):.3f}")
        0.225
    """
    return renewal.evaluate(check_problem(problem), infected, infections, controls, growth=True)


@jax.jit(static_argnums=(0, 1))
def _over_time(
    model: Any, split: Transmission, parameters: Parameters, time: Array, x: Scalars, u: Scalars
) -> Array:
    """R(t) along a rollout, or along each of a batch."""

    def one(parameters: Parameters, time: Array, states: Scalars, controls: Scalars) -> Array:
        if model.age_grids:
            system = renewal.Renewal(model, split)
            at = functools.partial(renewal.number_at, system, model.prepare(parameters))
        else:
            at = functools.partial(number_at, model, split, parameters, in_outbreak=True)
        held = tuple(jnp.concatenate([values, values[-1:]]) for values in controls)
        return jax.vmap(at)(time, jnp.stack(states, axis=1), held)

    mapped: Any = one
    for _ in time.shape[:-1]:
        mapped = jax.vmap(mapped)
    return mapped(parameters, time, x, u)
