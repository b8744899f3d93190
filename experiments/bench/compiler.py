"""Build C for this very processor."""

import os
import shutil
import subprocess
from pathlib import Path

from .report import Missing


def compiler() -> str:
    name = os.environ.get("CC", "gcc")
    if (found := shutil.which(name)) is None:
        raise Missing(f"there is no C compiler called {name}. Install it, or name one in CC")
    return found


def shared_library(source: Path, folder: Path, *flags: str) -> Path:
    library = folder / f"{source.stem}.so"
    command = [compiler(), "-O3", "-march=native", "-shared", "-fPIC", *flags]
    run = subprocess.run([*command, source, "-o", library, "-lm"], capture_output=True, text=True)
    if run.returncode:
        raise Missing(f"{command[0]} could not build {source.name}: {run.stderr.strip()[-200:]}")
    return library
