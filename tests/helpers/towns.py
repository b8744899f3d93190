"""An SIR in head counts, and its events as the master equation takes them."""

import epijax as ej

CONTACT = "beta * (1 - u) * S * I / N"


def town(people=1000, infected=1, flux=CONTACT, flows=None, parameters=None, **parts):
    recovery = ej.Flow("I", "R", per_capita="gamma")
    usual = {"horizon": 100, "intervals": 100, "running_costs": {"cases": "infection"}}
    return ej.Problem(
        compartments=parts.pop("compartments", ["S", "I", "R"]),
        flows={"infection": ej.Flow("S", "I", flux=flux), "recovery": recovery, **(flows or {})},
        initial={"S": "N - I0", "I": "I0"},
        parameters={"beta": 0.5, "gamma": 0.25, "N": people, "I0": infected, **(parameters or {})},
        controls={"u": ej.Control(min=0, max=0.9)},
        **usual | parts,
    )


def sir_events(people, factor=lambda t, x: 1.0):
    return [
        ((-1, 1, 0), lambda t, x: 0.5 * factor(t, x) * x[0] * x[1] / people),
        ((0, -1, 1), lambda t, x: 0.25 * x[1]),
    ]
