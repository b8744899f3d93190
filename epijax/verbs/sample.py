"""Scenarios that know how they were drawn."""

import numpy as np


class Sample(dict[str, np.ndarray]):
    """Columns of scenarios with their `seed`, which a sweep's store records."""

    def __init__(self, columns: dict[str, np.ndarray], seed: int) -> None:
        super().__init__(columns)
        self.seed = int(seed)
