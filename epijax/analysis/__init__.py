"""What a model's equations imply, derived by autodiff for any declaration."""

from .geometry import lie_bracket, singular_control
from .reproduction import reproduction_number
from .steady_states import equilibria

__all__ = ["equilibria", "lie_bracket", "reproduction_number", "singular_control"]
