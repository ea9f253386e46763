"""The iteration of the methods that search from a feasible point towards a projected one."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints import feasibility
from lbfgs_jax._constraints.basis import Basis, euclidean_basis, release_all
from lbfgs_jax._constraints.feasibility import Stationarity
from lbfgs_jax._constraints.projection import Projection
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._constraints.slacks import Slacks
from lbfgs_jax._globalisation import armijo
from lbfgs_jax._globalisation.protocol import Method, Point, Turn, Verdict
from lbfgs_jax._linalg.vectors import dot, max_abs
from lbfgs_jax._problem.evaluation import Evaluation
from lbfgs_jax._result import Multipliers


class Segment(NamedTuple):
    """The way from the iterate to a feasible target."""

    target: Array
    coordinates: Array  # of the step in the projection's basis, free of rounding in the iterate
    slope: Array
    meets: Array  # the slots whose constraints the iterate is not yet on

    @staticmethod
    def slacks_for(slacks: Slacks, turn: Turn) -> Slacks:
        """Within which to project a step from the iterate."""
        # After a failure the rows are left as violated as they are: mending may be what failed.
        return slacks.around(turn.here.x).snapped(mends=~turn.forget)

    @classmethod
    def along(cls, projection: Projection, slacks: Slacks, x: Array) -> "Segment":
        """If the projection has failed, stay put."""
        target, feasible = feasibility.land(projection, x, slacks)
        # The step may also mend the rounding error that `x` has in the rows. Times a multiplier,
        # that would swamp the slope near a solution.
        basis = projection.basis
        limits = slacks.around(x).snapped().active_limits(basis)
        coordinates = jnp.where(basis.active, dot(limits, basis.dual), -projection.gradient)
        slope = jnp.where(feasible, dot(projection.gradient, coordinates), 0)
        return cls(jnp.where(feasible, target, x), coordinates, slope, limits != 0)

    def slope_at(self, start: Point, trial: Evaluation) -> Array:
        return self.slope + dot(trial.grad - start.grad, self.target - start.x)


class FeasibleState(NamedTuple):
    memory: Any  # the method's own
    segment: Segment
    search: armijo.Search
    stationarity: Stationarity  # at the iterate


@dataclasses.dataclass(frozen=True)
class FeasibleMethod(Method):
    """A subclass supplies its memory, and the segments to search."""

    takes_bounds: ClassVar[bool] = True
    takes_rows: ClassVar[bool] = True
    rule: ClassVar[armijo.Rule]

    @abc.abstractmethod
    def empty_memory(self, x: Array) -> Any:
        """A memory of the right shapes."""

    @abc.abstractmethod
    def begin_search(self, state: FeasibleState, turn: Turn, slacks: Slacks) -> FeasibleState:
        """Learn from the turn, measure the stationarity, and choose a segment."""

    def pose_stationarity(
        self, state: FeasibleState, turn: Turn, slacks: Slacks
    ) -> tuple[Basis, Slacks]:
        """The projection of the gradient that measures it."""
        # A fresh start may be in other units, where the rows have other normals.
        basis = release_all(state.stationarity.basis, turn.anchor & turn.forget)
        return basis, feasibility.near_origin(slacks.around(turn.here.x))

    def needs_gradient(self, state: FeasibleState) -> Array:
        """Whether the trial only serves `begin_search`, and is no candidate for a step."""
        return jnp.asarray(False)

    def init(self, x: Array, region: FeasibleSet) -> FeasibleState:
        feasibility.check_size(self.name, x, len(region.rows) if region.has_rows else 0)
        zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
        return FeasibleState(
            memory=self.empty_memory(x),
            segment=Segment(x, zeros, zero, zeros != 0),
            search=armijo.start(zero, zero),
            stationarity=Stationarity(euclidean_basis(x), zeros, zeros),
        )

    def judge(self, state: FeasibleState, here: Point, trial: Evaluation, noise: Array) -> Verdict:
        change, slope = trial.value - here.value, state.segment.slope_at(here, trial)
        accepted, failed = armijo.judge(state.search, change, slope, noise, self.rule)
        accepted &= ~self.needs_gradient(state)
        return Verdict(accepted, accepted, failed)

    def propose(
        self, state: FeasibleState, turn: Turn, region: FeasibleSet
    ) -> tuple[FeasibleState, Array]:
        here = turn.here

        def new_search(state: FeasibleState) -> FeasibleState:
            return self.begin_search(state, turn, Slacks.of(region, here.x))

        def same_search(state: FeasibleState) -> FeasibleState:
            change, slope = turn.trial.value - here.value, state.segment.slope_at(here, turn.trial)
            search = armijo.advance(state.search, change, slope, turn.noise, self.rule)
            return state._replace(search=search)

        begins = turn.begins | self.needs_gradient(state)
        state = lax.cond(begins, new_search, same_search, state)
        target, step = state.segment.target, state.search.step
        return state, jnp.where(step == 1, target, here.x + step * (target - here.x))

    def optimality(
        self, state: FeasibleState, here: Point, region: FeasibleSet, factor: Any
    ) -> Array:
        return max_abs(state.stationarity.descent / factor)

    def multipliers(self, state: FeasibleState, here: Point, region: FeasibleSet) -> Multipliers:
        slacks, (basis, _, per_slot) = Slacks.of(region, here.x), state.stationarity
        bounds, rows = jnp.split(
            slacks.per_constraint(basis, per_slot) / slacks.scales, [here.x.size]
        )
        return Multipliers(bounds, rows if region.has_rows else None)
