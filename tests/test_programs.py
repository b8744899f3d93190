import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax as ej
from epijax.integration.lanes import in_lanes
from epijax.integration.once import once
from epijax.programs import program

DECAY = """
[model]
compartments = ["I"]
[model.flows]
recovery = {{ from = "I", per_capita = "{rate}" }}
[parameters]
gamma = 0.1
[initial]
I = 1
[time]
horizon = 10
[cost.terminal]
left = "I"
"""


def test_once_changes_no_number():
    values = jnp.array([0.0, -0.0, 1e-300, -3.5, np.inf, -np.inf, np.nan])
    found = jax.jit(once)(values)
    np.testing.assert_array_equal(found, values)
    np.testing.assert_array_equal(np.signbit(found[:-1]), np.signbit(values[:-1]))
    curvature = jax.jit(jax.hessian(lambda x: jnp.sum(once(x) ** 3)))(jnp.array([1.0, 2.0]))
    np.testing.assert_array_equal(curvature, np.diag([6.0, 12.0]))


@pytest.mark.parametrize("count", [3, 256, 301])
def test_lanes_keep_every_row_in_its_place(count):
    rows = np.arange(2.0 * count).reshape(count, 2)
    np.testing.assert_array_equal(in_lanes(lambda x: x[::-1] + 1)(rows), rows[:, ::-1] + 1)


def twice_the_rate(problem):
    return 2 * problem.model.flows[0].rate(problem.parameters)


def test_a_stored_program_is_named_by_its_formulas(tmp_path):
    def problem(rate):
        flows = {"recovery": ej.Flow("I", per_capita=rate)}
        return ej.Problem(compartments=["I"], flows=flows, parameters={"g": 3.0}, horizon=1)

    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    try:
        for rate, expected in [("g", 6), ("g + 1", 8), ("g", 6)]:
            assert program(twice_the_rate, 0, (problem(rate),))(problem(rate)) == expected
        files = list((tmp_path / "programs").iterdir())
        assert len(files) == 2
        assert program(twice_the_rate, 0, (problem(lambda g: g),)) is None
        for file in files:
            file.write_bytes(file.read_bytes()[:40])
        assert program(twice_the_rate, 0, (problem("g"),))(problem("g")) == 6
    finally:
        jax.config.update("jax_compilation_cache_dir", before)


@pytest.mark.slow
def test_a_command_follows_its_file_and_flags_through_the_cache(tmp_path):
    def cost(rate, *flags):
        (tmp_path / "decay.toml").write_text(DECAY.format(rate=rate))
        command = [sys.executable, "-m", "epijax", "simulate", tmp_path / "decay.toml", "--json"]
        environment = os.environ | {"EPIJAX_CACHE": str(tmp_path / "cache")}
        done = subprocess.run([*command, *flags], env=environment, capture_output=True, check=True)
        return json.loads(done.stdout)["cost"]

    assert cost("gamma") == pytest.approx(np.exp(-1))
    assert cost("gamma", "--set", "gamma=0.3") == pytest.approx(np.exp(-3))
    assert len(list(Path(tmp_path, "cache", "programs").iterdir())) == 1
    assert cost("2 * gamma") == pytest.approx(np.exp(-2))
