"""The units that a method works in. A run's state and its result stay in the caller's."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.region import Region
from lbfgs_jax._frames.protocol import Point
from lbfgs_jax._result import Multipliers


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Units:
    """A method sees `x / lengths` and `value * weight`. With no `lengths` it sees the caller's."""

    lengths: Any = None
    weight: Any = None
    # Whether a step of length 1 is known to be sound, however far the point is from zero.
    is_measured: Any = None
    # By the caller. Our own lengths are powers of two, which convert without rounding.
    is_given: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def slope(self) -> Any:
        """The factor on a gradient."""
        return 1 if self.lengths is None else self.lengths * self.weight

    def of_x(self, x: Array) -> Array:
        return x if self.lengths is None else x * (1 / self.lengths)

    def of_point(self, point: Point) -> Point:
        if self.lengths is None:
            return point
        return Point(self.of_x(point.x), point.value * self.weight, point.grad * self.slope)

    def of_root(self, root: Any) -> Any:
        """A `Root` of the curvature, or None."""
        if root is None or self.lengths is None:
            return root
        return root._replace(norms=root.norms * self.lengths * jnp.sqrt(self.weight))

    def to_root(self, root: Any) -> Any:
        return root._replace(norms=root.norms / self.lengths / jnp.sqrt(self.weight))

    def of_region(self, region: Region) -> Region:
        if self.lengths is not None and region.has_bounds:
            region = region._replace(lower=self.of_x(region.lower), upper=self.of_x(region.upper))
        if self.lengths is not None and region.has_rows:
            region = region._replace(rows=region.rows * self.lengths)
        return region

    def to_x(self, scaled: Array, origin: Array, region: Region) -> Array:
        """The caller's point. An entry that is at `origin` or on a bound stays exactly there."""
        if self.lengths is None:
            return scaled
        x = scaled * self.lengths
        if not self.is_given:
            return x
        x = jnp.where(scaled == self.of_x(origin), origin, x)
        if region.has_bounds:
            x = jnp.where(scaled <= self.of_x(region.lower), region.lower, x)
            x = jnp.where(scaled >= self.of_x(region.upper), region.upper, x)
        return x

    def to_multipliers(self, scaled: Multipliers) -> Multipliers:
        if self.lengths is None:
            return scaled
        rows = None if scaled.rows is None else scaled.rows / self.weight
        return Multipliers(scaled.bounds / self.slope, rows)

    def apply_inverse_hessian(self, in_units: Any, vector: Array) -> Array:
        """The caller's inverse Hessian times `vector`, from the method's."""
        if self.lengths is None:
            return in_units(vector)
        return in_units(vector * self.slope) * self.lengths


CALLERS_UNITS = Units()
