"""`epijax value`."""

import json as json_text
import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple

from cyclopts import Parameter

from ..errors import InputError
from ..io.output import OutputFolder
from ..status import Status
from ..tables.text import naming
from . import options
from .terminal import complain, say, show_table, working

At = Annotated[
    list[str] | None,
    Parameter(help="A state, such as 0.9,0.05: the independent compartments in order. Repeatable."),
]
Points = Annotated[int | None, Parameter(help="The grid's nodes on each axis.")]
General = Annotated[
    bool,
    Parameter(help="Solve on a grid even if the file names an exact solution.", show_default=False),
]

_WORST_FIRST = (Status.NOT_CONVERGED, Status.INACCURATE, Status.INFEASIBLE, Status.OK)


class Answer(NamedTuple):
    """What either method found. A row has the fields of a `PointValue`, with a `Status`."""

    method: str
    states: list[dict[str, float]]
    rows: list[dict[str, Any]]
    save: Callable[[OutputFolder], None]


def value(
    file: options.File,
    /,
    *,
    at: At = None,
    points: Points = None,
    general: General = False,
    settings: options.Settings = None,
    out: options.Out = None,
    figure_format: options.Format = None,
    json: options.Json = False,
    float32: options.Float32 = False,
) -> int:
    """Find the value function: the global optimum from every state, and the optimal feedback."""
    from ..io.problem_file import load_value_options

    options.set_up(float32)
    chosen = dict(load_value_options(file))
    exact = chosen.pop("exact")
    if exact and not general and points is not None:
        raise InputError("--points: the exact solution has no grid. Drop it, or add --general.")
    if exact and not general and float32:
        raise InputError("--float32: the exact solution needs float64. Drop it, or add --general.")
    folder = options.open_folder(out, figure_format)
    with working("Compiling and solving"):
        if exact and not general:
            answer = _exactly(file, exact, settings, at)
        else:
            chosen["points"] = chosen["points"] if points is None else points
            answer = _on_grid(file, chosen, settings, at, float32)
    worst = min(answer.rows, key=lambda row: _WORST_FIRST.index(row["status"]))
    try:
        # Files come first, so that a reader who closes the pipe early does not lose them.
        if folder is not None:
            with working("Saving"):
                _save(answer, folder)
    finally:
        (_print_json if json else _print_table)(answer, worst)
    if folder is not None:
        complain(f"Wrote {', '.join(path.name for path in folder.written)} in {folder.path}")
    return 0 if worst["status"] is Status.OK else 1


def _exactly(file: str, name: str, settings: list[str] | None, at: list[str] | None) -> Answer:
    from ..hjb.system import initial_values
    from ..models.exact import exact_value

    # Only an exact solution can take an infinite number, so those bypass the problem.
    texts = options.assignments("--set", settings, "NAME=VALUE")
    numbers = {key: options.number(f"--set {key}", text) for key, text in texts.items()}
    direct = {key: x for key, x in numbers.items() if math.isinf(x) or key == "horizon"}
    problem = options.open_problem(file, [f"{k}={v}" for k, v in texts.items() if k not in direct])
    with naming(file):
        solution = exact_value(name, problem, **direct)
    states = _states(at, problem.model.relevant, initial_values(problem))
    rows = []
    for state in states:
        with naming("--at"):
            row: dict[str, Any] = {
                "value": float(solution.value(**state)),
                "stop_time": float(solution.stop_time(**state)),
            }
        if direct:
            row["impulse"] = float(solution.impulse(**state))
        found = math.isfinite(row["value"])
        message = f"The least cost is {row['value']:.8g}, by the exact solution {name}."
        row["error"], row["status"] = (
            (0.0, Status.OK) if found else (math.nan, Status.NOT_CONVERGED)
        )
        row["message"] = message if found else "The exact solution fails here. Try --general."
        rows.append(row)

    def save(folder: OutputFolder) -> None:
        for stem, figure in solution.figures().items():
            folder.figure(stem, figure)

    return Answer("exact", states, rows, save)


def _on_grid(
    file: str,
    chosen: dict[str, Any],
    settings: list[str] | None,
    at: list[str] | None,
    float32: bool,
) -> Answer:
    from ..hjb.api import reduced_system, solve_system
    from ..hjb.result import ValueFunction
    from ..hjb.system import as_states, initial_values

    problem = options.open_problem(file, settings, float32)
    with naming(file):
        system = reduced_system(problem, chosen["ranges"], chosen["infinite"])
    states = _states(at, system.states, initial_values(problem))
    with naming("--at"):
        arrays = [as_states(system, state) for state in states]
    with naming(file):
        solution = solve_system(system, cover=states if at else (), **chosen)

    def save(folder: OutputFolder) -> None:
        from matplotlib.figure import Figure

        from ..hjb.plot import pages

        folder.table("grid", ValueFunction(solution).to_dataframe())
        for stem, page in pages(solution).items():
            folder.figure(stem, page.draw(Figure))

    found = (solution.at(x, 0.0) for x in arrays)
    return Answer("grid", states, [p._asdict() | {"status": code} for code, p in found], save)


def _states(
    at: list[str] | None, names: Sequence[str], initial: dict[str, float]
) -> list[dict[str, float]]:
    states = []
    for text in at or ():
        values = [options.number("--at", part.strip()) for part in text.split(",")]
        if len(values) != len(names):
            raise InputError(
                f"--at: {text!r} does not give one number for each independent state. "
                f"Write --at {','.join(names)}."
            )
        states.append(dict(zip(names, values, strict=True)))
    return states or [{name: initial[name] for name in names}]


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _print_json(answer: Answer, worst: dict[str, Any]) -> None:
    rows, keys = answer.rows, ("value", "stop_time", "impulse")
    errors = [row["error"] for row in rows if math.isfinite(row["value"])]
    fields = {
        "status": str(worst["status"]),
        "message": worst["message"],
        "method": answer.method,
        "error": _finite(max(errors, default=math.nan)),
        "points": [{key: _finite(row[key]) for key in keys if key in row} for row in rows],
        "states": answer.states,
        "statuses": [str(row["status"]) for row in rows],
    }
    print(json_text.dumps(fields, allow_nan=False))


def _print_table(answer: Answer, worst: dict[str, Any]) -> None:
    several = len(answer.rows) > 1 and worst["status"] is Status.OK
    source = "the exact solution" if answer.method == "exact" else "dynamic programming"
    message = f"Global optima, by {source}." if several else worst["message"]
    say(f"{worst['status']!s}: {message}")
    keys = [key for key in ("value", "error", "stop_time", "impulse") if key in worst]
    rows = [
        (str(row["status"]), *x.values(), *("" if math.isnan(row[k]) else row[k] for k in keys))
        for x, row in zip(answer.states, answer.rows, strict=True)
    ]
    show_table(("status", *answer.states[0], *(key.replace("_", " ") for key in keys)), rows)


def _save(answer: Answer, folder: OutputFolder) -> None:
    import pandas as pd

    from ..results.dataset import Labels

    rows = [
        Labels(row).claim_all(state, "compartment") | row | {"status": str(row["status"])}
        for state, row in zip(answer.states, answer.rows, strict=True)
    ]
    folder.table("points", pd.DataFrame(rows))
    answer.save(folder)
