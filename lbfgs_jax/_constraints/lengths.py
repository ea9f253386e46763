"""Units for the variables under nonlinear constraints. They are powers of two."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.proof import Proof
from lbfgs_jax._constraints.region import Region
from lbfgs_jax._linalg.vectors import dot, power_of_two
from lbfgs_jax._problem.curves import Curves

_ORDINARY = 16.0  # a length within this factor of 1 needs no other units
_MOST_CHANGE = 1e4


def guess(x: Array, gradient: Array, curves: Curves, region: Region) -> Array:
    """Between a variable's size and the move by which it would begin to matter to a function."""
    weights = jnp.abs(jnp.concatenate([gradient[None], curves.jacobian, region.rows]))
    finite = lambda gaps: jnp.where(jnp.isfinite(gaps), jnp.abs(gaps), 0)
    limits = jnp.maximum(finite(region.row_lower), finite(region.row_upper))
    gaps = jnp.minimum(jnp.abs(curves.lower - curves.values), jnp.abs(curves.upper - curves.values))
    levels = jnp.concatenate([jnp.zeros(1, x.dtype), finite(gaps), limits])
    levels = jnp.maximum(levels, jnp.max(weights * jnp.abs(x), axis=1))[:, None]
    matters = jnp.min(jnp.where((levels > 0) & (weights > 0), levels / weights, jnp.inf), axis=0)
    width = region.upper - region.lower
    matters = jnp.minimum(matters, jnp.where(width > 0, width, jnp.inf))
    is_known = matters < jnp.inf
    between = jnp.where(is_known, jnp.sqrt(jnp.abs(x)) * jnp.sqrt(matters), jnp.abs(x))
    sizes = jnp.where(x != 0, between, jnp.where(is_known, matters, 0))
    # The others are to matter to the objective as much as those, or as each other.
    slopes, level = weights[0], jnp.max(weights[0] * sizes)
    typical = jnp.exp(jnp.sum(jnp.log(jnp.where(slopes > 0, slopes, 1))) / jnp.sum(slopes > 0))
    sizes = jnp.where(sizes > 0, sizes, jnp.where(level > 0, level, typical) / slopes)
    return _rounded(jnp.where((sizes < _ORDINARY) & (sizes > 1 / _ORDINARY), 1, sizes), 1)


def revise(old: Array, here: Any, proof: Proof) -> Array:
    """After a stall: lengths over which each variable's slope or curvature changes as much."""
    roots, sizes = jnp.max(proof.roots, axis=0), proof.sizes(here.x)
    energy = 1e-4 * (dot(roots * sizes, roots * sizes) + dot(jnp.abs(here.grad), sizes))
    energy = jnp.minimum(energy, 1e-2 * jnp.maximum(jnp.abs(here.value), proof.descent))
    lengths = jnp.minimum(energy / jnp.abs(here.grad), jnp.sqrt(energy) / roots)
    lengths = jnp.where((lengths > 0) & (lengths < jnp.inf), lengths, old)
    return _rounded(jnp.clip(lengths, old / _MOST_CHANGE**2, old * _MOST_CHANGE), old)


def _rounded(lengths: Array, fallback: Any) -> Array:
    limit = float(jnp.finfo(lengths.dtype).max) ** 0.9
    return jnp.where((lengths > 1 / limit) & (lengths < limit), power_of_two(lengths), fallback)
