"""The problems of the benchmarks, and the spread of their scenarios."""

import tomllib
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import qmc

CONFIGS = Path(__file__).parents[2] / "configs"
COST_TARGET, LIMIT_TARGET = 1e-5, 1e-3
Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Case:
    file: str | Path  # in configs/, unless it is a whole path
    ranges: dict[str, tuple[float, float]]
    remark: str = ""

    @property
    def path(self) -> Path:
        return CONFIGS / self.file

    @property
    def document(self) -> dict[str, Any]:
        return tomllib.loads(self.path.read_text())

    def scenarios(self, count: int) -> Columns:
        """Sobol points: a small batch is the start of a large one, and a fair sample of it."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            shares = qmc.Sobol(len(self.ranges), rng=0).random(count)
        points = qmc.scale(shares, *np.transpose(list(self.ranges.values())))
        return dict(zip(self.ranges, np.ascontiguousarray(points.T), strict=True))

    def describe(self) -> str:
        spread = ", ".join(f"{name} {a:g} to {b:g}" for name, (a, b) in self.ranges.items())
        return f"`configs/{self.file}`, {self.document['time']['intervals']} intervals; {spread}"


_SVIR = {"beta0": (0.18, 0.26), "gamma": (0.08, 0.11), "alpha": (0.002, 0.006)}
CASES = {
    "smooth": Case("svir_quadratic.toml", _SVIR | {"b": (0.01, 0.04)}),
    # Not sir_icu.toml: its path constraint would make it a second constrained problem.
    "bang-bang": Case(
        "svir_linear.toml",
        _SVIR | {"a": (0.03, 0.07)},
        "Every solver is local, and some scenarios have several local optima.",
    ),
    # Doing nothing would be too easy an optimum to time.
    "constrained": Case(
        "icu_distancing.toml",
        {"beta": (0.47, 0.6), "gamma": (0.22, 0.26), "cap": (0.08, 0.12)},
        "The cap binds in every scenario.",
    ),
}
DENGUE = Case(
    Path(__file__).with_name("dengue.toml"), {"biting": (0.45, 0.55), "recovery": (0.3, 0.36)}
)


def head(columns: Columns, count: int) -> Columns:
    return {name: column[:count] for name, column in columns.items()}


def as_rows(columns: Columns) -> list[dict[str, float]]:
    rows = np.transpose(list(columns.values())).tolist()
    return [dict(zip(columns, row, strict=True)) for row in rows]


def with_impossible_caps(columns: Columns) -> tuple[Columns, np.ndarray]:
    """The constrained case with one row in every 20 made infeasible, and which rows those are."""
    document, count = CASES["constrained"].document, len(columns["cap"])
    firsts = np.arange(0, count, 20)
    rows = np.random.default_rng(0).integers(firsts, np.minimum(firsts + 20, count))
    impossible = np.isin(np.arange(count), rows)
    # In these rows prevalence rises even under full distancing, to the SIR model's known peak.
    beta = np.where(impossible, 1.3 * columns["beta"], columns["beta"])
    threshold = columns["gamma"] / (beta * (1 - document["controls"]["u"]["max"]))
    S, I = document["initial"]["S"], document["initial"]["I"]
    least_peak = S + I - threshold * (1 + np.log(S / threshold))
    cap = np.where(impossible, (I + least_peak) / 2, columns["cap"])
    return columns | {"beta": beta, "cap": cap}, impossible
