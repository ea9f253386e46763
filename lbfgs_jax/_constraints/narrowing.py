"""The inside of a region."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._linalg.vectors import dot


def inset(region: FeasibleSet, sizes: Array, share: Any) -> FeasibleSet:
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
