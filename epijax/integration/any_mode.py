"""Reverse-mode derivatives for loops whose length is not known in advance.

JAX cannot run a `while_loop` backwards. So the Jacobian is built in forward mode, and only the
product with it is transposed. This is a primitive because `scan` drops a `custom_jvp` rule once
it has been differentiated, which would break `grad` of `grad`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..declaration.model import total

_Flat = Callable[..., Sequence[Array]]

_any_mode = Primitive("any_mode")
_any_mode.multiple_results = True


def call_any_mode(compute: Callable[[], Any]) -> Any:
    """`compute()`, differentiable in every mode and to any order in all that it closes over.

    It must return a pytree of floats, and needs forward-mode derivatives only.
    """
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    jaxpr = traced.jaxpr
    function = jax.jit(lambda *closed_over: jax.core.eval_jaxpr(jaxpr, closed_over))
    outputs = _any_mode.bind(*traced.consts, function=function, axes=0)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _apply(*values: Array, function: _Flat, axes: int) -> Sequence[Array]:
    for _ in range(axes):
        function = jax.vmap(function)
    return function(*values)


def _shapes(*values: Any, **options: Any) -> list[Any]:
    shapes = jax.eval_shape(functools.partial(_apply, **options), *values)
    return [jax.core.ShapedArray(shape.shape, shape.dtype) for shape in shapes]


def _batch(values: Sequence[Array], dims: Sequence[Any], function: _Flat, axes: int) -> Any:
    size = next(v.shape[dim] for v, dim in zip(values, dims, strict=True) if dim is not None)
    values = [batching.bdim_at_front(v, dim, size) for v, dim in zip(values, dims, strict=True)]
    outputs = _any_mode.bind(*values, function=function, axes=axes + 1)
    return outputs, [0] * len(outputs)


def _jvp(values: Sequence[Array], changes: Sequence[Any], function: _Flat, axes: int) -> Any:
    moving = [k for k, change in enumerate(changes) if not isinstance(change, ad.Zero)]

    def with_jacobian(*inputs: Array) -> list[Array]:
        def of_moving(*swapped: Array) -> Sequence[Array]:
            chosen = dict(zip(moving, swapped, strict=True))
            return function(*(chosen.get(k, value) for k, value in enumerate(inputs)))

        outputs, jacobian = jax.jacfwd(
            lambda *swapped: (of_moving(*swapped),) * 2, tuple(range(len(moving))), has_aux=True
        )(*(inputs[k] for k in moving))[::-1]
        return [*outputs, *(block for row in jacobian for block in row)]

    found = _any_mode.bind(*values, function=jax.jit(with_jacobian), axes=axes)
    count = len(found) // (1 + len(moving))
    blocks = iter(found[count:])
    tangents = [
        total(_contract(next(blocks), changes[k], axes) for k in moving) for _ in range(count)
    ]
    return found[:count], tangents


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
