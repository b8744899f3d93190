"""Newton's step by a Riccati recursion, in time linear in the number of steps.

Let A be the Jacobian of a step z -> z', and G that of its inequalities. With the costate p, the
multipliers y, and the gradient v and Hessian V of the cost to go, each step backwards forms

    q = l_z + Aᵀ v + Gᵀ (mu / s)
    Q = (l + pᵀ F + yᵀ c)_zz + Aᵀ V A + Gᵀ diag(y / (s + delta y)) G + regularisation
    p <- l_z + Aᵀ p + Gᵀ y

Minimising qᵀ dz + dzᵀ Q dz / 2 over the free decisions d, given the rest x of z, leaves

    k = -Q_dd⁻¹ q_d,   K = -Q_dd⁻¹ Q_dx,   v <- q_x + Q_xd k,   V <- Q_xx + Q_xd K

and the forward pass is dd = k + K dx. Q_dd is eliminated one pivot at a time, and the reduced
Hessian is positive definite if and only if every pivot is positive. See Rao, Wright and Rawlings,
"Application of interior-point methods to model predictive control".

Up to _MAX_UNROLLED decisions, the loop over pivots is unrolled: an empirical balance between run
time and compile time.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..configuration import on_accelerator
from ..runtime.primitives import identity
from ..runtime.trees import at, put
from .barrier import Barrier, KKTSums
from .interface import Outputs, Sizes
from .nlp import NLP, Inequalities, Primal, Stage

_MAX_UNROLLED = 6
_TILE = 16  # the side of the smallest matrices that a GPU multiplies without padding


class Factors(NamedTuple):
    """What the backward pass leaves of one step for the forward passes."""

    feedforward: Array  # (decisions,): k
    gains: Array  # (decisions, z): K, in the order of elimination
    inverses: Array  # minus one over each pivot
    state_jacobian: Array
    inequality_jacobian: Array

    @classmethod
    def blank(cls, nlp: NLP) -> "Factors":
        """Zeros for every step of the mesh."""
        states, decisions, m = nlp.sizes.states, nlp.sizes.decisions, nlp.sizes.inequalities
        size = states + decisions
        shapes = [(decisions,), (decisions, size), (decisions,), (states, size), (m, size)]
        return cls(*(jnp.zeros((nlp.capacity, *shape)) for shape in shapes))


class BackwardPass(NamedTuple):
    factors: Factors
    final_jacobian: Array  # of the inequalities at the horizon
    decrease: Array  # of the merit function, to first order
    convex: Array  # every pivot was positive
    sums: KKTSums


def backward_pass(
    nlp: NLP,
    primal: Primal,
    multipliers: Inequalities,
    barrier: Barrier,
    regularization: Array,
    into: Factors,
    exact: bool = False,
) -> BackwardPass:
    """Eliminate the decisions from last to first, writing over the factors `into`.

    Unless the Hessian must be `exact`, curvature is added where a control's cost is concave.
    """
    states, m, one = nlp.sizes.states, nlp.sizes.inequalities, jnp.ones(())
    E = identity(len(primal.last))[states:]  # picks the decisions out of z

    def step(j: Array, carry: Any, _: Factors) -> tuple[Any, Factors]:
        (costate, v, V, decrease, convex, sums), stage = carry, nlp.stage(j)
        z, c, y = at((primal.z, primal.c.steps, multipliers.steps), j)
        estimates = stage.weights * barrier.multiplier_estimate(c, nlp.soft)
        curvatures, y = stage.weights * barrier.hessian(c, y, nlp.soft), stage.weights * y
        weights = Outputs(costate[:states], one, y[:m])
        J, H = nlp.ocp.step_derivatives(nlp.numbers, stage.span, z, weights)
        A, G = jnp.concatenate([J.state, E]), jnp.concatenate([J.c, -E, E])

        q = J.cost + v @ A + estimates @ G
        Q = H + _product(A.T, _product(V, A)) + _product(G.T * curvatures, G)
        costate = J.cost + costate @ A + y[:m] @ J.c
        shift = 0 if exact else _against_concavity(stage, c[m:], y[m:], costate[states:], H)
        Q += _product(E.T * (shift + regularization / nlp.box.width**2 * stage.free), E)
        v, V, pivots, own = _eliminate(q, _symmetric(Q), stage.free > 0)

        sums = sums.plus(KKTSums.of_step(nlp, c, y, H, costate[states:], stage.free))
        convex &= jnp.all((stage.free == 0) | ((pivots[2] < 0) & (pivots[2] > -jnp.inf)))
        V = jnp.where(stage.held[:, None] & stage.held, _symmetric(V), 0)
        costate, v = (jnp.where(stage.held, x, 0) for x in (costate, v))
        return (costate, v, V, decrease + own, convex, sums), Factors(*pivots, J.state, J.c)

    c, y = primal.c.final, multipliers.final
    J, H = nlp.ocp.final_derivatives(nlp.numbers, primal.last, Outputs(jnp.zeros(0), one, y))
    v = J.cost + barrier.multiplier_estimate(c, True) @ J.c
    V = _symmetric(H + (J.c.T * barrier.hessian(c, y, True)) @ J.c)
    last = (J.cost + y @ J.c, v, V, jnp.zeros(()), jnp.array(True), KKTSums.of_end(nlp, c, y, H))
    (*_, decrease, convex, sums), factors = nlp.scan(step, last, into, reverse=True)
    return BackwardPass(factors, J.c, decrease, convex, sums)


def _against_concavity(stage: Stage, c: Array, y: Array, gradient: Array, H: Array) -> Array:
    """Curvature for each control whose concavity outweighs the barrier of its bounds `c`.

    Near 0, that of sqrt(u) has no limit, and a regularisation to match would freeze every other
    control. The multiplier `y` of the bound downhill is then lagging behind the `gradient`, so it
    is raised towards that, as in Coleman and Li, "An interior trust region approach for nonlinear
    minimization subject to bounds". At a KKT point the two are equal, and nothing is added.
    """
    own = np.arange(len(H) - len(gradient), len(H))
    c, y = (jnp.where(gradient > 0, x[: len(own)], x[len(own) :]) for x in (c, y))
    concavity = -H[own, own] * stage.free / stage.span.length
    shift = jnp.minimum((y - jnp.abs(gradient)) / c, 4 * concavity + 2 * y / c)
    return jnp.where(~stage.held[own] & (stage.free > 0) & (shift > 0), shift, 0)


def _product(a: Array, b: Array) -> Array:
    """`a @ b`. On an accelerator a small one is a sum, which XLA fuses with the work around it."""
    if on_accelerator() and max(len(a), b.shape[1]) < _TILE:
        return jnp.sum(a[:, :, None] * b, axis=1)
    return a @ b


def _symmetric(matrix: Array) -> Array:
    """The upper triangle, mirrored. A kernel then never computes the lower one."""
    return jnp.where(np.tri(len(matrix), dtype=bool), matrix.T, matrix)


def _over_decisions(visit: Any, carry: Any, first: int, series: Any, reverse: bool = False) -> Any:
    """Scan `visit(carry, (entry of z, row))` over the decisions, which start at entry `first`."""
    count = len(series[0])
    entries = np.arange(first, first + count, dtype=np.int32)
    unroll = count if count <= _MAX_UNROLLED else 1
    return lax.scan(visit, carry, (entries, *series), reverse=reverse, unroll=unroll)


def _eliminate(
    q: Array, Q: Array, free: Array
) -> tuple[Array, Array, tuple[Array, Array, Array], Array]:
    """Minimise a quadratic over the `free` of its last entries, one pivot at a time."""

    def pivot(carry: Any, own: Any) -> Any:
        (q, Q, decrease), (k, is_free) = carry, own
        gradient, row = at((q, Q), k)
        inverse = jnp.where(is_free, -1 / at(row, k), 0)
        feedforward, gain = gradient * inverse, row * inverse
        carry = (q + feedforward * row, Q + row[:, None] * gain, decrease - gradient * feedforward)
        return carry, (feedforward, gain, inverse)

    first = len(q) - len(free)
    (q, Q, decrease), pivots = _over_decisions(pivot, (q, Q, jnp.zeros(())), first, [free])
    return q, Q, pivots, decrease


def apply_gains(
    stage: Stage, factors: Factors, incoming: Array, step_size: Any, step_bounds: Any = None
) -> Array:
    """The change in z at one step, given the `incoming` change, within any `step_bounds`.

    By back-substitution: a decision depends on the states and on the decisions eliminated after it.
    """

    def decide(change: Array, own: Any) -> tuple[Array, None]:
        k, feedforward, gain, step_bounds = own
        moved = step_size * feedforward + gain @ change
        moved = moved if step_bounds is None else jnp.clip(moved, *step_bounds)
        return put(change, k, at(change, k) + moved), None

    series = (factors.feedforward, factors.gains, step_bounds)
    first = len(incoming) - len(stage.free)
    held = jnp.where(stage.held, incoming, 0)
    return _over_decisions(decide, held, first, series, reverse=True)[0]


def linear_step(
    sizes: Sizes, stage: Stage, factors: Factors, incoming: Array
) -> tuple[Array, Array]:
    """Newton's step to first order: the change in the next z, and in this step's inequalities."""
    change = apply_gains(stage, factors, incoming, 1.0)
    decisions = change[sizes.states :]
    after = jnp.concatenate([factors.state_jacobian @ change, decisions])
    return after, jnp.concatenate([factors.inequality_jacobian @ change, -decisions, decisions])


def solve_with_factors(nlp: NLP, factors: Factors, gradient: Array) -> Array:
    """Minus the inverse Hessian times a `gradient` in each step's decisions. It is transposable."""
    states, steps = nlp.sizes.states, jnp.arange(nlp.capacity)

    def pivot(q: Array, own: Any) -> tuple[Array, Array]:
        # An entry's gain on itself is -1, so this also clears the entry.
        k, gain, inverse = own
        return q + gain * at(q, k), at(q, k) * inverse

    def backwards(v: Array, inputs: Any) -> tuple[Array, Array]:
        j, own, here = inputs
        q = v[:states] @ here.state_jacobian + jnp.pad(v[states:] + own, (states, 0))
        q, feedforward = _over_decisions(pivot, q, states, (here.gains, here.inverses))
        return jnp.where(nlp.stage(j).held, q, 0), feedforward

    def forwards(change: Array, inputs: Any) -> tuple[Array, Array]:
        after, _ = linear_step(nlp.sizes, nlp.stage(inputs[0]), inputs[1], change)
        return after, after[states:]

    zero = jnp.zeros(states + nlp.sizes.decisions)
    _, feedforward = lax.scan(backwards, zero, (steps, gradient, factors), reverse=True)
    return lax.scan(forwards, zero, (steps, factors._replace(feedforward=feedforward)))[1]
