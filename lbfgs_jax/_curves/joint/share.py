"""One curve's share in a joint fit: its quadratic model, with its own parameters eliminated.

The shares add up to the Schur complement of the joint Hessian, which is the Hessian of the least
value that the curves can have for given shared parameters.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lbfgs_jax._curves.errors import Errors
from lbfgs_jax._implicit.covariance import DEPENDENT, evaluate_fit
from lbfgs_jax._linalg.cholesky import factorise
from lbfgs_jax._linalg.roots import Root, invert
from lbfgs_jax._linalg.vectors import dot, product, safe_divide
from lbfgs_jax._optimality.model import RESOLVED
from lbfgs_jax._optimality.rounding import find_spacing
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._result import Result
from lbfgs_jax._solver.run import Plan, Problem


class Projection(NamedTuple):
    """Each array has a row for each shared variable."""

    rows: Array  # a root of the Schur complement of J'J
    response: Array  # the move of all variables that goes with a unit move of that one


class Share(NamedTuple):
    grad: Array
    hessian: Array
    norms: Array  # of the Jacobian's columns
    steps: Projection  # with the weights to step by, and the true Hessian's response
    errors: Projection  # with those of a covariance


@dataclasses.dataclass(frozen=True)
class Elimination(Errors):
    """A `Plan.annotate` for a curve whose shared variables are pinned by their bounds.

    The errors that it adds are absolute, and those for known values of the shared variables.
    """

    is_shared: tuple[bool, ...]  # for each leaf

    def flags(self, layout: Layout) -> np.ndarray:
        return np.repeat(self.is_shared, layout.sizes)

    def _add(self, plan: Plan, problem: Problem, result: Result) -> Result:
        layout, eps, here = plan.machine.layout, plan.machine.resolution, problem.iterate.here
        is_shared, (_, grad, _, exact) = self.flags(layout), evaluate_fit(plan, problem)
        has_weights = getattr(plan.objective, "loss", None) in ("linear", "poisson")
        root = exact if has_weights else evaluate_fit(plan, problem, is_exact=False)[3]
        is_free = ~problem.limits.region(layout).is_binding(here.x, grad)
        basis, steps = _project(root, is_free, is_shared, eps)
        errors = steps if has_weights else _project(exact, is_free, is_shared, eps)[1]

        oracle = plan.oracle(problem._replace(limits=problem.unpinned), is_rescue=True)
        hessian = oracle.hessian(here.x, None, find_spacing(here, oracle.setting))
        basis = basis[np.flatnonzero(~is_shared) if not is_shared.all() else np.arange(1)]
        directions, own = jnp.concatenate([basis, steps.response]), len(basis)
        # A variable that a bound holds may have an infinite slope.
        of_moving = lambda array: jnp.where(is_free | is_shared, array, 0)
        matrix = product(of_moving(oracle.map(hessian, directions)), directions.T)
        slopes, is_idle = dot(directions, of_moving(grad)), jnp.all(basis == 0, axis=1)
        block = matrix[:own, :own] + jnp.diag(is_idle.astype(matrix.dtype))
        _, inverse, is_definite, _ = factorise(block, RESOLVED * eps)
        is_definite &= jnp.all(jnp.isfinite(matrix))  # or else Gauss-Newton's matrix stands in
        inverse = jnp.where(is_definite, inverse, 0)
        coupling = product(jnp.where(is_definite, matrix[own:, :own], 0), inverse.T)
        complement = matrix[own:, own:] - product(coupling, coupling.T)
        response = steps.response - product(coupling, product(inverse, basis))
        share = Share(
            grad=slopes[own:] - dot(coupling, dot(inverse, slopes[:own])),
            hessian=jnp.where(is_definite, complement, product(steps.rows, steps.rows.T)),
            norms=root.norms,
            steps=steps._replace(response=response),
            errors=errors,
        )
        solved = Errors(is_absolute=True).solved(plan, problem, result, exact)
        return dataclasses.replace(solved, share=share, nhev=result.nhev + len(directions))


def _project(
    root: Root, is_free: Array, is_shared: np.ndarray, eps: float
) -> tuple[Array, Projection]:
    """Conjugate directions for the free variables, and the shared ones' rows beside their span."""
    places, own = np.flatnonzero(is_shared), jnp.where(is_free[:, None], root.factor, 0)
    vectors, weights = invert(own, DEPENDENT * eps)
    vectors *= jnp.sqrt(weights)[:, None]
    span, basis = product(vectors, own), vectors * safe_divide(1.0, root.norms)
    rows = (root.norms[:, None] * root.factor)[places]
    overlaps, units = product(rows, span.T), jnp.eye(is_shared.size, dtype=rows.dtype)[places]
    return basis, Projection(rows - product(overlaps, span), units - product(overlaps, basis))
