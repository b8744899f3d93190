"""`Formula`: a quantity that is computed from named values, and the library's own kinds."""

import abc
import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

Values = Mapping[str, Any]
FormulaLike = float | str | Callable[..., Any]


def previous_name(control: str) -> str:
    """The name of a control's value on the interval before."""
    return f"previous({control})"


def split_name(name: str) -> tuple[str, str | None]:
    """`I` and `old` for `I[old]`; `previous(u)` and `old` for `previous(u[old])`."""
    found = re.fullmatch(r"([^\[\]]+)\[([^\[\]]*)\](\)?)", name)
    return (found[1] + found[3], found[2]) if found else (name, None)


class Formula(abc.ABC):
    """A hashable function of named values. Equal formulas share compiled code."""

    compared: tuple[tuple[str, ...], ...] = ()  # the names in each comparison, where it may jump
    kinks: tuple[str, ...] = ()  # the names inside min, max and abs
    interpolated: tuple[str, ...] = ()  # the names that are looked up in a table
    unsmoothable: tuple[str, ...] = ()  # the names behind a jump that cannot be smoothed
    has_other: bool = False  # whether it calls other(...) itself

    @property
    def local_names(self) -> tuple[str, ...]:
        """The names that each group reads for itself, and not pooled as by total(...)."""
        return self.names

    @property
    def inside_abs(self) -> "Formula | None":
        """x, if this is known to be abs(x)."""
        return None

    if TYPE_CHECKING:  # a field in some kinds, and a property in others

        @property
        def names(self) -> tuple[str, ...]:
            """The names that it reads directly."""

    @abc.abstractmethod
    def __call__(self, values: Any, /) -> Any:
        """Its value. Text takes any mapping, and the library's own kinds need a `Scope`."""


@dataclasses.dataclass(frozen=True)
class Lookup(Formula):
    """The value of one name, which text need not be able to spell."""

    name: str

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    def __call__(self, values: Values) -> Any:
        return values[self.name]

    def __str__(self) -> str:
        return self.name


@dataclasses.dataclass(frozen=True)
class OfGroup(Formula):
    """The definition behind a name such as `I[old]`. Until there are groups, it is `I`."""

    whole: str
    label: str
    key: str = dataclasses.field(compare=False)  # where it was first written

    @property
    def names(self) -> tuple[str, ...]:
        return (self.whole,)

    @property
    def local_names(self) -> tuple[str, ...]:
        return ()

    def __call__(self, scope: Any) -> Any:
        of_group = getattr(scope, "of_group", None)
        return scope[self.whole] if of_group is None else of_group(self.whole, self.label)

    def __str__(self) -> str:
        return f"{self.whole} in the group {self.label}"


def group_definitions(formula: Formula, key: str) -> dict[str, OfGroup]:
    """A definition for each name in `formula` that picks a group."""
    parts = {name: split_name(name) for name in formula.names}
    return {
        n: OfGroup(whole, label, key) for n, (whole, label) in parts.items() if label is not None
    }


@dataclasses.dataclass(frozen=True)
class Combined(Formula):
    """A function of other formulas. It inherits their kinks and jumps."""

    function: Callable[..., Any]
    parts: tuple[Formula, ...]
    compared: tuple[tuple[str, ...], ...] = ()
    kinks: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for part in self.parts for name in part.names)

    def __call__(self, scope: Any) -> Any:
        return self.function(*map(scope.of, self.parts))


def combined(function: Callable[..., Any], *given: Formula | str) -> Combined:
    """`function` of formulas and names. To share compiled code, it must not be a closure."""
    parts = tuple(Lookup(part) if isinstance(part, str) else part for part in given)
    compared = tuple(names for part in parts for names in part.compared)
    return Combined(function, parts, compared, tuple(n for part in parts for n in part.kinks))
