"""Gradients of the cost in every parameter and control: epijax beside Diffrax alone.

python -m experiments.bench.gradients [--quick] [--peers ...] [--batches ...]
"""

import functools
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import jax

import epijax as ej

from . import svir
from .cases import COST_TARGET
from .diffrax_loop import at_once, by_interval, in_blocks, whole
from .race import Contender, Prepare, print_ratios, print_times, race
from .report import checked, command_line, read_options, say, setting, table
from .simulation import EPIJAX
from .svir import CASE, PARAMETERS, PLAN, Slopes, parameter_table

GRADIENT_TARGET = 1e-4
_CHECKED = 16
PEERS = {
    "diffrax": ("Diffrax, plain", at_once, whole),
    "diffrax-tuned": ("Diffrax, tuned", in_blocks, by_interval),
}


def simulated(options: dict[str, Any]) -> Callable[..., Any]:
    problem = ej.load(CASE.path)

    def run(p: jax.Array, plan: jax.Array) -> Any:
        values = dict(zip(PARAMETERS, p, strict=True))
        return ej.simulate(problem.replace(**values), {"u": plan}, **options)

    return run


def differentiated(
    over_rows: Callable[..., Any], run: Callable[..., Any], stack: ExitStack
) -> Prepare:
    def one(p: jax.Array, plan: jax.Array) -> Slopes:
        cost, slopes = jax.value_and_grad(lambda *x: run(*x).cost, argnums=(0, 1))(p, plan)
        return Slopes(cost, *slopes)

    many = over_rows(one)
    return lambda columns: functools.partial(many, parameter_table(columns), PLAN)


def contenders(peers: list[str]) -> dict[str, Contender]:
    setups = [(name, at_once, simulated(options)) for name, options in EPIJAX.items()]
    setups += [PEERS[peer] for peer in peers]
    return {name: Contender(functools.partial(differentiated, *how)) for name, *how in setups}


def main() -> None:
    options = read_options(command_line(__doc__, PEERS, [1, 100, 10_000, 16_384]))
    ej.configure(cache=False)
    say("## Gradients")
    say(setting("scipy"))
    columns = CASE.scenarios(options.batches[-1])
    reference = svir.reference_slopes(parameter_table(columns)[:_CHECKED])
    say(
        f"{CASE.describe()}. Each scenario gets its cost, and the gradient in {len(PARAMETERS)} "
        f"parameters and {len(PLAN)} controls, from `jit(vmap(value_and_grad(...)))`. Diffrax is "
        "set up as for simulation, with its default adjoint. Times are for a whole batch, and "
        f"medians of up to {options.repeats} turns. Errors are the worst of {len(reference.cost)} "
        "scenarios, against complex steps through SciPy's DOP853, as a share of the largest "
        f"entry; the targets are {COST_TARGET:g} for the cost and {GRADIENT_TARGET:g} for the rest."
    )
    with ExitStack() as stack:
        entries = race(contenders(options.peers), columns, options.batches, options.repeats, stack)
    print_times(entries, options.batches)
    print_ratios(entries, options.batches)
    targets = (COST_TARGET, GRADIENT_TARGET, GRADIENT_TARGET)
    table(
        ["Relative error", "Cost", "In the parameters", "In the controls"],
        [
            [name, *map(checked, svir.errors(entry.result, reference), targets)]
            for name, entry in entries.items()
        ],
    )


if __name__ == "__main__":
    main()
