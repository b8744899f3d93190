"""The loops and blocks that are chosen for an accelerator, run here on the CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import epijax as ej
from epijax.ipm.solve import solve_fused
from epijax.runtime import memory
from epijax.runtime.blocks import block_size
from epijax.runtime.fused import Fused
from epijax.simulation.batch import _simulate_each
from tests.helpers.decay import GAMMAS, HELD, decay, ill, optimum


@pytest.fixture
def gpu(monkeypatch):
    """Traces do not record the choice, so they are dropped before and after."""
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr("epijax.runtime.blocks.workers", lambda: [None])
    monkeypatch.setattr("epijax.sweeps.chunks.workers", lambda: [None])
    yield
    jax.clear_caches()


def watch(monkeypatch, function, most=np.inf):
    """The static arguments and the size of each block. One above `most` runs out of memory."""
    calls, run = [], function._block_by_xla

    def watched(static, common, rows):
        calls.append((static, size := len(jax.tree.leaves(rows)[0])))
        if size > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 GB")
        return run(static, common, rows)

    monkeypatch.setattr(function, "_block_by_xla", watched)
    return calls


def operations(jaxpr):
    for eqn in jaxpr.eqns:
        yield eqn
        own = [eqn.params["program"].jaxpr.jaxpr] if "program" in eqn.params else []
        for inner in own or jaxprs_in_params(eqn.params):
            yield from operations(inner)


def waits(jaxpr):
    return [eqn for eqn in operations(jaxpr) if eqn.primitive.name in ("while", "cond")]


@pytest.mark.usefixtures("gpu")
def test_loops_over_the_mesh_and_over_fixed_steps_have_a_known_length():
    def traced(verb, **options):
        cost = jax.vmap(lambda gamma: verb(decay().replace(gamma=gamma), **options).cost)
        return jax.make_jaxpr(cost)(GAMMAS["gamma"]).jaxpr

    assert not waits(traced(ej.simulate, policy={"u": "I / 2"}, solver="rk4", steps=3))
    assert waits(traced(ej.simulate))
    every = [e for e in operations(traced(ej.optimize)) if e.primitive.name in ("scan", "while")]
    names = " ".join(str(e.source_info.name_stack) for e in every)
    assert "newton" in names and "line_search" in names  # which `make gpu-check` looks for
    loops = [e for e in every if "mesh" in str(e.source_info.name_stack)]
    assert len(loops) >= 6
    assert all(e.primitive.name == "scan" and not waits(e.params["jaxpr"].jaxpr) for e in loops)


@pytest.mark.slow
def test_a_mesh_that_outgrows_its_capacity_gives_the_plan_of_the_kernels(request, monkeypatch):
    problem = decay(running_costs={"effort": "u^2", "illness": "I"})
    scenarios = {"gamma": np.array([0.05, 0.1, 0.15, 0.2, 2.5])}
    expected = ej.sweep(ej.optimize, problem, scenarios, starts=1)
    request.getfixturevalue("gpu")
    calls = watch(monkeypatch, solve_fused)
    found = ej.sweep(ej.optimize, problem, scenarios, starts=1)
    assert [(static[1], size) for static, size in calls[:2]] == [(64, 5), (128, 5)]
    assert found.ok.all()
    np.testing.assert_array_equal(found.iterations, expected.iterations)
    np.testing.assert_allclose(found.cost, expected.cost, rtol=1e-10)
    np.testing.assert_allclose(found.trajectory["u"], expected.trajectory["u"], atol=1e-8)


@pytest.mark.usefixtures("gpu")
def test_loops_of_fixed_length_find_the_optimum():
    plans = ej.sweep(ej.optimize, decay(), GAMMAS, starts=1)
    np.testing.assert_allclose(plans.cost, optimum(GAMMAS["gamma"]), rtol=1e-4)


@pytest.mark.usefixtures("gpu")
def test_blocks_fit_the_device_and_hardly_pad(monkeypatch):
    for count in (1, 2, 33, 1025, 5000, 5001, 70_000, 10**6):
        size = block_size(count, on_cpu=128, on_accelerator=5000)
        assert size <= 5000 and -(-count // size) * size <= 1.07 * count
    monkeypatch.setattr(memory, "device_bytes", lambda: 10**6)
    calls = watch(monkeypatch, function := Fused(lambda x: jnp.sort(jnp.outer(x, x).ravel())[-1]))
    np.testing.assert_allclose(function.map(np.full((500, 30), 2.0)), 4)
    assert 10**5 < calls[0][1] * 30 * 30 * 8 < 10**6


def test_a_block_that_runs_out_of_memory_is_halved_and_stays_so(gpu, monkeypatch, caplog):
    function, shown, x = Fused(lambda x: 2 * x), [], np.arange(100.0)
    calls = watch(monkeypatch, function, most=30)
    np.testing.assert_array_equal(function.map(x, seen=shown.extend), 2 * x)
    assert shown == list(2 * x) and "ran out of memory" in caplog.text
    calls.clear()
    function.map(x)
    assert {size for _, size in calls} == {25}
    watch(monkeypatch, function, most=0)
    with pytest.raises(jax.errors.JaxRuntimeError, match="RESOURCE_EXHAUSTED"):
        function.map(x)


def test_a_stored_sweep_hardly_pads(gpu, monkeypatch, tmp_path):
    calls, gamma = watch(monkeypatch, _simulate_each), np.linspace(0.05, 0.2, 70_001)
    options = {"policy": HELD, "keep": ["I"], "store": tmp_path / "runs.zarr"}
    runs = ej.sweep(ej.simulate, decay(), {"gamma": gamma}, **options)
    assert len(calls) == 2 and sum(size for _, size in calls) < 1.07 * len(gamma)
    np.testing.assert_allclose(runs.to_xarray()["I"], ill(gamma), rtol=1e-6)


def test_a_store_from_a_cpu_resumes_in_its_own_chunks(request, monkeypatch, tmp_path):
    options = {"policy": HELD, "keep": ["I"], "store": tmp_path}
    chunk = ej.sweep(ej.simulate, decay(), GAMMAS, block=1, **options).to_xarray().attrs["chunk"]
    (tmp_path / "status" / "c.0").unlink()
    request.getfixturevalue("gpu")
    calls = watch(monkeypatch, _simulate_each)
    runs = ej.sweep(ej.simulate, decay(), GAMMAS, **options)
    assert len(calls) == 1 and chunk <= calls[0][1] < 1.07 * chunk
    np.testing.assert_allclose(runs.to_xarray()["I"], ill(GAMMAS["gamma"]), rtol=1e-6)


@pytest.mark.usefixtures("gpu")
def test_products_in_float32_keep_all_their_digits():
    with jax.enable_x64(False):
        traced = jax.jit(Fused(lambda a: a @ a)).trace(np.ones((20, 20), np.float32))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert re.search(r"dot_general.*HIGHEST", text)
