"""`epijax simulate`."""

from typing import TYPE_CHECKING

from ..errors import InputError
from . import options
from .terminal import working

if TYPE_CHECKING:
    from ..results.result import Result


def simulate(
    file: options.File,
    /,
    *,
    control: options.Controls = None,
    report: options.Report = False,
    solver: str = "tsit5",
    steps: int | None = None,
    settings: options.Settings = None,
    out: options.Out = None,
    json: options.Json = False,
) -> int:
    """Run a policy, or no intervention, and report its cost and its limits.

    Args:
        solver: One of tsit5, rk4, dopri8 and stiff.
        steps: A fixed number of steps for each interval. By default, as many as it needs.
    """
    from ..verbs.simulate import simulate as run
    from .report import hand_over

    problem = options.open_problem(file, settings)
    policy = options.policy_from(problem, control)
    folder = options.open_folder(out)
    with working("Simulating"):
        result = run(problem, policy, solver=solver, steps=steps)
    refuse_outside_bounds(result)
    return hand_over(result, folder, json, with_report=report)


def refuse_outside_bounds(result: "Result") -> None:
    """A rule may depend on the state, so only its run can show that it leaves its range."""
    from ..results.messages import outside_bounds

    if notes := outside_bounds(result.problem, result._run):
        raise InputError(
            f"--control: {' '.join(notes)} Keep the expression within the range, with min and "
            "max if need be, or widen the range under [controls]."
        )
