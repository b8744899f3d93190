"""Random epidemic problems whose controls have levels, with few enough plans to try them all."""

import functools
import math
from typing import Any

import numpy as np
from numpy.random import Generator

from .enumeration import Rules
from .generate import DRAWS, epidemic, posed, spread

MOST_PLANS, _MOST_INTERVALS = 20_000, 26


def _rules(form: Generator, is_alone: bool) -> Rules:
    count = int(form.integers(2, 5 if is_alone else 4))
    stay = int(form.integers(2, 5)) if form.random() < 0.5 else 1
    switches = int(form.integers(2, 6 if is_alone else 4)) if form.random() < 0.4 else math.inf
    return Rules(range(count), stay=stay, switches=switches)


@functools.cache
def _intervals(rules: tuple[Rules, ...]) -> int:
    """The most for which the plans are few enough."""
    for n in range(1, _MOST_INTERVALS):
        if math.prod(len(own.sequences(n + 1)) for own in rules) > MOST_PLANS:
            return n
    return _MOST_INTERVALS


def random_problem(seed: int) -> dict[str, Any]:
    """A problem as `tomllib` would give it. `DRAWS` consecutive seeds share their equations."""
    form, rng = np.random.default_rng([2, seed // DRAWS]), np.random.default_rng([3, seed])
    document = epidemic(form, rng)
    parameters, controls, time = (document[key] for key in ("parameters", "controls", "time"))
    kept = 2 if form.random() < 0.6 else 1
    for name in form.permutation(list(controls))[kept:].tolist():
        del controls[name]
        parameters[name] = 0.0
    rules = {name: _rules(form, len(controls) == 1) for name in controls}
    time["intervals"] = _intervals(tuple(rules.values()))
    time["horizon"] *= rng.uniform(0.5, 0.8)  # so that more of the few intervals matter
    document = posed(form, rng, document, may_end_early=False)

    length = time["horizon"] / time["intervals"]
    for name, rule in rules.items():
        top = len(rule.levels) - 1
        between = {
            f"{name}_level_{i}": parameters[f"{name}_max"] * (i + rng.uniform(-0.3, 0.3)) / top
            for i in range(1, top)
        }
        parameters |= between
        control = {key: value for key, value in controls[name].items() if key == "start"}
        controls[name] = control = control | {"levels": [0, *between, f"{name}_max"]}
        if rule.stay > 1:
            spare = rng.uniform(0, 0.9) if rng.random() < 0.5 else 0  # often whole intervals
            parameters[f"{name}_stay"] = length * (rule.stay - spare)
            control["min_duration"] = f"{name}_stay"
        if rule.switches < math.inf:
            parameters[f"{name}_switches"] = rule.switches
            control["max_switches"] = f"{name}_switches"
        change = f"({name} - previous({name})) / {name}_max"
        if form.random() < 0.3:
            price = str(form.choice(["abs({})", "({})**2", "max({}, 0)"])).format(change)
            parameters[f"{name}_price"] = parameters[f"effort_{name}_weight"] * spread(rng, 0.1, 2)
            document["cost"]["running"][f"change_{name}"] = f"{name}_price * {price}"
        if top > 1 and form.random() < 0.15:
            path = document.setdefault("constraints", {}).setdefault("path", {})
            path[f"gradual_{name}"] = f"abs({change}) <= {1.65 / top}"
    return document
