"""The diagonal scaling that a method works in. States and results stay in the caller's units."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._problem.evaluation import Evaluation


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scaling:
    """A method sees `x / lengths`. With no `lengths` it sees the caller's `x`."""

    lengths: Any = None
    # By the caller. Our own lengths are powers of two, which convert without rounding.
    is_given: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def factor(self) -> Any:
        """On a gradient."""
        return 1 if self.lengths is None else self.lengths

    def of_x(self, x: Array) -> Array:
        return x if self.lengths is None else x * (1 / self.lengths)

    def of_point(self, point: Any) -> Any:
        """A `Point` or an `Evaluation`."""
        if self.lengths is None:
            return point
        point = point._replace(x=self.of_x(point.x), grad=point.grad * self.lengths)
        if isinstance(point, Evaluation):
            root, nonlinear, lengths = point.root, point.constraints, self.lengths

            def gauss_newton(x: Array, unscaled: Any = point.gauss_newton) -> Any:
                times = unscaled(x * lengths)
                return lambda vector: lengths * times(lengths * vector)

            point = point._replace(
                norms=None if point.norms is None else point.norms * lengths,
                gauss_newton=point.gauss_newton and gauss_newton,
                root=root and root._replace(norms=root.norms * self.lengths),
                constraints=nonlinear
                and nonlinear._replace(jacobian=nonlinear.jacobian * self.lengths),
            )
        return point

    def of_region(self, region: FeasibleSet) -> FeasibleSet:
        if self.lengths is not None and region.has_bounds:
            region = region._replace(lower=self.of_x(region.lower), upper=self.of_x(region.upper))
        if self.lengths is not None and region.has_rows:
            region = region._replace(rows=region.rows * self.lengths)
        return region

    def to_x(self, scaled: Array, origin: Array, region: FeasibleSet) -> Array:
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

    def inverted(self) -> "Scaling":
        """The scaling that leads back to the caller's units."""
        return self if self.lengths is None else Scaling(1 / self.lengths)


UNSCALED = Scaling()
