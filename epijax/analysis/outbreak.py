"""`outbreak_probability`: whether a few infections take off, or die out by chance."""

import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..configuration import is_traced, rounding
from ..errors import InputError, suggest
from ..model.model import Model, Parameters, Scalars, base_name
from ..model.problem import Problem, as_floats, check_problem, is_valid
from ..model.transmission import Transmission, transmission_of
from .arguments import Named, constant_controls, in_order, number
from .branching import any_survives, either, infection_events, linearised, mean_growth, survival
from .next_generation import involved, without_infected
from .renewal import Renewal, renewal

_NOTABLE_DRIFT = 0.02  # in the probability
_SIMULATE = 'count the outbreaks among the replicates of simulate(problem, stochastic="exact")'
_FAULTS = {
    "background": (
        "it goes on while nobody is infected, so there is no state without infection. If it "
        "imports infections, set its rate to 0, and name one arrival in introduced."
    ),
    "nonlinear": (
        "it has no finite rate for each infected person while they are few. Make it proportional "
        "to their number near 0, and check that it does not divide by an empty compartment."
    ),
    "negative": (
        "its flux is negative, so it is not the rate of an event. Check the parameters and the "
        "controls, or write a flow for each direction."
    ),
    "from_others": (
        "it takes people from an infected compartment even when that is empty. Make its flux "
        "proportional to its source."
    ),
}


def outbreak_probability(
    problem: Problem,
    *,
    introduced: Named | None = None,
    infected: Sequence[str] | None = None,
    infections: Sequence[str] | None = None,
    controls: Named | None = None,
    state: Named | None = None,
) -> Array:
    """The probability that the first infections lead to a major outbreak, and do not die out.

    While few are infected, the flows are the events of a multitype branching process. If the line
    of one person in the infected compartment i dies out with the probability q_i, the answer is

        1 - Π q_i ** n_i,   for n_i people in each.

    See Allen and van den Driessche, "Relations between deterministic and stochastic thresholds for
    disease extinction in continuous- and discrete-time infectious disease models" (2013).

    The rates are those of the initial population, with its infected returned to the compartments
    they came from. So those who are immune at first count as immune. It warns if vaccination,
    waning or births change that population soon enough to matter. It works under `jit`, `vmap`
    and `grad`, where numbers that would raise an error give NaN.

    Args:
        problem: Declared by flows, without ages or imported infections, and with rates that do
            not depend on time. Unless `introduced` is given, it must be in head counts.
        introduced: Whole numbers of infected people, in place of the initial ones, such as
            `{"E": 1}` or `{"E[old]": 1}`. Without a group, they are shared out as `initial` is.
        infected: The infected compartments. By default they are worked out from the flows.
        infections: The flows that are new infections, by default worked out too.
        controls: Constant values of the controls. Any left out takes its `rest` value.
        state: A state in place of the initial one. Compartments left out are 0.

    Returns:
        A scalar. It is exactly 0 where the reproduction number in that population is 1 or less.

    Example:
        With R0 = 2, the line of each case dies out with the probability 1 / 2.

        >>> import epijax as ej
        >>> problem = ej.Problem(
        ...     compartments=["S", "I", "R"],
        ...     flows={
        ...         "infection": ej.Flow("S", "I", flux="0.5 * S * I / 1000"),
        ...         "recovery": ej.Flow("I", "R", per_capita=0.25),
        ...     },
        ...     initial={"S": 997, "I": 3},
        ...     horizon=100,
        ... )
        >>> print(f"{ej.analysis.outbreak_probability(problem):.3f}")
        0.875
        >>> print(f"{ej.analysis.outbreak_probability(problem, introduced={'I': 1}):.3f}")
        0.500
    """
    problem = as_floats(check_problem(problem))
    model = problem.model
    system = _checked_system(model, infected, infections)
    split = transmission_of(model, infected, infections)
    held = constant_controls(problem, controls)
    x = _first_state(problem, state)
    people = (
        _initially_infected(system, x) if introduced is None else _introduced(system, introduced)
    )
    free = without_infected(model, split, x)
    value, faults, growth = _evaluate(system, problem, free, held, people)
    if not is_traced(value):
        _check_populations(system, split, np.asarray(free))
        _check_events(system, faults, value)
        later = _drifted(system, problem, free, held, np.asarray(growth))
        if later is not None:
            _warn_of_drift(value, _evaluate(system, problem, later, held, people)[0])
    return value


def _checked_system(model: Model, infected: Any, infections: Any) -> Renewal:
    if model.age_grids:
        raise InputError(
            "outbreak_probability does not take compartments with ages. Write each as a chain of "
            "stages, with flows between them."
        )
    by_hand = "Declare the movements of the infected as flows, each of which is one kind of event."
    if isinstance(infections, Mapping):
        raise InputError(f'infections: name flows, as in infections=["infection"]. {by_hand}')
    base, written = model.base, [name for name, _ in model.base.derivatives]
    try:
        system = renewal(model, infected, infections)
    except InputError as error:
        if not written or (infected and infections):
            raise
        raise InputError(
            f"the derivatives of {', '.join(written)} are hand-written, which shows no events. "
            f"{by_hand} If they are, name both infected and infections."
        ) from error
    if own := [name for name in written if name in system.split.infected]:
        raise InputError(f"{own[0]} has a hand-written derivative, which has no events. {by_hand}")
    if "t" in involved(base, system.split.infected):
        raise InputError(
            "the rates depend on t, so the probability depends on what they do after the "
            f"introduction. Make them constant, or {_SIMULATE}."
        )
    return system


def _first_state(problem: Problem, state: Named | None) -> Array:
    names = problem.model.compartments
    if state is None:
        return jnp.stack(problem.model.initial_state(problem.parameters))
    x = in_order("state", state, names, [0.0] * len(names))
    for name, value in zip(names, x, strict=True):
        if not is_traced(value) and value < 0 and name not in dict(problem.model.derivatives):
            raise InputError(f"state.{name} is negative. Make it 0 or more.")
    return jnp.stack(x)


def _is_fraction(people: Array) -> Array:
    return (people > 0) & (people < 1 - rounding() ** 0.5)


def _initially_infected(system: Renewal, x: Array) -> Array:
    """The number of each type, in one row."""
    names = system.split.infected
    people = x[system.places(names)]
    totals = people.reshape(len(names), -1).sum(1)
    if not is_traced(x):
        example = f'as in introduced={{"{names[0]}": 1}}'
        for k in np.flatnonzero(_is_fraction(totals)):
            raise InputError(
                f"{names[k]} starts at {totals[k]:.4g}, which is less than one person. Write the "
                f"problem in head counts, or say how many are infected, {example}."
            )
        if not totals.any():
            raise InputError(f"nobody is in {', '.join(names)} at first. Say who is, {example}.")
    return jnp.where(_is_fraction(totals).any(), jnp.nan, people)[None]


def _introduced(system: Renewal, introduced: Any) -> Array:
    """The mean number of each type, in a row for each name."""
    structure, names = system.model.structure, system.split.infected
    if not isinstance(introduced, Mapping) or not introduced:
        raise InputError(
            f'introduced: expected a dict such as {{"{names[0]}": 1}}, not {introduced!r}.'
        )
    sizes = np.array(structure.shares or [1.0])
    choices = {name: (k, list(range(len(sizes)))) for k, name in enumerate(names)}
    for label, (_, members) in structure.selections.items():
        choices |= {f"{name}[{label}]": (k, list(members)) for k, name in enumerate(names)}
    people, shares = [], np.zeros((len(introduced), len(names), len(sizes)))
    for row, (name, given) in zip(shares, introduced.items(), strict=True):
        if name not in choices:
            raise InputError(
                f"introduced: {name!r} is not an infected compartment. {suggest(name, choices)}"
            )
        people.append(count := number(f"introduced.{name}", given))
        if not is_traced(count) and (count < 0 or count != np.round(count)):
            raise InputError(f"introduced.{name}: expected a whole number of people, not {given}.")
        compartment, groups = choices[name]
        row[compartment, groups] = sizes[groups] / sizes[groups].sum()
    return jnp.stack(people)[:, None] * shares.reshape(len(shares), -1)


@jax.jit(static_argnums=0)
def _evaluate(
    system: Renewal, problem: Problem, x: Array, controls: Scalars, people: Array
) -> tuple[Array, dict[str, Array], Array]:
    """The probability, the faults of the events, and the matrix of mean growth."""
    process = linearised(system, system.model.prepare(problem.parameters), x, controls)
    each = jax.vmap(any_survives, (None, 0))(survival(process), people)
    value = functools.reduce(either, each)
    faults = process.faults
    is_sound = ~jnp.stack(list(faults.values())).any() & is_valid(problem)
    is_sound &= jnp.all(people >= -1e-12)
    return jnp.where(is_sound, value, jnp.nan), faults, mean_growth(process)


def _check_events(system: Renewal, faults: dict[str, Array], value: Array) -> None:
    events = infection_events(system.model.structure.base, system.split.infected)
    for kind, complaint in _FAULTS.items():
        for k in np.flatnonzero(np.reshape(faults[kind], (len(events), -1)).any(1)):
            raise InputError(f"flows.{events[k].flow}: {complaint}")
    if not np.isfinite(value):
        raise InputError(
            "the equations of the branching process could not be solved. Check the sizes of the "
            f"rates, or {_SIMULATE}."
        )


def _check_populations(system: Renewal, split: Transmission, x: np.ndarray) -> None:
    """Hosts and vectors that are each in fractions do not say how many one of them infects."""
    base = system.model.structure.base
    populations = [{name} for name in base.compartments]
    for ends in ({flow.source, flow.target} for flow in base.flows):
        if joined := [names for names in populations if names & ends]:
            populations = [*(p for p in populations if p not in joined), set().union(*joined)]
    at_risk = {base_name(name) for origins in split.origins for name in origins}
    fractions = [
        min(names & at_risk)
        for names in populations
        if names & at_risk and abs(x[system.places(names)].sum() - 1) < 0.01
    ]
    if len(fractions) > 1:
        raise InputError(
            f"{' and '.join(sorted(fractions))} are fractions of different populations, whose "
            "relative sizes decide the probability. Write the problem in head counts."
        )


@jax.jit(static_argnums=0)
def _field(system: Renewal, parameters: Parameters, x: Array, controls: Scalars) -> Array:
    """The rate of change of the uninfected on whom the infected depend, and 0 for the rest."""
    base, infected = system.model.structure.base, system.split.infected
    scope, change = system.scope(parameters, 0.0, x, controls), jnp.zeros_like(x)
    for name in base.compartments:
        if name in involved(base, infected) - set(infected):
            change = change.at[system.places([name])].set(scope.rate_of_change(name).ravel())
    return change


def _drifted(
    system: Renewal, problem: Problem, x: Array, controls: Scalars, growth: np.ndarray
) -> Array | None:
    """The uninfected after the time 1 / |growth rate|, in which an outbreak's fate is settled."""

    def field(_: float, y: Any) -> np.ndarray:
        return np.asarray(_field(system, problem.parameters, as_floats(np.asarray(y)), controls))

    if not (np.abs(field(0, x)) > 0).any():
        return None
    from scipy.integrate import solve_ivp

    time = 1 / max(abs(np.linalg.eigvals(growth).real.max()), 1 / float(problem.horizon))
    run = solve_ivp(field, (0, time), x, method="LSODA", rtol=1e-4, atol=1e-8 * float(x.max()))
    return jnp.asarray(run.y[:, -1], x.dtype)


def _warn_of_drift(value: Array, later: Array) -> None:
    if abs(later - value) > _NOTABLE_DRIFT:
        warnings.warn(
            f"The probability {value:.3g} holds the uninfected at their first numbers, but they "
            f"change while the outbreak is small, to where it would be {later:.3g}. To allow for "
            f"that, {_SIMULATE}.",
            stacklevel=3,
        )
