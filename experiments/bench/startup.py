"""Start-up: the wall time of the command, with an empty compile cache and with a full one.

python -m experiments.bench.startup [--quick] [--problems ...]
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile

from .cases import CASES
from .report import count, progress, say, setting, table, timed


def wall_time(arguments: list[str], cache: str) -> float:
    environment = os.environ | {"EPIJAX_CACHE": cache}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)  # it would be used instead
    command = [sys.executable, "-m", "epijax", *arguments]
    progress(f"epijax {' '.join(arguments)}")
    run, seconds = timed(
        lambda: subprocess.run(command, env=environment, capture_output=True, text=True)
    )
    if run.returncode:
        sys.exit(f"epijax {arguments[0]} ended with code {run.returncode}:\n{run.stderr}")
    return seconds


def row(label: str, times: list[float]) -> list[str]:
    spread = f"{min(times):.2f} to {max(times):.2f}"
    return [label, f"{statistics.median(times):.2f}", spread, str(len(times))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="*", choices=list(CASES), default=["constrained"])
    parser.add_argument("--repeats", type=count, default=2, help="cold runs; twice as many others")
    parser.add_argument("--quick", action="store_true", help="a smoke run: each command once")
    options = parser.parse_args()
    colds, others = (1, 1) if options.quick else (options.repeats, 2)
    rows = []
    for case in map(CASES.get, options.problems):
        cold, cached, arguments = [], [], ["optimize", str(case.path)]
        for _ in range(colds):
            with tempfile.TemporaryDirectory() as cache:
                cold.append(wall_time(arguments, cache))
                cached += [wall_time(arguments, cache) for _ in range(others)]
        command = f"`epijax optimize configs/{case.file}`"
        rows += [row(f"{command}, empty cache", cold), row(f"{command}, cached", cached)]
    with tempfile.TemporaryDirectory() as cache:
        times = [wall_time(["--help"], cache) for _ in range(colds * others)]
    # Last, since JAX in this process would hold on to a GPU's memory.
    say("## Start-up")
    say(setting())
    table(
        ["Whole process", "Median (s)", "Range (s)", "Runs"], [*rows, row("`epijax --help`", times)]
    )


if __name__ == "__main__":
    main()
