"""How the least value moves with the data, by the envelope theorem.

It moves as the Lagrangian does with `x` and the multipliers held still. That takes no linear
solve, and only a first derivative of the objective.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._implicit.linear_solve import unless_failed
from lbfgs_jax._implicit.motion import Motion
from lbfgs_jax._implicit.one_mode import in_either_mode, moves
from lbfgs_jax._implicit.system import gaps
from lbfgs_jax._implicit.tangent import with_tangents
from lbfgs_jax._linalg.vectors import dot
from lbfgs_jax._problem.objective import Objective
from lbfgs_jax._problem.program import Program, lift_constants, trace_apart_from_mesh
from lbfgs_jax._problem.structure import rules_by_derivative
from lbfgs_jax._tracing import is_traced, with_standard_promotion


class Slopes(NamedTuple):
    """The value's gradient by the data that move, for an objective with custom rules."""

    program: Program  # (*constants, *data, *leaves of x) -> a gradient for each place
    places: tuple[int, ...]  # in the data


def trace_slopes(
    objective: Objective, data: Sequence[Any], tangents: Sequence[Any]
) -> tuple[Slopes | None, list[Any]]:
    """The slopes and their constants, or None if the objective's own program must serve.

    Rules cannot key a compilation, but the gradient that they produce can.
    """
    if objective.source is None or objective.is_forward_only:
        return None, []
    source, avals = objective.source, [var.aval for var in objective.program.jaxpr.invars]
    first = len(avals) - len(source.jaxpr.invars)
    places = tuple(place for place in range(first, len(tangents)) if moves(tangents[place]))
    if not places:
        return None, []

    # By `x` as well, which uses up the rules that only `x` passes through.
    by = places + tuple(range(len(tangents), len(avals)))

    def value(moving: list[Array], inputs: Sequence[Any]) -> Array:
        moved = dict(enumerate(inputs)) | dict(zip(by, moving))
        return source.first_output()(*list(moved.values())[first:])[0]

    def slopes(*inputs: Any) -> list[Array]:
        return jax.grad(value)([inputs[place] for place in by], inputs)[: len(places)]

    try:
        closed, _ = trace_apart_from_mesh(with_standard_promotion(slopes), *avals)
    except Exception:  # the data may pass through what has only a forward derivative
        return None, []
    program, constants = lift_constants(closed, rules_by_derivative)
    # A rule that closes over `args` works only in the trace that made it.
    if is_traced([c for c in constants if not any(c is leaf for leaf in data)]):
        return None, []
    return Slopes(program, places), constants


def value_tangent(
    objective: Objective, slopes: Slopes | None, constants: list[Any], motion: Motion
) -> Array:
    """The tangent of `result.fun`."""
    layout, (mu, lam) = motion.layout, motion.multipliers
    x = layout.flatten(motion.result.x)
    leaves = jax.tree.leaves(layout.unflatten(x))
    differentiate = lambda function: motion.differentiate(function, motion.is_solution, x)

    def prices(x: Array, data: Any, region: FeasibleSet) -> Array:
        total, region = jnp.zeros((), x.dtype), with_tangents(objective, region, x, data)
        if region.has_bounds:
            total -= dot(mu, gaps(x, mu, region.lower, region.upper))
        if region.has_rows:
            total -= dot(lam, gaps(dot(region.rows, x), lam, region.row_lower, region.row_upper))
        return total

    if slopes is None:
        # The gradient that comes with the value, or its aux, may have no derivative.
        program = objective.program.first_output()
        value = in_either_mode(program, program, objective.is_forward_only)
        change = differentiate(lambda _, data, __: value(*data, *leaves)[0])[1]
    else:
        data, dots = differentiate(lambda _, data, __: data)
        gradients = in_either_mode(slopes.program, slopes.program, False)(
            *constants, *data, *leaves
        )
        change = sum(jnp.sum(g * dots[place]).real for g, place in zip(gradients, slopes.places))
    tangent = change.astype(x.dtype) + differentiate(prices)[1]
    return unless_failed(motion.is_solution, tangent, motion.touched)
