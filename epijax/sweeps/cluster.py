"""Run a sweep's chunks on the workers of a Dask cluster.

Workers send their outputs back, and only the client writes to a store, so no shared disk is needed.

Workers have epijax, but none of the user's files. So the user's functions and classes are pickled
by value, once, with the problem, and later payloads refer to them by index. Models compare their
functions by identity, so this makes the model of a result or of a warm start equal to the
problem's, on the client and on the worker.
"""

import concurrent.futures
import contextlib
import dataclasses
import functools
import io
import itertools
import pickle
import queue
import sys
import time
import types
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import cloudpickle
import dask.config
import dask.utils
import distributed
import equinox as eqx
import jax

from ..configuration import SETTINGS, configure, cpu_affinity, cpu_cores, is_double
from ..errors import InputError
from ..model.python_function import Function
from ..version import __version__
from .chunks import Chunk, SweepTask
from .record import is_user_module

_IN_FLIGHT = 2  # chunks for each thread: one running, and one ready
_POLL_SECONDS = 0.5


@contextlib.contextmanager
def connected(given: Any) -> Iterator[Any]:
    """The user's client, or one of our own for the address of a scheduler."""
    if isinstance(given, distributed.Client) and not given.asynchronous:
        yield given
        return
    if not isinstance(given, str) or not given.strip():
        raise InputError(
            "client: expected a distributed.Client that is not asynchronous, or an address such "
            f"as 'tcp://127.0.0.1:8786'; got {given!r}."
        )
    try:
        client = distributed.Client(given.strip(), set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {given!r} ({error}). Check the address, as in "
            "tcp://127.0.0.1:8786, and that `dask scheduler` runs there."
        ) from None
    with contextlib.closing(client):
        yield client


def cores_per_task(client: Any) -> int | None:
    """The fewest cores that any Dask thread has to itself, or None if no worker answers."""
    try:
        affinities = client.run(cpu_affinity) if count_threads(client) else {}
        granted, threads = client.run(cpu_cores) if affinities else {}, client.nthreads()
    except (
        OSError,
        ImportError,
        AttributeError,
    ):  # it has gone, or `run_on` will say what it lacks
        return None
    present = affinities.keys() & granted.keys() & threads.keys()

    def share(worker: str) -> int:
        host, own = worker.rpartition(":")[0], affinities[worker]
        rivals = (at for at in present if at.rpartition(":")[0] == host and own & affinities[at])
        return min(granted[worker] // threads[worker], len(own) // sum(map(threads.get, rivals)))

    return max(min(map(share, present)), 1) if present else None


def run_on(
    client: Any, task: SweepTask, chunks: Iterator[Chunk]
) -> Generator[tuple[int, Any], None, None]:
    """Yield each chunk's first row and its outputs, in the order in which they finish.

    Dask itself computes again the chunks of a worker that is lost.
    """
    timeout = dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    payload, code = pack(task)
    shared = (__version__, is_double(), SETTINGS.cache is not None, SETTINGS.kernels, payload)
    pending: dict[Any, int] = {}
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()
    workers_last_seen, fetch_timeout = time.monotonic(), timeout
    try:
        while True:
            if threads := count_threads(client):
                workers_last_seen = time.monotonic()
            # Work is offered even to an empty cluster, since an adaptive one waits for that.
            for chunk in itertools.islice(
                chunks, max(0, _IN_FLIGHT * max(threads, 1) - len(pending))
            ):
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    future = client.submit(
                        _worker_function(), *shared, pack(chunk, code)[0], pure=False
                    )
                pending[future] = chunk.first
                future.add_done_callback(done.put)
            if not pending:
                return
            if time.monotonic() - workers_last_seen > timeout:
                raise InputError(
                    f"the Dask scheduler has had no workers for {timeout:g} s. Start some with "
                    "`dask worker ADDRESS`, and run the sweep again."
                )
            try:
                future = done.get(timeout=_POLL_SECONDS)
                answer = _fetch(future, fetch_timeout)
            except queue.Empty:
                continue
            except TimeoutError:  # its worker was lost before it handed the result over
                fetch_timeout *= 2
                done.put(future)
                continue
            first = pending.pop(future)
            future.release()
            yield first, unpack(answer, code)[0]
    finally:
        for future in pending:
            future.release()


def count_threads(client: Any) -> int:
    with contextlib.suppress(OSError, RuntimeError, concurrent.futures.CancelledError):
        if client.status == "running":
            return int(sum(client.nthreads().values()))
    raise _connection_lost()


def _connection_lost() -> InputError:
    return InputError(
        "the connection to the Dask scheduler is closed, or the sweep was cancelled there. "
        "Connect again and repeat the sweep; a store keeps the finished scenarios."
    )


def _fetch(future: Any, timeout: float) -> bytes:
    try:
        return future.result(timeout)
    except distributed.KilledWorker:
        raise InputError(
            "several workers died on the same chunk of scenarios, most likely for lack of memory. "
            "Give them more memory, give each one thread, or set a smaller block."
        ) from None
    except ImportError as error:
        raise InputError(
            f"a Dask worker lacks a module ({error}). Install the same packages on every machine."
        ) from None
    except (concurrent.futures.CancelledError, distributed.comm.CommClosedError):
        raise _connection_lost() from None


def _worker_function() -> Callable[..., bytes]:
    """A local function, which is pickled by value, so that the scheduler needs no epijax."""

    def sweep(*arguments: Any) -> bytes:
        import importlib

        return importlib.import_module("epijax.sweeps.cluster").run_chunk(*arguments)

    return sweep


def run_chunk(
    version: str, double: bool, cached: bool, kernels: bool, task: bytes, chunk: bytes
) -> bytes:
    """On a worker: run one chunk with the client's settings."""
    if version != __version__:
        raise InputError(
            f"a Dask worker has epijax {__version__}, and this machine {version}. "
            "Install the same on both."
        )
    _configure(cached, kernels)
    with jax.enable_x64(double):
        own, code = _unpack_once(task, double)
        return pack(own.run(unpack(chunk, code)[0]), code)[0]


@functools.cache
def _configure(cached: bool, kernels: bool) -> None:
    """Apply the client's settings, except precision: the worker may run other tasks too."""
    configure(float64=is_double(), cache=cached, kernels=kernels)


@functools.lru_cache(maxsize=4)
def _unpack_once(task: bytes, double: bool) -> tuple[SweepTask, list[Any]]:
    """Cached, since compiled code is looked up by the identity of a problem's functions."""
    return unpack(task)


def pack(value: Any, known: Sequence[Any] = ()) -> tuple[bytes, list[Any]]:
    """The payload, and the functions and classes in it. `known` are those of an earlier one."""
    file = io.BytesIO()
    with contextlib.ExitStack() as registered:
        pickler = _Pickler(file, known, registered)
        try:
            pickler.dump(value)
            pickler.dump(code := list(pickler.code))
        except (pickle.PicklingError, TypeError) as error:
            raise InputError(
                f"the problem or an option cannot be sent to the workers ({error}). "
                "Let its Python functions use numbers and arrays only, or write them as text."
            ) from None
    return file.getvalue(), code


def unpack(payload: bytes, known: Sequence[Any] = ()) -> tuple[Any, list[Any]]:
    """The value that was packed, and the functions and classes in it."""

    class Reader(pickle.Unpickler):
        def persistent_load(self, number: int) -> Any:
            return known[number]

    reader = Reader(io.BytesIO(payload))
    return reader.load(), reader.load()


class _Pickler(cloudpickle.Pickler):
    def __init__(
        self, file: io.BytesIO, known: Sequence[Any], registered: contextlib.ExitStack
    ) -> None:
        super().__init__(file)
        self._registered = registered
        self._numbers = {id(piece): k for k, piece in enumerate(known)}
        self.code: list[Any] = []

    def persistent_id(self, obj: Any) -> int | None:
        return self._numbers.get(id(obj))

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, Function):
            self.code.append(obj.function)
        if not isinstance(obj, types.FunctionType | type | types.ModuleType):
            return super().reducer_override(obj)
        module = obj.__name__ if isinstance(obj, types.ModuleType) else obj.__module__
        listed = module in cloudpickle.list_registry_pickle_by_value()
        if module in sys.modules and not listed and is_user_module(module):
            cloudpickle.register_pickle_by_value(sys.modules[module])
            self._registered.callback(cloudpickle.unregister_pickle_by_value, sys.modules[module])
        reduced = super().reducer_override(obj)
        if reduced is not NotImplemented:  # it is pickled by value
            self.code.append(obj)
            if isinstance(obj, type) and issubclass(obj, eqx.Module):
                fields = {f.name: bool(f.metadata.get("static")) for f in dataclasses.fields(obj)}
                return _module_class, (*reduced[:2], fields), *reduced[2:]
        return reduced


def _module_class(make: Callable[..., type], arguments: Any, fields: dict[str, bool]) -> type:
    """Cloudpickle makes a class empty and fills it in, but Equinox reads its fields at once."""
    metaclass, name, bases, namespace, *rest = arguments
    declared = {field: eqx.field(static=static, kw_only=True) for field, static in fields.items()}
    declared["__annotations__"] = dict.fromkeys(fields, Any)
    return make(metaclass, name, bases, namespace | declared, *rest)
