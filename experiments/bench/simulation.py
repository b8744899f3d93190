"""Simulation sweeps: epijax beside SciPy, Diffrax, Numba and C.

python -m experiments.bench.simulation [--quick] [--peers ...] [--tasks ...] [--batches ...]
"""

import functools
import importlib
from contextlib import ExitStack
from typing import Any

import numpy as np

from . import svir
from .cases import COST_TARGET, Columns
from .race import Contender, Job, Prepare, print_ratios, print_times, race
from .report import checked, command_line, read_options, say, setting, table
from .svir import CASE, PLAN, Runs, parameter_table

TASKS = {"cost": "The cost alone", "trajectories": "The cost and every compartment over time"}
EPIJAX = {"epijax, defaults": {}, "epijax, RK4": {"solver": "rk4", "steps": 1}}


def with_epijax(options: dict[str, Any], trajectories: bool, stack: ExitStack) -> Prepare:
    import epijax as ej

    problem = ej.load(CASE.path)
    options = options | {"policy": {"u": PLAN}, "keep": None if trajectories else ["cost"]}
    return lambda columns: functools.partial(
        ej.sweep, ej.simulate, problem, columns, progress=False, **options
    )


def with_scipy(trajectories: bool, stack: ExitStack) -> Prepare:
    from .scipy_loop import ScipyLoop
    from .workers import on_demand

    workers = on_demand(stack, ScipyLoop, trajectories)

    def run(pool: Any, rows: list[list[float]]) -> Runs:
        cost, states = zip(*pool.solve(rows), strict=True)
        return Runs(np.array(cost), np.array(states) if trajectories else None)

    return lambda columns: functools.partial(run, workers(), parameter_table(columns).tolist())


def with_diffrax(tuned: bool, trajectories: bool, stack: ExitStack) -> Prepare:
    from .diffrax_loop import at_once, by_interval, in_blocks, whole

    over_rows, one = (in_blocks, by_interval) if tuned else (at_once, whole)
    run = over_rows(functools.partial(one, trajectories=trajectories))
    return lambda columns: functools.partial(run, parameter_table(columns), PLAN)


def with_loop(module: str, style: str, trajectories: bool, stack: ExitStack) -> Prepare:
    loop = getattr(importlib.import_module(f".{module}", __package__), style)(trajectories)

    def run(rows: np.ndarray) -> Runs:
        cost = np.empty(len(rows))
        states = np.empty((len(rows) if trajectories else 0, 4, len(svir.TIME)))
        loop(rows, PLAN, cost, states)
        return Runs(cost, states if trajectories else None)

    def prepare(columns: Columns) -> Job:
        return functools.partial(run, parameter_table(columns))

    return prepare


# For each peer, its set-ups: a builder, and the builder's first arguments.
PEERS: dict[str, dict[str, tuple]] = {
    "scipy": {"SciPy loop": (with_scipy,)},
    "diffrax": {"Diffrax, plain": (with_diffrax, False), "Diffrax, tuned": (with_diffrax, True)},
    "numba": {
        "Numba, plain": (with_loop, "numba_loop", "scalar"),
        "Numba, vectorised": (with_loop, "numba_loop", "vectorised"),
    },
    "c": {"C, vectorised": (with_loop, "c_loop", "vectorised")},
}
_SCIPY_ROWS = 512


def contenders(peers: list[str], trajectories: bool) -> dict[str, Contender]:
    setups = {name: (with_epijax, options) for name, options in EPIJAX.items()}
    setups |= {name: setup for peer in peers for name, setup in PEERS[peer].items()}
    return {
        name: Contender(
            functools.partial(*setup, trajectories), _SCIPY_ROWS if setup[0] is with_scipy else None
        )
        for name, setup in setups.items()
    }


def as_runs(result: Any, trajectories: bool) -> Runs:
    """A sweep's result in the peers' layout."""
    if isinstance(result, Runs):
        return result
    series = [result.trajectory[name] for name in svir.COMPARTMENTS if trajectories]
    return Runs(result.cost, np.stack(series, 1) if series else None)


def main() -> None:
    options = read_options(command_line(__doc__, PEERS, [1, 100, 10_000, 16_384], tasks=TASKS))
    # Imported here, so that the workers' processes do not load JAX.
    import epijax as ej

    ej.configure(cache=False)
    say("## Simulation")
    say(setting("scipy", "numba", c_compiler=True))
    say(
        f"{CASE.describe()}. The control changes at every interval. Times are for a whole batch, "
        f"and medians of up to {options.repeats} turns. Errors are the worst of every scenario "
        f"that was run, against SciPy's DOP853 at 1e-11; the target is {COST_TARGET:g}."
    )
    say(
        "SciPy restarts `dopri5` at each interval, in a process on each core. Plain Diffrax is one "
        "adaptive `vmap(diffeqsolve)` with `jump_ts`. Tuned, it takes one fixed Tsit5 step an "
        "interval, and on a CPU runs blocks on every core. Numba, C and epijax's RK4 take one RK4 "
        "step an interval; of these only epijax estimates its error, which sets its status."
    )
    columns = CASE.scenarios(options.batches[-1])
    reference = svir.reference_runs(parameter_table(columns))
    for task in options.tasks:
        say(f"### {TASKS[task]}")
        trajectories = task == "trajectories"
        with ExitStack() as stack:
            field = contenders(options.peers, trajectories)
            entries = race(field, columns, options.batches, options.repeats, stack)
        print_times(entries, options.batches)
        print_ratios(entries, options.batches)
        rows = []
        for name, entry in entries.items():
            errors = svir.errors(as_runs(entry.result, trajectories), reference)
            ok = getattr(entry.result, "ok", None)
            verdict = "" if ok is None else f"{np.sum(ok):,} of {len(ok):,}"
            rows.append([name, *(checked(error, COST_TARGET) for error in errors), verdict])
        table(["Relative error", "Cost", *["Compartments"] * trajectories, 'Status "ok"'], rows)


if __name__ == "__main__":
    main()
