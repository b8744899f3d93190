"""Solve the problems of docs/gallery.md, print its table, and draw its figures in out/gallery.

python -m experiments.gallery [NAME ...]
"""

import sys
from pathlib import Path
from typing import NamedTuple

import epijax as ej
from epijax.stochastic.result import StochasticResult

CONFIGS = Path(__file__).parent.parent / "configs"
OUT = Path("out/gallery")
DPI = 110  # small enough to copy to docs/images/gallery


class Entry(NamedTuple):
    """`reference` never comes from epijax. `rel` is the relative difference that is allowed."""

    shows: str
    reference: float
    origin: str
    rel: float


# A plan that is constant on each interval costs a little more than the optimum in continuous time.
GALLERY = {
    "lockdown_budget": Entry("An integral constraint", 0.5949025, "SciPy", 1e-4),
    "lockdown_window": Entry("Decisions, a peak cost", 0.1505611, "published", 1e-5),
    "herd_target": Entry("A terminal equation", 14.21708, "IPOPT", 1e-5),
    "dengue": Entry("Four controls", 1201967.10, "IPOPT", 1e-5),
    "lockdown_by_age": Entry("Groups, `other`, a terminal constraint", 0.1734395, "IPOPT", 1e-4),
    "lockdown_fatigue": Entry("Several local optima", 250.6378, "IPOPT", 1e-4),
    "age_gamma": Entry("Age of infection", 66.91541, "IPOPT", 1e-4),
    "icu_town": Entry("A path constraint, chance", 2.339170, "IPOPT", 1e-4),
    "lockdown_weeks": Entry("Levels, `previous`, an input", 50, "every plan", 1e-6),
    "sis_singular": Entry("A singular arc", 23.24877, "closed form, SciPy", 1e-4),
}


def solve(name: str) -> ej.Result:
    return ej.optimize(ej.load(CONFIGS / f"{name}.toml"))


def by_chance(plan: ej.Result) -> StochasticResult:
    return ej.simulate(plan.problem, plan.policy, stochastic="exact", replicates=4000, seed=0)


def main(names: list[str]) -> None:
    ej.configure()
    OUT.mkdir(parents=True, exist_ok=True)
    print("| Problem | What it shows | Reference | Ours | Status |\n|---|---|---|---|---|")
    notes = []
    for name in names or GALLERY:
        entry, plan = GALLERY[name], solve(name)
        reference = f"{entry.reference:.7g} ({entry.origin})"
        print(f"| `{name}` | {entry.shows} | {reference} | {plan.cost:.7g} | {plan.status} |")
        notes.append(f"\n{name}\n{plan.describe()}")
        shown = plan
        if name == "icu_town":
            shown = by_chance(plan)
            notes.append(f"By chance, the cap is broken: {shown.violation_probability['icu']}")
        shown.plot().savefig(OUT / f"{name}.png", dpi=DPI)
    print(*notes, sep="\n")


if __name__ == "__main__":
    main(sys.argv[1:])
