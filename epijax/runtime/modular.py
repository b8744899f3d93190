"""`Modular`: a model whose methods are compiled apart from the solver that calls them."""

import abc
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])


class Modular(abc.ABC):
    """As a static argument of a fused function, it shows only its `sizes` and its subroutines.

    So that function is traced and compiled once for all models of the same sizes.
    """

    @property
    @abc.abstractmethod
    def sizes(self) -> Hashable:
        """All that a caller may know without calling a subroutine."""


def subroutine(method: F) -> F:
    """Mark a method of arrays. It is traced once, however often it is called."""
    return cast(F, jax.jit(method, static_argnums=0))
