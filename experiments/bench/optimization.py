"""Optimisation sweeps: epijax beside CasADi with IPOPT and with Fatrop, both compiled to C.

python -m experiments.bench.optimization [--quick] [--peers ...] [--problems ...] [--batches ...]
"""

import functools
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .cases import CASES, COST_TARGET, LIMIT_TARGET, Case, Columns, as_rows, with_impossible_caps
from .race import Contender, Entry, Prepare, print_ratios, print_times, race
from .report import (
    Missing,
    checked,
    command_line,
    count,
    figure,
    in_turns,
    progress,
    read_options,
    say,
    setting,
    table,
    timed,
)

PEERS = {"ipopt-plain": "IPOPT", "ipopt": "IPOPT in C", "fatrop": "Fatrop in C"}
_SAME_COST = 2 * COST_TARGET  # each side may miss by the target


class Plans(NamedTuple):
    ok: np.ndarray
    cost: np.ndarray
    controls: np.ndarray  # by scenario, control and interval


def with_epijax(case: Case, stack: ExitStack) -> Prepare:
    import epijax as ej

    problem = ej.load(case.path)
    return lambda rows: functools.partial(ej.sweep, ej.optimize, problem, rows, progress=False)


def with_casadi(kind: str, solver: str, stack: ExitStack) -> Prepare:
    from .setups import Plain, arguments
    from .shooting import Shooting
    from .workers import Workers, on_demand

    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    if solver == "ipopt-plain":
        workers = on_demand(stack, Plain, kind)
    else:
        workers = on_demand(stack, Shooting, *arguments(kind, solver, folder))

    def run(pool: Workers, rows: list[dict[str, float]]) -> Plans:
        ok, cost, controls, _ = map(np.array, zip(*pool.solve(rows), strict=True))
        return Plans(ok, cost, controls)

    return lambda columns: functools.partial(run, workers(), as_rows(columns))


def as_plans(result: Any) -> Plans:
    if isinstance(result, Plans):
        return result
    controls = np.stack(list(result.trajectory.controls.values()), axis=1)
    return Plans(np.asarray(result.ok), np.asarray(result.cost), controls)


def replayed(case: Case, plans: Plans, columns: Columns, most: int) -> list[str]:
    """SciPy's verdict on solved plans that are spread from the cheapest to the dearest."""
    from ..judge import replay

    ranked = np.flatnonzero(plans.ok)[np.argsort(plans.cost[plans.ok])]
    if not ranked.size:
        return ["", ""]
    document, misses = case.document, []
    time = np.linspace(0, document["time"]["horizon"], document["time"]["intervals"] + 1)
    for k in np.unique(ranked[np.linspace(0, ranked.size - 1, most).astype(int)]):
        controls = dict(zip(document["controls"], plans.controls[k], strict=True))
        run = replay(document, time, controls, {name: x[k] for name, x in columns.items()})
        misses.append((abs(plans.cost[k] / run.cost - 1), run.max_violation))
    cost, limit = np.max(misses, axis=0)
    limited = "constraints" in document
    return [checked(cost, COST_TARGET), checked(limit, LIMIT_TARGET) if limited else "no limits"]


def agreement(peer: Plans, own: Plans) -> list[str]:
    both = np.flatnonzero(peer.ok & own.ok[: len(peer.ok)])
    if peer is own or not both.size:
        return ["", ""]
    gaps = peer.cost[both] / own.cost[both] - 1
    sides = (gaps < -_SAME_COST, abs(gaps) <= _SAME_COST, gaps > _SAME_COST)
    return [" / ".join(f"{x.sum():,}" for x in sides), f"{gaps.min():+.1e} to {gaps.max():+.1e}"]


def print_checks(case: Case, entries: dict[str, Entry], columns: Columns, replays: int) -> None:
    progress("replaying plans with SciPy")
    found = {name: as_plans(entry.result) for name, entry in entries.items()}
    header = ["", "Solved", "Replay: error in cost", "Replay: excess over a limit"]
    table(
        [*header, f"Cheaper than epijax / within {_SAME_COST:g} / dearer", "Relative difference"],
        [
            [
                name,
                f"{plans.ok.sum():,} of {plans.ok.size:,}",
                *replayed(case, plans, columns, replays),
                *agreement(plans, found["epijax"]),
            ]
            for name, plans in found.items()
        ],
    )


def print_infeasible(entries: dict[str, Entry], clean: Columns, repeats: int) -> None:
    batch, (mixed, impossible) = len(clean["cap"]), with_impossible_caps(clean)
    say("### Infeasible rows")
    say(
        "The constrained batch again. In one row of every 20, beta is 30% higher and the cap lies "
        "halfway between the first prevalence and the least peak that any plan can reach."
    )
    rows = []
    for name, entry in entries.items():
        progress(f"timing {name} with infeasible rows")
        jobs = {"clean": entry.job(clean, batch), "mixed": entry.job(mixed, batch)}
        try:
            first = timed(jobs["mixed"])[1]
            (_, before), (result, after) = in_turns(jobs, repeats).values()
        except Missing as reason:
            say(f"Skipped {name}: {reason}.")
            continue
        ok, bad = as_plans(result).ok, impossible[: entry.rows(batch)]
        # A peer's failure counts as a refusal; epijax must give the right reason.
        refused = ~ok if name in PEERS.values() else np.asarray(result.status) == "infeasible"
        tallies = (f"{x.sum():,} of {x.size:,}" for x in (ok[~bad], refused[bad]))
        rows.append([name, figure(after / before), f"{max(first - after, 0):.1f}", *tallies])
    header = ["Time over the clean batch's", "First call, extra (s)"]
    table(["", *header, "Feasible rows solved", "Infeasible rows refused"], rows)


def main() -> None:
    parser = command_line(__doc__, PEERS, [1, 100, 10_000], problems=CASES)
    parser.add_argument("--sample", type=count, default=400, help="most rows that a peer solves")
    options = read_options(parser)
    replays = 2 if options.quick else 8
    # Imported here, so that the workers' processes do not load JAX.
    import epijax as ej

    ej.configure(cache=False)
    say("## Optimisation")
    say(setting("casadi", c_compiler=True))
    say(
        "epijax runs with its defaults, and its time includes the replay of every plan. The peers "
        "get the same grid and one RK4 step an interval, are built once, and run in a process on "
        "each CPU core. IPOPT gets a scaled multiple-shooting problem, expanded to scalars, and "
        "CasADi's own derivatives. In C, the peers get caps as bounds, stage-wise derivatives "
        "compiled with `-O3 -march=native`, and options tuned for each problem; on the SVIR "
        "problems they start from the optimum of the central scenario. Times are for a whole "
        "batch, and medians of up to "
        f"{options.repeats} turns. SciPy replays up to {replays} plans of each solver; the targets "
        f"are {COST_TARGET:g} in the cost and {LIMIT_TARGET:g} in the limits, at all times."
    )
    for kind in options.problems:
        case = CASES[kind]
        say(f"### {kind.capitalize()}")
        say(f"{case.describe()}. {case.remark}".strip())
        columns = case.scenarios(options.batches[-1])
        field = {"epijax": Contender(functools.partial(with_epijax, case))}
        for peer in options.peers:
            field[PEERS[peer]] = Contender(
                functools.partial(with_casadi, kind, peer), options.sample
            )
        with ExitStack() as stack:
            entries = race(field, columns, options.batches, options.repeats, stack)
            print_times(entries, options.batches)
            print_ratios(entries, options.batches)
            print_checks(case, entries, columns, replays)
            if kind == "constrained":
                print_infeasible(entries, columns, options.repeats)


if __name__ == "__main__":
    main()
