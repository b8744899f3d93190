"""Which compartments are infected, and which flows are new infections.

The answer comes from probing the formulas at made-up states and parameters. It thus belongs to
the declaration alone, and holds while the real numbers are traced.
"""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..checks import some_of
from ..configuration import rounding
from ..errors import InputError
from .convert import as_formula
from .expression import parse
from .formula import Formula
from .model import Model, Scope
from .specs import FlowSpec
from .structured.model import lifted, structure_of

Edges = set[tuple[str, str]]
_SAMPLES = 32
_REMEDY = (
    'Name the infected compartments and the new infections, as in infected=["E", "I"] with '
    'infections=["a_flow"] or infections={"E": "beta * S * I"}.'
)


class Transmission(NamedTuple):
    """The infected compartments and the new infections of a model. It is hashable."""

    infected: tuple[str, ...]
    infections: tuple[tuple[str, Formula], ...]  # the compartment entered, and the flux
    origins: tuple[tuple[str, ...], ...]  # where the members of each infected compartment came from


class Probe:
    """Some quantities of a model, evaluated at random positive numbers."""

    def __init__(self, model: Model, read: Callable[[Scope], list[Any]]) -> None:
        random = np.random.default_rng(0)
        self._names = model.compartments
        # Small, so that a factor such as 1 - p - q stays positive.
        names = (*model.parameters, *model.controls, *model.compartments, *model.series)
        self._values = {name: 0.3 * 30 ** -random.random(_SAMPLES) for name in names}
        self._values["t"] = 10 ** random.uniform(-2, 3, _SAMPLES)
        self._run = jax.jit(jax.vmap(lambda at: jnp.array(read(Scope(model, at)), dtype=float)))
        self.base = self.scaled((), 1)

    def scaled(self, names: Iterable[str], factor: float) -> np.ndarray:
        """Each quantity (rows) at each sample (columns), with `names` multiplied by `factor`."""
        changed = {name: factor * self._values[name] for name in names}
        with jax.ensure_compile_time_eval():
            return np.asarray(self._run({**self._values, **changed})).T

    @functools.cached_property
    def doubled(self) -> dict[str, np.ndarray]:
        return {name: self.scaled([name], 2) for name in self._names}

    def increasing_in(self, row: int) -> set[str]:
        """The compartments with which a quantity grows."""
        level = np.abs(self.base[row]) * (1 + 64 * rounding())
        return {name for name, new in self.doubled.items() if np.any(np.abs(new[row]) > level)}


def transmission(model: Model, infected: Any = None, infections: Any = None) -> Transmission:
    """Check what the user named, and work out the rest."""
    if infected is not None:
        infected = some_of("infected", infected, model.compartments)
    if isinstance(infections, Mapping):
        if infected is None:
            raise InputError('infections as formulas need infected too, as in infected=["E", "I"].')
        known = model.names
        formulas = tuple(
            (name, as_formula(infections[name], f"infections.{name}", known, known))
            for name in some_of("infections", list(infections), infected)
        )
        return _from_formulas(model, infected, formulas)
    if infections is not None:
        infections = some_of("infections", infections, [flow.name for flow in model.flows])
    return _from_flows(model, infected, infections)


@functools.lru_cache(maxsize=128)
def _from_flows(
    model: Model, infected: tuple[str, ...] | None, named: tuple[str, ...] | None
) -> Transmission:
    read = set().union(*map(model.drivers, model.compartments))
    if not (infected and named):
        for name, _ in model.derivatives:
            if name in (infected or read):
                raise InputError(
                    f"{name} has a hand-written derivative, whose terms could be new infections "
                    f"or not. {_REMEDY}"
                )
        infected, named = _search(model, infected, named)
    new = [flow for flow in model.flows if flow.name in named]
    for flow in new:
        if flow.target not in infected:
            raise InputError(
                f"infections: {flow.name} does not lead into an infected compartment "
                f"({', '.join(infected)}). Drop it, or add its target to infected."
            )
    moves = _moves(flow for flow in model.flows if flow.source in infected)
    entries = {(s, t) for s, t in _moves(new) if s not in infected}
    formulas = tuple((flow.target or "", parse(flow.name)) for flow in new)
    return Transmission(infected, formulas, _origins(model, infected, entries, moves))


def _search(
    model: Model, infected: tuple[str, ...] | None, named: tuple[str, ...] | None
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The infected compartments and the flows of new infections.

    The carriers of a flow are compartments, other than its source, without which it stops. A flow
    is an infection if it has carriers, and those whom it moves can go on to become carriers.
    """
    flows = [flow for flow in model.flows if flow.target]
    probe = Probe(model, lambda scope: [scope[flow.name] for flow in flows])
    increasing_in = {flow: probe.increasing_in(k) - {flow.source} for k, flow in enumerate(flows)}
    carriers = {flow: _carriers(probe, k, increasing_in[flow]) for k, flow in enumerate(flows)}
    contacts = [f for f in flows if (f.name in named if named else f.source and carriers[f])]
    moves = _moves(flow for flow in flows if flow not in contacts)
    # A flow without a source, such as shedding, also passes the infection on.
    onward = moves | {(c, f.target or "") for f in flows if not f.source for c in carriers[f]}
    backward = {(b, a) for a, b in onward}
    if infected is None:
        for _ in flows:
            spreading = _reachable({c for flow in contacts for c in carriers[flow]}, backward)
            contacts = [flow for flow in contacts if flow.target in spreading]
        found = _reachable({flow.target or "" for flow in contacts}, onward)
        infected = tuple(c for c in model.compartments if c in found and c in spreading)
        for flow in flows:
            spreads = _reachable({flow.target or ""}, moves) & increasing_in[flow]
            if spreads and flow.source not in (None, *infected) and not (carriers[flow] or named):
                raise InputError(
                    f"{flow.name} grows with {', '.join(sorted(spreads))} but goes on without "
                    f"them, so it is not plainly a flow of new infections. {_REMEDY}"
                )
    if named is None:
        entering = [f for f in flows if f.target in infected and carriers[f] & set(infected)]
        caught = [flow for flow in entering if flow.source not in (None, *infected)]
        hosts = _reachable({flow.target or "" for flow in caught}, moves)
        born = [flow for flow in entering if not flow.source and flow.target in hosts]
        named = tuple(flow.name for flow in caught + born)
    if not (infected and named):
        raise InputError(f"no flow takes the uninfected to the infected by contact. {_REMEDY}")
    return infected, named


def _carriers(probe: Probe, row: int, increasing_in: set[str]) -> set[str]:
    """If a flow stops once all of `increasing_in` are empty, those that alone can sustain it."""
    if not increasing_in or np.any(np.abs(probe.scaled(increasing_in, 0)[row]) > 0):
        return set()
    return {
        c for c in increasing_in if np.any(np.abs(probe.scaled(increasing_in - {c}, 0)[row]) > 0)
    }


@functools.lru_cache(maxsize=128)
def _from_formulas(
    model: Model, infected: tuple[str, ...], infections: tuple[tuple[str, Formula], ...]
) -> Transmission:
    new = dict(infections)
    shed = [flow for flow in model.flows if not flow.source]

    def read(scope: Scope) -> list[Any]:
        gains = [scope.of(new[c]) if c in new else 0.0 for c in infected]
        made = [sum(scope[flow.name] for flow in shed if flow.target == c) for c in infected]
        rest = [
            model.rate_of_change(scope, c) - a - b
            for c, a, b in zip(infected, gains, made, strict=True)
        ]
        return gains + rest

    probe, n = Probe(model, read), len(infected)
    entries = {
        (s, c) for k, c in enumerate(infected) for s in probe.increasing_in(k) - set(infected)
    }
    # People move on if one compartment never gains more than the other loses; else it is shedding.
    moves, noise = set(), 64 * rounding() * np.max(np.abs(probe.base), axis=0)
    for j, source in enumerate(infected):
        change = (probe.doubled[source] - probe.base)[n:]
        for gain, target in zip(change, infected, strict=True):
            if np.any(gain > noise) and not np.any(gain + change[j] > noise):
                moves.add((source, target))
    return Transmission(infected, infections, _origins(model, infected, entries, moves))


def _origins(
    model: Model, infected: tuple[str, ...], entries: Edges, moves: Edges
) -> tuple[tuple[str, ...], ...]:
    within = {(a, b) for a, b in moves if b in infected}
    later = {(source, c) for source, target in entries for c in _reachable({target}, within)}
    return tuple(tuple(s for s in model.compartments if (s, c) in later) for c in infected)


def _moves(flows: Iterable[FlowSpec]) -> Edges:
    return {(flow.source, flow.target) for flow in flows if flow.source and flow.target}


def _reachable(start: set[str], edges: Edges) -> set[str]:
    found = set(start)
    while more := {b for a, b in edges if a in found} - found:
        found |= more
    return found


def transmission_of(model: Model, infected: Any = None, infections: Any = None) -> Transmission:
    """As `transmission`. A name stands for that compartment or flow in every group."""
    if not model.groups:
        return transmission(model, infected, infections)
    structure = structure_of(model)
    split, shares = transmission(structure.base, infected, infections), structure.shares
    return Transmission(
        structure.split_all(split.infected),
        tuple(
            (structure.split(target)[k], lifted(structure, flux, k, share))
            for target, flux in split.infections
            for k, share in enumerate(shares)
        ),
        tuple(
            tuple(structure.split(name)[k] for name in origins)
            for origins in split.origins
            for k in range(len(shares))
        ),
    )
