"""The least of a convex quadratic within a box, inexactly and from products alone.

Conjugate gradients run over the variables that no bound holds, and a projected search takes their
step into the box. Then they start again on the new face. Source: Moré and Toraldo, "On the solution
of large quadratic programming problems with bound constraints" (1991), without their runs of
projected gradient steps.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._linalg.conjugate_gradients import Conjugate, Product, conjugate_gradients
from lbfgs_jax._linalg.vectors import dot
from lbfgs_jax._tracing import select

_DECREASE = 0.01  # share of the slope's promise that a projected step must deliver
_SLOWING = 0.25  # of the mean gain of an iteration, below which a face that is wrong is left
_MOST_HALVINGS = 20


class Inexact(NamedTuple):
    step: Array
    slopes: Array  # of the quadratic there
    products: Array
    has_fallen: Array  # in the last search


def solve(matrix: Product, slopes: Array, box: FeasibleSet, forcing: Array, most: int) -> Inexact:
    """Until the projected slopes have shrunk by `forcing`, or about `most` products are spent."""

    def find_free(at: Inexact) -> Any:
        return ~box.is_binding(at.step, at.slopes) if box.has_bounds else True

    def steepness(at: Inexact) -> Array:
        return dot(at.slopes, jnp.where(find_free(at), at.slopes, 0))

    def explore(at: Inexact) -> Inexact:
        on_face = lambda vector: jnp.where(find_free(at), vector, 0)

        def goes_on(state: Conjugate) -> Array:
            is_open = (state.square > enough) & (at.products + state.iterations < most)
            if not box.has_bounds:
                return is_open
            end = at.step + state.solution
            return is_open & (state.is_gaining(_SLOWING) | jnp.all(box.clip(end) == end))

        operator = lambda vector: on_face(matrix(vector))
        found = conjugate_gradients(lax.while_loop, operator, on_face(-at.slopes), goes_on, 0)
        at = at._replace(products=at.products + found.iterations)
        if box.has_bounds:
            return _search(matrix, box, at, found.solution)
        return at._replace(step=found.solution, slopes=-found.residual)

    start = Inexact(jnp.zeros_like(slopes), slopes, jnp.int32(0), jnp.asarray(True))
    enough = forcing**2 * steepness(start)
    if not box.has_bounds:
        return explore(start)
    goes_on = lambda at: (steepness(at) > enough) & (at.products < most) & at.has_fallen
    return lax.while_loop(goes_on, explore, start)


def _search(matrix: Product, box: FeasibleSet, at: Inexact, direction: Array) -> Inexact:
    def attempt(last: Inexact) -> Inexact:
        end = box.clip(at.step + 0.5 ** (last.products - at.products).astype(dtype) * direction)
        move = end - at.step
        image, promise = matrix(move), -dot(at.slopes, move)
        falls = promise - dot(move, image) / 2 > _DECREASE * jnp.abs(promise)
        step, slopes = select(falls, (end, at.slopes + image), at[:2])
        return Inexact(step, slopes, last.products + 1, falls)

    dtype, most = direction.dtype, at.products + _MOST_HALVINGS
    goes_on = lambda last: ~last.has_fallen & (last.products < most)
    return lax.while_loop(goes_on, attempt, at._replace(has_fallen=jnp.asarray(False)))
