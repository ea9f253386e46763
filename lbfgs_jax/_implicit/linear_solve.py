"""The system of a derivative as one linear operation, which is right or NaN in either mode."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._batch.groups import in_groups
from lbfgs_jax._implicit.dense import MOST_COLUMNS, solve_dense
from lbfgs_jax._implicit.iterative import solve_iteratively
from lbfgs_jax._implicit.system import Answer, Gradient, Parts, Solution
from lbfgs_jax._linalg.vectors import dot
from lbfgs_jax._tracing import select


def solve_kkt(gradient: Gradient, at: Solution, right_side: Parts, is_solution: Array) -> Parts:
    """Solve the system, differentiably. Without `is_solution`, all but a zero right side is NaN.

    The right side has an entry for every limit. Those of the limits that are not held are not
    read, and their unknowns are zero.
    """
    hessian = jax.linearize(lambda x: gradient(x, at.data), at.x)[1]
    region, frozen = at.region, lax.stop_gradient(at)

    # Only higher derivatives use this, between two solves, which pick out the held limits.
    def multiply(unknowns: Parts) -> Parts:
        z, bounds, rows = unknowns
        forces = hessian(z) if bounds is None else hessian(z) + bounds
        if rows is not None:
            forces, rows = forces + dot(rows, region.rows), dot(region.rows, z)
        return Parts(forces, None if bounds is None else z, rows)

    def solve(is_forward: bool, _: Any, right_side: Parts) -> Parts:
        # A method for rows has kept dense matrices all along.
        if region.has_rows or at.x.size <= MOST_COLUMNS:
            answer = in_groups(functools.partial(solve_dense, gradient), frozen, right_side)
        else:
            answer = solve_iteratively(gradient, frozen, right_side, is_forward)
        return _trusted(answer, right_side, is_solution, is_forward)

    forward, backward = (functools.partial(solve, is_forward) for is_forward in (True, False))
    return lax.custom_linear_solve(multiply, right_side, forward, backward, symmetric=True)


def _trusted(answer: Answer, right_side: Parts, is_solution: Array, is_forward: bool) -> Parts:
    """The unknowns, with NaN for those that cannot be trusted."""
    entries = jnp.concatenate(jax.tree.leaves(right_side))
    # A failed problem's NaN counts as zero: it is what a mask leaves of its cotangent.
    is_asked = jnp.where(is_solution, jnp.any(entries != 0), jnp.any(jnp.abs(entries) > 0))
    is_good = is_solution & is_asked & answer.is_accurate
    if is_forward:  # the least slope sends an ignored variable to its bound, or beyond all bounds
        is_good &= jnp.all(~answer.is_ignored | (right_side.x == 0))
    otherwise = jnp.where(is_asked, jnp.nan, 0)
    unknowns = jax.tree.map(lambda part: jnp.where(is_good, part, otherwise), answer.unknowns)
    if not is_forward:  # a cotangent on what is not determined has left a residual
        return unknowns
    is_undetermined = is_solution & (answer.is_flat | (answer.is_loose & is_asked))
    return unknowns._replace(x=jnp.where(is_undetermined, jnp.nan, unknowns.x))


def unless_failed(is_solution: Array, tangent: Array, touched: Array) -> Array:
    """`tangent` at a solution. Elsewhere NaN, unless `touched` or the cotangent is zero."""

    def solve(_: Any, value: Array) -> Array:
        return jnp.where(is_solution, value, jnp.where(jnp.abs(value) > 0, jnp.nan, 0))

    chosen = select(is_solution, tangent, touched)
    return lax.custom_linear_solve(lambda value: value, chosen, solve, symmetric=True)
