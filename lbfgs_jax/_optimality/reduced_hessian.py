"""The Lagrangian's Hessian along the directions that move no active constraint, and its factor.

The certificate, the covariance and the derivative of a solution all rest on it. This is the
null-space method of Nocedal and Wright, "Numerical Optimization" (2006), section 16.2.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints.balance import balanced_scales
from lbfgs_jax._constraints.linearised import (
    lagrangian_gradient,
    linearise,
)
from lbfgs_jax._linalg.cholesky import definite_inverse_factor, diagonal
from lbfgs_jax._linalg.vectors import (
    dot,
    max_abs,
    product,
    scatter,
)
from lbfgs_jax._optimality.active_set import Solution, find_face, find_fixed
from lbfgs_jax._optimality.model import RESOLVED, NewtonStep, Terms
from lbfgs_jax._optimality.oracle import Oracle, Product, Setting
from lbfgs_jax._optimality.rounding import Rounding, is_unseen
from lbfgs_jax._problem.evaluation import Evaluation


def factorise_reduced(
    matrix: Array, is_free: Array, directions: Array | None, least: float, ridge: float = 0.0
) -> tuple[Array, Array, Array]:
    """Scales, an inverse Cholesky factor in them, and whether its pivots exceed `least`.

    `directions` are columns, and None stands for the free variables. A scale gives its direction
    terms of size 1. It is zero for one that is not in use, or has no curvature at all.
    """
    # The size of its terms, not the curvature itself, which may be all that rounding left.
    terms = jnp.abs(diagonal(matrix))
    if directions is not None:
        terms = jnp.sum(jnp.abs(directions) * dot(jnp.abs(matrix), jnp.abs(directions)), axis=0)
        matrix = dot(directions.T, dot(matrix, directions))
    is_used = is_free & (terms != 0)
    scales = jnp.where(is_used, lax.rsqrt(jnp.where(is_used, terms, 1)), 0)
    matrix = jnp.where(is_used[:, None] & is_used, scales[:, None] * matrix * scales, 0)
    matrix += jnp.where(
        jnp.eye(terms.size, dtype=bool), jnp.where(is_used, ridge, 1 + 0 * scales), 0
    )
    # A ridge serves a derivative, which is no part of a loop that a CPU keeps in one kernel.
    return scales, *definite_inverse_factor(matrix, least, by_library=ridge > 0)


class ConjugateBasis(NamedTuple):
    """The directions along which a Hessian is formed."""

    rows: Array
    is_free: Array  # the row moves no active constraint
    is_active: Array  # for each bound and each row of the constraints
    roots: Array  # of the last Hessian's diagonal, or zero

    @staticmethod
    @jax.jit
    def at(point: Evaluation, row_multipliers: Any, setting: Setting) -> "ConjugateBasis":
        """A basis of the active constraints' null space, completed by the other variables."""
        x, region = point.x, linearise(setting.region, point.x, point.constraints)
        on_bounds = region.box_multipliers(
            x, lagrangian_gradient(point.grad, region, row_multipliers)
        )
        at = Solution(x, point.grad, None, region, on_bounds, row_multipliers)
        is_free, lengths = ~find_fixed(at, jnp.zeros_like(x)), setting.reach(x)
        rows, is_active = jnp.eye(x.size, dtype=x.dtype), ~is_free
        if region.has_rows:
            sizes = setting.sizes(x)  # but what a row leaves of a zero is no size
            is_known = sizes > setting.eps**0.5 * lengths
            lengths = balanced_scales(region.rows, jnp.where(is_known, sizes, 0))
            working = find_face(at, ~is_free, lengths).elimination
            is_working = jnp.any(working.mixes != 0, axis=0)
            is_working = (
                is_working if region.has_bounds else jnp.concatenate([is_active, is_working])
            )
            is_active = is_working | jnp.pad(is_active, (0, len(region.rows)))
            directions = jnp.where(is_free[:, None], working.directions, 0)
            is_free &= diagonal(directions) != 0
            rows = jnp.where(is_free[:, None], directions.T, rows)
        return ConjugateBasis(rows * lengths, is_free, is_active, 0 * lengths)


class Cholesky(NamedTuple):
    """The quick factor, for a problem without rows whose reduced Hessian is plainly definite."""

    rows: Array
    is_free: Array  # for each variable
    roots: Array  # of the Hessian's diagonal
    is_definite: Array

    @classmethod
    def form(
        cls,
        oracle: Oracle,
        hessian: Product,
        point: Evaluation,
        basis: ConjugateBasis,
        terms: Terms,
    ) -> "Cholesky":
        rows, root = basis.rows, point.root
        if root is not None:  # the directions of J'J keep the digits of an ill-conditioned fit
            suits = jnp.all(basis.is_free & (root.inverse.weights > 0) & (root.norms > 0))
            rows = jnp.where(suits, root.inverse.directions / root.norms, rows)
        return _factorise(rows, oracle.map(hessian, rows), point, basis.is_free, oracle.setting)

    @property
    def products(self) -> int:
        return self.roots.size

    @property
    def spreads(self) -> Array:
        return find_spreads(self.rows)

    @property
    def random_line(self) -> Array:
        return dot(draw_mix(self.rows, self.is_free), self.rows)

    def step(self, oracle: Oracle, hessian: Product, point: Evaluation) -> NewtonStep:
        return _step_within_bounds(self, point, oracle.setting)

    def drift(self, hessian: Product) -> Array:
        return find_drift(self.rows, self.is_free, hessian)


@jax.jit
def _factorise(
    rows: Array, images: Array, point: Evaluation, is_free: Array, setting: Setting
) -> Cholesky:
    images = jnp.where(is_free | (rows != 0), images, 0)  # a fixed variable's may be infinite
    if point.root is None:  # the rows lie along the axes
        matrix, roots = (
            images * diagonal(rows),
            jnp.sqrt(jnp.abs(diagonal(images / diagonal(rows)))),
        )
        expand = lambda factor: factor * diagonal(rows)
    else:
        matrix, roots = product(images, rows.T), point.root.norms
        expand = lambda factor: product(factor, rows)
    roots, least = jnp.where(is_free, roots, 0), RESOLVED * setting.precision
    scales, factor, is_definite = factorise_reduced(matrix, is_free, None, least)
    # A bound whose multiplier is only rounding does not hold against negative curvature.
    rounding = Rounding.at(point, roots, setting)
    gives_way = dot(rows, point.grad) ** 2 < -diagonal(matrix) * rounding.of_slopes
    is_flat = (scales == 0) | is_unseen(jnp.zeros_like(roots), 1 / roots)  # here, or a step on
    # Rounding in the derivatives may lend a curvature to a variable on a plateau.
    is_flat |= (roots * setting.reach(point.x)) ** 2 < rounding.of_slopes
    is_definite &= ~jnp.any(gives_way | (is_free & is_flat))
    return Cholesky(jnp.where(is_definite, expand(factor * scales), 0), is_free, roots, is_definite)


@jax.jit
def _step_within_bounds(model: Cholesky, point: Evaluation, setting: Setting) -> NewtonStep:
    slopes, region = dot(model.rows, jnp.where(model.is_free, point.grad, 0)), setting.region
    move, is_sound = -dot(slopes, model.rows), model.is_definite
    if region.has_bounds:
        is_sound &= jnp.all(
            model.is_free | (region.box_multipliers(point.x, point.grad) != 0) | (point.grad == 0)
        )
    return NewtonStep(move, region.clip(point.x + move), dot(slopes, slopes), is_sound)


def find_spreads(rows: Array) -> Array:
    return jnp.sqrt(jnp.sum(rows * rows, axis=0))


def draw_mix(rows: Array, is_free: Array) -> Array:
    """Of the free rows, for a random line whose curvature is about their number."""
    return jnp.where(is_free, scatter(is_free.size, 0, rows.dtype), 0)


def find_drift(rows: Array, is_free: Array, hessian: Product) -> Array:
    """How far another Hessian is from the identity in these directions, by one product."""
    mix = draw_mix(rows, is_free)
    image = hessian(dot(mix, rows))
    image = jnp.where(jnp.any(is_free[:, None] & (rows != 0), axis=0), image, 0)
    return max_abs(jnp.where(is_free, dot(rows, image) - mix, 0))
