"""Choose the cells in age: fine where the kernels weigh, and as few as their accuracy allows."""

import dataclasses

import numpy as np

from ...configuration import is_double
from ...errors import InputError
from . import transport
from .ages import Aged
from .view import View

_CHOICES = (3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32)
_SURVIVORS = 1e-10
_FINE_CELLS = 512


def choose_grid(view: View, aged: Aged, max_age: float | None, cells: int | None) -> Aged:
    """`aged` with its edges, for the parameters that `view` holds."""
    end = _last_age(view, aged) if max_age is None else max_age
    # Finer towards age 0, where a kernel may be far shorter than the survival.
    fine = end * np.linspace(0, 1, _FINE_CELLS + 1) ** 2
    ages, spans = transport.quadrature(fine)
    masses = [mass for mass in _kernels(view, aged, ages) * spans if np.any(mass)]
    if not np.all(np.isfinite(masses)):
        raise InputError(
            f"model.ages.{aged.compartment}: a formula is not finite at some age up to {end:.4g}. "
            "Check it, or lower max_age."
        )
    means = [np.abs(mass) @ ages / np.abs(mass).sum() for mass in masses]
    # A cell's error goes with the sixth power of its width, and with the mass still to come.
    tails = [np.cumsum(np.abs(mass)[::-1])[::-1] / np.abs(mass).sum() for mass in masses]
    density = np.max([tail ** (1 / 6) / mean for tail, mean in zip(tails, means, strict=True)], 0)
    reached = np.concatenate([[0], np.cumsum((density + 0.1 / end) * spans)])
    bounds = np.concatenate([[0], np.cumsum(spans)])

    def with_cells(count: int) -> Aged:
        edges = np.interp(np.linspace(0, reached[-1], count + 1), reached, bounds)
        edges = [*(float(f"{edge:.6g}") for edge in edges[:-1]), end]
        return dataclasses.replace(
            aged, edges=tuple(edges), truncated=max_age is None, automatic=cells is None
        )

    def error(candidate: Aged) -> float:
        """Of the kernels' response to a steady, a growing and an oscillating inflow."""
        own = [
            mass
            for mass in _kernels(view, aged, candidate.grid[0]) * candidate.grid[1]
            if np.any(mass)
        ]
        return max(
            abs(
                coarse @ transport.response(np.array(candidate.edges), rate)
                - mass @ np.exp(-rate * ages)
            )
            / np.abs(mass).sum()
            for coarse, mass, mean in zip(own, masses, means, strict=False)
            for rate in (0, 1.5 / mean, 1j / mean)
        )

    if cells is not None:
        return with_cells(cells)
    tolerance = 2e-5 if is_double() else 1e-4
    return next(
        (c for c in map(with_cells, _CHOICES) if error(c) <= tolerance), with_cells(_CHOICES[-1])
    )


def _kernels(view: View, aged: Aged, ages: np.ndarray) -> np.ndarray:
    """Survival, and each weight times it."""
    # One length for all calls, so that each operation is compiled once.
    padded = np.pad(ages, (0, transport.POINTS * _FINE_CELLS - len(ages)), "edge")
    survival, weights = aged.kernels(view, padded)
    return np.array([survival, *(survival * w for w in weights.values())], float)[:, : len(ages)]


def _last_age(view: View, aged: Aged) -> float:
    """Where next to nobody is left."""
    ages = np.geomspace(1e-6, 1e7, transport.POINTS * _FINE_CELLS)
    survival = _kernels(view, dataclasses.replace(aged, weights=()), ages)[0]
    gone = np.flatnonzero(survival < _SURVIVORS)
    if not len(gone) or not np.all(np.diff(survival[: gone[0] + 1]) <= 1e-6):
        raise InputError(
            f"model.ages.{aged.compartment}: survival does not fall steadily to zero. "
            "Give max_age, at which all who are left are removed."
        )
    return float(f"{ages[gone[0]]:.3g}")
