"""Limited-memory SR1 in a trust region, in O(mn) work and memory plus O(m^3) small algebra.

Pick it where negative curvature matters: unlike L-BFGS it keeps pairs of either sign, and follows
an indefinite matrix away from a saddle. It tends to take fewer iterations than L-BFGS but more
evaluations, above all in curved valleys.

Source: Lu, "A study of the limited memory SR1 method in practice" (1996): Algorithm 3.1, with the
choice of pairs of Algorithm 3.5, the scalings of (4.1) and Algorithms 4.5 and 4.6, and the optimal
scaling of Algorithm 4.1. The thesis's is `LSR1(radius_rule="printed")`.

Departures, besides those of `trust_region` and `trust_radius`:

- The compact form (2.20) is held in an orthonormal basis of the pairs, which their products alone
  determine. The matrix is the same, and L-OSSR1, which the thesis stores in full, fits it too.
- The step comes from shifted factorisations in that basis, not from two eigendecompositions (an
  accelerator makes one). It covers the hard case, which the thesis leaves out. It gains at least
  99% of the exact step's decrease in the model, or 81% with a memory above 5.
- An update and a trial each take 4mn multiplications, where section 5.2 takes 2mn. It derives the
  pairs' products from differences of earlier ones, whose errors would add up; we form each anew.
- A rejected trial comes with its gradient, as every evaluation does, except under `scipy_method`
  with finite differences.
- The eigenvalue in Algorithms 4.5 and 4.6 is estimated by repeated squaring, to about 1%.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._checks import check_choice, check_flag, check_memory
from lbfgs_jax._globalisation import trust_radius
from lbfgs_jax._globalisation.trust_region import Secant, TrustRegionMethod
from lbfgs_jax._linalg import ring
from lbfgs_jax._linalg.cholesky import definite_inverse_factor, diagonal, factorise
from lbfgs_jax._linalg.loops import while_usually
from lbfgs_jax._linalg.vectors import dot, epsilon, product
from lbfgs_jax._matrices.rank_one import DEFINITE_MARGIN, Hessian
from lbfgs_jax._matrices.trust_step import Step

SCALINGS = ("definite_large", "definite_small", "large", "geometric", "small")

_SMALL_MARGIN = 0.9  # Algorithm 4.6
_GRAM_ROUNDING = 32  # the error of a product of unit vectors, in units of the last place
_SQUARINGS = 6  # power 64 finds the largest eigenvalue to about 1%, well within the margins


class Compact(NamedTuple):
    """B is `hessian` in the basis `mixing @ vectors`, and `hessian.scale * I` beside it."""

    vectors: Array  # (2m, n): a ring of unit steps, then a ring of unit changes of gradient
    stretches: Array  # (m,): |y| / |s|
    gram: Array  # (2m, 2m): the products of `vectors`, zero in empty slots
    count: Array  # type: ignore[assignment]  # pairs added since the last clearing
    initial: Array  # gamma: the updates start from gamma * I
    mixing: Array  # (2m, 2m)
    hessian: Hessian  # of size 2m + 1: the last axis is the gradient's part outside the basis


@dataclasses.dataclass(frozen=True)
class LSR1(TrustRegionMethod):
    """Limited-memory symmetric rank-one updates in a trust region.

    Args:
        memory: How many steps are remembered.
        scaling: The multiple of the identity that the updates start from. "definite_large" and
            "definite_small" lie just above and just below the range in which the matrix could be
            indefinite. From the newest pair alone come "large", y.y / y.s; "small", y.s / s.s; and
            their "geometric" mean.
        optimal_scaling: Scale the matrix before each update so that it stays positive definite
            (L-OSSR1). Pairs of negative curvature are then skipped.
        radius_rule: "doubling" tries longer steps within an iteration while the model holds;
            "ratio" takes the first acceptable step; "printed" is the thesis's own doubling.
    """

    name: ClassVar[str] = "lsr1"
    memory: int = 5
    scaling: str = "definite_large"
    optimal_scaling: bool = False

    def __post_init__(self) -> None:
        check_memory(self.memory, rows=2)
        check_choice("scaling", self.scaling, SCALINGS)
        check_flag("optimal_scaling", self.optimal_scaling)
        check_choice("radius_rule", self.radius_rule, trust_radius.RULES)

    def empty_memory(self, x: Array) -> Compact:
        size, one = 2 * self.memory, jnp.ones((), x.dtype)
        square, stretches = jnp.zeros((size, size), x.dtype), jnp.zeros(self.memory, x.dtype)
        hessian = Hessian.identity(size + 1, one)
        return Compact(ring.empty(size, x), stretches, square, jnp.int32(0), one, square, hessian)

    def clear(self, memory: Compact, curvature: Array) -> Compact:
        return memory._replace(
            gram=jnp.zeros_like(memory.gram),
            count=jnp.zeros_like(memory.count),
            initial=curvature,
            mixing=jnp.zeros_like(memory.mixing),
            hessian=Hessian.identity(2 * self.memory + 1, curvature),
        )

    def update(self, memory: Compact, secant: Secant) -> Compact:
        memory = _remember(memory, secant)
        initial = _initial_curvature(memory, secant, self.scaling)
        # The factor's columns are the vectors' coordinates. A direction lost in rounding is zero.
        rounding = _GRAM_ROUNDING * epsilon(initial)
        factor, mixing, *_ = factorise(memory.gram, rounding, pivoting=True)
        coordinates = jnp.pad(factor.T, ((0, 0), (0, 1)))
        steps = coordinates[: self.memory]
        changes = memory.stretches[:, None] * coordinates[self.memory :]
        hessian = _apply_pairs(steps, changes, memory.count, initial, self.optimal_scaling)
        return memory._replace(initial=initial, mixing=mixing, hessian=hessian)

    def step(
        self, memory: Compact, direction: Array, slope: Array, radius: Array
    ) -> tuple[Compact, Step]:
        inside = dot(memory.mixing, dot(memory.vectors, direction))
        # Never zero, so that the step tells how far to go along whatever the basis misses.
        outside = jnp.sqrt(jnp.maximum(1 - dot(inside, inside), epsilon(slope)))
        step, _ = memory.hessian.step(jnp.append(inside, outside), slope, radius)
        along = step.vector[-1] / outside
        vector = along * direction + _combine(memory, step.vector[:-1] - along * inside)
        return memory, step._replace(vector=vector)

    def apply(self, memory: Compact, vector: Array) -> Array:
        inside = dot(memory.mixing, dot(memory.vectors, vector))
        matrix, inverse = memory.hessian.matrix[:-1, :-1], memory.hessian.inverse[:-1, :-1]
        # The updated inverse loses its digits if the updates pass near a singular matrix.
        afresh = jnp.linalg.inv(matrix)
        correction = dot(jnp.where(jnp.isfinite(afresh).all(), afresh, inverse), inside) - inside
        return (vector + _combine(memory, correction)) / memory.hessian.scale


def _combine(memory: Compact, coordinates: Array) -> Array:
    return dot(dot(coordinates, memory.mixing), memory.vectors)


def _remember(memory: Compact, secant: Secant) -> Compact:
    """Put a pair in place of the oldest, and bring the products up to date."""
    size, count = memory.stretches.size, memory.count + 1
    slot = ring.slot(memory.count, size)
    vectors = ring.put(ring.put(memory.vectors, slot, secant.step), size + slot, secant.change)
    filled, gram = jnp.tile(ring.ages(count, size) < count, 2), memory.gram
    for index, vector in (slot, secant.step), (size + slot, secant.change):
        products = jnp.where(filled, dot(vectors, vector), 0)
        is_new = jnp.arange(2 * size) == index
        gram = jnp.where(is_new, products[:, None], jnp.where(is_new[:, None], products, gram))
    stretches = ring.put(memory.stretches, slot, secant.stretch)
    return memory._replace(vectors=vectors, stretches=stretches, gram=gram, count=count)


def _initial_curvature(memory: Compact, newest: Secant, scaling: str) -> Array:
    """Gamma, by (4.1) or by Algorithm 4.5 or 4.6. It stays as it was if nothing is positive."""
    cosine = dot(newest.step, newest.change)
    factors = {"small": cosine, "geometric": jnp.ones_like(cosine)}
    gamma = newest.stretch * factors.get(scaling, 1 / cosine)
    gamma = jnp.where((cosine > 0) & (gamma > 0) & jnp.isfinite(gamma), gamma, memory.initial)
    if scaling not in ("definite_large", "definite_small"):
        return gamma

    size = memory.stretches.size
    ages = ring.ages(memory.count, size)
    filled = ages < memory.count
    stretches = jnp.where(filled, memory.stretches / gamma, 0)
    products = memory.gram[:size, size:] * stretches  # s_i.y_j
    is_older = ages[:, None] >= ages
    if scaling == "definite_large":
        crossed = jnp.where(is_older, products, products.T)  # (2.24)
        squares = memory.gram[size:, size:] * stretches * stretches[:, None]
    else:
        crossed = jnp.where(is_older, products.T, products)  # (2.22)
        squares = memory.gram[:size, :size]
    weights = jnp.where(filled, lax.rsqrt(diagonal(products)), 0)
    balance = weights * weights[:, None]
    crossed = jnp.where(jnp.eye(size, dtype=bool), 1, crossed * balance)
    factor, is_definite = definite_inverse_factor(crossed, _GRAM_ROUNDING * epsilon(gamma))
    largest = _largest_eigenvalue(product(product(factor, squares * balance), factor.T))
    edge = DEFINITE_MARGIN * largest if scaling == "definite_large" else _SMALL_MARGIN / largest
    edge *= gamma
    return jnp.where(is_definite & (edge > 0) & jnp.isfinite(edge), edge, gamma)


def _largest_eigenvalue(matrix: Array) -> Array:
    """Of a positive semidefinite matrix: the mean of its eigenvalues, weighted by a high power."""
    normalise = lambda power: power / jnp.sum(diagonal(power))
    square = lambda _, power: normalise(product(power, power))
    return jnp.sum(matrix * lax.fori_loop(0, _SQUARINGS, square, normalise(matrix)))


def _apply_pairs(
    steps: Array, changes: Array, count: Array, initial: Array, optimal_scaling: bool
) -> Hessian:
    """Algorithm 3.5: update by the oldest pair that is safe, until none of the rest is."""
    size = len(steps)
    ages = ring.ages(count, size)

    def try_oldest(carry: tuple[Hessian, Array, Array]) -> tuple[Hessian, Array, Array]:
        hessian, unused, untried = carry
        age = jnp.max(jnp.where(untried, ages, 0))
        slot = ring.slot(count - 1 - age, size)
        pair = ring.get(steps, slot), ring.get(changes, slot)
        hessian, applied = hessian.update(*pair, optimal_scaling)
        unused &= ~(applied & (ages == age))
        return hessian, unused, jnp.where(applied, unused, untried & (ages != age))

    start = Hessian.identity(steps.shape[1], initial), ages < count, ages < count
    return while_usually(size, lambda carry: jnp.any(carry[2]), try_oldest, start)[0]
