"""Reverse-mode derivatives for loops whose length is not known in advance.

JAX cannot run a `while_loop` backwards. So the Jacobian is built in forward mode, and only the
product with it is transposed. This is a primitive because `scan` drops a `custom_jvp` rule once
it has been differentiated, which would break `grad` of `grad`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..configuration import is_traced
from ..declaration.model import total
from .lanes import in_lanes

_Flat = Callable[..., Sequence[Array]]

_any_mode = Primitive("any_mode")
_any_mode.multiple_results = True


def call_any_mode(compute: Callable[[Any, bool], Any], inputs: Any) -> Any:
    """`compute(inputs, False)`, differentiable in every mode and to any order.

    It must return a pytree of floats, and needs forward-mode derivatives only. Those are taken
    of `compute(inputs, True)`, which may spend more on making them accurate.
    """
    leaves, structure = jax.tree.flatten(inputs)

    def flat(differentiated: bool, *values: Array) -> Any:
        return compute(jax.tree.unflatten(structure, values[: len(leaves)]), differentiated)

    traced, shapes = jax.make_jaxpr(functools.partial(flat, False), return_shape=True)(*leaves)
    jaxpr, count = traced.jaxpr, len(leaves)
    function = jax.jit(lambda *values: jax.core.eval_jaxpr(jaxpr, values[count:], *values[:count]))
    careful = jax.jit(lambda *values: jax.tree.leaves(flat(True, *values)))
    if is_traced(traced.consts):  # a user's function holds a tracer, which will be gone by then
        careful = function
    outputs = _any_mode.bind(*leaves, *traced.consts, function=function, careful=careful, axes=0)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _apply(*values: Array, function: _Flat, careful: _Flat, axes: int) -> Sequence[Array]:
    if not axes:
        return function(*values)
    lead = values[0].shape[:axes]
    rows = (value.reshape(math.prod(lead), *value.shape[axes:]) for value in values)
    return [x.reshape(*lead, *x.shape[1:]) for x in in_lanes(function)(*rows)]


def _shapes(*values: Any, function: _Flat, careful: _Flat, axes: int) -> list[Any]:
    own = (jax.ShapeDtypeStruct(v.shape[axes:], v.dtype, weak_type=v.weak_type) for v in values)
    lead = values[0].shape[:axes]
    return [jax.core.ShapedArray(lead + x.shape, x.dtype) for x in jax.eval_shape(function, *own)]


def _batch(values: Sequence[Array], dims: Sequence[Any], axes: int, **functions: _Flat) -> Any:
    size = next(v.shape[dim] for v, dim in zip(values, dims, strict=True) if dim is not None)
    values = [batching.bdim_at_front(v, dim, size) for v, dim in zip(values, dims, strict=True)]
    outputs = _any_mode.bind(*values, axes=axes + 1, **functions)
    return outputs, [0] * len(outputs)


def _jvp(
    values: Sequence[Array], changes: Sequence[Any], function: _Flat, careful: _Flat, axes: int
) -> Any:
    moving = [k for k, change in enumerate(changes) if not isinstance(change, ad.Zero)]

    def jacobian_of(*inputs: Array) -> list[Array]:
        def of_moving(*swapped: Array) -> Sequence[Array]:
            chosen = dict(zip(moving, swapped, strict=True))
            return careful(*(chosen.get(k, value) for k, value in enumerate(inputs)))

        jacobian = jax.jacfwd(of_moving, tuple(range(len(moving))))(*(inputs[k] for k in moving))
        return [block for row in jacobian for block in row]

    # The two are apart, so that a checkpoint can leave the Jacobian to the backward pass.
    outputs = _any_mode.bind(*values, function=careful, careful=careful, axes=axes)
    slopes = jax.jit(jacobian_of)
    blocks = iter(_any_mode.bind(*values, function=slopes, careful=slopes, axes=axes))
    tangents = [total(_contract(next(blocks), changes[k], axes) for k in moving) for _ in outputs]
    return outputs, tangents


def _contract(block: Array, change: Array, axes: int) -> Array:
    """A block of the Jacobian times a tangent, both with `axes` batch axes in front."""
    inner = change.ndim - axes
    product = block * jnp.expand_dims(change, tuple(range(axes, block.ndim - inner)))
    return jnp.sum(product, tuple(range(block.ndim - inner, block.ndim))) if inner else product


_any_mode.def_impl(_apply)
_any_mode.def_abstract_eval(_shapes)
mlir.register_lowering(_any_mode, mlir.lower_fun(_apply, multiple_results=True))
batching.primitive_batchers[_any_mode] = _batch
ad.primitive_jvps[_any_mode] = _jvp
