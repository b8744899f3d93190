"""Solve one scenario under any of JAX's transformations."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..blocks import count_rows
from ..configuration import is_staging, is_traced
from ..declaration.problem import Problem
from ..errors import InputError
from ..status import Status
from .interior_point.block import Solved, solve_block
from .interior_point.confirmation import Limits, usual_accuracy
from .interior_point.implicit import run_tangent
from .interior_point.survey import Start
from .interior_point.transcription import Transcription
from .recovery import ITERATIONS, PATIENT, Campaign, first_capacity, lanes_for


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def solve(problem: Problem, start: Start, tolerance: float) -> Solved:
    """Optimise. Under jit and vmap there is one attempt, since retries are chosen in Python."""
    if is_traced((problem, start)) or is_staging():
        return _solve_staged(problem, start, tolerance)
    return Campaign.solve_one(problem, start, tolerance)


@solve.defjvp
def _solve_jvp(tolerance: float, primals: Any, tangents: Any) -> tuple[Solved, Solved]:
    problem, start = _first_order_only(primals)
    solved = solve(problem, start, tolerance)
    change = run_tangent(problem, start.grid, solved.optimum, tangents[0])
    # Away from an optimum the implicit function theorem says nothing.
    meaningful = jnp.where(solved.code == Status.OPTIMAL, 1.0, jnp.nan)
    change = jax.tree.map(lambda x: x if x.dtype == jax.dtypes.float0 else x * meaningful, change)
    return solved, jax.tree.map(_no_change, solved)._replace(run=change)


def _no_change(value: Any) -> Any:
    is_float = jnp.issubdtype(value.dtype, jnp.floating)
    return jnp.zeros_like(value) if is_float else np.zeros(value.shape, jax.dtypes.float0)


@jax.custom_jvp
def _first_order_only(values: Any) -> Any:
    return values


@_first_order_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise InputError(
        "optimize has first derivatives only. For second ones, take differences of the gradient."
    )


@jax.jit
def _solve_staged(problem: Problem, start: Start, tolerance: float) -> Solved:
    limits = Limits(*jnp.array([tolerance, usual_accuracy(), ITERATIONS, PATIENT]))
    rows = jax.tree.map(lambda x: x[None], (problem, start, limits))
    return jax.tree.map(lambda x: x[0], _solve_rows(rows))


@jax.custom_batching.custom_vmap
def _solve_rows(rows: tuple[Problem, Start, Limits]) -> Solved:
    form, count = Transcription.of(rows[0]), count_rows(rows[1])
    capacity = first_capacity(rows[0], rows[1].controls.shape[1], roomy=True)
    size = min(count, lanes_for(count))
    layout = np.resize(np.arange(count), (-(-count // size), size))
    blocks = jax.tree.map(lambda x: x[layout], rows)
    solved = lax.map(lambda block: solve_block(form, capacity, *block), blocks)
    return jax.tree.map(lambda x: x.reshape(layout.size, *x.shape[2:])[:count], solved)


@_solve_rows.def_vmap
def _more_rows(size: int, batched: Any, rows: Any) -> tuple[Solved, Any]:
    """A mapped axis becomes more lanes of the solver, which is batched already."""
    rows = jax.tree.map(
        lambda x, mapped: x if mapped else jnp.broadcast_to(x, (size, *x.shape)), rows, batched[0]
    )
    count = rows[1].level.shape[1]
    solved = _solve_rows(jax.tree.map(lambda x: x.reshape(size * count, *x.shape[2:]), rows))
    solved = jax.tree.map(lambda x: x.reshape(size, count, *x.shape[1:]), solved)
    return solved, jax.tree.map(lambda _: True, solved)
