"""Which of Italy's contact settings to close, and when, under a cap on hospital beds.

    EPIJAX_DATA=FOLDER python -m experiments.contact_settings

FOLDER/contacts_italy holds home.csv, school.csv, work.csv and community.csv, the contacts of Prem
et al. (2021) between 16 five-year bands, and age_distribution.csv, the population by year of age
(UN World Population Prospects). Both are at https://github.com/epistorm/epydemix-data.

Only the contacts and the ages are data. Every other number is an assumption, for illustration.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import epijax as ej
from epijax.plotting.groups import LINES

from .papers.report import draw_control, grid, label, save, solve, table

BANDS, SURVEY_BANDS = [0, 20, 45, 65], list(range(0, 80, 5))
R0, ONSET, RECOVERY, DISCHARGE, SEED = 2.0, 1 / 3, 1 / 5, 1 / 10, 1e-4
ADMITTED = np.array([0.002, 0.01, 0.03, 0.1])  # of the infections in each band
BEDS, WEEKS = 100, 52  # beds per 100,000 people
# The largest share of a setting's contacts that can be stopped, and the weight of its square.
MOST = {"school": 1.0, "work": 0.6, "community": 0.7}
PRICE = {"school": 1.0, "work": 3.0, "community": 1.0}
SETTINGS = ["home", *MOST]


def declare(folder: Path) -> ej.Problem:
    everyone = ej.Problem(
        compartments=["S", "E", "I", "H"],
        flows={
            "infection": ej.Flow("S", "E", flux="beta * S * I"),
            "onset": ej.Flow("E", "I", per_capita=ONSET),
            "admission": ej.Flow("I", "H", per_capita="gamma * admitted"),
            "recovery": ej.Flow("I", per_capita="gamma * (1 - admitted)"),
            "discharge": ej.Flow("H", per_capita=DISCHARGE),
        },
        parameters={"beta": R0 * RECOVERY, "gamma": RECOVERY, "admitted": 0}
        | {f"most_{name}": most for name, most in MOST.items()},
        initial={"S": 1 - SEED, "E": SEED},
        horizon=7 * WEEKS,
        intervals=WEEKS,
        controls={name: ej.Control(0, f"most_{name}") for name in MOST},
        running_costs={f"{name}_closed": f"{price} * {name}^2" for name, price in PRICE.items()},
        path_constraints={"beds": f"1e5 * H <= {BEDS}"},
        # Without this, the plan would leave a wave for just after the horizon.
        terminal_constraints={"over": f"E + I <= {10 * SEED}"},
    )
    return ej.stratify(
        everyone,
        folder / "age_distribution.csv",
        bands=BANDS,
        mixing=["infection"],
        contacts={name: folder / f"{name}.csv" for name in SETTINGS},
        contact_bands=SURVEY_BANDS,
        contact_scale={name: f"1 - {name}" for name in MOST},
        symmetrize=True,
        normalize=True,
        parameters={"admitted": ADMITTED},
    )


def replay(folder: Path, plan: ej.Result) -> tuple[float, float]:
    """The most beds in use and the share ever infected, from the files, by NumPy and SciPy."""
    by_year = pd.read_csv(folder / "age_distribution.csv").value.to_numpy()
    narrow, people = np.add.reduceat(by_year, SURVEY_BANDS), np.add.reduceat(by_year, BANDS)
    starts, contacts = np.searchsorted(SURVEY_BANDS, BANDS), {}
    for name in SETTINGS:
        pairs = narrow[:, None] * np.loadtxt(folder / f"{name}.csv", delimiter=",")
        pairs = np.add.reduceat(np.add.reduceat(pairs, starts, 0), starts, 1)
        contacts[name] = (pairs + pairs.T) / (2 * people[:, None])
    beta = R0 * RECOVERY / np.linalg.eigvals(sum(contacts.values())).real.max()

    def field(_: float, y: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        S, E, I, H = y.reshape(4, -1)
        new, onset, ended = beta * S * (matrix @ (I / people)), ONSET * E, RECOVERY * I
        return np.concatenate([-new, new - onset, onset - ended, ADMITTED * ended - DISCHARGE * H])

    y, peak = np.outer([1 - SEED, SEED, 0, 0], people).ravel(), 0.0
    for week in range(WEEKS):
        left = sum((1 - float(plan.policy[name][week])) * contacts[name] for name in MOST)
        times, matrix = np.linspace(0, 7, 71), contacts["home"] + left
        path = solve_ivp(field, (0, 7), y, "DOP853", times, args=(matrix,), rtol=1e-10).y
        y, peak = path[:, -1], max(peak, path[-len(people) :].sum(0).max())
    return 1e5 * peak / people.sum(), 1 - y[: len(people)].sum() / people.sum()


def row(folder: Path, title: str, run: ej.Result) -> list[str]:
    beds, infected = replay(folder, run)
    if abs(infected - (1 - run.trajectory["S"][-1])) > 1e-5 or (run.cost and beds > 1.001 * BEDS):
        raise SystemExit(f"{title}: SciPy finds {beds:.2f} beds, and {infected:.4%} infected.")
    closed = (f"{np.max(run.policy[name]):.0%}" for name in MOST)
    return [title, f"{run.cost:.1f}", *closed, f"{beds:.1f}", f"{infected:.1%}"]


def draw(plan: ej.Result) -> None:
    figure, ((closures, beds, spread),) = grid(1, 3)
    time = plan.trajectory.time
    for name, (color, _) in zip(MOST, LINES, strict=False):
        draw_control(closures, plan, name, color)
    groups = plan.problem.model.groups
    used = [1e5 * plan.trajectory[f"H[{group}]"] for group in groups]
    beds.stackplot(time, used, labels=groups, colors=["0.1", "0.35", "0.6", "0.8"])
    beds.axhline(BEDS, color="black", lw=0.8, ls="--")
    spread.plot(time, ej.analysis.reproduction_number(plan), color="black")
    spread.axhline(1, color="black", lw=0.8, ls="--")
    label(closures, "Share of contacts stopped", legend=True)
    label(beds, "Beds in use per 100,000, by age", legend=True)
    label(spread, "R(t)")
    save(figure, "contact_settings")


def main(folder: Path) -> None:
    problem = declare(folder)
    plan = solve(problem, refine=False)
    rows = [row(folder, "nothing", ej.simulate(problem)), row(folder, "any", plan)]
    for name in MOST:
        without = ej.optimize(problem.replace(**{f"most_{name}": 0}))
        title = f"all but {name}"
        rows.append(
            row(folder, title, without) if without.ok else [title, without.status, *"-" * 5]
        )
    table(
        f"Closures in Italy under a cap of {BEDS} beds per 100,000",
        ["may close", "cost", *(f"{name} [1]" for name in MOST), "peak beds [2]", "infected [2]"],
        rows,
        "The largest share of the setting's contacts that is stopped in any week.",
        "From a replay of the plan by SciPy, which reads and merges the matrices itself.",
    )
    draw(plan)


if __name__ == "__main__":
    data = Path(os.environ.get("EPIJAX_DATA", "")) / "contacts_italy"
    needed = [data / f"{name}.csv" for name in (*SETTINGS, "age_distribution")]
    if "EPIJAX_DATA" in os.environ and all(path.is_file() for path in needed):
        ej.configure()
        main(data)
    else:
        print(f"Skipped: this experiment needs data that are not shipped.\n\n{__doc__}")
