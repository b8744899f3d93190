"""Time an optimisation sweep against CasADi/IPOPT: the same scenarios, grid and cores.

python -m experiments.benchmark [--scenarios 2048] [--repeats 3]
"""

import argparse
import multiprocessing
import os
import platform
import time
import tomllib
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from .judge import Ipopt, replay

CONFIG = Path(__file__).parents[1] / "configs" / "icu_distancing.toml"
RANGES = {"beta": (0.35, 0.5), "gamma": (0.22, 0.28), "cap": (0.08, 0.12)}
REPLAYED = 32

_ipopt: list[Ipopt] = []


def build_ipopt(document: dict[str, Any]) -> None:
    _ipopt.append(Ipopt(document))


def solve_with_ipopt(row: dict[str, float]) -> tuple[bool, float]:
    # Bounds on the states only slow IPOPT down on a problem this easy.
    plan = _ipopt[0].solve(row, floor=False)
    return plan.success, plan.cost


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return job(), time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scenarios", type=int, default=2048)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()

    # Imported here, so that IPOPT's worker processes do not load JAX.
    import epijax as ej
    from epijax.blocks import cpu_cores

    ej.configure(cache=False)
    document, problem = tomllib.loads(CONFIG.read_text()), ej.load(CONFIG)
    scenarios = ej.sobol(options.scenarios, RANGES)
    rows = [dict(zip(scenarios, row, strict=True)) for row in zip(*scenarios.values(), strict=True)]

    def ours() -> Any:
        return ej.sweep(ej.optimize, problem, scenarios, progress=False)

    plans, cold = timed(ours)
    _, build = timed(lambda: Ipopt(document))
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    cores, own_times, peer_times = cpu_cores(), [], []
    with multiprocessing.get_context("spawn").Pool(cores, build_ipopt, (document,)) as pool:
        pool.map(solve_with_ipopt, rows[: 8 * cores], chunksize=1)
        # Taking turns spreads the machine's noise over both.
        for _ in range(options.repeats):
            own_times.append(timed(ours)[1])
            answers, seconds = timed(lambda: pool.map(solve_with_ipopt, rows, chunksize=16))
            peer_times.append(seconds)

    solved, costs = map(np.array, zip(*answers, strict=True))
    own, peer, count = np.median(own_times), np.median(peer_times), len(rows)
    both = solved & plans.ok
    checks = [
        (replay(document, plan.trajectory.time, plan.trajectory.controls, rows[k]), plan)
        for k, plan in ((k, plans[k]) for k in np.flatnonzero(plans.ok)[:REPLAYED])
    ]
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "diffrax", "casadi"))
    print(f"{count} scenarios, {problem.intervals} intervals, {cores} cores ({platform.machine()})")
    print(f"{versions}; median of {options.repeats} runs\n")
    print(f"{'':8}{'compile s':>11}{'solve s':>10}{'ms each':>10}{'solved':>10}")
    for name, setup, seconds, good in [
        ("epijax", cold - own, own, plans.ok),
        ("IPOPT", build, peer, solved),
    ]:
        print(
            f"{name:8}{setup:11.1f}{seconds:10.2f}{1e3 * seconds / count:10.2f}{good.mean():10.2%}"
        )
    print(f"\nThroughput after compilation: {peer / own:.1f} times IPOPT's")
    print(f"Largest difference in cost: {np.max(np.abs(plans.cost - costs)[both]):.1e}", end=" ")
    print(f"(costs reach {np.max(costs[both]):.2f})")
    print(
        f"SciPy replay of {len(checks)} plans: "
        f"cost within {max(abs(run.cost - plan.cost) for run, plan in checks):.1e}, "
        f"cap passed by at most {max(run.max_violation for run, _ in checks):.1e} of itself"
    )


if __name__ == "__main__":
    main()
