"""Random SIR scenarios, solved by the general optimiser and by the closed form."""

import jax
import numpy as np
import pandas as pd

import epijax as ej

RANGES = {
    "beta": (0.15, 0.3),
    "gamma": (0.06, 0.11),
    "cap": (0.004, 0.02),
    "v_max": (0.005, 0.03),
    "S0": (0.45, 0.9),
    "I0": (0.0005, 0.004),
}
# The theory needs the peak within the horizon, and the slowest of these takes about a year.
HORIZON = 600


def compare(viable: int, lost: int, seed: int = 0) -> pd.DataFrame:
    """One row for each of the first `viable` and the first `lost` draws of either kind."""
    theory, problem = ej.models.sir_theory, ej.models.sir_icu(horizon=HORIZON)
    random, count = np.random.default_rng(seed), 10 * (viable + lost)
    draws = {name: random.uniform(*ends, count) for name, ends in RANGES.items()}
    saved = np.asarray(jax.jit(jax.vmap(lambda x: theory.is_viable(problem.replace(**x))))(draws))
    rows = np.concatenate([np.flatnonzero(saved)[:viable], np.flatnonzero(~saved)[:lost]])
    draws = {name: values[rows] for name, values in draws.items()}

    def exact(values: dict[str, jax.Array]) -> dict[str, jax.Array]:
        one = problem.replace(**values)
        best = theory.optimum(one)
        return {
            "exact_cost": best.cost,
            "exact_switch": best.switch_time,
            "lowest_peak": theory.lowest_peak(one),
        }

    plans = ej.sweep(ej.optimize, problem, draws)
    law = ej.sweep(ej.simulate, problem, draws, policy=theory.FeedbackLaw())
    step = HORIZON / problem.intervals
    shares, law_shares = (run.policy["v"] / draws["v_max"][:, None] for run in (plans, law))
    found = {
        "viable": saved[rows],
        "status": plans.status,
        "cost": plans.cost,
        "violation": plans.max_violation,
        "switch": step * shares.sum(axis=1),
        "law_switch": step * law_shares.sum(axis=1),
        "law_violation": law.max_violation,
        # The law fills the interval in which it stops, and the optimiser uses a part of it.
        "differing_intervals": (np.abs(shares - law_shares) > 0.01).sum(axis=1),
        "step": np.full(len(rows), step),
    }
    columns = {**draws, **found, **jax.jit(jax.vmap(exact))(draws)}
    return pd.DataFrame({name: np.asarray(column) for name, column in columns.items()})
