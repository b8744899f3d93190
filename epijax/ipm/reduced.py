"""Minimise over the decisions alone, on a fixed mesh, for a model with too many states for Riccati.

The constraints enter an augmented Lagrangian, with the quadrature weights w of `nlp`:

    cost + sum of w (max(0, y + rho c)² - y²) / (2 rho)

Its gradient takes one rollout and one pass back, in time linear in the states. SciPy's L-BFGS-B
minimises it within the bounds. Then y <- max(0, y + rho c), and rho grows if the violation did not
fall. See Nocedal and Wright, "Numerical Optimization", chapter 17. The KKT test is that of
`barrier`. The constants are empirical:

    _MEMORY       pairs that L-BFGS-B keeps
    _EACH         gradients that count as one of Newton's iterations, in a limit on those
    _ACCEPTABLE   a stalled iterate is accepted within this multiple of the tolerances
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..configuration import rounding
from ..model.problem import as_floats
from ..runtime.fused import Fused
from ..runtime.trees import at
from .initialization import InitialGuess
from .mesh_refinement import SolveOptions
from .newton import Termination
from .nlp import NLP, Inequalities, Mesh
from .transcription import Outputs, Transcription
from .watch import current_watch

_MEMORY, _EACH, _ACCEPTABLE, _MAX_UPDATES = 20, 20, 100.0, 60


class Evaluation(NamedTuple):
    cost: Array
    magnitude: Array
    c: Inequalities  # without the bounds
    gradient: Array  # of the augmented Lagrangian, in each step's decisions where they are free
    free: Array


def _evaluate(
    ocp: Transcription,
    guess: InitialGuess,
    mesh: Mesh,
    decisions: Array,
    y: Inequalities,
    rho: Array,
) -> Evaluation:
    nlp, one = NLP(ocp, guess.numbers, guess.initial, guess.box, mesh), jnp.ones(())
    primal, states, m = nlp.follow(decisions), ocp.sizes.states, ocp.sizes.inequalities

    def step(j: Array, costate: Array, _: Any) -> Any:
        stage, (z, c, own) = nlp.stage(j), at((primal.z, primal.c.steps, y.steps), j)
        weights = stage.weights[:m] * jnp.maximum(own + rho * c[:m], 0)
        found = ocp.step_gradient(
            nlp.numbers, stage.span, z, Outputs(costate[:states], one, weights)
        )
        found += jnp.pad(costate[states:], (states, 0))
        return jnp.where(stage.held, found, 0), (found[states:], stage.free)

    weights = Outputs(jnp.zeros(0), one, jnp.maximum(y.final + rho * primal.c.final, 0))
    last = ocp.final_gradient(nlp.numbers, primal.last, weights)
    _, (gradient, free) = nlp.scan(step, last, (0 * decisions, 0 * decisions), reverse=True)
    c = Inequalities(primal.c.steps[:, :m], primal.c.final)
    return Evaluation(primal.cost, primal.magnitude, c, gradient, free)


evaluate = Fused(_evaluate, static=1)


class _Progress(NamedTuple):
    """How far a point is from the KKT conditions. The first two are relative to the cost."""

    stationarity: float
    complementarity: float
    violation: float


@dataclasses.dataclass
class ReducedProblem:
    """Its fields change as it is solved. `decisions` and `y.steps` have a row for each step."""

    ocp: Transcription
    guess: InitialGuess
    mesh: Mesh
    decisions: np.ndarray
    y: Inequalities
    options: SolveOptions
    rho: float = 0.0  # over the cost; 0 until it is chosen
    gradients: int = 0
    best_feasible: tuple[float, Any] = (np.inf, None)

    @property
    def iterations(self) -> float:
        return self.gradients / _EACH

    def minimize(self, gap: float) -> Termination:
        """Run until the KKT error is `gap` times the cost, as far as that is possible."""
        self._prepare()
        limit = min(float(self.options.tolerance) / 10, 100 * gap)
        wanted, before, stalls = max(gap, 1e-2 if self.gradients < 2 else 1e-4), np.inf, 0
        for _ in range(_MAX_UPDATES):
            is_stuck = not self._descend(max(wanted, gap))
            now = self._progress(self.point)
            self.y = self.multipliers
            error = max(now.stationarity / gap, now.complementarity / gap, now.violation / limit)
            stalls = stalls + 1 if is_stuck else 0
            if error <= 1 or (stalls >= 2 and error <= _ACCEPTABLE):
                return Termination.CONVERGED
            if self._must_stop or stalls >= 4 or not np.isfinite(error):
                return Termination.STALLED
            off = max(now.violation * gap / limit, now.complementarity)
            if off > gap and off > 0.3 * before:
                if (
                    now.violation > limit
                    and self._dual_norm > self.options.max_multiplier * self.size
                ):
                    return Termination.LOCALLY_INFEASIBLE
                self.rho *= 4
            before, wanted = off, min(wanted, max(off, wanted / 30))
        return Termination.STALLED

    @property
    def multipliers(self) -> Inequalities:
        """Those at which the last gradient is that of the Lagrangian."""
        pairs = zip(self.y, self.point.c, strict=True)
        return Inequalities(*(np.maximum(y + self.rho * self.size * c, 0) for y, c in pairs))

    @property
    def _dual_norm(self) -> float:
        return float(sum(np.sum(w * y) for w, y in zip(self._weights, self.y, strict=True)))

    @property
    def _must_stop(self) -> bool:
        return self.iterations >= self.options.iterations or current_watch().is_interrupted

    def _prepare(self) -> None:
        """Find the free decisions, and scale each by how much its control matters."""
        box, self._weights = self.guess.box, (np.diff(self.mesh.nodes)[:, None], 1.0)
        self.size = float(self.guess.reference)
        self.point = self._evaluate()
        self.size = max(float(self.point.magnitude), 1e-3 * self.size)
        self._free = self.point.free > 0
        self._low, self._high, self._width = (
            np.broadcast_to(x, self._free.shape)[self._free].astype(float) for x in box[:3]
        )
        if not self.rho:
            squares = sum(
                np.sum(w * np.maximum(c, 0) ** 2)
                for w, c in zip(self._weights, self.point.c, strict=True)
            )
            self.rho = RHO / max(squares, 1)
        effect = np.sum(np.abs(self.point.gradient) * self._free, 0) * box.width / self.size
        effect = np.nan_to_num(effect, nan=0, posinf=0)
        effect = np.maximum(effect, 1e-3 * effect.max(initial=0) + 1e-30) * self.point.free
        self._scale = np.sqrt(effect[self._free]).astype(float) / self._width

    def _evaluate(self) -> Evaluation:
        self.gradients += 1
        inputs = as_floats((self.decisions, self.y, self.rho * self.size))
        return jax.tree.map(np.asarray, evaluate(self.ocp, self.guess, self.mesh, *inputs))

    def _merit(self, point: Evaluation) -> float:
        rho, parts = self.rho * self.size, zip(self._weights, self.y, point.c, strict=True)
        terms = (
            np.sum(w * (d := np.maximum(c, -y / rho)) * (y + rho / 2 * d)) for w, y, c in parts
        )
        return float(point.cost + sum(terms)) / self.size

    def _progress(self, point: Evaluation) -> _Progress:
        x, gradient = self.decisions[self._free], point.gradient[self._free]
        reach = np.minimum(np.where(gradient > 0, x - self._low, self._high - x), self._width)
        size = max(float(point.magnitude), 1e-6 * float(self.guess.reference))
        parts = zip(self._weights, self.multipliers, point.c, strict=True)
        slack = sum(np.sum(w * y * np.abs(c)) for w, y, c in parts)
        violation = max(np.max(c, initial=0) for c in point.c)
        return _Progress(np.abs(gradient) @ reach / size, slack / size, violation)

    def _descend(self, wanted: float) -> bool:
        """L-BFGS-B, until the stationarity is as `wanted`. Says whether it got there."""
        from scipy.optimize import Bounds, minimize

        last: dict[str, Any] = {}

        def merit(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            self.decisions[self._free] = np.clip(scaled / self._scale, self._low, self._high)
            self.point = self._evaluate()
            value = self._merit(self.point)
            gradient = self.point.gradient[self._free] / (self._scale * self.size)
            if not np.isfinite(value + gradient.sum()):
                return last.get("shown", 0.0) + 1e3, np.zeros(len(scaled))
            change = value - last.get("value", value)
            # Near the optimum rounding hides the change in value, but the gradients still show it.
            if last and abs(change) < 1e4 * rounding():
                change = (gradient + last["gradient"]) @ (scaled - last["x"]) / 2
            shown = last.get("shown", 0.0) + change
            last.update(value=value, gradient=gradient, x=scaled.copy(), shown=shown)
            return shown, gradient

        def check(_: Any) -> None:
            now, cost = self._progress(self.point), float(self.point.cost)
            if now.violation <= self.options.tolerance and cost < self.best_feasible[0]:
                self.best_feasible = cost, self.decisions[self.mesh.firsts]
            current_watch().report(
                f"{self.gradients} gradients, cost {cost:.7g}, violation {now.violation:.1e}, "
                f"KKT error {max(now[:2]):.1e}"
            )
            if now.stationarity <= wanted or self._must_stop:
                raise StopIteration

        if self._free.any():
            settings = {"maxcor": _MEMORY, "ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
            bounds = Bounds(self._low * self._scale, self._high * self._scale)
            start = self.decisions[self._free] * self._scale
            found = minimize(
                merit,
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=bounds,
                callback=check,
                options=settings,
            )
            if not np.array_equal(found.x, last.get("x")):
                merit(found.x)
        return self._progress(self.point).stationarity <= wanted


import os

RHO = float(os.environ.get("RHO", 1))
