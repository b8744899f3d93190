"""Start-up: the wall time of the command, beside the last release and a CasADi script.

python -m experiments.bench.startup [--quick] [--files FILE ...]
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

from .cases import CASES, DENGUE
from .releases import BEFORE, NOW, environments
from .report import Missing, count, figure, progress, say, setting, table, timed


def wall_time(arguments: list[str], variables: dict[str, str]) -> float:
    progress(" ".join(arguments))
    command = [sys.executable, "-P", "-m", *arguments]
    run, seconds = timed(
        lambda: subprocess.run(command, env=variables, capture_output=True, text=True)
    )
    if run.returncode:
        sys.exit(f"{' '.join(arguments)} ended with code {run.returncode}:\n{run.stderr}")
    return seconds


def rows(path: Path, flags: list[str], versions: dict[str, dict], repeats: int) -> list[list[str]]:
    times, arguments = defaultdict(list), ["epijax", "optimize", str(path), *flags]
    for _ in range(repeats):
        for name, variables in versions.items():
            with tempfile.TemporaryDirectory() as cache:
                for state in ("empty", "full"):
                    times[state, name].append(
                        wall_time(arguments, variables | {"EPIJAX_CACHE": cache})
                    )
        if not flags:
            script = ["experiments.bench.casadi_script", str(path)]
            times["empty", "CasADi"].append(wall_time(script, versions[NOW]))
    median = {key: statistics.median(own) for key, own in times.items()}
    return [
        [
            f"`epijax optimize {' '.join([path.name, *flags])}`",
            state,
            *(figure(median[state, name]) for name in (NOW, BEFORE)),
            figure(median[state, NOW] / median[state, BEFORE], 2),
            figure(median[state, "CasADi"]) if (state, "CasADi") in median else "",
        ]
        for state in ("empty", "full")
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--files", nargs="*", type=Path, default=[DENGUE.path])
    parser.add_argument("--repeats", type=count, default=3)
    parser.add_argument("--quick", action="store_true", help="a smoke run: one command, once")
    options = parser.parse_args()
    first = CASES["constrained"].path
    commands = [(first, []), (first, ["--refine"]), *((path, []) for path in options.files)]
    commands, repeats = (commands[:1], 1) if options.quick else (commands, options.repeats)
    say("## Start-up")
    with ExitStack() as stack:
        try:
            versions = environments(stack)
        except Missing as reason:
            return say(f"Skipped: {reason}.")
        found = [row for command in commands for row in rows(*command, versions, repeats)]
        helps = [wall_time(["epijax", "--help"], versions[NOW]) for _ in range(repeats)]
    # Last, since JAX in this process would hold on to a GPU's memory.
    say(setting("casadi"))
    table(["Whole process", "Cache", "Time (s)", BEFORE, "Share of that", "CasADi script"], found)
    say(f"`epijax --help` takes {statistics.median(helps):.2f} s.")


if __name__ == "__main__":
    main()
