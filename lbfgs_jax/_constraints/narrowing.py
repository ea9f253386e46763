"""Parts of a region: one of its faces, and its inside."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.region import Region
from lbfgs_jax._linalg.vectors import dot

INSETS = 1e-2, 1e-4, 1e-6  # of a variable's size, by which a start may be moved off its limits


def face(region: Region, x: Array, held_bounds: Array, held_rows: Array) -> Region:
    """The region with the held constraints made equalities through `x`."""
    if region.has_bounds:
        lower, upper = (jnp.where(held_bounds, x, side) for side in region[:2])
        region = region._replace(lower=lower, upper=upper)
    values = jnp.clip(dot(region.rows, x), region.row_lower, region.row_upper)
    lower, upper = (jnp.where(held_rows, values, side) for side in region[3:])
    return region._replace(row_lower=lower, row_upper=upper)


def inset(region: Region, sizes: Array, share: Any) -> Region:
    """The region with each inequality moved inward by a `share` of its width or its size."""

    def narrow(lower: Array, upper: Array, sizes: Array) -> tuple[Array, Array]:
        margin = share * jnp.minimum(upper - lower, sizes)
        return lower + margin, upper - margin

    if region.has_bounds:
        lower, upper = narrow(region.lower, region.upper, sizes)
        region = region._replace(lower=lower, upper=upper)
    if region.has_rows:
        lower, upper = narrow(region.row_lower, region.row_upper, dot(jnp.abs(region.rows), sizes))
        region = region._replace(row_lower=lower, row_upper=upper)
    return region
