"""The results of replanning."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from ..results.result import Result
from ..status import Status
from ..stochastic.replicates import Draws
from ..stochastic.result import StochasticResult

_ADVICE = "See what optimize says of the planner's problem, and check what is observed."


class SolveRecord:
    """How the planner's solves went."""

    if TYPE_CHECKING:
        _failed: Any
        _relaxed: Any
        _times: tuple[float, ...]

    @property
    def replanned_at(self) -> np.ndarray:
        """The times of the solves."""
        return np.array(self._times)

    @property
    def failed_solves(self) -> Any:
        """How many solves failed, so that the previous plan was continued."""
        return self._failed.sum(-1)

    @property
    def relaxed_solves(self) -> Any:
        """How many solves found no feasible plan, and minimised the violation instead."""
        return self._relaxed.sum(-1)

    def _notes_on_solves(self) -> list[str]:
        return [
            f"{flags.sum()} of {flags.size} solves {what}, "
            f"first at t = {self._times[np.atleast_2d(flags).any(0).argmax()]:g}."
            for flags, what in (
                (self._failed, "failed and left the plan as it was"),
                (self._relaxed, "found no feasible plan"),
            )
            if flags.any()
        ]


class Replanned(Result, SolveRecord):
    """A `Result` of the true model, which also says how the planner's solves went."""

    _failed: Any = None  # a flag for each solve
    _relaxed: Any = None
    _times: tuple[float, ...] = eqx.field(static=True, default=())

    @property
    def message(self) -> Any:
        """What happened, and which solves failed or found no feasible plan."""
        if np.ndim(self.status):
            return super().message
        if self._code == Status.NOT_CONVERGED:
            return f"Every solve failed, so this is the run with no intervention. {_ADVICE}"
        return " ".join([super().message, *self._notes_on_solves()])

    def _further_summaries(self) -> dict[str, Any]:
        return {"failed_solves": self.failed_solves, "relaxed_solves": self.relaxed_solves}


class StochasticReplanned(StochasticResult, SolveRecord):
    """A `StochasticResult` of the true model, with the counts of solves for each replicate."""

    _failed: Any
    _relaxed: Any
    _times: tuple[float, ...] = eqx.field(static=True)
    _draws: Draws = eqx.field(static=True)

    @property
    def _code(self) -> Any:
        code, never_planned = super()._code, self._failed.all(-1).any(-1)
        return code + int(Status.NOT_CONVERGED) * (never_planned & (code == int(Status.OK)))

    @property
    def message(self) -> Any:
        """What happened, and how many solves failed or found no feasible plan."""
        if np.ndim(self.status):
            return super().message
        if self._code == Status.NOT_CONVERGED:
            count = self._failed.all(-1).sum()
            return f"In {count:,} replicates every solve failed, so nothing was done. {_ADVICE}"
        return " ".join([super().message, *self._notes_on_solves()])


def sampled_with(result: StochasticReplanned) -> tuple[str, Draws]:
    """The method and the random numbers of a result."""
    return result._process.method, result._draws  # noqa: SLF001
