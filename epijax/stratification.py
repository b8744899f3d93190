"""`stratify`: split any problem into groups."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from .configuration import is_traced
from .errors import InputError, suggest
from .model.choices import settings_of
from .model.initial_state import with_initial_state, without_initial_state
from .model.model import Model
from .model.problem import Problem, check_numbers, check_problem, with_fields
from .model.structured.groups import groups_and_shares, in_order, numbers
from .model.structured.layout import Matrix, Structure
from .model.structured.model import StructuredModel, structure_of

MatrixLike = ArrayLike | str | os.PathLike[str]

_ORIENTATION = {
    "contacts": "Row i, column j holds the contacts that one person of group i has with group j.",
    "travel": "Row i, column j holds the per-capita rate of moving from group i to group j.",
}
# Surveys are never exactly reciprocal; beyond this ratio it is worth a word.
_RECIPROCAL = 1.05
_MOST_STATES = 100_000


@contextlib.contextmanager
def _within_range() -> Iterator[None]:
    try:
        with np.errstate(over="raise", divide="raise"):
            yield
    except ArithmeticError:
        raise InputError(
            "strata: a size, a rate or an initial value is too large or too small to compute "
            "with. Check the exponents."
        ) from None


@_within_range()
def stratify(
    problem: Problem,
    population: Mapping[str, float] | str | os.PathLike[str],
    *,
    mixing: Sequence[str],
    bands: Sequence[int] | None = None,
    contacts: MatrixLike | None = None,
    symmetrize: bool | None = None,
    normalize: bool = False,
    travel: MatrixLike | None = None,
    parameters: Mapping[str, Any] | None = None,
    controls: Sequence[str] = (),
    constraints: Sequence[str] = (),
) -> Problem:
    """Split a problem into groups by age, risk or place. Pieces get names such as `I[young]`.

    Each group follows the problem's formulas as if it were the whole population. Costs and
    constraints are their mean over the groups, weighted by population, which for anything that
    counts people is the sum. `total(...)` gives that mean inside a formula.

    In a mixing flow with the per-capita rate λ, the rate in group i is

        Σ_j contacts[i, j] λ(the compartments of group j, the parameters and controls of group i).

    Args:
        problem: What to split. If it is resumed, its state is shared out by the groups' sizes.
        population: The size of each group, or the path of a table of them. Only shares matter.
        mixing: The flows that pass infection. In these, a group's force of infection is the sum
            of that in each group, times its contacts with that group.
        bands: The first age of each group, such as `[0, 20, 65]`, to sum a population by age into.
        contacts: Row i, column j: the contacts that one person of group i has with group j, as an
            array, a DataFrame or a path. By default everyone has one contact, at random.
        symmetrize: True makes the contacts reciprocal, by averaging the two counts of each pair.
            False keeps them as they are. By default they are kept, with a warning if need be.
        normalize: Divide the contacts by their spectral radius, so that groups which are
            otherwise alike keep the problem's R0.
        travel: Row i, column j: the per-capita rate at which people move from i to j for good.
        parameters: For the parameters that differ, a list or dict of each group's value.
        controls: The controls and decisions that each group sets for itself. The others are shared.
        constraints: The constraints that hold in each group. The others hold for the whole.

    Returns:
        A `Problem`, which every verb takes unless it says otherwise.

    Example:
        >>> import epijax as ej
        >>> groups = ej.stratify(
        ...     ej.models.sir_icu(), {"young": 45e6, "old": 15e6}, mixing=["infection"],
        ...     contacts=[[1.0, 0.2], [0.6, 0.4]], parameters={"gamma": [0.07, 0.05]},
        ... )
        >>> print(f"{ej.simulate(groups).trajectory['S[old]'][0]:.3f}")  # a quarter of 0.7
        0.175
    """
    if structure_of(check_problem(problem, before_groups=True).model).groups:
        raise InputError(
            "strata: this problem has groups already. Stratify once, by all combinations."
        )
    if not isinstance(parameters, Mapping | None):
        raise InputError('strata.parameters: expected a dict such as {"gamma": [0.25, 0.2]}.')
    population = sizes_within_limit(population, bands, len(problem.model.compartments))
    size = _population_size(problem)
    problem, state = without_initial_state(problem)
    before = structure_of(problem.model)
    base, (groups, shares) = before.base, groups_and_shares(population, bands)
    values = {name: _by_group(name, given, groups) for name, given in (parameters or {}).items()}
    own_choices = _chosen("controls", controls, (*base.controls, *base.decisions))
    for name in (name for name in base.decisions if name in own_choices):
        values.setdefault(name, [problem.parameters[name]] * len(groups))
    base, columns = _inputs_by_group(base, problem.parameters, groups)
    if not base.flows and isinstance(mixing, Sequence) and mixing:
        raise InputError(
            "strata.mixing: a hand-written field does not say which term passes infection. "
            "Write it as a flow, and name that."
        )
    structure = dataclasses.replace(
        before,
        base=base,
        groups=groups,
        shares=tuple(shares.tolist()),
        contacts=_contacts(contacts, groups, shares, symmetrize, normalize),
        travel=() if travel is None else _tuples(_matrix("travel", travel, groups)),
        mixing=_chosen("mixing", mixing, [flow.name for flow in base.flows]),
        own_parameters=_chosen("parameters", list(values), base.parameters),
        own_controls=tuple(name for name in own_choices if name in base.controls),
        own_constraints=_chosen("constraints", constraints, [c.name for c in base.constraints]),
        population_size=size,
    )
    _check_fit(structure, contacts)
    settings = {name: v for name, v in problem.parameters.items() if name not in values} | columns
    for name, own in values.items():
        settings.update(zip(structure.split(name), own, strict=True))
    stratified = with_fields(problem, model=StructuredModel.of(structure), parameters=settings)
    if state:
        pieces = np.outer(np.concatenate(list(state.values())), shares)
        stratified = with_initial_state(stratified, pieces.ravel().tolist())
    check_numbers(stratified)
    return stratified


@_within_range()
def sizes_within_limit(population: Any, bands: Any, states: int) -> Mapping[str, float]:
    """The population, read if it is a path, unless its groups of `states` are too many."""
    if isinstance(population, str | os.PathLike):
        from .tables.strata import read_population

        population = read_population(population)
    if (count := len(groups_and_shares(population, bands)[0])) * states > _MOST_STATES:
        raise InputError(
            f"strata: {count} groups of at least {states:,} states each are more than the limit of "
            f"{_MOST_STATES:,} states. Merge some groups, or use fewer cells of age."
        )
    return population


def _inputs_by_group(
    base: Model, numbers: Mapping[str, Any], groups: tuple[str, ...]
) -> tuple[Model, dict[str, Any]]:
    """The model, and the values of the inputs that differ by group, in the order of `groups`."""
    definitions, columns = dict(base.definitions), {}
    for name, series in base.series.items():
        if series.groups:
            for group in (group for group in groups if group not in series.groups):
                raise InputError(
                    f"{series.key}: it has no values for the group {group!r}. Its columns are "
                    f"{', '.join(series.groups)}; name them after the groups."
                )
            definitions[name] = dataclasses.replace(series, groups=groups)
            columns[series.key] = numbers[series.key][:, list(map(series.groups.index, groups))]
    return dataclasses.replace(base, definitions=tuple(definitions.items())), columns


def _by_group(name: str, given: Any, groups: tuple[str, ...]) -> list[float]:
    if hasattr(given, "items"):
        named = {str(label): value for label, value in given.items()}
        given = [named[label] for label in groups] if named.keys() == set(groups) else ()
    values = numbers(f"parameters.{name}", given)
    if values.shape != (len(groups),):
        raise InputError(
            f"strata.parameters.{name}: give one value for each of {', '.join(groups)}."
        )
    return values.tolist()


def _matrix(key: str, given: Any, groups: tuple[str, ...]) -> np.ndarray:
    size = len(groups)
    try:
        if isinstance(given, str | os.PathLike):
            from .tables.strata import read_matrix

            return read_matrix(given, groups)
        if hasattr(given, "columns") and given.shape == (size, size):
            given = in_order(given.to_numpy(), given.index, given.columns, groups)
    except InputError as error:
        raise InputError(f"strata.{key}: {error} {_ORIENTATION[key]}") from None
    matrix = numbers(key, given)
    if matrix.shape != (size, size):
        raise InputError(
            f"strata.{key}: its shape is {matrix.shape}. Give {size} rows of {size} numbers, one "
            f"for each group. {_ORIENTATION[key]}"
        )
    if np.any(matrix < 0):
        raise InputError(
            f"strata.{key}: an entry is negative. Write 0 or more. {_ORIENTATION[key]}"
        )
    return matrix


def _contacts(
    given: Any, groups: tuple[str, ...], shares: np.ndarray, symmetrize: Any, normalize: Any
) -> Matrix:
    for key, flag in (("symmetrize", symmetrize), ("normalize", normalize)):
        if not isinstance(flag, bool | None):
            raise InputError(f"strata.{key}: expected True or False, not {flag!r}.")
    if given is None:
        return _tuples(np.tile(shares, (len(groups), 1)))
    contacts = _matrix("contacts", given, groups)
    pairs = shares[:, None] * contacts
    if symmetrize:
        contacts = (pairs + pairs.T) / (2 * shares[:, None])
    elif symmetrize is None:
        _report_lopsided(pairs, groups)
    if normalize:
        if (radius := np.max(np.abs(np.linalg.eigvals(contacts)))) == 0:
            raise InputError("strata.normalize: these contacts sustain no spread. Check them.")
        contacts = contacts / radius
    return _tuples(contacts)


def _report_lopsided(pairs: np.ndarray, groups: tuple[str, ...]) -> None:
    """Each contact has two ends, so both groups should count as many."""
    ratios = (pairs + 1e-200) / (pairs.T + 1e-200)
    if ratios.max() > _RECIPROCAL:
        i, j = np.unravel_index(ratios.argmax(), ratios.shape)
        one, other = repr(groups[i]), repr(groups[j])
        cause = (
            f"{one} has {ratios.max():.3g} times as many with {other} as {other} has with {one}"
            if pairs[j, i]
            else f"{one} has some with {other}, but {other} has none with {one}"
        )
        warnings.warn(
            f"The contacts are not reciprocal: in all, {cause}. {_ORIENTATION['contacts']} "
            "Set symmetrize to true to average each pair, or to false to keep them.",
            stacklevel=5,
        )


def _tuples(matrix: np.ndarray) -> Matrix:
    return tuple(map(tuple, matrix.tolist()))


def _chosen(key: str, given: Any, known: Sequence[str]) -> tuple[str, ...]:
    if isinstance(given, str) or not isinstance(given, Sequence):
        raise InputError(f"strata.{key}: expected a list of names, not {given!r}.")
    for name in given:
        if not isinstance(name, str) or name not in known:
            raise InputError(f"strata.{key}: {name!r} is not declared. {suggest(name, known)}")
    return tuple(name for name in known if name in given)


def _population_size(problem: Problem) -> float:
    """To a power of ten, so that like problems share their compiled code."""
    with jax.ensure_compile_time_eval():
        state = problem.model.initial_state(problem.parameters)
    if is_traced(state):
        raise InputError("stratify needs a first state that is not traced. Use replace after it.")
    size = float(np.sum(np.abs(state)))
    return 10.0 ** round(np.log10(size)) if size > 0 else 1.0


def _check_fit(structure: Structure, contacts: Any) -> None:
    base = structure.base
    if contacts is not None and not structure.mixing:
        raise InputError(
            "strata.mixing: no flow uses the contacts. Name those that pass infection."
        )
    for flow in base.flows:
        if flow.name in structure.mixing and (flow.source is None or flow.source in structure.aged):
            raise InputError(
                f"strata.mixing: {flow.name!r} must take people from a compartment without ages, "
                "since those are the ones who make the contacts."
            )
    for name, formula, _ in settings_of(base):
        own = name.split(".")[1]
        differs = base.inputs(formula.names) & set(structure.own_parameters)
        if differs and own not in (*structure.own_controls, *structure.own_parameters):
            raise InputError(
                f"strata.controls: the range of {own!r} differs between groups. "
                "List it, so that each group has its own."
            )
