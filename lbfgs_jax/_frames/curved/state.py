"""The state of a run under nonlinear constraints, and the function that it is lowering."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.metric import Metric
from lbfgs_jax._constraints.proof import Proof
from lbfgs_jax._frames.curved.arc import Arc, Merit
from lbfgs_jax._frames.protocol import Point
from lbfgs_jax._linalg.scalars import Record
from lbfgs_jax._linalg.vectors import dot
from lbfgs_jax._problem.curves import Curves
from lbfgs_jax._tracing import select


class Ledger(Record):
    """Flags are 0 or 1."""

    status: Array
    is_restoring: Array  # the objective is the sum of squared violations
    is_probing: Array  # the trial is a probe
    is_probed: Array  # the iterate has been
    is_stalled: Array
    is_feasible: Array
    was_feasible: Array
    is_stale: Array  # the metric is to start afresh
    is_settled: Array  # the next trial is chosen
    share: Array  # of each violation, that the step is to remove
    reach: Array  # of the next first trial, in sizes of the variables
    probe_size: Array  # likewise
    goal: Array  # of the restoration
    restorations: Array
    restarts: Array
    steps: Array
    short_steps: Array
    idle_steps: Array
    least_gain: Array
    stall_value: Array  # at the last restart
    saddle_value: Array  # at the last point that a probe led away from
    optimality: Array
    gtol: Array  # the caller's own, or infinity


class CurvedState(NamedTuple):
    curves: Curves  # at the iterate
    lengths: Array
    weights: Array  # of the violations, in their sum of squares
    has_moved: Array  # for each variable
    metric: Metric
    multipliers: Array  # of the bounds, the linear rows and the curves
    arc: Arc
    merit: Merit
    proof: Proof
    ledger: Ledger


def sum_squares(weights: Array, curves: Curves) -> Array:
    return jnp.sum((weights * curves.excess()) ** 2) / 2


def aim(state: CurvedState, point: Point, curves: Curves) -> Point:
    """The point with the value and gradient that are being lowered."""
    forces = state.weights * (state.weights * curves.excess())
    violation = Point(point.x, sum_squares(state.weights, curves), dot(forces, curves.jacobian))
    return select(state.ledger.is_restoring > 0, violation, point)


def compare(state: CurvedState, here: Point, trial: Point, curves: Curves) -> tuple[Array, Array]:
    """How far the Lagrangian falls from the iterate to the trial, and how its slopes change."""
    old, new, multipliers = state.curves, aim(state, trial, curves), state.merit.multipliers
    here = aim(state, here, old)
    fall = here.value - new.value + dot(multipliers, old.values - curves.values)
    return fall, new.grad - here.grad + dot(multipliers, curves.jacobian - old.jacobian)


def expand(state: CurvedState, coordinates: Array) -> Array:
    """The move that has these coordinates. A variable that a bound holds stays exactly still."""
    basis, size = state.metric.basis, coordinates.size
    is_held = jnp.any(basis.held[:, None] & (basis.constraint[:, None] == jnp.arange(size)), axis=0)
    return jnp.where(is_held, 0, dot(coordinates, basis.factor) * state.lengths)
