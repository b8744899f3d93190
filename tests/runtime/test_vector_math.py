"""The kernels' elementary functions against NumPy, over their whole range."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from epijax.runtime.fused import Fused

pytestmark = pytest.mark.usefixtures("no_fallback")
TINY = np.finfo(float).tiny
EDGES = [
    0.0,
    1.0,
    2.0,
    0.5,
    3.0,
    np.inf,
    np.nan,
    TINY,
    np.finfo(float).max,
    709.78,
    709.79,
    708.4,
    1e9,
]


def arguments(seed, count=60_000):
    random = np.random.default_rng(seed)
    signs = random.choice([-1, 1], count)
    return np.concatenate(
        [
            signs * 10 ** random.uniform(-307, 308, count),
            signs * 10 ** random.uniform(-20, 10, count),
            random.uniform(-750, 750, count),
            random.uniform(-3, 3, count),
            1 + signs * 10 ** random.uniform(-16, 0, count),
            np.pi / 2 * np.round(10 ** random.uniform(0, 10, count)),
            EDGES,
            np.negative(EDGES),
        ]
    )


def assert_within_four_ulp(found, expected):
    """Like XLA, kernels flush subnormal results to zero."""
    normal = np.isfinite(expected) & (np.abs(expected) >= 2 * TINY)
    ulps = np.abs(found[normal] - expected[normal]) / np.spacing(np.abs(expected[normal]) / 2) / 2
    assert ulps.max() <= 4
    np.testing.assert_allclose(found[~normal], expected[~normal], rtol=0, atol=2 * TINY)
    zero = expected == 0
    np.testing.assert_array_equal(np.signbit(found[zero]), np.signbit(expected[zero]))


@pytest.mark.parametrize(
    "name", ["exp", "expm1", "log", "log1p", "tanh", "sin", "cos", "sqrt", "tan", "arcsinh"]
)
def test_a_function_is_within_four_ulp(width, name):
    x = arguments(0)
    with np.errstate(all="ignore"):
        assert_within_four_ulp(Fused(getattr(jnp, name)).map(x), getattr(np, name)(x))


def test_powers_are_within_four_ulp(width):
    random, x = np.random.default_rng(1), arguments(1)
    edges = np.concatenate([EDGES, np.negative(EDGES)])
    with np.errstate(all="ignore"):
        # The exponents that give the largest and smallest results magnify an error the most.
        extreme = np.nan_to_num(random.uniform(-709, 709, x.size) / np.log(np.abs(x)))
        pairs = [(x, random.uniform(-3, 3, x.size)), (np.abs(x), extreme), (x, arguments(2)[::-1])]
        for base, exponent in [*pairs, [side.ravel() for side in np.meshgrid(edges, edges)]]:
            assert_within_four_ulp(Fused(jnp.power).map(base, exponent), np.power(base, exponent))


def test_the_logistic_function_is_within_four_ulp(width):
    x = arguments(3)
    assert_within_four_ulp(Fused(jax.nn.sigmoid).map(x), special.expit(x))


def test_single_precision(width):
    x = np.random.default_rng(4).uniform(0, 80, 1000).astype(np.float32)
    for name in ("exp", "log", "sin", "tanh"):
        expected = getattr(np, name)(x.astype(float)).astype(np.float32)
        np.testing.assert_array_max_ulp(Fused(getattr(jnp, name)).map(x), expected, 1)


def test_the_derivative_of_the_gamma_function():
    x = np.concatenate([np.random.default_rng(5).uniform(-5, 30, 1000), [1e-8, 1e8, -2.0]])
    found = Fused(jax.grad(jax.scipy.special.gammaln)).map(x)
    np.testing.assert_allclose(found, special.digamma(x), rtol=1e-12, atol=1e-14)
