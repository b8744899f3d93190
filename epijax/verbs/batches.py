"""The checks of the verbs that drive many solves or runs from Python."""

from collections.abc import Sequence
from typing import Any

from ..configuration import is_staging, is_traced
from ..errors import InputError
from .simulate import check_problem


def check_batch(verb: str, problems: Sequence[Any], block: Any) -> None:
    for problem in problems:
        if is_traced(check_problem(problem)) or is_staging():
            raise InputError(f"{verb} cannot be traced. Call it outside jit, vmap and grad.")
        if getattr(problem.horizon, "ndim", 0):
            raise InputError("this problem has many scenarios. Pick one, as in plans[0].problem.")
    if block is not None and (not isinstance(block, int) or block < 1):
        raise InputError(f"block: expected a whole number of 1 or more, not {block!r}.")
