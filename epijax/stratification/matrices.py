"""Contact and travel matrices: read, checked, and merged into the groups' bands of age."""

import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..model.structured.groups import band_of, groups_and_shares, in_order, numbers
from ..model.structured.layout import Matrix

_ORIENTATION = {
    "contacts": "Row i, column j holds the contacts that one person of group i has with group j.",
    "travel": "Row i, column j holds the per-capita rate of moving from group i to group j.",
}
# Surveys are never exactly reciprocal; beyond this ratio it is worth a word.
_RECIPROCAL = 1.05
_WRONG_SIZE = re.compile(r"its shape is|found \d+ rows")


class Census(NamedTuple):
    """The population as given, the bands of the groups, and those of the contacts' rows."""

    population: Mapping[str, float]
    bands: Any
    contact_bands: Any


def as_matrix(key: str, given: Any, groups: tuple[str, ...]) -> np.ndarray:
    size, orientation = len(groups), _ORIENTATION[key.partition(".")[0]]
    try:
        if isinstance(given, str | os.PathLike):
            from ..tables.strata import read_matrix

            return read_matrix(given, groups)
        if hasattr(given, "columns") and given.shape == (size, size):
            given = in_order(given.to_numpy(), given.index, given.columns, groups)
    except InputError as error:
        raise InputError(f"strata.{key}: {error} {orientation}") from None
    matrix = numbers(key, given)
    if matrix.shape != (size, size):
        is_finer = key != "travel" and matrix.ndim == 2 and len(matrix) == len(matrix.T) > size
        remedy = " If these are narrower bands of age, give contact_bands." * is_finer
        raise InputError(
            f"strata.{key}: its shape is {matrix.shape}. Give {size} rows of {size} numbers, one "
            f"for each group.{remedy} {orientation}"
        )
    if np.any(matrix < 0):
        raise InputError(f"strata.{key}: an entry is negative. Write 0 or more. {orientation}")
    return matrix


def as_tuples(matrix: np.ndarray) -> Matrix:
    return tuple(map(tuple, matrix.tolist()))


def contact_settings(
    given: Any, census: Census, symmetrize: Any, normalize: Any
) -> tuple[dict[str | None, Matrix], list[str]]:
    """The contacts in each setting, and any warning. A lone matrix has the name None."""
    for key, flag in (("symmetrize", symmetrize), ("normalize", normalize)):
        if not isinstance(flag, bool | None):
            raise InputError(f"strata.{key}: expected True or False, not {flag!r}.")
    if census.contact_bands is not None and (given is None or census.bands is None):
        raise InputError(
            "strata.contact_bands: it says how to merge contacts into bands. Give both of those, "
            "or drop it."
        )
    groups, shares = groups_and_shares(census.population, census.bands)
    if given is None:
        return {None: as_tuples(np.tile(shares, (len(groups), 1)))}, []
    named: Mapping[Any, Any] = given if isinstance(given, Mapping) else {None: given}
    if named is given and not (named and all(isinstance(name, str) for name in named)):
        raise InputError('strata.contacts: name each setting, as in {"home": ..., "school": ...}.')
    found, doubts = {}, []
    for name, own in named.items():
        contacts = _in_groups("contacts" if name is None else f"contacts.{name}", own, census)
        pairs = shares[:, None] * contacts
        found[name] = (pairs + pairs.T) / (2 * shares[:, None]) if symmetrize else contacts
        if symmetrize is None:
            doubts += _lopsided(pairs, groups, name)
    radius = np.max(np.abs(np.linalg.eigvals(sum(found.values())))) if normalize else 1.0
    if radius == 0:
        raise InputError("strata.normalize: these contacts sustain no spread. Check them.")
    return {name: as_tuples(own / radius) for name, own in found.items()}, doubts[:1]


def _in_groups(key: str, given: Any, census: Census) -> np.ndarray:
    """A matrix whose rows are the `contact_bands`, the groups, or the rows of the population."""
    population, bands, contact_bands = census
    groups, _ = groups_and_shares(population, bands)
    if contact_bands is not None:
        rows, shares = groups_and_shares(population, contact_bands, "contact_bands")
        return _merged(as_matrix(key, given, rows), rows, shares, groups)
    try:
        return as_matrix(key, given, groups)
    except InputError as error:
        if bands is None:
            raise
        complaint = error
    rows, sizes = tuple(map(str, dict(population))), np.array([*dict(population).values()])
    try:
        return _merged(as_matrix(key, given, rows), rows, sizes, groups)
    except InputError as error:
        # The reading whose size fits knows what is wrong.
        fits = _WRONG_SIZE.search(str(complaint)) and not _WRONG_SIZE.search(str(error))
        raise (error if fits else complaint) from None


def _merged(
    contacts: np.ndarray, rows: tuple[str, ...], sizes: np.ndarray, groups: tuple[str, ...]
) -> np.ndarray:
    """Columns are added, and rows averaged by their sizes, which keeps the number of contacts."""
    narrow, wide = (np.array([band_of(label) for label in own]) for own in (rows, groups))
    inside = (wide[:, :1] <= narrow[:, 0]) & (narrow[:, 1] <= wide[:, 1:])
    for k in np.flatnonzero(~inside.any(0)):
        raise InputError(
            f"strata.bands: no one band holds all of the contacts' {rows[k]!r}. Begin bands only "
            "at ages that are among contact_bands."
        )
    weights = inside * sizes.astype(float)
    return (weights / weights.sum(1, keepdims=True)) @ contacts @ inside.T


def _lopsided(pairs: np.ndarray, groups: tuple[str, ...], setting: str | None) -> list[str]:
    """Each contact has two ends, so both groups should count as many."""
    ratios = (pairs + 1e-200) / (pairs.T + 1e-200)
    if ratios.max() <= _RECIPROCAL:
        return []
    i, j = np.unravel_index(ratios.argmax(), ratios.shape)
    one, other = repr(groups[i]), repr(groups[j])
    cause = (
        f"{one} has {ratios.max():.3g} times as many with {other} as {other} has with {one}"
        if pairs[j, i]
        else f"{one} has some with {other}, but {other} has none with {one}"
    )
    where = "in all" if setting is None else f"in the setting {setting!r}"
    return [
        f"The contacts are not reciprocal: {where}, {cause}. {_ORIENTATION['contacts']} "
        "Set symmetrize to true to average each pair, or to false to keep them."
    ]
