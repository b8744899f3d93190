"""The store of a sweep: a Zarr dataset that fills chunk by chunk, and can be resumed.

A chunk's `status` is written last. Until then its rows read as -1, "unfinished".
"""

import contextlib
import json
import os
import urllib.parse
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError
from ..results.base import STATUSES
from ..results.dataset import ROWS, Variable, Variables
from ..status import Status
from ..version import __version__
from .record import differences
from .selection import check_same_layout
from .zarr_folder import ZarrFolder, escape, locked_folder

if TYPE_CHECKING:
    import xarray as xr


_STORED = STATUSES[: Status.INVALID + 1]
_FLAGS = {
    "flag_values": list(range(-1, len(_STORED))),
    "flag_meanings": " ".join(["unfinished", *_STORED]),
}


def as_path(given: Any) -> Path:
    text = os.fspath(given) if isinstance(given, str | os.PathLike) else ""
    if not text or "://" in text or "\0" in text:
        raise InputError(f"store: expected the path of a folder on this machine, not {given!r}.")
    return Path(os.path.expanduser(text)).absolute()


def open_dataset(path: Path, record: dict[str, str]) -> "xr.Dataset":
    """The store of the sweep with this `record`, with its labels unescaped. Reading is lazy."""
    import xarray as xr
    from zarr.storage import LocalStore

    if json.loads(ZarrFolder(path).attributes.get("record", "{}")) != record:
        raise InputError(
            f"{path} no longer holds this sweep: it was moved, or another has replaced it. "
            "Run the sweep again."
        )
    dataset = xr.open_zarr(LocalStore(path, read_only=True), chunks=None)
    labels = {name: urllib.parse.unquote(str(name)) for name in dataset.variables}
    return dataset.rename({name: label for name, label in labels.items() if name != label})


class Store:
    """Saves the outputs of chunks. Use it in a `with` block, which locks the folder.

    If the folder holds results with the same `record`, they are resumed: `chunk` becomes the size
    that they were saved with, and `finished` holds the first row of each saved chunk. Results with
    another record are refused, unless `overwrite` is set.

    A feedback rule may hold numbers that were computed, and its fingerprint then changes with the
    release. If nothing else differs, `recompute(first, size)` shows whether the results agree.
    """

    def __init__(
        self,
        path: Path,
        record: dict[str, str],
        inputs: Variables,
        chunk: int,
        overwrite: bool,
        seed: int | None,
        recompute: Callable[[int, int], Variables] | None = None,
    ) -> None:
        self._recompute = recompute
        self.path, self.chunk = path, chunk
        self._record, self._inputs, self._overwrite, self._seed = record, inputs, overwrite, seed
        self._count = len(next(iter(inputs.values())).values)
        self._arrays: dict[str, Any] = {}
        self._layout: Variables = {}
        self._writing: Future[None] | None = None
        self.finished: set[int] = set()

    def __enter__(self) -> "Store":
        with contextlib.ExitStack() as stack:
            self._folder: ZarrFolder = stack.enter_context(locked_folder(self.path))
            # Writing overlaps with computing, and Ctrl-C lets the current write finish.
            self._writer = stack.enter_context(ThreadPoolExecutor(1))
            with self._disk():
                self._inspect()
            self._held = stack.pop_all()
        return self

    def __exit__(self, *_: Any) -> None:
        self._held.close()

    def _inspect(self) -> None:
        folder = self._folder
        saved = "record" in folder.attributes and any((self.path / "status").glob("c.*[0-9]"))
        if saved and not self._overwrite:
            self._resume()
            return
        if foreign_files := folder.foreign_files():
            raise InputError(
                f"{self.path} also holds {foreign_files[0]!r}, which is not part of the store. "
                "Move it away, or name another store."
            )
        # Old results are deleted only once there are new ones, so a mistaken call loses nothing.
        if not saved:
            self._begin()

    def _resume(self) -> None:
        folder = self._folder
        try:
            old = dict(json.loads(folder.attributes["record"]))
            self.chunk = int(folder.attributes["chunk"])
        except (ValueError, KeyError, TypeError):
            raise folder.damaged("its record") from None
        changed = {key for key in old | self._record if old.get(key) != self._record.get(key)}
        # Without dates, the unit of time only labels figures.
        serious = changed if "start_date" in old else changed - {"time_unit"}
        if serious and not (serious == {"policy"} and self._recompute):
            raise self._refusal(old)
        folder.remove_partial_files()
        self._arrays = {urllib.parse.unquote(name): folder.open(name) for name in folder.owned}
        outputs = [name for name in self._arrays if name not in (*ROWS, *self._inputs)]
        self._layout = {name: self._read(name, slice(0)) for name in outputs}
        self.finished = set(filter(self._is_intact, range(0, self._count, self.chunk)))
        if changed:
            if serious and not all(map(self._is_reproduced, sorted(self.finished))):
                raise self._refusal(old)
            folder.publish(self._attributes(), map(escape, self._arrays), ())

    def _refusal(self, old: dict[str, str]) -> InputError:
        found = differences(old, self._record, (self._folder.attributes.get("seed"), self._seed))
        return InputError(
            f"{self.path} holds another sweep: {found}. Name another store, "
            "or replace its results with overwrite=True (--overwrite)."
        )

    def _is_reproduced(self, first: int) -> bool:
        """Whether this sweep gives a saved chunk again, to the accuracy of a simulation."""
        assert self._recompute
        for name, new in self._recompute(first, self.chunk).items():
            if new.per_scenario and not new.is_coordinate:
                saved = self._read(name, slice(first, first + self.chunk)).values
                size = np.max(np.abs(saved), where=np.isfinite(saved), initial=0)
                if saved.shape != new.values.shape or not np.allclose(
                    saved, new.values, 0, 1e-6 * size, equal_nan=True
                ):
                    return False
        return True

    def _is_intact(self, first: int) -> bool:
        """Whether every file of a chunk exists, and all but the series pass their checksums."""
        try:
            for name in (name for name, x in self._layout.items() if x.per_scenario):
                array = self._arrays[name]
                file = self._folder.chunk_file(escape(name), array, first // self.chunk)
                if not file.stat().st_size:
                    return False
                if not _is_series(self._layout[name]):
                    array[first : first + self.chunk]
        except (FileNotFoundError, ValueError, RuntimeError):
            return False
        return True

    def _begin(self) -> None:
        """An empty store that shows the scenarios, all unfinished."""
        self._folder.clear()
        floats = np.dtype(self._record["precision"])
        numbers = Variable(ROWS, np.arange(self._count), is_coordinate=True)
        blanks = {"status": np.empty(0, np.int8), "cost": np.empty(0, floats)}
        self._add({"scenario": numbers, **self._inputs}, complete=True)
        self._add({name: Variable(ROWS, blank) for name, blank in blanks.items()}, complete=False)

    def _add(self, outputs: Variables, complete: bool) -> None:
        """Create arrays. Fill those without a scenario axis, or all if they are `complete`."""
        folder, new = self._folder, {n: x for n, x in outputs.items() if n not in self._arrays}
        folder.publish(self._attributes(), map(escape, self._arrays), map(escape, new))
        for name, x in new.items():
            shape = (self._count, *x.values.shape[1:]) if x.per_scenario else x.values.shape
            whole = complete or not x.per_scenario
            about = _FLAGS if name == "status" else {"kind": x.kind} if x.kind else {}
            array = folder.create(
                escape(name),
                x.dims,
                x.values.dtype,
                shape=shape,
                chunks=tuple(max(n, 1) for n in (shape if whole else (self.chunk, *shape[1:]))),
                attributes=about | ({"is_coordinate": 1} if x.is_coordinate else {}),
            )
            if whole and x.values.size:
                folder.write(escape(name), array, 0, x.values)
            self._arrays[name] = array
        folder.publish(self._attributes(), map(escape, self._arrays), ())

    def _attributes(self) -> dict[str, Any]:
        coordinates = [escape(n) for n, x in self._arrays.items() if "is_coordinate" in x.attrs]
        return {
            "epijax_version": __version__,
            "record": json.dumps(self._record, ensure_ascii=False),
            "chunk": self.chunk,
            **({"coordinates": " ".join(coordinates)} if coordinates else {}),
            **({} if self._seed is None else {"seed": self._seed}),
        }

    def put(self, first: int, outputs: Variables) -> None:
        """Save the chunk that begins at row `first`, once the one before it is saved."""
        self._wait()
        self._writing = self._writer.submit(self._save, first, outputs)

    def _wait(self) -> None:
        if self._writing is not None:
            self._writing.result()

    def _save(self, first: int, outputs: Variables) -> None:
        with self._disk():
            if not self._arrays:
                self._begin()
            if not self._layout:
                self._add(outputs, complete=False)
                self._layout = {name: self._read(name, slice(0)) for name in outputs}
            check_same_layout(self._layout, outputs)
            index = first // self.chunk
            # A damaged chunk that is being done again must not count as finished meanwhile.
            self._folder.chunk_file("status", self._arrays["status"], index).unlink(missing_ok=True)
            for name, x in sorted(outputs.items(), key=lambda item: item[0] == "status"):
                if x.per_scenario:
                    self._folder.write(escape(name), self._arrays[name], index, x.values)

    def outputs(self) -> Variables:
        """Wait until all is saved, and read the outputs that do not vary in time."""
        self._wait()
        names = (name for name, x in self._layout.items() if not _is_series(x))
        return {name: self._read(name, slice(None)) for name in names}

    def _read(self, name: str, rows: slice) -> Variable:
        array = self._arrays[name]
        dims = tuple(array.metadata.dimension_names or ())
        try:
            values = np.asarray(array[rows] if dims[:1] == ROWS else array[...])
        except (ValueError, RuntimeError):
            raise self._folder.damaged(name) from None
        return Variable(dims, values, array.attrs.get("kind", ""), "is_coordinate" in array.attrs)

    @contextlib.contextmanager
    def _disk(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot write ({error.strerror or error}). The finished scenarios "
                "are kept: free some space, or move the store, and run the same sweep again."
            ) from None


def _is_series(variable: Variable) -> bool:
    return bool({"time", "step"} & set(variable.dims))
