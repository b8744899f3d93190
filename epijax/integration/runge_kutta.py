"""Explicit Runge-Kutta methods with their stages written out, and the choice of a solver."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import jax
import numpy as np

from ..declaration.model import total
from ..errors import InputError, suggest
from .once import once


class _Unrolled(diffrax.AbstractSolver):
    """Diffrax loops over stages in a buffer. Written out, they fuse and fill the vector lanes."""

    term_structure: ClassVar[Any] = diffrax.ODETerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation
    tableau: ClassVar[diffrax.ButcherTableau]

    @property
    def stores_slopes(self) -> bool:
        """With an error estimate, each slope has readers enough to be worth storing."""
        return bool(self.tableau.b_error.any())

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        h = t1 - t0
        kept = once if self.stores_slopes else lambda slope: slope
        slopes = [kept(terms.vf(t0, y0, args))]

        def change(weights: Sequence[float]) -> Any:
            # The weights are scaled once for all compartments.
            used = [(h * float(w), k) for w, k in zip(weights, slopes, strict=True) if w]
            return jax.tree.map(
                lambda *ks: total(w * k for (w, _), k in zip(used, ks, strict=True)),
                *(k for _, k in used),
            )

        def advance(weights: Sequence[float]) -> Any:
            return once(jax.tree.map(lambda y, dy: y + dy, y0, change(weights)))

        for node, weights in zip(self.tableau.c, self.tableau.a_lower, strict=True):
            slopes.append(kept(terms.vf(t0 + float(node) * h, advance(list(weights)), args)))
        y1 = advance(list(self.tableau.b_sol))
        error = change(list(self.tableau.b_error)) if self.tableau.b_error.any() else None
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class RK4(_Unrolled):
    """The classical fourth-order method: the cheapest accurate step to differentiate twice."""

    tableau: ClassVar[diffrax.ButcherTableau] = diffrax.ButcherTableau(
        c=np.array([0.5, 0.5, 1.0]),
        a_lower=(np.array([0.5]), np.array([0.0, 0.5]), np.array([0.0, 0.0, 1.0])),
        b_sol=np.array([1, 2, 2, 1]) / 6,
        b_error=np.zeros(4),
    )

    def order(self, terms: Any) -> int:
        return 4


class CheckedRK4(RK4):
    """RK4, with the slope at the step's end for an error estimate of third order.

    It costs a quarter more, where two half steps would cost twice as much again. It cannot see
    errors that come from a dependence on time.
    """

    tableau: ClassVar[diffrax.ButcherTableau] = diffrax.ButcherTableau(
        c=np.append(RK4.tableau.c, 1.0),
        a_lower=(*RK4.tableau.a_lower, RK4.tableau.b_sol),
        b_sol=np.append(RK4.tableau.b_sol, 0.0),
        b_error=np.array([0, 0, 0, 1, -1]) / 6,
    )


class Tsit5(_Unrolled):
    """Tsitouras's fifth-order method, with its embedded error estimate."""

    tableau: ClassVar[diffrax.ButcherTableau] = diffrax.Tsit5.tableau

    def order(self, terms: Any) -> int:
        return 5


_BY_NAME: dict[str, Callable[[], diffrax.AbstractSolver]] = {
    "tsit5": Tsit5,
    "rk4": RK4,
    "dopri8": diffrax.Dopri8,
    "kvaerno5": diffrax.Kvaerno5,
    "stiff": diffrax.Kvaerno5,
}


def as_solver(choice: str | diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """A Diffrax solver, from its name or itself."""
    if isinstance(choice, str) and choice.lower() in _BY_NAME:
        choice = _BY_NAME[choice.lower()]()
    if isinstance(choice, diffrax.AbstractRungeKutta):
        # Diffrax's default loop over stages refuses forward mode.
        return dataclasses.replace(choice, scan_kind="bounded")
    if not isinstance(choice, diffrax.AbstractSolver):
        raise InputError(
            f"solver: {choice!r} is not known. {suggest(choice, _BY_NAME)} "
            "In Python any Diffrax solver works too, such as diffrax.Dopri5()."
        )
    return choice


def with_tolerances(solver: Any, rtol: float, atol: Any) -> diffrax.AbstractSolver:
    """Give an implicit solver's root finder the tolerances that `diffeqsolve` would."""
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    finder = diffrax.VeryChord(rtol=rtol, atol=atol)
    return dataclasses.replace(solver, root_finder=finder)  # type: ignore[call-arg]
