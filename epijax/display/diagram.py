"""The compartments as boxes, and the flows as arrows."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from ..errors import InputError
from ..model.expression import factors
from ..model.formula import Formula
from ..model.problem import Problem
from ..model.structured.layout import Structure
from ..model.structured.model import structure_of
from ..model.structured.scope import rate_of
from .placing import connected, places

# Lengths are in inches, and points are complex numbers.
_HEIGHT, _ROW, _LETTER, _STUB = 0.42, 1.45, 0.068, 0.62
_MOST_BOXES, _MOST_ARROWS, _LONGEST = 60, 200, 24
_INK, _FAINT, _FILL = "#222222", "#777777", "#e3edf7"
_BENDS = (0, 0.15, -0.15, 0.25, -0.25, 0.35, -0.35, 0.5, -0.5, 0.7, -0.7)
_ALONG = np.linspace(0, 1, 121)


class _Box(NamedTuple):
    centre: complex
    width: float
    height: float

    def holds(self, points: Any, margin: float = 0.0) -> Any:
        away = points - self.centre
        across, up = self.width / 2 + margin, self.height / 2 + margin
        return (np.abs(away.real) < across) & (np.abs(away.imag) < up)

    @property
    def points(self) -> np.ndarray:
        across, up = (
            np.linspace(-0.5, 0.5, 15) * self.width,
            np.linspace(-0.5, 0.5, 3) * self.height,
        )
        return (self.centre + across[:, None] + 1j * up).ravel()


def diagram(problem: Problem) -> Figure:
    structure = structure_of(problem.model)
    base, arrows = structure.base, _arrows(structure)
    if not arrows:
        raise InputError(
            "a diagram shows flows, and this problem has only derivatives, which do not say who "
            "moves where. Declare its terms under model.flows."
        )
    if len(base.compartments) > _MOST_BOXES or len(arrows) > _MOST_ARROWS:
        raise InputError(
            f"a diagram has room for {_MOST_BOXES} compartments and {_MOST_ARROWS} arrows. "
            "Declare repeated compartments as groups, which are drawn once."
        )
    moves = [(a, b) for a, b in arrows if a and b]
    width = max(0.55, 0.25 + 0.11 * max(len(_short(name)) for name in base.compartments))
    longest = max((len(_short(x)) for move in moves for x in arrows[move]), default=0)
    step = width + max(0.9, 0.4 + _LETTER * longest)
    boxes = {
        name: _Box(complex(column * step, -row * _ROW), width, _HEIGHT)
        for name, (column, row) in places(base.compartments, moves).items()
    }
    sheet = _Sheet(list(boxes.values()))
    lines = {}
    for a, b in sorted(moves, key=lambda move: abs(boxes[move[0]][0] - boxes[move[1]][0])):
        lines[a, b] = sheet.join(boxes[a], boxes[b], is_paired=(b, a) in arrows)
    carriers = list(_carriers(structure, moves))
    for name, move in carriers:
        line = lines[move]
        sheet.join(boxes[name], _Box(line[len(line) // 2], 0, 0), is_faint=True)
    for move, line in lines.items():
        sheet.label(line, arrows[move])
    for (a, b), names in arrows.items():
        if not (a and b):
            sheet.stub(boxes[a or b], names, is_leaving=bool(a))
    by_hand = {name for name, rate in base.derivatives if not hasattr(rate, "weight")}
    for name, box in boxes.items():
        sheet.box(box, _short(name), name in by_hand)
    notes = ["Dashed arrow: drives the flow."] * bool(carriers)
    notes += ["Dashed box: also has a derivative, which is not drawn."] * bool(by_hand)
    notes += [f"In each of {len(structure.groups)} groups."] * bool(structure.groups)
    notes += ["Travel between them is not drawn."] * structure.has_travel
    return sheet.finished(notes)


def _short(name: str) -> str:
    return name if len(name) <= _LONGEST else name[: _LONGEST - 1] + "…"


def _arrows(structure: Structure) -> dict[tuple[str, str], list[str]]:
    """The names of the flows between each two ends. The outside is ""."""
    found: dict[tuple[str, str], list[str]] = {}
    for flow in structure.base.flows:
        found.setdefault((flow.source or "", flow.target or ""), []).append(flow.name)
    for aged in structure.ages:
        found.setdefault((aged.compartment, aged.target or ""), []).append("removal by age")
    return found


def _carriers(
    structure: Structure, moves: list[tuple[str, str]]
) -> Iterator[tuple[str, tuple[str, str]]]:
    """The compartments that multiply a flow of another population, as vectors do that of hosts."""
    base, definitions = structure.base, dict(structure.base.definitions)
    apart = connected(base.compartments, moves)

    def above(formula: Formula) -> Iterator[str]:
        for name in {n for part, power in factors(formula) if power > 0 for n in part.names}:
            yield from above(definitions[name]) if name in definitions else [name]

    for flow in (flow for flow in base.flows if flow.source and flow.target):
        read = set(above(rate_of(flow)))
        for name in itertools.chain(*(own for own in apart if flow.source not in own)):
            if name in read:
                yield name, (flow.source or "", flow.target or "")


class _Sheet:
    """A figure on which each new arrow and label takes the place where it is least in the way."""

    def __init__(self, boxes: list[_Box]) -> None:
        self.figure = Figure()
        self.axes = self.figure.add_axes((0, 0, 1, 1))
        self.boxes, self.ink = boxes, np.zeros(0, complex)

    def _crowding(self, line: np.ndarray) -> float:
        covered = sum(np.sum(box.holds(line, 0.12)) for box in self.boxes)
        near = np.sum(np.any(np.abs(line[::2, None] - self.ink[::2]) < 0.07, 1))
        return float((4 * covered + near) * abs(line[-1] - line[0]))

    def _overlap(self, label: _Box) -> float:
        covered = sum(np.sum(box.holds(label.points, 0.04)) for box in self.boxes)
        return float(3 * covered + np.sum(label.holds(self.ink, 0.02)))

    def join(self, a: _Box, b: _Box, is_paired: bool = False, is_faint: bool = False) -> np.ndarray:
        def curve(bend: float) -> np.ndarray:
            chord = b.centre - a.centre
            line = a.centre + chord * (_ALONG - 2j * bend * _ALONG * (1 - _ALONG))
            return line[~a.holds(line, 0.03) & ~b.holds(line, 0.03)]

        every, self.boxes = self.boxes, [box for box in self.boxes if box not in (a, b)]
        bends = [bend for bend in _BENDS if bend < 0 or not is_paired]
        line = curve(min(bends, key=lambda bend: self._crowding(curve(bend)) + 30 * abs(bend)))
        self.boxes = every
        self._arrow(line, is_faint)
        return line

    def _arrow(self, line: np.ndarray, is_faint: bool = False) -> None:
        self.ink = np.append(self.ink, line)
        style: dict[str, Any] = {"color": _FAINT if is_faint else _INK, "linewidth": 1.1}
        neck = np.flatnonzero(np.abs(line - line[-1]) > 0.1).max(initial=0)
        shaft = line[: neck + 2]
        self.axes.plot(shaft.real, shaft.imag, linestyle="--" if is_faint else "-", **style)
        tip = Path([(z.real, z.imag) for z in (line[neck], line[-1])])
        self.axes.add_patch(FancyArrowPatch(path=tip, arrowstyle="-|>", mutation_scale=12, **style))

    def _beside(self, point: complex, side: complex, names: list[str]) -> _Box:
        width, height = _LETTER * max(len(_short(name)) for name in names), 0.16 * len(names)
        reach = (abs(side.real) * width + abs(side.imag) * height) / 2 + 0.05
        return _Box(point + side * reach, width, height)

    def _write(self, box: _Box, names: list[str]) -> None:
        self.boxes.append(box)
        self._text(box.centre, "\n".join(map(_short, names)), fontsize=8.5)

    def _text(self, at: complex, text: str, **style: Any) -> None:
        style = {"ha": "center", "va": "center", "color": _INK} | style
        self.axes.text(at.real, at.imag, text, parse_math=False, usetex=False, **style)

    def label(self, line: np.ndarray, names: list[str]) -> None:
        choices = []
        for part in (0.5, 0.38, 0.62, 0.25, 0.75):
            k = int(part * (len(line) - 1))
            normal = 1j * (line[k + 1] - line[k]) / abs(line[k + 1] - line[k])
            choices += [self._beside(line[k], side, names) for side in (normal, -normal)]
        self._write(min(choices, key=self._overlap), names)

    def stub(self, box: _Box, names: list[str], is_leaving: bool) -> None:
        """An arrow to or from the outside."""
        sides = [-1j, 1j, 1, -1] if is_leaving else [-1, 1j, -1j, 1]
        sides += [np.exp(1j * np.pi * k / 8) for k in (-2, -6, 2, 6, -3, -5, 3, 5)]
        choices = []
        for side in sides:
            line = box.centre + side * (box.width + _STUB) * _ALONG
            line = line[~box.holds(line, 0.03)]
            line = line[np.abs(line - line[0]) < 0.6 * _STUB]
            choices.append((line, self._beside(line[-1], complex(side), names)))
        self.boxes.remove(box)
        line, label = min(choices, key=lambda own: self._crowding(own[0]) + self._overlap(own[1]))
        self.boxes.append(box)
        self._arrow(line if is_leaving else line[::-1])
        self._write(label, names)

    def box(self, box: _Box, name: str, is_dashed: bool) -> None:
        corner, outline = box.points[0], "--" if is_dashed else "-"
        shape = (corner.real, corner.imag), box.width, box.height, "round,pad=0,rounding_size=0.07"
        self.axes.add_patch(FancyBboxPatch(*shape, fc=_FILL, ec=_INK, linestyle=outline))
        self._text(box.centre, name, fontsize=12)

    def finished(self, notes: list[str]) -> Figure:
        points = np.concatenate([self.ink, *(box.points for box in self.boxes)])
        left, top, bottom = points.real.min(), points.imag.max(), points.imag.min()
        right = max([points.real.max(), *(left + 0.06 * len(note) for note in notes)])
        for note in notes:
            bottom -= 0.2
            self._text(complex(left, bottom), note, ha="left", fontsize=8, color=_FAINT)
        self.axes.set(xlim=(left - 0.2, right + 0.2), ylim=(bottom - 0.2, top + 0.2))
        self.axes.set_axis_off()
        self.figure.set_size_inches(right - left + 0.4, top - bottom + 0.4)
        return self.figure
