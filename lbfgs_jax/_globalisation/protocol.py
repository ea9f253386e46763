"""The protocol between the solver and a method.

On every tick the solver calls `judge`, moves to the trial if told to, then calls `propose` for
the next trial. Stopping, restarts, batching and derivatives are the solver's business. A method
object holds options only: it is frozen and hashable, and its state is passed in and out.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._linalg.vectors import max_abs
from lbfgs_jax._problem.evaluation import Evaluation
from lbfgs_jax._result import Multipliers


class Point(NamedTuple):
    """What a state keeps of an `Evaluation`."""

    x: Array
    value: Array
    grad: Array


class Verdict(NamedTuple):
    """What a method makes of a trial."""

    moved: Array  # the trial becomes the iterate
    finished: Array  # an iteration ends; the iterate has moved, now or earlier in it
    failed: Array  # no acceptable step exists: the solver restarts the method, or ends the run


class Turn(NamedTuple):
    """What happened in this tick."""

    before: Point  # the iterate before the tick
    trial: Evaluation  # if it is not finite, its value is +inf and its gradient zero
    here: Point  # the iterate now: `trial` if it moved, else `before`
    verdict: Verdict  # as judged; all false at an anchor
    noise: Array  # changes of value up to this size are rounding
    # `here` is a start, perhaps of another objective: begin an iteration, and learn nothing
    # from `before`, which may be meaningless.
    anchor: Array
    # Drop all memory and begin an iteration with the inverse Hessian `scale * I`, so that the
    # next trial is the projection of `x - scale * grad`. True on the first tick, with `anchor`,
    # and after a failure or a stall: then that short trial tells the solver why the run stalled.
    forget: Array
    scale: Array

    @property
    def begins(self) -> Array:
        """Whether the last search is over."""
        return self.verdict.moved | self.anchor | self.forget


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC):
    """A minimisation method on the tick machine."""

    name: ClassVar[str]
    takes_bounds: ClassVar[bool] = False
    takes_rows: ClassVar[bool] = False
    needs_root: ClassVar[bool] = False  # of J'J, in each evaluation
    needs_products: ClassVar[bool] = False  # with J'J, and the norms of J's columns
    is_rescue: ClassVar[bool] = False  # the machine only evaluates the start, for the third stage

    @abc.abstractmethod
    def init(self, x: Array, region: FeasibleSet) -> Any:
        """A state of the right shapes. The first tick fills it: see `Turn.forget`."""

    @abc.abstractmethod
    def judge(self, state: Any, here: Point, trial: Evaluation, noise: Array) -> Verdict:
        """Decide on the trial. At an anchor the answer is ignored."""

    @abc.abstractmethod
    def propose(self, state: Any, turn: Turn, region: FeasibleSet) -> tuple[Any, Array]:
        """Learn from the turn and return the next trial, which the solver clips to the bounds."""

    @abc.abstractmethod
    def inverse_hessian(self, state: Any, vector: Array) -> Array:
        """The method's estimate of the inverse Hessian, applied to `vector`."""

    def needs_gradient(self, state: Any) -> Array:
        """Whether the trial's gradient matters even if its value is too high."""
        return jnp.asarray(False)

    def optimality(self, state: Any, here: Point, region: FeasibleSet, factor: Any) -> Array:
        """The largest entry of the projected gradient, in the units of `here` and `region`.

        `state` is fresh from `propose`, which saw gradients `factor` times those of `here`.
        """
        return max_abs(region.box_gradient(here.x, here.grad))

    def multipliers(self, state: Any, here: Point, region: FeasibleSet) -> Multipliers:
        """An estimate of the flat multipliers at `here`. `state` is fresh from `propose`."""
        return Multipliers(region.box_multipliers(here.x, here.grad), None)

    def is_feasible(self, state: Any) -> Any:
        """Whether the iterate meets the nonlinear constraints; None if there are none."""
        return None

    def is_descending(self, state: Any) -> Any:
        """Whether the last step lowered a merit function; None if that is the objective itself."""
        return None
