"""Panels by name, and a user's choice of panels and of axes to draw them in."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..errors import InputError, suggest

Panel = Callable[[Axes], None]


@dataclasses.dataclass(frozen=True)
class NamedPanel:
    names: Sequence[str]  # its own, and then those of any sets that it belongs to
    draw: Panel
    on_request: bool

    def __call__(self, axes: Axes, /) -> None:
        self.draw(axes)


def named(
    names: str | Sequence[str], draw: Callable[..., None], *given: Any, on_request: bool = False
) -> Panel:
    """The panel `draw(*given, axes)`. With `on_request`, it is drawn only if it is asked for."""
    names = [names] if isinstance(names, str) else names
    return NamedPanel(names, lambda axes: draw(*given, axes), on_request)


def choose(panels: Sequence[Panel], wanted: Any) -> list[Panel]:
    """The panels that have the `wanted` names, in that order, or else the usual ones."""
    known = [panel for panel in panels if isinstance(panel, NamedPanel)]
    # A page that only reports a failure has no names, and must still be seen.
    if wanted is None or not known:
        return [p for p in panels if not (isinstance(p, NamedPanel) and p.on_request)]
    names = list(dict.fromkeys(name for panel in known for name in panel.names))
    asked = list(wanted) if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]
    if not asked or not all(isinstance(name, str) for name in asked):
        raise InputError(f"panels: expected some of the names {names}, not {wanted!r}.")
    for name in asked:
        if name not in names:
            raise InputError(f"panels: this figure has no {name!r}. {suggest(name, names)}")
    return [panel for name in asked for panel in known if name in panel.names]


def own_axes(given: Any, panels: Sequence[Panel]) -> list[Axes]:
    """A user's axes, one for each of `panels`."""
    found = list(np.ravel(np.array(given, object)))
    if not found or not all(isinstance(axes, Axes) for axes in found):
        raise InputError("axes: expected one Matplotlib Axes or several, as from plt.subplots().")
    if len(set(found)) < len(found) or len({axes.get_figure(True) for axes in found}) > 1:
        raise InputError("axes: give each panel its own Axes, all in one figure.")
    names = [panel.names[0] for panel in panels if isinstance(panel, NamedPanel)]
    if names and len(found) != len(panels):
        raise InputError(
            f"axes: got {len(found)} for the {len(panels)} panel(s) {', '.join(names)}. "
            f"Give one for each, or choose among them, as in panels={names[-1:]}."
        )
    return found
