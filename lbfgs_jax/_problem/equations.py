"""A square system as a sum of squares that does not depend on the units of its equations."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._linalg.vectors import dot, power_of_two
from lbfgs_jax._problem.residuals import SumOfSquares


@dataclasses.dataclass(frozen=True)
class Equations(SumOfSquares):
    """Its data end with a weight for each equation, and `f_scale`."""

    @property
    def prepares(self) -> bool:
        return True

    def prepare(self, x: Array, data: Sequence[Any], is_reversed: bool) -> list[Any]:
        """Divide each equation by the size of its terms at the start."""
        _, values, jacobian, _ = self.linearise(x, data)
        values, slopes = jnp.abs(values), jnp.where(jnp.isfinite(jacobian), jnp.abs(jacobian), 0)
        # A variable that starts at zero is as large as the least move that matters to an equation.
        terms = values + dot(jnp.abs(x), slopes)
        moves = jnp.min(jnp.where((slopes > 0) & (terms > 0), terms / slopes, jnp.inf), axis=1)
        terms += dot(jnp.where(x != 0, 0, jnp.where(moves < jnp.inf, moves, 1)), slopes)
        weights = power_of_two(1 / terms)
        weights = jnp.where((weights > 0) & (weights < jnp.inf), weights, 1)
        return [*[None] * (len(data) - 2), lax.stop_gradient(weights), None]
