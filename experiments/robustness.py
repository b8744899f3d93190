"""Solve generated problems with epijax and with CasADi/IPOPT, and let SciPy judge both.

python -m experiments.robustness [--first 0] [--count 500] [--out out/robustness]

IPOPT's answers are kept in the folder, so a second run solves with epijax alone.
"""

import argparse
import collections
import hashlib
import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import jax

import epijax as ej
from epijax.io.problem_file import from_document

from .judge import Search, nearest_optimum, replay
from .judge.generate import DRAWS, random_problem

# Both solvers may pass a limit by 1e-3, which moves the cost by about as much.
SAME_COST = 3e-3
REJECTED, DEARER = "REJECTED BY THE REPLAY", "IPOPT is cheaper"


class Verdict(NamedTuple):
    outcome: str
    status: str
    cost: float
    peer: float | None
    cost_error: float | None = None  # against the replay, as a share of the terms' sizes
    violation: float | None = None
    left_to_gain: float | None = None  # for a dearer plan: what IPOPT gains when started from it
    of_eight: float | None = None  # and how much dearer than IPOPT's the best of eight starts is


def verdict(document: dict[str, Any], peer: float | None) -> Verdict:
    """How epijax compares with the cost that IPOPT found, if it found one."""
    plan = ej.optimize(problem := from_document(document))
    found = (str(plan.status), float(plan.cost), peer)
    if not plan.ok:
        return Verdict("neither solves" if peer is None else "only IPOPT solves", *found)
    run = replay(document, plan.trajectory.time, plan.trajectory.controls)
    size = sum(abs(term) for term in run.terms.values())
    error = abs(run.cost - plan.cost)
    if error > 1e-5 * size or run.max_violation > 1e-3:
        outcome = REJECTED
    elif peer is None:
        outcome = "only epijax solves"
    elif abs(plan.cost - peer) <= SAME_COST * size:
        outcome = "same cost"
    else:
        outcome = "epijax is cheaper" if plan.cost < peer else DEARER
    judged = Verdict(outcome, *found, float(error / (size or 1)), run.max_violation)
    if peer is None or outcome != DEARER:
        return judged
    nearest = nearest_optimum(document, plan.trajectory.time, plan.trajectory.controls)
    best = ej.optimize(problem, starts=8)
    return judged._replace(
        left_to_gain=float(plan.cost - nearest.cost) / size if nearest.success else math.inf,
        of_eight=float(best.cost - peer) / size,
    )


def peer_cost(search: Search, document: dict[str, Any], folder: Path) -> float | None:
    kept = folder / f"{hashlib.sha256(json.dumps(document).encode()).hexdigest()[:16]}.json"
    if not kept.exists():
        plan = search.best(document)
        kept.write_text(json.dumps(plan and plan.cost))
    return json.loads(kept.read_text())


def features(document: dict[str, Any]) -> list[str]:
    return [
        f"{len(document['model']['compartments'])} compartments",
        f"{len(document['controls'])} controls",
        *(f"{kind} constraints" for kind in document.get("constraints", ["no"])),
        *(f"{kind} cost" for kind in document["cost"] if kind != "running"),
        *["free horizon"] * isinstance(document["time"]["horizon"], dict),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--out", type=Path, default=Path("out/robustness"))
    options = parser.parse_args()
    (peers := options.out / "ipopt").mkdir(parents=True, exist_ok=True)
    ej.configure(cache=options.out / "cache")
    verdicts, kinds = [], collections.Counter[str]()
    for seed in range(options.first, options.first + options.count):
        document = random_problem(seed)
        if seed % DRAWS == 0 or not verdicts:
            search = Search(document)
            jax.clear_caches()  # the programs of every model would fill the memory
        verdicts.append(verdict(document, peer_cost(search, document, peers)))
        kinds.update(features(document))
        print(json.dumps({"seed": seed, **verdicts[-1]._asdict()}), flush=True)

    print("\n" + ", ".join(f"{kind}: {count}" for kind, count in sorted(kinds.items())))
    print("\nepijax with no options, against IPOPT's best of four starts:")
    for outcome, count in collections.Counter(v.outcome for v in verdicts).most_common():
        print(f"{count:4}  {outcome}")
    print(f"largest error of a cost: {max(v.cost_error or 0 for v in verdicts):.1e}")
    print(f"largest violation: {max(v.violation or 0 for v in verdicts):.1e}")
    if dearer := [v for v in verdicts if v.outcome == DEARER]:
        mended = sum(v.of_eight <= SAME_COST for v in dearer)
        print(f"from a dearer plan, IPOPT gains at most {max(v.left_to_gain for v in dearer):.1e}")
        print(f"eight starts are as cheap as IPOPT in {mended} of those {len(dearer)}")


if __name__ == "__main__":
    main()
