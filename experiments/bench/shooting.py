"""IPOPT and Fatrop through CasADi, with the model and its derivatives compiled to C."""

from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..judge.problem import Document, Problem
from .compiler import shared_library
from .transcription import Transcription

_QUIET = {"ipopt": {"print_level": 0, "sb": "yes"}, "fatrop": {"print_level": 0}}


class Answer(NamedTuple):
    ok: bool
    cost: float
    controls: np.ndarray  # a row for each control
    iterations: int


def build(document: Document, solver: str, folder: Path) -> Path:
    """Compile all that `solver` evaluates, into a library in `folder`."""
    transcription = Transcription(Problem(document))
    nlp = transcription.program()
    options = _options(solver, {}, nlp["g"].numel()) | {"cache": transcription.derivatives(solver)}
    symbolic = ca.nlpsol("ocp", solver, nlp, options)
    code = ca.CodeGenerator(f"{solver}.c")
    functions = map(symbolic.get_function, symbolic.get_function())
    for function in (symbolic.oracle(), transcription.inputs(), *functions):
        code.add(function)
    return shared_library(Path(code.generate(f"{folder}/")), folder)


def _options(solver: str, own: dict[str, Any], gaps: int) -> dict[str, Any]:
    options = {"print_time": False, "calc_lam_p": False, "show_eval_warnings": False}
    options |= {"equality": [True] * gaps, solver: _QUIET[solver] | own}
    return options | ({"structure_detection": "auto"} if solver == "fatrop" else {})


class Shooting:
    """A built library, solved for any values of the parameters.

    `start` is the first plan, in shares of each control's range; `options` are the solver's own.
    A bold first attempt is quickest, but now and then runs off to negative compartments. The
    solve is then repeated with a floor under them, from the solver's usual barrier.
    """

    def __init__(
        self, document: Document, solver: str, library: Path, start: Any, options: dict[str, Any]
    ) -> None:
        self._problem = Problem(document)
        self._inputs = ca.external("inputs", str(library))
        gaps = ca.external("nlp_g", str(library)).numel_out(0)
        self._bold, self._careful = (
            ca.nlpsol("ocp", solver, str(library), _options(solver, own, gaps))
            for own in (options, options | {"mu_init": 0.1, "max_iter": 200})
        )
        self._start = ca.DM(np.broadcast_to(start, self._inputs.size_in(1)).copy())
        self._states = gaps // self._problem.intervals
        self._retry = not self._problem.limits["path"]  # with a cap, failure means infeasibility

    def solve(self, row: dict[str, float]) -> Answer:
        p = ca.DM(list(self._problem.values(row).values()))
        answer = self._attempt(self._bold, p, -np.inf)
        return self._attempt(self._careful, p, 0.0) if self._retry and not answer.ok else answer

    def _attempt(self, solver: ca.Function, p: ca.DM, floor: float) -> Answer:
        guess, lower, upper = self._inputs(p, self._start, floor)
        found = solver(x0=guess, lbx=lower, ubx=upper, lbg=0, ubg=0, p=p)
        stats, nx = solver.stats(), self._states
        stages = found["x"].full()[:-nx].reshape(self._problem.intervals, -1)
        ok = stats["success"] and bool(stages[:, :nx].min() > -1e-6)
        return Answer(ok, float(found["f"]), stages[:, nx:].T, stats["iter_count"])
