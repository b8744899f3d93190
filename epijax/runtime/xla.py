"""Compile a function with XLA: once for all threads, with the options that suit the device."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax

from ..configuration import is_double, is_staging, on_accelerator
from .sharding import over_devices, with_team


def compiled(function: Callable[..., Any], static: int) -> Callable[..., Any]:
    """`jax.jit` with the first `static` arguments fixed, and wide vectors where XLA has them.

    JAX takes compiler options on an outermost call only, so a nested call goes without.
    Calls from the blocks of several devices are run together: see `sharding`.
    """

    def tune(target: Callable[..., Any], count: int) -> Any:
        return jax.jit(target, static_argnums=range(count), compiler_options=_compiler_options())

    function = _with_exact_products(function)
    plain = jax.jit(function, static_argnums=range(static))
    tuned = functools.cache(lambda: tune(function, static))
    sharded = functools.cache(lambda: tune(over_devices(function, static), static + 1))

    def together(*args: Any) -> Any:
        return sharded()(*args)

    ready: set[int] = set()
    compiling = threading.Lock()

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args[static:])
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) or is_staging():
            return plain(*args)
        if shared := with_team(together, args[:static], args[static:]):
            return shared[0]
        shapes = ((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
        signature = (args[:static], structure, *shapes)
        if hash(signature) not in ready:
            # Threads wait for the first one's compilation instead of repeating it.
            with compiling:
                if hash(signature) not in ready:
                    result = tuned()(*args)
                    ready.add(hash(signature))
                    return result
        return tuned()(*args)

    return call


def _with_exact_products(function: Callable[..., Any]) -> Callable[..., Any]:
    """By default, a GPU rounds the factors of a float32 matrix product to three digits."""

    @functools.wraps(function)
    def exact(*args: Any) -> Any:
        if is_double() or not on_accelerator():
            return function(*args)
        with jax.default_matmul_precision("highest"):
            return function(*args)

    return exact


@functools.cache
def _compiler_options() -> dict[str, Any]:
    options = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: 0, compiler_options=options)()
    except jax.errors.JaxRuntimeError:
        return {}
    return options
