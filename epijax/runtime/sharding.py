"""Run the blocks of several devices as one sharded program, which is compiled once for all.

Each device has a host thread that prepares its block in plain NumPy. Where the threads reach the
same compiled call, their arguments are stacked along a device axis and go through `shard_map`.
There is no collective, so each device's loops end when its own scenarios do.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_AXIS = "device"
_SPLIT = PartitionSpec(_AXIS)
_thread = threading.local()


def over_devices(function: Callable[..., Any], static: int) -> Callable[..., Any]:
    """`function`, taking a mesh first and then arrays with one entry for each of its devices."""

    def sharded(mesh: Mesh, *args: Any) -> Any:
        def on_one(*own: Any) -> Any:
            found = function(*args[:static], *jax.tree.map(lambda x: x[0], own))
            return jax.tree.map(lambda x: jax.numpy.asarray(x)[None], found)

        # The check is for collectives; it would have every loop's first carry marked as varying.
        mapped = jax.shard_map(
            on_one, mesh=mesh, in_specs=_SPLIT, out_specs=_SPLIT, check_vma=False
        )
        return mapped(*args[static:])

    return sharded


class _Call(NamedTuple):
    program: Callable[..., Any]
    fixed: tuple[Any, ...]
    structure: Any
    shapes: list[tuple[int, ...]]


class Team:
    """The threads of one round of blocks: one for each of the first `members` devices."""

    def __init__(self, devices: Sequence[Any], members: int) -> None:
        self._devices = list(devices)
        self._calls: dict[int, tuple[_Call, list[Any]]] = {}
        self._answers: dict[int, Any] = {}
        self._meeting = threading.Barrier(members, self._launch)

    @contextlib.contextmanager
    def seat(self, index: int) -> Iterator[None]:
        """Make this thread a member. Once one has left, the others go on alone."""
        _thread.seat = (self, index)
        try:
            yield
        finally:
            _thread.seat = None
            self.disband()

    def disband(self) -> None:
        self._meeting.abort()

    def join(self, index: int, program: Any, fixed: tuple[Any, ...], arrays: Any) -> list[Any]:
        """This member's result in a list, which is empty if the members' calls differ."""
        leaves, structure = jax.tree.flatten(arrays)
        self._calls[index] = _Call(program, fixed, structure, [*map(np.shape, leaves)]), leaves
        with contextlib.suppress(threading.BrokenBarrierError):
            self._meeting.wait()
        return [self._answers.pop(index)] if index in self._answers else []

    def _launch(self) -> None:
        call = self._calls[0][0]
        if any(other != call for other, _ in self._calls.values()):
            return
        # A spare device repeats the last block, so that every round runs the same program.
        members, mesh = len(self._calls), Mesh(np.array(self._devices), (_AXIS,))
        each = [self._calls[min(k, members - 1)][1] for k in range(len(self._devices))]
        stacked = [_stack(parts) for parts in zip(*each, strict=True)]
        placed = jax.device_put(stacked, NamedSharding(mesh, _SPLIT))
        # Any member may be the one to launch, and its own device must not select a compilation.
        with jax.default_device(None):
            found = call.program(mesh, *call.fixed, *jax.tree.unflatten(call.structure, placed))
        leaves, structure = jax.tree.flatten(found)
        shards = [{shard.device: shard.data for shard in x.addressable_shards} for x in leaves]
        for k, device in enumerate(self._devices[:members]):
            own = [np.asarray(shard[device])[0] for shard in shards]
            self._answers[k] = jax.tree.unflatten(structure, own)


def _stack(parts: Sequence[Any]) -> Any:
    is_key = isinstance(parts[0], jax.Array) and jax.dtypes.issubdtype(
        parts[0].dtype, jax.dtypes.prng_key
    )
    return jax.numpy.stack(jax.device_put(parts, parts[0].device)) if is_key else np.stack(parts)


def with_team(program: Any, fixed: tuple[Any, ...], arrays: Any) -> list[Any]:
    """As `Team.join`, for this thread's team. The list is empty if it has none."""
    seat = getattr(_thread, "seat", None)
    return seat[0].join(seat[1], program, fixed, arrays) if seat else []
