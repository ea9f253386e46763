"""Dense SR1 in a trust region: the whole Hessian and its inverse, in O(n^2) memory.

For small problems. Unlike BFGS, its matrix may be indefinite, so it sees negative curvature and
follows it away from a saddle; near a minimiser it tends to the true Hessian. A Newton step costs
O(n^2), and a step on the boundary of the region up to a few factorisations.

Source: Lu, "A study of the limited memory SR1 method in practice" (1996): the update (2.14) with
the safeguard (2.17), and the optimal scaling (4.2) of Osborne and Sun by Algorithm 4.1.

Departures, besides those of `trust_region` and `trust_radius`:

- The step comes from shifted factorisations in place of an eigendecomposition, which is far dearer,
  and covers the hard case, which the thesis leaves out. It gains at least 99% of the exact step's
  decrease in the model. From 12 variables on, where factorisations would dominate, it gains 81%,
  and most steps need none: see `trust_plane`.
- The first matrix is the identity scaled by Algorithm 4.5. The usual y's / s's makes the first
  update's denominator zero.
- The optimal scale is never below 1, so the curvature in directions that no step visits grows
  without limit, until no step can visit them. The matrix restarts before that.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._checks import check_choice, check_dense, check_flag
from lbfgs_jax._globalisation import trust_radius
from lbfgs_jax._globalisation.trust_region import Secant, TrustRegionMethod
from lbfgs_jax._linalg.cholesky import definite_inverse_factor
from lbfgs_jax._linalg.vectors import dot, product
from lbfgs_jax._matrices.rank_one import DEFINITE_MARGIN, Hessian
from lbfgs_jax._matrices.trust_step import Step
from lbfgs_jax._tracing import select

_MOST_INFLATION = 100  # of the scaled matrix's diagonal, over the largest curvature measured


class Dense(NamedTuple):
    hessian: Hessian
    is_guess: Array  # no pair has set the scale yet


@dataclasses.dataclass(frozen=True)
class SR1(TrustRegionMethod):
    """Dense symmetric rank-one updates in a trust region.

    Args:
        optimal_scaling: Scale the matrix before each update so that it stays positive definite
            (OSSR1). Pairs of negative curvature are then skipped.
        radius_rule: "doubling" tries longer steps within an iteration while the model holds;
            "ratio" takes the first acceptable step; "printed" is the thesis's own doubling.
    """

    name: ClassVar[str] = "sr1"
    optimal_scaling: bool = False

    def __post_init__(self) -> None:
        check_flag("optimal_scaling", self.optimal_scaling)
        check_choice("radius_rule", self.radius_rule, trust_radius.RULES)

    def empty_memory(self, x: Array) -> Dense:
        check_dense(self.name, x.size)
        return Dense(Hessian.identity(x.size, jnp.ones((), x.dtype)), jnp.asarray(True))

    def clear(self, memory: Dense, curvature: Array) -> Dense:
        return Dense(Hessian.identity(len(memory.hessian.matrix), curvature), jnp.asarray(True))

    def update(self, memory: Dense, secant: Secant) -> Dense:
        scale = DEFINITE_MARGIN * secant.stretch / dot(secant.step, secant.change)
        rescales = memory.is_guess & (scale > 0) & jnp.isfinite(scale)
        hessian = memory.hessian._replace(scale=jnp.where(rescales, scale, memory.hessian.scale))
        change = secant.stretch * secant.change
        updated, _ = hessian.update(secant.step, change, self.optimal_scaling)
        if self.optimal_scaling:
            # Omega goes into the matrix, so that the scale is the largest curvature measured.
            largest = jnp.maximum(hessian.scale, secant.stretch)
            ratio = updated.scale / largest
            updated = updated._replace(
                matrix=ratio * updated.matrix, inverse=updated.inverse / ratio, scale=largest
            )
        return Dense(updated, jnp.asarray(False))

    def step(
        self, memory: Dense, direction: Array, slope: Array, radius: Array
    ) -> tuple[Dense, Step]:
        if self.optimal_scaling:
            is_inflated = jnp.max(jnp.diag(memory.hessian.matrix)) > _MOST_INFLATION
            memory = select(is_inflated, self.clear(memory, memory.hessian.scale), memory)
        step, is_stale = memory.hessian.step(direction, slope, radius)
        hessian = lax.cond(is_stale, _invert_afresh, lambda old: old, memory.hessian)
        return memory._replace(hessian=hessian), step

    def apply(self, memory: Dense, vector: Array) -> Array:
        return dot(memory.hessian.inverse, vector) / memory.hessian.scale


def _invert_afresh(hessian: Hessian) -> Hessian:
    """Discard the error that the inverse gathers when updates pass near a singular matrix."""
    factor, is_definite = definite_inverse_factor(hessian.matrix, 0.0)
    inverse = product(factor.T, factor)
    return hessian._replace(
        inverse=select(is_definite, inverse, hessian.inverse),
        negatives=jnp.where(is_definite, 0, 1).astype(jnp.int32),
    )
