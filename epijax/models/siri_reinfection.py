"""SIRI with protection and vaccination."""

from typing import Any

from ..declaration.problem import Problem
from ..errors import InputError
from ..files.problem_file import load
from ..files.shipped import find_shipped


def siri(case: int = 1, **parameters: Any) -> Problem:
    """Choose the exposure u_P_min <= u_P <= 1 and the vaccination rate 0 <= u_V <= u_V_max.

        S' = -beta u_P S I - u_V S
        I' = u_P (beta S + beta_hat R) I - gamma I,   R = 1 - S - I
        cost = ∫ c_P (1 - u_P) (S + R) + c_V u_V S + c_I I dt

    After Maitra, Hota, Gupta and Hero, "Optimal protection and vaccination against epidemics with
    reinfection risk". `siri_theory` has its closed forms.

        plan = optimize(siri(2, c_P=1))

    Args:
        case: The row of the paper's Table 1. Infection weakens immunity in cases 1 and 2, and
            gives some in case 3. Protection is costly in case 1.
        parameters: Other values for any parameter above, `horizon` or `intervals`.
    """
    if case not in (1, 2, 3):
        raise InputError(f"case: expected 1, 2 or 3, not {case!r}.")
    return load(find_shipped(f"siri_case{int(case)}")).replace(**parameters)
