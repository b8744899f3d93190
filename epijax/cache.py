"""The cache of compiled code on disk. Each entry has a checksum, and the folder a size limit."""

import contextlib
import hashlib
import os
from pathlib import Path

from .atomic import write_atomically

_CHECKSUM = hashlib.sha256().digest_size


class DiskCache:
    """Bytes by name. A damaged entry counts as missing, and no fault of the disk is an error.

    Without a folder it keeps nothing. Beyond `limit` bytes, the entries longest unused go.
    """

    def __init__(self, folder: Path | None = None, limit: int = 0) -> None:
        self._path, self._limit = folder, limit  # JAX reads `_path`
        self._unchecked = limit  # bytes written since the folder was last measured

    def get(self, name: str) -> bytes | None:
        if self._path is None:
            return None
        try:
            stored = (file := _file(self._path, name)).read_bytes()
        except OSError:
            return None
        if stored[:_CHECKSUM] != _checksum(name, stored[_CHECKSUM:]):
            return None
        with contextlib.suppress(OSError):
            file.touch()
        return stored[_CHECKSUM:]

    def put(self, name: str, content: bytes) -> None:
        if self._path is None or len(content) > self._limit / 2:
            return
        with contextlib.suppress(OSError):
            self._path.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_atomically(_file(self._path, name), _checksum(name, content) + content)
            self._unchecked += _CHECKSUM + len(content)
            if self._unchecked > self._limit / 10:
                self._unchecked = 0
                _shrink(self._path, 0.9 * self._limit)


def _file(folder: Path, name: str) -> Path:
    return folder / f"{hashlib.sha256(name.encode()).hexdigest()}.bin"


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _shrink(folder: Path, room: float) -> None:
    entries: list[tuple[os.stat_result, Path]] = []
    for file in folder.glob("*.bin"):
        with contextlib.suppress(FileNotFoundError):  # another process may be at it too
            entries.append((file.stat(), file))
    for status, file in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (room := room - status.st_size) < 0:
            file.unlink(missing_ok=True)


_current = DiskCache()


def disk_cache() -> DiskCache:
    """The cache that `configure` chose."""
    return _current


def use_disk_cache(cache: DiskCache) -> None:
    global _current
    _current = cache
