"""The limited-memory BFGS matrix B, in two forms that can be restricted to a subspace.

Both start from B = I: the caller divides the objective by the scaling θ. A pair (s, y)
comes as two unit vectors and its `stiffness`, y.y / (θ s.y), so nothing here depends on
the size of the objective or of the steps. Unused pairs are zero vectors.

- `CompactModel` is B = I - WᵀMW of Byrd, Nocedal and Schnabel (1994), for large n.
- `FactoredModel` is the same matrix as B = FFᵀ, for n up to 2m. There the rows of W are
  dependent and M is larger than B itself. The factor also stays positive definite at
  condition numbers up to 1 / eps^2, which matters in float32.

The eliminations are written out, since a call to LAPACK would keep XLA from compiling
a small problem's whole loop into one kernel.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from lbfgs_jax._linalg import ring
from lbfgs_jax._linalg.cholesky import factorise
from lbfgs_jax._linalg.platform import either_form
from lbfgs_jax._linalg.roots import Conjugates, invert
from lbfgs_jax._linalg.vectors import dot, epsilon

# Up to this many variables they are handled one at a time: sorts and matrix products
# would save little, and would break the single kernel.
_FEW_VARIABLES = 512
# A pivot within this many roundings of zero has no digits left.
_PIVOT_ROUNDINGS = 4
_MOST_UNROLLED = 20  # pairs


def block_size(basis: Array) -> int:
    """How many variables to treat at once, at O(m^2) each, for O(mn) in all."""
    rows, size = basis.shape
    return 1 if size <= _FEW_VARIABLES else max(size // rows, 2)


class FactoredModel(NamedTuple):
    """B = `factor @ factor.T`."""

    factor: Array

    def times(self, vector: Array) -> Array:
        return dot(self.factor, dot(vector, self.factor))

    def solve(self, free: Array, vector: Array) -> Array:
        """Solve with the rows and columns `free` of B; the other entries are zero."""
        rows, vector = jnp.where(free[:, None], self.factor, 0), jnp.where(free, vector, 0)

        def by_library() -> Array:
            padded = jnp.concatenate([rows.T, jnp.diag(~free).astype(rows.dtype)])
            return jnp.where(free, cho_solve((jnp.linalg.qr(padded, mode="r"), False), vector), 0)

        return either_form(in_steps=lambda: invert(rows, 0.0).times(vector), at_once=by_library)


def factored_model(basis: Array, stiffness: Array, count: Array) -> FactoredModel:
    """Apply the ring's pairs to the identity, oldest first. `count` were ever added."""
    memory, identity = stiffness.size, jnp.eye(basis.shape[1], dtype=basis.dtype)

    # The product form of BFGS (Dennis and Schnabel 1983, section 9.2).
    def update(k: Array, factor: Array) -> Array:
        slot = ring.slot(k, memory)
        image = dot(ring.get(basis, memory + slot), factor)
        image *= lax.rsqrt(dot(image, image))
        target = jnp.sqrt(ring.get(stiffness, slot)) * ring.get(basis, slot)
        return factor + (target - dot(factor, image))[:, None] * image

    def unrolled() -> Array:
        order, factor = ring.slot(count + jnp.arange(memory, dtype=count.dtype), memory), identity
        for step, target in zip(
            basis[memory + order], (jnp.sqrt(stiffness)[:, None] * basis[:memory])[order]
        ):
            image = jnp.sum(step[:, None] * factor, axis=0)
            square, stretched = dot(image, image), jnp.sum(factor * image, axis=1)
            scale = jnp.where(square > 0, lax.rsqrt(square), 0)  # an empty slot changes nothing
            factor += ((target - scale * stretched) * scale)[:, None] * image
        return factor

    in_steps = lambda: lax.fori_loop(jnp.maximum(count - memory, 0), count, update, identity)
    if memory > _MOST_UNROLLED:
        return FactoredModel(in_steps())
    return FactoredModel(either_form(in_steps=in_steps, at_once=unrolled))


class Products(NamedTuple):
    """The inner products of the rows of W, split by a partition of the variables."""

    free: Array  # the partition
    over_free: Array
    over_active: Array

    @classmethod
    def empty(cls, rows: int, x: Array) -> "Products":
        zeros = jnp.zeros((rows, rows), x.dtype)
        return cls(jnp.ones_like(x, bool), zeros, zeros)

    def with_row(self, basis: Array, index: Array) -> "Products":
        """The products after row `index` of `basis` was replaced."""
        here = jnp.arange(basis.shape[0]) == index

        def renew(products: Array, part: Array) -> Array:
            line = dot(basis, jnp.where(part, ring.get(basis, index), 0))
            products = jnp.where(here[:, None], line, products)
            return jnp.where(here, line[:, None], products)

        return self._replace(
            over_free=renew(self.over_free, self.free),
            over_active=renew(self.over_active, ~self.free),
        )

    def with_partition(self, basis: Array, free: Array, is_empty: Array) -> "Products":
        """The products for a new partition, at O(m^2) for each variable that changes side.

        Rounding does not pile up, since `with_row` renews every entry within m pairs.
        """
        size = block_size(basis)
        changed = (free != self.free) & ~is_empty

        def move(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            waiting, freed = carry
            members, valid, waiting = _take_first(waiting, size)
            columns = jnp.take(basis, members, axis=1, mode="clip")
            entering = jnp.take(free, members, mode="clip")
            signed = jnp.where(valid, jnp.where(entering, columns, -columns), 0)
            # As a matrix product, one column would be a library call.
            return waiting, freed + (signed * columns.T if size == 1 else dot(signed, columns.T))

        _, freed = lax.while_loop(
            lambda carry: jnp.any(carry[0]),
            move,
            (changed, jnp.zeros_like(self.over_free)),
        )
        return Products(free, self.over_free + freed, self.over_active - freed)


def _take_first(mask: Array, size: int) -> tuple[Array, Array, Array]:
    """The first `size` true places of `mask`, which of them exist, and what remains."""
    if size == 1:
        first = jnp.argmax(mask)
        return first[None], mask[first][None], mask & (jnp.arange(mask.size) != first)
    rank = jnp.cumsum(mask, dtype=jnp.int32)
    wanted = jnp.arange(1, size + 1, dtype=jnp.int32)
    return jnp.searchsorted(rank, wanted), wanted <= rank[-1], mask & (rank > size)


class CompactModel(NamedTuple):
    """B = I - WᵀMW, where W is `basis`: the m gradient changes above the m steps."""

    basis: Array
    middle: Conjugates
    softness: Array  # 1 / stiffness: the paper's D in our units
    newer: Array  # whether pair i came after pair j

    def times(self, vector: Array) -> Array:
        return vector - dot(self.middle.times(dot(self.basis, vector)), self.basis)

    def solve(self, products: Products, vector: Array) -> Array:
        """Solve with the free rows and columns of B, by Sherman, Morrison and Woodbury."""
        inverse = _invert_saddle(
            products.over_free, products.over_active, self.softness, self.newer
        )
        vector = jnp.where(products.free, vector, 0)
        correction = dot(inverse.times(dot(self.basis, vector)), self.basis)
        return jnp.where(products.free, vector + correction, 0)


def compact_model(basis: Array, stiffness: Array, count: Array, products: Products) -> CompactModel:
    """The compact form of the ring's pairs. `count` were ever added."""
    age = ring.ages(count, stiffness.size)
    newer = age[:, None] < age
    total = products.over_free + products.over_active
    middle = _invert_saddle(jnp.zeros_like(total), total, 1 / stiffness, newer)
    return CompactModel(basis, middle, 1 / stiffness, newer)


Model = FactoredModel | CompactModel


def _invert_saddle(
    over_free: Array, over_active: Array, softness: Array, newer: Array
) -> Conjugates:
    """Invert K = M⁻¹ - W_F W_Fᵀ, which is M⁻¹ itself when no variable is free.

    K is negative definite in the gradient changes and its Schur complement is positive
    definite in the steps, so it needs no pivoting. A step whose pivot is lost in
    rounding is left out. That only stiffens B, where the authors' code drops all pairs.
    """
    memory = softness.size
    changes, steps = slice(memory), slice(memory, None)
    mixed = jnp.where(newer, over_active[steps, changes], -over_free[steps, changes])
    corner = -jnp.diag(softness) - over_free[changes, changes]
    saddle = jnp.block([[corner, mixed.T], [mixed, over_active[steps, steps]]])
    signs = jnp.where(jnp.arange(2 * memory) < memory, -1, 1).astype(saddle.dtype)
    noise = _PIVOT_ROUNDINGS * epsilon(saddle)
    return Conjugates(factorise(saddle, noise, signs=signs).inverse, signs)
