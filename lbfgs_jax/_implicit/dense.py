"""The system of a derivative, solved by forming the Hessian and factorising it."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints.balance import balanced_scales
from lbfgs_jax._implicit.reduced import Reduced
from lbfgs_jax._implicit.system import Answer, Gradient, Parts, Solution, nearby
from lbfgs_jax._linalg.cholesky import diagonal
from lbfgs_jax._linalg.vectors import dot, epsilon
from lbfgs_jax._optimality.active_set import Face, find_face, find_fixed

MOST_COLUMNS = 64  # of a Hessian that are formed at once
_PASSES = 3  # of iterative refinement, which takes the factor's ridge out again


def solve_dense(gradient: Gradient, at: Solution, right_side: Parts) -> Answer:
    """By the null-space method."""
    region, hessian = at.region, _form_hessian(gradient, at)
    curvatures = jnp.abs(diagonal(hessian))
    is_curved = (curvatures > 0) & (curvatures < jnp.inf)
    scales = jnp.where(is_curved, lax.rsqrt(jnp.where(is_curved, curvatures, 1)), 0)
    fixed = find_fixed(at, scales)
    scales = balanced_scales(region.rows, scales) if region.has_rows else scales + ~is_curved
    face = find_face(at, fixed, scales) if region.has_rows else None

    # A fixed variable may have infinite curvature, which spoils its row but not its column.
    pinned = jnp.where(fixed, right_side.bounds, 0) if region.has_bounds else 0 * scales
    forces = right_side.x - jnp.sum(jnp.where(pinned != 0, hessian * pinned, 0), axis=1)
    forces = jnp.where(fixed, 0, scales * forces)
    matrix = jnp.where(fixed | fixed[:, None], 0, scales[:, None] * hessian * scales)
    reduced = Reduced.of(matrix, ~fixed, None if face is None else face.elimination.directions)
    is_idle = ~fixed & jnp.all(matrix == 0, axis=1)
    if face is not None:
        is_idle &= jnp.all(face.elimination.reduced == 0, axis=0)

    # A Newton step further on, see what is left of the least curvature, and of none.
    newton = reduced.move(reduced.steps(jnp.where(fixed, 0, -scales * at.grad)))
    softest = reduced.move(reduced.softest)
    point = nearby(at, scales * newton, is_idle)
    slopes, bends = jax.jvp(lambda x: gradient(x, at.data), (point,), (scales * softest,))
    is_ignored = is_idle & (slopes == 0)
    further = dot(softest, jnp.where(fixed, 0, scales * bends))
    reduced = reduced.without(is_ignored).doubting(dot(softest, dot(matrix, softest)), further)

    if face is None:
        moves, is_accurate = _solve_free(reduced, matrix, forces)
        weak, rows = jnp.zeros_like(moves), None
    else:
        shifts = right_side.rows - dot(region.rows, pinned)
        if region.has_bounds:
            shifts = jnp.concatenate([right_side.bounds, shifts])
        moves, pulls, is_accurate = _solve_on_face(reduced, matrix, face, forces, shifts)
        rows = pulls[-len(region.rows) :]
        weak = pulls[: at.x.size]

    z, bounds = jnp.where(fixed, pinned, scales * moves), None
    if region.has_bounds:
        left = right_side.x - jnp.sum(jnp.where(z[:, None] != 0, z[:, None] * hessian, 0), axis=0)
        bounds = jnp.where(fixed, left if rows is None else left - dot(rows, region.rows), weak)
    return Answer(Parts(z, bounds, rows), is_accurate, is_ignored, *reduced.find_undetermined())


def _form_hessian(gradient: Gradient, at: Solution) -> Array:
    column = lambda unit: jax.jvp(lambda x: gradient(x, at.data), (at.x,), (unit,))[1]
    units = jnp.eye(at.x.size, dtype=at.x.dtype)
    if at.x.size <= MOST_COLUMNS:
        return jax.vmap(column, out_axes=1)(units)
    return lax.map(column, units, batch_size=MOST_COLUMNS).T


def _solve_free(reduced: Reduced, matrix: Array, forces: Array) -> tuple[Array, Array]:
    left = lambda steps: forces - dot(matrix, reduced.move(steps))
    refine = lambda _, steps: steps + reduced.steps(left(steps))
    steps = lax.fori_loop(0, _PASSES, refine, jnp.zeros_like(forces))
    return reduced.move(steps), reduced.is_accurate(steps, left(steps), jnp.abs(forces))


def _solve_on_face(
    reduced: Reduced, matrix: Array, face: Face, forces: Array, shifts: Array
) -> tuple[Array, Array, Array]:
    """The moves, the changes of the multipliers, and whether they are accurate."""
    mixes = face.elimination.mixes
    shifts = jnp.where(jnp.any(mixes != 0, axis=0), shifts / face.lengths, 0)
    left = lambda moves, pulls: forces - dot(matrix, moves) - dot(pulls, face.normals)

    def refine(_: Array, unknowns: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        moves, pulls, steps = unknowns
        moves += dot(mixes, shifts - dot(face.normals, moves))
        more = reduced.steps(left(moves, pulls))
        moves += reduced.move(more)
        return moves, pulls + dot(left(moves, pulls), mixes), steps + more

    zeros = jnp.zeros_like(forces)
    moves, pulls, steps = lax.fori_loop(0, _PASSES, refine, (zeros, jnp.zeros_like(shifts), zeros))
    sizes = jnp.abs(forces) + dot(jnp.abs(matrix), dot(jnp.abs(mixes), jnp.abs(shifts)))
    # Where the held limits take up all of the force, its rounding is still left.
    sizes += epsilon(sizes) ** 0.5 * dot(jnp.abs(pulls), jnp.abs(face.normals))
    sizes += epsilon(sizes) * jnp.max(sizes)
    return moves, pulls / face.lengths, reduced.is_accurate(steps, left(moves, pulls), sizes)
