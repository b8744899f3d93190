"""Numba: Gillespie's direct method, written out for each model, and `prange` over replicates."""

from collections.abc import Callable

import numba
import numpy as np

from .outbreaks import DAYS, GAMMA, SIGMA, Outbreak

_FAST = {"fastmath": True, "error_model": "numpy"}


@numba.njit(forceinline=True, **_FAST)
def _numpy_draws(state):
    return state, np.random.standard_exponential(), np.random.random()


@numba.njit(forceinline=True, **_FAST)
def _splitmix(state):
    """A uniform number in [0, 1), by Steele, Lea and Flood's SplitMix64."""
    state += np.uint64(0x9E3779B97F4A7C15)
    z = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@numba.njit(forceinline=True, **_FAST)
def _inlined_draws(state):
    state, first = _splitmix(state)
    state, second = _splitmix(state)
    return state, -np.log(1 - first), second


def _sir(outbreak: Outbreak, draws: Callable) -> Callable:
    first, people = tuple(outbreak.initial[:2, 0].tolist()), outbreak.people[0]
    transmission = outbreak.transmission.item()

    @numba.njit(**_FAST)
    def one(state, counts):
        (S, I), t, day = first, 0.0, 0
        while day <= DAYS:
            infection = transmission * S * I
            total = infection + GAMMA * I
            state, wait, pick = draws(state)
            t = t + wait / total if I else DAYS + 1.0
            while day <= DAYS and day < t:
                counts[0, 0, day], counts[1, 0, day], counts[2, 0, day] = S, I, people - S - I
                day += 1
            infects = np.int64(pick * total < infection)  # a branch here is mispredicted
            S, I = S - infects, I + 2 * infects - 1

    return one


def _seir(outbreak: Outbreak, draws: Callable) -> Callable:
    first, n = outbreak.initial.ravel().astype(float), len(outbreak.people)
    transmission = outbreak.transmission

    @numba.njit(**_FAST)
    def one(state, counts):
        # Event k moves a person from x[k] to x[k + n].
        x, sums, t, day = first.copy(), np.empty(3 * n), 0.0, 0
        while True:
            total = 0.0
            for i in range(n):
                force = 0.0
                for j in range(n):
                    force += transmission[i, j] * x[2 * n + j]
                total += force * x[i]
                sums[i] = total
            for k in range(n, 3 * n):
                total += (SIGMA if k < 2 * n else GAMMA) * x[k]
                sums[k] = total
            state, wait, pick = draws(state)
            t = t + wait / total if total > 0 else DAYS + 1.0
            while day < t:
                for k in range(4 * n):
                    counts[k // n, k % n, day] = x[k]
                day += 1
                if day > DAYS:
                    return
            event = 0
            for k in range(3 * n - 1):
                event += sums[k] <= pick * total
            x[event] -= 1
            x[event + n] += 1

    return one


def gillespie(outbreak: Outbreak, tuned: bool) -> Callable[[int], np.ndarray]:
    """From a number of replicates to their daily counts. Tuned, it inlines its own generator."""
    model = {"SIR": _sir, "SEIR": _seir}[outbreak.compartments]
    one = model(outbreak, _inlined_draws if tuned else _numpy_draws)

    @numba.njit(parallel=True)
    def fill(seeds, counts):
        for i in numba.prange(len(seeds)):
            one(seeds[i], counts[i])

    def run(replicates: int) -> np.ndarray:
        counts = outbreak.empty(replicates)
        fill(np.random.default_rng(0).bit_generator.random_raw(replicates), counts)
        return counts

    return run
