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

    def fill(loop: Loop, computation: str, lengths: tuple[int, ...]) -> Loop:
        types = {name: kind for name, kind, *_ in bodies[computation]}
        for _, kind, operation, operands, rest in bodies[computation]:
            if operation == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                place = re.search(r'op_name="[^"]*?(\w+)\)*/while"', rest)
                inner = Loop(place[1] if place else "", int(known[1]) if known else None)
                for part in ("body", *["condition"] * (not known)):
                    own = (*lengths, inner.length) if inner.length else lengths
                    fill(inner, re.search(rf"{part}=%([\w.\-]+)", rest)[1], own)
                loop.inner.append(inner)
            elif operation == "conditional":
                branches = re.findall(r"(?:branch_computations=\{|_computation=)([^}=]*)", rest)
                loop.inner.append(inner := Loop("branch", None))
                for name in _NAME.findall(" ".join(branches)):
                    fill(inner, name, lengths)
            elif operation == "call":
                fill(loop, re.search(r"to_apply=%([\w.\-]+)", rest)[1], lengths)
            elif operation not in _FREE and not operation.endswith("-done"):
                arrays = " ".join([kind, *(types.get(x, "") for x in _NAME.findall(operands))])
                loop.kernels.append(_bytes(arrays, () if operation == "copy" else lengths))
        return loop

    return fill(Loop("program", 1), next(name for entry, name, _ in found if entry), ())


def _bytes(types: str, lengths: tuple[int, ...]) -> float:
    """Of an array with a row for each turn of an enclosing loop, a kernel touches one row."""
    total = 0.0
    for bits, text in _ARRAY.findall(types):
        shape = [int(n) for n in text.split(",") if n]
        rows = max((n for n in shape if any(0 <= n - k <= 1 for k in lengths)), default=1)
        total += math.prod(shape) / rows * int(bits or 8) / 8
    return total
