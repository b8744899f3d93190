"""Solve generated problems with levels, and compare each plan with the best of all plans.

python -m experiments.discrete_plans [--first 0] [--count 200] [--out out/discrete_plans]

NumPy tries every admissible plan, and SciPy replays its best and epijax's. The enumeration's
answers are kept in the folder, so a second run solves with epijax alone.
"""

import argparse
import collections
import contextlib
import hashlib
import json
import math
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import epijax as ej
from epijax.io.problem_file import from_document

from .judge import replay
from .judge.enumeration import broken_rules, enumerate_plans
from .judge.generate import DRAWS
from .judge.generate_levels import random_problem

TOLERANCE = 1e-3  # the share of its bound by which a constraint may be exceeded
BORDER = 1e-5  # so near the tolerance, a plan may be taken or left
SAME_COST = 1e-5
SEARCHES = {
    "by default": {},
    "without the exhaustive search": {
        "epijax.discrete.search.EXHAUSTIVE": 0,
        "epijax.discrete.dynamic.WIDTH": 64,
    },
}
BEST, NEAR, NO_PLAN = "the best plan", "within 2%", "no plan exists, and none is claimed"


class Answer(NamedTuple):
    plans: int
    cost: float | None  # the least, of the plans within the tolerance
    strict: float | None  # and of those that exceed no bound at all
    error: float  # of the enumeration against the replay, in a cost or a violation


class Verdict(NamedTuple):
    outcome: str
    faults: list[str]
    status: str
    cost: float
    best: float | None
    only_by_tolerance: bool = False  # dearer, but only than plans that exceed a bound a little


def solve_by_enumeration(document: dict[str, Any]) -> Answer:
    """The cheapest plans of the enumeration that the replay confirms."""
    numbers, time = document["parameters"], document["time"]
    fastest = max(numbers["beta"], numbers.get("sigma", 0), 3 * numbers["gamma"])
    steps = max(4, math.ceil(2.5 * fastest * time["horizon"] / time["intervals"]))
    found, runs, errors = enumerate_plans(document, steps), {}, [0.0]
    order = np.argsort(found.cost, kind="stable")

    def cheapest(allowed: float) -> float | None:
        for k in order[found.violation[order] <= allowed + 2e-4]:
            if k not in runs:
                runs[k] = replay(document, found.time, {c: u[k] for c, u in found.controls.items()})
                errors.append(abs(found.cost[k] - runs[k].cost) / (runs[k].cost or 1))
                errors.append(abs(found.violation[k] - runs[k].max_violation))
            if runs[k].max_violation <= allowed:
                return runs[k].cost
        return None

    return Answer(len(order), cheapest(TOLERANCE - BORDER), cheapest(0), float(max(errors)))


def answer_of(document: dict[str, Any], folder: Path) -> Answer:
    kept = folder / f"{hashlib.sha256(json.dumps(document).encode()).hexdigest()[:16]}.json"
    if not kept.exists():
        kept.write_text(json.dumps(solve_by_enumeration(document)))
    return Answer(*json.loads(kept.read_text()))


def verdict(document: dict[str, Any], answer: Answer) -> Verdict:
    plan = ej.optimize(from_document(document))
    status, best = str(plan.status), answer.cost
    if not plan.ok:
        faults = ['wrongly "infeasible"'] * (status == "infeasible" and best is not None)
        outcome = NO_PLAN if best is None else "a plan exists, and none is found"
        return Verdict(outcome, faults, status, float(plan.cost), best)
    run = replay(document, plan.trajectory.time, plan.trajectory.controls)

    def is_within(share: float, other: float | None) -> bool:
        return other is None or run.cost <= other * (1 + share)

    is_best = is_within(SAME_COST, best)
    checks = {
        "breaks a rule": broken_rules(document, plan.trajectory.controls),
        "violates a constraint": run.max_violation > TOLERANCE + BORDER,
        "misstates its cost": not math.isclose(plan.cost, run.cost, rel_tol=SAME_COST),
        'wrongly "optimal"': status == "optimal" and not is_best,
        "missing from the enumeration": run.max_violation < TOLERANCE - BORDER
        and (best is None or run.cost < best * (1 - 1e-4)),
    }
    if checks["breaks a rule"] or checks["violates a constraint"]:
        outcome = "REJECTED"
    else:
        outcome = BEST if is_best else NEAR if is_within(0.02, best) else "more than 2% dearer"
    faults = [name for name, is_found in checks.items() if is_found]
    by_tolerance = not is_best and is_within(SAME_COST, answer.strict)
    return Verdict(outcome, faults, status, run.cost, best, by_tolerance)


def features(document: dict[str, Any]) -> set[str]:
    controls = document["controls"].values()
    return {
        f"{len(controls)} controls",
        *(f"{len(control['levels'])} levels" for control in controls),
        *(key for control in controls for key in control if key != "levels"),
        *(f"{kind} constraints" for kind in document.get("constraints", ["no"])),
        *(f"{kind} cost" for kind in document["cost"] if kind != "running"),
        *["price on change"] * ("previous" in str(document["cost"])),
        *["limit on change"] * ("previous" in str(document.get("constraints"))),
    }


def summarise(search: str, verdicts: list[Verdict]) -> None:
    print(f"\nepijax {search}:")
    outcomes = collections.Counter(v.outcome for v in verdicts)
    for outcome, count in outcomes.most_common():
        print(f"{count:4}  {outcome}")
    if solvable := len(verdicts) - outcomes[NO_PLAN]:
        best, near = outcomes[BEST] / solvable, (outcomes[BEST] + outcomes[NEAR]) / solvable
        print(f"of the {solvable} with a plan: the best in {best:.1%}, within 2% in {near:.1%}")
    lenient = sum(v.only_by_tolerance for v in verdicts)
    print(f"beaten only by plans that exceed a bound within the tolerance: {lenient}")
    print("statuses:", dict(collections.Counter(v.status for v in verdicts)))
    print("faults:", dict(collections.Counter(f for v in verdicts for f in v.faults)) or "none")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--out", type=Path, default=Path("out/discrete_plans"))
    options = parser.parse_args()
    (folder := options.out / "enumeration").mkdir(parents=True, exist_ok=True)
    ej.configure(cache=options.out / "cache")
    verdicts, answers = {search: [] for search in SEARCHES}, []
    kinds = collections.Counter[str]()
    for seed in range(options.first, options.first + options.count):
        if seed % DRAWS == 0:
            jax.clear_caches()  # the programs of every model would fill the memory
        document = random_problem(seed)
        answers.append(answer_of(document, folder))
        kinds.update(features(document))
        for search, settings in SEARCHES.items():
            with contextlib.ExitStack() as stack:
                for name, value in settings.items():
                    stack.enter_context(mock.patch(name, value))
                verdicts[search].append(found := verdict(document, answers[-1]))
            print(json.dumps({"seed": seed, "search": search, **found._asdict()}), flush=True)

    print("\n" + ", ".join(f"{kind}: {count}" for kind, count in sorted(kinds.items())))
    sizes = [answer.plans for answer in answers]
    print(f"admissible plans: {min(sizes)} to {max(sizes)}, median {np.median(sizes):.0f}")
    print(f"largest error of the enumeration: {max(answer.error for answer in answers):.1e}")
    for search, own in verdicts.items():
        summarise(search, own)


if __name__ == "__main__":
    main()
