"""Probability densities of waiting times, such as a generation interval. All are 0 up to x = 0."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy import stats


def _for_positive(density: Callable[[Array], Array], x: Any) -> Array:
    return jnp.where(x > 0, density(jnp.where(x > 0, x, 1.0)), 0.0)


def gamma_pdf(x: Any, mean: Any, sd: Any) -> Array:
    return _for_positive(lambda x: stats.gamma.pdf(x, (mean / sd) ** 2, scale=sd**2 / mean), x)


def lognormal_pdf(x: Any, mean: Any, sd: Any) -> Array:
    """`mean` and `sd` are those of x itself, not of its logarithm."""
    variance = jnp.log1p((sd / mean) ** 2)
    centre = jnp.log(mean) - variance / 2
    return _for_positive(lambda x: stats.norm.pdf(jnp.log(x), centre, jnp.sqrt(variance)) / x, x)


def weibull_pdf(x: Any, shape: Any, scale: Any) -> Array:
    return _for_positive(
        lambda x: shape / x * (x / scale) ** shape * jnp.exp(-((x / scale) ** shape)), x
    )
