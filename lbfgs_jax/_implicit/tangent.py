"""How one solution moves with its data, by the implicit function theorem.

At a solution, `grad + A' lam + mu = 0`, and the active limits hold as equalities. Their derivative
is a linear system for the changes of `x`, `mu` and `lam`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints.linearised import linearise
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._implicit.linear_solve import solve_kkt
from lbfgs_jax._implicit.motion import Motion
from lbfgs_jax._implicit.one_mode import in_either_mode
from lbfgs_jax._implicit.system import Gradient, Parts, Solution, gaps
from lbfgs_jax._linalg.vectors import dot, epsilon
from lbfgs_jax._problem.evaluation import ConstraintValues
from lbfgs_jax._problem.objective import Objective
from lbfgs_jax._result import Multipliers
from lbfgs_jax._tracing import select

_NUDGE = 8  # in units of the last place


def solution_tangent(objective: Objective, motion: Motion) -> dict[str, Any]:
    """The tangents of the fields of a result that need second derivatives."""
    layout, result, is_solution = motion.layout, motion.result, motion.is_solution
    mu, lam = motion.multipliers
    evaluate = _in_either_mode(objective)
    data, region = motion.differentiate(lambda _, *inputs: inputs, is_solution, None)[0]
    gradient, x, inputs = find_gradient(objective, result.x, data, region, lam)
    offset, tangents = inputs[1], with_tangents(objective, region, x, data)
    at = Solution(x, layout.flatten_gradient(result.grad), inputs, tangents, mu, lam)

    def shortfalls(x: Array, data: Any, region: FeasibleSet) -> Parts:
        """What the optimality conditions lack, but for the term `mu`, which has no data in it."""
        forces, bounds, rows = -gradient(x, (data, offset, None)), None, None
        region = with_tangents(objective, region, x, data)
        if region.has_bounds:
            bounds = gaps(x, mu, region.lower, region.upper)
        if region.has_rows:
            forces -= dot(lam, region.rows)
            rows = gaps(dot(region.rows, x), lam, region.row_lower, region.row_upper)
        return Parts(forces, bounds, rows)

    right_side = motion.differentiate(shortfalls, is_solution, x)[1]
    # A failed problem's derivative is NaN if it is used, so all of its data must reach the solve.
    touched = motion.touched
    right_side = select(is_solution, right_side, jax.tree.map(lambda _: touched, right_side))
    x_dot, mu_dot, lam_dot = solve_kkt(gradient, at, right_side, is_solution)

    is_finite = jnp.isfinite(result.fun) & jnp.isfinite(result.optimality)
    at_solution = lambda x, data, _: evaluate(x + offset, data)[1:]
    grad_dot, aux_dot = motion.differentiate(at_solution, is_finite, x, x_dot)[1]
    fields = {
        "x": layout.unflatten(x_dot),
        "grad": layout.unflatten_gradient(grad_dot),
        "aux": aux_dot,
    }
    if result.multipliers is not None:
        mu_dot = jnp.zeros_like(x) if mu_dot is None else mu_dot
        fields["multipliers"] = Multipliers(layout.unflatten(mu_dot), lam_dot)
    return fields


def find_gradient(
    objective: Objective, x: Any, data: Any, region: FeasibleSet, row_multipliers: Any
) -> tuple[Gradient, Array, Any]:
    """The gradient as a function that has a derivative at the pytree `x`, and its two arguments.

    It includes the forces of nonlinear constraints, whose curvature counts as the objective's does.
    """
    x, evaluate = (
        objective.layout.flatten(jax.tree.map(_step_off_zeros, x)),
        _in_either_mode(objective),
    )
    offset = jnp.zeros_like(x)
    if region.has_bounds:
        offset = _off_infinite_slopes(objective, *lax.stop_gradient((x, data, region)))

    def gradient(x: Array, inputs: Any) -> Array:
        data, offset, multipliers = inputs
        slopes = evaluate(x + offset, data)[1]
        if multipliers is None:
            return slopes
        return slopes + dot(multipliers, evaluate_constraints(objective, x, data).jacobian)

    nonlinear = row_multipliers[-objective.constraint.count :] if objective.constraint else None
    return gradient, x, (data, offset, nonlinear)


def evaluate_constraints(objective: Objective, x: Array, data: Any) -> ConstraintValues:
    traced = objective.constraint.traced
    return in_either_mode(objective.constraint, traced.program, traced.is_forward_only)(x, data)


def with_tangents(objective: Objective, region: FeasibleSet, x: Array, data: Any) -> FeasibleSet:
    """The region with nonlinear constraints as the rows that they are at `x`."""
    if objective.constraint is None:
        return region
    return linearise(region, x, evaluate_constraints(objective, x, data))


def _in_either_mode(objective: Objective) -> Callable[..., Any]:
    return in_either_mode(objective, objective.program, objective.is_forward_only)


def _step_off_zeros(leaf: Array) -> Array:
    """JAX gives `abs(z) ** 2` no curvature at exactly z = 0, where a perfect fit puts it."""
    if not jnp.iscomplexobj(leaf):
        return leaf
    size = jnp.abs(lax.stop_gradient(leaf))
    size = jnp.where(size > 0, size, epsilon(leaf) ** 0.5)
    return leaf + _NUDGE * epsilon(leaf) * size


def _off_infinite_slopes(objective: Objective, x: Array, data: Any, region: FeasibleSet) -> Array:
    """A bound holds `sqrt` at 0 still, but that zero times an infinite slope would be NaN."""
    length = jnp.maximum(epsilon(x) * jnp.abs(x), jnp.finfo(x.dtype).tiny ** 0.4)
    inward = jnp.where(x == region.lower, length, jnp.where(x == region.upper, -length, 0))
    return jnp.where(jnp.isinf(objective(x, data)[1]) & (region.lower < region.upper), inward, 0)
