"""`epijax fit`."""

from typing import Annotated, Any

from cyclopts import Parameter

from ..errors import InputError
from ..status import Status
from ..tables.text import naming
from . import options
from .reading import Reading
from .terminal import complain, working

_NEEDED = {
    "data": "--data TABLE",
    "observe": "--observe COLUMN=FORMULA or --incidence COLUMN=FLOW",
    "unknowns": "--unknown NAME=LOW:HIGH",
}


def fit(
    file: options.File,
    /,
    *,
    data: str | None = None,
    observe: list[str] | None = None,
    incidence: list[str] | None = None,
    unknown: list[str] | None = None,
    noise: str | None = None,
    period: str | None = None,
    reporting: str | None = None,
    since: str | None = None,
    until: str | None = None,
    start_date: str | None = None,
    control: options.Controls = None,
    starts: options.Starts = None,
    seed: int | None = None,
    posterior: Annotated[bool, Parameter(show_default=False)] = False,
    count: int = 256,
    settings: options.Settings = None,
    out: options.Out = None,
    figure_format: options.Format = None,
    json: options.Json = False,
    float32: options.Float32 = False,
    reading: Reading | None = None,
) -> int:
    """Estimate parameters from data. Flags take the place of entries of the file's [fit] table.

    Args:
        data: A CSV, TSV or xlsx file of observations.
        observe: COLUMN=FORMULA: the column gives the formula's value on each date. Repeatable.
        incidence: COLUMN=FLOW: the column counts the flow over each period. Repeatable.
        unknown: NAME=LOW:HIGH for a parameter, or for initial.COMPARTMENT. Repeatable.
        noise: least_squares, poisson or negative_binomial.
        period: The time that each incidence counts, or "rows". By default, the rows' spacing.
        reporting: The fraction that is reported: a number, or the name of an unknown.
        since: The first date or time to use.
        until: The last date or time to use.
        start_date: The date of time 0, such as 2020-02-24.
        seed: The seed of the starts and the scenarios; 0 by default.
        posterior: Sample the posterior, with uniform priors. It needs the extra "bayes".
        count: The number of scenarios that --out writes.
    """
    from ..checks import check_int
    from ..fitting.api import estimate
    from ..fitting.posterior import CHAINS, WARMUP, sample
    from ..io.fit_table import fit_arguments, load_fit_table
    from .fit_report import report_fit

    check_int("--count", count, 1, 100_000)
    problem = options.open_problem(file, settings, float32)
    if start_date is not None:
        with naming("--start-date"):
            problem = problem.replace(start_date=start_date)
    table = load_fit_table(file)
    held = options.assignments("--set", settings, "NAME=VALUE")
    for name in sorted(held.keys() & table.get("unknowns", {}).keys() if not unknown else ()):
        complain(f"--set holds {name} fixed, so it is not estimated.")
        del table["unknowns"][name]
    flags = {
        "data": data,
        "observe": _series(observe, incidence) or None,
        "unknowns": _unknowns(unknown) or None,
        "controls": options.policy_from(problem, control) or None,
        "since": since,
        "until": until,
        "starts": starts,
        "seed": seed,
    }
    table |= {name: value for name, value in flags.items() if value is not None}
    table |= reading.given() if reading else {}
    for name, flag in _NEEDED.items():
        if not table.get(name):
            raise InputError(f"{file}: fit.{name} is missing. Add it to the file, or give {flag}.")
    table["observe"] = _overridden(table["observe"], noise, period, reporting)
    folder, arguments = options.open_folder(out, figure_format), fit_arguments(table)
    for note in arguments["data"].attrs.get("notes", ()):
        complain(note)
    with naming(file), working("Fitting"):
        (found,) = estimate(problem, **arguments)
        if posterior and found.status != Status.INVALID:
            draws = max(1000, -(-count // CHAINS))
            found = sample(found, draws, None, CHAINS, WARMUP, table.get("seed", 0))
    first = found.task.problem.start_date
    if folder and first and (start_date is not None or problem.start_date is None):
        complain(f"For dates on later results, add start_date = {first} under [time] in {file}.")
    # The scenarios continue this fit, so they must carry what --set changed.
    carried = [p for name in held for p in problem.model.pieces_of(name) if p in problem.parameters]
    return report_fit(found, folder, json, (count, table.get("seed", 0), carried))


def _series(observe: list[str] | None, incidence: list[str] | None) -> dict[str, Any]:
    levels = options.assignments("--observe", observe, "COLUMN=FORMULA")
    flows = options.assignments("--incidence", incidence, "COLUMN=FLOW")
    for name in levels.keys() & flows.keys():
        raise InputError(f"--observe and --incidence both name {name!r}. Keep one.")
    return levels | {name: {"formula": flow, "incidence": True} for name, flow in flows.items()}


def _unknowns(given: list[str] | None) -> dict[str, list[float]]:
    found = {}
    for name, text in options.assignments("--unknown", given, "NAME=LOW:HIGH").items():
        if text.count(":") != 1:
            raise InputError(f"--unknown {name}: cannot read {text!r}. Write NAME=LOW:HIGH.")
        found[name] = [options.number(f"--unknown {name}", end) for end in text.split(":")]
    return found


def _overridden(
    observe: dict[str, Any], noise: str | None, period: str | None, reporting: str | None
) -> dict[str, Any]:
    """Every series with these flags in force."""
    entries = {k: v if isinstance(v, dict) else {"formula": v} for k, v in observe.items()}
    if period is not None and not any(entry.get("incidence") for entry in entries.values()):
        raise InputError("--period: only an incidence has a period. Use --incidence, or drop it.")
    for entry in entries.values():
        if noise is not None:
            entry["noise"] = noise
        if reporting is not None:
            named = reporting.isidentifier()
            entry["reporting"] = reporting if named else options.number("--reporting", reporting)
        if period is not None and entry.get("incidence"):
            entry["period"] = period if period == "rows" else options.number("--period", period)
    return entries
