"""How the time and the memory of `tune` grow with the number of scenarios.

    python -m experiments.tuning_benchmark

Each size runs in a process of its own, twice: the first run compiles.
"""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path

PROBLEM = Path(__file__).parent.parent / "configs" / "svir_quadratic.toml"
CAPPED = PROBLEM.with_name("icu_distancing.toml")
CASES = {
    "capped SIR, mean": (CAPPED, {"beta": (0.4, 0.55), "gamma": (0.23, 0.27)}, "mean"),
    "SVIR, CVaR 0.9": (PROBLEM, {"beta0": (0.15, 0.3), "gamma": (0.07, 0.12)}, "cvar:0.9"),
}
COUNTS = (256, 4096, 65536)


def measure(case: str, count: int) -> dict:
    import epijax as ej

    ej.configure(cache=False)
    path, ranges, risk = CASES[case]
    problem, scenarios, seconds = ej.load(path), ej.sobol(count, ranges), []
    for _ in range(2):
        begun = time.perf_counter()
        tuned = ej.tune(problem, scenarios=scenarios, risk=risk, starts=1)
        seconds.append(time.perf_counter() - begun)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "status": tuned.status,
        "gradients": int(tuned.iterations),
        "seconds": seconds[1],
        "compiling": seconds[0] - seconds[1],
        "megabytes": peak / (2**20 if sys.platform == "darwin" else 2**10),
    }


def main() -> None:
    print(
        "| Problem | Scenarios | Status | Gradients | Time (s) | Compiling (s) | Peak memory (MB) |"
    )
    print("|---|--:|---|--:|--:|--:|--:|")
    for case in CASES:
        for count in COUNTS:
            command = [sys.executable, "-m", __spec__.name, case, str(count)]
            row = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
            print(
                f"| {case} | {count:,} | {row['status']} | {row['gradients']} | "
                f"{row['seconds']:.2f} | {row['compiling']:.1f} | {row['megabytes']:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
    else:
        main()
