"""What a fit makes of its residuals: squares, SciPy's robust losses, or the deviance of counts.

A robust loss is a function of `z = (residual / scale)^2`. For counts, the residuals are the means
that the model predicts, and the scale is the counts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

POISSON = "poisson"
# An outlier may have no curvature, or less. The model still gives it this share of its slope.
_LEAST_CURVATURE = 0.1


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


def cost(loss: str, residuals: Array, scale: Array) -> Array:
    """Half the sum of squares, after the loss. A traced `scale` that is no size gives NaN."""
    if loss == "linear":
        return jnp.sum(residuals * residuals) / 2
    if loss == POISSON:
        return jnp.sum(_half_deviance(residuals, scale))
    total = scale**2 * jnp.sum(ROBUST[loss].rho((residuals / scale) ** 2)) / 2
    return jnp.where(scale > 0, total, jnp.nan)


def weigh(loss: str, residuals: Array, scale: Array, is_exact: bool) -> tuple[Array, Any]:
    """The cost's slope along each residual, and the root of its weight in Gauss-Newton's matrix.

    The weights are those of a covariance if `is_exact`, and else safer to step by. For counts they
    give the Fisher information (McCullagh and Nelder, "Generalized Linear Models", 1989, 2.5).
    """
    if loss == "linear":
        return residuals, 1
    if loss == POISSON:
        roots = jnp.where(residuals > 0, lax.rsqrt(residuals), 0)
        return jnp.where(scale > 0, (residuals - scale) * roots * roots, 1), roots
    robust, z = ROBUST[loss], (residuals / scale) ** 2
    least = 0 if is_exact else _LEAST_CURVATURE * robust.slope(z)
    return robust.slope(z) * residuals, jnp.sqrt(jnp.maximum(robust.curvature(z), least))


def _half_deviance(means: Array, counts: Array) -> Array:
    """NaN for a negative mean or count."""
    is_seen = counts > 0
    ratios = means / jnp.where(is_seen, counts, 1)
    # Of a zero count, only derivatives by the count need the logarithm, and must not overflow.
    logs = jnp.log(jnp.where(is_seen | (means > jnp.finfo(means.dtype).tiny ** 0.4), ratios, 1))
    # One rounded ratio serves both terms, so that they cancel however large the counts are.
    seen = counts * (ratios - 1 - logs)
    unseen = means - counts * logs - jnp.sqrt(jnp.where(is_seen, 1, counts))
    return jnp.where(is_seen, seen, jnp.where(means >= 0, unseen, jnp.nan))
