"""JAX's elementwise primitives on one scalar, with XLA's results for NaN and other edge cases."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from . import vector_math
from .builder import BOOL, F64, Scalar, Unsupported

_IN_C = "exp exp2 expm1 log log1p pow sin cos tan asin acos atan atan2 sinh cosh tanh"
_IN_C += " asinh acosh atanh cbrt erf erfc lgamma"


def _extreme(beats: Callable[[Scalar, Scalar], Scalar], a: Scalar, b: Scalar) -> Scalar:
    """NaN in either gives NaN."""
    if b.constant is not None:
        a, b = b, a
    found = a.builder.select(beats(a, b), a, b)
    return a.builder.select(a.differs(a), a, found) if a.dtype.kind == "f" else found


maximum = functools.partial(_extreme, operator.gt)
minimum = functools.partial(_extreme, operator.lt)


def _in_double(name: str) -> Callable[..., Scalar]:
    def apply(*operands: Scalar) -> Scalar:
        b = operands[0].builder
        found = vector_math.evaluate(name, *(b.convert(x, F64) for x in operands))
        return b.convert(found, operands[0].dtype)

    return apply


def _divide(name: str, a: Scalar, b: Scalar) -> Scalar:
    """Integer division never traps: x / 0 is -1, and x % 0 is x."""
    builder = a.builder
    if a.dtype.kind == "f":
        return builder.arithmetic(name, a, b)
    negates = b.equals(-1) if a.dtype.kind == "i" else builder.constant(False, BOOL)
    found = builder.arithmetic(name, a, builder.select(b.equals(0) | negates, 1, b))
    if name == "rem":
        return builder.select(b.equals(0), a, found)
    return builder.select(b.equals(0), ~builder.like(0, a), builder.select(negates, -a, found))


def _shift(name: str, kind: str, a: Scalar, b: Scalar) -> Scalar:
    builder, bits = a.builder, 8 * a.dtype.itemsize
    dtype = np.dtype(f"{kind}{a.dtype.itemsize}")
    fits = (b >= 0) & (b < bits)
    by = builder.convert(builder.select(fits, b, bits - 1), dtype)
    found = builder.convert(builder.arithmetic(name, builder.convert(a, dtype), by), a.dtype)
    return found if kind == "i" else builder.select(fits, found, 0)


def _integer_pow(x: Scalar, y: int) -> Scalar:
    if y < 0:
        return 1 / _integer_pow(x, -y)
    if y < 2:
        return x if y else x.builder.like(1, x)
    half = _integer_pow(x, y // 2)
    return half * half * x if y % 2 else half * half


def select_n(which: Scalar, *cases: Scalar) -> Scalar:
    found = cases[0]
    for k, case in enumerate(cases[1:], 1):
        found = which.builder.select(which if which.dtype == BOOL else which >= k, case, found)
    return found


def _sign(x: Scalar) -> Scalar:
    select = x.builder.select
    return select(x > 0, 1, x if x.dtype.kind == "u" else select(x < 0, -1, x))


def _bitcast(x: Scalar, new_dtype: Any) -> Scalar:
    dtype = np.dtype(new_dtype)
    if dtype.itemsize != x.dtype.itemsize:
        raise Unsupported("a bitcast that changes the width")
    same_kind = "f" not in (dtype.kind, x.dtype.kind)
    return x.builder.convert(x, dtype) if same_kind else x.builder.bitcast(x, dtype)


def sorts_before(a: Scalar, b: Scalar) -> Scalar:
    """The order of a sort, in which NaN comes last."""
    return (a < b) | (a.equals(a) & b.differs(b)) if a.dtype.kind == "f" else a < b


def _digamma(x: Scalar) -> Scalar:
    """By reflection to x >= 1/2, recurrence to x >= 10, and Stirling's series."""
    b, wide = x.builder, x.builder.convert(x, F64)
    y = b.select(wide < 0.5, 1 - wide, wide)
    found = (
        vector_math.evaluate("log", y + 10) - 0.5 / (y + 10) - sum(1 / (y + k) for k in range(10))
    )
    inverse = 1 / ((y + 10) * (y + 10))
    terms = (-691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12)
    found -= functools.reduce(lambda total, c: (total + c) * inverse, terms, inverse / 12)
    angle = (wide - b.intrinsic("roundeven", wide)) * math.pi
    turn = vector_math.evaluate("cos", angle) / vector_math.evaluate("sin", angle)
    reflected = b.select(angle.equals(0), math.nan, found - turn * math.pi)
    return b.convert(b.select(wide < 0.5, reflected, found), x.dtype)


def threefry(key: Scalar, other_key: Scalar, x: Scalar, y: Scalar) -> tuple[Scalar, Scalar]:
    """JAX's generator of random bits: Threefry-2x32, in 20 rounds."""
    keys = (key, other_key, key ^ other_key ^ 0x1BD11BDA)
    x, y = x + key, y + other_key
    for k in range(1, 6):
        for turn in (13, 15, 26, 6) if k % 2 else (17, 29, 16, 24):
            x = x + y
            y = ((y << turn) | (y >> 32 - turn)) ^ x
        x, y = x + keys[k % 3], y + (keys[(k + 1) % 3] + k)
    return x, y


def _intrinsic(name: str) -> Callable[[Scalar], Scalar]:
    return lambda x: x.builder.intrinsic(name, x)


# A rule takes the operands, and then those of the primitive's parameters that PARAMETERS names.
RULES: dict[str, Callable[..., Scalar]] = {
    **{name: _in_double(name) for name in _IN_C.split()},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")},
    **{name: _intrinsic(name) for name in ("sqrt", "floor", "ceil")},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "eq": Scalar.equals,
    "ne": Scalar.differs,
    "lt_to": sorts_before,
    "le_to": lambda a, b: ~sorts_before(b, a),
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "div": functools.partial(_divide, "div"),
    "rem": functools.partial(_divide, "rem"),
    "shift_left": functools.partial(_shift, "shl", "u"),
    "shift_right_logical": functools.partial(_shift, "shr", "u"),
    "shift_right_arithmetic": functools.partial(_shift, "shr", "i"),
    "integer_pow": _integer_pow,
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / x.builder.intrinsic("sqrt", x),
    "logistic": lambda x: 1 / (1 + RULES["exp"](-x)),
    "digamma": _digamma,
    "sign": _sign,
    "round": lambda x, method: x.builder.intrinsic("roundeven" if method else "round", x),
    "is_finite": lambda x: abs(x) < math.inf,
    "select_n": select_n,
    "convert_element_type": lambda x, dtype: x.builder.convert(x, np.dtype(dtype)),
    "bitcast_convert_type": _bitcast,
}
PARAMETERS = {
    "integer_pow": "y",
    "round": "rounding_method",
    "convert_element_type": "new_dtype",
    "bitcast_convert_type": "new_dtype",
}
# About how many instructions each takes, where that is not one.
COSTS = dict.fromkeys([*_IN_C.split(), "logistic", "digamma"], 30) | {"div": 8, "sqrt": 8}
COSTS["threefry2x32"] = 80
