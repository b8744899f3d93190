"""The wording of how a run under chance ended."""

import jax
import numpy as np

from ..model.problem import Problem, input_errors
from ..model.stacked import packed_initial
from ..runtime.trees import vector
from .events import events_of
from .process import Process, in_whole_people, infected_places
from .propensities import Fault
from .summary import ReplicateSummary, proportion

_FEW = 20  # infected people, below which the diffusion is a rough guide to extinction


def _first_state(problem: Problem) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        return np.asarray(vector(packed_initial(problem.model, problem.parameters)))


def in_fractions(problem: Problem) -> str:
    """The complaint if the initial state is not in people, and otherwise nothing."""
    model, first = problem.model, _first_state(problem)
    with jax.ensure_compile_time_eval():
        if in_whole_people(model, first) or not np.isfinite(first).all():
            return ""
    names = model.base.compartments
    totals = first.reshape(len(names), -1).sum(1)
    k = np.argmin(np.where(totals > 0, totals, np.inf))
    return (
        f"chance needs whole people, but initial.{names[k]} is {totals[k]:.4g} in a population of "
        f"{totals.sum():.6g}. Give the initial state and the bounds of the constraints as head "
        "counts, and divide contacts by the population, as in beta * S * I / N."
    )


def explain_replicates(problem: Problem, process: Process, summary: ReplicateSummary) -> str:
    """The message of one scenario."""
    model, count = problem.model, int(summary.replicates)
    if fault := Fault(int(summary.fault)):
        some = f"In {int(summary.failed):,} of {count:,} replicates"
        return _explain_fault(problem, process, fault, some, int(summary.culprit))
    notes = [f"Simulated {count:,} replicate{'s' * (count > 1)}."]
    for constraint, violated in zip(model.constraints, summary.violated, strict=True):
        if violated:
            share, low, high = proportion(violated, count)
            notes.append(
                f"It violates {constraint.name!r} ({constraint}) with probability {share:.3g} "
                f"({low:.3g} to {high:.3g})."
            )
    infected = _first_state(problem)[infected_places(model)]
    if process.method == "diffusion" and infected.size and infected.sum() < _FEW:
        notes.append(
            f"With {infected.sum():.3g} infected at the start, the diffusion is only a rough guide "
            'to the early course. Check it with stochastic="exact".'
        )
    elif process.method == "diffusion" and infected.size and 0 < summary.extinct < count:
        notes.append(
            "The infection dies out in some replicates, and the diffusion is only a rough guide to "
            'how often. Check it with stochastic="exact" or "binomial".'
        )
    return " ".join(notes)


def _explain_fault(
    problem: Problem, process: Process, fault: Fault, some: str, culprit: int
) -> str:
    flow = events_of(problem.model).names[culprit]
    match fault:
        case Fault.COARSE:
            return (
                f"{some} the steps were too coarse for the rates, so the numbers cannot be "
                'trusted. Raise steps, or use stochastic="binomial" and leave steps unset.'
            )
        case Fault.UNBOUNDED:
            return (
                f"{some} a rate rose above the bound that was worked out for it, so events were "
                "missed. Write how it changes in time with simpler functions, or use "
                'stochastic="binomial".'
            )
        case Fault.PRECISION:
            return (
                f"{some} there were too many people or events to count in this precision. Call "
                "epijax.configure() first, for float64."
            )
        case Fault.LIMIT if process.method == "exact":
            return (
                f"{some} the limit of {process.max_events:,} events was reached before the "
                'horizon. For so many people, use stochastic="binomial".'
            )
        case Fault.LIMIT:
            return (
                f"{some} the limit of {process.max_events:,} steps was reached before the horizon. "
                "Slow the fastest rates, or shorten the horizon."
            )
        case Fault.NEGATIVE:
            return (
                f"{some} the flow {flow!r} turned negative, and no event has a negative rate. "
                "Write a net flow as two flows, one each way, and keep controls within bounds."
            )
        case Fault.NOT_FINITE:
            return (
                f"{some} a rate, a cost or a constraint was not finite. Under chance a compartment "
                "can be exactly 0, so guard any division by it and any logarithm of it."
            )
        case Fault.FRACTIONS:
            return f"The problem is not in people: {in_fractions(problem)}"
    return " ".join(input_errors(problem)[:1]) or "A pulse's time, size or cost is out of range."
