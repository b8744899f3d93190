"""The last release beside this checkout, each in a process of its own, with the same libraries."""

import compileall
import io
import os
import subprocess
import tarfile
import tempfile
from contextlib import ExitStack
from pathlib import Path

from .report import Missing

ROOT = Path(__file__).parents[2]
LAST_RELEASE = "d8697db"
NOW, BEFORE = "This checkout", "Release 1"


def environments(stack: ExitStack) -> dict[str, dict[str, str]]:
    """For each version, the variables under which `python -P` imports it as `epijax`."""
    command = ["git", "-C", ROOT, "archive", LAST_RELEASE, "epijax", "configs"]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        raise Missing(f"git cannot find the last release, {LAST_RELEASE}, in this folder's history")
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    for own in (folder, ROOT):  # or a first command would include Python's own compiling
        compileall.compile_dir(Path(own, "epijax"), quiet=1)
    # JAX's own cache would be used in place of the one that a benchmark chooses.
    usual = {name: text for name, text in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    paths = {NOW: str(ROOT), BEFORE: os.pathsep.join([folder, str(ROOT)])}
    return {name: usual | {"PYTHONPATH": path} for name, path in paths.items()}
