"""What the searches infer from values and slopes along a line."""

import jax.numpy as jnp
from jax import Array


def denoise(change: Array, step: Array | float, slopes: tuple[Array, Array], noise: Array) -> Array:
    """The change of value over `step`; if it is lost in rounding, its estimate from the slopes."""
    return jnp.where(jnp.abs(change) <= noise, step * (slopes[0] + slopes[1]) / 2, change)


def cubic_minimiser(a: Array, b: Array) -> Array:
    """The local minimiser of the cubic through two (step, value, slope), or NaN if it has none."""
    stride = b[0] - a[0]
    theta = 3 * (a[1] - b[1]) / stride + a[2] + b[2]
    scale = jnp.maximum(jnp.abs(theta), jnp.maximum(jnp.abs(a[2]), jnp.abs(b[2])))
    root = jnp.sqrt((theta / scale) ** 2 - (a[2] / scale) * (b[2] / scale))
    gamma = jnp.sign(stride) * scale * root
    return a[0] + stride * (gamma - a[2] + theta) / (2 * gamma - a[2] + b[2])
