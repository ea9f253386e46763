"""The linear system behind a derivative: the Hessian, restricted to the active constraints."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._batch.groups import in_groups
from lbfgs_jax._numerics import dot, epsilon, max_abs_or_nan, safe_divide

Operator = Callable[[Array], Array]

LARGEST_DIRECT = 64  # beyond this many variables, no matrix is formed
_DIRECT_ITERATIONS = 30
_MOST_ITERATIONS = 50_000
_RIDGE = 16  # in units of the last place: lets a singular Hessian be factorised


def solve_kkt(
    gradient: Callable[[Array, Any], Array],
    x: Array,
    data: Any,
    free: Array,
    rows: Array | None,
    right_side: tuple[Array, Any],
    preconditioner: Operator | None,
    is_solution: Array,
) -> tuple[Array, Any]:
    """Solve `H z + rows' w = a`, `rows z = b` over the free variables, differentiably.

    H is the derivative of `gradient(x, data)` by `x`. Inactive rows are zero. The answer is zero
    for a zero right side. Otherwise it is NaN unless `is_solution` holds and the solve converged.
    """
    keep = lambda vector: jnp.where(free, vector, 0)
    hessian = jax.linearize(lambda x: gradient(x, data), x)[1]
    restricted = lambda vector: keep(hessian(keep(vector)))
    rows = None if rows is None else keep(rows)

    def multiply(unknowns: tuple[Array, Any]) -> tuple[Array, Any]:
        z, w = unknowns
        return (
            (restricted(z), None) if rows is None else (restricted(z) + dot(w, rows), dot(rows, z))
        )

    def solve_directly(x: Array, data: Any, free: Array, rows: Any, right_side: Any) -> Any:
        matrix = jnp.where(free & free[:, None], jax.jacfwd(gradient)(x, data), 0)
        return _solve(lambda vector: dot(matrix, vector), matrix, free, rows, right_side, None)

    def solve(_: Any, right_side: tuple[Array, Any]) -> tuple[Array, Any]:
        # NaN counts as zero here: it is what a mask leaves of a failed problem's cotangent.
        is_asked = jnp.any(jnp.abs(jnp.concatenate(jax.tree.leaves(right_side))) > 0)
        if x.size <= LARGEST_DIRECT:
            answer, converged = in_groups(solve_directly, x, data, free, rows, right_side)
        else:
            answer, converged = _solve(restricted, None, free, rows, right_side, preconditioner)
        otherwise = jnp.where(is_asked, jnp.nan, 0)
        has_nan = jnp.any(jnp.isnan(jnp.concatenate(jax.tree.leaves(right_side))))
        is_good = is_solution & ((converged & is_asked) | has_nan)
        return jax.tree.map(lambda part: jnp.where(is_good, part, otherwise), answer)

    return lax.custom_linear_solve(multiply, right_side, solve, symmetric=True)


def _solve(
    hessian: Operator,
    matrix: Array | None,
    free: Array,
    rows: Array | None,
    right_side: Any,
    preconditioner: Any,
) -> tuple[tuple[Array, Any], Array]:
    """By the null-space method, which a pseudo-inverse makes safe for dependent rows."""
    a, b = right_side
    size = a.size
    if matrix is not None:
        matters = jnp.any(matrix != 0, axis=0)
    else:
        # No Hessian has rows orthogonal to this vector, unless they are zero.
        matters = hessian(2 + jnp.sin(jnp.arange(size, dtype=a.dtype))) != 0
    # A variable that nothing depends on stays where it is.
    free = free & (matters if rows is None else matters | jnp.any(rows != 0, axis=0))
    project, particular = lambda vector: jnp.where(free, vector, 0), jnp.zeros_like(a)
    if rows is not None:
        lengths = jnp.max(jnp.abs(rows), axis=1)
        unit_rows = safe_divide(rows, lengths[:, None])
        with jax.default_matmul_precision("highest"):
            inverse = jnp.linalg.pinv(unit_rows)
        project = lambda vector: jnp.where(free, vector - dot(inverse, dot(unit_rows, vector)), 0)
        particular = dot(inverse, safe_divide(b, lengths))
        a = a - hessian(particular)

    reduced = lambda vector: project(hessian(project(vector)))
    if matrix is not None:
        projected = jax.vmap(project, 1)(jax.vmap(project)(matrix))
        preconditioner, limit = _factorise(projected), _DIRECT_ITERATIONS
    else:
        limit = min(20 * size, _MOST_ITERATIONS)
    precondition = project if preconditioner is None else lambda v: project(preconditioner(v))
    reference = max_abs_or_nan(jnp.where(free, a, 0))
    z, converged = _conjugate_gradients(reduced, precondition, project(a), reference, limit)
    w = None if rows is None else safe_divide(dot(a - hessian(z), inverse), lengths)
    return (particular + z, w), converged


def _factorise(matrix: Array) -> Operator:
    """The inverse by Cholesky. Conjugate gradients then serve as iterative refinement."""
    diagonal = jnp.diagonal(matrix)
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    ridge = jnp.where(diagonal > 0, _RIDGE * len(matrix) ** 0.5 * epsilon(matrix), 1)
    factor = jax.scipy.linalg.cho_factor(scale[:, None] * matrix * scale + jnp.diag(ridge))
    return lambda vector: scale * jax.scipy.linalg.cho_solve(factor, scale * vector)


class _Iterate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    product: Array  # the residual times its preconditioned self
    iterations: Array


def _conjugate_gradients(
    operator: Operator, precondition: Operator, target: Array, reference: Array, limit: int
) -> tuple[Array, Array]:
    """The solution, and whether it is one. JAX's own `cg` does not tell."""
    target = target / jnp.where(reference > 0, reference, 1)  # so that no square underflows
    tolerance = epsilon(target) ** 0.75

    def unfinished(state: _Iterate) -> Array:
        return (max_abs_or_nan(state.residual) > tolerance) & (state.iterations < limit)

    def iterate(state: _Iterate) -> _Iterate:
        smoothed = precondition(state.residual)
        product = dot(state.residual, smoothed)
        direction = smoothed + product / state.product * state.direction
        image = operator(direction)
        step = product / dot(direction, image)
        solution, residual = state.solution + step * direction, state.residual - step * image
        return _Iterate(solution, residual, direction, product, state.iterations + 1)

    zero = jnp.zeros_like(target)
    first = _Iterate(zero, target, zero, jnp.ones_like(reference), jnp.int32(0))
    last = lax.while_loop(unfinished, iterate, first)
    # The recurrence can report a small residual that the solution does not have.
    is_true = max_abs_or_nan(target - operator(last.solution)) <= epsilon(target) ** (1 / 3)
    return last.solution * reference, (max_abs_or_nan(last.residual) <= tolerance) & is_true
