"""Every verb beside the last release: the first call, later ones, and whether the answers agree.

python -m experiments.bench.last_release [--only WORD ...] [--files FILE ...] [--repeats 3]
"""

import argparse
import json
import statistics
import subprocess
import sys
from contextlib import ExitStack
from typing import Any

import numpy as np

from .jobs import JOBS
from .releases import BEFORE, NOW, environments
from .report import Missing, count, figure, progress, say, setting, table


def ask(worker: subprocess.Popen, job: str) -> tuple[float, Any]:
    print(job, file=worker.stdin, flush=True)
    if not (answer := worker.stdout.readline()):
        sys.exit(f"The job {job!r} failed.")
    seconds, costs = json.loads(answer)
    return seconds, np.array(costs)


def compare(workers: dict[str, subprocess.Popen], job: str, repeats: int) -> list[str]:
    progress(job)
    turns = [{name: ask(own, job) for name, own in workers.items()} for _ in range(1 + repeats)]
    first = [turns[0][name][0] for name in (NOW, BEFORE)]
    later = [statistics.median(turn[name][0] for turn in turns[1:]) for name in (NOW, BEFORE)]
    difference = np.max(np.abs(turns[0][NOW][1] / turns[0][BEFORE][1] - 1))
    times = (*first, first[1] / first[0], *later, later[1] / later[0])
    return [
        job,
        *(figure(x, 2 if k % 3 == 2 else 3) for k, x in enumerate(times)),
        f"{difference:.0e}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="*", default=[""], help="the jobs with any of these words")
    parser.add_argument("--files", nargs="*", default=[], help="further problems to sweep")
    parser.add_argument("--repeats", type=count, default=3)
    options = parser.parse_args()
    jobs = [name for name in JOBS if any(word in name for word in options.only)] + options.files
    command = [sys.executable, "-P", "-m", "experiments.bench.jobs"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    say("## The last release")
    with ExitStack() as stack:
        try:
            versions = environments(stack)
        except Missing as reason:
            return say(f"Skipped: {reason}.")
        workers = {
            name: stack.enter_context(subprocess.Popen(command, env=variables, **pipes))
            for name, variables in versions.items()
        }
        rows = [compare(workers, job, options.repeats) for job in jobs]
    say(setting())
    times = [BEFORE, "Ratio"]
    table(["", "First call (s)", *times, "Later calls (s)", *times, "Largest difference"], rows)


if __name__ == "__main__":
    main()
