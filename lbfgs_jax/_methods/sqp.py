"""Quasi-Newton steps under bounds and linear constraints, feasible at every evaluation.

Each iteration minimises a BFGS model over the feasible set, which is the projection of the
quasi-Newton step in the model's own metric, and searches the segment to that point. It is the
method to pick for linear constraints. It keeps dense matrices: O(n^2 + pn) work an iteration,
and as much again for each constraint that becomes active or inactive.

Sources: the damped update of Powell, "A fast algorithm for nonlinearly constrained optimization
calculations" (1978), in the product form of Brodlie, Gourlay and Greenstadt (1973).

Departures:

- The update acts on the projection's own factors, so the estimate stays positive definite in any
  precision, and the next projection starts from the constraints that this one held.
- The search cannot go past the end of the segment, so a metric that makes the steps too short is
  scaled up before the update.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.basis import Basis, euclidean_basis, stretch
from lbfgs_jax._constraints.room import Room
from lbfgs_jax._frames import armijo
from lbfgs_jax._frames.feasible import FeasibleMethod, FeasibleState, Segment
from lbfgs_jax._frames.protocol import Turn
from lbfgs_jax._linalg.vectors import dot, epsilon
from lbfgs_jax._tracing import select

_LEAST_CURVATURE = 0.2  # Powell's: the share of the model's curvature that a step is credited with
_MOST_GROWTH = 3.0  # of the whole metric in one iteration
_MOST_FIRST_GROWTH = 1e3  # the first scale is a guess, and may be far too small


class Metric(NamedTuple):
    basis: Basis  # the factors of the inverse Hessian estimate
    is_guess: Array  # no step has set its scale yet
    growth: Array  # the factor by which it has been scaled up since then


@dataclasses.dataclass(frozen=True)
class SQP(FeasibleMethod):
    """Quasi-Newton steps under bounds and linear constraints, feasible at every evaluation."""

    name: ClassVar[str] = "sqp"
    rule: ClassVar[armijo.Rule] = armijo.Rule(1e-4, 0.1, 0.5, 30)

    def empty_memory(self, x: Array) -> Metric:
        return Metric(euclidean_basis(x), jnp.asarray(True), jnp.ones((), x.dtype))

    def begin_search(self, state: FeasibleState, turn: Turn, room: Room) -> FeasibleState:
        metric = select(turn.verdict.moved, _update(state, turn), state.memory)
        plain = stretch(state.stationarity.basis, jnp.sqrt(turn.scale))
        metric = select(turn.forget, self.empty_memory(turn.here.x)._replace(basis=plain), metric)
        basis, segment = Segment.find(metric.basis, room, turn, turn.here.grad, turn.begins)
        return state._replace(
            memory=metric._replace(basis=basis._replace(stale=segment.meets)),
            segment=segment,
            search=armijo.start(segment.slope, jnp.ones_like(segment.slope)),
        )

    def inverse_hessian(self, state: FeasibleState, vector: Array) -> Array:
        factor = state.memory.basis.factor
        return dot(dot(factor, vector), factor)


def _update(state: FeasibleState, turn: Turn) -> Metric:
    """The damped BFGS update, in the coordinates where the model's Hessian is the identity."""
    old, is_full_step = state.memory, state.search.step == 1
    s = state.search.step * state.segment.coordinates
    y = dot(old.basis.factor, turn.here.grad - turn.before.grad)
    sy = dot(s, y)

    # Nothing corrects the scale of a direction that no step explores. So the held directions keep
    # theirs, and the growth of the others has a limit.
    ratio = jnp.where(sy > 0, dot(s, s) / sy, _MOST_GROWTH)
    most = jnp.where(is_full_step, jnp.minimum(_MOST_GROWTH, epsilon(s) ** -0.5 / old.growth), 1)
    gain = jnp.where(old.is_guess, 1, jnp.clip(ratio, 1, most))
    ratios = jnp.where(old.basis.held, 1, gain)
    roots = jnp.sqrt(jnp.where(old.is_guess, jnp.minimum(ratio, _MOST_FIRST_GROWTH), ratios))
    basis, s, y = stretch(old.basis, roots), s / roots, y * roots

    ss = dot(s, s)
    # Damping lengthens the next step, which is no answer to a step that had to be cut.
    is_usable = (sy > 0) | is_full_step
    theta = jnp.where(sy < _LEAST_CURVATURE * ss, (1 - _LEAST_CURVATURE) * ss / (ss - sy), 1)
    y = theta * y + (1 - theta) * s
    sy = dot(s, y)
    # J changes only along the step, so the factors stay true for every held constraint that the
    # step did not move. The others were marked stale when the segment was found.
    column = y / sy - s / (jnp.sqrt(sy) * jnp.sqrt(ss))
    basis = basis._replace(factor=basis.factor - jnp.outer(column, dot(s, basis.factor)))
    new = Metric(basis, jnp.asarray(False), old.growth * gain)
    return select(is_usable & jnp.all(jnp.isfinite(column)), new, old)
