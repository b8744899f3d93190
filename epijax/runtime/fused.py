"""`Fused`: a function of one scenario, run as a kernel where possible and otherwise by XLA."""

import dataclasses
import functools
import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from ..configuration import (
    cpu_cores,
    is_double,
    is_staging,
    is_traced,
    on_accelerator,
    uses_kernels,
)
from .blocks import block_size, count_rows, map_blocks, over_rows
from .kernels import target
from .kernels.builder import Unsupported
from .kernels.kernel import Kernel, Type, compile_jaxpr
from .kernels.linking import Signature, Variant, link
from .memo import Memo
from .memory import peak_bytes, rows_that_fit
from .primitives import Program, Traced
from .xla import compiled

T = TypeVar("T")

# A call of a kernel cannot be interrupted, so a long sweep is cut into calls of about this length.
_SECONDS_PER_CALL = 0.25
_INSTRUCTIONS_PER_SECOND = 1e9
# An accelerator takes about as long for this many scenarios as for one.
_NEARLY_FREE = 128

_log = logging.getLogger("epijax")
_kernels: Memo[tuple[Kernel, Any] | None] = Memo("linked kernels")
_traces: Memo[Traced] = Memo("traces")


@dataclasses.dataclass
class _BlockSizes:
    """The sizes of XLA's blocks, for one function and one type of inputs."""

    on_cpu: int
    on_accelerator: int
    row_bytes: Callable[[], int]
    limit: int = sys.maxsize  # lowered when a block runs out of memory
    used: set[int] = dataclasses.field(default_factory=set)

    def choose(self, count: int, wanted: int | None) -> int:
        if not on_accelerator():
            return min(wanted or block_size(count, self.on_cpu, self.on_accelerator), self.limit)
        if wanted:
            return min(wanted, self.limit, block_size(count, count, 2 * count + 1))
        largest = min(self.on_accelerator, rows_that_fit(self.row_bytes()), self.limit)
        size = block_size(count, self.on_cpu, largest)
        # Some padding takes less time than compiling again.
        roomy = min(max(2 * size, _NEARLY_FREE + 1), largest + 1)
        size = min((n for n in tuple(self.used) if size <= n < roomy), default=size)
        self.used.add(size)
        return size

    def shrink(self, size: int) -> None:
        self.limit = size


_block_sizes: Memo[_BlockSizes] = Memo("block sizes")


class Fused:
    """`function(*static, *arrays)`, where the first `static` arguments decide what is compiled.

    Call it for one scenario, under any of JAX's transformations, or `map` it over many.

    Args:
        blocks: The most scenarios that XLA takes at a time, on a CPU and on an accelerator. An
            accelerator takes fewer if its memory is too small.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        static: int = 0,
        blocks: tuple[int, int] = (128, 65536),
    ) -> None:
        self._function, self._static = function, static
        self._blocks = blocks
        self._by_xla = compiled(function, static)
        self._block_by_xla = compiled(self._over_rows, static=1)

    def __call__(self, *arguments: Any) -> Any:
        """The result for one scenario. If no argument is traced, its arrays may be NumPy's."""
        if not uses_kernels():
            return self._by_xla(*arguments)
        static, arrays = arguments[: self._static], arguments[self._static :]
        leaves, structure = jax.tree.flatten(arrays)
        inputs = Signature(structure, tuple(_type(x, 0) for x in leaves))
        if is_traced(leaves) or is_staging():
            return self._traced(static, inputs)(*arrays)
        if (linked := self._link(static, inputs, (True,) * len(leaves), 1)) is None:
            return self._by_xla(*arguments)
        kernel, result = linked
        kernel.run(kernel.laid_out(leaves), outputs := kernel.blank_outputs(1), range(1))
        return jax.tree.unflatten(result, [x[0, ...] for x in outputs])

    def map(
        self,
        *arguments: Any,
        shared: int = 0,
        block: int | None = None,
        among: int | None = None,
        seen: Callable[[Any], None] = lambda results: None,
    ) -> Any:
        """The results for many scenarios, in NumPy arrays.

        Args:
            arguments: The static ones, then `shared` ones, then those with a scenario axis first.
            block: How many scenarios a core or a device takes at a time.
            among: The size of the batch that these scenarios come from, so that XLA can reuse
                what it compiled for that.
            seen: Is shown the results of each block.
        """
        static, first = arguments[: self._static], self._static + shared
        common, rows = arguments[self._static : first], arguments[first:]
        leaves, structure = jax.tree.flatten((*common, *rows))
        count = len(jax.tree.leaves(common))
        flags = tuple(k < count for k in range(len(leaves)))
        inputs = Signature(structure, tuple(_type(x, k >= count) for k, x in enumerate(leaves)))
        linked = uses_kernels() and self._link(static, inputs, flags, target.host().lanes)
        if not linked:
            sizes = self._sizes(static, inputs)
            size = sizes.choose(among or count_rows(rows), block)
            run = functools.partial(self._block_by_xla, static, common)
            return map_blocks(run, rows, size, seen, sizes.shrink)
        kernel, result = linked
        outputs = kernel.blank_outputs(len(leaves[-1]))
        for done in _in_parts(kernel, kernel.laid_out(leaves), outputs, len(leaves[-1]), block):
            seen(jax.tree.unflatten(result, [x[done] for x in outputs]))
        return jax.tree.unflatten(result, outputs)

    def _over_rows(self, static: tuple[Any, ...], common: Any, rows: Any) -> Any:
        return over_rows(functools.partial(self._by_xla, *static, *common), *rows)

    def _sizes(self, static: tuple[Any, ...], inputs: Signature) -> _BlockSizes:
        @functools.cache
        def row_bytes() -> int:
            shapes = [jax.ShapeDtypeStruct(*x) for x in inputs.types]
            trace = jax.make_jaxpr(functools.partial(self._by_xla, *static))
            return peak_bytes(trace(*jax.tree.unflatten(inputs.structure, shapes)).jaxpr)

        key = (self._function, static, inputs, is_double())
        return _block_sizes.get(key, lambda: _BlockSizes(*self._blocks, row_bytes))

    def _link(self, static: Any, inputs: Signature, shared: Any, lanes: int) -> Any:
        key = (self._function, static, inputs, shared, Variant(lanes, target.host(), is_double()))
        return _kernels.get(key, lambda: _unless_unsupported(link, *key))

    def _traced(self, static: tuple[Any, ...], inputs: Signature) -> Traced:
        def trace() -> Traced:
            shapes = [jax.ShapeDtypeStruct(*x) for x in inputs.types]
            function = functools.partial(self._function, *static)
            return Program.trace(
                function, *jax.tree.unflatten(inputs.structure, shapes), runner=_run
            )

        traced = _traces.get(key := (self._function, static, inputs, is_double()), trace)
        if traced.captured:  # tracers of this one transformation
            _traces.forget(key)
        return traced


def as_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """Inside traced code, run a `function` of arrays as a kernel. `vmap` gives it its lanes."""
    if not uses_kernels():
        return function
    return lambda *arguments: Program.trace(function, *arguments, runner=_run)(*arguments)


def _run(program: Program, inputs: Sequence[Any], shared: Any, count: int) -> Any:
    """A `Runner`: the program as a kernel inside one of XLA's."""
    processor = target.host()
    lanes = processor.lanes if count > 1 else 1

    def build() -> Kernel:
        main = compile_jaxpr(program.jaxpr, shared, lanes, processor)
        return Kernel(main, tuple(map(Type.of, program.inputs)), shared, lanes, processor)

    if (key := (shared, lanes, processor)) not in program.derived:
        program.derived[key] = _unless_unsupported(build)
    return program.derived[key] and program.derived[key].call_from_xla(inputs, count)


def _in_parts(
    kernel: Kernel, inputs: Any, outputs: Any, count: int, block: int | None
) -> Iterator[slice]:
    """Run all rows, and give those that each call has finished."""
    cores, done = cpu_cores(), 0
    groups = _SECONDS_PER_CALL * _INSTRUCTIONS_PER_SECOND / (kernel.work + 1)  # for each core
    while done < count:
        rows = range(count)[done:][: cores * (block or kernel.lanes * max(int(groups), 2))]
        started = time.perf_counter()
        kernel.run(inputs, outputs, rows)
        groups *= min(_SECONDS_PER_CALL / (time.perf_counter() - started), 8)
        yield slice(done, done := rows.stop)


def _type(array: Any, axes: int) -> Type:
    """As JAX would see `array`, without its first `axes`."""
    array = array if hasattr(array, "dtype") else np.asarray(array)
    return Type(array.shape[axes:], _canonical(array.dtype, is_double()))


@functools.cache
def _canonical(dtype: Any, double: bool) -> Any:
    return jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)


def _unless_unsupported(build: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return build(*arguments)
    except Unsupported as reason:
        _log.info("XLA runs a function in place of a kernel, because of %s.", reason)
        return None
