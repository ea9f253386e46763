"""The last m curvature pairs, and the L-BFGS inverse Hessian that they define."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._linalg import ring
from lbfgs_jax._linalg.vectors import dot, safe_divide


class Pairs(NamedTuple):
    """Rows stay in their slots of the ring: nothing is ever reordered."""

    steps: Array  # (m, n): S
    changes: Array  # (m, n): Y
    curvatures: Array  # (m,): s.y, zero in an empty slot
    # (m, m): the inverse of R, where R[i, j] = s_i.y_j unless pair i is newer than pair j.
    # Zero in the rows and columns of empty slots. None in the two-loop form.
    inverse_triangle: Any
    scale: Array  # the initial matrix is scale * I
    count: Array  # type: ignore[assignment]  # pairs added since the last clearing

    @classmethod
    def empty(cls, size: int, x: Array, compact: bool = True) -> "Pairs":
        triangle = jnp.zeros((size, size), x.dtype) if compact else None
        rows, curvatures = ring.empty(size, x), jnp.zeros(size, x.dtype)
        return cls(rows, rows, curvatures, triangle, jnp.ones((), x.dtype), jnp.int32(0))

    def clear(self, scale: Array) -> "Pairs":
        triangle = self.inverse_triangle
        return self._replace(
            curvatures=jnp.zeros_like(self.curvatures),
            inverse_triangle=None if triangle is None else jnp.zeros_like(triangle),
            scale=scale,
            count=jnp.zeros_like(self.count),
        )

    def add(self, step: Array, change: Array, curvature: Array, scale: Array) -> "Pairs":
        """Put a pair in place of the oldest."""
        size = self.curvatures.size
        slot = ring.slot(self.count, size)
        is_new = jnp.arange(size) == slot
        steps, changes = ring.put(self.steps, slot, step), ring.put(self.changes, slot, change)
        triangle = self.inverse_triangle
        if triangle is not None:
            # Dropping the oldest pair drops its row and column of the inverse too, and a new
            # pair borders it. So no triangular system is ever solved.
            products = jnp.where(is_new | (self.curvatures == 0), 0, dot(steps, change))
            column = jnp.where(is_new, 1, -dot(triangle, products)) / curvature
            triangle = jnp.where(is_new, column[:, None], jnp.where(is_new[:, None], 0, triangle))
        curvatures = jnp.where(is_new, curvature, self.curvatures)
        return Pairs(steps, changes, curvatures, triangle, scale, self.count + 1)

    def apply(self, vector: Array) -> Array:
        """H times `vector`."""
        if self.inverse_triangle is None:
            return self._apply_by_two_loops(vector)
        # Theorem 2.2 of Byrd, Nocedal and Schnabel (1994), as H = V' (scale I) V + S' R^-T D
        # R^-1 S with V = I - Y' R^-1 S, which needs no Y Y'.
        filled = self.curvatures > 0
        alpha = dot(self.inverse_triangle, jnp.where(filled, dot(self.steps, vector), 0))
        scaled = self.scale * (vector - dot(alpha, self.changes))
        residual = jnp.where(filled, self.curvatures * alpha - dot(self.changes, scaled), 0)
        return scaled + dot(dot(residual, self.inverse_triangle), self.steps)

    def _apply_by_two_loops(self, vector: Array) -> Array:
        size = self.curvatures.size
        oldest_first = ring.slot(self.count + jnp.arange(size, dtype=self.count.dtype), size)

        def weigh(rows: Array, slot: Array, vector: Array) -> Array:
            return safe_divide(dot(ring.get(rows, slot), vector), ring.get(self.curvatures, slot))

        def first_loop(vector: Array, slot: Array) -> tuple[Array, Array]:
            alpha = weigh(self.steps, slot, vector)
            return vector - alpha * ring.get(self.changes, slot), alpha

        def second_loop(vector: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
            slot, alpha = item
            beta = weigh(self.changes, slot, vector)
            return vector + (alpha - beta) * ring.get(self.steps, slot), None

        vector, alphas = lax.scan(first_loop, vector, oldest_first, reverse=True)
        return lax.scan(second_loop, self.scale * vector, (oldest_first, alphas))[0]
