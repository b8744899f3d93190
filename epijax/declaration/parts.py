"""The pieces from which a user declares a problem."""

import dataclasses

from .formula import FormulaLike


@dataclasses.dataclass(frozen=True)
class Flow:
    """People moving from `source` to `target`. No source is a birth, no target a death.

    Give either the `flux`, in people per unit of time, or a `per_capita` rate, which is
    multiplied by the source.

        Flow("S", "I", flux=lambda beta, S, I: beta * S * I)
        Flow("I", "R", per_capita="gamma")
    """

    source: str | None = None
    target: str | None = None
    _: dataclasses.KW_ONLY
    flux: FormulaLike | None = None
    per_capita: FormulaLike | None = None


@dataclasses.dataclass(frozen=True)
class Control:
    """A lever between `min` and `max`, each a number or a formula of the parameters.

    `rest` (by default `min`) means no intervention. It is held on every interval that
    begins before `start`.
    """

    min: FormulaLike
    max: FormulaLike
    _: dataclasses.KW_ONLY
    rest: FormulaLike | None = None
    start: FormulaLike = 0.0


@dataclasses.dataclass(frozen=True)
class Limit:
    """A constraint on a `quantity` given as a Python function. Text such as "I <= cap" needs none.

    Limit(lambda I, share: share * I, max="beds")
    """

    quantity: FormulaLike
    _: dataclasses.KW_ONLY
    min: FormulaLike | None = None
    max: FormulaLike | None = None
