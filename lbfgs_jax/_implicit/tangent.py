"""How one solution moves with its data, by the implicit function theorem.

At a solution, `grad + A' lam + mu = 0`, and the active constraints hold as equalities. Their
derivative is a linear system for the changes of `x` and `lam`. The change of the value needs no
system: by the envelope theorem it is the partial derivative of the Lagrangian.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints.region import Region
from lbfgs_jax._implicit.linear_solve import solve_kkt
from lbfgs_jax._implicit.reverse_only import with_forward_mode
from lbfgs_jax._numerics import dot, epsilon, select
from lbfgs_jax._result import Multipliers, Status
from lbfgs_jax._solver.run import Outcome, Plan, Problem

_NUDGE = 8  # in units of the last place


def solution_tangent(
    plan: Plan, problem: Problem, tangents: Sequence[Any], outcome: Outcome
) -> dict[str, Any]:
    """The tangents of a result's fields. `tangents` has None for each leaf that stays put."""
    layout, result = plan.machine.layout, outcome.result
    x = layout.flatten(jax.tree.map(_step_off_zeros, result.x))
    is_solution = result.success | (result.status == Status.PRECISION_LIMIT)
    is_finite = jnp.isfinite(result.fun) & jnp.isfinite(result.optimality)
    leaves, structure = jax.tree.flatten(problem)
    places = [place for place, tangent in enumerate(tangents) if tangent is not None]
    objective: Callable[..., Any] = plan.objective
    value_and_aux: Callable[..., Any] = plan.objective.value_and_aux
    if plan.objective.program.has_reverse_rule:
        objective, value_and_aux = map(with_forward_mode, (objective, value_and_aux))

    def differentiate(function: Callable[..., Any], gate: Array, x_dot: Any = None) -> Any:
        """`function(x, data, region)` and its tangent.

        A closed gate stops everything, NaN too, from flowing back into data that is shared.
        """

        def of_moving(moving: list[Array], x: Array = x) -> Any:
            gated = dict(zip(places, select(gate, moving, lax.stop_gradient(moving))))
            moved = structure.unflatten(gated.get(i, leaf) for i, leaf in enumerate(leaves))
            return function(x, moved.data, moved.limits.region(layout))

        primals, dots = [leaves[i] for i in places], [tangents[i] for i in places]
        if x_dot is None:
            return jax.jvp(of_moving, (primals,), (dots,))
        return jax.jvp(of_moving, (primals, x), (dots, x_dot))

    (data, region), _ = differentiate(lambda _, *inputs: inputs, is_solution)
    multipliers: Any = result.multipliers or (None, None)
    mu, lam = multipliers
    mu = jnp.zeros_like(x) if mu is None else layout.flatten(mu)
    fixed = _is_active(mu, region.lower, region.upper)
    active = _is_active(lam, region.row_lower, region.row_upper) if region.has_rows else None

    def slacks(x: Array, region: Region) -> tuple[Array, Any]:
        """How far `x` is past each active limit."""
        bounds = _past_limit(x, mu, fixed, region.lower, region.upper)
        if not region.has_rows:
            return bounds, None
        products = dot(region.rows, x)
        return bounds, _past_limit(products, lam, active, region.row_lower, region.row_upper)

    def lagrangian(x: Array, data: Any, region: Region) -> Array:
        bounds, rows = slacks(x, region)
        value = value_and_aux(x, data)[0] + dot(mu, bounds)
        return value if rows is None else value + dot(lam, rows)

    def conditions(x: Array, data: Any, region: Region) -> tuple[Array, Any]:
        gradient = objective(x, data)[1]
        return gradient + (dot(lam, region.rows) if region.has_rows else 0), slacks(x, region)[1]

    # Variables on a bound move with it; the others follow from the linear system.
    x_dot = None
    if region.has_bounds:
        x_dot = -differentiate(lambda x, _, region: slacks(x, region)[0], is_solution)[1]
    right_side = jax.tree.map(jnp.negative, differentiate(conditions, is_solution, x_dot)[1])
    # A failed problem's derivative is NaN if it is used, so all of its data must reach the solve.
    touched = sum(jnp.sum(tangents[i].real).astype(x.dtype) for i in places)
    right_side = select(is_solution, right_side, jax.tree.map(lambda _: touched, right_side))
    free_dot, lam_dot = solve_kkt(
        lambda x, data: objective(x, data)[1],
        x,
        data,
        ~fixed,
        jnp.where(active[:, None], region.rows, 0) if active is not None else None,
        right_side,
        _preconditioner(plan, outcome),
        is_solution,
    )
    x_dot = free_dot if x_dot is None else x_dot + free_dot

    at_solution = lambda x, data, _: objective(x, data)[1:]
    grad_dot, aux_dot = differentiate(at_solution, is_finite, x_dot)[1]
    fields = {
        "x": layout.unflatten(x_dot),
        "fun": differentiate(lagrangian, is_finite)[1],
        "grad": layout.unflatten_gradient(grad_dot),
        "aux": aux_dot,
    }
    if result.multipliers is not None:
        stationarity = differentiate(conditions, is_finite, x_dot)[1][0]
        stationarity += 0 if lam_dot is None else dot(lam_dot, region.rows)
        mu_dot = layout.unflatten(jnp.where(fixed, -stationarity, 0))
        fields["multipliers"] = Multipliers(mu_dot, lam_dot)
    return fields


def _step_off_zeros(leaf: Array) -> Array:
    """JAX gives `abs(z) ** 2` no curvature at exactly z = 0, where a perfect fit puts it."""
    if not jnp.iscomplexobj(leaf):
        return leaf
    size = jnp.maximum(jnp.abs(lax.stop_gradient(leaf)), epsilon(leaf) ** 0.5)
    return leaf + _NUDGE * epsilon(leaf) * size


def _is_active(multipliers: Array, lower: Any, upper: Any) -> Array:
    return (multipliers != 0) | (False if lower is None else lower == upper)


def _past_limit(values: Array, multipliers: Array, active: Any, lower: Any, upper: Any) -> Array:
    if lower is None:
        return jnp.zeros_like(values)
    return jnp.where(active, values - jnp.where(multipliers > 0, upper, lower), 0)


def _preconditioner(plan: Plan, outcome: Outcome) -> Callable[[Array], Array] | None:
    if outcome.memory is None:
        return None
    memory = lax.stop_gradient(outcome.memory)
    return lambda vector: plan.inverse_hessian(memory, vector)
