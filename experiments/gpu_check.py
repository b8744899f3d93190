"""Compile sweeps for an A100 that is not there, and count launches, waits for the host and memory.

python -m experiments.gpu_check [--float32] [FILE ...]

It needs JAX's CUDA plugin, which `make gpu-check` installs. Nothing is run on a GPU. The exit code
is 1 if the host waits inside a loop over a mesh or over fixed steps, or if a block is too large.
"""

import argparse
import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import epijax as ej
from epijax.ipm.large import is_large
from epijax.ipm.solve import solve_fused
from epijax.ipm.transcription import Transcription
from epijax.runtime import fused, memory
from epijax.simulation.batch import _simulate_each

from . import hlo
from .bench.cases import CASES, CONFIGS
from .bench.report import figure, progress, say, table

# From NVIDIA's data sheet and the CUDA guide's table for compute capability 8.0.
BANDWIDTH, A100_BYTES = 2_039_000_000_000, 80 * 2**30
A100 = f"""
platform_name: "CUDA"
device_description_str: "A100 80GB"
dnn_version_info {{ major: 9 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 8 }}
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  device_memory_size: {A100_BYTES}  memory_bandwidth: {BANDWIDTH}  l2_cache_size: {40 * 2**20}
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: {48 * 2**10}  shared_memory_per_block_optin: {163 * 2**10}
  shared_memory_per_core: {164 * 2**10}
  block_dim_limit_x: {2**31 - 1}  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}}
"""
SMALL_CARD, RESERVED = 12 * 10**9, 0.75  # JAX takes this share of a card
LARGE_SWEEP, OUTGROWN = 65536, 8
# The assumptions of the estimate.
LAUNCH, WAIT, TO_HOST, EFFICIENCY = 3e-6, 15e-6, 10e9, 0.5
TRIALS, OTHER_TURNS = 3, 2


class Block(NamedTuple):
    """The program for one block of a sweep."""

    size: int
    program: hlo.Loop
    bytes: int
    transferred: int


class _Caught(Exception):
    """Carries the arguments of a call that is not to be made."""


def _catch(*arguments: Any, **options: Any) -> None:
    raise _Caught(arguments, options)


def arguments_of(owner: Any, name: str, job: Callable[[], Any]) -> tuple[tuple, dict]:
    """What `job` first passes to `owner.name`."""
    with mock.patch.object(owner, name, _catch):
        try:
            job()
        except _Caught as caught:
            return caught.args
    raise RuntimeError(f"{name} was never called")


@contextlib.contextmanager
def as_on_a_card(card_bytes: int) -> Iterator[None]:
    """Make epijax choose its loops and blocks as for a GPU with this much memory."""
    jax.clear_caches()
    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(memory, "device_bytes", lambda: int(RESERVED * card_bytes)),
    ):
        yield
    jax.clear_caches()


def compile_block(function: fused.Fused, arguments: tuple, options: dict) -> Block:
    """Compile the first block of `function.map(*arguments, **options)`."""
    call = arguments_of(function, "_block_by_xla", lambda: function.map(*arguments, **options))
    (static, *arrays), _ = call
    cards = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1")
    card = jax.sharding.SingleDeviceSharding(cards.devices[0])
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype, sharding=card), arrays
    )
    built = jax.jit(function._over_rows, static_argnums=0).lower(static, *shapes).compile()
    used = built.memory_analysis()
    moved = used.argument_size_in_bytes + used.output_size_in_bytes
    size = len(jax.tree.leaves(arrays[-1])[0])
    return Block(size, hlo.read(built.as_text()), moved + used.temp_size_in_bytes, moved)


def sweep_call(verb: Any, problem: Any, count: int, **options: Any) -> tuple[Any, tuple, dict]:
    """The compiled function of a sweep, and its arguments. The values do not matter."""
    function = solve_fused if verb is ej.optimize else _simulate_each
    columns = {"horizon": np.full(count, problem.horizon)}
    options |= {"starts": 1} if verb is ej.optimize else {}
    job = lambda: ej.sweep(verb, problem, columns, progress=False, **options)  # noqa: E731
    return function, *arguments_of(function, "map", job)


class Tally(NamedTuple):
    launches: float
    waits: float
    seconds: float


def tally(loop: hlo.Loop, turns: dict[str, float]) -> Tally:
    """The totals for a loop, given the `turns` of those whose length depends on the numbers."""
    waits = loop.length is None
    busy = sum(max(LAUNCH, moved / (EFFICIENCY * BANDWIDTH)) for moved in loop.kernels)
    own = Tally(len(loop.kernels), waits, busy + waits * WAIT)
    once = np.sum([own, *(tally(inner, turns) for inner in loop.inner)], axis=0)
    count = turns.get(loop.name, OTHER_TURNS) if waits else loop.length
    return Tally(*(count * once + np.array([0, 1, WAIT]) * (waits and loop.name != "branch")))


def check_problem(problem: Any) -> tuple[list[list[str]], bool]:
    """The rows of the table for one problem, and whether they pass."""
    rows, passed = [], True

    def add(work: str, block: Block, loops: list[hlo.Loop], steps: list, must: bool) -> None:
        nonlocal passed
        waits = sum(loop.places_that_wait for loop in loops)
        good = block.bytes <= RESERVED * SMALL_CARD and not (must and (waits or not steps))
        passed &= good
        launches = sum(tally(loop, {}).launches / loop.length for loop in steps if loop.length)
        cells = [f"{block.size:,}", f"{block.bytes / 1e9:.2f}", f"{launches:.0f}", str(waits)]
        rows.append([work, *cells, "yes" if good else "**no**"])
        progress(" | ".join(rows[-1]))

    for work, options in {"RK4": {"solver": "rk4", "steps": 1}, "adaptive": {}}.items():
        block = compile_block(*sweep_call(ej.simulate, problem, LARGE_SWEEP, **options))
        fixed = bool(options) and not problem.model.has_switches
        over_time = [loop for loop in block.program.inner if loop.length == problem.intervals]
        add(f"simulate, {work}", block, [block.program], over_time, must=fixed)
    if is_large(Transcription.of(problem)):
        progress("not checked: the optimiser for many states, which takes one scenario at a time")
    elif problem.model.controls:
        function, (ocp, first, *rest), options = sweep_call(ej.optimize, problem, LARGE_SWEEP)
        for capacity in (first, OUTGROWN * first):
            block = compile_block(function, (ocp, capacity, *rest), options)
            steps = [x for newton in block.program.named("newton") for x in newton.named("mesh")]
            add(f"optimize, {capacity:,} steps", block, block.program.named("mesh"), steps, True)
    return rows, passed


def print_estimates() -> None:
    case = CASES["constrained"]
    problem, sample = ej.load(case.path), case.scenarios(256)
    slowest = int(ej.sweep(ej.optimize, problem, sample, starts=1, progress=False).iterations.max())
    # Each round ends with one more pass, which finds that it has converged.
    turns = {"newton": slowest / OTHER_TURNS + 1, "line_search": TRIALS, "branch": 1}
    jobs = {
        "optimize": (ej.optimize, {}),
        "simulate, RK4, cost alone": (ej.simulate, {"solver": "rk4", "steps": 1, "keep": []}),
        "simulate, adaptive, cost alone": (ej.simulate, {"keep": []}),
        "simulate, adaptive": (ej.simulate, {}),
    }
    rows = []
    with as_on_a_card(A100_BYTES):
        for name, (verb, options) in jobs.items():
            for count in (4096, LARGE_SWEEP):
                progress(f"{name}, {count:,} scenarios")
                block = compile_block(*sweep_call(verb, problem, count, **options))
                launches, waits, seconds = tally(block.program, turns)
                seconds += block.transferred / TO_HOST
                numbers = (launches, waits, block.bytes / 1e9, seconds, block.size / seconds)
                rows.append([name, f"{block.size:,}", *(figure(x, 2) for x in numbers)])
    say(f"## An estimate for an A100, not a measurement: {case.path.name}")
    table(["Work", "Block", "Launches", "Waits", "GB", "Seconds", "Scenarios a second"], rows)
    say(
        f"Assumed: a kernel takes {LAUNCH * 1e6:g} µs, or the time to move its arrays at "
        f"{EFFICIENCY:.0%} of {BANDWIDTH / 1e9:,.0f} GB/s if that is longer. Arithmetic takes no "
        f"further time. A wait takes {WAIT * 1e6:g} µs, and inputs and results travel at "
        f"{TO_HOST / 1e9:g} GB/s. A block takes {slowest} Newton iterations, as the slowest of 256 "
        f"scenarios did on this CPU, with {TRIALS} trials in each line search. Every other loop of "
        f"unknown length turns {OTHER_TURNS} times. Compilation, restarts and the work of Python "
        "are left out."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", type=Path, help="default: all in configs/")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    # The plugin would look for CUDA's libraries, which compiling does not need.
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_platforms", "cpu")
    ej.configure(float64=not options.float32, cache=False)
    jax.devices()
    if not options.files:
        print_estimates()
    rows, passed, alike = [], True, {}
    for path in options.files or sorted(CONFIGS.glob("*.toml")):
        progress(path.name)
        problem = ej.load(path)
        if (key := (problem.model, problem.intervals, problem.free_horizon)) not in alike:
            with as_on_a_card(SMALL_CARD):
                alike[key] = check_problem(problem)
        rows, passed = rows + [[path.stem, *row] for row in alike[key][0]], passed and alike[key][1]
    say(f"## Default blocks on a card of {SMALL_CARD / 1e9:g} GB, as XLA compiles them")
    header = ["Problem", "Work", "Block", "GB", "Launches a step", "Waits in the loop", "Passes"]
    table(header, rows)
    say(
        f"A block passes if it fits in the {RESERVED * SMALL_CARD / 1e9:g} GB that JAX reserves, "
        "and if no loop over a mesh or over fixed steps holds a place where the host waits. A step "
        "of `optimize` is one step of the mesh in a Newton iteration with one trial. Its second "
        f"row is for a mesh that has grown {OUTGROWN} times."
    )
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
