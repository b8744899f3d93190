"""A short way to declare a model by its flows."""

import epijax as ej


def declare(flows, initial, **parameters):
    """A problem from lines of `source > target: flux`. The flows are named f0, f1 and so on."""
    named = {}
    for k, line in enumerate(flows):
        ends, flux = line.split(":")
        named[f"f{k}"] = ej.Flow(
            *(end.strip() or None for end in ends.split(">")), flux=flux.strip()
        )
    names = dict.fromkeys(c for flow in named.values() for c in (flow.source, flow.target) if c)
    return ej.Problem(
        compartments=list(names), flows=named, initial=initial, parameters=parameters, horizon=50
    )
