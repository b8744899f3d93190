"""Choose a command, and turn whatever ends it into an exit code."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from cyclopts import App, CycloptsError, Parameter, UnusedCliTokensError

from ..errors import InputError
from ..version import __version__
from .data import data
from .example import example
from .fit import fit
from .optimize import optimize
from .show import show
from .simulate import simulate
from .sweep import sweep
from .terminal import complain
from .tune import tune
from .value import value

_COMMANDS: list[Callable[..., int]] = [
    simulate,
    optimize,
    sweep,
    tune,
    fit,
    value,
    show,
    data,
    example,
]
_BAD_INPUT = 2
# As a shell reports a program that SIGINT or SIGPIPE has ended.
_INTERRUPTED = 130
_BROKEN_PIPE = 141


def _app() -> App:
    app = App(
        name="epijax",
        help="Simulate epidemics and find optimal policies. Start with: epijax example",
        version=__version__,
        help_format="plaintext",
        default_parameter=Parameter(negative=()),
    )
    for order, command in enumerate(_COMMANDS):
        app.command(command, sort_key=order)
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 for success, 1 if some result is not good, and 2 for bad input."""
    if arguments is None:  # run from a shell, and not from another Python program
        # Importing JAX and tracing make many objects and little garbage, so collect rarely.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            code = _run(sys.argv[1:] if arguments is None else list(arguments))
        sys.stdout.flush()
    except InputError as error:
        complain(f"error: {error}")
        return _BAD_INPUT
    except KeyboardInterrupt:
        complain("Interrupted.")
        return _INTERRUPTED
    except BrokenPipeError:
        _drop_output()
        return _BROKEN_PIPE
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        complain("error: out of memory. Use fewer scenarios or fewer intervals.")
        return 1
    except OSError as error:
        complain(f"error: {error}")
        _drop_output()
        return 1
    return code


def _run(arguments: list[str]) -> int:
    try:
        command, bound, _ = _app().parse_args(arguments, print_error=False, exit_on_error=False)
    except CycloptsError as error:
        stray = isinstance(error, UnusedCliTokensError)
        hint = " Repeat a flag for each value, and quote a value with spaces." if stray else ""
        raise InputError(f"{str(error).strip()}{hint} For the options, add --help.") from None
    return command(*bound.args, **bound.kwargs) or 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    complain(f"warning: {message}")


def _drop_output() -> None:
    """Python flushes stdout once more as it exits, and must not fail again."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
