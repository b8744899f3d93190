"""SVIR with social distancing."""

from typing import Any, Literal, get_args

from ..declaration.problem import Problem
from ..errors import InputError, suggest
from ..files.problem_file import load
from ..files.shipped import find_shipped

SocialCost = Literal["quadratic", "exponential", "linear"]


def svir(cost: SocialCost = "quadratic", endemic: bool = False, **parameters: Any) -> Problem:
    """Distance by 0 <= u <= 1 while a vaccine is rolled out. With beta = beta0 (1 - u):

        S' = mu - beta S I - (alpha + mu) S
        V' = alpha S - epsilon beta V I - (gamma1 + mu) V
        I' = beta (S + epsilon V) I - (gamma + mu) I
        cost = ∫ c(u) + c1 I + c2 alpha S dt

    After Ramponi and Tessitore, "The economic cost of social distancing during a pandemic: an
    optimal control approach in the SVIR model". `svir_theory` has its closed forms.

        plan = optimize(svir("linear", a=0.1))

    Args:
        cost: The social cost c(u): `b` u², exp(`k` u) - 1, or `a` u.
        endemic: Add births and deaths, over a longer horizon.
        parameters: Other values for any parameter above, `horizon` or `intervals`.
    """
    if cost not in get_args(SocialCost):
        raise InputError(f"cost: {cost!r} is unknown. {suggest(cost, get_args(SocialCost))}")
    problem = load(find_shipped(f"svir_{cost}"))
    if endemic:
        case = load(find_shipped("svir_endemic"))
        problem = problem.replace(
            mu=case.parameters["mu"], horizon=case.horizon, intervals=case.intervals
        )
    return problem.replace(**parameters)
