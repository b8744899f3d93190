"""What a model's equations imply, derived by autodiff for any declaration."""

from .by_age import age_density, discretisation_error, growth_rate
from .geometry import lie_bracket, singular_control
from .reproduction import reproduction_number
from .steady_states import equilibria

__all__ = [
    "age_density",
    "discretisation_error",
    "equilibria",
    "growth_rate",
    "lie_bracket",
    "reproduction_number",
    "singular_control",
]
