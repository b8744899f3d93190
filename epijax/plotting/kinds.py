"""The kinds of figure that a `Result` has. This loads Matplotlib, so import it only to draw."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..errors import InputError, suggest
from ..results.base import concrete, is_batch, varied
from ..results.result import Result, is_optimized
from ..stochastic.result import StochasticResult
from .ages import ages
from .page import LAYOUT, Page
from .plan import controls, costs, overview, states
from .replicates import outcomes, replicate_fan
from .scenarios import fan, heatmap

Kinds = dict[str, Callable[..., Page]]
# The first of each is the default.
_SINGLE: Kinds = {
    "overview": overview,
    "states": states,
    "controls": controls,
    "costs": costs,
    "ages": ages,
}
_BATCHED: Kinds = {"fan": fan, "heatmap": heatmap}
_BY_CHANCE: Kinds = {"fan": replicate_fan, "costs": outcomes}
_MOST_MAPS = 8  # of decisions


def plot(result: Result, kind: str | None = None, **options: Any) -> Figure:
    """See `Result.plot`."""
    result = concrete(result)
    kinds = _BATCHED if is_batch(result) else _SINGLE
    kind = next(iter(kinds)) if kind is None else kind
    if kind not in kinds:
        if kind not in _SINGLE | _BATCHED:
            raise InputError(f"{kind!r} is not a kind of figure. {suggest(kind, kinds)}")
        if is_batch(result):
            raise InputError(f"{kind!r} shows one scenario. Pick one, as in result[0].plot().")
        raise InputError(f"{kind!r} shows many scenarios, and this is one. Run a sweep first.")
    return _drawn(kinds, kind, result, options)


def plot_replicates(result: StochasticResult, kind: str | None = None, **options: Any) -> Figure:
    """See `StochasticResult.plot`."""
    result = concrete(result)
    if is_batch(result):
        raise InputError("this result has many scenarios. Pick one, as in result[0].plot().")
    if not hasattr(result, "costs"):
        raise InputError("figures need the replicates, and none was kept. Leave keep unset.")
    kind = kind or ("fan" if hasattr(result, "trajectory") else "costs")
    if kind not in _BY_CHANCE:
        raise InputError(f"{kind!r} is not a figure of replicates. {suggest(kind, _BY_CHANCE)}")
    return _drawn(_BY_CHANCE, kind, result, options)


def _drawn(kinds: Kinds, kind: str, result: Any, options: dict[str, Any]) -> Figure:
    layout = {name: options.pop(name, None) for name in LAYOUT}
    known = list(inspect.signature(kinds[kind]).parameters)[1:]
    for name in options:
        if name not in known:
            choices = [*known, *layout]
            raise InputError(f"{name!r} is not an option of {kind!r}. {suggest(name, choices)}")
    page = kinds[kind](result, **options)

    from matplotlib import pyplot

    return page.draw(pyplot.figure, **layout)


def figures(result: Result | StochasticResult) -> dict[str, Figure]:
    """Every figure that suits `result`, by file stem. They need no screen and no closing."""
    result = concrete(result)
    if isinstance(result, StochasticResult):
        return {"fan": replicate_fan(result).draw(Figure)}
    model, kinds = result.problem.model, _BATCHED if is_batch(result) else _SINGLE
    chosen = model.decisions if is_optimized(result) else ()
    inputs = (values for name, values in varied(result).items() if name not in chosen)
    differ = any(np.unique(v[np.isfinite(v)]).size > 1 for v in inputs)
    suits = {
        "overview": model.controls or model.terms,
        "controls": model.controls,
        "costs": model.terms,
        "ages": model.age_grids,
        "heatmap": differ and (model.terms or model.constraints),
    }
    pages = {kind: page(result) for kind, page in kinds.items() if suits.get(kind, 1)}
    if "heatmap" in pages and is_optimized(result):
        for name in model.decisions[:_MOST_MAPS]:
            pages[f"heatmap-{name}"] = heatmap(result, f"decision.{name}")
    return {stem: page.draw(Figure) for stem, page in pages.items()}
