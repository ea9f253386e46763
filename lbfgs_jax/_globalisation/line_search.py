"""The iteration of every method that pairs a direction with the Wolfe search."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._checks import check_choice
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._globalisation import wolfe
from lbfgs_jax._globalisation.protocol import Method, Point, Turn, Verdict
from lbfgs_jax._linalg.vectors import dot
from lbfgs_jax._matrices.pair import Pair
from lbfgs_jax._problem.evaluation import Evaluation


class LineSearchState(NamedTuple):
    memory: Any  # the method's curvature estimate
    direction: Array
    search: wolfe.Search


class Lesson(NamedTuple):
    """What becomes of the memory before the next direction."""

    pair: Pair
    learns: Array  # from the pair
    forgets: Array  # and begins again as `scale * I`
    scale: Array
    is_remeasured: Any = None  # the pair's change is not that from `grad_before` to the gradient


@dataclasses.dataclass(frozen=True)
class LineSearchMethod(Method):
    """A subclass supplies its memory: how to make, clear, update and apply it."""

    # The share of the first slope that may remain after a step: loose, so unit steps pass.
    curvature_condition: ClassVar[float] = 0.9
    # The weak Wolfe condition: a step that lowers the value enough may end on a steep rise.
    takes_overshoot: ClassVar[bool] = False

    @abc.abstractmethod
    def empty_memory(self, x: Array, region: FeasibleSet) -> Any:
        """The memory of the identity matrix."""

    @abc.abstractmethod
    def clear(self, memory: Any, scale: Array) -> Any:
        """The memory of `scale * I`. Large buffers are best left as they are."""

    @abc.abstractmethod
    def update(self, memory: Any, pair: Pair) -> Any:
        """Take in a pair that `can_learn_from` passed."""

    @abc.abstractmethod
    def apply(self, memory: Any, vector: Array) -> Array:
        """The inverse Hessian estimate times `vector`."""

    def measure(self, turn: Turn, length: Array) -> Pair:
        """The pair of the step from `turn.before` to `turn.trial`."""
        before, trial = turn.before, turn.trial
        return Pair.of(trial.x - before.x, trial.grad - before.grad, before.grad, length)

    def can_learn_from(self, memory: Any, pair: Pair) -> Array:
        return pair.is_usable()

    def direction(self, memory: Any, here: Point, region: FeasibleSet) -> tuple[Any, Array, Any]:
        """The memory, a descent direction, and the longest feasible step along it."""
        return memory, -self.apply(memory, here.grad), jnp.inf

    def learn(self, memory: Any, lesson: Lesson) -> Any:
        learns = lesson.learns & self.can_learn_from(memory, lesson.pair)
        memory = lax.cond(
            learns, lambda old: self.update(old, lesson.pair), lambda old: old, memory
        )
        return lax.cond(lesson.forgets, self.clear, lambda old, _: old, memory, lesson.scale)

    def precondition(self, memory: Any, lesson: Lesson, grad: Array) -> tuple[Any, Array]:
        """`learn`, then `apply`. Some methods save work by doing both at once."""
        memory = self.learn(memory, lesson)
        return memory, self.apply(memory, grad)

    def point_at(self, memory: Any, x: Array, direction: Array, step: Array) -> Array:
        """The trial point. A constrained method may put it exactly on the bounds that it meets."""
        return x + step * direction

    def init(self, x: Array, region: FeasibleSet) -> LineSearchState:
        search = wolfe.start(jnp.zeros((), x.dtype))
        return LineSearchState(self.empty_memory(x, region), jnp.zeros_like(x), search)

    def judge(
        self, state: LineSearchState, here: Point, trial: Evaluation, noise: Array
    ) -> Verdict:
        change, slope = trial.value - here.value, dot(trial.grad, state.direction)
        conditions = self.curvature_condition, self.takes_overshoot
        accepted, failed = wolfe.judge(state.search, change, slope, noise, *conditions)
        return Verdict(accepted, accepted, failed)

    def propose(
        self, state: LineSearchState, turn: Turn, region: FeasibleSet
    ) -> tuple[LineSearchState, Array]:
        before, trial, here = turn.before, turn.trial, turn.here
        pair = self.measure(turn, state.search.step)
        memory = self.learn(state.memory, Lesson(pair, turn.verdict.moved, turn.forget, turn.scale))
        change, slope = trial.value - before.value, dot(trial.grad, state.direction)

        def new_search(memory: Any) -> LineSearchState:
            memory, direction, max_step = self.direction(memory, here, region)
            search = wolfe.start(dot(here.grad, direction), max_step)
            return LineSearchState(memory, direction, search)

        def same_search(memory: Any) -> LineSearchState:
            search = wolfe.advance(state.search, change, slope, turn.noise)
            return LineSearchState(memory, state.direction, search)

        state = lax.cond(turn.begins, new_search, same_search, memory)
        return state, self.point_at(state.memory, here.x, state.direction, state.search.step)

    def inverse_hessian(self, state: LineSearchState, vector: Array) -> Array:
        return self.apply(state.memory, vector)


@dataclasses.dataclass(frozen=True)
class EitherWolfeMethod(LineSearchMethod):
    """One whose search the caller picks, so that two methods can be compared on the same."""

    wolfe: str = dataclasses.field(default="strong", kw_only=True)

    def __post_init__(self) -> None:
        check_choice("wolfe", self.wolfe, ("strong", "weak"))

    @property
    def takes_overshoot(self) -> bool:  # type: ignore[override]
        return self.wolfe == "weak"
