"""A metric, factorised around the constraints that are held at their limits.

The inverse of the metric is `H = J.T @ J`, and a step is `d = J.T @ u`: in the
coordinates `u` the metric is Euclidean. Each row of `J` is a slot. A slot either holds
one constraint or is free, and the free rows span the steps that move no held
constraint. Holding or releasing a constraint reflects `J`, which leaves `H` as it was.

This is the factorisation of Goldfarb and Idnani (1983). Where they keep a triangular
`R` in order with Givens rotations, we keep its inverse in any order with one Householder
reflection, so that a change is a few matrix-vector products in fixed shapes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._linalg.vectors import dot


class Basis(NamedTuple):
    """The factors, and which constraint sits in which slot."""

    factor: Array  # (n, n): J
    # (n, n): row j times `J @ normal` is 1 for the constraint in slot j and 0 for the other held
    # ones. The rows and columns of free slots are zero.
    dual: Array
    constraint: Array  # each slot's constraint: bounds count from 0, rows from n
    side: Array  # 1 where a slot holds an upper limit, -1 a lower limit, 0 where it is free
    stale: Array  # slots to release before the basis is used again

    @property
    def active(self) -> Array:
        """Which slots hold a constraint."""
        return self.side != 0


def euclidean_basis(x: Array) -> Basis:
    """The identity metric for vectors like `x`, with nothing held."""
    return Basis(
        factor=jnp.eye(x.size, dtype=x.dtype),
        dual=jnp.zeros((x.size, x.size), x.dtype),
        constraint=jnp.zeros(x.size, jnp.int32),
        side=jnp.zeros_like(x),
        stale=jnp.zeros(x.size, bool),
    )


def release_all(basis: Basis, condition: Array) -> Basis:
    """The same metric with nothing held, if `condition` is true."""
    return basis._replace(
        dual=jnp.where(condition, 0, basis.dual),
        side=jnp.where(condition, 0, basis.side),
        stale=basis.stale & ~condition,
    )


def stretch(basis: Basis, roots: Array) -> Basis:
    """Multiply each row of `J` by its entry of `roots`; one root multiplies `H` by its square."""
    return basis._replace(factor=basis.factor * roots[..., None], dual=basis.dual / roots)


def pivot(
    basis: Basis,
    slot: Array,
    constraint: Array,
    side: Array,
    normal: Array,
    shares: Array,
    carried: Array,
) -> tuple[Basis, Array]:
    """Hold `constraint` at `side` in the free `slot`, or release `slot` if `side` is 0.

    To hold it, `normal` is the constraint's normal in coordinates and `shares` is
    `dual @ normal`. Also returns the vector `carried` in the new coordinates.
    """
    holds = side != 0
    here = jnp.arange(basis.side.size) == slot
    # The reflection turns `axis` into a multiple of the slot's unit vector.
    axis = jnp.where(holds, jnp.where(basis.active, 0, normal), basis.dual[slot])
    norm, entry = jnp.sqrt(jnp.sum(axis * axis)), axis[slot]
    image = jnp.where(entry < 0, norm, -norm)
    mirror = jnp.where(here, axis - image, axis)
    weights = mirror / (norm * (norm + jnp.abs(entry)))

    factor = basis.factor - jnp.outer(weights, dot(mirror, basis.factor))
    dual = basis.dual - jnp.outer(dot(basis.dual, mirror), weights)
    column = jnp.where(holds, jnp.where(here, 1, -shares) / image, 0)
    dual = jnp.where(here, column[:, None], jnp.where(here[:, None], 0, dual))
    changed = Basis(
        factor=factor,
        dual=dual,
        constraint=jnp.where(here, constraint, basis.constraint),
        side=jnp.where(here, side, basis.side),
        stale=basis.stale & ~here,
    )
    return changed, carried - weights * jnp.sum(mirror * carried)
