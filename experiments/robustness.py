"""Solve generated problems with epijax and with CasADi/IPOPT, and let SciPy judge both.

python -m experiments.robustness [--first 0] [--count 100]
"""

import argparse
import collections
from typing import Any

import jax

import epijax as ej
from epijax.files.problem_file import from_document

from .judge import best_known, replay
from .judge.generate import random_problem

# Both solvers may pass a limit by 1e-3, which moves the cost by about as much.
SAME_COST = 3e-3


def verdict(document: dict[str, Any]) -> tuple[str, str]:
    """How the two solvers compare on one problem, and the figures behind that."""
    plan, peer = ej.optimize(from_document(document)), best_known(document)
    figures = f"{plan.status} in {plan.iterations} iterations, cost {plan.cost:.6g}"
    figures += f", IPOPT {peer.cost:.6g}" if peer else ", IPOPT finds none"
    if not plan.ok:
        return ("only IPOPT solves" if peer else "neither solves"), figures
    run = replay(document, plan.trajectory.time, plan.trajectory.controls)
    size = sum(abs(term) for term in run.terms.values())
    if abs(run.cost - plan.cost) > 1e-5 * size or run.max_violation > 1e-3:
        return "REJECTED BY THE REPLAY", figures
    if not peer:
        return "only epijax solves", figures
    if abs(plan.cost - peer.cost) <= SAME_COST * size + 1e-9:
        return "same cost", figures
    return ("epijax is cheaper" if plan.cost < peer.cost else "IPOPT is cheaper"), figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=100)
    options = parser.parse_args()
    ej.configure(cache=False)
    counts: collections.Counter[str] = collections.Counter()
    for seed in range(options.first, options.first + options.count):
        outcome, figures = verdict(random_problem(seed))
        counts[outcome] += 1
        print(f"{seed:4}  {outcome:22}  {figures}", flush=True)
        # Every problem compiles its own program, and they would fill the memory.
        jax.clear_caches()
    print("\nepijax from its default start, against IPOPT's best of four starts:")
    for outcome, count in counts.most_common():
        print(f"{count:4}  {outcome}")


if __name__ == "__main__":
    main()
