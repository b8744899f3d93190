"""Have a value computed once, however many results depend on it.

XLA's CPU compiler makes one loop for each result, and repeats in it all the cheap arithmetic that
leads there: a Runge-Kutta step is then computed about eight times over. It does not repeat a
`map`, so a `map` that changes nothing marks the values to store. An optimisation barrier would
not do, since it is dropped before loops are formed. Other devices fuse well by themselves.
"""

from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")

_once = Primitive("once")


def once(tree: T) -> T:
    """The same floats. Their derivatives, in either mode, are stored too."""
    return jax.tree.map(_once.bind, tree)


def _as_map(context: Any, value: Any) -> Any:
    (array,) = context.avals_in
    if array.size <= 1:
        return [value]
    kind = ir.RankedTensorType(value.type)
    operation = stablehlo.MapOp(kind, [value], ir.DenseI64ArrayAttr.get(list(range(kind.rank))))
    body = operation.computation.blocks.append(ir.RankedTensorType.get((), kind.element_type))
    with ir.InsertionPoint(body):
        # XLA would see through a plainer identity. LLVM sees through this one, which is exact.
        minus_one = mlir.ir_constant(np.array(-1, array.dtype))
        stablehlo.return_([stablehlo.multiply(stablehlo.negate(body.arguments[0]), minus_one)])
    return operation.results


_once.def_impl(lambda value: value)
_once.def_abstract_eval(lambda array: array)
mlir.register_lowering(_once, lambda context, value: [value])
mlir.register_lowering(_once, _as_map, platform="cpu")
batching.defvectorized(_once)
ad.deflinear2(_once, lambda change, _: [change if isinstance(change, ad.Zero) else once(change)])
