"""The flags that commands share, and how their text becomes values."""

import math
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

from ..errors import InputError
from ..io.output import OutputFolder
from ..tables.text import naming

if TYPE_CHECKING:
    from ..model.problem import Problem

File = Annotated[str, Parameter(help="A problem file in TOML.")]
Settings = Annotated[
    list[str] | None,
    Parameter(name="--set", help="NAME=VALUE for a parameter, horizon or intervals. Repeatable."),
]
Controls = Annotated[
    list[str] | None,
    Parameter(help="NAME=EXPRESSION of t, compartments and parameters. Repeatable."),
]
Tolerance = Annotated[
    float | None,
    Parameter(help="The allowed violation of a constraint, relative to its bound (default 1e-3)."),
]
Starts = Annotated[
    int | None, Parameter(help="Try this many initial guesses; keep the best. Default: several.")
]
Refine = Annotated[
    bool, Parameter(help="Refine the switching times, and add --report.", show_default=False)
]
Report = Annotated[
    bool, Parameter(help="Add the arcs, and check Pontryagin's conditions.", show_default=False)
]
Out = Annotated[str | None, Parameter(help="A folder for CSV tables and figures.")]
Format = Annotated[
    Literal["png", "svg", "pdf"] | None,
    Parameter(name="--format", help="The format of the figures in --out (default png)."),
]
Json = Annotated[bool, Parameter(help="Print one object of strict JSON.", show_default=False)]
Float32 = Annotated[
    bool,
    Parameter(
        name="--float32",
        help="Compute in single precision, for a GPU: to about 1e-3 in place of 1e-5.",
        show_default=False,
    ),
]
Stochastic = Annotated[
    Literal["exact", "binomial", "diffusion"] | None,
    Parameter(help="Run the flows as random events, by this method. It needs head counts."),
]
Replicates = Annotated[
    int | None, Parameter(help="How many runs to draw, with --stochastic (default 1000).")
]
# A command that takes `ScenarioFlags` has its --seed from there.
Seed = Annotated[int | None, Parameter(help="The seed of the replicates (default 0).")]


def set_up(float32: bool = False) -> None:
    """Configure JAX."""
    from ..configuration import configure

    configure(float64=not float32)


def open_problem(file: str, settings: list[str] | None, float32: bool = False) -> "Problem":
    """Set JAX up, read the file, and apply `--set`."""
    from ..io.problem_file import load

    texts = assignments("--set", settings, "NAME=VALUE")
    changes = {name: number(f"--set {name}", text) for name, text in texts.items()}
    set_up(float32)
    problem = load(file)
    with naming(f"{file} with --set"):
        return problem.replace(**changes)


def refuse_set_and_varied(problem: "Problem", settings: list[str] | None, columns: Any) -> None:
    varied = {own for name in columns for own in problem.model.pieces_of(name)}
    for name in assignments("--set", settings, "NAME=VALUE"):
        if all(own in varied for own in problem.model.pieces_of(name)):
            raise InputError(f"--set: the scenarios vary {name!r} too. Keep one of the two.")


def open_folder(out: str | None, figure_format: str | None = None) -> OutputFolder | None:
    """Check `--out`. Call it before the computation, so that a bad folder wastes none."""
    if out is None and figure_format is not None:
        raise InputError("--format: figures are saved only with --out. Add --out DIR.")
    if out == "":
        raise InputError("--out: the name is empty. Name a folder.")
    with naming("--out"):
        return None if out is None else OutputFolder(out, figure_format or "png")


def assignments(flag: str, given: list[str] | None, form: str) -> dict[str, str]:
    """The two sides of each NAME=TEXT."""
    found: dict[str, str] = {}
    for item in given or ():
        name, _, text = (part.strip() for part in item.partition("="))
        if not name or not text:
            raise InputError(f"{flag}: cannot read {item!r}. Write {flag} {form}.")
        if name in found:
            raise InputError(f"{flag}: {name!r} is given twice. Keep one.")
        found[name] = text
    return found


def number(key: str, text: str) -> float:
    """A number that is not NaN."""
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise InputError(f"{key}: {text!r} is not a number. Write it as in 0.25 or 1e-3.")
    return value


def policy_from(problem: "Problem", controls: list[str] | None) -> dict[str, str]:
    """The policy that `--control` describes."""
    from ..model.policy import as_schedule

    policy = assignments("--control", controls, "NAME=EXPRESSION")
    with naming("--control"):
        as_schedule(problem, policy)
    return policy


def optimizer_options(tolerance: float | None, starts: int | None) -> dict[str, Any]:
    """The options of `optimize` that were given."""
    if tolerance is not None and not 0 < tolerance < 1:
        raise InputError(f"--tolerance: {tolerance:g} is not between 0 and 1. Try 1e-4.")
    given = {"tolerance": tolerance, "starts": starts}
    return {name: value for name, value in given.items() if value is not None}


def chance_options(
    stochastic: str | None, replicates: int | None, seed: int | None, shared_seed: bool = False
) -> dict[str, Any]:
    """The options of a run under chance that were given. A `shared_seed` has other uses too."""
    given = {"stochastic": stochastic, "replicates": replicates, "seed": seed}
    if stochastic is not None:
        return {name: value for name, value in given.items() if value is not None}
    for name in ("replicates",) if shared_seed else ("replicates", "seed"):
        if given[name] is not None:
            raise InputError(
                f"--{name}: this is for runs under chance. Add --stochastic exact, binomial or "
                "diffusion, or drop it."
            )
    return {}
