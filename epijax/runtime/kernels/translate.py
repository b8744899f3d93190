"""Translate a jaxpr into the text of one LLVM function.

Every function has the signature

    void entry(ptr arguments, ptr scratch, i64 mask, ptr subroutines)

`arguments` points to the address of each input and then of each output. They are interleaved,
except for inputs that all lanes share. Bit k of `mask` says whether lane k is active.
"""

import collections
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from . import array_rules, control_flow, elementwise, reductions
from .arrays import Array, Buffer, Memory, Storage
from .builder import BOOL, Builder, Scalar, Unsupported, check_dtype

# Evaluating an element recurses through all that is fused into it.
_MOST_FUSED = 100


class Translation(NamedTuple):
    text: str
    scratch: int  # bytes. A subroutine's own come after them.
    work: float  # about how many instructions a call executes


def translate(closed: Any, lanes: int, shared: Sequence[bool]) -> Translation:
    """Raises `Unsupported` for a jaxpr that is better left to XLA."""
    b = Builder(lanes)
    translator, jaxpr = _Translator(b), closed.jaxpr
    m, count = translator.memory, len(jaxpr.invars)
    if b.is_vector:
        b.emit(f"%bits = trunc i64 %mask to i{lanes}")
        b.mask = b.effect(f"bitcast i{lanes} %bits to {b.type(BOOL, True)}", BOOL, varying=True)

    def argument(k: int, variable: Any) -> Buffer:
        aval, pointer = variable.aval, _entry(b, "%arguments", k)
        check_dtype(aval.dtype)
        return Buffer(aval.shape, Storage(b, pointer, aval.dtype, k >= count or not shared[k]))

    buffers = [argument(k, v) for k, v in enumerate([*jaxpr.invars, *jaxpr.outvars])]
    if jaxpr.effects:
        raise Unsupported("its side effects")
    results = translator.run(control_flow.simplified(closed), list(map(m.settled, buffers[:count])))
    for buffer, result in zip(buffers[count:], results, strict=True):
        m.write(buffer, result)
    b.root.lines.insert(0, f"%beyond = getelementptr i8, ptr %scratch, i64 {m.size}")
    entry = b.function("void @entry(ptr %arguments, ptr %scratch, i64 %mask, ptr %subroutines)")
    return Translation("\n".join([*b.declarations.values(), entry]), m.size, b.work)


def _entry(b: Builder, table: str, k: int) -> str:
    place, pointer = b.name(), b.name()
    b.emit(f"{place} = getelementptr ptr, ptr {table}, i64 {k}\n{pointer} = load ptr, ptr {place}")
    return pointer


class _Translator:
    def __init__(self, builder: Builder) -> None:
        self.builder, self.memory = builder, Memory(builder)

    def run(self, closed: Any, inputs: Sequence[Array]) -> list[Array]:
        """The results of a jaxpr. An array is released at its last use, to be updated in place."""
        m, jaxpr = self.memory, getattr(closed, "jaxpr", closed)
        reads = [v for eqn in jaxpr.eqns for v in eqn.invars] + list(jaxpr.outvars)
        uses = collections.Counter(v for v in reads if not isinstance(v, Literal))
        values: dict[Any, Array] = {}

        def bind(variables: Sequence[Any], arrays: Sequence[Array]) -> None:
            for variable, x in zip(variables, arrays, strict=True):
                if count := uses.get(variable, 0):
                    x = values[variable] = m.cheap(x) if count > 1 or x.cost > _MOST_FUSED else x
                    x.hold(count)

        def read(variable: Any) -> Array:
            if isinstance(variable, Literal):
                return self._constant(variable.val, variable.aval)
            values[variable].release()
            return values[variable]

        consts = zip(getattr(closed, "consts", ()), jaxpr.constvars, strict=True)
        bind(jaxpr.constvars, [self._constant(value, v.aval) for value, v in consts])
        bind(jaxpr.invars, inputs)
        for eqn in jaxpr.eqns:
            found = self._apply(eqn, [read(v) for v in eqn.invars])
            bind(eqn.outvars, found if isinstance(found, list) else [found])
        return [read(v) for v in jaxpr.outvars]

    def _constant(self, value: Any, aval: Any) -> Array:
        check_dtype(aval.dtype)
        if isinstance(value, jax.core.Tracer):
            raise Unsupported("a traced value that it captures")
        return self.memory.constant(value, aval.dtype)

    def _apply(self, eqn: Any, operands: list[Array]) -> Array | list[Array]:
        name, outputs = eqn.primitive.name, [v.aval for v in eqn.outvars]
        if name in elementwise.RULES:
            return self._elementwise(
                name, elementwise.RULES[name], outputs[0], operands, eqn.params
            )
        if name == "threefry2x32":  # the builder shares what its two results have in common
            words = (lambda *x: elementwise.threefry(*x)[0], lambda *x: elementwise.threefry(*x)[1])
            return [self._elementwise(name, word, outputs[0], operands, {}) for word in words]
        if rule := array_rules.RULES.get(name) or reductions.RULES.get(name):
            return rule(self.memory, outputs[0], *operands, **eqn.params)
        if name in control_flow.RULES:
            return control_flow.RULES[name](self, outputs, *operands, **eqn.params)
        if name == "subroutine":
            return self._call(eqn.params["slot"], outputs, operands)
        raise Unsupported(f"the primitive {name}")

    def _elementwise(
        self, name: str, rule: Any, out: Any, operands: list[Array], parameters: Any
    ) -> Array:
        m = self.memory
        extra = [parameters[elementwise.PARAMETERS[name]]] if name in elementwise.PARAMETERS else []
        if name in ("mul", "pow") and any(x.dtype != out.dtype for x in operands):
            rule = functools.partial(_promoted, rule, out.dtype)
        if not out.shape:
            return m.scalar(rule(*(x.get(()) for x in operands), *extra))
        operands = [x if x.shape == out.shape else m.cheap(x) for x in operands]

        def element(x: Array, index: Any) -> Scalar:
            if x.shape == out.shape:
                return x.get(index)
            return x.get(tuple(k if n > 1 else 0 for k, n in zip(index, x.shape, strict=False)))

        def get(index: Any) -> Scalar:
            return rule(*(element(x, index) for x in operands), *extra)

        return m.build(out.shape, out.dtype, get, operands, elementwise.COSTS.get(name, 1))

    def _call(self, slot: int, outputs: list[Any], operands: list[Array]) -> list[Array]:
        """Call the function that is linked into a `slot` of the table of subroutines."""
        b, m = self.builder, self.memory
        results = [m.allocate(aval.shape, aval.dtype) for aval in outputs]
        buffers, table = [*map(m.in_memory, operands), *results], b.name()
        b.root.lines.insert(0, f"{table} = alloca ptr, i32 {len(buffers)}")
        # Every address is fixed for the whole call of this function.
        with b.hoisted([]):
            for k, buffer in enumerate(buffers):
                b.emit(f"{(place := b.name())} = getelementptr ptr, ptr {table}, i64 {k}")
                b.emit(f"store ptr {buffer.storage.pointer}, ptr {place}")
            function = _entry(b, "%subroutines", slot)
        mask = "1"
        if b.is_vector:
            b.emit(f"{(bits := b.name())} = bitcast {b.widen(b.mask)} to i{b.lanes}")
            b.emit(f"{(mask := b.name())} = zext i{b.lanes} {bits} to i64")
        b.emit(f"call void {function}(ptr {table}, ptr %beyond, i64 {mask}, ptr null)")
        b.work += 1000 * b.region.trips
        return list(map(m.settled, results))


def _promoted(rule: Any, dtype: np.dtype, *operands: Scalar) -> Scalar:
    return rule(*(x.builder.convert(x, dtype) for x in operands))
