"""The reader of compiled programs, on one for the CPU: XLA writes them alike."""

import jax
import numpy as np

from experiments import gpu_check, hlo


def test_loops_are_told_apart_and_their_launches_are_counted():
    def program(x, rows):
        def sweep(x):
            with jax.named_scope("mesh"):
                return jax.lax.scan(lambda x, row: (x * row, None), x, rows)[0]

        with jax.named_scope("newton"):
            return jax.lax.while_loop(lambda x: x[0] < 9, sweep, x)

    found = hlo.read(jax.jit(program).lower(np.ones(1000), np.ones((7, 1000))).compile().as_text())
    (newton,), (mesh,) = found.named("newton"), found.named("mesh")
    assert (newton.length, mesh.length, found.places_that_wait) == (None, 7, 1)
    assert 3 * 8000 <= max(mesh.kernels) < 3 * 8000 + 100  # it reads x and a row, and writes x
    total = gpu_check.tally(found, {"newton": 5})
    assert total.waits == 6
    assert total.launches == len(found.kernels) + 5 * (len(newton.kernels) + 7 * len(mesh.kernels))
