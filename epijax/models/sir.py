"""SIR with vaccination under a cap on prevalence."""

from typing import Any

from ..declaration.problem import Problem
from ..files.problem_file import load
from ..files.shipped import find_shipped


def sir_icu(**parameters: Any) -> Problem:
    """Vaccinate at a rate 0 <= v <= v_max so that I <= cap, at the least cost.

        S' = -beta S I - v S,   I' = beta S I - gamma I,   cost = ∫ lambda_v v + lambda_i I dt

    After Della Rossa, Freddi and Goreac, "Optimality of vaccination for an SIR epidemic with an
    ICU constraint". The start is (S0, I0). `sir_theory` has the exact solution.

        plan = optimize(sir_icu(lambda_i=0.17))

    Args:
        parameters: Other values for any parameter above, `horizon` or `intervals`.
    """
    return load(find_shipped("sir_icu")).replace(**parameters)
