"""How a simulation or an optimisation ended."""

import enum


class Status(enum.IntEnum):
    """Codes that travel through compiled code. Users see their names in lower case."""

    OK = 0
    OPTIMAL = 1
    INFEASIBLE = 2
    NOT_CONVERGED = 3
    INACCURATE = 4
    INVALID = 5
