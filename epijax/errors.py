"""The one exception that epijax raises for bad input."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The input cannot be used. The message gives the key, the cause and the remedy."""


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that points from a name we do not know to those we do."""
    choices = list(known)
    by_folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    if close:
        return f"Did you mean {by_folded[close[0]]!r}?"
    return f"Choose from: {', '.join(choices)}." if choices else "None is declared."
