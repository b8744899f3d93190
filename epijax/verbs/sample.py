"""Scenarios that know how they were drawn."""

from typing import Any

import jax
import numpy as np


class Sample(dict[str, np.ndarray]):
    """Columns of scenarios with their `seed`, which a sweep's store records."""

    def __init__(self, columns: dict[str, np.ndarray], seed: int) -> None:
        super().__init__(columns)
        self.seed = int(seed)


def _flatten(sample: Any) -> Any:
    return list(sample.values()), tuple(sample)


def _unflatten(names: Any, columns: Any) -> Any:
    return dict(zip(names, columns, strict=True))


# To JAX it is a dict like any other, and comes back as one.
jax.tree_util.register_pytree_node(Sample, _flatten, _unflatten)
