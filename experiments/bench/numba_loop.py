"""Numba: RK4 with one step an interval, and `prange` over the scenarios."""

import numba
import numpy as np

from . import svir
from .svir import INITIAL, INTERVALS, LENGTH

_LANES = 64
_BEGIN = (*INITIAL, 0.0)
_FAST = {"fastmath": True, "error_model": "numpy"}
_inlined = numba.njit(forceinline=True, **_FAST)
_rates = _inlined(svir.rates)


@_inlined
def _ahead(y, h, k, u, p):
    return _rates(y[0] + h * k[0], y[1] + h * k[1], y[2] + h * k[2], y[3] + h * k[3], u, p)


@_inlined
def _plus(y, h, k):
    return y[0] + h * k[0], y[1] + h * k[1], y[2] + h * k[2], y[3] + h * k[3], y[4] + h * k[4]


@_inlined
def _step(y, u, p):
    k1 = _rates(y[0], y[1], y[2], y[3], u, p)
    k2 = _ahead(y, LENGTH / 2, k1, u, p)
    k3 = _ahead(y, LENGTH / 2, k2, u, p)
    k4 = _ahead(y, LENGTH, k3, u, p)
    return _plus(y, LENGTH / 6, _plus(_plus(k1, 1.0, k4), 2.0, _plus(k2, 1.0, k3)))


def scalar(trajectories: bool):
    """The loop as it is usually written: each thread runs one scenario at a time."""

    @numba.njit(**_FAST)
    def one(q, plan, states, i):
        p, y = (q[0], q[1], q[2], q[3], q[4], q[5], q[6], q[7], q[8]), _BEGIN
        for k in range(INTERVALS + 1):
            if k:
                y = _step(y, plan[k - 1], p)
            if trajectories:
                states[i, 0, k], states[i, 1, k], states[i, 2, k], states[i, 3, k], _ = y
        return y[4]

    @numba.njit(parallel=True)
    def run(table, plan, cost, states):
        for i in numba.prange(len(table)):
            cost[i] = one(table[i], plan, states, i)

    return run


def vectorised(trajectories: bool):
    """The loop over a block's scenarios is innermost, so that LLVM fills the vector lanes."""
    n = _LANES

    @numba.njit(**_FAST)
    def block(table, plan, cost, states):
        # One array with constant offsets: the compiler can then see that nothing overlaps.
        w, count = np.zeros(14 * n), len(table)
        path = np.empty((INTERVALS + 1 if trajectories else 0, 4 * n))
        for j in range(count):
            w[j : 4 * n : n] = INITIAL
            w[5 * n + j :: n] = table[j]
        for k in range(INTERVALS + 1):
            if trajectories:
                for j in range(4 * n):
                    path[k, j] = w[j]
            if k == INTERVALS:
                break
            u = plan[k]
            for j in range(n):
                y = w[j], w[n + j], w[2 * n + j], w[3 * n + j], w[4 * n + j]
                p = w[5 * n + j], w[6 * n + j], w[7 * n + j], w[8 * n + j], w[9 * n + j]
                y = _step(y, u, (*p, w[10 * n + j], w[11 * n + j], w[12 * n + j], w[13 * n + j]))
                w[j], w[n + j], w[2 * n + j], w[4 * n + j] = y[0], y[1], y[2], y[4]
                if trajectories:
                    w[3 * n + j] = y[3]
        for j in range(count):
            cost[j] = w[4 * n + j]
            if trajectories:
                for c in range(4):
                    for k in range(INTERVALS + 1):
                        states[j, c, k] = path[k, c * n + j]

    @numba.njit(parallel=True)
    def run(table, plan, cost, states):
        for b in numba.prange((len(table) + n - 1) // n):
            first, last = b * n, (b + 1) * n
            block(table[first:last], plan, cost[first:last], states[first:last])

    return run
