"""`Neural`, and what the built-in feedback rules observe.

A network gets each input x twice: scaled to [0, 1], and as a fourth root that is smoothed below
`_ROOT_FLOOR`, which lets it resolve a low prevalence. A steep network has erratic gradients, which
`_WEIGHT_DECAY` prevents. A matrix product with at most `_MAX_UNROLLED` rows is written out, since a
library call would break up the compiled loop. The three values are empirical.
"""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..checks import check_int
from ..errors import InputError, suggest
from ..integrate.attempt import Integrator
from ..integrate.rollout import along, rollout
from ..model.expression import parse
from ..model.model import base_name, total
from ..model.policy import Feedback, Schedule, observable
from ..model.problem import Problem, as_floats
from ..model.time_grid import even_times
from ..runtime.fused import Fused
from .bounded import Bounded, Names, PolicyTraits, as_names, controls_and_ends

_ROOT_FLOOR, _WEIGHT_DECAY, _MAX_UNROLLED = 1e-4, 5e-4, 16


class Neural(Bounded, Feedback):
    """A small neural network from the observed quantities to the controls.

        h_0 = the scaled observations and their fourth roots
        h_k+1 = s(h_k W_k + b_k),   s(z) = z / sqrt(1 + z^2)

    The last layer is mapped smoothly onto the bounds of the controls. The rule is evaluated at the
    start of each control interval. `tune` adds a small penalty on the squared weights.

    Args:
        problem: Gives the bounds of the controls, and the scales of the inputs.
        observe: Names or expressions. By default the time and every compartment, over all groups
            and ages. The network sees nothing else: not the scenario's parameters, unless named.
        width: The number of units in each hidden layer.
        depth: The number of hidden layers.
        controls: The controls to set; all by default. The others keep their rest values.
        seed: Of the initial weights.

    Example:
        Two observations give 4 inputs, so there are (4 + 1) 8 + (8 + 1) numbers to tune. Whatever
        they are, the vaccination rate stays within its bounds.

        >>> import epijax as ej
        >>> rule = ej.policies.Neural(ej.models.sir_icu(), ["S", "I"])
        >>> sum(layer.size for layer in rule.weights.values())
        49
        >>> 0 <= float(rule({"S": 0.7, "I": 0.001})["v"]) <= 0.01
        True
    """

    traits: ClassVar = PolicyTraits(is_feedback=True, weight_decay=_WEIGHT_DECAY)
    may_switch_in_time: ClassVar[bool] = False
    observe: tuple[str, ...] = eqx.field(static=True)
    scales: Array

    def __init__(
        self,
        problem: Problem,
        observe: str | Sequence[str] | None = None,
        *,
        width: int = 8,
        depth: int = 1,
        controls: Names = None,
        seed: int = 0,
    ) -> None:
        self.controls, self.ends = controls_and_ends(problem, controls)
        names = ["t", *(base_name(name) for name in problem.model.compartments)]
        self.observe = observed_names(
            problem, [*dict.fromkeys(names)] if observe is None else observe
        )
        largest = jnp.max(jnp.abs(uncontrolled(problem, self.observe)), 0)
        # What stays empty with no intervention, such as the vaccinated, takes the others' scale.
        people = jnp.max(jnp.where(np.array(self.observe) != "t", largest, 0))
        self.scales = jnp.where(largest > 0, largest, jnp.where(people > 0, people, 1))

        hidden = [check_int("width", width, 1, 256)] * check_int("depth", depth, 0, 8)
        sizes = [2 * len(self.observe), *hidden, len(self.controls)]
        random = np.random.default_rng(check_int("seed", seed, 0, 2**32))
        self.shares, self.weights, self.decisions = {}, {}, None
        for k, (before, after) in enumerate(itertools.pairwise(sizes)):
            # Small weights in the last layer start every control near the middle of its bounds.
            deviation = (0.1 if k == len(hidden) else 1) / np.sqrt(before)
            layer = random.normal(0, deviation, (before + 1, after))  # the last row holds biases
            self.weights[f"layer {k}"] = jnp.asarray(layer, float)

    def __call__(self, now: Mapping[str, Array]) -> dict[str, Array]:
        scaled = read_observed(now, self.observe) / lax.stop_gradient(self.scales)
        root = scaled * lax.rsqrt(jnp.sqrt(jnp.sqrt(scaled**2 + _ROOT_FLOOR**2))) ** 3
        signal = 2 * jnp.concatenate([scaled, root]) - 1
        for k in range(len(self.weights)):
            layer = self.weights[f"layer {k}"]
            signal = _activation(_product(signal, layer[:-1]) + layer[-1])
        return self.at_strength(signal * (3 - signal**2) / 4 + 0.5)


def _activation(signal: Array) -> Array:
    """Shaped like tanh, and several times quicker in double precision."""
    return signal * lax.rsqrt(1 + signal**2)


def _product(signal: Array, matrix: Array) -> Array:
    if len(signal) > _MAX_UNROLLED:
        return signal @ matrix
    return total(entry * row for entry, row in zip(signal, matrix, strict=True))


def check_fixed_horizon(problem: Problem) -> None:
    if problem.free_horizon:
        raise InputError(
            "time.horizon: a feedback rule cannot choose when to end. Fix the horizon."
        )


def observed_names(problem: Problem, given: Any) -> tuple[str, ...]:
    """The names and formulas that a rule is to observe, none of which may depend on a control."""
    model, observed = problem.model, as_names("observe", given)
    check_fixed_horizon(problem)
    for text in observed:
        is_name = text in model.compartments or text in model.uses
        if not is_name or not model.inputs([text]).isdisjoint(model.controls):
            observable(problem, "observe", text)
    return observed


def read_observed(now: Mapping[str, Array], observed: Sequence[str]) -> Array:
    """The value of each name, such as I[old], or formula."""
    names = set(now)
    formulas = {text: parse(text) for text in observed if text not in names}
    for name in {name for formula in formulas.values() for name in formula.names} - names:
        raise InputError(
            f"the policy observes {name!r}, which this problem lacks. {suggest(name, names)}"
        )
    values = [formulas[text](now) if text in formulas else now[text] for text in observed]
    return jnp.stack([jnp.asarray(value, float) for value in values])


def uncontrolled(problem: Problem, observed: tuple[str, ...]) -> Array:
    """The observed quantities over time, with no intervention: they set a rule's scales."""
    return jnp.nan_to_num(_at_rest(observed, lax.stop_gradient(as_floats(problem))), posinf=0)


@partial(Fused, static=1)
def _at_rest(observed: tuple[str, ...], problem: Problem) -> Any:
    idle = rollout(Integrator(), problem, Schedule(even_times(problem), {}))
    return along(
        problem, lambda now: read_observed(now, observed), idle.time, idle.states, idle.controls
    )
