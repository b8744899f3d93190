"""Remember compiled functions by their static arguments, in this process and between processes."""

import collections
import contextlib
import dataclasses
import functools
import gc
import hashlib
import os
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.backend import register_backend_cache

T = TypeVar("T")

_MOST_REMEMBERED = 512
# Threads wait for the first one's compilation instead of repeating it.
_compiling = threading.RLock()


class Memo(Generic[T]):
    """The values that were last used. `jax.clear_caches` empties it."""

    def __init__(self, purpose: str) -> None:
        self._values: collections.OrderedDict[Hashable, T] = collections.OrderedDict()
        register_backend_cache(self, f"epijax {purpose}")

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with _compiling:
            try:
                value = self._values.pop(key)
            except KeyError:
                pass
            else:
                self._values[key] = value
                return value
            with _without_collection():
                value = self._values[key] = make()
            if len(self._values) > _MOST_REMEMBERED:
                self._values.popitem(last=False)
            return value

    def forget(self, key: Hashable) -> None:
        self._values.pop(key, None)

    def cache_clear(self) -> None:
        self._values.clear()


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects and little garbage, so looking for that is time lost."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Nameless(Exception):
    """A value whose behaviour its description would not settle, such as a user's function."""


def name_on_disk(key: Any) -> str | None:
    """A name that stands for the same computation in every process, if `key` has one."""
    try:
        return hashlib.sha256(f"{_environment()} {_describe(key)}".encode()).hexdigest()
    except (_Nameless, RecursionError):
        return None


def _describe(value: Any) -> str:
    """Text that two values share only if JAX would take them for the same static argument."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str) or isinstance(value, np.generic | np.dtype):
        return repr(value)
    if value is _equinox_marker():
        return "marker"
    if isinstance(value, jax.tree_util.PyTreeDef):
        return f"tree({','.join(map(_describe, [value.node_data(), *value.children()]))})"
    if isinstance(value, tuple | list):
        parts = list(value)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
    else:
        return _code_name(value)
    return f"{_code_name(kind)}({','.join(map(_describe, parts))})"


def _code_name(code: Any) -> str:
    """For a class or a function that `_environment` pins down, and that closes over nothing."""
    module, name = getattr(code, "__module__", None) or "", getattr(code, "__qualname__", "<")
    owner = module.partition(".")[0]
    is_ours = owner == "epijax" and "<" not in name and not hasattr(code, "__self__")
    if not is_ours and not (isinstance(code, type) and owner in ("builtins", "diffrax", "equinox")):
        raise _Nameless
    return f"{module}.{name}"


class _Empty(eqx.Module):
    pass


@functools.cache
def _equinox_marker() -> Any:
    """Equinox puts one object of its own in each module's structure, and knows it by identity."""
    structure: Any = jax.tree.structure(_Empty())
    data = structure.node_data()
    return data[1][0] if isinstance(data[1], tuple) and data[1] else object()


@functools.cache
def _environment() -> str:
    """The code, the libraries that it is traced with, and their settings."""
    from importlib.metadata import version

    code = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        code.update(file.read_bytes())
    libraries = map(version, ("jax", "diffrax", "equinox", "optimistix", "numpy", "llvmlite"))
    flags = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    return repr((code.hexdigest(), *libraries, flags, sys.version_info[:2]))
