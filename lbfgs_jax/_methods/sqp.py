"""Quasi-Newton steps under any constraints. Bounds and rows hold at every evaluation.

Each iteration minimises a BFGS model over the feasible set, which is the projection of the
quasi-Newton step in the model's own metric, and searches the segment to that point. It is the
method to pick for linear constraints. It keeps dense matrices: O(n^2 + pn) work an iteration,
and as much again for each constraint that becomes active or inactive.

With nonlinear constraints it hands over to `nonlinear_sqp`.

Departures from Powell (1978):

- The update acts on the projection's own factors, so the estimate stays positive definite in any
  precision, and the next projection starts from the constraints that this one held.
- The search cannot go past the end of the segment, so a metric that makes the steps too short is
  scaled up before the update.
"""

import dataclasses
from operator import itemgetter
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints.basis import Basis, euclidean_basis, stretch
from lbfgs_jax._constraints.feasibility import Stationarity
from lbfgs_jax._constraints.metric import Metric
from lbfgs_jax._constraints.projection import Projection, project
from lbfgs_jax._constraints.slacks import Slacks
from lbfgs_jax._globalisation import armijo
from lbfgs_jax._globalisation.feasible import FeasibleMethod, FeasibleState, Segment
from lbfgs_jax._globalisation.protocol import Turn
from lbfgs_jax._linalg.vectors import dot
from lbfgs_jax._tracing import select


@dataclasses.dataclass(frozen=True)
class SQP(FeasibleMethod):
    """Quasi-Newton steps under any constraints. Bounds and rows hold at every evaluation."""

    name: ClassVar[str] = "sqp"
    rule: ClassVar[armijo.Rule] = armijo.Rule(1e-4, 0.1, 0.5, 30)

    def empty_memory(self, x: Array) -> Metric:
        return Metric.guess(euclidean_basis(x))

    def begin_search(self, state: FeasibleState, turn: Turn, slacks: Slacks) -> FeasibleState:
        step, change = state.search.step, turn.here.grad - turn.before.grad
        updated = state.memory.updated(step * state.segment.coordinates, change, step == 1)
        metric = select(turn.verdict.moved, updated, state.memory)
        metric = select(turn.forget, Metric.guess(metric.basis), metric)

        def project_next(basis: Basis, within: Slacks) -> tuple[Basis, Projection]:
            found = project(basis, within, turn.here.grad, turn.begins)
            plain = stretch(found.basis, jnp.sqrt(turn.scale))
            return select(turn.forget, plain, metric.basis), found

        # First the gradient and then the step, in a loop, so that the projection is compiled once.
        basis, near = self.pose_stationarity(state, turn, slacks)
        both = jax.tree.map(lambda *pair: jnp.stack(pair), near, Segment.slacks_for(slacks, turn))
        both = lax.scan(project_next, basis, both)[1]
        measured, found = (jax.tree.map(itemgetter(place), both) for place in (0, 1))
        segment = Segment.along(found, slacks, turn.here.x)
        return FeasibleState(
            memory=metric._replace(basis=found.basis._replace(stale=segment.meets)),
            stationarity=Stationarity.of(measured),
            segment=segment,
            search=armijo.start(segment.slope, jnp.ones_like(segment.slope)),
        )

    def inverse_hessian(self, state: FeasibleState, vector: Array) -> Array:
        factor = state.memory.basis.factor
        return dot(dot(factor, vector), factor)
