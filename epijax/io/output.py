"""Write tables and figures into a folder, without harming what is already there."""

import contextlib
import hashlib
import io
import itertools
import json
import os
import re
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..atomic import write_atomically
from ..errors import InputError
from ..tables.text import PathLike

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# Dots per inch, which in a vector format only heat maps have, and the metadata to leave out.
_FORMATS: dict[str, tuple[int, dict[str, Any]]] = {
    "png": (200, {}),
    "svg": (300, {"Date": None}),
    "pdf": (300, {"CreationDate": None}),
}
_RECORD = ".epijax-files.json"
# A spreadsheet that splits on semicolons or tabs starts a new cell after those, too.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")


class OutputFolder:
    """A folder for results. Making one checks that it can be written to.

    It replaces only files that it wrote earlier and that nobody has changed since, which it knows
    from a hidden record of checksums. Where another file has the name, it adds a number.
    """

    def __init__(self, path: PathLike, figure_format: str = "png") -> None:
        self._format = figure_format
        self.path = Path(os.path.expanduser(path))
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path).close()
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(
                f"{path}: cannot write results there ({cause}). Choose another folder."
            ) from None
        self._checksums = self._read_record()
        self.written: list[Path] = []

    def table(self, stem: str, table: "pd.DataFrame") -> None:
        """Save `table` as CSV."""
        self._save(stem, ".csv", to_csv(table).encode())

    def document(self, stem: str, text: str) -> None:
        """Save JSON."""
        self._save(stem, ".json", text.encode())

    def figure(self, stem: str, figure: "Figure") -> None:
        """Save `figure` in the folder's format."""
        import matplotlib

        image = io.BytesIO()
        # Journals refuse Type 3 fonts. Without a date or a random salt, a rerun changes no byte.
        with matplotlib.rc_context({"pdf.fonttype": 42, "svg.hashsalt": "epijax"}):
            dpi, metadata = _FORMATS[self._format]
            figure.savefig(image, format=self._format, dpi=dpi, metadata=metadata)
        self._save(stem, f".{self._format}", image.getvalue())

    def _save(self, stem: str, suffix: str, content: bytes) -> None:
        stem = re.sub(r"[^\w-]", "_", stem)[:60]  # it may hold a user's name for something
        endings = itertools.chain([""], (f"-{k}" for k in itertools.count(2)))
        paths = (self.path / f"{stem}{ending}{suffix}" for ending in endings)
        try:
            path = next(filter(self._is_free, paths))
            write_atomically(path, content)
            self._checksums[path.name] = hashlib.sha256(content).hexdigest()
            write_atomically(self.path / _RECORD, json.dumps(self._checksums, indent=1).encode())
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot write {stem}{suffix} ({error.strerror}). "
                "Make room, or choose another folder."
            ) from None
        self.written.append(path)

    def _is_free(self, path: Path) -> bool:
        if not os.path.lexists(path):
            return True
        if path in self.written or path.name not in self._checksums or not path.is_file():
            return False
        return hashlib.sha256(path.read_bytes()).hexdigest() == self._checksums[path.name]

    def _read_record(self) -> dict[str, Any]:
        with contextlib.suppress(OSError, ValueError):
            if isinstance(record := json.loads((self.path / _RECORD).read_bytes()), dict):
                return record
        return {}


def to_csv(table: "pd.DataFrame") -> str:
    """CSV in which no text is a formula to a spreadsheet. Only a named index is kept."""
    if any(table.index.names):
        table = table.reset_index(allow_duplicates=True)
    table = table.apply(lambda c: c if c.dtype.kind in "biuf" else c.map(_as_text))
    return table.rename(columns=_as_text).to_csv(index=False, lineterminator="\n")


def _as_text(cell: Any) -> Any:
    return _FORMULA_START.sub(r"\1'", cell) if isinstance(cell, str) else cell
