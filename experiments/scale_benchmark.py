"""Time and peak memory of long sweeps against a tenth as many, each in a process of its own.

python -m experiments.scale_benchmark [--simulations 1000000] [--optimisations 100000]
"""

import argparse
import multiprocessing
import platform
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

CONFIG = Path(__file__).parents[1] / "configs" / "icu_distancing.toml"
RANGES = {"beta": (0.35, 0.5), "gamma": (0.22, 0.28), "cap": (0.08, 0.12)}
NUMBERS = ["terms", "violations"]
# The verb, what is kept, and whether it goes to a store.
CASES = {
    "simulate, numbers": ("simulate", NUMBERS, False),
    "simulate, I stored": ("simulate", [*NUMBERS, "I"], True),
    "optimize, plans stored": ("optimize", [*NUMBERS, "controls"], True),
}
WARM_UP = 2048


class Measured(NamedTuple):
    seconds: float
    compilations: int  # while it was timed: a rare kind of scenario can need a program of its own
    peak_bytes: int
    stored_bytes: int
    share_ok: float
    cores: int


def measure(case: str, count: int) -> Measured:
    import jax

    import epijax as ej
    from epijax.configuration import cpu_cores

    ej.configure(cache=False)  # so that the peak includes compiling
    verb, keep, stored = CASES[case]
    problem, options = ej.load(CONFIG), {"policy": {"u": 0.2}} if verb == "simulate" else {}
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda e, *_, **__: events.append(e))
    with tempfile.TemporaryDirectory() as folder:
        for size in (WARM_UP, count):
            scenarios, store = ej.sobol(size, RANGES), tempfile.mkdtemp(dir=folder)
            how = {"keep": keep, "store": store if stored else None, "progress": False}
            events.clear()
            began = time.perf_counter()
            kept = ej.sweep(getattr(ej, verb), problem, scenarios, **how, **options)
            seconds = time.perf_counter() - began
        on_disk = sum(file.stat().st_size for file in Path(store).glob("*/*"))
    unit = 1 if sys.platform == "darwin" else 1024
    peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    compilations = sum(event.endswith("backend_compile_duration") for event in events)
    return Measured(seconds, compilations, peak, on_disk, float(kept.ok.mean()), cpu_cores())


def in_own_process(case: str, count: int) -> Measured:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, case, count).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--simulations", type=int, default=1_000_000, help="0 for none")
    parser.add_argument("--optimisations", type=int, default=100_000, help="0 for none")
    options = parser.parse_args()
    counts = {"simulate": options.simulations, "optimize": options.optimisations}
    if any(0 < count < 10 or count < 0 for count in counts.values()) or not any(counts.values()):
        parser.error("give 10 scenarios or more, or 0 to leave one kind out.")

    titles = ("scenarios", "seconds", "time ratio", "peak MB", "disk MB", "ok", "compiled")
    print(f"{'':24}" + "".join(f"{title:>12}" for title in titles))
    for case, (verb, _, _) in CASES.items():
        tenth = None
        for count in (counts[verb] // 10, counts[verb]) if counts[verb] else ():
            run = in_own_process(case, count)
            tenth = tenth or run
            print(
                f"{case:24}{count:12,}{run.seconds:12.2f}{run.seconds / tenth.seconds:12.1f}"
                f"{run.peak_bytes / 1e6:12.0f}{run.stored_bytes / 1e6:12.0f}{run.share_ok:12.3%}"
                f"{run.compilations:12}",
                flush=True,
            )
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "zarr"))
    print(f"\n{CONFIG.name}, {run.cores} cores ({platform.machine()}), {versions}")
    print("Times follow a warm-up. Peak memory is the whole process's, compilation included.")


if __name__ == "__main__":
    main()
