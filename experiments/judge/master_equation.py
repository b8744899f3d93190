"""The master equation of a small stochastic model, integrated by SciPy, and a test of samples."""

import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, stats

_MOST_STATES = 200_000


class Event(NamedTuple):
    """`rate(t, counts)` gets all states at once: `counts[i]` is an array for compartment i."""

    change: Sequence[int]
    rate: Callable[[float, np.ndarray], Any]


class Distribution(NamedTuple):
    states: np.ndarray  # (states, compartments)
    probabilities: np.ndarray  # (times, states)
    lost: np.ndarray  # (times,): the probability of having passed the cap

    def marginal(self, compartment: int) -> np.ndarray:
        """The probabilities of 0, 1, 2, ... people, with a row for each time."""
        return np.array([np.bincount(self.states[:, compartment], p) for p in self.probabilities])

    def mean(self) -> np.ndarray:
        """The mean counts, as (times, compartments)."""
        return self.probabilities @ self.states


def master_equation(
    initial: Sequence[int],
    events: Sequence[tuple[Sequence[int], Callable[[float, np.ndarray], Any]]],
    times: Sequence[float],
    *,
    cap: float | Sequence[float] = np.inf,
    breaks: Sequence[float] = (),
    start: float = 0.0,
) -> Distribution:
    """The distribution at `times` of a process that has the counts `initial` at `start`.

    An event that would make a count negative does not happen. One that takes a count past `cap`
    (one for all, or one for each compartment) ends the path, which is counted in `lost`. `breaks`
    are the times at which a rate jumps.
    """
    if min(times) < start:
        raise ValueError(f"the times must not be before the start, {start}")
    events = [Event(*event) for event in events]
    states, moves = _reachable(initial, [event.change for event in events], cap)
    size = len(states) + 1
    counts = [states[sources].T.astype(float) for sources, _ in moves]

    def derivative(t: float, p: np.ndarray, first: float, last: float) -> np.ndarray:
        t, change = min(max(t, first), last), np.zeros(size)
        for event, x, (sources, targets) in zip(events, counts, moves, strict=True):
            rate = np.asarray(event.rate(t, x), float)
            if not np.all(np.isfinite(rate) & (rate >= 0)):
                raise ValueError(f"the rate of {event.change} is negative or not finite at t = {t}")
            flow = rate * p[sources]
            change[sources] -= flow
            change += np.bincount(targets, flow, size)
        return change

    found = {start: np.eye(1, size)[0]}
    stops = sorted({start, *times, *(t for t in breaks if start < t < max(times))})
    for a, b in itertools.pairwise(stops):
        inside = (np.nextafter(a, b), np.nextafter(b, a))  # whichever side owns a jump
        run = integrate.solve_ivp(
            derivative, (a, b), found[a], "DOP853", [b], args=inside, rtol=1e-10, atol=1e-14
        )
        if not run.success:
            raise RuntimeError(run.message)
        found[b] = run.y[:, -1]
    p = np.maximum([found[t] for t in times], 0)
    return Distribution(states, p[:, :-1], p[:, -1])


def _reachable(
    initial: Sequence[int], changes: Sequence[Sequence[int]], cap: float | Sequence[float]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The states, and each event's sources and targets. The target after the last is the cap.

    The rates are not consulted, since one that is zero now may not be so later.
    """
    caps = np.broadcast_to(cap, len(initial)).tolist()
    states = [tuple(initial)]
    index, moves = {states[0]: 0}, [[] for _ in changes]
    for source, state in enumerate(states):  # which grows on the way
        if len(states) > _MOST_STATES:
            raise ValueError(f"there are over {_MOST_STATES:,} states: give a lower cap")
        for change, pairs in zip(changes, moves, strict=True):
            after = tuple(x + dx for x, dx in zip(state, change, strict=True))
            if min(after) < 0:
                continue
            if after not in index and all(x <= most for x, most in zip(after, caps, strict=True)):
                index[after] = len(states)
                states.append(after)
            pairs.append((source, index.get(after, -1)))
    pairs = [np.array(each, int).reshape(-1, 2).T % (len(states) + 1) for each in moves]
    return np.array(states, int), pairs


def final_size(susceptible: int, infectious: int, beta: float, gamma: float) -> np.ndarray:
    """The probabilities that 0, 1, ..., `susceptible` people are ever infected in the SIR.

    Infections come at the rate beta S I / N, with N = susceptible + infectious, and recoveries at
    gamma I. This follows the chain of events, which only adds and multiplies probabilities.
    """
    people, left = susceptible + infectious, np.arange(susceptible, -1, -1)
    infects = beta * left / (beta * left + gamma * people)
    sizes, running = np.zeros(susceptible + 1), np.eye(1, susceptible + 1)[0]
    for event in range(1, 2 * susceptible + infectious + 1):
        running = running * (1 - infects) + np.append(0, (running * infects)[:-1])
        # With k infections among these events, infectious + 2 k - event people are infectious.
        k, is_odd = divmod(event - infectious, 2)
        if k >= 0 and not is_odd:
            sizes[k], running[k] = running[k], 0
    return sizes


def chi_squared(
    samples: Any, probabilities: Any, states: Any = None, *, least: float = 5.0
) -> float:
    """The p-value of Pearson's test that `samples` come from `probabilities`.

    These are the probabilities of 0, 1, 2, ..., or of the rows of `states`. Neighbouring cells
    are pooled until each expects `least` samples. A sample that is no state gives 0.
    """
    if abs(np.sum(probabilities) - 1) > 1e-6:
        raise ValueError(f"the probabilities add up to {np.sum(probabilities)}: raise the cap")
    states = np.arange(len(probabilities)) if states is None else states
    seen = Counter(map(tuple, np.reshape(samples, (len(samples), -1)).tolist()))
    counts = [seen[tuple(state)] for state in np.reshape(states, (len(states), -1)).tolist()]
    if sum(counts) < len(samples):
        return 0.0
    cells, pool = [], np.zeros(2)
    for cell in zip(counts, len(samples) * np.asarray(probabilities), strict=True):
        pool = pool + cell
        if pool[1] >= least:
            cells.append(pool)
            pool = np.zeros(2)
    if len(cells) < 2:
        raise ValueError("pooling leaves fewer than two cells: take more samples")
    cells[-1] = cells[-1] + pool
    observed, expected = np.transpose(cells)
    return float(stats.chi2.sf(np.sum((observed - expected) ** 2 / expected), len(cells) - 1))
