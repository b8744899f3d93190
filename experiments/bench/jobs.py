"""Jobs that any version of epijax can run. As a program, it times each that its input names."""

import functools
import itertools
import json
import statistics
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .cases import CASES, CONFIGS, DENGUE
from .report import timed

# A job gives the costs that it found, so that versions can be compared.
Job = Callable[[], Any]
_SHORTEST_SAMPLE = 0.2  # seconds


def _epijax() -> Any:
    import epijax

    return epijax


def optimisations(path: Path, columns: dict[str, np.ndarray]) -> Job:
    ej = _epijax()
    problem = ej.load(path)

    def job() -> np.ndarray:
        plans = ej.sweep(ej.optimize, problem, columns, progress=False)
        return np.where(plans.ok, plans.cost, np.nan)

    return job


def any_file(path: Path, count: int = 256) -> Job:
    """Optimisations with the file's first parameter up to a tenth higher or lower."""
    name, value = next(iter(_epijax().load(path).parameters.items()))
    return optimisations(path, {name: value * np.random.default_rng(0).uniform(0.9, 1.1, count)})


def _case(kind: str) -> Job:
    return optimisations(CASES[kind].path, CASES[kind].scenarios(10_000))


def _simulations(options: dict[str, Any]) -> Job:
    from .simulation import CASE, with_epijax

    job = with_epijax(options, False, None)(CASE.scenarios(16_384))
    return lambda: job().cost


def _gradients(options: dict[str, Any]) -> Job:
    from .gradients import CASE, at_once, differentiated, simulated

    job = differentiated(at_once, simulated(options), None)(CASE.scenarios(16_384))
    return lambda: job().parameters[:, 0]


def _on_the_cap(call: Callable[[Any, Any], Any]) -> Job:
    ej = _epijax()
    problem = ej.load(CASES["constrained"].path)
    return lambda: call(ej, problem).cost


def _betas(ej: Any, count: int) -> Any:
    return ej.sobol(count, {"beta": (0.4, 0.52)})


def _fit() -> Job:
    ej = _epijax()
    problem, days = ej.load(CONFIGS / "synthetic_outbreak.toml"), np.arange(1, 17)
    data = {"time": days, "cases": np.random.default_rng(0).poisson(3 * np.exp(0.29 * days))}
    observe = {"cases": ej.Series("infection", incidence=True, reporting=0.3)}
    options = {"observe": observe, "unknowns": {"beta": (0, 2), "seeded": (1, 1000)}}
    return lambda: ej.fit(problem, data, noise="poisson", **options).parameters["beta"]


def _value() -> Job:
    ej = _epijax()
    problem = ej.load(CASES["constrained"].path)
    return lambda: ej.value_function(problem).at().value


def _one_plan(name: str) -> Job:
    ej = _epijax()
    problem = ej.load(CONFIGS / name)
    return lambda: ej.optimize(problem).cost


def _edits(path: Path, formula: str) -> Job:
    """Each call loads and solves the file with a new `formula`: the old one, times nearly 1."""
    ej, text, edits = _epijax(), path.read_text(), itertools.count(1)
    assert text.count(formula) == 1

    def job() -> float:
        with tempfile.TemporaryDirectory() as folder:
            edited = text.replace(formula, f"(1 + {next(edits)}e-12) * {formula}")
            (file := Path(folder, path.name)).write_text(edited)
            return ej.optimize(ej.load(file)).cost

    return job


_RK4 = {"solver": "rk4", "steps": 1}
JOBS: dict[str, Callable[[], Job]] = {
    **{f"10,000 optimisations, {kind}": functools.partial(_case, kind) for kind in CASES},
    "256 optimisations, dengue": lambda: optimisations(DENGUE.path, DENGUE.scenarios(256)),
    "16,384 simulations, RK4": lambda: _simulations(_RK4),
    "16,384 simulations, defaults": lambda: _simulations({}),
    "16,384 gradients, RK4": lambda: _gradients(_RK4),
    "16,384 gradients, defaults": lambda: _gradients({}),
    "A plan after editing a formula, constrained": lambda: _edits(
        CASES["constrained"].path, "beta * (1 - u) * S * I"
    ),
    "A plan after editing a formula, dengue": lambda: _edits(DENGUE.path, "(1 - nets)"),
    "A refined plan": lambda: _on_the_cap(lambda ej, p: ej.optimize(p, refine=True)),
    "A plan with ages": lambda: _one_plan("age_gamma.toml"),
    "A plan with groups": lambda: _one_plan("vaccine_groups.toml"),
    "`tune`, 256 scenarios": lambda: _on_the_cap(
        lambda ej, p: ej.tune(p, scenarios=_betas(ej, 256))
    ),
    "`replan`, 64 scenarios": lambda: _on_the_cap(
        lambda ej, p: ej.replan(p, _betas(ej, 64), every=10, progress=False)
    ),
    "`value_function`": _value,
    "`fit`": _fit,
}


def main() -> None:
    import jax

    _epijax().configure(cache=False)
    prepared: dict[str, Job] = {}
    for name in map(str.strip, sys.stdin):
        is_first = name not in prepared
        if is_first:
            jax.clear_caches()  # or an earlier job's programs would be free
            prepared = {name: JOBS[name]() if name in JOBS else any_file(Path(name))}
        times: list[float] = []
        while not times or (not is_first and sum(times) < _SHORTEST_SAMPLE):
            costs, seconds = timed(lambda job=prepared[name]: np.asarray(job(), float))
            times.append(seconds)
        print(json.dumps([statistics.median(times), np.ravel(costs).tolist()]), flush=True)


if __name__ == "__main__":
    main()
