"""`stratify`, and the checks of its arguments."""

import contextlib
import dataclasses
import inspect
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from ..configuration import is_traced
from ..errors import InputError, suggest
from ..model.formula import FormulaLike
from ..model.initial_state import with_initial_state, without_initial_state
from ..model.model import Model
from ..model.problem import Problem, check_numbers, check_problem, with_fields
from ..model.structured.groups import MOST_GROUPS, groups_and_shares, numbers
from ..model.structured.layout import Setting, Strata, Structure
from ..model.structured.model import StructuredModel, structure_of
from .formulas import check_formulas, doubts_about_ends, with_scales
from .matrices import Census, as_matrix, as_tuples, contact_settings

MatrixLike = ArrayLike | str | os.PathLike[str]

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
    population: Mapping[str, Any] | str | os.PathLike[str],
    *,
    mixing: Sequence[str],
    bands: Sequence[int] | None = None,
    contacts: MatrixLike | Mapping[str, MatrixLike] | None = None,
    symmetrize: bool | None = None,
    normalize: bool = False,
    travel: MatrixLike | None = None,
    parameters: Mapping[str, Any] | None = None,
    controls: Sequence[str] = (),
    constraints: Sequence[str] = (),
    contact_scale: Mapping[str, FormulaLike] | None = None,
    contact_bands: Sequence[int] | None = None,
    by: Mapping[str, Any] | None = None,
) -> Problem:
    """Split a problem into groups by age, risk or place. Pieces get names such as `I[young]`.

    Each group follows the problem's formulas as if it were the whole population. Costs and
    constraints are their mean over the groups, weighted by population, which for anything that
    counts people is the sum. `total(...)` gives that mean inside a formula, and `I[old]` the
    head count of one group.

    In a mixing flow with the per-capita rate λ, the rate in group i is

        Σ_j contacts[i, j] λ(the compartments of group j, the parameters and controls of group i).

    Inside `other(...)`, the parameters, controls and inputs are those of group j too.

    Args:
        problem: What to split. If it is resumed, its state is shared out by the groups' sizes.
            If it has groups, each is split again, as with `by`.
        population: The size of each group, or the path of a table of them. Only shares matter.
        mixing: The flows that pass infection. In these, a group's force of infection is the sum
            of that in each group, times its contacts with that group.
        bands: The first age of each group, such as `[0, 20, 65]`, to sum a population by age into.
        contacts: Row i, column j: the contacts that one person of group i has with group j, as an
            array, a DataFrame or a path; or a dict of these by setting, which are summed. By
            default everyone has one contact, at random.
        symmetrize: True makes the contacts reciprocal, by averaging the two counts of each pair.
            False keeps them as they are. By default they are kept, with a warning if need be.
        normalize: Divide the contacts by their spectral radius, so that groups which are
            otherwise alike keep the problem's R0. It is that of all settings together, unscaled.
        travel: Row i, column j: the per-capita rate at which people move from i to j for good.
        parameters: For the parameters that differ, a list or dict of each group's value.
        controls: The controls and decisions that each group sets for itself. The others are shared.
        constraints: The constraints that hold in each group. The others hold for the whole.
        contact_scale: For some settings, a formula that multiplies their contacts, such as
            `{"school": "1 - closure"}`. It is read as a mixing flow is, and may use `other`.
        contact_bands: The first age of each row of the contacts, if they are finer than `bands`.
        by: These same arguments for a second split, such as by place, into `I[old,north]`. The
            contacts are the product of the two matrices. `mixing` is the same by default.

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
    problem = check_problem(problem, before_groups=True)
    size = _population_size(problem)
    problem, state = without_initial_state(problem)
    before, values = structure_of(problem.model), dict(problem.parameters)
    structure, doubts = _split(
        before,
        values,
        population=population,
        mixing=mixing,
        bands=bands,
        contacts=contacts,
        symmetrize=symmetrize,
        normalize=normalize,
        travel=travel,
        parameters=parameters,
        controls=controls,
        constraints=constraints,
        contact_scale=contact_scale,
        contact_bands=contact_bands,
    )
    if by is not None:
        structure, more = _split_again(structure, values, by, mixing)
        doubts += more
    base = _with_inputs_in_order(structure, values)
    structure = dataclasses.replace(structure, base=base, population_size=size)
    check_formulas(structure)
    stratified = with_fields(problem, model=StructuredModel.of(structure), parameters=values)
    if state:
        shares = np.reshape(structure.shares, (len(before.groups) or 1, -1))
        people = np.concatenate(list(state.values())).reshape(-1, len(shares), 1)
        pieces = people * (shares / shares.sum(1, keepdims=True))
        stratified = with_initial_state(stratified, pieces.ravel().tolist())
    check_numbers(stratified)
    for doubt in (*doubts, *doubts_about_ends(structure)):
        warnings.warn(doubt, stacklevel=3)
    return stratified


def _split(
    before: Structure,
    values: dict[str, Any],
    *,
    population: Any,
    mixing: Any,
    bands: Any = None,
    contacts: Any = None,
    symmetrize: Any = None,
    normalize: Any = False,
    travel: Any = None,
    parameters: Any = None,
    controls: Any = (),
    constraints: Any = (),
    contact_scale: Any = None,
    contact_bands: Any = None,
) -> tuple[Structure, list[str]]:
    """`before` with one more of its strata, and warnings. It splits the `values` too."""
    if not isinstance(parameters, Mapping | None):
        raise InputError('strata.parameters: expected a dict such as {"gamma": [0.25, 0.2]}.')
    base, states = before.base, len(before.split_all(before.base.compartments))
    population, table = _totals(population, before.groups, bands)
    population = sizes_within_limit(population, bands, states)
    labels, shares = groups_and_shares(population, bands)
    _check_crossing(before, labels)
    given = {n: _by_group(n, x, labels, before.groups) for n, x in (parameters or {}).items()}
    own_choices = _chosen("controls", controls, (*base.controls, *base.decisions))
    decided = [name for name in base.decisions if name in own_choices and name not in given]
    mixing = _mixing(before, mixing, contacts)
    census = Census(population, bands, contact_bands)
    matrices, doubts = contact_settings(contacts, census, symmetrize, normalize)
    base, scales = with_scales(base, contact_scale, list(matrices), mixing, len(before.strata))
    strata = Strata(
        labels,
        tuple(Setting(name, matrix, scales.get(name)) for name, matrix in matrices.items()),
        travel=() if travel is None else as_tuples(as_matrix("travel", travel, labels)),
        mixing=mixing,
        parameters=_chosen("parameters", [*given, *decided], base.parameters),
        controls=tuple(name for name in own_choices if name in base.controls),
        constraints=_chosen("constraints", constraints, [c.name for c in base.constraints]),
    )
    tables = [name for name, own in given.items() if own.ndim == 2]
    earlier = tuple(
        dataclasses.replace(own, parameters=tuple(dict.fromkeys([*own.parameters, *tables])))
        for own in before.strata
    )
    shares = np.outer(before.shares or 1.0, shares) if table is None else table.T / table.sum()
    structure = dataclasses.replace(
        before, base=base, strata=(*earlier, strata), shares=tuple(shares.ravel().tolist())
    )
    for name in (*given, *decided):
        old = [values.pop(piece) for piece in before.split(name)]
        if name in given and name in before.own_parameters and name not in tables:
            raise InputError(
                f"strata.parameters.{name}: it differs between {', '.join(before.groups)} already. "
                "Give each new group a list of values for those, or multiply two parameters."
            )
        new = given[name].T.ravel().tolist() if name in given else [x for x in old for _ in labels]
        values.update(zip(structure.split(name), new, strict=True))
    return structure, doubts


def _split_again(
    before: Structure, values: dict[str, Any], by: Any, mixing: Any
) -> tuple[Structure, list[str]]:
    keys = list(inspect.signature(_split).parameters)[2:]
    if not isinstance(by, Mapping) or "population" not in by:
        raise InputError('strata.by: expected a dict such as {"population": {"a": 3, "b": 1}}.')
    for key in (key for key in by if key not in keys):
        raise InputError(f"strata.by.{key}: unknown key. {suggest(key, keys)}")
    try:
        return _split(before, values, **{"mixing": mixing, **by})
    except InputError as error:
        raise InputError(str(error).replace("strata", "strata.by", 1)) from None


@_within_range()
def sizes_within_limit(population: Any, bands: Any, states: int) -> Mapping[str, float]:
    """The population, read if it is a path, unless its groups of `states` are too many."""
    if isinstance(population, str | os.PathLike):
        from ..tables.strata import read_population

        population = read_population(population)
    if (count := len(groups_and_shares(population, bands)[0])) * states > _MOST_STATES:
        raise InputError(
            f"strata: {count} groups of at least {states:,} states each are more than the limit of "
            f"{_MOST_STATES:,} states. Merge some groups, or use fewer cells of age."
        )
    return population


def _totals(population: Any, earlier: tuple[str, ...], bands: Any) -> tuple[Any, np.ndarray | None]:
    """The size of each new group and, if given, the table of its parts in the `earlier` groups."""
    rows = list(population.values()) if isinstance(population, Mapping) else []
    if not earlier or not any(hasattr(row, "items") or np.ndim(row) for row in rows):
        return population, None
    table = numbers("population", [_listed(row, earlier) for row in rows])
    if table.shape != (len(rows), len(earlier)) or np.any(table <= 0) or bands is not None:
        raise InputError(
            "strata.population: give each group one size; or, without bands, a positive size for "
            f"each of {', '.join(earlier)}."
        )
    return dict(zip(population, table.sum(1), strict=True)), table


def _check_crossing(before: Structure, labels: tuple[str, ...]) -> None:
    if not before.groups:
        return
    if (count := len(before.groups) * len(labels)) > MOST_GROUPS:
        raise InputError(
            f"strata.population: {count} groups in all are more than the limit of {MOST_GROUPS}. "
            "Merge some."
        )
    every = [*labels, *(label for own in before.strata for label in own.labels)]
    for label in (label for label in every if "," in label or every.count(label) > 1):
        raise InputError(
            f"strata.population: {label!r} cannot name a group of a problem that is split twice. "
            "Use names without commas, and none in both splits."
        )


def _with_inputs_in_order(structure: Structure, values: dict[str, Any]) -> Model:
    """The base model, with the columns of its inputs and their `values` in the groups' order."""
    base, definitions = structure.base, dict(structure.base.definitions)
    choices = [structure.labels(axes) for axes in structure.subsets]
    for name, series in base.series.items():
        if columns := series.groups:
            labels = max(choices, key=lambda own: np.isin(own, columns).mean())
            for label in (label for label in labels if label not in columns):
                raise InputError(
                    f"{series.key}: it has no values for the group {label!r}. Its columns are "
                    f"{', '.join(columns)}; name them after the groups."
                )
            definitions[name] = dataclasses.replace(series, groups=labels)
            values[series.key] = values[series.key][:, list(map(columns.index, labels))]
    return dataclasses.replace(base, definitions=tuple(definitions.items()))


def _listed(given: Any, labels: tuple[str, ...]) -> Any:
    """Values by name as a list in the order of `labels`, which is empty if the names differ."""
    if not hasattr(given, "items"):
        return given
    named = {str(label): value for label, value in given.items()}
    return [named[label] for label in labels] if named.keys() == set(labels) else ()


def _by_group(name: str, given: Any, labels: tuple[str, ...], earlier: tuple[str, ...]) -> Any:
    """A value for each label, or a row of them for the `earlier` groups."""
    rows = _listed(given, labels)
    if earlier and isinstance(rows, list | tuple):
        rows = [_listed(row, earlier) for row in rows]
    values = numbers(f"parameters.{name}", rows)
    if values.shape not in ((len(labels),), (len(labels), len(earlier))) or not values.size:
        raise InputError(
            f"strata.parameters.{name}: give one value for each of {', '.join(labels)}."
        )
    return values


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


def _mixing(structure: Structure, given: Any, contacts: Any) -> tuple[str, ...]:
    base = structure.base
    if not base.flows and isinstance(given, Sequence) and given:
        raise InputError(
            "strata.mixing: a hand-written field does not say which term passes infection. "
            "Write it as a flow, and name that."
        )
    mixing = _chosen("mixing", given, [flow.name for flow in base.flows])
    if contacts is not None and not mixing:
        raise InputError(
            "strata.mixing: no flow uses the contacts. Name those that pass infection."
        )
    for flow in base.flows:
        if flow.name in mixing and (flow.source is None or flow.source in structure.aged):
            raise InputError(
                f"strata.mixing: {flow.name!r} must take people from a compartment without ages, "
                "since those are the ones who make the contacts."
            )
    return mixing
