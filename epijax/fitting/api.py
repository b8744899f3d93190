"""`fit`: estimate parameters and the initial state by maximum likelihood."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, overload

import numpy as np

from ..checks import check_int, is_number
from ..configuration import is_traced
from ..errors import InputError, suggest
from ..integrate.solvers import Solver
from ..integrate.timed_policy import switch_times
from ..model.formula import FormulaLike
from ..model.model import base_name
from ..model.policy import PolicyLike, Stepwise, as_schedule
from ..model.problem import Problem, as_floats, with_decisions, with_fields
from ..model.regrid import can_halve, halved
from ..model.time_varying import TimeVarying
from ..runtime.blocks import take_rows
from ..runtime.trees import split_static
from ..scenarios.job import check_batch
from ..simulation.api import choose_integrator
from ..tables.text import PathLike
from .declarations import NOISES, Series, Unknown
from .diagnostics import diagnose, is_resolved_in_age
from .estimate import Estimate
from .likelihood import NoiseModel
from .multistart import FitTask, maximize_likelihood
from .observations import AlignedData, align
from .predict import ObservedSeries, PredictionInputs, PredictionSpec, readout
from .result import Fit, Fits
from .unknowns import parameterize_unknowns

if TYPE_CHECKING:
    import pandas as pd


Table: TypeAlias = "pd.DataFrame | pd.Series | Mapping[str, Any] | PathLike"
Unknowns = Mapping[str, Unknown | Sequence[float]] | Sequence[str]

_STARTS, _MAX_STARTS, _MAX_INTERVALS = 8, 1000, 100_000


@overload
def fit(
    problem: Problem,
    data: list[Any] | tuple[Any, ...],
    *,
    observe: Mapping[str, FormulaLike | Series],
    unknowns: Unknowns,
    noise: str = ...,
    policy: PolicyLike = ...,
    starts: int = ...,
    seed: int = ...,
    solver: Solver = ...,
) -> Fits: ...
@overload
def fit(
    problem: Problem,
    data: Table,
    *,
    observe: Mapping[str, FormulaLike | Series],
    unknowns: Unknowns,
    noise: str = ...,
    policy: PolicyLike = ...,
    starts: int = ...,
    seed: int = ...,
    solver: Solver = ...,
) -> Fit: ...
def fit(
    problem: Problem,
    data: "Table | list[Table] | tuple[Table, ...]",
    *,
    observe: Mapping[str, FormulaLike | Series],
    unknowns: Unknowns,
    noise: str = NOISES[0],
    policy: PolicyLike = None,
    starts: int = _STARTS,
    seed: int = 0,
    solver: Solver = "tsit5",
) -> Fit | Fits:
    """Estimate the unknowns by maximum likelihood, and say how well the data determine them.

    The model gives each observation y a mean m(θ), as `Series` describes. Within their bounds,
    the unknowns θ maximise the sum over all observations of log p(y | m(θ)), where p is

        least_squares       exp(-(y - m)² / (2 σ²)) / sqrt(2 π σ²)
        poisson             m^y exp(-m) / y!
        negative_binomial   Γ(y + r) / (Γ(r) y!) (r / (r + m))^r (m / (r + m))^y,   r = 1 / α

    The last has the variance m + α m². Each series has its own σ or α, which is estimated too.
    The method is Levenberg-Marquardt from several starts, with derivatives through the
    integrator. Standard errors and intervals come from the Fisher information.

    Args:
        problem: The model. It runs to the last value of the data, whatever its horizon.
        data: A DataFrame by date or by time, with NaN for missing values; a dict of columns; or
            a table's path. A list of those is fitted as one batch, each with its own estimates.
        observe: For some columns of the data, what each measures: a formula or a `Series`.
        unknowns: For parameters, or `initial.X` for a compartment at time 0, `(min, max)` or an
            `Unknown`. A list of names lets each take any value from 0 up.
        noise: "least_squares", "poisson" or "negative_binomial".
        policy: The policy that was in force, as for `simulate`. By default, no intervention.
        starts: The number of first guesses from which to maximise.
        seed: Of all first guesses but one, which is the problem's own values.
        solver: As for `simulate`.

    Returns:
        A `Fit`, with `parameters` and `intervals()`. Its `onward()` gives scenarios for `sweep`
        and `tune`. For a list of tables, `Fits`, whose fields have an entry for each.

    Example:
        With no susceptibles, I = exp(-gamma t). If I halves each day, gamma is log 2 = 0.693.

        >>> import epijax as ej
        >>> problem = ej.models.sir_icu(S0=0, I0=1)
        >>> data = {"time": [1, 2, 3, 4], "ill": [1 / 2, 1 / 4, 1 / 8, 1 / 16]}
        >>> found = ej.fit(problem, data, observe={"ill": "I"}, unknowns={"gamma": (0, 2)})
        >>> found.status, round(found.parameters["gamma"], 3)
        ('ok', 0.693)
    """
    found = estimate(problem, data, observe, unknowns, noise, policy, starts, seed, solver)
    return Fits(tuple(map(Fit, found))) if isinstance(data, list | tuple) else Fit(found[0])


def estimate(
    problem: Problem,
    data: Any,
    observe: Any,
    unknowns: Any,
    noise: str = NOISES[0],
    policy: PolicyLike = None,
    starts: int = _STARTS,
    seed: int = 0,
    solver: Solver = "tsit5",
) -> list[Estimate]:
    """As `fit`, with the plain record of each table's fit."""
    problem = check_batch("fit", problem)
    if is_traced(policy):
        raise InputError("policy: a fit needs plain numbers. Call fit outside jit, vmap and grad.")
    starts, seed = check_int("starts", starts, 1, _MAX_STARTS), check_int("seed", seed, 0, 2**32)
    if (batched := isinstance(data, list | tuple)) and not data:
        raise InputError("data: the list is empty. Give one table or more.")
    series = _as_series(observe, noise)
    aligned = align(problem, data if batched else [data], series)
    task = _task(aligned, series, unknowns, policy, solver)
    for count in np.sum(~np.isnan(aligned.values), axis=1):
        if count <= len(task.free):
            raise InputError(
                f"data: {count} values are too few for {len(task.free)} unknowns. "
                "Give more data, or hold some unknowns fixed."
            )
    optima = maximize_likelihood(task, aligned.values, starts, seed)
    rows = enumerate(aligned.values)
    while not (resolved := is_resolved_in_age(task, optima)).all() and can_halve(task.problem):
        aligned = aligned._replace(problem=halved(aligned.problem))
        task = _task(aligned, series, unknowns, policy, solver)
        # A fit is dear, so it waits for a grid that suits the estimates so far.
        if not can_halve(task.problem) or is_resolved_in_age(task, optima).all():
            optima = maximize_likelihood(task, aligned.values, starts, seed)
    found = [
        diagnose(task, row, take_rows(optima, k), aligned.read[k], resolved[k]) for k, row in rows
    ]
    for text in aligned.notes if batched else found[0].warnings:
        warnings.warn(text, stacklevel=3)
    return found


def _as_series(observe: Any, noise: Any) -> dict[str, Series]:
    if not isinstance(observe, Mapping) or not observe:
        raise InputError('observe: say what a column measures, as in {"in_bed": "I"}.')
    found, usual = {}, _as_noise("noise", noise)
    for name, given in observe.items():
        one, key = given if isinstance(given, Series) else Series(given), f"observe.{name}"
        if not isinstance(one.incidence, bool):
            raise InputError(f"{key}: incidence is true or false, not {one.incidence!r}.")
        if one.period is not None and not one.incidence:
            raise InputError(f"{key}: only an incidence has a period. Set incidence, or drop it.")
        for field, value, text in (
            ("period", one.period, one.period in (None, "rows")),
            ("reporting", one.reporting, isinstance(one.reporting, str)),
        ):
            if not text and not (is_number(value) and 0 < np.float64(value) < math.inf):
                other = '"rows"' if field == "period" else "the name of an unknown"
                raise InputError(f"{key}: {field} is a number above 0, or {other}; not {value!r}.")
        kind = usual if one.noise is None else _as_noise(f"{key}.noise", one.noise)
        found[str(name)] = dataclasses.replace(one, noise=kind)
    return found


def _as_noise(key: str, given: Any) -> str:
    kind = str(given).lower().replace("-", "_").replace(" ", "_")
    if kind not in NOISES:
        raise InputError(f"{key}: {given!r} is not a kind of noise. {suggest(given, NOISES)}")
    return kind


def _task(
    aligned: AlignedData, series: dict[str, Series], unknowns: Any, policy: PolicyLike, solver: Any
) -> FitTask:
    fractions = [one.reporting for one in series.values() if isinstance(one.reporting, str)]
    end = float(aligned.last.max())
    problem, free, curves = parameterize_unknowns(aligned.problem, unknowns, fractions, end)
    for short in (own for own in problem.model.series.values() if own.end < end):
        raise InputError(
            f"{short.key}: the series ends {short.spelled[1]}, before the data do. Add the later "
            "values, drop the later data, or set extend = true to hold the last value."
        )
    names, model = tuple(one.name for one in free), problem.model
    observed = []
    for name, one in series.items():
        fraction = one.reporting if isinstance(one.reporting, str) else float(one.reporting)
        if isinstance(fraction, str) and fraction not in (*names, *model.parameters):
            raise InputError(
                f"observe.{name}: reporting is {fraction!r}, which is neither an unknown nor a "
                "single parameter. Add it to the unknowns, with the bounds 0 and 1."
            )
        formula = readout(model, one.formula, f"observe.{name}")
        text = base_name(str(one.formula))
        if one.incidence and model.pieces_of(text)[0] in model.compartments:
            raise InputError(
                f"observe.{name}: {text!r} is a compartment, and an incidence counts a flow. Name "
                f"the flow into it or, for time spent there, write '1 * {text}'."
            )
        observed.append(ObservedSeries(formula, one.incidence, fraction))
    inputs, feedback = _inputs(as_floats(problem), aligned, policy)
    spec = PredictionSpec(choose_integrator(solver), tuple(observed), names, feedback)
    noise = NoiseModel(tuple(str(one.noise) for one in series.values()), aligned.series)
    described = (aligned.problem, tuple(series), aligned.last, tuple(aligned.notes))
    return FitTask(spec, inputs, noise, free, curves, *described)


def _inputs(problem: Problem, aligned: AlignedData, policy: Any) -> tuple[PredictionInputs, Any]:
    """One time grid for the data, the policy's decisions, and the knots of time-varying rates.

    A schedule would be cut off at the horizon, but its later changes were in force all the same.
    """
    model, end = problem.model, aligned.last.max()
    cut_short = isinstance(policy, Stepwise) and not problem.free_horizon
    schedule = as_schedule(_extended(problem, end) if cut_short else problem, policy)
    if schedule.pulses:
        raise InputError("policy: a fit cannot apply pulses. Write each as a short, fast flow.")
    own = np.asarray(schedule.time, float)
    if schedule.feedback is None and not model.has_delayed_control:
        changes = np.any([np.diff(v) != 0 for v in schedule.values.values()], axis=0)
        decisions = own[np.append(0, np.flatnonzero(changes) + 1)]
    else:
        later = np.arange(own[-1], end, _interval(problem, end))
        decisions = np.concatenate(
            [own[:-1], later, switch_times(_extended(problem, end), schedule)]
        )
    curves = [f for _, f in model.base.definitions if isinstance(f, TimeVarying)]
    knots = [t for curve in curves for t in curve.knots]
    decisions = np.round(decisions, 9)
    time = np.unique(np.concatenate([aligned.first, aligned.last, decisions, np.round(knots, 9)]))
    time = time[(time >= 0) & (time <= end)]
    starts = np.concatenate([[0.0], time[:-1]])
    pieces = np.searchsorted(np.round(own[1:-1], 9), starts, side="right")
    held = {name: np.asarray(values)[pieces] for name, values in schedule.values.items()}
    periods = (np.searchsorted(time, ends) for ends in (aligned.first, aligned.last))
    (arrays, static), decides = split_static(schedule.feedback), np.isin(starts, decisions)
    by_interval = (as_floats(time), decides, held, arrays)
    problem = with_decisions(problem, schedule.decisions)
    return PredictionInputs(problem, *by_interval, aligned.series, *periods), static


def _interval(problem: Problem, end: float) -> float:
    """The length of a control interval, unless too many of them lie before `end`."""
    step = float(problem.horizon) / problem.intervals
    if end / step > _MAX_INTERVALS:
        raise InputError("data: they reach far beyond the horizon. Check start_date and unit.")
    return step


def _extended(problem: Problem, end: float) -> Problem:
    """`problem`, with further intervals of the same length if it stops before `end`."""
    if end <= problem.horizon:
        return problem
    step = _interval(problem, end)
    count = math.ceil(end / step)
    return with_fields(problem, horizon=as_floats(count * step), intervals=count)
