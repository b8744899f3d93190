"""Several devices, which are virtual CPU ones here, and programs for a GPU that is not here."""

import json
import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import epijax as ej
from tests.helpers.decay import GAMMAS, decay, ill, optimum
from tests.helpers.paths import ROOT

# Callbacks into Python and transfers to the host, as StableHLO spells them.
HOST = re.compile(r"callback|stablehlo\.(send|recv|infeed|outfeed)|lapack|MoveToHost")

ON_THREE_DEVICES = """
import json, re, sys
import jax, numpy as np
import epijax as ej
from tests.helpers.decay import GAMMAS, HELD, decay
from epijax.runtime.blocks import map_blocks
from epijax.runtime.xla import compiled
from epijax.runtime.sharding import over_devices

ej.configure(kernels=False)
programs, found = [], {}
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **about: event.endswith("backend_compile_duration")
    and programs.append(about["fun_name"])
)
options = {"policy": HELD} if sys.argv[1] == "simulate" else {}
result = ej.sweep(getattr(ej, sys.argv[1]), decay(), GAMMAS, block=8, **options)
found["last"], found["cost"] = result.trajectory["I"][:, -1].tolist(), result.cost.tolist()
found["programs"] = [name for name in programs if re.search("shard|rows|solve", name)]

def halvings(x):
    halve = lambda now: (now[0] / 2, now[1] + 1)
    return jax.lax.while_loop(lambda now: now[0].max() > 1, halve, (x, 0 * x))[1]

fast, sizes = compiled(halvings, static=0), 2.0 ** np.arange(7)
found["turns"] = map_blocks(fast, sizes, 1, bool).tolist()

def uneven(x):
    return sum((np.asarray(fast(x)) for _ in range(int(np.log2(x[0])) % 3)), 0 * x)

found["uneven"] = map_blocks(uneven, sizes, 1, bool).tolist()
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("device",))
lowered = jax.jit(over_devices(halvings, 0), static_argnums=0).lower(mesh, np.ones((3, 1)))
found["program"] = lowered.compile().as_text()
print(json.dumps(found))
"""


@pytest.mark.parametrize("verb", ["simulate", pytest.param("optimize", marks=pytest.mark.slow)])
def test_devices_share_one_program_and_each_runs_its_own_loops(verb):
    env = {**os.environ, "JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", ON_THREE_DEVICES, verb]
    done = subprocess.run(
        command, env=env, cwd=ROOT, stdout=subprocess.PIPE, check=True, timeout=600
    )
    found = json.loads(done.stdout)
    if verb == "simulate":
        np.testing.assert_allclose(found["last"], ill(GAMMAS["gamma"])[:, -1], rtol=1e-6)
    else:
        np.testing.assert_allclose(found["cost"], optimum(GAMMAS["gamma"]), rtol=1e-4)
    assert found["programs"] == ["jit(sharded)"]
    assert found["turns"] == [0, 1, 2, 3, 4, 5, 6]
    assert found["uneven"] == [k * (k % 3) for k in range(7)]
    assert "num_partitions=3" in found["program"]
    assert not re.search("all-reduce|all-gather|all-to-all|collective", found["program"])


@pytest.fixture(scope="module")
def as_on_a_gpu():
    """Choose layouts and sizes as for a GPU. Traces do not record the choice, so they go too."""
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        yield
    jax.clear_caches()


def for_cuda(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def test_the_check_notices_a_callback():
    calling = jax.jit(lambda x: jax.pure_callback(np.sin, x, x))
    assert HOST.search(calling.lower(np.ones(2)).as_text())


def costs(verb, **options):
    return jax.vmap(lambda gamma: verb(decay().replace(gamma=gamma), **options).cost)


def tuned(gammas):
    return ej.tune(decay(), scenarios={"gamma": gammas}).cost


@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize(
    "function",
    [
        pytest.param(costs(ej.simulate, policy={"u": "I / 2"}), id="simulate"),
        pytest.param(
            jax.grad(lambda g: costs(ej.simulate, policy={"u": "I / 2"})(g).sum()), id="grad"
        ),
        pytest.param(costs(ej.optimize), id="optimize"),
        pytest.param(tuned, id="tune"),
        pytest.param(costs(ej.simulate, solver="stiff"), id="stiff", marks=pytest.mark.slow),
        pytest.param(
            jax.grad(lambda g: costs(ej.optimize)(g).sum()),
            id="grad of optimize",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_it_lowers_for_cuda_without_the_host(function):
    program = for_cuda(function, GAMMAS["gamma"])
    assert "stablehlo.while" in program and not HOST.search(program)


@pytest.mark.slow
@pytest.mark.usefixtures("as_on_a_gpu")
def test_the_layout_for_a_gpu_gives_the_same_answers():
    plans = ej.sweep(ej.optimize, decay(), GAMMAS, keep=[])
    np.testing.assert_allclose(plans.cost, optimum(GAMMAS["gamma"]), rtol=1e-4)
    many = {"gamma": np.linspace(0.05, 0.2, 2000)}
    runs = ej.sweep(ej.simulate, decay(), many, policy={"u": 0.25})
    np.testing.assert_allclose(runs.trajectory["I"], ill(many["gamma"]), rtol=1e-6)
