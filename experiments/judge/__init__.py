"""An independent judge of epijax, on CasADi, IPOPT and SciPy. It must never import epijax."""

from .ipopt import Ipopt, Plan
from .replaying import Replay, replay
from .search import best_known

__all__ = ["Ipopt", "Plan", "Replay", "best_known", "replay"]
