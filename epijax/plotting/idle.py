"""Where an optimum's control has no effect, so that the solver's value there is arbitrary."""

import numpy as np

from ..configuration import is_double
from ..model.control_bounds import control_settings
from ..results.result import Result, rollout_of
from ..status import TOLERANCE
from .replay import replay

_PROBES, _MOST_PROBES = 16, 100  # intervals tried for each control, and in all
_UNSEEN = 1e-3  # of a curve's range


def idle_intervals(result: Result) -> dict[str, np.ndarray]:
    """For some controls, the intervals on which they can be drawn at rest.

    These are the indifferent arcs on which resting them, all together, moves no compartment
    visibly, no cost and no violation. A free control that moves people is drawn as it is.
    """
    problem, run = result.problem, rollout_of(result)
    model, controls = problem.model, np.array(run.controls)
    if result.status != "optimal" or model.level_specs or not model.controls or run.applied:
        return {}
    low, high, rest = (control_settings(problem, which) for which in ("min", "max", "rest"))
    acts = np.abs(controls - rest[:, None]) > _UNSEEN * np.nan_to_num(high - low, posinf=0)[:, None]
    if not acts.any() or not (plan := replay(result, controls)).ok:
        return {}

    def is_harmless(changed: np.ndarray, to: np.ndarray) -> bool:
        return _alike(plan, replay(result, np.where(changed, to[:, None], controls)))

    # Arcs need costates, which take seconds to compile, so a few simulations look first.
    probes = []
    for which, own in enumerate(map(np.flatnonzero, acts)):
        count = min(len(own), _PROBES, max(_MOST_PROBES // len(acts), 2))
        probes += [(which, k) for k in own[np.linspace(0, len(own) - 1, count).astype(int)]]
    rows, columns = np.indices(acts.shape)
    singles = ((rows == which) & (columns == k) for which, k in probes)
    if not any(is_harmless(one, low) and is_harmless(one, high) for one in singles):
        return {}
    idle, middles = np.zeros_like(acts), (run.time[1:] + run.time[:-1]) / 2
    for which, arcs in enumerate(result.arcs.values()):
        for arc in (arc for arc in arcs if arc.kind == "indifferent"):
            own = (rows == which) & (middles > arc.start) & (middles < arc.end)
            if (own & acts).any() and is_harmless(idle | own, rest):
                idle |= own
    return {name: own for name, own in zip(model.controls, idle, strict=True) if own.any()}


def _alike(plan: Result, other: Result) -> bool:
    states, moved = (np.array(rollout_of(one).states) for one in (plan, other))
    room = _UNSEEN * np.ptp(states, axis=1) + 1e-9 * np.abs(states).max(1)
    before, after = (list(one.terms.values()) for one in (plan, other))
    return bool(
        other.ok
        and np.all(np.abs(moved - states) <= room[:, None])
        and np.allclose(
            before, after, rtol=1e-5 if is_double() else 1e-4, atol=1e-9 * abs(plan.cost)
        )
        and other.max_violation <= plan.max_violation + TOLERANCE
    )
