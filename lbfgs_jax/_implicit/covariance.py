"""The covariance of a solution, within the limits that hold it. It is right or not finite."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lbfgs_jax._batch.groups import in_groups
from lbfgs_jax._constraints.balance import balanced_scales
from lbfgs_jax._implicit.dense import solve_dense
from lbfgs_jax._implicit.system import Parts, Solution
from lbfgs_jax._implicit.tangent import find_gradient, with_tangents
from lbfgs_jax._linalg.cholesky import diagonal
from lbfgs_jax._linalg.roots import Root, invert
from lbfgs_jax._linalg.vectors import dot, product, safe_divide
from lbfgs_jax._optimality.active_set import find_face, find_fixed
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._result import Result
from lbfgs_jax._solver.run import Plan, Problem

_MOST_WORK_BYTES, _MOST_RESULT_BYTES = 2 * 2**30, 8 * 2**30
_SQUARE_COPIES, _JACOBIAN_COPIES = 16, 4  # alive at once, for one problem
DEPENDENT = 1e3  # roundings, within which a column of J counts as lying in the others' span
INVOLVED = 30  # roundings, by which a variable must take part in such a dependence


def check_size(layout: Layout, problems: int, residuals: int = 0, reported: int = 0) -> None:
    """A result may have `reported` variables, with the fixed ones."""
    size, item = layout.size, layout.dtype.itemsize
    work = (_SQUARE_COPIES * size + _JACOBIAN_COPIES * residuals) * size * item
    size = max(size, reported)
    results = problems * size * size * item
    if work > _MOST_WORK_BYTES or results > _MOST_RESULT_BYTES:
        raise ValueError(
            f"`covariance` of {size} variables would exhaust memory: its dense matrices take "
            f"{work / 2**30:.1f} GiB for one problem (the limit is {_MOST_WORK_BYTES >> 30}), and "
            f"{results / 2**30:.1f} GiB in the results (the limit is {_MOST_RESULT_BYTES >> 30}). "
            "Leave it out, or split the batch."
        )


@dataclasses.dataclass(frozen=True)
class Covariance:
    """A `Plan.annotate`, which adds the inverse of the Hessian."""

    def __call__(self, plan: Plan, problem: Problem, result: Result) -> Result:
        add = lambda result, problem: self._add(plan, plan.prepare(problem), result)
        return in_groups(add, result, problem)

    def _add(self, plan: Plan, problem: Problem, result: Result) -> Result:
        return _of_hessian(plan, problem, result)


@dataclasses.dataclass(frozen=True)
class CovarianceOfFit(Covariance):
    is_absolute: bool

    def _add(self, plan: Plan, problem: Problem, result: Result) -> Result:
        squares: Any = plan.objective
        inverse = invert_fit(plan, problem, result, evaluate_fit(plan, problem)[3])
        freedom = squares.count_kept(problem.data) - inverse.rank
        return inverse.add_to(plan, result, None if self.is_absolute else freedom)


class FitInverse(NamedTuple):
    """The inverse of J'J within the active limits: the weighted squares of `scales * vectors`."""

    vectors: Array
    weights: Array
    scales: Array
    is_dependent: Array  # the vector moves no residual, and has no weight

    @property
    def rank(self) -> Array:
        return jnp.sum(self.weights > 0, dtype=jnp.int32)

    def add_to(self, plan: Plan, result: Result, freedom: Any) -> Result:
        """Times the residual variance, if its degrees of `freedom` are given."""
        vectors, scales, eps = self.vectors, self.scales, plan.machine.resolution
        matrix = product(vectors.T * self.weights, vectors)
        blur = INVOLVED * eps * jnp.sum(jnp.abs(vectors), axis=1)[:, None]
        is_involved = jnp.abs(vectors) > blur * jnp.sqrt(diagonal(matrix))
        is_lost = jnp.any(self.is_dependent[:, None] & is_involved, axis=0)
        if freedom is not None:
            is_lost |= (freedom <= 0) & (diagonal(matrix) > 0)
            scales *= jnp.sqrt(2 * result.fun / jnp.maximum(freedom, 1).astype(scales.dtype))
        return with_errors(plan, result, (matrix + matrix.T) / 2, is_lost, scales)


def evaluate_fit(plan: Plan, problem: Problem, is_exact: bool = True) -> Any:
    """`SumOfSquares.with_root` at the iterate."""
    squares: Any = plan.objective
    box = problem.limits.region(plan.machine.layout)[:2]
    return squares.with_root(problem.iterate.here.x, problem.data, is_exact, box)


def _of_hessian(plan: Plan, problem: Problem, result: Result) -> Result:
    """Column by column, with every check that a derivative makes."""
    at = _solution(plan, problem, result)
    limits = at.region, at.row_multipliers
    gradient, x, data = find_gradient(plan.objective, result.x, problem.data, *limits)
    at = at._replace(x=x, data=data)
    still = jax.tree.map(jnp.zeros_like, (at.bound_multipliers, at.row_multipliers))
    units = jnp.eye(x.size, dtype=x.dtype)
    answer = jax.vmap(lambda unit: solve_dense(gradient, at, Parts(unit, *still)))(units)
    is_lost = diagonal(answer.is_ignored | answer.is_flat | answer.is_loose) | ~answer.is_accurate
    matrix = answer.unknowns.x
    return with_errors(plan, result, (matrix + matrix.T) / 2, is_lost)


def invert_fit(plan: Plan, problem: Problem, result: Result, root: Root) -> FitInverse:
    at, eps = _solution(plan, problem, result), plan.machine.resolution
    # A variable that moves the residuals by less than the others' rounding has no column at all.
    scales = safe_divide(1.0, root.norms)
    free, start = ~find_fixed(at, scales), jnp.abs(plan.machine.layout.flatten(problem.x0))
    terms = root.norms * jnp.maximum(jnp.abs(at.x), jnp.where(free, start, 0))
    is_idle = (
        (terms > 0)
        & (terms < eps * jnp.max(terms))
        & (2 * result.fun < (eps * jnp.max(terms)) ** 2 * INVOLVED**2)
    )
    root = root._replace(factor=jnp.where(is_idle[:, None], 0, root.factor))
    rows, directions = jnp.where(free[:, None], root.factor, 0), None
    if at.region.has_rows:
        scales = balanced_scales(at.region.rows, scales)
        directions = jnp.where(free, find_face(at, ~free, scales).elimination.directions, 0)
        rows = dot(directions.T, (scales * root.norms)[:, None] * rows)
        free = diagonal(directions) != 0

    vectors, weights = invert(rows, DEPENDENT * eps)
    vectors = vectors if directions is None else dot(vectors, directions.T)
    return FitInverse(vectors, weights, scales, free & (weights == 0))


def _solution(plan: Plan, problem: Problem, result: Result) -> Solution:
    layout = plan.machine.layout
    region, (on_bounds, on_rows) = problem.limits.region(layout), result.multipliers or (None, None)
    on_bounds = layout.flatten(on_bounds) if region.has_bounds else None
    x, grad = layout.flatten(result.x), layout.flatten_gradient(result.grad)
    region = with_tangents(plan.objective, region, x, problem.data)
    return Solution(x, grad, None, region, on_bounds, on_rows)


def with_errors(
    plan: Plan, result: Result, matrix: Array, is_lost: Array, scales: Any = None
) -> Result:
    """An undetermined variable has an infinite error, and a failed run NaN."""
    scales = jnp.ones_like(matrix[0]) if scales is None else scales
    # The errors may be in range where their squares are not.
    stderr = jnp.where(is_lost, jnp.inf, scales * jnp.sqrt(diagonal(matrix)))
    unknown = jnp.where(jnp.eye(len(matrix), dtype=bool), jnp.inf, jnp.nan).astype(matrix.dtype)
    matrix = jnp.where(is_lost | is_lost[:, None], unknown, matrix * (scales[:, None] * scales))
    matrix, stderr = (jnp.where(result.success, a, jnp.nan) for a in (matrix, stderr))
    return dataclasses.replace(
        result, covariance=matrix, stderr=plan.machine.layout.unflatten(stderr)
    )
