"""`BaseResult`: what the results of all verbs have in common."""

import abc
from typing import TYPE_CHECKING, Any, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..configuration import is_traced
from ..errors import InputError
from ..model.problem import Problem
from ..status import Status

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

STATUSES = np.array([str(status) for status in Status])


class BaseResult(abc.ABC):
    """A failure is a value: look at `ok`, `status` and `message`.

    A subclass gives `_code`: one `Status`, or an array with one for each scenario.
    """

    if TYPE_CHECKING:  # a field in some results, and a property in others

        @property
        def _code(self) -> Any: ...

    @property
    def ok(self) -> Any:
        """Whether the status is "optimal" or "ok". It works under `jax.jit`."""
        return self._code <= int(Status.OPTIMAL)

    @property
    def status(self) -> Any:
        """How it ended, as a word such as "optimal", or an array with one for each scenario."""
        if is_traced(self._code):
            raise InputError(
                "status is text, which JAX cannot trace. Use .ok, or return the result."
            )
        names = STATUSES[np.asarray(self._code)]
        return names if names.ndim else str(names)

    @property
    @abc.abstractmethod
    def message(self) -> Any:
        """What happened, with the remedy for a failure. For many scenarios, a list."""

    @abc.abstractmethod
    def to_dataframe(self) -> "pd.DataFrame":
        """The main numbers, as a table."""

    @abc.abstractmethod
    def to_xarray(self) -> "xr.Dataset":
        """All the numbers, along named dimensions."""

    @abc.abstractmethod
    def plot(self) -> "Figure":
        """Draw it, or raise an `InputError` that says which part can be drawn."""

    def __getstate__(self) -> dict[str, Any]:
        return on_host(vars(self))

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        if np.ndim(self._code):
            codes, sizes = np.unique(self._code, return_counts=True)
            counts = sorted(zip(STATUSES[codes], sizes, strict=True))
            return f"{type(self).__name__}({', '.join(f'{n} {s}' for s, n in counts)})"
        return f"{type(self).__name__}(status={self.status!r}{self._headline()})"

    def _repr_html_(self) -> str:
        from ..display.notebook import result_html

        return result_html(self, self._code, has_cost=isinstance(self, PytreeResult))

    def _headline(self) -> str:
        """What `repr` shows after the status."""
        return ""


class PytreeResult(BaseResult, eqx.Module):
    """A result that passes through `jax.jit` and `jax.vmap`. `result[k]` is scenario k.

    Attributes:
        problem: The problem, with the values that gave this result.
    """

    problem: Problem
    _varied: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)  # by a sweep

    if TYPE_CHECKING:

        @property
        def cost(self) -> Array: ...

    def __len__(self) -> int:
        if not np.ndim(self._code):
            raise TypeError("this result is one scenario, so it has no length and no index.")
        return len(self._code)

    def __getitem__(self, index: Any) -> Self:
        chosen = np.arange(len(self))[index]
        return jax.tree.map(lambda leaf: leaf[chosen], self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(traced)" if is_traced(self) else BaseResult.__repr__(self)

    def _headline(self) -> str:
        return f", cost={float(self.cost):.8g}"


AnyResult = TypeVar("AnyResult", bound=PytreeResult)


def on_host(tree: Any) -> Any:
    """`tree` in NumPy arrays, for pickling: JAX rounds its own if it loads them in float32."""
    if type(tree) is dict:  # JAX would sort it
        return {key: on_host(value) for key, value in tree.items()}
    if isinstance(tree, Array):
        return np.asarray(tree) if not is_traced(tree) and tree.dtype == np.float64 else tree
    if jax.tree_util.all_leaves([tree]):
        return tree
    return jax.tree.map(on_host, tree, is_leaf=lambda part: type(part) is dict)


def code_of(result: BaseResult) -> Any:
    """The `Status` of a result, as a number or an array of them."""
    return result._code


def is_batch(result: BaseResult) -> bool:
    """Whether `result` has a scenario axis."""
    return np.ndim(result._code) > 0


def concrete(result: AnyResult) -> AnyResult:
    """`result` in NumPy arrays, with the axes of nested `vmap`s joined into one."""
    if is_traced(result):
        raise InputError(
            "tables and figures need numbers, and this result is being traced. "
            "Return it from the jitted or vmapped function first."
        )
    result = jax.tree.map(np.asarray, result)
    if (axes := np.ndim(result._code)) > 1:
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[axes:]), result)
    return result


def inputs_of(problem: Problem) -> dict[str, Any]:
    """The parameters and the horizon, in the declared order: JAX hands dicts back sorted."""
    parameters = {name: problem.parameters[name] for name in problem.model.parameters}
    return {**parameters, "horizon": problem.horizon}


def swept(result: PytreeResult) -> dict[str, Array]:
    """The columns that a sweep varied."""
    problem, names = result.problem, result._varied
    values = {**problem.parameters, "horizon": problem.horizon}
    values |= {name: values[series.key] for name, series in problem.model.series.items()}
    # A name for all groups shows in those that were not varied by themselves.
    return {n: values[min(problem.model.pieces_of(n), key=names.__contains__)] for n in names}


def varied(result: PytreeResult) -> dict[str, np.ndarray]:
    """What a sweep varied or, after a plain `vmap`, the parameters that differ."""
    if not is_batch(result):
        return {}
    inputs = inputs_of(result.problem).items()
    found = swept(result) or {name: x for name, x in inputs if np.unique(x).size > 1}
    # A whole series has no place in a table's cell. The scenario's number stands for it.
    return {name: np.asarray(values) for name, values in found.items() if np.ndim(values) == 1}
