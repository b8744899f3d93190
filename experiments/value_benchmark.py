"""Time the exact value on a 500 x 500 grid, and the general solver as its grid is refined.

python -m experiments.value_benchmark [--points 41 81 161] [--repeats 3]
"""

import argparse
import multiprocessing
import platform
import resource
import sys
import time
from importlib.metadata import version
from typing import Any

import numpy as np

PRICES = (0.5, 1.4)  # r_V in the smooth and the kinked regime
TARGET = 2e-3


def measure(r_V: float, points: int | None, repeats: int) -> tuple[float, float, float, float]:
    """Compile and run seconds, peak megabytes, and the largest error for I >= 0.005."""
    import epijax as ej

    ej.configure(cache=False)
    problem = ej.models.sir_value(r_V=r_V)
    exact = ej.models.sir_value_theory.solve(problem)

    def job() -> Any:
        if points is None:
            line = np.linspace(0, 1, 500)
            return np.asarray(exact.value(line[:, None], line))
        ranges = {"S": (0, 1), "I": (0, 1)}
        value = ej.value_function(problem, infinite=True, ranges=ranges, points=points)
        value.at()
        return value

    seconds = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        value = job()
        seconds.append(time.perf_counter() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6
    warm, error = float(np.median(seconds[1:])), np.nan
    if points is not None:
        S, I = np.meshgrid(np.linspace(0, 1, 200), np.geomspace(0.005, 1, 200))
        S, I = S[S + I <= 1], I[S + I <= 1]
        error = np.abs(value(S=S, I=I) - exact.value(S, I)).max()
    return seconds[0] - warm, warm, megabytes, error


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=int, nargs="+", default=[41, 81, 161])
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if options.repeats < 1:
        parser.error("--repeats: give 1 or more.")

    from epijax.configuration import cpu_cores

    print(f"configs/sir_value.toml, {cpu_cores()} cores ({platform.machine()})")
    print(f"jax {version('jax')}; median of {options.repeats} runs")
    print("The general solver's time includes its error estimate; memory includes JAX itself.\n")
    print(f"{'':18}{'r_V':>5}{'compile s':>11}{'run s':>8}{'peak MB':>9}{'largest error':>15}")
    for points in (None, *options.points):
        for r_V in PRICES:
            # A process each, so that no row inherits another's compilation or peak memory.
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                setup, run, peak, error = pool.apply(measure, (r_V, points, options.repeats))
            name = "exact, 500 x 500" if points is None else f"general, {points} x {points}"
            verdict = f"{error:15.1e}  {'meets' if error <= TARGET else 'misses'} {TARGET:g}"
            row = f"{name:18}{r_V:5}{setup:11.1f}{run:8.2f}{peak:9.0f}"
            print(row + (verdict if points else ""), flush=True)


if __name__ == "__main__":
    main()
