"""A problem in which one cost term is weighed against the rest, and is also given a limit."""

import operator

import numpy as np

from .derived import combined, extended, read
from .model import Constraint, Term
from .problem import Problem

_KINDS = {"running": "integral", "terminal": "terminal", "peak": "path"}


def weighed(
    many: Problem, second: Term, weights: np.ndarray, most: np.ndarray, size: np.ndarray
) -> Problem:
    """Minimise `weights[0] * the other terms + weights[1] * second`, with `second <= most`.

    Every number has a scenario axis last. The tolerance of the new limit is a share of `size`.
    """
    model, shift = many.model, np.where(np.isfinite(most), size - most, 0)
    if second.kind == "running":
        # Over a horizon that is still to be chosen, no constant integrates to the shift.
        shift = shift * (many.earliest_end is None)
    rate = shift / many.horizon if second.kind == "running" else shift
    added = {"~others": weights[0], "~second": weights[1], "~shift": rate, "~most": most + shift}
    terms = tuple(
        term._replace(
            formula=combined(operator.mul, "~second" if term == second else "~others", term.formula)
        )
        for term in model.terms
    )
    quantity = combined(operator.add, second.formula, "~shift")
    limit = Constraint("~second", _KINDS[second.kind], quantity, 1, read("~most"))  # type: ignore[arg-type]
    return extended(many, added, terms=terms, constraints=(*model.constraints, limit))
