"""Progress lines for a long solve, and Ctrl-C as a request to stop with the best plan so far."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

# A shorter solve is silent, and Ctrl-C ends it as it ends anything, so a loop of them can be left.
_LONG_SECONDS = 5.0


class Watch:
    """What the solvers and the user tell each other during one `optimize`."""

    def __init__(self) -> None:
        self.state = "compiling, and solving from the first start"
        self.is_interrupted = False
        self._began = time.monotonic()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def report(self, state: str) -> None:
        self.state = state

    def interrupt(self, *_: Any) -> None:
        if self.is_interrupted or self.seconds < _LONG_SECONDS:
            raise KeyboardInterrupt
        self.is_interrupted = True
        print("Stopping with the best plan so far. Ctrl-C again gives it up.", file=sys.stderr)


# Signals reach the main thread alone, so one watch serves the process.
_active: list[Watch] = []


def current_watch() -> Watch:
    return _active[-1] if _active else Watch()


@contextlib.contextmanager
def watched(progress: bool | None) -> Iterator[Watch]:
    """A handler of Ctrl-C that the user has installed stays in place."""
    watch, finished = Watch(), threading.Event()
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            _active.append(watch)
            stack.callback(_active.pop)
            if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                stack.callback(
                    signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, watch.interrupt)
                )
        if _is_interactive() if progress is None else progress:
            threading.Thread(target=_print_lines, args=(watch, finished), daemon=True).start()
            stack.callback(finished.set)
        yield watch


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _print_lines(watch: Watch, finished: threading.Event) -> None:
    while not finished.wait(_LONG_SECONDS):
        print(f"optimize, {watch.seconds:.0f} s: {watch.state}", file=sys.stderr)
