"""The pieces from which a user declares a problem."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from numpy.typing import ArrayLike

from ..errors import InputError
from .formula import FormulaLike

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")
OfAge = FormulaLike | Mapping[str, Sequence[float]]


def _rate_by_keyword(flow: type[T]) -> type[T]:
    """Answer a third argument with the remedy, where Python would only count the arguments."""
    create = flow.__init__

    @functools.wraps(create)
    def checked(self: T, *given: Any, **named: Any) -> None:
        if len(given) > 2:
            raise InputError(
                f"Flow: say what kind of rate {given[2]!r} is: flux= for people per unit of time, "
                "or per_capita= for one that is multiplied by the source."
            )
        create(self, *given, **named)

    flow.__init__ = checked  # type: ignore[method-assign, assignment]
    return flow


@_rate_by_keyword
@dataclasses.dataclass(frozen=True)
class Flow:
    """People moving from `source` to `target`.

    A flow with the flux F adds F to the derivative of its target, and subtracts it from that of
    its source. A per-capita rate r stands for the flux r * source.

    Args:
        source: The compartment that people leave, or None for births and arrivals.
        target: The compartment that they enter, or None for deaths and departures.
        flux: People per unit of time. Give either this or `per_capita`.
        per_capita: The rate for each person in the source.

    Example:
        >>> import epijax as ej
        >>> flows = {"recovery": ej.Flow("I", "R", per_capita=0.1)}
        >>> problem = ej.Problem(compartments=["I", "R"], flows=flows, initial={"I": 1}, horizon=10)
        >>> print(f"{ej.simulate(problem).trajectory['I'][-1]:.4f}")  # exp(-1)
        0.3679
    """

    source: str | None = None
    target: str | None = None
    _: dataclasses.KW_ONLY
    flux: FormulaLike | None = None
    per_capita: FormulaLike | None = None


@dataclasses.dataclass(frozen=True)
class Control:
    """A quantity u(t) that a policy sets, with min <= u <= max.

    Each setting is a number or a formula of the parameters.

    Args:
        min, max: The bounds.
        rest: The value that means no intervention. By default, `min`.
        start: The control is at `rest` on every interval that begins before this time.
        levels: The only values that the control may take, such as the tiers `[0, 0.3, 0.6]`.
            The bounds may then be left out, and `rest` is by default the lowest.
        min_duration: The least time between two switches of level. The first and the last stretch
            may be shorter.
        max_switches: The most changes of level from one interval to the next.

    Example:
        >>> import epijax as ej
        >>> problem = ej.Problem(
        ...     compartments=["doses"], derivatives={"doses": "v"}, horizon=100,
        ...     controls={"v": ej.Control(0, 5, start=30)},
        ... )
        >>> print(f"{ej.simulate(problem, {'v': 2}).trajectory['doses'][-1]:.0f}")  # for 70 days
        140
    """

    min: FormulaLike | None = None
    max: FormulaLike | None = None
    _: dataclasses.KW_ONLY
    rest: FormulaLike | None = None
    start: FormulaLike = 0.0
    levels: Sequence[FormulaLike] | None = None
    min_duration: FormulaLike | None = None
    max_switches: FormulaLike | None = None


@dataclasses.dataclass(frozen=True)
class Decision:
    """A number that the optimiser chooses once, with min <= value <= max.

    Formulas use it as they use a parameter. A simulation takes its value from the policy, or else
    from a parameter of the same name, or else takes `min`.

    Args:
        min, max: The bounds, each a number or a formula of the parameters.

    Example:
        The rate at which half is left after 10 days is log(2) / 10.

        >>> import epijax as ej
        >>> problem = ej.Problem(
        ...     compartments=["I"], derivatives={"I": "-rate * I"}, initial={"I": 1}, horizon=10,
        ...     decisions={"rate": ej.Decision(0, 1)}, terminal_constraints={"half": "I == 0.5"},
        ... )
        >>> print(f"{ej.optimize(problem).decisions['rate']:.4f}")
        0.0693
    """

    min: FormulaLike
    max: FormulaLike


@dataclasses.dataclass(frozen=True)
class Limit:
    """The constraint quantity <= max, or quantity >= min. Text such as "I <= cap" needs none.

    Args:
        quantity: A formula, as a rule a Python function.
        min, max: The bound, a number or a formula. Give one, or the same for both to ask that
            a terminal or an integral quantity equal it.

    Example:
        >>> import epijax as ej
        >>> problem = ej.Problem(
        ...     compartments=["I"], derivatives={"I": "-I"}, initial={"I": 1000}, horizon=1,
        ...     path_constraints={"beds": ej.Limit(lambda I: 0.06 * I, max=50)},
        ... )
        >>> print(f"{ej.simulate(problem).violations['beds']:.0%}")  # 60 patients for 50 beds
        20%
    """

    quantity: FormulaLike
    _: dataclasses.KW_ONLY
    min: FormulaLike | None = None
    max: FormulaLike | None = None


@dataclasses.dataclass(frozen=True)
class Age:
    """Gives a compartment a density Y(a, t) over the time a since entry: the age of infection, say.

        ∂Y/∂t + ∂Y/∂a = -removal(a) Y,    Y(0, t) = the flows into the compartment

    Each formula here may use `age` and the parameters, or be a table such as
    `{"ages": [0, 3, 10], "values": [0, 0.2, 0]}`.

    Args:
        removal: The rate of leaving at each age. It may grow without bound towards `max_age`.
        survival: The share that is still there at each age, in place of `removal`.
        target: Where those who leave go. Without one they leave the model.
        max_age: All who reach it leave. By default, the age at which next to nobody is left.
        weights: For each name, a formula w. Other formulas can use the name for ∫ w(a) Y(a, t) da.
            A weight may also use `survival`.
        initial: The shape of Y at time 0. The default is the stable age distribution.
        cells: The size of the age grid. By default, enough for about five digits.

    Example:
        >>> import epijax as ej
        >>> problem = ej.Problem(
        ...     compartments=["I", "R"], flows={"cases": ej.Flow(None, "I", flux=10)}, horizon=60,
        ...     ages={"I": ej.Age(removal="0.5 * age", target="R", max_age=10)},
        ... )
        >>> print(f"{ej.simulate(problem).trajectory['I'][-1]:.2f}")  # 10 √π, the steady state
        17.72
    """

    _: dataclasses.KW_ONLY
    removal: OfAge | None = None
    survival: OfAge | None = None
    target: str | None = None
    max_age: float | None = None
    weights: Mapping[str, OfAge] = dataclasses.field(default_factory=dict)
    initial: OfAge | None = None
    cells: int | None = None


@dataclasses.dataclass(frozen=True)
class Input:
    """A series over time, such as mobility or deliveries, that formulas read by its name.

    Args:
        time: Rising times, or dates if the problem has a `start_date`. Or a pandas Series or
            DataFrame with the values too, such as `read_data` returns.
        values: One for each time, or a dict with such a list for each group.
        interpolation: "hold" keeps each value until the next time, and "linear" joins them.
        fill: What bridges a gap: "hold", "linear" or a number. By default a gap is an error.
        extend: Whether the first and the last value hold beyond the series. By default, only the
            last value of a short or unevenly spaced list that is held does.

    Example:
        Ten doses a day arrive from day 40 to day 54.

        >>> import epijax as ej
        >>> problem = ej.Problem(
        ...     compartments=["stock"], derivatives={"stock": "deliveries"}, horizon=100,
        ...     inputs={"deliveries": ej.Input([0, 40, 54], [0, 10, 0])},
        ... )
        >>> print(f"{ej.simulate(problem).trajectory['stock'][-1]:.0f}")
        140
    """

    time: "ArrayLike | Sequence[Any] | pd.Series | pd.DataFrame"
    values: ArrayLike | Mapping[str, ArrayLike] | None = None
    _: dataclasses.KW_ONLY
    interpolation: Literal["hold", "linear"] = "hold"
    fill: Literal["hold", "linear"] | float | None = None
    extend: bool | None = None
