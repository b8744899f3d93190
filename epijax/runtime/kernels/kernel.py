"""`Kernel`: machine code that is loaded, linked with its subroutines, and ready to run."""

import contextlib
import ctypes
import functools
import hashlib
import math
import threading
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from ...configuration import cpu_cores
from .arrays import aligned
from .builder import Unsupported
from .launcher import SHARED, Plan, handler_text, launcher_text
from .target import Target, compile_in_background, load, machine_code, name_of
from .translate import translate

# Starting a thread takes about as long as this many instructions.
_WORK_OF_A_THREAD = 400_000
_LARGEST_WORKSPACE = 2**31

# XLA cannot be told to forget a function, so these kernels stay loaded.
_registered: dict[str, Any] = {}
_registering = threading.Lock()


class Type(NamedTuple):
    """Of an array of one scenario."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, array: Any) -> "Type":
        return cls(tuple(array.shape), array.dtype)


class Compiled(NamedTuple):
    """One function, as machine code that may still be in the making."""

    name: str  # a digest of its text and its target
    code: Future[bytes]
    scratch: int
    work: float
    outputs: tuple[Type, ...]


@contextlib.contextmanager
def _or_xla() -> Iterator[None]:
    """A fault of the compiler, as with a newer JAX or a system that forbids loading code."""
    try:
        yield
    except (Unsupported, MemoryError):
        raise
    except Exception as error:
        warnings.warn(
            f"The kernel compiler failed ({error!r:.300}), so XLA runs this function, more slowly. "
            "The results are the same. configure(kernels=False) silences this.",
            stacklevel=1,
        )
        raise Unsupported("a fault of the compiler") from error


@_or_xla()
def compile_jaxpr(closed: Any, shared: Sequence[bool], lanes: int, target: Target) -> Compiled:
    """Raises `Unsupported` for a jaxpr that is better left to XLA."""
    text, scratch, work = translate(closed, lanes, shared)
    if scratch > _LARGEST_WORKSPACE:
        raise Unsupported("the memory that it needs")
    code, outputs = compile_in_background(text, target), tuple(map(Type.of, closed.out_avals))
    return Compiled(name_of(text, target), code, scratch, work, outputs)


@functools.cache
def _launcher(lanes: int, target: Target) -> Any:
    return load(
        compile_in_background(launcher_text(lanes, target), target).result(), "launch", "handle"
    )


class Kernel:
    """Runs `main` for each row of its inputs. Those that are `shared` have no axis of rows."""

    @_or_xla()
    def __init__(
        self,
        main: Compiled,
        inputs: Sequence[Type],
        shared: Sequence[bool],
        lanes: int,
        target: Target,
        subroutines: Sequence[Compiled] = (),
    ) -> None:
        self.inputs, self.outputs, self.shared, self.lanes = inputs, main.outputs, shared, lanes
        self.work, self._target, self._launcher = main.work, target, _launcher(lanes, target)
        parts = [main, *subroutines]
        self._name = hashlib.sha256(
            repr(([x.name for x in parts], inputs, main.outputs, shared)).encode()
        ).hexdigest()
        self._libraries = [load(part.code.result(), "entry") for part in parts]
        self._entries = np.array([library["entry"] for library in self._libraries], np.int64)

        types = [*inputs, *main.outputs]
        offset, arguments = aligned(8 * len(types)), []
        for k, (shape, dtype) in enumerate(types):
            in_place, length = k < len(inputs) and shared[k], math.prod(shape)
            arguments += [SHARED if in_place else offset, dtype.itemsize, length]
            offset += 0 if in_place else aligned(length * dtype.itemsize * lanes)
        plan = Plan(
            entry=self._entries[0],
            subroutines=self._entries.ctypes.data + 8,
            scratch=offset,
            workspace=offset + main.scratch + max((x.scratch for x in subroutines), default=0),
            inputs=len(inputs),
            arguments=len(types),
            groups_per_thread=math.ceil(_WORK_OF_A_THREAD / (main.work + 1)),
            threads=cpu_cores(),
        )
        self._plan = np.array([*plan, *arguments], np.int64)
        self._launch = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)(self._launcher["launch"])

    def blank_outputs(self, count: int) -> list[np.ndarray]:
        return [np.empty((count, *shape), dtype) for shape, dtype in self.outputs]

    def run(self, inputs: Sequence[Any], outputs: Sequence[np.ndarray], rows: range) -> None:
        """Fill these `rows` of the `outputs`. The inputs are as `laid_out` gives them."""
        job = [self._plan.ctypes.data, len(rows), 0]
        for k, array in enumerate([*inputs, *outputs]):
            stride = 0 if k < len(inputs) and self.shared[k] else array.strides[0]
            job += [array.ctypes.data + rows.start * stride, stride]
        if self._launch((ctypes.c_int64 * len(job))(*job)):
            raise MemoryError("a kernel could not get its workspace")

    def laid_out(self, inputs: Sequence[Any]) -> list[np.ndarray]:
        """The inputs in the kernel's types, with each row in one piece. Repeated rows stay so."""
        arrays = []
        for given, (shape, dtype), shared in zip(inputs, self.inputs, self.shared, strict=True):
            array = np.asarray(given, dtype)
            whole = array.flags.c_contiguous or not (
                shared or (shape and not array[:1].flags.c_contiguous)
            )
            arrays.append(array if whole else np.ascontiguousarray(array))
        return arrays

    def call_from_xla(self, inputs: Sequence[Any], count: int) -> Sequence[Any]:
        """The outputs for `count` rows, as a call in the program that JAX is lowering."""
        name = f"epijax_{self._name}"
        with _registering:
            if name not in _registered:
                text = handler_text(self._launcher["handle"], self._plan.ctypes.data)
                library = load(machine_code(text, self._target), "handler")
                pointer = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(library["handler"])
                jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(pointer), platform="cpu")
                _registered[name] = (self, library)
        results = [jax.ShapeDtypeStruct((count, *shape), dtype) for shape, dtype in self.outputs]
        return jax.ffi.ffi_call(name, results)(*inputs)
