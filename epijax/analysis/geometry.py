"""Lie brackets and singular controls, for controls that enter affinely.

Time and the running cost join the state: z = (x, t, cost) moves along F = (f, 1, L). With
p = (costates, 0, 1), the Hamiltonian is p . F, and d/dt (p . g) = p . [F, g] for any field g
that leaves time alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..configuration import is_traced, rounding
from ..declaration.model import Model, Parameters, Scalars, Scope, total
from ..declaration.problem import Problem, as_floats
from ..errors import InputError, suggest
from ..verbs.simulate import check_problem
from .arguments import Named, held_controls, in_order, number

Field = Callable[[Array], Array]
FieldName = str | tuple[Any, Any]
Integrand = Callable[[Scope], Array]


class Bracket(NamedTuple):
    """A Lie bracket at one point: its component for each compartment, and for the running cost."""

    state: dict[str, Array]
    cost: Array


class SingularControl(NamedTuple):
    """A control is singular where `switching` and `switching_rate` both stay at zero."""

    switching: Array  # dH/du
    switching_rate: Array  # d/dt dH/du
    value: Array  # the control that zeroes d²/dt² dH/du; NaN if the control is absent from it
    legendre_clebsch: Array  # -d/du d²/dt² dH/du; not negative on a minimising singular arc


def lie_bracket(problem: Problem, a: FieldName, b: FieldName, state: Named, t: Any = 0) -> Bracket:
    """The bracket [a, b] = (Db) a - (Da) b of two fields of x' = drift + sum of u_i g_i.

    The drift is the field with every control at 0. See Schättler and Ledzewicz, "Geometric
    Optimal Control" (2012), chapter 2.

        lie_bracket(problem, "u", ("drift", "u"), {"S": 0.9, "I": 0.1}).state["I"]

    Args:
        problem: The controls named in `a` and `b` must enter its field and running cost affinely.
            If they do not, it is refused; under `jax.jit` or `jax.vmap` the result is NaN.
        a, b: "drift", the name of a control for its g, or a pair of these for their bracket.
        state: A value for every compartment.
        t: The time.
    """
    problem = as_floats(check_problem(problem))
    model = problem.model
    named = tuple(sorted(_controls_in(model, (a, b))))
    x = in_order("state", state, model.compartments)
    found, affine = _bracket_at(
        model, _frozen((a, b)), named, problem.parameters, number("t", t), x
    )
    _refuse_unless(affine, named)
    return Bracket(dict(zip(model.compartments, found[:-2], strict=True)), found[-1])


def singular_control(
    problem: Problem,
    control: str,
    state: Named,
    costates: Named,
    *,
    t: Any = 0,
    controls: Named | None = None,
) -> SingularControl:
    """The switching function of a control, and the value that would keep it at zero.

    H = L + costates . f is minimised. With F = drift + u g and p = (costates, 1),

        dH/du = p . g,   d/dt dH/du = p . [drift, g],
        d²/dt² dH/du = p . [drift, [drift, g]] + u p . [g, [drift, g]].

    `value` zeroes the last line and `legendre_clebsch` is -p . [g, [drift, g]]. See Bryson and
    Ho, "Applied Optimal Control" (1975), chapter 8.

        singular_control(problem, "u", {"S": 0.9, "I": 0.1}, {"S": 0, "I": 9}).value

    Args:
        problem: The control must enter its field and running cost affinely. If it does not, it
            is refused; under `jax.jit` or `jax.vmap` the result is NaN.
        control: The control's name.
        state, costates: A value for every compartment.
        t: The time.
        controls: Constant values of the other controls, which otherwise rest.
    """
    problem = as_floats(check_problem(problem))
    model = problem.model
    if not isinstance(control, str) or control not in model.controls:
        raise InputError(f"{control!r} is not a control. {suggest(control, model.controls)}")
    x = in_order("state", state, model.compartments)
    p = in_order("costates", costates, model.compartments)
    u = held_controls(problem, controls)
    found, affine = _singular_if_affine(model, control, problem.parameters, number("t", t), x, p, u)
    _refuse_unless(affine, (control,))
    return found


def singular_terms(
    model: Model,
    control: str,
    parameters: Parameters,
    t: Any,
    state: Scalars,
    costates: Scalars,
    controls: Scalars,
    extra: Integrand | None = None,
) -> SingularControl:
    """`singular_control` for tuples in the model's order, unchecked: see `is_affine`.

    The control's own entry in `controls` is ignored. `extra(scope)` is added to the running
    cost, as the multiplier of an integral constraint requires.
    """
    moving = _augmented(model, parameters, extra)
    index = model.controls.index(control)
    base = _inside(model, parameters)[index]
    u = _vector(controls).at[index].set(base)
    z, p = _vector([*state, t, 0]), _vector([*costates, 0, 1])

    def flow(z: Array) -> Array:
        return moving(z, u)

    g = _control_field(moving, u, index)
    first = _bracket(flow, g)
    # [g, [F, g]] term by term, to tell a true zero from what rounding leaves of one.
    ahead, behind = _along(flow, g), _along(g, flow)
    parts = [_along(g, ahead)(z), -_along(g, behind)(z), -_along(ahead, g)(z), _along(behind, g)(z)]
    gain = p @ total(parts)
    present = jnp.abs(gain) > 256 * rounding() * (jnp.abs(p) @ total(map(jnp.abs, parts)))
    value = base - p @ _bracket(flow, first)(z) / jnp.where(present, gain, 1)
    clebsch = jnp.where(present | jnp.isnan(gain), -gain, 0)
    return SingularControl(p @ g(z), p @ first(z), jnp.where(present, value, jnp.nan), clebsch)


def is_affine(
    model: Model,
    names: tuple[str, ...],
    parameters: Parameters,
    t: Any,
    state: Scalars,
    controls: Scalars,
    extra: Integrand | None = None,
) -> Array:
    """Whether the field and running cost are affine in the controls `names`, around a state."""
    if not names:
        return jnp.asarray(True)
    moving = _augmented(model, parameters, extra)
    chosen = jnp.array([model.controls.index(name) for name in names])
    low, high = (_vector(model.setting(end, parameters))[chosen] for end in ("min", "max"))

    def gains(z: Array, share: Array) -> Array:
        u = _vector(controls).at[chosen].set(low + share * (high - low))
        return jax.jacfwd(moving, 1)(z, u)[:, chosen]

    # A term such as u² I is hidden where I = 0, so look a little inside the orthant too.
    x = _vector(state)
    points = jnp.stack([_vector([*y, t, 0]) for y in (x, x + 1e-3 * jnp.max(jnp.abs(x)))])
    shares = jnp.array([0.003, 0.19, 0.47, 0.76, 0.997])
    found = jax.vmap(lambda share: jax.vmap(gains, (0, None))(points, share))(shares)
    size = jnp.max(jnp.abs(found), axis=0)
    return ~jnp.any(jnp.ptp(found, axis=0) > rounding() ** 0.5 * size)


@jax.jit(static_argnums=(0, 1))
def _singular_if_affine(
    model: Model, control: str, parameters: Parameters, t: Any, x: Scalars, p: Scalars, u: Scalars
) -> tuple[SingularControl, Array]:
    affine = is_affine(model, (control,), parameters, t, x, u)
    found = singular_terms(model, control, parameters, t, x, p, u)
    return jax.tree.map(lambda value: jnp.where(affine, value, jnp.nan), found), affine


@jax.jit(static_argnums=(0, 1, 2))
def _bracket_at(
    model: Model, pair: Any, named: tuple[str, ...], parameters: Parameters, t: Any, x: Scalars
) -> tuple[Array, Array]:
    moving = _augmented(model, parameters, None)
    zero = jnp.zeros(len(model.controls))

    def build(name: FieldName) -> Field:
        if not isinstance(name, str):
            return _bracket(*map(build, name))
        if name == "drift":
            return lambda z: moving(z, zero)
        index = model.controls.index(name)
        return _control_field(moving, zero.at[index].set(_inside(model, parameters)[index]), index)

    affine = is_affine(model, named, parameters, t, x, tuple(zero))
    return jnp.where(affine, build(pair)(_vector([*x, t, 0])), jnp.nan), affine


def _augmented(model: Model, parameters: Parameters, extra: Integrand | None) -> Any:
    def moving(z: Array, u: Array) -> Array:
        scope = model.scope(parameters, z[-2], tuple(z[:-2]), tuple(u))
        costs = [scope.of(term.formula) for term in model.terms_of("running")]
        return _vector([*model.field(scope), 1, total(costs + ([extra(scope)] if extra else []))])

    return moving


def _inside(model: Model, parameters: Parameters) -> Array:
    """Controls off their bounds, where a term such as abs(u) may have a kink."""
    low, high = (_vector(model.setting(end, parameters)) for end in ("min", "max"))
    return low + jnp.minimum(high - low, 1) / 2


def _control_field(moving: Any, u: Array, index: int) -> Field:
    return lambda z: jax.jvp(lambda u: moving(z, u), (u,), (jnp.zeros_like(u).at[index].set(1),))[1]


def _along(a: Field, b: Field) -> Field:
    """(Db) a: the derivative of b along a."""
    return lambda z: jax.jvp(b, (z,), (a(z),))[1]


def _bracket(a: Field, b: Field) -> Field:
    return lambda z: _along(a, b)(z) - _along(b, a)(z)


def _vector(values: Any) -> Array:
    return jnp.array(list(values), dtype=float)


def _controls_in(model: Model, name: Any) -> set[str]:
    if isinstance(name, tuple | list) and len(name) == 2:
        return _controls_in(model, name[0]) | _controls_in(model, name[1])
    choices = ("drift", *model.controls)
    if not isinstance(name, str) or name not in choices:
        raise InputError(
            f"{name!r} is neither a field nor a pair of them. {suggest(name, choices)}"
        )
    if choices.count(name) > 1:
        raise InputError("'drift' names both the drift and a control. Rename the control.")
    return {name} - {"drift"}


def _frozen(name: Any) -> FieldName:
    return name if isinstance(name, str) else (_frozen(name[0]), _frozen(name[1]))


def _refuse_unless(affine: Array, names: tuple[str, ...]) -> None:
    if not is_traced(affine) and not affine:
        raise InputError(
            f"the field or the running cost is not affine in {' and '.join(names)}. Brackets and "
            "singular arcs need the form a + u b; otherwise dH/du = 0 gives the control directly."
        )
