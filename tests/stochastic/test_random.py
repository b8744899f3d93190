import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from epijax.runtime.fused import Fused
from epijax.stochastic.enclosure import degrees, enclose
from epijax.stochastic.random import binomial_quantile, keys_of, uniforms


def test_the_kernel_has_the_published_bits():
    # Random123's answer for a key and a counter of zeros.
    found = Fused(lambda key: uniforms(key, 0, 0)).map(keys_of(0, [0, 1]))
    assert [int(u[0] * 2**32) for u in found] == [0x6B200159, 0x99BA4EFE]


@pytest.mark.parametrize("people", [1, 7, 45, 300, 1e7, np.inf])
def test_quantiles_are_those_of_scipy(people):
    u = (np.arange(200_000) + 0.5) / 200_000
    for mean in (m for m in (0, 0.01, 0.9, 6.5, 19.9, 20.1, 44, 150, 290, 1e5) if m <= people):
        found = np.asarray(jax.jit(binomial_quantile)(u, np.full_like(u, mean), people + 0 * u))
        law = stats.poisson(mean) if people == np.inf else stats.binom(int(people), mean / people)
        values = np.unique(found)
        assert np.all(np.diff(found) >= 0)
        assert (
            np.abs(np.searchsorted(found, values, "right") / u.size - law.cdf(values)).max() < 2e-4
        )


FUNCTIONS = [
    lambda t: jnp.sin(3 * t) * jnp.cos(t) - t,
    lambda t: jnp.exp(-((t - 1.1) ** 2)) / (2 + jnp.abs(t - 2)),
    lambda t: jnp.maximum(t, 2) ** 0.5 * (3 - t) ** 3,
    lambda t: jnp.array([[1.0, -2], [3, 4]]) @ jnp.stack([jnp.sin(t), -t]),
    lambda t: jnp.where(jnp.sin(t) > 0.5, t % 0.7, jnp.floor(t)),
    lambda t: jnp.arctan2(t - 2, 1 + jnp.sin(t) ** 2) + jnp.tan(t),
    lambda t: (t - 1) * (2 - t) / (t - 3),
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_range_holds_every_value(function):
    random = np.random.default_rng(0)
    begin = random.uniform(0, 4, 500)
    end = begin + 10 ** random.uniform(-3, 0.5, 500)
    ((low, high),), holds = jax.vmap(lambda a, b: enclose(lambda t: [function(t)], a, b))(
        begin, end
    )
    values = jax.vmap(jax.vmap(function))(np.linspace(begin, end, 101))
    assert holds.mean() > 0.5
    assert np.all(((low - 1e-12 <= values) & (values <= high + 1e-12))[:, holds])


def test_degrees():
    def function(x):
        return [jnp.ones(()), (3 * x[0] - x.sum()) / 2, x[0] * x[1], jnp.minimum(x[0], 1), 1 / x[0]]

    assert degrees(function, jnp.ones(2)) == [0, 1, 2, 2, 2]
