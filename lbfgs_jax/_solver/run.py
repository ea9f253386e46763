"""Driving the machine with a traced objective."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lbfgs_jax._constraints.limits import Limits
from lbfgs_jax._frames.protocol import ModelMethod
from lbfgs_jax._problem.objective import Objective
from lbfgs_jax._problem.program import warn_if_wasteful
from lbfgs_jax._problem.shards import keep_sharded, widest_split
from lbfgs_jax._problem.snapshot import call_on_snapshot, is_eager
from lbfgs_jax._result import Result, Status
from lbfgs_jax._solver.guard.guard import Guard
from lbfgs_jax._solver.machine import Machine
from lbfgs_jax._solver.state import State
from lbfgs_jax._solver.tolerances import Tolerances
from lbfgs_jax._solver.units import CALLERS_UNITS, Units
from lbfgs_jax._solver.x_scale import flatten_x_scale
from lbfgs_jax._tracing import select, with_standard_promotion


@functools.lru_cache(maxsize=64)
def compiled(function: Callable[..., Any], *static: Hashable) -> Any:
    """`function` jitted with its first arguments fixed. Eviction frees the executables too."""
    for objective in _find_objectives(static) if is_eager(()) else ():
        warn_if_wasteful(objective.program)
    return jax.jit(with_standard_promotion(function, *static))


def _find_objectives(static: tuple[Any, ...]) -> Iterator[Objective]:
    """Among the parts of a key: on their own, in a plan, or in a job."""
    for part in jax.tree.leaves(static):
        part = getattr(part, "plan", part)
        part = getattr(part, "objective", part)
        if isinstance(part, Objective):
            yield from (part, part.constraint.traced) if part.constraint else (part,)


def call_compiled(function: Callable[..., Any], static: Any, size: int, *inputs: Any) -> Any:
    """`function(*static, *inputs)` for one problem of `size` variables, which may be sharded."""
    program = compiled(keep_sharded, function, widest_split(inputs), size, static)
    return call_on_snapshot(program, *inputs)


class Problem(NamedTuple):
    """Everything about one problem that is data."""

    x0: Any
    data: list[Any]
    limits: Limits
    tolerances: Tolerances
    x_scale: Any = None  # an array for each leaf of x
    carried: Any = None  # the rest of the caller's `x`, if an observer is to see it


class Run(NamedTuple):
    state: State
    aux: Any  # the objective's second output at the iterate
    vigil: Any = None  # the guard's state; a caller who keeps the `State` has none
    overrides: Any = None  # of the objective's data: see `Objective.prepare`

    @property
    def units(self) -> Units:
        return CALLERS_UNITS if self.vigil is None else self.vigil.course.units


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything about a problem that is static: equal plans share their compilations."""

    machine: Machine
    objective: Objective
    # Called on the host after each iteration, with the result and `carried`; True stops the run.
    observer: Any = None
    # `(plan, run, problem, result) -> result`, which adds what the run's last state shows.
    annotate: Any = None

    def first_order(self) -> "Plan":
        """For a loop that is not differentiated: see `Objective.first_order`."""
        return dataclasses.replace(self, objective=self.objective.first_order())

    def start(self, problem: Problem) -> tuple[Any, Any]:
        """The first point to evaluate, and whether the constraints admit it."""
        state = self.begin(problem).state
        return self.machine.layout.unflatten(state.trial), state.status != Status.INFEASIBLE

    def begin(self, problem: Problem, start: Any = None) -> Run:
        """A `start` from the method of that name spares the projection."""
        layout = self.machine.layout
        x0, region = layout.flatten(problem.x0), problem.limits.region(layout)
        x_scale = None if problem.x_scale is None else flatten_x_scale(problem.x_scale, layout, x0)
        start = start and (layout.flatten(start[0]), start[1])
        state, vigil = Guard(self.machine).init(x0, x_scale, region, problem.tolerances, start)
        overrides = self.objective.prepare(state.trial, problem.data, not self.has_model)
        return Run(state, self.objective.empty_aux(), vigil, overrides)

    def prepare(self, problem: Problem) -> Problem:
        """The problem with the data that its run saw, in a form that reverse passes can take."""
        if not getattr(self.objective, "omits", False):
            return problem
        start = self.begin(lax.stop_gradient(problem)).state.trial
        overrides = self.objective.prepare(start, problem.data, True)
        return problem._replace(data=_override(problem.data, overrides))

    @property
    def has_model(self) -> bool:
        return isinstance(self.machine.method, ModelMethod)

    def evaluate(self, x: Any, data: list[Any], overrides: Any) -> Any:
        """The value, the gradient, aux, and the `Curves` or a root of the curvature, if any."""
        objective: Any = self.objective
        data = _override(data, overrides)
        if self.has_model:
            return objective.with_root(x, data)
        return *objective(x, data), objective.constraint and objective.constraint(x, data)

    def tick(self, run: Run, problem: Problem) -> Run:
        """Evaluate once. The run must not have ended."""
        return self.take_in(
            run, problem, self.evaluate(run.state.trial, problem.data, run.overrides)
        )

    def take_in(self, run: Run, problem: Problem, evaluation: Any) -> Run:
        """The rest of a tick, given the evaluation at the trial point."""
        region = problem.limits.region(self.machine.layout)
        value, grad, aux, root = evaluation
        news, vigil = (value, grad, region, problem.tolerances), run.vigil
        if vigil is None and root is None:
            state, moved = self.machine.tick(run.state, *news)
        else:
            state, vigil, moved = Guard(self.machine).tick(run.state, vigil, *news, root)
        return Run(state, select(moved, aux, run.aux), vigil, run.overrides)

    def iterate(self, run: Run, problem: Problem) -> Run:
        """Tick until an iteration is complete or the run has ended."""
        count = run.state.iterations

        def unfinished(run: Run) -> Any:
            is_busy = run.vigil is not None and run.vigil.is_probing
            return run.state.running & ((run.state.iterations == count) | is_busy)

        return lax.while_loop(unfinished, lambda run: self.tick(run, problem), run)

    def finish(self, run: Run, problem: Problem) -> Result:
        region = problem.limits.region(self.machine.layout)
        result = self.machine.result(run.state, region, problem.tolerances, run.aux, run.units)
        return result if self.annotate is None else self.annotate(self, run, problem, result)

    def blank_result(self, problem: Problem) -> Result:
        """For its shapes, which this shows without tracing a tick."""
        return compiled(Plan.finish, self)(compiled(Plan.begin, self)(problem), problem)

    def solve(self, problem: Problem) -> Result:
        """Run from the start to the end."""
        advance = self.tick if self.observer is None else self._iterate_and_report
        running = lambda run: run.state.running
        run = lax.while_loop(running, lambda run: advance(run, problem), self.begin(problem))
        return self.finish(run, problem)

    def _iterate_and_report(self, run: Run, problem: Problem) -> Run:
        new = self.iterate(run, problem)
        flag = jax.ShapeDtypeStruct((), bool)
        so_far = lambda: self.finish(new, problem)
        report = lambda: jax.pure_callback(self.observer, flag, so_far(), problem.carried)
        advanced = new.state.iterations > run.state.iterations
        return stop_if(lax.cond(advanced, report, lambda: jnp.asarray(False)), new)


def _override(data: list[Any], overrides: Any) -> list[Any]:
    return [old if new is None else new for old, new in zip(data, overrides or [None] * len(data))]


def stop_if(asked: Any, run: Run) -> Run:
    """End a run at the callback's request, unless it has ended for a better reason."""
    status = jnp.where(asked & run.state.running, jnp.int32(Status.STOPPED), run.state.status)
    return run._replace(state=dataclasses.replace(run.state, status=status))
