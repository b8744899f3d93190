"""What a model's equations imply, derived by autodiff for any declaration.

reproduction      R0, R(t) and the growth rate, from the next two modules
next_generation   the disease-free state and the next-generation matrix, without ages
renewal           the same with an age of infection, and every growth rate
outbreak          the probability of a major outbreak, from the next module
branching         the branching process of the flows, while few are infected
age_distribution  the density over age, and the error of the age grid
steady_states     equilibria and their stability
singular_arcs     Lie brackets and singular controls
"""

from .age_distribution import age_density, discretisation_error
from .outbreak import outbreak_probability
from .reproduction import growth_rate, reproduction_number
from .singular_arcs import lie_bracket, singular_control
from .steady_states import equilibria

__all__ = [
    "age_density",
    "discretisation_error",
    "equilibria",
    "growth_rate",
    "lie_bracket",
    "outbreak_probability",
    "reproduction_number",
    "singular_control",
]
