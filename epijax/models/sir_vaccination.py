"""SIR with a price on each infection and each vaccination."""

from typing import Any

from ..declaration.problem import Problem
from ..files.problem_file import load
from ..files.shipped import find_shipped


def sir_value(**parameters: Any) -> Problem:
    """Vaccinate 0 <= u <= u_max people per unit of time while S >= 0, at the least cost.

        S' = -beta S I - u,   I' = beta S I - gamma I,   cost = ∫ r_I beta S I + r_V u dt

    After Laguzet and Turinici, "Globally optimal vaccination policies in the SIR model". The start
    is (S0, I0). `sir_value_theory` has the global optimum from every state.

        plan = optimize(sir_value(r_V=1.4), start={"u": "u_max * (t < 0.004)"})

    Args:
        parameters: Other values for any parameter above, `horizon` or `intervals`.
    """
    return load(find_shipped("sir_value")).replace(**parameters)
