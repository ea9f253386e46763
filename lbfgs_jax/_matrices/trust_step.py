"""The trust-region subproblem: minimise `g's + s'Bs / 2` over `|s| <= radius`, for any symmetric B.

The minimiser is `p = -inv(B + shift I) g` for some shift that leaves the matrix semidefinite, plus,
in the hard case, a multiple of the lowest eigenvector. Each shift that is tried gives a few
feasible steps and an upper bound on the decrease of any step, so the search stops with a proof that
its step is nearly the best. Shift 0 costs only matrix-vector products, as the caller keeps
`inv(B)`. An accelerator solves a small problem by `trust_spectrum` instead.

Source: Moré and Sorensen, "Computing a trust region step" (1983).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._linalg import ring
from lbfgs_jax._linalg.cholesky import diagonal, inverse_factor
from lbfgs_jax._linalg.platform import either_form
from lbfgs_jax._linalg.vectors import dot, epsilon
from lbfgs_jax._matrices import trust_spectrum
from lbfgs_jax._matrices.trust_plane import INVERSE_ERROR, relax
from lbfgs_jax._tracing import select

_SHORTFALL = 0.01  # share of the best possible decrease that a step may miss
# From this size on, factorisations are most of a step's cost. `trust_plane` then spares most of
# them, and the step may miss as much as the source allows with its sigma of 0.1.
_LARGE, _LARGE_SHORTFALL = 12, 0.19
_LARGEST_SPECTRUM = 32  # a GPU's library decomposes a batch of such matrices in one call
_MOST_SHIFTS = 40  # a handful is usual; only a matrix that is singular to rounding needs more
_ABOVE_POLE = 0.01  # share of the bracket by which a shift stays clear of a singular matrix


class Step(NamedTuple):
    vector: Array
    decrease: Array  # as the model predicts it
    is_newton: Array  # the model's own minimiser: a larger radius would change nothing


class _Search(NamedTuple):
    best: Step
    ceiling: Array  # no step decreases the model by more
    shift: Array  # the next to try
    lower: Array  # the right shift lies between these two
    upper: Array
    tried: Array


def solve(
    matrix: Array,
    inverse: Array,
    negatives: Array,
    gradient: Array,
    radius: Array,
    shortfall: float | None = None,
) -> tuple[Step, Array]:
    """A nearly exact step for a gradient of length 1, and whether the hints proved stale.

    `inverse` and the number of negative eigenvalues are hints about `matrix` that spare most calls
    a factorisation. Hints that pass a check on this gradient are believed, and the proof rests on
    them.
    """
    is_large = len(matrix) >= _LARGE
    if shortfall is None:
        shortfall = _LARGE_SHORTFALL if is_large else _SHORTFALL
    newton = -dot(inverse, gradient)
    residual = dot(matrix, newton) + gradient
    decrease = -dot(gradient, newton) / 2
    is_definite, is_solved = negatives == 0, dot(residual, residual) <= INVERSE_ERROR**2
    is_sound = is_definite & (decrease > 0) & is_solved
    fits = is_sound & (dot(newton, newton) <= radius**2)

    def is_short(best: Step, ceiling: Array) -> Array:
        return best.decrease < (1 - shortfall) * ceiling

    def is_open(search: _Search) -> Array:
        has_room = search.upper - search.lower > epsilon(radius) * search.upper
        may_try = has_room & (search.tried < _MOST_SHIFTS)
        # Under vmap both branches of a cond run, so `fits` must end the loop as well.
        return ~fits & is_short(search.best, search.ceiling) & may_try

    def by_shifts(search: _Search) -> Step:
        advance = lambda search: _try_shift(search, matrix, gradient, radius)
        return lax.while_loop(is_open, advance, search).best

    def constrained() -> Step:
        curvature = dot(gradient, dot(matrix, gradient))
        cauchy = _cauchy(gradient, curvature, radius)
        begin = lambda: _begin(matrix, cauchy, curvature, radius)
        if not is_large:
            search, apply = begin(), lambda vector: dot(inverse, vector)
            learn = lambda: _learn(search, jnp.zeros_like(radius), apply, newton, gradient, radius)
            return by_shifts(lax.cond(is_sound, learn, lambda: search))

        relaxed = relax(matrix, inverse, negatives, gradient, newton, radius)
        best = _better(cauchy, Step(relaxed.vector, relaxed.decrease, jnp.asarray(False)))
        ceiling = jnp.where(is_solved & (relaxed.ceiling > 0), relaxed.ceiling, jnp.inf)

        def improve() -> Step:
            search = begin()
            shift = jnp.fmin(jnp.fmax(relaxed.shift, search.lower), search.upper)
            shift = jnp.where(is_solved, shift, search.shift)
            return by_shifts(search._replace(best=best, ceiling=ceiling, shift=shift))

        return lax.cond(is_short(best, ceiling), improve, lambda: best)

    def by_spectrum() -> Step:
        cauchy = _cauchy(gradient, dot(gradient, dot(matrix, gradient)), radius)
        return _better(cauchy, Step(*trust_spectrum.solve(matrix, gradient, radius)))

    def on_boundary() -> Step:
        if len(matrix) > _LARGEST_SPECTRUM:
            return constrained()
        return either_form(in_steps=constrained, at_once=by_spectrum)

    step = lax.cond(fits, lambda: Step(newton, decrease, jnp.asarray(True)), on_boundary)
    return step, ~is_sound & (is_definite | step.is_newton)


def _cauchy(gradient: Array, curvature: Array, radius: Array) -> Step:
    """The best step along the gradient, where the model has this curvature."""
    length = jnp.where(curvature * radius > 1, 1 / curvature, radius)
    return Step(-length * gradient, length * (1 - length * curvature / 2), jnp.asarray(False))


def _begin(matrix: Array, cauchy: Step, curvature: Array, radius: Array) -> _Search:
    """A bracket from Rayleigh quotients, such as the gradient's, and from Gershgorin's discs."""
    centres = diagonal(matrix)
    reaches = dot(jnp.ones_like(centres), jnp.abs(matrix)) - jnp.abs(centres)
    lower = jnp.maximum(jnp.maximum(1 / radius - curvature, -jnp.min(centres)), 0)
    upper = 1 / radius + jnp.maximum(jnp.max(reaches - centres), 0)
    return _Search(cauchy, jnp.full_like(radius, jnp.inf), lower, lower, upper, jnp.int32(0))


def _try_shift(search: _Search, matrix: Array, gradient: Array, radius: Array) -> _Search:
    shift = search.shift
    shifted = matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype)
    factor, is_definite, downward = inverse_factor(shifted)
    search = search._replace(tried=search.tried + 1)

    def definite() -> _Search:
        apply = lambda vector: dot(dot(factor, vector), factor)
        point = -apply(gradient)
        is_inside = (shift > 0) & (dot(point, point) < radius**2)
        bend = lambda: _bend(search, apply, factor, point, gradient, radius)
        bent = lax.cond(is_inside, bend, lambda: search)
        return _learn(bent, shift, apply, point, gradient, radius)

    def indefinite() -> _Search:
        quotient = dot(downward, dot(matrix, downward)) / dot(downward, downward)
        lower = jnp.fmax(shift, -quotient)
        # The quotient is seldom far from the lowest eigenvalue, and Gershgorin's bound often is.
        guess = jnp.maximum(2 * lower, epsilon(radius) * search.upper) * search.tried
        return search._replace(lower=lower, shift=jnp.minimum(guess, (lower + search.upper) / 2))

    return lax.cond(is_definite, definite, indefinite)


def _learn(
    search: _Search,
    shift: Array,
    apply: Callable[[Array], Array],
    point: Array,
    gradient: Array,
    radius: Array,
) -> _Search:
    """Take in `point = -apply(gradient)`, where `apply` inverts the shifted matrix."""
    energy, length = -dot(gradient, point), jnp.sqrt(dot(point, point))
    ceiling = (energy + shift * radius**2) / 2
    is_inside = length <= radius
    unit = point / length
    tangent = apply(unit)  # the direction in which the point moves as the shift changes
    softness = dot(unit, tangent)

    # The point itself, or scaled onto the boundary, or moved there along the tangent.
    stays = jnp.where(is_inside, (energy + shift * length**2) / 2, -jnp.inf)
    share = radius / length
    scaled = share * energy * (1 - share / 2) + shift * radius**2 / 2
    best = _better(search.best, Step(share * point, scaled, jnp.asarray(False)))
    moved = _to_boundary(point, tangent, softness, ceiling, radius)
    # From far outside, the way back would be lost to cancellation.
    best = select(length < 2 * radius, _better(best, moved), best)
    is_newton = is_inside & (shift == 0)
    best = _better(best, Step(point, stays, is_newton))

    lower = jnp.where(is_inside, search.lower, jnp.maximum(search.lower, shift))
    upper = jnp.where(is_inside, shift, search.upper)
    guess = shift + (length / radius - 1) / softness  # Newton's method on 1 / length
    fallback = jnp.where(is_inside & (lower > 0), lower + _ABOVE_POLE * (upper - lower), lower)
    shift = jnp.minimum(jnp.where(guess > lower, guess, fallback), upper)
    return _Search(best, jnp.fmin(search.ceiling, ceiling), shift, lower, upper, search.tried)


def _bend(
    search: _Search,
    apply: Callable[[Array], Array],
    factor: Array,
    point: Array,
    gradient: Array,
    radius: Array,
) -> _Search:
    """The hard case: complete a short step along the lowest eigenvector, by inverse iteration."""
    # The gradient may miss that eigenvector, but the longest row of the factor cannot.
    weights = dot(factor**2, jnp.ones_like(point))
    guess = ring.get(factor, lax.argmax(weights, 0, jnp.int32))
    guess = apply(guess * lax.rsqrt(jnp.max(weights)))
    guess *= lax.rsqrt(dot(guess, guess))
    lowest = apply(guess)
    curvature = dot(guess, lowest)
    eigenvalue = curvature / dot(lowest, lowest) - search.shift
    ceiling = (search.shift * radius**2 - dot(gradient, point)) / 2
    step = _to_boundary(point, lowest, curvature, ceiling, radius)
    best = select(eigenvalue < 0, _better(search.best, step), search.best)
    return search._replace(best=best, lower=jnp.fmax(search.lower, -eigenvalue))


def _to_boundary(
    point: Array, direction: Array, curvature: Array, ceiling: Array, radius: Array
) -> Step:
    """The nearer crossing of a line with the boundary; NaN if there is none.

    `curvature` is that of the shifted matrix along `direction`. By Lemma 3.4 of the source, a
    step on the boundary misses the ceiling by half its squared distance from `point` in that norm.
    """
    squared = dot(direction, direction)
    along, room = dot(point, direction) * lax.rsqrt(squared), radius**2 - dot(point, point)
    root = jnp.sqrt(along**2 + room)
    distance = room / (along + jnp.where(along < 0, -root, root))
    decrease = ceiling - distance**2 * (curvature / squared) / 2
    return Step(point + distance * lax.rsqrt(squared) * direction, decrease, jnp.asarray(False))


def _better(old: Step, new: Step) -> Step:
    """The step of larger decrease. A Newton step also wins a tie that rounding decides."""
    return select((new.decrease > old.decrease) | new.is_newton, new, old)
