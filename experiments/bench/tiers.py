"""Four tiers for 52 weeks: epijax beside CasADi's Bonmin, which gets ten times as long.

python -m experiments.bench.tiers [--cases NAME ...] [--factor 10]

Each side is a whole process, and epijax begins with an empty cache. SciPy replays both plans.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from .report import figure, progress, say, setting, table, timed

_STEPS = 4  # a week; the peaks between them are about as high as the rest of the tolerance
_LEEWAY = 5e-4
# Bonmin seldom reads the clock, and its plan is lost if its process is killed. So it is asked to
# stop at the first share of its time, and if that was too late, it runs again with the second.
_STOPS = (0.9, 0.6)
_KILLED = "killed at the limit"


def _year(
    rates: dict[str, str], initial: dict[str, float], rules: dict[str, int], **tables: Any
) -> dict[str, Any]:
    return {
        "model": {
            "compartments": list(rates),
            "definitions": {"infection": "beta * (1 - tier) * S * I"},
            "derivatives": rates,
        },
        "initial": initial,
        "time": {"horizon": 364, "intervals": 52},
        "controls": {"tier": {"levels": [0, 0.2, 0.4, 0.65], **rules}},
        **tables,
    }


CASES = {
    "beds": _year(
        {"S": "-infection", "I": "infection - I / 10", "H": "0.04 * I / 10 - H / 12"},
        {"S": 0.998, "I": 0.002},
        {"min_duration": 21},
        parameters={"beta": 0.25},
        cost={"running": {"restrictions": "tier + tier**2"}},
        constraints={"path": {"beds": "H <= 0.002"}},
    ),
    "deaths": _year(
        {
            "S": "-infection - 0.001 * S",
            "I": "infection - I / 8",
            "D": "0.01 * (1 + 20 * I) * I / 8",
        },
        {"S": 0.995, "I": 0.005},
        {"max_switches": 4},
        parameters={"beta": 0.3},
        cost={"running": {"restrictions": "tier**2"}, "terminal": {"deaths": "3000 * D"}},
    ),
    "waning": _year(
        {
            "S": "R / 180 - infection",
            "E": "infection - E / 4",
            "I": "E / 4 - I / 7",
            "R": "I / 7 - R / 180",
        },
        {"S": 0.996, "E": 0.002, "I": 0.002},
        {},
        parameters={"beta": 0.36},
        cost={
            "running": {
                "restrictions": "tier**2",
                "illness": "100 * I**2",
                "change": "0.5 * (tier - previous(tier))**2",
            }
        },
    ),
}


def solve(solver: str, case: str, deadline: float) -> dict[str, Any]:
    """The work of one process, which imports only its own solver."""
    if solver == "epijax":
        import epijax as ej
        from epijax.io.problem_file import from_document

        ej.configure()
        plan = ej.optimize(from_document(CASES[case]))
        is_found, controls = bool(plan.ok), plan.trajectory.controls
    else:
        from ..judge.bonmin import solve_with_bonmin

        plan = solve_with_bonmin(CASES[case], _STEPS, deadline, _LEEWAY)
        is_found, controls = plan.success, plan.controls
    return {"status": str(plan.status), "tier": controls["tier"].tolist() if is_found else None}


def in_a_process(
    solver: str, case: str, limit: float | None = None, stop: float = 1.0
) -> tuple[dict, float]:
    progress(f"{solver} on {case}")
    with tempfile.TemporaryDirectory() as folder:
        answer, deadline = Path(folder, "answer.json"), time.time() + stop * (limit or 0)
        command = [sys.executable, "-m", __spec__.name, "--solve", solver, case]
        command += [str(deadline), str(answer)]
        variables = os.environ | {"EPIJAX_CACHE": str(Path(folder, "cache"))}
        try:
            run, seconds = timed(
                lambda: subprocess.run(
                    command, env=variables, capture_output=True, text=True, timeout=limit
                )
            )
        except subprocess.TimeoutExpired:
            return {"status": _KILLED, "tier": None}, limit
        if run.returncode:
            sys.exit(f"{solver} on {case} ended with code {run.returncode}:\n{run.stderr}")
        return json.loads(answer.read_text()), seconds


def rows(case: str, factor: float) -> list[list[str]]:
    import numpy as np

    from ..judge import best_known, replay
    from ..judge.enumeration import broken_rules

    document = CASES[case]
    answers = {"epijax": in_a_process("epijax", case)}
    for stop in _STOPS:
        answers["Bonmin"] = in_a_process("Bonmin", case, factor * answers["epijax"][1], stop)
        if answers["Bonmin"][0]["status"] != _KILLED:
            break
    grid = np.linspace(0, document["time"]["horizon"], document["time"]["intervals"] + 1)
    lines = []
    for solver, (answer, seconds) in answers.items():
        judged = ["no plan", "", ""]
        if answer["tier"]:
            run, broken = replay(document, grid, answer), broken_rules(document, answer)
            judged = [figure(run.cost, 6), f"{run.max_violation:.1e}", ", ".join(broken) or "none"]
        lines.append([case, solver, answer["status"], *judged, figure(seconds)])
    relaxed = best_known(document)
    cost = figure(relaxed.cost, 6) if relaxed else "no plan"
    return [*lines, [case, "IPOPT, any strength", "relaxation", cost, "", "", ""]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--factor", type=float, default=10, help="Bonmin's time over epijax's")
    parser.add_argument("--solve", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.solve:
        solver, case, deadline, answer = options.solve
        Path(answer).write_text(json.dumps(solve(solver, case, float(deadline))))
        return
    say("## Tiers")
    found = [row for case in options.cases for row in rows(case, options.factor)]
    say(setting("casadi"))
    table(["Problem", "Solver", "Status", "Cost", "Violation", "Rules broken", "Time (s)"], found)


if __name__ == "__main__":
    main()
