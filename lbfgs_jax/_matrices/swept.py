"""A dense Hessian estimate B, inverted over the variables that are free to move.

With F the free variables and A the held ones, the matrix is `[[H, -G], [-G', -S]]`, where
`H = inv(B_FF)`, `G = H B_FA` and `S = B_AA - B_AF G`. One product with it gives both the minimiser
on a face of the box and the multipliers there, and a variable changes side by one rank-one update:
the sweep operator of regression.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._linalg import ring
from lbfgs_jax._linalg.cholesky import diagonal
from lbfgs_jax._linalg.loops import while_at_most
from lbfgs_jax._linalg.vectors import dot, safe_divide

_FEW = 8  # changes of the held variables, that an iteration seldom exceeds


class Swept(NamedTuple):
    matrix: Array
    free: Array

    @classmethod
    def identity(cls, scale: Array, free: Array) -> "Swept":
        """B = I / scale."""
        entries = jnp.where(free, scale, -1 / scale)
        return cls(jnp.where(jnp.eye(free.size, dtype=bool), entries, 0), free)

    def sweep(self, variable: Array) -> "Swept":
        """Hold a free variable, or free a held one."""
        line, is_it = ring.get(self.matrix, variable), jnp.arange(self.free.size) == variable
        pivot = ring.get(line, variable)
        own = jnp.where(is_it, -1 / pivot, line / jnp.abs(pivot))
        # In this form the update is symmetric to the last bit.
        root = line * lax.rsqrt(jnp.abs(pivot))
        matrix = self.matrix - (jnp.sign(pivot) * root)[:, None] * root
        matrix = jnp.where(is_it[:, None], own, jnp.where(is_it, own[:, None], matrix))
        return Swept(matrix, self.free ^ is_it)

    def release(self, wanted: Array, passes: int) -> "Swept":
        """At most `passes` of the `wanted` variables may be held."""
        waiting = lambda swept: wanted & ~swept.free
        release_one = lambda swept: swept.sweep(lax.argmax(waiting(swept), 0, jnp.int32))
        return while_at_most(passes, lambda swept: jnp.any(waiting(swept)), release_one, self)

    def scaled(self, factor: Array) -> "Swept":
        """B / factor."""
        roots = jnp.where(self.free, jnp.sqrt(factor), lax.rsqrt(factor))
        return self._replace(matrix=self.matrix * (roots[:, None] * roots))


def most_changes(size: int) -> int:
    return min(size + 1, max(size // 3, _FEW))


def minimise_in_box(
    swept: Swept, grad: Array, below: Array, above: Array, is_needed: Array
) -> tuple[Swept, Array, Array]:
    """The step that minimises `grad.d + d.Bd / 2`, by a primal active-set method from `d = 0`.

    Every pass lowers the model. No variable is freed twice, so rounding cannot make it cycle. An
    accelerator stops after `most_changes` passes, so the last result says if it has finished.
    """
    numbers = jnp.arange(grad.size)

    def change_one(carry: tuple[Swept, Array, Array, Array]) -> tuple[Swept, Array, Array, Array]:
        swept, step, was_freed, _ = carry
        image = dot(swept.matrix, jnp.where(swept.free, grad, -step))
        move = jnp.where(swept.free, -image - step, 0)
        wall = jnp.where(move > 0, above, below)
        shares = safe_divide(wall - step, move, jnp.inf)
        share = jnp.minimum(jnp.min(shares), 1)
        slopes, is_blocked = grad + image, share < 1
        can_move = jnp.where(slopes > 0, step > below, step < above) & ~swept.free & ~was_freed
        gains = jnp.where(can_move, slopes * slopes / jnp.abs(diagonal(swept.matrix)), 0)
        goes_on = is_blocked | jnp.any(gains > 0)
        step = jnp.clip(step + share * move, below, above)

        def change() -> tuple[Swept, Array, Array, Array]:
            variable = lax.argmax(jnp.where(is_blocked, -shares, gains), 0, jnp.int32)
            is_it = numbers == variable
            landed = jnp.where(is_it & is_blocked, wall, step)
            return swept.sweep(variable), landed, was_freed | (is_it & ~is_blocked), goes_on

        return lax.cond(goes_on, change, lambda: (swept, step, was_freed, goes_on))

    start = swept, jnp.zeros_like(grad), jnp.zeros_like(swept.free), is_needed
    end = while_at_most(most_changes(grad.size), lambda carry: carry[3], change_one, start)
    return end[0], end[1], ~end[3]
