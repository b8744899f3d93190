"""The rounds of `solve` for a model with many states, whose Newton steps come from `newton_cg`.

They are driven from Python, so they report their progress and can be interrupted. Up to
_MAX_WITH_AGES states, the Riccati recursion is kept for a model with ages, which has few controls.
"""

import numpy as np

from ..model.stacked import is_wide
from ..runtime.fused import Fused
from ..status import Status
from .initialization import InitialGuess, Start, initial_guess
from .interface import EXPLICIT, Scenario
from .mesh_refinement import SolveOptions
from .newton import Termination
from .reduced import Posed
from .solve import (
    UNDECIDED,
    IPMSolution,
    Round,
    after_round,
    first_round,
    newton_options,
    refined_mesh,
)
from .transcription import Transcription
from .watch import current_watch

_MAX_WITH_AGES = 600


def is_large(ocp: Transcription) -> bool:
    """An implicit step is cubic in the states whatever the optimiser, so it stays with Riccati."""
    many = is_wide(ocp.model) or len(ocp.model.compartments) > _MAX_WITH_AGES
    return many and ocp.methods == EXPLICIT


def _begin(
    ocp: Transcription, capacity: int, options: SolveOptions, scenario: Scenario, start: Start
) -> tuple[InitialGuess, Round]:
    guess = initial_guess(ocp, scenario, start)
    return guess, first_round(ocp, capacity, options, start, guess)


_begun, _refined = Fused(_begin, static=2), Fused(refined_mesh, static=1)
_concluded = Fused(after_round, static=1)


def solve_large(
    ocp: Transcription, capacity: int, options: SolveOptions, scenario: Scenario, start: Start
) -> IPMSolution:
    """As `solve_fused`, for one scenario that is not traced."""
    from .newton_cg import minimize_by_cg, on_host

    guess, now = on_host(_begun(ocp, capacity, options, scenario, start))
    while now.number == 0 or now.solved.code == UNDECIDED:
        refined, settings = on_host(_refined(ocp, guess, now)), newton_options(options, guess, now)
        is_active = now.solved.code == UNDECIDED and not refined.full
        numbers = guess.numbers._replace(smoothing=now.tolerances.smoothing)
        found = minimize_by_cg(
            ocp,
            Posed(numbers, guess.initial, guess.box, refined.mesh),
            refined.decisions,
            min(now.relative_mu, 0.01) * is_active,
            settings if is_active else settings._replace(iterations=0 * settings.iterations),
        )
        is_cut_short = current_watch().is_interrupted and found.termination != Termination.CONVERGED
        found = found._replace(termination=np.int32(found.termination))
        now = on_host(_concluded(ocp, options, start.grid, guess, now, refined, found))
        if is_cut_short and now.solved.code == UNDECIDED:
            return now.solved._replace(code=np.int32(Status.NOT_CONVERGED))
    if now.solved.code == Status.INVALID:
        return now.solved._replace(run=on_host(now.solved.run.voided(np.True_)))
    return now.solved
