"""Groups and their labels: bands of ages, and matrices put in the groups' order."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import InputError

MOST_GROUPS = 500
_AGE = r"(\d{1,3})"
_BAND = re.compile(rf"{_AGE}(?: *(?:[-–—_]|to) *{_AGE}| *(\+|plus))?")
_HALF_OPEN = re.compile(rf"\[{_AGE}, *(?:{_AGE}\)|(?:\+?inf|∞|\+)[)\]])", re.IGNORECASE)
_FLOAT = re.compile(r"\d{1,3}\.\d+(e[-+]?\d\d?)?", re.IGNORECASE)

Band = tuple[int, float]  # the first year of age, and the first after it


def band_of(label: str) -> Band | None:
    """The ages that a label such as 7, 7.0, 0-4, [0,5), 75+ or [75,Inf) stands for."""
    if _FLOAT.fullmatch(number := label.replace(",", ".")) and float(number).is_integer():
        label = f"{float(number):.0f}"
    if found := _HALF_OPEN.fullmatch(label):
        return int(found[1]), int(found[2]) if found[2] else math.inf
    if found := _BAND.fullmatch(label):
        return int(found[1]), math.inf if found[3] else int(found[2] or found[1]) + 1
    return None


def numbers(key: str, given: Any) -> np.ndarray:
    try:
        array = np.asarray(given, float)
    except (TypeError, ValueError, OverflowError):
        array = np.array(np.nan)
    if not np.all(np.isfinite(array)):
        raise InputError(f"strata.{key}: expected finite numbers, in rows of one length.")
    return array


def groups_and_shares(
    population: Any, bands: Any, key: str = "bands"
) -> tuple[tuple[str, ...], np.ndarray]:
    """The names of the groups, and each one's share of the population."""
    pairs = list(population.items()) if hasattr(population, "items") else []
    sizes = numbers("population", [size for _, size in pairs])
    if not pairs or sizes.ndim != 1:
        raise InputError(
            "strata.population: give the size of each group under its name, or a file's path."
        )
    groups = tuple(str(label) for label, _ in pairs)
    for label in itertools.compress(groups, sizes < 0):
        raise InputError(f"strata.population: the size of {label!r} is negative. Correct it.")
    if bands is not None:
        groups, sizes = _summed(groups, sizes, _named(bands, key), key)
    if len(groups) > MOST_GROUPS:
        raise InputError(
            f"strata.population: {len(groups)} groups are more than the limit of {MOST_GROUPS}. "
            "Merge some."
        )
    for label, size in zip(groups, sizes, strict=True):
        if not label.strip() or set(label) & set("[]=#") or groups.count(label) > 1:
            raise InputError(
                f"strata.population: {label!r} cannot name a group. Use distinct names without "
                "[ ] = #, or give bands."
            )
        if size == 0:
            raise InputError(f"strata.population: nobody is in {label!r}. Drop it, or merge it.")
    return groups, sizes / sizes.sum()


def _named(bands: Any, key: str) -> dict[str, Band]:
    """Bands by name, from the first age of each. The last has no end."""
    starts = numbers(key, bands)
    if starts.ndim != 1 or not starts.size or np.any(starts % 1) or np.any(np.diff(starts) <= 0):
        raise InputError(
            f"strata.{key}: give the first age of each band in whole years, rising, as in "
            "[0, 20, 65]."
        )
    firsts = [int(start) for start in starts]
    named: dict[str, Band] = {
        f"{a}-{b - 1}" if b - a > 1 else str(a): (a, b) for a, b in itertools.pairwise(firsts)
    }
    return named | {f"{firsts[-1]}+": (firsts[-1], math.inf)}


def _summed(
    labels: tuple[str, ...], sizes: np.ndarray, bands: dict[str, Band], key: str
) -> tuple[tuple[str, ...], np.ndarray]:
    sums, rows = dict.fromkeys(bands, 0.0), []
    for label, size in zip(labels, sizes, strict=True):
        if (ages := band_of(label)) is None or ages[0] >= ages[1]:
            raise InputError(
                f"strata.population: {label!r} is not an age, so it fits no band. Write ages as "
                "7, 0-4 or 85+, or drop bands."
            )
        homes = [name for name, (a, b) in bands.items() if a <= ages[0] and ages[1] <= b]
        if not homes:
            raise InputError(
                f"strata.{key}: no one band holds all of the population's {label!r}. Begin bands "
                "only at ages where the population's rows begin, and the first at the youngest."
            )
        sums[homes[0]] += size
        rows.append((*ages, label))
    if min(rows)[0] > min(bands.values())[0]:
        raise InputError(
            f"strata.population: nobody is younger than {min(rows)[2]!r}. Add the missing ages, "
            "or begin the first band there."
        )
    for (_, end, before), (start, _, after) in itertools.pairwise(sorted(rows)):
        if end != start:
            cause = "overlap" if end > start else "leave a gap"
            raise InputError(
                f"strata.population: the ages {before!r} and {after!r} {cause}. Count every age "
                "once; a band is written with its first and last year, as in 0-4."
            )
    return tuple(sums), np.array(list(sums.values()))


def order_of(labels: Sequence[Any], groups: Sequence[str]) -> list[int] | None:
    """Where each group is among `labels`, or None if these merely count the positions."""
    texts = [str(label).strip() for label in labels]
    spellings: tuple[Any, ...] = (str, str.casefold, band_of, _first_age)
    for spell in spellings:
        have, wanted = list(map(spell, texts)), list(map(spell, groups))
        distinct = None not in wanted and len(set(wanted)) == len(have)
        if distinct and set(have) == set(wanted):
            return [have.index(group) for group in wanted]
    # As pandas and R number columns: 0, 1, 2 or V1, V2, V3.
    counted = [re.sub(r"^[VX]", "", text) for text in texts]
    if any(counted == [str(first + k) for k in range(len(texts))] for first in (0, 1)):
        return None
    # The label to blame is one that no spelling makes a group.
    known = [(spell, set(map(spell, groups)) - {None}) for spell in spellings]
    stray = next((t for t in texts if not any(spell(t) in own for spell, own in known)), None)
    cause = "a label is repeated" if stray is None else f"the label {stray[:60]!r} is not a group"
    raise InputError(
        f"{cause}. Label rows and columns with {', '.join(groups)}; or remove the labels, and "
        "keep that order."
    )


def _first_age(label: str) -> int | None:
    ages = band_of(label)
    return None if ages is None else ages[0]


def in_order(
    values: np.ndarray, rows: Sequence[Any], columns: Sequence[Any], groups: Sequence[str]
) -> np.ndarray:
    """A square matrix by its labels. A side without any is in the order of the other side."""
    down, across = (order_of(side, groups) if len(side) else None for side in (rows, columns))
    plain = list(range(len(groups)))
    return values[np.ix_(down or across or plain, across or down or plain)]
