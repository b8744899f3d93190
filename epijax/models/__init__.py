"""Published models. Each is an ordinary problem file, which `epijax example` prints.

No module here may share a name with a function: the function would hide it.
"""

from .sir import sir_icu
from .svir_distancing import svir

__all__ = ["sir_icu", "svir"]
