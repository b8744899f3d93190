"""Random but plausible epidemic problems, to find the cases that nobody thought to write.

`form` draws what changes the equations, and `rng` the numbers. Problems that share their
equations share a compilation, which is most of what either solver spends on one problem.
"""

from typing import Any

import numpy as np
from numpy.random import Generator

from .problem import Problem
from .replaying import replay

_STRUCTURES = ("SI", "SIR", "SIR", "SEIR", "SEIR", "SEIRD", "SEIHRD", "SEAIHRD", "SEAIHCRD")
_DAYS_PER_UNIT = (1, 1, 7, 365)
DRAWS = 4  # consecutive seeds with the same equations


def spread(rng: Generator, low: float, high: float) -> float:
    """Log-uniform, as rates and weights are known only to their order of magnitude."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def epidemic(form: Generator, rng: Generator) -> dict[str, Any]:
    """The model, its controls and its grid."""
    names, unit = str(form.choice(_STRUCTURES)), float(rng.choice(_DAYS_PER_UNIT))
    population = 1.0 if rng.random() < 0.5 else float(round(spread(rng, 1e4, 3e8)))
    gamma, r0, seed = unit / rng.uniform(3, 12), rng.uniform(1.4, 4), spread(rng, 1e-6, 2e-2)
    parameters = {"population": population, "seed": seed, "beta": r0 * gamma, "gamma": gamma}
    flows, controls = {}, {}

    def flow(name: str, source: str, target: str | None, rate: str, **values: float) -> None:
        flows[name] = {"from": source, "per_capita": rate} | ({"to": target} if target else {})
        parameters.update(values)

    available = ["u", "w"] + ["v"] * ("R" in names)
    chosen = form.permutation(available)[: form.integers(1, 4)] if form.random() < 0.7 else ["u"]
    strongest = {
        "u": rng.uniform(0.5, 0.9),  # distancing
        "v": unit * spread(rng, 0.002, 0.02),  # vaccination
        "w": gamma * rng.uniform(0.5, 2),  # isolation
    }
    for name in sorted(map(str, chosen)):
        parameters[f"{name}_max"] = strongest[name]
        controls[name] = {"min": 0, "max": f"{name}_max"}

    force = "beta * (I + 0.5 * A) / N" if "A" in names else "beta * I / N"
    if "u" in controls:
        force += " * (1 - u)"
    if form.random() < 0.3:
        force += " * (1 + swing * cos(2 * pi * t / year))"
        parameters |= {"swing": rng.uniform(0.05, 0.4), "year": 365 / unit}
    flow("infection", "S", "E" if "E" in names else "I", force)
    flow("recovery", "I", "R" if "R" in names else "S", "gamma + w" if "w" in controls else "gamma")
    if "E" in names:
        flow("onset", "E", "I", "sigma", sigma=unit / rng.uniform(2, 7))
    if "A" in names:
        flow("silent_onset", "E", "A", "silent * sigma", silent=rng.uniform(0.2, 1))
        flow("clearance", "A", "R", "gamma")
    if "H" in names:
        flow("admission", "I", "H", "severe * gamma", severe=rng.uniform(0.02, 0.1))
        flow("discharge", "H", "R", "leave", leave=unit / rng.uniform(5, 14))
    if "C" in names:
        flow("worsening", "H", "C", "0.25 * leave")
        flow("survival", "C", "R", "0.7 * leave")
    if "D" in names:
        sickest = next(c for c in "CHI" if c in names)
        flow("death", sickest, "D", "fatal", fatal=unit * spread(rng, 0.002, 0.03))
    if "v" in controls:
        flow("vaccination", "S", "R", "v")
    if "R" in names and form.random() < 0.35:
        flow("waning", "R", "S", "omega", omega=unit / rng.uniform(90, 700))
    living = [c for c in names if c != "D"]
    if form.random() < 0.3:
        flows["birth"] = {"to": "S", "flux": "mu * N"}
        for c in living:
            flow(f"death_{c}", c, None, "mu", mu=unit / (365 * 60))

    # Long enough for the wave to come and go.
    takeoff = -np.log(seed) / (gamma * (r0 - 1)) * (2.2 if "E" in names else 1)
    horizon = float(min(takeoff + rng.uniform(10, 30) / gamma, 730 / unit))
    if form.random() < 0.2:
        controls[str(form.choice(list(controls)))]["start"] = "delay"
        parameters["delay"] = horizon * rng.uniform(0.02, 0.15)
    return {
        "model": {
            "compartments": list(names),
            "definitions": {"N": " + ".join(living)},
            "flows": flows,
        },
        "parameters": {name: float(value) for name, value in parameters.items()},
        "initial": {"S": "population * (1 - seed)", "I": "population * seed"},
        "time": {"horizon": horizon, "intervals": int(form.integers(30, 151))},
        "controls": controls,
    }


def _measure(document: dict[str, Any], share: float) -> dict[str, float]:
    """What happens when every control is held at a share of its strength, once it may start."""
    names, flows = document["model"]["compartments"], document["model"]["flows"]
    peaks = [c for c in "IHC" if c in names] + [f for f in ("vaccination",) if f in flows]
    totals = ["infection", "I", *document["controls"], *(f for f in peaks if f in flows)]
    cost = {
        "running": {f"total_{x}": x for x in totals},
        "peak": {f"peak_{x}": x for x in [*peaks, "infection"]},
        "terminal": {f"final_{x}": x for x in names},
    }
    problem = Problem(document)
    time = np.linspace(0, document["time"]["horizon"], problem.intervals + 1)
    _, high, _, opens = problem.control_settings(problem.parameters)[:, :, None]
    plan = dict(zip(problem.controls, share * high * (time[:-1] >= opens), strict=True))
    return replay({**document, "cost": cost}, time, plan).terms


def _limits(
    form: Generator, rng: Generator, document: dict[str, Any], idle: dict[str, float]
) -> dict:
    """Limits that one firm plan keeps, so they can be met together; one in twenty is tightened."""
    firm, limits = _measure(document, rng.uniform(0.35, 0.9)), {}

    def limit(kind: str, measure: str, sense: str = "<=") -> None:
        subject = measure.split("_", 1)[1]
        if subject in (*document["controls"], "vaccination"):
            bound = firm[measure] * rng.uniform(1, 1.2)
        else:  # between the firm plan and doing nothing, where it is likely to bind
            easier = (max if sense == "<=" else min)(idle[measure], firm[measure])
            bound = firm[measure] + rng.uniform(0.05, 0.6) * (easier - firm[measure])
            bound *= 1.02 if sense == "<=" else 0.98
        if rng.random() < 0.05:
            bound *= 0.2 if sense == "<=" else 1.2
        document["parameters"][f"{measure}_limit"] = float(bound)
        limits.setdefault(kind, {})[measure] = f"{subject} {sense} {measure}_limit"

    if form.random() < 0.55:
        limit("path", str(form.choice([f"peak_{c}" for c in "IHC" if f"peak_{c}" in firm])))
    if form.random() < 0.12:
        limit("path", "peak_infection")
    if "v" in document["controls"] and form.random() < 0.3:
        limit("path", "peak_vaccination")
    if form.random() < 0.3:
        lever = str(form.choice(list(document["controls"])))
        limit("integral", "total_vaccination" if lever == "v" else f"total_{lever}")
    if form.random() < 0.12:
        limit("integral", "total_infection")
    if form.random() < 0.25:
        limit("terminal", *(("final_I", "<=") if form.random() < 0.5 else ("final_S", ">=")))
    return limits


def random_problem(seed: int) -> dict[str, Any]:
    """A problem as `tomllib` would give it; the same one for the same seed."""
    form, rng = np.random.default_rng([0, seed // DRAWS]), np.random.default_rng([1, seed])
    return posed(form, rng, epidemic(form, rng))


def posed(
    form: Generator, rng: Generator, document: dict[str, Any], may_end_early: bool = True
) -> dict[str, Any]:
    """An epidemic with costs and constraints."""
    idle = _measure(document, 0.0)
    limits, cost = _limits(form, rng, document, idle), {"running": {}}
    currency = 1.0 if rng.random() < 0.5 else spread(rng, 1e-3, 1e10)

    def term(kind: str, name: str, source: str, weight: float) -> None:
        document["parameters"][f"{name}_weight"] = float(currency * weight)
        cost.setdefault(kind, {})[name] = f"{name}_weight * {source}"

    shapes = ("{0}", "({0})**2", "(0.3 * {0} + ({0})**2)")
    for name in document["controls"]:
        effort = str(form.choice(shapes)).format(f"{name} / {name}_max")
        weight = spread(rng, 0.3, 3) / document["time"]["horizon"]
        term("running", f"effort_{name}", effort, weight)
    # Harm is weighed against doing nothing, so that neither extreme is plainly best.
    harms = [("running", "infection", "total_infection"), ("running", "I", "total_I")] * 2
    harms += [("peak", "I", "peak_I")] + [("terminal", "D", "final_D")] * 2 * ("final_D" in idle)
    capped = set(limits.get("path", ())) - {"peak_vaccination"}
    if not capped or form.random() < 0.6:
        kind, source, measure = harms[form.integers(len(harms))]
        term(kind, "harm", source, spread(rng, 0.5, 6) / idle[measure])
    if "final_I" in limits.get("terminal", ()) and "delay" not in document["parameters"]:
        # An outbreak that must be ended may also be ended early, and each day of it has a price.
        longest = document["time"]["horizon"]
        if may_end_early and form.random() < 0.6:
            document["time"]["horizon"] = {"min": 0.5 * longest, "max": longest}
            term("running", "duration", "1", spread(rng, 0.1, 2) / longest)
    return document | {"cost": cost} | ({"constraints": limits} if limits else {})
