"""What a model's equations imply, derived by autodiff for any declaration."""

from .geometry import lie_bracket, singular_control

__all__ = ["lie_bracket", "singular_control"]
