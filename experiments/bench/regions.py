"""Weekly doses for many regions under one national supply, against plain JAX and L-BFGS-B.

python -m experiments.bench.regions [--sizes 10 30 107 300 20x8] [--peer 30 107]

The problem has the shape of Lemaitre et al., "Optimal control of the spatial allocation of COVID-19
vaccines", with synthetic numbers. Each solve runs in a new process with an empty cache, and its
time includes declaring and compiling. "20x8" is 20 regions by 8 ages.
"""

import argparse
import functools
import json
import resource
import subprocess
import sys
import time
from typing import Any, NamedTuple

import numpy as np

RATES = {"EP": 0.22, "PI": 0.1, "PA": 0.4, "IH": 0.25, "IR": 0.07, "AR": 0.14, "HR": 0.07}
WEEKS, SUPPLY, MOST = 13, 0.0012, 0.008


class Country(NamedTuple):
    people: np.ndarray
    contacts: np.ndarray
    exposed: np.ndarray  # shares at time 0
    immune: np.ndarray


def country(regions: int, ages: int = 1) -> Country:
    """People spend 15% of their time away, by a gravity law. Ages mix mostly with their like."""
    random = np.random.default_rng(0)
    people, places = random.lognormal(13, 0.7, regions), random.uniform(0, 1, (regions, 2))
    distances = np.linalg.norm(places[:, None] - places[None], axis=-1)
    attraction = (1 - np.eye(regions)) * people / (0.02 + distances) ** 2
    time_in = 0.85 * np.eye(regions) + 0.15 * attraction / attraction.sum(1)[:, None]
    intensity = random.uniform(0.85, 1.25, regions) / (people @ time_in)
    contacts = np.einsum("ik,k,jk,j->ij", time_in, intensity, time_in, people, optimize=True)
    exposed, immune = random.lognormal(-6.5, 0.7, regions), random.uniform(0.03, 0.25, regions)
    alike = np.exp(-np.abs(np.subtract.outer(range(ages), range(ages))) / 1.5)
    alike *= np.outer(*[np.linspace(1.3, 0.7, ages)] * 2)
    by_age = alike / np.linalg.eigvalsh(alike).max()
    people, exposed, immune = np.repeat([people / ages, exposed, immune], ages, 1)
    return Country(people, np.kron(contacts, by_age), exposed, immune)


def problem(land: Country) -> Any:
    import epijax as ej

    flows = {pair: ej.Flow(*pair, per_capita=rate) for pair, rate in RATES.items()}
    flows["infection"] = ej.Flow("S", "E", flux="0.7 * S * (P + 0.02 * (A + I))")
    flows |= {f"{c}V": ej.Flow(c, "V", per_capita="v / (S + R)") for c in "SR"}
    one = ej.Problem(
        compartments=list("SEPIAHRV"),
        flows=flows,
        parameters={"exposed": 0, "immune": 0, "supply": SUPPLY},
        initial={"S": "1 - exposed - immune", "E": "exposed", "R": "immune"},
        horizon=7 * WEEKS,
        intervals=WEEKS,
        controls={"v": ej.Control(0, MOST)},
        running_costs={"infections": "infection"},
        path_constraints={"stock": "V <= supply * t"},
    )
    return ej.stratify(
        one,
        {f"r{k}": size for k, size in enumerate(land.people)},
        mixing=["infection"],
        contacts=land.contacts,
        symmetrize=False,
        controls=["v"],
        parameters={"exposed": land.exposed, "immune": land.immune},
    )


def by_epijax(land: Country) -> tuple[str, float]:
    import epijax as ej

    ej.configure(cache=False)
    plan = ej.optimize(problem(land))
    return plan.status, float(plan.cost)


def by_lbfgsb(land: Country, is_scaled: bool = True, updates: int = 12) -> tuple[str, float]:
    """RK4 in steps of a day, the supply in its 13 linear constraints, and no check of either.

    It starts from doses in proportion to the people. Scaled, each rate is multiplied by the root of
    its region's share.
    """
    import jax
    import jax.numpy as jnp
    from scipy.optimize import minimize

    jax.config.update("jax_enable_x64", True)
    shares, weeks = land.people / land.people.sum(), np.arange(1, WEEKS + 1)
    scale = np.sqrt(shares) if is_scaled else np.ones(len(shares))

    def field(x: Any, v: Any) -> Any:
        now = dict(zip("SEPIAR", x, strict=False))
        new = 0.7 * now["S"] * (land.contacts @ (now["P"] + 0.02 * (now["A"] + now["I"])))
        now["H"], dosed = x[6], v / (now["S"] + now["R"])
        rates = dict.fromkeys("PIAH", 0.0) | {
            "S": -new - dosed * now["S"],
            "E": new,
            "R": -dosed * now["R"],
        }
        for (source, target), rate in RATES.items():
            rates[source] -= rate * now[source]
            rates[target] += rate * now[source]
        return jnp.stack([*map(rates.get, "SEPIARH"), new])

    def day(x: Any, v: Any) -> Any:
        a = field(x, v)
        b = field(x + a / 2, v)
        c = field(x + b / 2, v)
        return x + (a + 2 * b + 2 * c + field(x + c, v)) / 6, None

    def outcome(scaled: Any) -> Any:
        v, first = scaled.reshape(WEEKS, -1) / scale * MOST, np.zeros((8, len(shares)))
        first[[0, 1, 5]] = 1 - land.exposed - land.immune, land.exposed, land.immune
        last = jax.lax.scan(day, first, jnp.repeat(v, 7, 0))[0]
        return last[-1] @ shares, jnp.cumsum(v @ shares) / (SUPPLY * weeks) - 1

    @jax.jit
    @jax.value_and_grad
    def merit(scaled: Any, y: Any) -> Any:
        cost, c = outcome(scaled)
        return cost + jnp.sum(jnp.maximum(y + 0.1 * c, 0) ** 2) / 0.2

    top, measure = np.tile(scale, WEEKS), jax.jit(outcome)
    x, y, earlier = top * SUPPLY / MOST, np.zeros(WEEKS), np.inf
    settings = {"bounds": np.column_stack([0 * top, top]), "options": {"ftol": 1e-11, "gtol": 1e-9}}
    for _ in range(updates):
        x = minimize(merit, x, (y,), "L-BFGS-B", jac=True, **settings).x
        cost, c = measure(x)
        if c.max() < 1e-4 and abs(cost - earlier) < 1e-5 * cost:
            return "settled", float(cost)
        y, earlier = np.maximum(y + 0.1 * np.asarray(c), 0), cost
    return "stopped", float(cost)


SOLVERS = {
    "epijax": by_epijax,
    "plain": functools.partial(by_lbfgsb, is_scaled=False),
    "scaled": by_lbfgsb,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", nargs="*", default=["10", "30", "107", "300", "20x8"])
    parser.add_argument("--peer", nargs="*", default=["30", "107"])
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        began, (solver, size) = time.perf_counter(), options.one
        found = SOLVERS[solver](country(*map(int, size.split("x"))))
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(json.dumps([*found, time.perf_counter() - began, memory]))
        return
    print(f"{'regions':>8} {'solver':>9} {'status':>9} {'cost':>10} {'s':>6} {'GB':>5}")
    for size in options.sizes:
        for solver in SOLVERS if size in options.peer else ["epijax"]:
            command = [sys.executable, "-m", __spec__.name, "--one", solver, size]
            status, cost, seconds, memory = json.loads(subprocess.check_output(command))
            print(
                f"{size:>8} {solver:>9} {status:>9} {cost:10.7f} {seconds:6.1f} {memory:5.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
