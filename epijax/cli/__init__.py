"""The command line, one command to a file.

Commands import JAX and pandas only when they run, so that help and examples appear at once.
"""

from .app import main

__all__ = ["main"]
