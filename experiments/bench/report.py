"""What the programs share: their options, their clock, and their Markdown."""

import argparse
import math
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

_SHORTEST_SAMPLE = 0.05  # seconds; a quicker job is repeated within one sample
_TURN = 1.2  # seconds allowed for each turn; a slower job takes fewer


class Missing(Exception):
    """A peer cannot run on this machine."""


def command_line(
    doc: str, peers: Iterable[str], batches: Sequence[int], **choices: Iterable[str]
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    for name, names in {"peers": peers, **choices}.items():
        parser.add_argument(f"--{name}", nargs="*", choices=list(names), default=list(names))
    parser.add_argument("--batches", nargs="+", type=count, help=f"default: {list(batches)}")
    parser.add_argument("--repeats", type=count, help="most turns for a contender; default: 3")
    parser.add_argument("--quick", action="store_true", help="a smoke run: one small batch, once")
    parser.set_defaults(usual_batches=batches)
    return parser


def read_options(parser: argparse.ArgumentParser) -> argparse.Namespace:
    options = parser.parse_args()
    options.batches = sorted(
        set(options.batches or ([20] if options.quick else options.usual_batches))
    )
    options.repeats = options.repeats or (1 if options.quick else 3)
    return options


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of 1 or more, not {text!r}")
    return int(text)


def cores() -> int:
    from epijax.configuration import cpu_cores  # here, so that the workers do not load JAX

    return cpu_cores()


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return job(), time.perf_counter() - began


def in_turns(jobs: Mapping[Any, Callable[[], Any]], repeats: int) -> dict[Any, tuple[Any, float]]:
    """Each job's result and median time. Taking turns spreads the machine's noise over all."""
    results, samples = {}, {name: [] for name in jobs}
    for _ in range(repeats):
        for name, job in jobs.items():
            if sum(samples[name]) > _TURN * repeats:
                continue
            times, until = [], time.perf_counter() + _SHORTEST_SAMPLE
            while not times or time.perf_counter() < until:
                results.pop(name, None)  # so that its memory can be used again
                results[name], seconds = timed(job)
                times.append(seconds)
            samples[name].append(statistics.median(times))
            time.sleep(0.02)  # idle OpenMP threads spin for a while, at the next job's expense
    return {name: (results[name], statistics.median(samples[name])) for name in jobs}


def break_even(own: tuple[float, float], peer: tuple[float, float]) -> str:
    """The batches at which epijax is ahead, from each side's seconds to build and a scenario."""
    handicap, gain = own[0] - peer[0], peer[1] - own[1]
    if handicap <= 0 <= gain:
        return "always"
    if gain <= 0 <= handicap:
        return "never"
    return f"{'from' if gain > 0 else 'below'} {figure(math.ceil(handicap / gain), 2)}"


def figure(value: float, digits: int = 3) -> str:
    """Significant digits, without an exponent."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    places = digits - 1 - math.floor(math.log10(abs(value)))
    return f"{round(value, places):,.{0 if isinstance(value, int) else max(places, 0)}f}"


def checked(error: float, target: float) -> str:
    return f"{error:.1e}" if error <= target else f"**{error:.1e} (missed)**"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    say("\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]]))


def say(paragraph: str) -> None:
    print(paragraph, end="\n\n", flush=True)


def progress(step: str) -> None:
    print(f"... {step}", file=sys.stderr, flush=True)


def setting(*packages: str, c_compiler: bool = False) -> str:
    """The hardware, JAX's backend, and the versions of whatever is installed."""
    import jax

    from .compiler import compiler

    versions = [f"Python {platform.python_version()}"]
    for name in ("epijax", "jax", "diffrax", *packages):
        if found := next(iter(metadata.distributions(name=name)), None):
            versions.append(f"{name} {found.version}")
    if c_compiler:
        try:
            told = subprocess.run([compiler(), "--version"], capture_output=True, text=True)
            versions += told.stdout.splitlines()[:1]
        except Missing:
            pass  # the peers that need it say so
    devices = f"{jax.local_device_count()} × {jax.local_devices()[0].device_kind}"
    return (
        f"{cores()} cores of {_processor()}; JAX backend {jax.default_backend()} ({devices}); "
        f"float64. {', '.join(versions)}."
    )


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    text = listing.read_text() if listing.exists() else ""
    names = [line.partition(":")[2].strip() for line in text.splitlines() if "model name" in line]
    name = names[0] if names else platform.processor() or platform.machine()
    return name + (" with AVX-512" if "avx512f" in text else "")
