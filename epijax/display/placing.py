"""Where the compartments of a diagram go: in columns, so that most flows run to the right."""

import graphlib
from collections.abc import Sequence

from ..model.model import reached

Moves = Sequence[tuple[str, str]]


def connected(names: Sequence[str], moves: Moves) -> list[list[str]]:
    """The populations between which nobody moves."""
    beside = {name: [x for move in moves if name in move for x in move] for name in names}
    found: list[list[str]] = []
    for name in names:
        if not any(name in own for own in found):
            members = reached([name], beside)
            found.append([other for other in names if other in members])
    return found


def places(names: Sequence[str], moves: Moves) -> dict[str, tuple[int, float]]:
    """The column and the row of each compartment. Populations lie one below the other."""
    onward: dict[str, list[str]] = {name: [] for name in names}
    # Of the flows in a circle, that which goes furthest back in the declared order is left out.
    for a, b in sorted(moves, key=lambda move: max(names.index(move[0]) - names.index(move[1]), 0)):
        if a not in reached([b], onward):
            onward[a].append(b)
    column = dict.fromkeys(names, 0)
    for a in graphlib.TopologicalSorter(
        {b: [a for a in names if b in onward[a]] for b in names}
    ).static_order():
        column |= {b: max(column[b], column[a] + 1) for b in onward[a]}
    found: dict[str, tuple[int, float]] = {}
    first = 0.0
    for members in connected(names, moves):
        row: dict[str, float] = {}
        for k in sorted({column[name] for name in members}):
            wanted = {}
            for name in (name for name in members if column[name] == k):
                before = [row[a] for a in row if name in onward[a]]
                wanted[name] = sum(before) / len(before) if before else 0.0
            # Step aside for an arrow that would pass through, as V does for S to I in SVIR.
            passing = {row[a] for a in row for b in onward[a] if column[b] > k and onward[b]}
            last = -float("inf")
            for name in sorted(wanted, key=wanted.__getitem__):
                own = max(float(int(wanted[name])), last + 1)
                is_detour = any(name in onward[a] and {*onward[a]} & {*onward[name]} for a in row)
                last = row[name] = own + (is_detour and own in passing and k == 1)
        found |= {name: (column[name], first + row[name] - min(row.values())) for name in members}
        first = max(own for _, own in found.values()) + 1.25
    return found
