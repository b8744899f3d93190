"""The forward-backward sweep: states forward, costates backward, then controls that minimise H.

See Lenhart and Workman, "Optimal Control Applied to Biological Models" (2007), chapter 4. The
adjoint comes from autodiff. Each interval has its own relaxation, which halves when its control
turns round, so that bang-bang problems converge too.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..configuration import is_double
from ..declaration.problem import Problem
from ..runtime.fused import Fused
from .adjoint import Layout, prepared, solve_adjoint
from .hamiltonian import Hamiltonian

_MOST_SWEEPS = 2000


class Swept(NamedTuple):
    controls: Array
    cost: Array
    gap: Array  # H above its minimum, as a share of the cost
    sweeps: Array

    @property
    def converged(self) -> Array:
        return self.gap <= (1e-7 if is_double() else 1e-4)


@Fused
def forward_backward(problem: Problem, layout: Layout, controls: Array) -> Swept:
    """Sweep from `controls`, which has a row for each interval."""
    problem = prepared(problem)

    def sweep(carry: Any) -> Any:
        _, u, heading, relaxation, sweeps = carry
        adjoint = solve_adjoint(problem, layout, u)
        h = Hamiltonian(problem, layout, adjoint)
        best = h.minimiser(u)
        gain = jnp.sum(h.over_intervals(u) - h.over_intervals(best))
        now = Swept(u, adjoint.cost, gain / (jnp.abs(adjoint.cost) + 1e-30), sweeps)
        turned = (best - u) * heading < 0
        relaxation = jnp.where(turned, relaxation / 2, jnp.minimum(relaxation * 1.1, 0.5))
        return now, u + relaxation * (best - u), best - u, relaxation, sweeps + 1

    zero = jnp.zeros(())
    first = Swept(controls, zero, zero + jnp.inf, zero)
    return lax.while_loop(
        lambda carry: ~carry[0].converged & ~jnp.isnan(carry[0].gap) & (carry[-1] < _MOST_SWEEPS),
        sweep,
        (first, controls, jnp.zeros_like(controls), jnp.full_like(controls, 0.3), zero),
    )[0]
