"""An approximate Hessian  M = B + D + Kᵀ S K  for `newton_cg`, inverted by the Woodbury identity.

- B has a block for the controls of each group, and one for all that is shared. A product in which
  every group makes the same change gives a column of each block, as if the groups moved together.
- D is the diagonal that the bounds and the regularisation add.
- K has the _MAX_ROWS rows of the Jacobian with the most curvature S. The others count in B.

Vectors are flat arrays of decisions. _FLOOR is a block's least curvature, over its largest.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..model.model import Model

_MAX_ROWS, _FLOOR = 384, 1e-6
# From directions, rows of the Jacobian to add (-1 for none) and curvatures, to Hessian products.
Products = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Preconditioner:
    """For decisions that are `free`, and have these `widths`: each is (intervals, decisions)."""

    def __init__(self, model: Model, free: np.ndarray, widths: np.ndarray) -> None:
        self._places, self._free, self._widths = _places(model, free), free.ravel(), widths.ravel()
        self._blocks: list[np.ndarray] = []
        self.rows, self.jacobian = np.zeros(0, int), np.zeros((0, free.size))

    @property
    def probes(self) -> int:
        """How many products `renew_blocks` takes."""
        return sum(places.shape[1] for places in self._places)

    def renew_rows(self, products: Products, curvature: np.ndarray) -> None:
        strongest = np.argsort(-curvature, kind="stable")
        self.rows = strongest[: min(np.count_nonzero(curvature), _MAX_ROWS)]
        none = np.zeros((len(self.rows), len(self._free)))
        self.jacobian = products(none, self.rows, curvature) * self._free if len(none) else none

    def renew_blocks(self, products: Products, curvature: np.ndarray) -> None:
        """Negative curvature has its sign turned."""
        others, self._blocks = curvature.copy(), []
        others[self.rows] = 0
        for places in self._places:
            count, widths = places.shape[1], self._widths[places]
            directions = np.zeros((count, len(self._free)))
            directions[np.arange(count), places] = widths
            images = products(directions * self._free, np.full(count, -1), others) * self._free
            blocks = np.moveaxis(images[:, places], 0, 2) * widths[..., None]
            values, vectors = np.linalg.eigh((blocks + blocks.swapaxes(1, 2)) / 2)
            values = np.maximum(np.abs(values), _FLOOR * np.abs(values).max(1, keepdims=True))
            vectors *= (self._free[places] / widths)[..., None]
            self._blocks.append((vectors * values[:, None]) @ vectors.swapaxes(1, 2))

    def times_blocks(self, vector: np.ndarray) -> np.ndarray:
        return self._apply(self._blocks, vector[None])[0]

    def factor(self, weight: float, diagonal: np.ndarray, curvature: np.ndarray) -> None:
        """Prepare `solve` and `offset`, with B times a `weight`."""
        self._inverses = []
        for places, blocks in zip(self._places, self._blocks, strict=True):
            blocks, own = weight * blocks, np.arange(places.shape[1])
            blocks[:, own, own] += np.where(self._free, diagonal, 1)[places]
            self._inverses.append(np.linalg.inv(blocks))
        self._eased_rows = self._apply(self._inverses, self.jacobian)
        inner = self.jacobian @ self._eased_rows.T
        compliance = 1 / np.maximum(curvature[self.rows], 1e-100)
        self._inner = inner + np.diag(compliance + 1e-12 * inner.diagonal())
        self._cholesky = cho_factor(self._inner) if len(inner) else None

    def solve(self, residual: np.ndarray) -> np.ndarray:
        eased = self._apply(self._inverses, residual[None])[0]
        return eased + self.offset(self.jacobian @ eased)

    def offset(self, change: np.ndarray) -> np.ndarray:
        """The move that undoes a `change` in the inequalities of K, as far as S asks for that."""
        return -self._eased_rows.T @ (
            cho_solve(self._cholesky, change) if self._cholesky else change
        )

    def _apply(self, matrices: list[np.ndarray], vectors: np.ndarray) -> np.ndarray:
        found = np.zeros(vectors.shape)
        for places, own in zip(self._places, matrices, strict=True):
            found[:, places] = np.moveaxis(own @ np.moveaxis(vectors[:, places], 0, 2), 2, 0)
        return found * self._free


def _places(model: Model, free: np.ndarray) -> list[np.ndarray]:
    """The indices of the decisions: a row of those that are shared, and a row for each group."""
    places = np.arange(free.size).reshape(free.shape)
    pieces = (model.pieces_of(name) for name in model.base.controls)
    own = {piece for each in pieces if len(each) == len(model.groups) > 1 for piece in each}
    is_own = np.isin(
        np.arange(free.shape[1]), [k for k, u in enumerate(model.controls) if u in own]
    )
    by_group = places[:, is_own].reshape(-1, max(len(model.groups), 1)).T
    found = [places[free & ~is_own][None], by_group[:, free.ravel()[by_group].any(0)]]
    return [block for block in found if block.size]
