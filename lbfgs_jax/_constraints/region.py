"""The feasible set of one problem, over the flat vector."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._linalg.vectors import epsilon, max_abs


class FeasibleSet(NamedTuple):
    """`lower <= x <= upper` and `row_lower <= rows @ x <= row_upper`.

    A missing limit is infinite. Without bounds the first two fields are None, and without
    linear constraints the last three.
    """

    lower: Any = None  # (n,)
    upper: Any = None
    rows: Any = None  # (p, n)
    row_lower: Any = None  # (p,)
    row_upper: Any = None

    @property
    def has_bounds(self) -> bool:
        return self.lower is not None

    @property
    def has_rows(self) -> bool:
        return self.rows is not None

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return jnp.clip(x, self.lower, self.upper) if self.has_bounds else x

    def is_well_formed(self) -> Array:
        """False for crossed or NaN limits, which can be refused earlier only if not traced."""
        sound = jnp.asarray(True)
        for lower, upper in ((self.lower, self.upper), (self.row_lower, self.row_upper)):
            if lower is not None:
                sound &= jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))
        return sound & jnp.all(jnp.isfinite(self.rows)) if self.has_rows else sound

    def box_gradient(self, x: Array, gradient: Array) -> Array:
        """`x - clip(x - gradient)`, in a form that a large `x` does not round to zero."""
        return jnp.clip(gradient, x - self.upper, x - self.lower) if self.has_bounds else gradient

    def box_multipliers(self, x: Array, gradient: Array) -> Array:
        """The part of `-gradient` that is held back by bounds which `x` is on, to rounding."""
        if not self.has_bounds:
            return jnp.zeros_like(x)
        return jnp.where(
            self.is_binding(x, gradient, epsilon(x) ** 0.75 * jnp.abs(x)), -gradient, 0
        )

    def is_binding(self, x: Array, gradient: Array, margin: Any = 0.0) -> Array:
        """Where descent would leave the box through a bound that is within `margin` of `x`."""
        at_lower, at_upper = x - self.lower <= margin, self.upper - x <= margin
        return (at_lower & (gradient > 0)) | (at_upper & (gradient < 0)) | (at_lower & at_upper)

    def tame(self, x: Array, gradient: Array, typical: Array) -> Array:
        """Make finite the infinite slopes that a bound holds back, as of `sqrt` at 0."""
        if not self.has_bounds:
            return gradient
        finite = jnp.isfinite(gradient)
        steep = jnp.maximum(max_abs(jnp.where(finite, gradient, 0)), jnp.maximum(typical, 1))
        tamed = jnp.where(gradient < 0, -steep, steep)
        return jnp.where(~finite & self.is_binding(x, gradient), tamed, gradient)
