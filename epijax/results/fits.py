"""`Fits`: what `fit` returns for a list of data sets."""

import dataclasses
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from ..errors import InputError
from .fit import Fit

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fits:
    """Each field has an entry for each data set, and `fits[k]` is the `Fit` of the k-th."""

    _fits: tuple[Fit, ...]

    @property
    def ok(self) -> np.ndarray:
        return np.array([fit.ok for fit in self._fits])

    @property
    def status(self) -> np.ndarray:
        return np.array([fit.status for fit in self._fits])

    @property
    def message(self) -> list[str]:
        return [fit.message for fit in self._fits]

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        return _stacked([fit.parameters for fit in self._fits])

    def intervals(self, level: float = 0.95) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The lower ends and the upper ends, for each unknown."""
        ends = _stacked([fit.intervals(level) for fit in self._fits])
        return {name: (pairs[:, 0], pairs[:, 1]) for name, pairs in ends.items()}

    def to_dataframe(self) -> "pd.DataFrame":
        """One row for each data set and unknown."""
        import pandas as pd

        tables = [fit.to_dataframe().assign(status=fit.status) for fit in self._fits]
        return pd.concat(dict(enumerate(tables)), names=["table"])

    def to_xarray(self) -> "xr.Dataset":
        """As for one fit, along `table`."""
        import xarray as xr

        return xr.concat([fit.to_xarray() for fit in self._fits], "table", data_vars="all")

    def plot(self, **_: Any) -> NoReturn:
        raise InputError("a figure shows one fit. Pick one, as in fits[0].plot().")

    def __len__(self) -> int:
        return len(self._fits)

    def __getitem__(self, index: Any) -> Any:
        chosen = np.arange(len(self))[index]
        return Fits(tuple(self._fits[k] for k in chosen)) if chosen.ndim else self._fits[chosen]

    def __repr__(self) -> str:
        names, counts = np.unique(self.status, return_counts=True)
        return f"Fits({', '.join(f'{n} {s}' for s, n in zip(names, counts, strict=True))})"


def _stacked(rows: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    return {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}
