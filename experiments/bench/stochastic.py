"""Stochastic runs: epijax beside rebop, a Gillespie loop in Numba, and epydemix.

python -m experiments.bench.stochastic [--quick] [--peers ...] [--cases ...] [--tasks ...]
"""

import argparse
import functools
import importlib.util
import itertools
import json
import re
import resource
import subprocess
import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from .outbreaks import DAYS, OUTBREAKS, Outbreak
from .race import Contender, Entry, Prepare, print_ratios, print_times, race
from .report import (
    Missing,
    command_line,
    cores,
    figure,
    progress,
    read_options,
    say,
    setting,
    table,
    timed,
)
from .stochastic_peers import AnyOutbreak, Epydemix, Rebop
from .workers import on_demand

PEERS = ("numba", "rebop", "epydemix")
METHODS = ("exact", "binomial")
_STEPS = (1, 4)  # a day; the first is epydemix's default
_BINOMIAL_REPLICATES = 5000
_MEMORY_REPLICATES = (10_000, 2_000_000)
_HAMLET = OUTBREAKS["village"]._replace(title="SIR, 100 people", people=(100,))
_CHANCE = 4  # standard errors; means that are further apart differ


def _by_count(run: Callable[[int], Any]) -> Prepare:
    return lambda columns: functools.partial(run, len(columns["replicate"]))


def with_epijax(outbreak: Outbreak, options: dict[str, Any], stack: ExitStack) -> Prepare:
    import jax  # here, so that the workers' processes do not load it

    import epijax as ej

    problem = outbreak.problem()

    def run(replicates: int) -> Any:
        result = ej.simulate(problem, replicates=replicates, **options)
        jax.block_until_ready(result.trajectory.states)
        return result

    return _by_count(run)


def with_numba(outbreak: Outbreak, tuned: bool, stack: ExitStack) -> Prepare:
    import numba

    from .numba_gillespie import gillespie

    numba.set_num_threads(min(cores(), numba.config.NUMBA_NUM_THREADS))
    return _by_count(gillespie(outbreak, tuned))


# The processes of a peer serve all of its races, since they are slow to start.
_workers = functools.cache(lambda stack, solver: on_demand(stack, AnyOutbreak, solver))


def with_workers(solver: type, outbreak: Outbreak, option: Any, stack: ExitStack) -> Prepare:
    if importlib.util.find_spec(solver.__name__.lower()) is None:
        raise Missing("it is not installed")
    workers = _workers(stack, solver)

    def run(pool: Any, replicates: int) -> np.ndarray:
        shares = np.array_split(range(replicates), min(2 * cores(), replicates))
        rows = [(outbreak, option, seed, len(share)) for seed, share in enumerate(shares)]
        return np.concatenate(pool.solve(rows))

    return lambda columns: functools.partial(run, workers(), len(columns["replicate"]))


def contenders(outbreak: Outbreak, method: str, peers: list[str]) -> dict[str, Contender]:
    def entry(*setup: Any, most: int | None = None) -> Contender:
        return Contender(functools.partial(*setup), most)

    def own(**options: Any) -> Contender:
        return entry(with_epijax, outbreak, {"stochastic": method, **options})

    if method == "binomial":
        field = {f"epijax, {n} a day": own(steps=n) for n in _STEPS} | {"epijax, default": own()}
        for n in _STEPS if "epydemix" in peers else ():
            most = 32 // n * cores()
            field[f"epydemix, {n} a day"] = entry(with_workers, Epydemix, outbreak, n, most=most)
        return field
    field, sample = {"epijax": own()}, outbreak.replicates // 10 * cores()
    if "numba" in peers:
        field["Numba, plain"] = entry(with_numba, outbreak, False, most=sample)
        field["Numba, tuned"] = entry(with_numba, outbreak, True, most=2 * sample)
    if "rebop" in peers:
        field["rebop"] = entry(with_workers, Rebop, outbreak, False, most=40 * cores())
        field["rebop, core"] = entry(with_workers, Rebop, outbreak, True, most=sample)
    return field


def outcomes(outbreak: Outbreak, result: Any) -> np.ndarray:
    """The final size and the highest daily prevalence, with a row for each replicate."""
    if not isinstance(result, np.ndarray):
        series = list(result.trajectory.states.values())
        result = np.stack(series, 1).reshape(-1, *outbreak.initial.shape, DAYS + 1)
    totals = dict(zip(outbreak.compartments, result.sum(2).swapaxes(0, 1), strict=True))
    return np.column_stack([totals["S"][:, 0] - totals["S"][:, -1], totals["I"].max(1)])


def print_agreement(outbreak: Outbreak, entries: Mapping[str, Entry], exact: np.ndarray) -> None:
    rows = []
    for name, entry in entries.items():
        values = outcomes(outbreak, entry.result)
        # Pooled, since a small sample may hold none of the outbreaks that die out.
        pooled = np.vstack([values, exact]).std(0) * np.sqrt(1 / len(values) + 1 / len(exact))
        row = [name]
        for own, truth, error in zip(values.T, exact.mean(0), pooled, strict=True):
            bias = f"{own.mean() / truth - 1:+.2%} ± {error / truth:.2%}"
            is_chance = abs(own.mean() - truth) <= _CHANCE * error
            row += [f"{own.mean():,.1f}", bias if is_chance else f"**{bias}**"]
        rows.append([*row, str(getattr(entry.result, "status", ""))])
    table(["Mean", "Final size", "Bias", "Peak", "Bias", "Status"], rows)


@functools.cache
def exact_outcomes(outbreak: Outbreak, replicates: int) -> np.ndarray:
    import epijax as ej

    run = ej.simulate(outbreak.problem(), stochastic="exact", replicates=replicates, seed=1)
    return outcomes(outbreak, run)


def print_race(outbreak: Outbreak, method: str, options: Any, stack: ExitStack) -> None:
    say(f"### {outbreak.title}: {method}")
    sizes = options.batches or [outbreak.replicates]
    batches = sizes if method == "exact" else options.batches or [_BINOMIAL_REPLICATES]
    field, columns = contenders(outbreak, method, options.peers), {"replicate": range(batches[-1])}
    entries = race(field, columns, batches, options.repeats, stack)
    print_times(entries, batches)
    print_ratios(entries, batches)
    print_agreement(outbreak, entries, exact_outcomes(outbreak, sizes[-1]))


def measure_memory(method: str, replicates: int) -> dict[str, float]:
    """The work of one process."""
    import epijax as ej

    ej.configure(cache=False)
    problem = _HAMLET.problem()
    options = {"stochastic": method, "replicates": replicates, "keep": []}
    steps = 1 if method == "binomial" else None
    seconds = timed(lambda: float(ej.simulate(problem, steps=steps, **options).cost))[1]
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage includes the parent's peak
        peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"MB": peak / 1e6, "s": seconds}


def print_memory(sizes: list[int]) -> None:
    say("### Peak memory with `keep=[]`")
    say(f"{_HAMLET.title}, in a process each. The times include compiling.")
    rows = []
    for method in METHODS:
        rows.append([method])
        for size in sizes:
            progress(f"{size:,} replicates, {method}")
            command = [sys.executable, "-m", __spec__.name, "--memory", method, str(size)]
            found = json.loads(subprocess.check_output(command))
            rows[-1].append(f"{found['MB']:,.0f} MB, {figure(found['s'], 2)} s")
    table(["Replicates", *(f"{size:,}" for size in sizes)], rows)


def main() -> None:
    parser = command_line(__doc__, PEERS, [], cases=OUTBREAKS, tasks=(*METHODS, "memory"))
    parser.add_argument("--memory", nargs=2, help=argparse.SUPPRESS)
    options = read_options(parser)
    if options.memory:
        print(json.dumps(measure_memory(options.memory[0], int(options.memory[1]))))
        return
    import epijax as ej

    ej.configure(cache=False)
    say("## Stochastic runs")
    say(setting(*PEERS))
    say(
        f"Each contender gives the daily counts of every compartment for {DAYS} days. Times are "
        f"for a whole batch of replicates, and medians of up to {options.repeats} turns. rebop and "
        "epydemix have a process on each core, and the start of those is not timed. rebop's core "
        "is an undocumented call that makes no xarray Dataset. Plain Numba draws from `np.random`; "
        "tuned, it inlines SplitMix64. Binomial methods take so many steps a day. A bias is from "
        f"other exact runs of epijax, with its standard error, and bold beyond {_CHANCE} of those."
    )
    with ExitStack() as stack:
        for case, method in itertools.product(options.cases, METHODS):
            if method in options.tasks:
                print_race(OUTBREAKS[case], method, options, stack)
    if "memory" in options.tasks:
        print_memory(options.batches or list(_MEMORY_REPLICATES))


if __name__ == "__main__":
    main()
