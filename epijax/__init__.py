"""Differentiable epidemic simulation and optimal control on JAX.

Names load on first use, so importing is quick and changes nothing. Start with `configure()`.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import analysis as analysis
    from . import models as models
    from .configuration import configure as configure
    from .declaration.parts import Age as Age
    from .declaration.parts import Control as Control
    from .declaration.parts import Flow as Flow
    from .declaration.parts import Limit as Limit
    from .declaration.policies import Feedback as Feedback
    from .declaration.policies import Stepwise as Stepwise
    from .declaration.problem import Problem as Problem
    from .declaration.pulses import Pulse as Pulse
    from .declaration.structure.strata import stratify as stratify
    from .errors import InputError as InputError
    from .files.problem_file import load as load
    from .results.result import Result as Result
    from .verbs.optimize import optimize as optimize
    from .verbs.pontryagin import pontryagin as pontryagin
    from .verbs.scenarios import grid as grid
    from .verbs.scenarios import sobol as sobol
    from .verbs.simulate import simulate as simulate
    from .verbs.sweep import sweep as sweep
    from .verbs.value_function import value_function as value_function

__version__ = "0.1.0"

_HOMES = {
    "Age": "declaration.parts",
    "Control": "declaration.parts",
    "Feedback": "declaration.policies",
    "Flow": "declaration.parts",
    "InputError": "errors",
    "Limit": "declaration.parts",
    "Problem": "declaration.problem",
    "Pulse": "declaration.pulses",
    "Result": "results.result",
    "Stepwise": "declaration.policies",
    "configure": "configuration",
    "grid": "verbs.scenarios",
    "load": "files.problem_file",
    "optimize": "verbs.optimize",
    "pontryagin": "verbs.pontryagin",
    "simulate": "verbs.simulate",
    "sobol": "verbs.scenarios",
    "stratify": "declaration.structure.strata",
    "sweep": "verbs.sweep",
    "value_function": "verbs.value_function",
}
__all__ = [*_HOMES, "analysis", "models"]


def __getattr__(name: str) -> Any:
    if name in ("analysis", "models"):
        return importlib.import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted(__all__)
