"""The JAX primitives of epijax.

`Program` makes a function one operation, whose derivatives and batches are such operations too.
So it can be run as a kernel under any transformation, and can have a reverse mode of its own
beside forward mode, which `jax.custom_vjp` does not allow.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir, partial_eval

Flags = tuple[bool, ...]
Flat = Callable[..., Sequence[Array]]
# (which inputs are wanted, the inputs, a cotangent or None for each output) -> their cotangents
Pullback = Callable[[Flags, Sequence[Array], Sequence[Any]], Sequence[Array]]
# (a program, its inputs, which of them are shared, the number of rows) -> its outputs, or None
Runner = Callable[["Program", Sequence[Array], Flags, int], Sequence[Array] | None]


def chosen(items: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    return [item for item, flag in zip(items, flags, strict=True) if flag]


def placed(items: Sequence[Any], flags: Sequence[bool], others: Sequence[Any]) -> list[Any]:
    """The `others`, with the `items` where the flags are set."""
    own = iter(items)
    return [next(own) if flag else other for flag, other in zip(flags, others, strict=True)]


class Program:
    """A function of arrays, traced when first needed.

    Args:
        function: Takes arrays of the types `inputs`, and gives a list of the types `outputs`.
        runner: Runs it on a CPU in place of XLA.
        differentiable: The function whose derivatives are taken, if that is another.
        pullback: Its reverse mode, if JAX cannot derive one. Derived programs then get theirs
            from the whole Jacobian.
    """

    def __init__(
        self,
        function: Flat,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        runner: Runner | None = None,
        differentiable: Flat | None = None,
        pullback: Pullback | None = None,
    ) -> None:
        self.function, self.runner, self._pullback = function, runner, pullback
        self.inputs, self.outputs = (
            [jax.core.ShapedArray(x.shape, x.dtype) for x in own] for own in (inputs, outputs)
        )
        self._differentiable = differentiable or (lambda *x: jaxpr_as_fun(self.jaxpr)(*x))
        self.floats = tuple(jnp.issubdtype(x.dtype, jnp.inexact) for x in self.outputs)
        # For a program of tangents: the one that it was derived from, and in which inputs.
        self.origin: tuple[Program, Flags] | None = None
        self.derived: dict[Any, Any] = {}

    @classmethod
    def trace(cls, function: Callable[..., Any], *arguments: Any, **options: Any) -> "Traced":
        """`function` of pytrees like `arguments`. Tracers that it captures are further inputs."""
        closed, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
        is_open = [isinstance(x, jax.core.Tracer) for x in closed.consts]
        captured, count = chosen(closed.consts, is_open), len(closed.in_avals)
        fixed = placed([None] * len(captured), is_open, closed.consts)

        def flat(*values: Array) -> Any:
            return jax.core.eval_jaxpr(
                closed.jaxpr, placed(values[count:], is_open, fixed), *values[:count]
            )

        if captured and "pullback" in options:  # they would be gone when it is traced again
            options = {"pullback": functools.partial(by_jacobian, flat)}
        program = cls(flat, [*closed.in_avals, *captured], closed.out_avals, **options)
        if not captured:
            program.jaxpr = closed
        return Traced(program, captured, jax.tree.structure(result))

    @functools.cached_property
    def jaxpr(self) -> Any:
        shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in self.inputs)
        with jax.core.eval_context():
            return jax.make_jaxpr(self.function)(*shapes)

    def __repr__(self) -> str:
        return f"Program({len(self.inputs)} inputs, {len(self.outputs)} outputs)"

    def _derive(self, key: Any, function: Flat, inputs: Any, outputs: Any) -> "Program":
        if key not in self.derived:
            pullback = self._pullback and functools.partial(by_jacobian, function)
            self.derived[key] = Program(function, inputs, outputs, self.runner, pullback=pullback)
        return self.derived[key]

    def tangents(self, moving: Flags) -> "Program":
        """From the inputs and the tangents of those `moving`, the tangent of each float output."""
        count = len(self.inputs)

        def function(*values: Array) -> Any:
            partial = _in_some(self._differentiable, values[:count], moving, self.floats)
            return jax.jvp(partial, chosen(values[:count], moving), list(values[count:]))[1]

        inputs = [*self.inputs, *chosen(self.inputs, moving)]
        derived = self._derive(("jvp", moving), function, inputs, chosen(self.outputs, self.floats))
        derived.origin = (self, moving)
        return derived

    def cotangents(self, wanted: Flags, given: Flags) -> "Program":
        """From the inputs and the `given` outputs' cotangents, those of the `wanted` inputs."""
        count = len(self.inputs)

        def function(*values: Array) -> Any:
            if self._pullback:
                each = placed(values[count:], given, [None] * len(given))
                return self._pullback(wanted, values[:count], each)
            partial = _in_some(self._differentiable, values[:count], wanted, given)
            return jax.vjp(partial, *chosen(values[:count], wanted))[1](list(values[count:]))

        inputs = [*self.inputs, *chosen(self.outputs, given)]
        return self._derive(("vjp", wanted, given), function, inputs, chosen(self.inputs, wanted))

    def pruned(self, used: Flags) -> "Program":
        """The same with only the `used` outputs."""
        if self.origin:  # whose reverse mode must still be found
            primal, moving = self.origin
            return primal.pruned(
                tuple(placed(used, primal.floats, [False] * len(primal.floats)))
            ).tangents(moving)

        def keep(function: Flat) -> Flat:
            return lambda *values: chosen(function(*values), used)

        def pullback(wanted: Flags, values: Sequence[Array], each: Sequence[Any]) -> Any:
            assert self._pullback
            return self._pullback(wanted, values, placed(each, used, [None] * len(used)))

        if ("dce", used) not in self.derived:
            self.derived["dce", used] = Program(
                keep(lambda *values: jaxpr_as_fun(self.jaxpr)(*values)),
                self.inputs,
                chosen(self.outputs, used),
                self.runner,
                keep(self._differentiable),
                self._pullback and pullback,
            )
        return self.derived["dce", used]


class Traced:
    """A program as a function of pytrees."""

    def __init__(self, program: Program, captured: list[Array], structure: Any) -> None:
        self.program, self.captured, self._structure = program, captured, structure

    def __call__(self, *arguments: Any) -> Any:
        leaves = [*jax.tree.leaves(arguments), *self.captured]
        return jax.tree.unflatten(
            self._structure, _program.bind(*leaves, program=self.program, axes=())
        )


def _in_some(function: Flat, values: Sequence[Array], inputs: Flags, outputs: Flags) -> Flat:
    """Some outputs of `function`, in some of its inputs. The others are held at their `values`."""
    return lambda *own: chosen(function(*placed(own, inputs, values)), outputs)


def by_jacobian(function: Flat, wanted: Flags, values: Sequence[Array], each: Sequence[Any]) -> Any:
    """A `Pullback` that needs forward mode only, and so takes loops of any length."""
    given = tuple(cotangent is not None for cotangent in each)
    partial = _in_some(function, values, wanted, given)

    point, unravel = ravel_pytree(chosen(values, wanted))

    def weighted(own: Array) -> Array:
        return sum(map(jnp.vdot, chosen(each, given), partial(*unravel(own))), jnp.zeros(()))

    # Unlike `jacfwd`, this allows a loop to batch its values along with their tangents.
    directions = jnp.eye(point.size, dtype=point.dtype)
    return unravel(jax.vmap(lambda v: jax.jvp(weighted, (point,), (v,))[1])(directions))


def with_any_derivative(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` in every mode and to any order, though it has forward mode only."""
    structure = jax.tree.structure(arguments)

    def flat(*leaves: Array) -> Any:
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    pullback = functools.partial(by_jacobian, flat)
    return Program.trace(function, *arguments, pullback=pullback)(*arguments)


# `axes` has an entry for each enclosing vmap, the outermost first: which inputs it maps.
_program = Primitive("program")
_program.multiple_results = True


def _batch_shape(shapes: Sequence[Any], axes: Sequence[Flags]) -> tuple[int, ...]:
    def size(level: int) -> int:
        k = axes[level].index(True)
        return shapes[k].shape[sum(outer[k] for outer in axes[:level])]

    return tuple(map(size, range(len(axes))))


@_program.def_abstract_eval
def _output_types(*inputs: Any, program: Program, axes: Sequence[Flags]) -> list[Any]:
    batch = _batch_shape(inputs, axes)
    return [jax.core.ShapedArray(batch + x.shape, x.dtype) for x in program.outputs]


def _by_xla(*values: Array, program: Program, axes: Sequence[Flags]) -> Sequence[Array]:
    function = jaxpr_as_fun(program.jaxpr)
    for mapped in reversed(axes):
        function = jax.vmap(function, tuple(0 if flag else None for flag in mapped))
    return function(*values)


def _on_cpu(*values: Array, program: Program, axes: Sequence[Flags]) -> Sequence[Array]:
    batch = _batch_shape(values, axes)
    if program.runner is None or not program.outputs or 0 in batch:
        return _by_xla(*values, program=program, axes=axes)
    shared = tuple(not any(mapped[k] for mapped in axes) for k in range(len(values)))

    def rows(k: int) -> Array:
        missing = [level for level, mapped in enumerate(axes) if not mapped[k]]
        shape = program.inputs[k].shape
        whole = jnp.broadcast_to(jnp.expand_dims(values[k], missing), batch + shape)
        return whole.reshape(math.prod(batch), *shape)

    inputs = [values[k] if own else rows(k) for k, own in enumerate(shared)]
    if (found := program.runner(program, inputs, shared, math.prod(batch))) is None:
        return _by_xla(*values, program=program, axes=axes)
    return [x.reshape(batch + x.shape[1:]) for x in found]


@_program.def_impl
def _run(*values: Array, program: Program, axes: Sequence[Flags]) -> Sequence[Array]:
    if ("jit", axes) not in program.derived:
        bind = functools.partial(_program.bind, program=program, axes=axes)
        program.derived["jit", axes] = jax.jit(bind)
    with jax.disable_jit(False):
        return program.derived["jit", axes](*values)


def _batch(values: Sequence[Array], dims: Sequence[Any], *, program: Program, axes: Any) -> Any:
    moved = [
        x if dim is None else jnp.moveaxis(x, dim, 0) for x, dim in zip(values, dims, strict=True)
    ]
    axes = (tuple(dim is not None for dim in dims), *axes)
    return _program.bind(*moved, program=program, axes=axes), [0] * len(program.outputs)


def _jvp(values: Sequence[Array], changes: Sequence[Any], *, program: Program, axes: Any) -> Any:
    moving = tuple(not isinstance(change, ad.Zero) for change in changes)
    # The values and the tangents are apart, so that JAX can tell what is linear.
    outputs = _program.bind(*values, program=program, axes=axes)
    tangents = _program.bind(
        *values,
        *chosen(changes, moving),
        program=program.tangents(moving),
        axes=tuple((*mapped, *chosen(mapped, moving)) for mapped in axes),
    )
    none = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in outputs]
    return outputs, placed(tangents, program.floats, none)


def _transpose(cotangents: Sequence[Any], *values: Any, program: Program, axes: Any) -> Any:
    linear = wanted = tuple(map(ad.is_undefined_primal, values))
    given = present = tuple(not isinstance(x, ad.Zero) for x in cotangents)
    if not any(given):
        return [None] * len(values)
    if program.origin and not any(linear[: len(program.origin[1])]):
        program, moving = program.origin
        count = len(moving)
        wanted = tuple(placed(linear[count:], moving, [False] * count))
        given = tuple(placed(present, program.floats, [False] * len(program.floats)))
        point, axes = values[:count], [mapped[:count] for mapped in axes]
    else:  # the derivative of a linear function is the same everywhere
        zeros = [jnp.zeros(x.aval.shape, x.aval.dtype) for x in chosen(values, linear)]
        point = tuple(placed(zeros, linear, values))
    found = _program.bind(
        *point,
        *chosen(cotangents, present),
        program=program.cotangents(wanted, given),
        axes=tuple((*mapped, *[True] * sum(given)) for mapped in axes),
    )
    summed = [
        x.sum([level for level, mapped in enumerate(axes) if not mapped[k]])
        for x, k in zip(found, np.flatnonzero(wanted), strict=True)
    ]
    return placed(summed, linear, [None] * len(values))


def _prune(used: Sequence[bool], *rest: Any) -> Any:
    """Outputs that nobody reads are not computed."""
    eqn = rest[-1]  # JAX 0.12 puts another argument before it
    if not any(used):
        return [False] * len(eqn.invars), None
    if not all(used):
        parameters = eqn.params | {"program": eqn.params["program"].pruned(tuple(used))}
        eqn = eqn.replace(outvars=chosen(eqn.outvars, used), params=parameters)
    return [True] * len(eqn.invars), eqn


mlir.register_lowering(_program, mlir.lower_fun(_by_xla))
mlir.register_lowering(_program, mlir.lower_fun(_on_cpu), platform="cpu")
batching.primitive_batchers[_program] = _batch
ad.primitive_jvps[_program] = _jvp
ad.primitive_transposes[_program] = _transpose
partial_eval.dce_rules[_program] = _prune


def _define(name: str, function: Callable[..., Array], result: Callable[..., Any]) -> Primitive:
    primitive = Primitive(name)
    primitive.def_impl(function)
    primitive.def_abstract_eval(result)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    return primitive


_shared_bound = _define("shared_bound", lambda count: count, lambda count: count)
batching.primitive_batchers[_shared_bound] = lambda counts, _: (
    shared_bound(jnp.max(counts[0], initial=0)),
    None,
)
_unit_vectors = _define(
    "unit_vectors",
    lambda size, dtype: jnp.eye(size, dtype=dtype),
    lambda size, dtype: jax.core.ShapedArray((size, size), dtype),
)


def shared_bound(count: Array) -> Array:
    """The largest `count` of the scenarios that run together.

    A loop of that length has one index for all of them, and so reads memory in whole rows.
    """
    return _shared_bound.bind(count)


def identity(size: int) -> Array:
    """The unit matrix. A kernel drops all products with its zeros, as JAX drops absent tangents."""
    return _unit_vectors.bind(size=size, dtype=jnp.result_type(float))


def each_direction(function: Callable[[Array], Any], size: int) -> Any:
    """`function` of each unit vector, stacked.

    A kernel does what the directions share once. It then loops over them, or writes them out and
    drops their zeros. XLA takes them as a batch.
    """
    basis = identity(size)
    return jax.vmap(Program.trace(function, jax.ShapeDtypeStruct((size,), basis.dtype)))(basis)
