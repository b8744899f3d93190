"""Process-wide settings, and what JAX is doing at the moment."""

import contextlib
import dataclasses
import functools
import itertools
import math
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax._src import compilation_cache
from jax.extend.core import get_opaque_trace_state

from .cache import DiskCache, use_disk_cache
from .errors import InputError

# Compiles each loop as one function. Without it, XLA dispatches every small kernel apart.
_WHOLE_LOOPS = "xla_cpu_small_while_loop_byte_threshold=100000000"
_EXTRA_OPTIONS = "--xla_backend_extra_options="
# Kernels start their threads through POSIX, and set the floating-point mode of these processors.
_HAS_KERNELS = os.name == "posix" and os.uname().machine in ("x86_64", "amd64", "aarch64", "arm64")
# The cores that Slurm, PBS, Torque, Grid Engine and LSF grant a job.
_GRANTS = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NCPUS",
    "PBS_NUM_PPN",
    "NSLOTS",
    "LSB_DJOB_NUMPROC",
)


@dataclasses.dataclass
class Settings:
    """What `configure` chose, beyond JAX's own options."""

    kernels: bool = True
    cache: Path | None = None


SETTINGS = Settings()

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def configure(
    *, float64: bool = True, cache: bool | str | os.PathLike[str] = True, kernels: bool = True
) -> None:
    """Set JAX up for epijax: double precision, every core, and a compile cache on disk.

    Call it first. XLA's speed settings take effect only before JAX's first computation;
    results do not depend on them.

    Args:
        float64: Use double precision. Single precision gives looser tolerances.
        cache: Keep compiled code between runs: True for `EPIJAX_CACHE` or else the user's cache
            folder, a path, or False. It takes at most `EPIJAX_CACHE_MB` megabytes, or 1,000.
        kernels: On a CPU, run models as fused kernels. With False, XLA runs everything, as it
            does on a GPU. Results differ by rounding only.

    Example:
        >>> import epijax as ej
        >>> ej.configure()
        >>> ej.simulate(ej.models.sir_icu()).cost.dtype
        dtype('float64')
    """
    jax.config.update("jax_enable_x64", float64)
    # A sweep feeds each core from a thread of its own; queued dispatch would serialise them.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    flags = os.environ.get("XLA_FLAGS", "")
    if _EXTRA_OPTIONS not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_EXTRA_OPTIONS}{_WHOLE_LOOPS}".strip()
    if bool(kernels) != SETTINGS.kernels:
        SETTINGS.kernels = bool(kernels)
        jax.clear_caches()  # what has been traced holds the earlier choice
    if cache is not True or SETTINGS.cache is None:
        folder = None if cache is False else _default_cache() if cache is True else Path(cache)
        _use_cache(folder, for_xla=cache is not True or not _xla_cache_folder())


def _default_cache() -> Path:
    if chosen := os.environ.get("EPIJAX_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "epijax"


def _xla_cache_folder() -> str | None:
    return jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]


def _cache_limit() -> int:
    text = os.environ.get("EPIJAX_CACHE_MB") or "1000"
    if not (text.isascii() and text.strip().isdigit()):
        raise InputError(f"EPIJAX_CACHE_MB: expected a whole number of megabytes, not {text!r}.")
    return int(text) * 10**6


def _use_cache(folder: Path | None, for_xla: bool) -> None:
    """Kernels are kept in `folder`, and so are XLA's programs unless the user keeps those."""
    try:
        if folder is not None:
            folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        warnings.warn(
            f"Running without a compile cache: cannot create {folder} ({error.strerror}). "
            "Set EPIJAX_CACHE to a folder that you can write to.",
            stacklevel=3,
        )
        folder = None
    use_disk_cache(cache := DiskCache(folder and folder / "compiled", _cache_limit()))
    SETTINGS.cache = folder
    if for_xla:
        jax.config.update("jax_compilation_cache_dir", folder and str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        compilation_cache.reset_cache()
        # JAX's own store has no checksums, and no public way to replace it. Should this name
        # go, JAX falls back on that store.
        if folder is not None:
            compilation_cache._cache = cache  # type: ignore[assignment]  # noqa: SLF001


def on_accelerator() -> bool:
    """Whether JAX computes on a GPU or a TPU by default."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(device, "platform", device) or jax.default_backend()) != "cpu"


def uses_kernels() -> bool:
    """Whether fused kernels are wanted, and can run where JAX computes by default."""
    debugging = jax.config.jax_disable_jit or jax.config.jax_debug_nans  # type: ignore[attr-defined]
    return SETTINGS.kernels and _HAS_KERNELS and not on_accelerator() and not debugging


def cpu_cores() -> int:
    """The cores that this process may use: by its affinity, its job and its container."""
    return min(len(cpu_affinity()), _granted_cores())


def cpu_affinity() -> set[int]:
    """The numbers of the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


@functools.cache
def _granted_cores(root: Path = Path("/")) -> int:
    texts = (os.environ.get(name, "").strip() for name in _GRANTS)
    grants = [int(text) for text in texts if text.isdecimal()]
    return min((n for n in (*grants, *_cgroup_quotas(root)) if n > 0), default=sys.maxsize)


def _cgroup_quotas(root: Path) -> Iterator[int]:
    """The CPU quota, in cores, of this process's control group and of each one above it."""
    groups = {Path("/")}  # in a container, its own group is mounted as the root
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                groups |= {Path(path), *Path(path).parents}
    version_1 = ("cpu.cfs_quota_us", "cpu.cfs_period_us")
    mounts = {"": ("cpu.max",), "cpu": version_1, "cpu,cpuacct": version_1}
    for group, (mount, names) in itertools.product(groups, mounts.items()):
        folder = root.joinpath("sys/fs/cgroup", mount, *group.parts[1:])
        with contextlib.suppress(OSError, ValueError, ZeroDivisionError):  # "max" is no quota
            quota, period = " ".join((folder / name).read_text() for name in names).split()
            yield math.ceil(int(quota) / int(period))


def is_double() -> bool:
    """Whether JAX computes in float64."""
    return jax.config.jax_enable_x64  # type: ignore[attr-defined]


def rounding() -> float:
    """The relative spacing of the floats in use."""
    return 2.0**-52 if is_double() else 2.0**-23


def warn_if_single() -> None:
    """Say, once, that single precision loosens the tolerances."""
    if not is_double():
        _warn_single()


@functools.cache
def _warn_single() -> None:
    warnings.warn(
        "JAX is in float32, so epijax works to about 1e-3 instead of 1e-5. "
        "For full precision, call epijax.configure() first, or leave out --float32.",
        stacklevel=5,
    )


def is_traced(tree: Any) -> bool:
    """Whether any value in `tree` is being traced by jit, vmap or autodiff."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether operations are being recorded for later, as under jit, instead of run."""
    if get_opaque_trace_state() == _UNTRANSFORMED:  # the test below takes a tenth of a millisecond
        return False
    return isinstance(jax.lax.full((), 0.0) + 0.0, jax.core.Tracer)
