"""JAX's primitives that rearrange, index and reduce arrays, each as a rule for one element."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from .arrays import Array, Buffer, Index, Memory, Registers, as_index, clip, flatten, is_small
from .builder import BOOL, I64, Unsupported, Value
from .elementwise import maximum, minimum, sorts_before

# A rule takes the memory, the type of its first result, its operands and its parameters.
RULES: dict[str, Callable[..., Array | list[Array]]] = {}

# Beyond this many multiplications, XLA's matrix routines outweigh what fusing saves.
_LARGEST_PRODUCT = 2**17
_ACCUMULATORS = 4
_LONGEST_SORT = 2**14


def _rule(*names: str) -> Callable[[Any], Any]:
    def register(function: Any) -> Any:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def view(m: Memory, x: Array, shape: Sequence[int], source: Callable[[Index], Any]) -> Array:
    """The array whose element at an index is that of `x` at `source(index)`."""
    return m.build(tuple(map(int, shape)), x.dtype, lambda k: x.get(tuple(source(k))), [x])


def row(m: Memory, x: Array, k: Any) -> Array:
    return view(m, x, x.shape[1:], lambda index: (k, *index))


def _with(index: Index, axis: int, k: Any) -> Index:
    return (*index[:axis], k, *index[axis + 1 :])


def _merged(rank: int, axes: Sequence[int], own: Index, others: Index) -> Index:
    """An index with `own` on the given axes, and the `others` in order on the rest."""
    placed, rest = dict(zip(axes, own, strict=True)), iter(others)
    return tuple(placed[axis] if axis in placed else next(rest) for axis in range(rank))


@_rule("copy", "stop_gradient", "name")
def _same(m: Memory, out: Any, x: Array, **_: Any) -> Array:
    return x


@_rule("empty")
def _empty(m: Memory, out: Any, **_: Any) -> Array:
    if is_small(out.shape):
        return m.constant(np.zeros(out.shape), out.dtype)
    return m.allocate(out.shape, out.dtype)


@_rule("iota")
def _iota(m: Memory, out: Any, *, dimension: int, **_: Any) -> Array:
    b = m.builder

    def get(index: Index) -> Value:
        k = index[dimension]
        return b.convert(k, out.dtype) if isinstance(k, Value) else b.constant(k, out.dtype)

    return m.build(out.shape, out.dtype, get)


@_rule("unit_vectors")
def _unit_vectors(m: Memory, out: Any, **_: Any) -> Array:
    b = m.builder
    one, zero = b.constant(1, out.dtype), b.structural_zero(out.dtype)

    def get(index: Index) -> Value:
        apart = index[0] - index[1]
        return b.select(apart.equals(0) if isinstance(apart, Value) else apart == 0, one, zero)

    return m.build(out.shape, out.dtype, get)


@_rule("shared_bound")
def _shared_bound(m: Memory, out: Any, count: Array) -> Array:
    b, own = m.builder, count.get(())
    return m.scalar(b.across_lanes("smax", b.select(b.mask, own, 0)) if own.varying else own)


@_rule("broadcast_in_dim")
def _broadcast(m: Memory, out: Any, x: Array, *, broadcast_dimensions: Any, **_: Any) -> Array:
    axes = list(zip(broadcast_dimensions, x.shape, strict=True))
    x = m.cheap(x) if out.size > x.size else x
    return view(m, x, out.shape, lambda k: (k[axis] if size > 1 else 0 for axis, size in axes))


@_rule("reshape", "squeeze")
def _reshape(m: Memory, out: Any, x: Array, **parameters: Any) -> Array:
    if "new_sizes" in parameters and (order := parameters["dimensions"]) is not None:
        x = _transpose(m, None, x, permutation=order)
    if isinstance(x, Registers) and is_small(out.shape):
        return Registers(m, out.shape, x.dtype, x.values)
    if isinstance(x, Buffer) and not is_small(out.shape):
        return Buffer(out.shape, x.storage)
    strides = [math.prod(x.shape[axis + 1 :]) for axis in range(len(x.shape))]

    def source(index: Index) -> Index:
        flat = flatten(index, out.shape)
        return tuple(0 if n == 1 else flat // s % n for s, n in zip(strides, x.shape, strict=True))

    def same_axes(index: Index) -> Index:
        kept = (k for k, n in zip(index, out.shape, strict=True) if n != 1)
        return tuple(0 if n == 1 else next(kept) for n in x.shape)

    alike = [n for n in x.shape if n != 1] == [n for n in out.shape if n != 1]
    return view(m, x, out.shape, same_axes if alike else source)


@_rule("transpose")
def _transpose(m: Memory, out: Any, x: Array, *, permutation: Any) -> Array:
    inverse = np.argsort(permutation)
    return view(m, x, [x.shape[a] for a in permutation], lambda k: (k[a] for a in inverse))


@_rule("rev")
def _reverse(m: Memory, out: Any, x: Array, *, dimensions: Any) -> Array:
    def source(index: Index) -> Any:
        return (x.shape[a] - 1 - k if a in dimensions else k for a, k in enumerate(index))

    return view(m, x, x.shape, source)


@_rule("tile")
def _tile(m: Memory, out: Any, x: Array, **_: Any) -> Array:
    return view(m, m.cheap(x), out.shape, lambda index: map(operator.mod, index, x.shape))


@_rule("slice")
def _slice(m: Memory, out: Any, x: Array, *, start_indices: Any, strides: Any, **_: Any) -> Array:
    axes = [
        (int(a), int(s))
        for a, s in zip(start_indices, strides or itertools.repeat(1), strict=False)
    ]
    return view(m, x, out.shape, lambda i: (k * s + a for k, (a, s) in zip(i, axes, strict=True)))


@_rule("split")
def _split(m: Memory, out: Any, x: Array, *, sizes: Any, axis: int) -> list[Array]:
    def part(first: int, size: int) -> Array:
        shape = _with(x.shape, axis, size)
        return view(m, x, shape, lambda index: _with(index, axis, index[axis] + int(first)))

    return list(map(part, np.cumsum([0, *sizes]), sizes))


@_rule("unstack")
def _unstack(m: Memory, out: Any, x: Array, *, axis: int) -> list[Array]:
    rank = len(x.shape)
    return [
        view(m, x, out.shape, functools.partial(_merged, rank, [axis], (k,)))
        for k in range(x.shape[axis])
    ]


def _blank(m: Memory, out: Any) -> Buffer | Registers:
    if not is_small(out.shape):
        return m.allocate(out.shape, out.dtype)
    return Registers(m, out.shape, out.dtype, [m.builder.constant(0, out.dtype)] * out.size)


@_rule("concatenate")
def _concatenate(m: Memory, out: Any, *parts: Array, dimension: int) -> Array:
    whole, first = _blank(m, out), 0
    for part in parts:
        m.write(whole, part, _with((0,) * out.ndim, dimension, first))
        first += part.shape[dimension]
    return whole


@_rule("stack")
def _stack(m: Memory, out: Any, *parts: Array, axis: int) -> Array:
    shape = _with(out.shape, axis, 1)
    slabs = (view(m, x, shape, lambda k: (*k[:axis], *k[axis + 1 :])) for x in parts)
    return _concatenate(m, out, *slabs, dimension=axis)


@_rule("pad")
def _pad(m: Memory, out: Any, x: Array, padding: Array, *, padding_config: Any) -> Array:
    def get(index: Index) -> Value:
        inside, source = m.builder.constant(x.size > 0, BOOL), []
        for k, (low, high, gap), size in zip(index, padding_config, x.shape, strict=True):
            if low or high or gap:
                k, stride = k - int(low), int(gap) + 1
                inside = inside & (k >= 0) & (k <= (size - 1) * stride) & (k % stride <= 0)
                k = clip(k // stride, 0, size - 1)
            source.append(k)
        if inside.constant is not None and not inside.constant:
            return padding.get(())
        return m.builder.select(inside, x.get(tuple(source)), padding.get(()))

    return m.build(out.shape, out.dtype, get, [x], cost=3)


def _corner(x: Array, sizes: Sequence[int], starts: Sequence[Array]) -> Index:
    """As in XLA, a window is moved until it lies within the array."""
    limits = zip(starts, x.shape, sizes, strict=True)
    return tuple(clip(as_index(k.get(())), 0, whole - size) for k, whole, size in limits)


@_rule("dynamic_slice")
def _dynamic_slice(m: Memory, out: Any, x: Array, *starts: Array, **_: Any) -> Array:
    corner = _corner(x, out.shape, starts)
    return view(m, x, out.shape, lambda index: map(operator.add, corner, index))


def _changeable(m: Memory, x: Array, *others: Array) -> list[Any]:
    """`x` in a form that can be changed, and the `others` in one that this does not affect."""
    if isinstance(x, Registers) and all(is_small(other.shape) for other in others):
        return [Registers(m, x.shape, x.dtype, list(x.values)), *others]
    apart = [m.copied(other) if x.sources & other.sources else other for other in others]
    return [m.writable(x), *apart]


@_rule("dynamic_update_slice")
def _dynamic_update_slice(m: Memory, out: Any, x: Array, update: Array, *starts: Array) -> Array:
    target, update = _changeable(m, x, update)
    m.write(target, update, _corner(x, update.shape, starts))
    return target


def _window(
    x: Array, indices: Array, batch: Index, axes: Any, batching: Any, sizes: Any, b: Any
) -> tuple[list[Any], Value]:
    """For a gather or a scatter: the corner of one window, and whether it had to be moved."""
    corner: list[Any] = [0] * len(x.shape)
    inside = b.constant(True, BOOL)
    for k, axis in enumerate(axes):
        start, last = as_index(indices.get((*batch, k))), x.shape[axis] - sizes[axis]
        corner[axis], inside = clip(start, 0, last), inside & (start >= 0) & (start <= last)
    for axis, own in batching:
        corner[axis] = batch[own]
    return corner, inside


@_rule("gather")
def _gather(m: Memory, out: Any, x: Array, indices: Array, **p: Any) -> Array:
    d, b, x = p["dimension_numbers"], m.builder, m.cheap(x)
    batching = list(zip(d.operand_batching_dims, d.start_indices_batching_dims, strict=True))
    dropped = (*d.collapsed_slice_dims, *d.operand_batching_dims)
    kept = [axis for axis in range(len(x.shape)) if axis not in dropped]

    def get(index: Index) -> Value:
        batch = tuple(k for axis, k in enumerate(index) if axis not in d.offset_dims)
        place, inside = _window(x, indices, batch, d.start_index_map, batching, p["slice_sizes"], b)
        for axis, own in zip(kept, d.offset_dims, strict=True):
            place[axis] += index[own]
        found = x.get(tuple(place))
        fills = p["mode"] == GatherScatterMode.FILL_OR_DROP
        return b.select(inside, found, p["fill_value"]) if fills else found

    return m.build(out.shape, out.dtype, get, [x, indices], cost=4)


def _scatter(
    combine: Any, m: Memory, out: Any, x: Array, indices: Array, new: Array, **p: Any
) -> Any:
    d, (target, indices, new) = p["dimension_numbers"], _changeable(m, x, indices, new)
    batching = list(zip(d.operand_batching_dims, d.scatter_indices_batching_dims, strict=True))
    dropped = (*d.inserted_window_dims, *d.operand_batching_dims)
    kept = [axis for axis in range(len(x.shape)) if axis not in dropped]
    window = dict(zip(kept, d.update_window_dims, strict=True))
    sizes = [new.shape[window[axis]] if axis in window else 1 for axis in range(len(x.shape))]

    def put(index: Index) -> None:
        batch = tuple(k for axis, k in enumerate(index) if axis not in d.update_window_dims)
        axes = d.scatter_dims_to_operand_dims
        corner, inside = _window(x, indices, batch, axes, batching, sizes, m.builder)
        place = tuple(k + index[window[a]] if a in window else k for a, k in enumerate(corner))
        value = combine(target.get(place), new.get(index)) if combine else new.get(index)
        target.set(place, value, p["mode"] == GatherScatterMode.CLIP or inside)

    if p["update_jaxpr"] is not None and not combine and p["update_jaxpr"].eqns:
        raise Unsupported("a scatter that applies a function")
    if x.size:
        m.for_each(new.shape, put, cost=8)
    return m.settled(target) if isinstance(target, Buffer) else target


def _identity(combine: Any, dtype: np.dtype) -> Any:
    if combine not in (maximum, minimum):
        return int(combine in (operator.mul, operator.and_))
    if dtype.kind in "iu":
        return np.iinfo(dtype).min if combine is maximum else np.iinfo(dtype).max
    return combine is minimum if dtype == BOOL else -np.inf if combine is maximum else np.inf


def _computed(m: Memory, out: Any, get: Callable[[Index], Value]) -> Array:
    """For elements that take a loop each, and so are not left for later."""
    found = m.build(out.shape, out.dtype, get, cost=100)
    return found if isinstance(found, Registers) else m.copied(found)


def _accumulate(m: Memory, combine: Any, shape: Any, dtype: Any, term: Any) -> Value:
    if is_small(shape) and math.prod(shape):
        terms = list(map(term, np.ndindex(*shape)))
        # A sum in order absorbs its products. Anything else has less latency in pairs.
        while len(terms) > 2 and combine is not operator.add:
            terms = [*map(combine, terms[::2], terms[1::2]), *terms[len(terms) // 2 * 2 :]]
        return functools.reduce(combine, terms)
    first = m.builder.constant(_identity(combine, dtype), dtype)
    if len(shape) != 1:
        return m.fold(shape, lambda index, carry: [combine(carry[0], term(index))], [first])[0]

    # Several partial results, so that no addition waits for the one before.
    def step(k: Value, partial: list[Value]) -> list[Value]:
        return [combine(x, term((k * _ACCUMULATORS + own,))) for own, x in enumerate(partial)]

    rounds = shape[0] // _ACCUMULATORS
    partial = m.builder.repeat(rounds, step, [first] * _ACCUMULATORS) if rounds else [first]
    rest = (term((k,)) for k in range(rounds * _ACCUMULATORS, shape[0]))
    return functools.reduce(combine, [*partial, *rest])


def _reduce(combine: Any, m: Memory, out: Any, x: Array, *, axes: Any, **_: Any) -> Array:
    shape, rank = tuple(x.shape[axis] for axis in axes), len(x.shape)
    if combine is operator.and_ and x.dtype != BOOL:
        raise Unsupported("a bitwise reduction")

    def get(index: Index) -> Value:
        return _accumulate(
            m, combine, shape, x.dtype, lambda k: x.get(_merged(rank, axes, k, index))
        )

    return _computed(m, out, get)


def _arg_extreme(beats: Any, m: Memory, out: Any, x: Array, *, axes: Any, **_: Any) -> Array:
    """The first of the best, where NaN beats every number."""
    b, rank = m.builder, len(x.shape)

    def get(index: Index) -> Value:
        def step(k: Index, best: list[Value]) -> list[Value]:
            new, old = x.get(_merged(rank, axes, k, index)), best[0]
            better = beats(new, old) | (new.differs(new) & old.equals(old))
            return [b.select(better, new, old), b.select(better, k[0], best[1])]

        first = [x.get(_merged(rank, axes, (0,), index)), b.constant(0, I64)]
        return b.convert(m.fold((x.shape[axes[0]],), step, first)[1], out.dtype)

    return _computed(m, out, get)


def _cumulative(combine: Any, m: Memory, out: Any, x: Array, *, axis: int, reverse: bool) -> Array:
    whole, length = _blank(m, out), x.shape[axis]

    def line(index: Index) -> None:
        def step(k: Index, carry: list[Value]) -> list[Value]:
            place = _with(index, axis, length - 1 - k[0] if reverse else k[0])
            whole.set(place, total := combine(carry[0], x.get(place)))
            return [total]

        m.fold((length,), step, [m.builder.constant(_identity(combine, x.dtype), x.dtype)])

    m.for_each(_with(x.shape, axis, 1), line, cost=100)
    return whole


@_rule("dot_general")
def _dot(m: Memory, out: Any, x: Array, y: Array, *, dimension_numbers: Any, **_: Any) -> Array:
    (x_sum, y_sum), (x_batch, y_batch) = dimension_numbers
    shape, batch = tuple(x.shape[axis] for axis in x_sum), len(x_batch)
    if out.size * math.prod(shape) > _LARGEST_PRODUCT or out.dtype == BOOL:
        raise Unsupported(f"a product of arrays of shapes {x.shape} and {y.shape}")
    x, y, middle = m.cheap(x), m.cheap(y), len(x.shape) - len(x_sum)

    def get(index: Index) -> Value:
        def term(k: Index) -> Value:
            own = (*index[:batch], *k)
            left = x.get(_merged(len(x.shape), (*x_batch, *x_sum), own, index[batch:middle]))
            right = y.get(_merged(len(y.shape), (*y_batch, *y_sum), own, index[middle:]))
            return m.builder.convert(left, out.dtype) * m.builder.convert(right, out.dtype)

        return _accumulate(m, operator.add, shape, out.dtype, term)

    return _computed(m, out, get)


@_rule("sort")
def _sort(m: Memory, out: Any, *operands: Array, dimension: int, num_keys: int, **_: Any) -> Any:
    """An element's place is the number of those before it: quadratic, but alike in every lane."""
    b, keys, length = m.builder, m.cheap(operands[0]), out.shape[dimension]
    if num_keys != 1 or length > _LONGEST_SORT:
        raise Unsupported("a long sort, or one on several keys")
    results = [m.allocate(x.shape, x.dtype) for x in operands]

    def place(index: Index) -> None:
        own = keys.get(index)

        def count(k: Value, before: list[Value]) -> list[Value]:
            other = keys.get(_with(index, dimension, k))
            tied = ~sorts_before(own, other) & (k < index[dimension])
            return [before[0] + b.convert(sorts_before(other, own) | tied, I64)]

        [rank] = b.repeat(length, count, [b.constant(0, I64)])
        for result, x in zip(results, operands, strict=True):
            result.set(_with(index, dimension, rank), x.get(index))

    m.for_each(out.shape, place, cost=100)
    return [m.settled(result) for result in results]


_COMBINE = {"max": maximum, "min": minimum, "sum": operator.add, "prod": operator.mul}
_SCATTERS = {"": None, "-add": operator.add, "-sub": operator.sub, "-mul": operator.mul}
RULES |= {f"cum{name}": functools.partial(_cumulative, f) for name, f in _COMBINE.items()}
RULES |= {
    f"reduce_{name}": functools.partial(_reduce, f)
    for name, f in (_COMBINE | {"and": operator.and_, "or": operator.or_}).items()
}
RULES |= {
    f"scatter{name}": functools.partial(_scatter, f)
    for name, f in (_SCATTERS | {"-max": maximum, "-min": minimum}).items()
}
RULES["argmax"] = functools.partial(_arg_extreme, operator.gt)
RULES["argmin"] = functools.partial(_arg_extreme, operator.lt)
