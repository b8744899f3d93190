"""Turn LLVM text into machine code for a processor, and load that into this process."""

import functools
import hashlib
import itertools
import os
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from llvmlite import binding as llvm

from ...cache import disk_cache

_libraries = itertools.count()
_loading = threading.Lock()


class Target(NamedTuple):
    """A processor. Machine code is cached under all of this, so computers can share a cache."""

    triple: str
    cpu: str
    features: str
    bits: int  # of a vector register

    @property
    def lanes(self) -> int:
        """How many float64 a register holds."""
        return self.bits // 64


@functools.cache
def host() -> Target:
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:  # on some systems LLVM knows only the processor's name
        features = llvm.FeatureMap()
    bits = 512 if features.get("avx512dq") else 256 if features.get("avx2") else 128
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features.flatten(), bits)


def machine_code(text: str, target: Target) -> bytes:
    """An object file. In `text`, attribute #0 marks a pure function, and #1 a defined one."""
    _initialise()
    machine = llvm.Target.from_triple(target.triple).create_target_machine(
        target.cpu, target.features, opt=2, reloc="pic", codemodel="small"
    )
    width = f'"prefer-vector-width"="{target.bits}" "min-legal-vector-width"="{target.bits}"'
    header = f'target triple = "{target.triple}"\ntarget datalayout = "{machine.target_data}"'
    pure, defined = "nounwind willreturn memory(none)", f"nounwind {width}"
    attributes = f"attributes #0 = {{ {pure} }}\nattributes #1 = {{ {defined} }}"
    with (
        llvm.create_context() as context,
        llvm.parse_assembly(f"{header}\n{text}\n{attributes}", context) as module,
    ):
        module.verify()
        builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(0))
        with llvm.create_new_module_pass_manager() as passes:
            passes.add_aggressive_dce_pass()
            passes.run(module, builder)
        return machine.emit_object(module)


def name_of(text: str, target: Target) -> str:
    return hashlib.sha256(f"{target} {llvm.llvm_version_info} {text}".encode()).hexdigest()


def compile_in_background(text: str, target: Target) -> Future[bytes]:
    """`machine_code`, through the disk cache. LLVM works while Python traces what comes next."""

    def build() -> bytes:
        cache, name = disk_cache(), name_of(text, target)
        if (code := cache.get(name)) is None:
            cache.put(name, code := machine_code(text, target))
        return code

    return _compiler().submit(build)


def load(code: bytes, *symbols: str) -> Any:
    """The address of each symbol, by name. The code is unloaded when this is dropped."""
    library = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
    for symbol in symbols:
        library.export_symbol(symbol)
    with _loading:
        return library.link(_engine(), f"kernel{next(_libraries)}")


@functools.cache
def _compiler() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, "llvm")  # llvmlite lets in one thread at a time


if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=_compiler.cache_clear)


@functools.cache
def _initialise() -> None:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()


@functools.cache
def _engine() -> Any:
    _initialise()
    # JITLink keeps a library's code and constants together, as the small code model needs.
    return llvm.create_lljit_compiler(use_jit_link=True)
