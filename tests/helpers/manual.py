"""Follow a page of the manual as a reader would, block by block, in the working folder.

A ```python block runs in the page's one namespace, and each command of a ```sh block must exit
with 0. A ```toml block must parse, and must load if it declares a model. A block becomes a file
if the paragraph before it says "Save this as `NAME`". A ```text block is only for reading.
"""

import contextlib
import logging
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import tomllib
import types
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from markdown_it import MarkdownIt

import epijax as ej
from epijax.cli import main
from tests.helpers.paths import ROOT
from tests.helpers.stand_ins import STAND_INS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FOR_READING = {"text", "math", "mermaid"}
DASK_PORT = "8786"


class Block(NamedTuple):
    language: str
    text: str
    line: int
    file: str | None


def blocks(page):
    found, before = [], ""
    for token in MarkdownIt().parse(page.read_text("utf-8")):
        if token.type in ("fence", "code_block"):
            named = re.search(r"[Ss]ave\s+this\s+as\s+`([^`]+)`", before)
            language = token.info.partition(" ")[0]
            found.append(Block(language, token.content, token.map[0] + 1, named and named[1]))
            before = ""
        elif token.type == "inline":
            before = token.content
    return found


def follow(page):
    """Run the page, and return the names that its Python defined."""
    module, logger = types.ModuleType("page"), logging.getLogger("epijax")
    with contextlib.ExitStack() as stack:
        sys.modules["page"] = module
        stack.callback(sys.modules.pop, "page")
        stack.callback(logger.setLevel, logger.level)
        stack.enter_context(mock.patch.object(logging.root, "handlers", logging.root.handlers[:]))
        stack.callback(ej.configure)
        shell = Shell(stack)
        for block in blocks(page):
            print(f"--- {page.name}:{block.line}")
            try:
                _run(block, page, vars(module), shell)
            except Exception as error:
                error.add_note(f"in the block at {page}:{block.line}")
                raise
    return vars(module)


def _run(block, page, names, shell):
    if block.file:
        Path(block.file).write_text(block.text, "utf-8")
    if block.language == "python":
        # The blank lines give a traceback the page's own line numbers.
        exec(compile("\n" * block.line + block.text, str(page), "exec"), names)
    elif block.language == "sh":
        for command in block.text.replace("\\\n", "").splitlines():
            shell.run(command)
    elif block.language == "toml":
        if {"compartments", "builtin"} & set(tomllib.loads(block.text).get("model", ())):
            (path := Path(block.file or "unnamed.toml")).write_text(block.text, "utf-8")
            ej.load(path)
    elif block.language == "csv":
        assert block.file, "Nothing reads this table. Write before it: Save this as `NAME`."
    else:
        assert block.language in FOR_READING, f"No test runs the language {block.language!r}."


class Shell:
    """Runs commands with `sh`, except that a plain `epijax` command saves the import of JAX."""

    def __init__(self, stack):
        self.stack = stack
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self.environment = os.environ | {"PATH": path, "PYTHONPATH": str(ROOT)}
        # Dask's usual port may belong to a cluster that is not ours.
        with socket.create_server(("127.0.0.1", 0)) as server:
            self.port = str(server.getsockname()[1])

    def run(self, command):
        command = re.sub(rf"(?<=:){DASK_PORT}\b|(?<=--port ){DASK_PORT}\b", self.port, command)
        if not (words := shlex.split(command, comments=True)):
            return
        print(f"$ {command}")
        unquoted = re.sub(r"'[^']*'|\"[^\"$`]*\"|\s#.*", "", command)
        stand_in = next((f for start, f in STAND_INS.items() if _begins(words, start)), None)
        if stand_in:
            code = stand_in(words)
        elif words[-1] == "&":
            return self._start(shlex.join(words[:-1]))
        elif re.fullmatch(r"epijax [\w\s=:,./-]*(> [\w./-]+\s*)?", unquoted):
            code = _epijax(words[1:])
        else:
            code = subprocess.run(["sh", "-ec", command], env=self.environment).returncode
        assert not code, f"`{command}` exited with {code}."

    def _start(self, command):
        job = subprocess.Popen(
            ["sh", "-c", f"exec {command}"], env=self.environment, start_new_session=True
        )
        self.stack.callback(_stop, job, command)


def _begins(words, start):
    return words[: len(start.split())] == start.split()


def _stop(job, command):
    assert job.poll() is None, f"`{command}` exited with {job.returncode}."
    os.killpg(job.pid, signal.SIGKILL)
    job.wait()


def _epijax(arguments):
    with contextlib.ExitStack() as stack:
        stack.callback(ej.configure)  # --float32 must not outlast its command
        if arguments[-2:-1] == [">"]:
            file = stack.enter_context(open(arguments[-1], "w", encoding="utf-8"))
            stack.enter_context(contextlib.redirect_stdout(file))
            arguments = arguments[:-2]
        return main(arguments)
