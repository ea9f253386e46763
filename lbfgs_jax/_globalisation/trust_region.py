"""The iteration of every method that minimises a quadratic model within a trust region.

Departures from Lu (1996):

- The first trial has length 1, not 0.01 |g|, so that scaling the objective changes nothing.
  `radius_rule="printed"` has the thesis's.
- A change of value within rounding is estimated from the gradients, so a run can go on to the
  accuracy of the gradient.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._globalisation import trust_radius
from lbfgs_jax._globalisation.interpolation import denoise
from lbfgs_jax._globalisation.protocol import Method, Point, Turn, Verdict
from lbfgs_jax._linalg.vectors import dot, norm
from lbfgs_jax._matrices.trust_step import Step
from lbfgs_jax._problem.evaluation import Evaluation
from lbfgs_jax._tracing import select

# In units of max(1, the first step). That step's length is a guess, and should not bind the next.
_FIRST_RADIUS = 100.0
_PRINTED_RADIUS = 0.01  # of the gradient's length


class Secant(NamedTuple):
    """What one iteration shows of the curvature, free of the units of x and of the objective."""

    step: Array  # s / |s|
    change: Array  # y / |y|, or zero
    stretch: Array  # |y| / |s|

    @classmethod
    def between(cls, start: Point, end: Point) -> "Secant":
        step, length = _split(end.x - start.x)
        change, size = _split(end.grad - start.grad)
        return cls(step, change, size / length)


class TrustRegionState(NamedTuple):
    memory: Any  # the method's curvature estimate
    centre: Point  # where the iteration began; doubling moves the iterate but not the centre
    predicted: Array  # the model's decrease at the trial
    is_newton: Array  # the trial is the model's own minimiser
    trust: trust_radius.Trust


@dataclasses.dataclass(frozen=True)
class TrustRegionMethod(Method):
    """A subclass supplies its memory: how to make, clear, update, step by and invert it."""

    radius_rule: str = dataclasses.field(default="doubling", kw_only=True)

    @abc.abstractmethod
    def empty_memory(self, x: Array) -> Any:
        """The memory of the identity matrix."""

    @abc.abstractmethod
    def clear(self, memory: Any, curvature: Array) -> Any:
        """The memory of the Hessian `curvature * I`. Large buffers are best left as they are."""

    @abc.abstractmethod
    def update(self, memory: Any, secant: Secant) -> Any:
        """Take in a finite pair, whatever the sign of its curvature."""

    @abc.abstractmethod
    def step(self, memory: Any, direction: Array, slope: Array, radius: Array) -> tuple[Any, Step]:
        """The memory and the step, for the gradient `slope * direction` with a unit direction."""

    @abc.abstractmethod
    def apply(self, memory: Any, vector: Array) -> Array:
        """The inverse Hessian estimate times `vector`."""

    def init(self, x: Array, region: FeasibleSet) -> TrustRegionState:
        zero = jnp.zeros((), x.dtype)
        centre, trust = Point(x, zero, jnp.zeros_like(x)), trust_radius.start(zero)
        return TrustRegionState(self.empty_memory(x), centre, zero, jnp.asarray(False), trust)

    def judge(
        self, state: TrustRegionState, here: Point, trial: Evaluation, noise: Array
    ) -> Verdict:
        outcome = _outcome(state, trial, noise)
        return Verdict(*trust_radius.judge(state.trust, outcome, self.radius_rule))

    def propose(
        self, state: TrustRegionState, turn: Turn, region: FeasibleSet
    ) -> tuple[TrustRegionState, Array]:
        moved, finished, _ = turn.verdict
        secant = Secant.between(state.centre, turn.here)
        learns = finished & jnp.isfinite(secant.stretch)
        memory = lax.cond(learns, self.update, lambda old, _: old, state.memory, secant)
        is_printed_start = turn.anchor & (self.radius_rule == "printed")
        curvature = jnp.where(is_printed_start, 1, 1 / turn.scale)
        memory = lax.cond(turn.forget, self.clear, lambda old, _: old, memory, curvature)

        centre = select(finished | turn.anchor | turn.forget, turn.here, state.centre)
        direction, slope = _split(centre.grad)
        outcome = _outcome(state, turn.trial, turn.noise)
        trust = trust_radius.advance(state.trust, outcome, moved, finished, self.radius_rule)
        trust = select(turn.anchor, trust_radius.start(state.trust.first_radius), trust)
        first_radius = _FIRST_RADIUS * jnp.maximum(turn.scale * slope, 1)
        first_radius = jnp.where(is_printed_start, _PRINTED_RADIUS * slope, first_radius)
        trust = select(turn.forget, trust_radius.start(first_radius), trust)

        memory, step = self.step(memory, direction, slope, trust.radius)
        state = TrustRegionState(memory, centre, step.decrease, step.is_newton, trust)
        return state, centre.x + step.vector

    def inverse_hessian(self, state: TrustRegionState, vector: Array) -> Array:
        return self.apply(state.memory, vector)


def _outcome(state: TrustRegionState, trial: Evaluation, noise: Array) -> trust_radius.Outcome:
    step, change = trial.x - state.centre.x, trial.value - state.centre.value
    slope, end_slope = dot(state.centre.grad, step), dot(trial.grad, step)
    change = denoise(change, 1.0, (slope, end_slope), noise)
    return trust_radius.Outcome(change, slope, norm(step), state.predicted, state.is_newton)


def _split(vector: Array) -> tuple[Array, Array]:
    """The direction and the length. A zero vector has the direction zero."""
    length = norm(vector)
    return vector / jnp.where(length > 0, length, 1), length
