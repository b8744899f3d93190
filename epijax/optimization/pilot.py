"""Learn from a sample of a large sweep whether its scenarios need more than one start.

The sample depends on the scenarios' values alone, so the results do not depend on how the sweep is
cut up. A sweep of up to _SMALL scenarios has no pilot: each gets the whole search of `optimize`. A
larger one samples one scenario in _ONE_IN, within _SIZES. All three are empirical.
"""

from typing import Any

import numpy as np

from ..ipm.restarts import RestartSolver
from ..model.problem import Problem
from ..scenarios.broadcast import Scenarios, broadcast_problem
from .search import Effort, Search
from .warm_start import all_starts

_SMALL, _ONE_IN, _SIZES = 128, 250, (40, 256)


def effort_for(problem: Problem, columns: Scenarios, tolerance: float, block: int | None) -> Effort:
    """The search that is worth making for every scenario of a sweep."""
    effort, count = Effort.of(problem), len(next(iter(columns.values())))
    if count <= _SMALL:
        return effort
    rows = pilot_rows(columns, int(np.clip(count // _ONE_IN, *_SIZES)))
    sample = broadcast_problem(problem, {name: x[rows] for name, x in columns.items()})
    first = next(all_starts(problem, sample, None, 1))
    search = Search(RestartSolver(sample, first, tolerance, block))
    search.run((), effort)
    return effort if search.improved or search.has_close_rival else Effort()


def pilot_rows(columns: Scenarios, size: int) -> np.ndarray:
    """`size` rows: each column's extremes, then corners and gaps, then a sample of the bulk."""
    table = np.column_stack(
        [np.reshape(columns[n], (len(columns[n]), -1)) for n in sorted(columns)]
    )
    order = np.lexsort(table.T)
    table = np.nan_to_num(table[order], posinf=0, neginf=0)
    table = (table - table.min(0)) / np.where(np.ptp(table, axis=0) > 0, np.ptp(table, axis=0), 1)
    extremes = np.column_stack([table.argmin(0), table.argmax(0)]).ravel()[: size // 2]
    chosen: list[Any] = []
    distance = np.full(len(table), np.inf)
    for k in range(size // 2):
        chosen.append(extremes[k] if k < len(extremes) else distance.argmax())
        distance = np.minimum(distance, np.sum((table - table[chosen[-1]]) ** 2, 1))
    bulk = np.random.default_rng(0).choice(len(table), size, replace=False)
    return order[list(dict.fromkeys([*chosen, *bulk]))[:size]]
