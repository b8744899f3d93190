"""Run a sweep's chunks on the workers of a Dask cluster. They send results back, and write none."""

import concurrent.futures
import contextlib
import functools
import io
import itertools
import pickle
import queue
import sys
import time
import types
import warnings
from collections.abc import Callable, Generator, Iterator
from typing import Any

import jax

from .. import __version__
from ..configuration import configure, is_double
from ..errors import InputError
from .chunks import Chunk, Work
from .describe import Describer, is_users
from .record import describe_model

_IN_FLIGHT = 2  # chunks for each thread: one running, and one ready
_POLL_SECONDS = 0.5


@contextlib.contextmanager
def connected(given: Any) -> Iterator[Any]:
    """The user's client, or one of our own for the address of a scheduler."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "a sweep on several machines needs Dask. Install epijax with its extra: "
            "pip install 'epijax[cluster]'."
        ) from None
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


def run_on(
    client: Any, work: Work, chunks: Iterator[Chunk]
) -> Generator[tuple[int, Any], None, None]:
    """Yield each chunk's first row and outputs, as they finish. Dask redoes a lost worker's."""
    import dask.config
    import dask.utils

    patience = dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    cached = jax.config.values["jax_compilation_cache_dir"] is not None
    shared, functions = (__version__, is_double(), cached, _pack(work)), _functions(work)
    pending: dict[Any, int] = {}
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()
    staffed, allowed = time.monotonic(), patience
    try:
        while True:
            if threads := _threads(client):
                staffed = time.monotonic()
            # Work is offered even to an empty cluster, since an adaptive one waits for that.
            for chunk in itertools.islice(
                chunks, max(0, _IN_FLIGHT * max(threads, 1) - len(pending))
            ):
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    future = client.submit(_task(), *shared, _pack(chunk), pure=False)
                pending[future] = chunk.first
                future.add_done_callback(done.put)
            if not pending:
                return
            if time.monotonic() - staffed > patience:
                raise InputError(
                    f"the Dask scheduler has had no workers for {patience:g} s. Start some with "
                    "`dask worker ADDRESS`, and run the sweep again."
                )
            try:
                future = done.get(timeout=_POLL_SECONDS)
                answer = _answer(future, allowed)
            except queue.Empty:
                continue
            except TimeoutError:  # its worker was lost before it handed the result over
                allowed *= 2
                done.put(future)
                continue
            first = pending.pop(future)
            future.release()
            yield first, _Unpickler(answer, functions).load()
    finally:
        for future in pending:
            future.release()


def _threads(client: Any) -> int:
    with contextlib.suppress(OSError, RuntimeError, concurrent.futures.CancelledError):
        if client.status == "running":
            return int(sum(client.nthreads().values()))
    raise _lost()


def _lost() -> InputError:
    return InputError(
        "the connection to the Dask scheduler is closed, or the sweep was cancelled there. "
        "Connect again and repeat the sweep; a store keeps the finished blocks."
    )


def _answer(future: Any, timeout: float) -> bytes:
    import distributed

    try:
        return future.result(timeout)
    except distributed.KilledWorker:
        raise InputError(
            "one block of scenarios has ended several workers in turn, as a rule for lack of "
            "memory. Give them more, give each one thread, or set a smaller block."
        ) from None
    except ImportError as error:
        raise InputError(
            f"a Dask worker lacks a module ({error}). Install the same packages on every machine."
        ) from None
    except (concurrent.futures.CancelledError, distributed.comm.CommClosedError):
        raise _lost() from None


def _task() -> Callable[..., bytes]:
    # A local function travels by value, so the scheduler needs no epijax of its own.
    def sweep(*arguments: Any) -> bytes:
        import importlib

        return importlib.import_module("epijax.verbs.cluster").serve(*arguments)

    return sweep


def serve(version: str, double: bool, cached: bool, work: bytes, chunk: bytes) -> bytes:
    """On a worker: run one chunk with the client's settings."""
    if version != __version__:
        raise InputError(
            f"a Dask worker has epijax {__version__}, and this machine {version}. "
            "Install the same on both."
        )
    _configure(cached)
    with jax.enable_x64(double):
        own, functions = _unpack(work, double)
        return _dumps(own.run(pickle.loads(chunk)), functions)


@functools.cache
def _configure(cached: bool) -> None:
    # The worker may run other people's tasks too, so its own precision stays.
    configure(float64=is_double(), cache=cached)


@functools.lru_cache(maxsize=4)
def _unpack(work: bytes, double: bool) -> tuple[Work, list[Any]]:
    """Once for a sweep: compiled code is looked up by the identity of a problem's functions."""
    own = pickle.loads(work)
    return own, _functions(own)


def _functions(work: Work) -> list[Any]:
    describe_model(work.problem.model, describe := Describer())
    return describe.functions


def _pack(value: Any) -> bytes:
    try:
        return _dumps(value, [])
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"the problem or an option cannot be sent to the workers ({error}). "
            "Let its Python functions use numbers and arrays only, or write them as text."
        ) from None


def _dumps(value: Any, known: list[Any]) -> bytes:
    """Pickle, with the user's own modules by value, and the `known` functions by number."""
    import cloudpickle

    numbers = {id(function): k for k, function in enumerate(known)}
    registered = contextlib.ExitStack()

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, obj: Any) -> int | None:
            return numbers.get(id(obj))

        def reducer_override(self, obj: Any) -> Any:
            if isinstance(obj, types.FunctionType | type | types.ModuleType):
                name = obj.__name__ if isinstance(obj, types.ModuleType) else obj.__module__
                listed = name in cloudpickle.list_registry_pickle_by_value()
                if name in sys.modules and not listed and is_users(name):
                    cloudpickle.register_pickle_by_value(sys.modules[name])
                    registered.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
            return super().reducer_override(obj)

    with registered:
        Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


class _Unpickler(pickle.Unpickler):
    """Gives a result the client's own functions back, so that its model equals the client's."""

    def __init__(self, content: bytes, functions: list[Any]) -> None:
        super().__init__(io.BytesIO(content))
        self._functions = functions

    def persistent_load(self, number: int) -> Any:
        return self._functions[number]
