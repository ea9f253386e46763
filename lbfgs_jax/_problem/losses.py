"""SciPy's robust losses, as functions of `z = (residual / f_scale)^2`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Loss(NamedTuple):
    rho: Callable[[Array], Array]
    slope: Callable[[Array], Array]  # rho'
    curvature: Callable[[Array], Array]  # rho' + 2 z rho'', which is that along the residual


def _beyond_one(z: Array) -> Array:
    return jnp.sqrt(jnp.where(z > 1, z, 1))


ROBUST = {
    "soft_l1": Loss(
        lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
        lambda z: (1 + z) ** -0.5,
        lambda z: (1 + z) ** -1.5,
    ),
    "huber": Loss(
        lambda z: jnp.where(z > 1, 2 * _beyond_one(z) - 1, z),
        lambda z: 1 / _beyond_one(z),
        lambda z: (z <= 1).astype(z.dtype),
    ),
    "cauchy": Loss(jnp.log1p, lambda z: 1 / (1 + z), lambda z: (2 / (1 + z) - 1) / (1 + z)),
    "arctan": Loss(
        jnp.arctan, lambda z: 1 / (1 + z * z), lambda z: (4 / (1 + z * z) - 3) / (1 + z * z)
    ),
}
NAMES = ("linear", *ROBUST)


def cost(loss: str, residuals: Array, f_scale: Array) -> Array:
    """Half the sum of squares, after the loss. A traced `f_scale` that is no size gives NaN."""
    if loss == "linear":
        return jnp.sum(residuals * residuals) / 2
    total = f_scale**2 * jnp.sum(ROBUST[loss].rho((residuals / f_scale) ** 2)) / 2
    return jnp.where(f_scale > 0, total, jnp.nan)
