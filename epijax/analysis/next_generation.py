"""The disease-free state and the next-generation matrix of a model without ages.

Near a state without infection, the infected compartments follow x' = (F - V) x, where F is the
Jacobian of the new infections and V that of all other transitions. The reproduction number is the
spectral radius of F V⁻¹. See van den Driessche and Watmough, "Reproduction numbers and
sub-threshold endemic equilibria for compartmental models of disease transmission" (2002).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..configuration import is_double, rounding
from ..errors import InputError
from ..model.model import Model, Parameters, Scalars
from ..model.problem import Problem, is_valid
from ..model.transmission import Transmission


def involved(model: Model, infected: tuple[str, ...]) -> set[str]:
    """Every name on which the infected compartments depend, however indirectly."""
    found = set(infected)
    while (
        more := set().union(*(model.drivers(c) for c in model.compartments if c in found)) - found
    ):
        found |= more
    return found


def without_infected(model: Model, split: Transmission, x: Array) -> Array:
    """`x` with the infected returned to the compartments they came from, in proportion to size."""
    places = np.array([model.compartments.index(name) for name in split.infected])
    allowed = np.array([[c in names for c in model.compartments] for names in split.origins], float)
    weights = allowed * jnp.maximum(x, 0)
    weights = jnp.where(weights.sum(1, keepdims=True) > 0, weights, allowed)
    totals = weights.sum(1, keepdims=True)
    return x.at[places].set(0) + x[places] @ (weights / jnp.where(totals > 0, totals, 1))


def disease_free(
    model: Model, split: Transmission, parameters: Parameters, controls: Scalars
) -> Array:
    """The steady state that the initial population reaches once its infected are removed.

    If it reaches none, or one with nobody left to infect, this is the state that it started from.
    """
    start = without_infected(model, split, jnp.stack(model.initial_state(parameters)))
    # A cumulative count on which no rate depends may grow for ever, so it is left out.
    names = [c for c in model.compartments if c in involved(model, split.infected)]
    names = [c for c in names if c not in split.infected]
    if not names:
        return start
    places = np.array([model.compartments.index(name) for name in names])

    def field(y: Array) -> Array:
        scope = model.scope(parameters, 0.0, tuple(start.at[places].set(y)), controls)
        return jnp.stack([model.rate_of_change(scope, name) for name in names])

    end, converged = steady_state(field, start[places])
    exposed = np.array([any(name in origins for origins in split.origins) for name in names])
    if exposed.any():
        converged &= end[exposed].sum() > rounding() ** 0.6 * jnp.abs(start[places]).sum()
    return start.at[places].set(jnp.where(converged, end, start[places]))


def steady_state(field: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """The limit of y' = field(y), and whether it is a stable, non-negative steady state.

    This is pseudo-transient continuation: y <- y + (1 / h - J)⁻¹ field(y), with J the Jacobian
    and a step size h that triples each time, and then a few Newton steps. Newton's method alone
    fails where a total is conserved, as J is singular. These steps conserve such totals, and their
    derivatives converge with them, so the limit can be differentiated to any order.

    Step sizes are in units of the fastest rate. Their caps, the numbers of steps and the tolerances
    are empirical.
    """
    identity, jacobian_at = jnp.eye(len(start)), jax.jacfwd(field)
    fastest = lax.stop_gradient(jnp.max(jnp.abs(jacobian_at(start))))
    unit = 1 / jnp.where(fastest > 0, fastest, 1)
    longest, near_infinite = (1e5 * unit, 1e9 * unit) if is_double() else (1e2 * unit, 1e4 * unit)
    size = jnp.abs(start).sum()

    def moved(y: Array, change: Array) -> Array:
        # A population that dies out stops short of 0 / 0.
        return jnp.where(jnp.abs(y).sum() < rounding() * size, y, y + change)

    def euler_step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        y, step = carry
        jacobian = jacobian_at(y)
        # A longer step would run a growing population backwards.
        growth = _growth(lax.stop_gradient(jacobian))
        step = jnp.minimum(jnp.minimum(3 * step, longest), 0.5 / jnp.maximum(growth, 0.5 / longest))
        return (moved(y, jnp.linalg.solve(identity / step - jacobian, field(y))), step), None

    def newton_step(y: Array, _: None) -> tuple[Array, None]:
        # Newton's step, without its part along conserved totals, where it would magnify rounding.
        jacobian = jacobian_at(y)
        matrix = identity / near_infinite - jacobian
        return moved(
            y, -jnp.linalg.solve(matrix, jacobian @ jnp.linalg.solve(matrix, field(y)))
        ), None

    (end, _), _ = lax.scan(euler_step, (start, 0.1 * unit), length=48)
    end, _ = lax.scan(newton_step, end, length=6)
    total = jnp.abs(end).sum()
    stationary = jnp.max(jnp.abs(field(end))) * unit <= rounding() ** 0.75 * total
    stable = _growth(lax.stop_gradient(jacobian_at(end))) * unit <= rounding() ** 0.5
    return end, stationary & stable & (jnp.min(end) >= -(rounding() ** 0.5) * total)


def _growth(jacobian: Array) -> Array:
    return jnp.max(jnp.linalg.eigvals(jacobian).real)


def check_number(value: Array, invariant: Array, split: Transmission) -> None:
    """Raise if there is no disease-free state (`invariant` is false), or `value` is not finite."""
    names = ", ".join(split.infected)
    if not invariant:
        raise InputError(
            f"{names} would not stay empty, so there is no disease-free state. Set imported "
            "infections to 0, check infected, or pass state."
        )
    if not np.isfinite(value):
        raise InputError(
            f"the reproduction number is not finite. Check that there is a way out of each of "
            f"{names}, and that the rates can be differentiated where these are empty."
        )


@jax.jit(static_argnums=0)
def evaluate(
    split: Transmission, problem: Problem, state: Scalars | None, controls: Scalars
) -> tuple[Array, Array]:
    """R0, or the number at `state`; and whether the infected compartments would stay empty."""
    model, parameters = problem.model, problem.parameters
    if state is None:
        x = disease_free(model, split, parameters, controls)
        scope = model.scope(parameters, 0.0, tuple(x), controls)
        invariant = ~jnp.any(
            jnp.abs(jnp.stack([model.rate_of_change(scope, c) for c in split.infected])) > 0
        )
    else:
        x, invariant = jnp.stack(state), jnp.asarray(True)
    value = number_at(model, split, parameters, 0.0, x, controls, in_outbreak=state is not None)
    return jnp.where(invariant & is_valid(problem), value, jnp.nan), invariant


def number_at(
    model: Model,
    split: Transmission,
    parameters: Parameters,
    t: Any,
    x: Array,
    controls: Scalars,
    in_outbreak: bool,
) -> Array:
    """The reproduction number at `x`, which is disease-free unless `in_outbreak`."""
    places = np.array([model.compartments.index(name) for name in split.infected])
    enters = np.array([[c == target for target, _ in split.infections] for c in split.infected])
    enters = enters.astype(float)

    def rates(around: Array, infected: Array) -> tuple[Array, Array]:
        scope = model.scope(parameters, t, tuple(around.at[places].set(infected)), controls)
        fluxes = jnp.stack([scope.of(flux) for _, flux in split.infections])
        return fluxes, jnp.stack([model.rate_of_change(scope, name) for name in split.infected])

    nobody = jnp.zeros(len(places))
    new, net = jax.jacfwd(rates, 1)(without_infected(model, split, x) if in_outbreak else x, nobody)
    transitions = enters @ new - net
    if in_outbreak:
        present = jnp.maximum(x[places], 1e-13 * lax.stop_gradient(jnp.abs(x).sum()))
        flux = rates(x, present)[0] - jnp.nan_to_num(rates(x, nobody)[0])
        new = scaled_to_flux(new, present, flux)
    generation = jnp.linalg.solve(transitions.T, (enters @ new).T)
    # A compartment that grows without new infections has a negative residence time.
    residence_times = jnp.linalg.solve(transitions, jnp.ones(len(places)))
    return jnp.where(jnp.all(residence_times > 0), spectral_radius(generation), jnp.nan)


def scaled_to_flux(new: Array, infected: Array, flux: Array) -> Array:
    """The Jacobian of new infections, with each row scaled so that `new @ infected` is `flux`.

    In an outbreak it is taken at a state whose infected have been returned to their origins. That
    conserves totals such as N, but adds susceptibles. The scaling takes them out again, so that
    R(t) is 1 wherever the infected compartments are steady.
    """
    linear = new @ infected
    return new * (flux / jnp.where(linear == 0, 1, linear) + (linear == 0))[:, None]


def spectral_radius(matrix: Array) -> Array:
    """The limit of |K^n|^(1/n), by squaring.

    Unlike an eigenvalue solver's, its derivatives survive the repeated zero eigenvalues that
    most next-generation matrices have.
    """

    def square(power: Array, weight: Array) -> tuple[Array, Array]:
        norm = jnp.abs(power).sum()
        safe = jnp.where(norm == 0, 1, norm)
        power = power / safe
        return power @ power, jnp.where(norm == 0, 0, safe**weight)

    weights = 0.5 ** jnp.arange(4 - int(np.log2(rounding())), dtype=float)
    return jnp.prod(lax.scan(square, matrix, weights)[1])
