"""Published models, and the exact theory of each.

A model is an ordinary problem file, which `epijax example` prints. Its theory is a namespace of
functions that take the problem.

No module here may share a name with a function: the function would hide it.
"""

from . import sir_theory, siri_theory, svir_theory
from .sir import sir_icu
from .siri_reinfection import siri
from .svir_distancing import svir

__all__ = ["sir_icu", "sir_theory", "siri", "siri_theory", "svir", "svir_theory"]
