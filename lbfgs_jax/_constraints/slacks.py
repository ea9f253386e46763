"""Bounds and rows as one list of constraints, and the slacks that they leave for a step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lbfgs_jax._constraints.balance import unit_rows
from lbfgs_jax._constraints.basis import Basis
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._linalg.vectors import dot, epsilon


def rounding_level(like: Array) -> float:
    """The relative error of one constraint's value. A smaller violation is none."""
    return 4 * epsilon(like)


def noise_level(like: Array) -> float:
    """The relative error of what has passed through the factors.

    That is 54 units of the last place in float32, which has none to spare, and 8192 in float64.
    """
    return epsilon(like) ** 0.75


class Slacks(NamedTuple):
    """`low <= (d, rows @ d) <= high`: first the `n` bounds, then the rows."""

    rows: Array  # each divided by its scale, so that its largest entry is 1
    scales: Array  # of every constraint
    low: Array
    high: Array
    is_equality: Array
    origin_sizes: Array  # `sizes` of the point that the limits are measured from

    @classmethod
    def of(cls, region: FeasibleSet, like: Array) -> "Slacks":
        """The region, measured from 0. Without rows it gets one that limits nothing."""
        unlimited = jnp.full_like(like, jnp.inf)
        lower, upper = region[:2] if region.has_bounds else (-unlimited, unlimited)
        no_rows = jnp.zeros_like(like)[None], -unlimited[:1], unlimited[:1]
        rows, row_lower, row_upper = region[2:] if region.has_rows else no_rows
        rows, largest = unit_rows(rows)
        low = jnp.concatenate([lower, row_lower / largest])
        high = jnp.concatenate([upper, row_upper / largest])
        scales = jnp.concatenate([jnp.ones_like(like), largest])
        return cls(rows, scales, low, high, low == high, jnp.zeros_like(low))

    def around(self, x: Array) -> "Slacks":
        """The slacks for a step from `x`."""
        values = self.values(x)
        return self._replace(
            low=self.low - values, high=self.high - values, origin_sizes=self.sizes(x)
        )

    def snapped(self, mends: ArrayLike = False) -> "Slacks":
        """The slacks as if their origin lay exactly on the limits that it meets or violates.

        A step of zero is then feasible, however degenerate the origin. With `mends`, a violation
        beyond rounding is kept, for the step to remove.
        """
        rounding = 2 * rounding_level(self.low) * self.origin_sizes
        kept = mends & (self.violations(jnp.zeros_like(rounding)) > rounding)
        return self._replace(
            low=jnp.where(~kept & (self.is_equality | (self.low >= -rounding)), 0, self.low),
            high=jnp.where(~kept & (self.is_equality | (self.high <= rounding)), 0, self.high),
        )

    def widened(self, margins: Array) -> "Slacks":
        """The slacks with the limits of the rows moved outward. The bounds are exact, and stay."""
        margins = jnp.where(jnp.arange(margins.size) < self.rows.shape[1], 0, margins)
        low, high = self.low - margins, self.high + margins
        return self._replace(low=low, high=high, is_equality=low == high)

    def with_planes(self, normals: Array, x: Array) -> "Slacks":
        """The slacks within the planes through `x` that have these normals, of length 1 or 0."""
        levels = dot(normals, x)
        zeros = jnp.zeros_like(levels)
        added = Slacks(normals, zeros + 1, levels, levels, zeros == 0, zeros)
        return Slacks(*(jnp.concatenate(pair) for pair in zip(self, added)))

    def values(self, vector: Array) -> Array:
        """Every constraint's normal times `vector`."""
        return jnp.concatenate([vector, dot(self.rows, vector)])

    def sizes(self, vector: Array) -> Array:
        """The sum of the magnitudes of the terms in each of `values`, which sets its error."""
        least = float(jnp.finfo(vector.dtype).tiny) / epsilon(vector) ** 2  # above underflow
        magnitudes = jnp.abs(vector) + least
        return jnp.concatenate([magnitudes, dot(jnp.abs(self.rows), magnitudes)])

    def violations(self, values: Array) -> Array:
        """How far each value lies outside its limits; negative inside."""
        return jnp.maximum(values - self.high, self.low - values)

    def normal(self, constraint: Array) -> Array:
        size = self.rows.shape[1]
        row = self.rows[jnp.maximum(constraint - size, 0)]
        return jnp.where(constraint < size, jnp.arange(size) == constraint, row)

    def active_limits(self, basis: Basis) -> Array:
        """The limit at which each slot holds its constraint; 0 for a free slot."""
        limits = jnp.where(basis.side > 0, self.high[basis.constraint], self.low[basis.constraint])
        return jnp.where(basis.active, limits, 0)

    def per_constraint(self, basis: Basis, per_slot: Array) -> Array:
        """A value for each slot, as a value for each constraint; 0 where it is not held."""
        holds = basis.constraint[:, None] == jnp.arange(self.low.size, dtype=jnp.int32)
        return dot(jnp.where(basis.active, per_slot, 0), holds.astype(per_slot.dtype))
