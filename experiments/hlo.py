"""Read a program that XLA has compiled for a GPU: its kernels, its loops, and what they move."""

import dataclasses
import math
import re
from collections.abc import Iterator

_COMPUTATION = re.compile(r"^(ENTRY )?%([\w.\-]+) \([^\n]*\{\n(.*?)^\}", re.S | re.M)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%([\w.\-]+) = (.*?) ([a-z][\w\-]*)\((.*?)\)(.*)$", re.M)
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_NAME = re.compile(r"%([\w.\-]+)")
# These launch nothing. The second half of an asynchronous pair is counted with the first.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}


@dataclasses.dataclass
class Loop:
    """A loop, a branch or the whole program. `length` is None if the host has to ask the device."""

    name: str  # the innermost `jax.named_scope`, or else what JAX calls the place
    length: int | None
    kernels: list[float] = dataclasses.field(default_factory=list)  # the bytes that each moves
    inner: list["Loop"] = dataclasses.field(default_factory=list)

    def walk(self) -> Iterator["Loop"]:
        yield self
        for loop in self.inner:
            yield from loop.walk()

    def named(self, name: str) -> list["Loop"]:
        return [loop for loop in self.walk() if loop.name == name]

    @property
    def places_that_wait(self) -> int:
        return sum(loop.length is None for loop in self.walk())


def read(text: str) -> Loop:
    """The program in the text of an optimised HLO module."""
    found = _COMPUTATION.findall(text)
    bodies = {name: _INSTRUCTION.findall(body) for _, name, body in found}

    def fill(loop: Loop, computation: str) -> Loop:
        types = {name: kind for name, kind, *_ in bodies[computation]}
        for _, kind, operation, operands, rest in bodies[computation]:
            if operation == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                place = re.search(r'op_name="[^"]*?(\w+)\)*/while"', rest)
                inner = Loop(place[1] if place else "", int(known[1]) if known else None)
                for part in ("body", *["condition"] * (not known)):
                    fill(inner, re.search(rf"{part}=%([\w.\-]+)", rest)[1])
                loop.inner.append(inner)
            elif operation == "conditional":
                branches = re.findall(r"(?:branch_computations=\{|_computation=)([^}=]*)", rest)
                loop.inner.append(inner := Loop("branch", None))
                for name in _NAME.findall(" ".join(branches)):
                    fill(inner, name)
            elif operation == "call":
                fill(loop, re.search(r"to_apply=%([\w.\-]+)", rest)[1])
            elif operation == "fusion":
                loop.kernels.append(_moved(bodies[re.search(r"calls=%([\w.\-]+)", rest)[1]]))
            elif operation not in _FREE and not operation.endswith("-done"):
                arrays = " ".join([kind, *(types.get(x, "") for x in _NAME.findall(operands))])
                loop.kernels.append(_bytes(arrays))
        return loop

    return fill(Loop("program", 1), next(name for entry, name, _ in found if entry))


def _moved(fusion: list[tuple[str, ...]]) -> float:
    """The bytes that a kernel reads and writes. Of a large array it may touch only a slice."""
    sizes = {name: _bytes(kind) for name, kind, *_ in fusion}
    read: dict[str, float] = {}  # of each parameter
    origin: dict[str, str] = {}  # the parameter that a value is a view of
    written: dict[str, float] = {}
    for name, _, operation, text, _ in fusion:
        operands = _NAME.findall(text)
        written[name] = sizes[name]
        if operation == "parameter":
            origin[name], read[name] = name, 0
        elif operation == "bitcast":
            written[name] = written[operands[0]]
            origin |= {name: origin[operands[0]]} if operands[0] in origin else {}
        else:
            if operation == "tuple":
                written[name] = sum(map(written.get, operands))
            elif operation == "dynamic-update-slice":  # in place
                written[name], operands = sizes[operands[1]], operands[1:]
            for own in (x for x in operands if x in origin):
                part = operation in ("slice", "dynamic-slice", "gather")
                read[origin[own]] += min(sizes[own], sizes[name]) if part else sizes[own]
    return sum(min(count, sizes[name]) for name, count in read.items()) + written[fusion[-1][0]]


def _bytes(types: str) -> float:
    return sum(
        math.prod(int(n) for n in shape.split(",") if n) * int(bits or 8) / 8
        for bits, shape in _ARRAY.findall(types)
    )
