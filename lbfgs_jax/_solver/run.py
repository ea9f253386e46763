"""Driving the machine with a traced objective."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints.limits import Limits
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._optimality.oracle import (
    Oracle,
    Setting,
    find_differentiable_gradient,
    has_fixed_cost,
    is_derived,
    screen,
)
from lbfgs_jax._problem.evaluation import Evaluation
from lbfgs_jax._problem.objective import Objective
from lbfgs_jax._problem.program import warn_if_wasteful
from lbfgs_jax._problem.shards import keep_sharded, widest_split
from lbfgs_jax._problem.snapshot import call_on_snapshot, is_eager
from lbfgs_jax._result import Result, Status
from lbfgs_jax._solver import descent, excursion
from lbfgs_jax._solver.certify import certify
from lbfgs_jax._solver.descent import Run
from lbfgs_jax._solver.iterate import Iterate
from lbfgs_jax._solver.machine import Machine
from lbfgs_jax._solver.report import report
from lbfgs_jax._solver.tolerances import Tolerances
from lbfgs_jax._solver.x_scale import flatten_x_scale
from lbfgs_jax._tracing import with_standard_promotion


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
    unpinned: Any = None  # the caller's limits, where `limits` pin the shared variables of a fit
    iterate: Any = None  # where the earlier stages have left it. It stays last: see `Job.at`.


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything about a problem that is static: equal plans share their compilations."""

    machine: Machine
    objective: Objective
    # Called on the host after each iteration, with the result and `carried`; True stops the run.
    observer: Any = None
    # `(plan, problem, result) -> result`, which adds to a report, as the covariance does.
    annotate: Any = None
    refits: bool = True  # see `report`
    # `(plan, problem) -> iterate`, a stage before the descent, which takes what it leaves running.
    shortcut: Any = None

    def first_order(self) -> "Plan":
        """For the stages before the report: see `Objective.first_order`."""
        return dataclasses.replace(self, objective=self.objective.first_order(), annotate=None)

    def begin(self, problem: Problem) -> Run:
        run = descent.begin(self.machine, *self._read(problem), problem.tolerances)
        if self.objective.omits:  # it looks for the gaps at the start
            run = self.set_out(run, problem)
        is_reversed = not self.machine.method.needs_root
        overrides = self.objective.prepare(run.state.trial, problem.data, is_reversed)
        if problem.iterate is not None:
            run = descent.take_over(run, problem.iterate)
        return run._replace(aux=self.objective.empty_aux(), overrides=overrides)

    def set_out(self, run: Run, problem: Problem) -> Run:
        """Call it before the first tick, and whenever the run is waiting."""
        region = problem.limits.region(self.machine.layout)
        is_left_to_us = region.has_rows and run.attempts is not None
        return descent.set_out(self.machine, run, region) if is_left_to_us else run

    def prepare(self, problem: Problem) -> Problem:
        """The problem with the data that its run saw, in a form that reverse passes can take."""
        if not self.objective.prepares:
            return problem
        start = self.begin(lax.stop_gradient(problem._replace(iterate=None))).state.trial
        overrides = self.objective.prepare(start, problem.data, True)
        return problem._replace(data=_override(problem.data, overrides))

    def evaluate(
        self, x: Array, problem: Problem, overrides: Any, with_root: bool = True
    ) -> Evaluation:
        objective: Any = self.objective
        data = _override(problem.data, overrides)
        if with_root and self.machine.method.needs_root:
            box = problem.limits.region(self.machine.layout)[:2]
            return Evaluation(x, *objective.with_root(x, data, box=box))
        if with_root and self.machine.method.needs_products:
            *parts, norms = objective.with_norms(x, data)
            return Evaluation(x, *parts)._replace(norms=norms)
        constraints = objective.constraint and objective.constraint(x, data)
        return Evaluation(x, *objective(x, data))._replace(constraints=constraints)

    def tick(self, run: Run, problem: Problem) -> Run:
        """Evaluate once. The run must not have ended."""
        return self.take_in(run, problem, self.evaluate(run.state.trial, problem, run.overrides))

    def take_in(self, run: Run, problem: Problem, evaluation: Evaluation) -> Run:
        """The rest of a tick, given the evaluation at the trial point."""
        limits = problem.limits.region(self.machine.layout), problem.tolerances
        if run.attempts is None:  # its caller keeps the state
            return run._replace(state=self.machine.tick(run.state, *evaluation[1:3], *limits)[0])
        if self.machine.method.needs_products:
            objective: Any = self.objective
            at = functools.partial(objective.gauss_newton, _override(problem.data, run.overrides))
            evaluation = evaluation._replace(gauss_newton=at)
        return descent.tick(self.machine, run, evaluation, *limits)

    def iterate(self, run: Run, problem: Problem) -> Run:
        """Tick until an iteration is complete or the run has ended."""
        count = run.state.iterations
        unfinished = lambda run: run.state.running & (run.state.iterations == count)
        return self._tick_while(unfinished, run, problem)

    def finish(self, run: Run, problem: Problem) -> Iterate:
        region = problem.limits.region(self.machine.layout)
        return descent.finish(self.machine, run, region, problem.tolerances)

    def blank_iterate(self, problem: Problem) -> Iterate:
        """For its shapes, which this shows without tracing a tick."""
        return compiled(Plan.finish, self)(compiled(Plan.begin, self)(problem), problem)

    def attempt(self, problem: Problem) -> Iterate:
        return self.shortcut(self, problem)

    def descend(self, problem: Problem) -> Iterate:
        """The first stage. An observer is to see one problem to its end, so it takes them all."""
        run, running = self.begin(problem), lambda run: run.state.running
        if self.observer is None:
            return self.finish(self._tick_while(running, run, problem), problem)
        run = lax.while_loop(running, lambda run: self._iterate_and_observe(run, problem), run)
        iterate = self.finish(run, problem)
        certified = self._observe(iterate, self.certify(problem._replace(iterate=iterate)), problem)
        return self.rescue(problem._replace(iterate=certified))

    def certify(self, problem: Problem) -> Iterate:
        """It is still `RUNNING` if it needs the rescue."""
        if self.machine.method.is_rescue:
            return problem.iterate
        return certify(self.oracle(problem), problem.iterate, problem.tolerances)

    def rescue(self, problem: Problem) -> Iterate:
        running = lambda state: state.iterate.running
        advance = lambda state: self.advance_rescue(state, problem)
        return lax.while_loop(running, advance, self.begin_rescue(problem)).iterate

    def report(self, problem: Problem) -> Result:
        layout = self.machine.layout
        limits = problem.limits.region(layout), problem.tolerances
        result = report(layout, problem.iterate, *limits, self.refits)
        return self.annotate(self, problem, result) if self.annotate else result

    def begin_rescue(self, problem: Problem) -> excursion.Tour:
        return excursion.begin(self.oracle(problem), problem.iterate, problem.tolerances)

    def advance_rescue(self, state: excursion.Tour, problem: Problem) -> excursion.Tour:
        new = excursion.advance(self.oracle(problem, is_rescue=True), state, problem.tolerances)
        return new.with_iterate(self._observe(state.iterate, new.iterate, problem))

    def _tick_while(self, goes_on: Callable[[Run], Array], run: Run, problem: Problem) -> Run:
        tick = lambda run: self.tick(run, problem)
        if not problem.limits.blocks or run.attempts is None:
            return lax.while_loop(goes_on, tick, run)
        is_under_way = lambda run: goes_on(run) & ~run.is_waiting
        attempt = lambda run: lax.while_loop(is_under_way, tick, self.set_out(run, problem))
        return lax.while_loop(goes_on, attempt, run)

    def _read(self, problem: Problem) -> tuple[Array, Any, FeasibleSet]:
        layout = self.machine.layout
        x0 = layout.flatten(problem.x0)
        x_scale = None if problem.x_scale is None else flatten_x_scale(problem.x_scale, layout, x0)
        return x0, x_scale, problem.limits.region(layout)

    def oracle(self, problem: Problem, is_rescue: bool = False) -> Oracle:
        machine, (x0, x_scale, region) = self.machine, self._read(problem)
        eps, prepared = machine.resolution, self.prepare(problem)
        setting = Setting(region, region.clip(x0), 1 if x_scale is None else x_scale, eps, eps)

        def evaluate(x: Array) -> Evaluation:
            x = region.clip(machine.layout.round(x))
            point = screen(self.evaluate(x, prepared, None, is_rescue), region)[0]
            # The certificate's steps are short, and need no root of their own.
            here = point if is_rescue else problem.iterate.here
            return point._replace(root=here.root, norms=here.norms)

        gradient = find_differentiable_gradient(self.objective, prepared.data, x0, not is_rescue)
        return Oracle(
            setting,
            evaluate,
            gradient,
            distrusts=is_rescue,
            has_fixed_cost=is_rescue and has_fixed_cost(self.objective),
            is_derived=is_derived(self.objective),
        )

    def _iterate_and_observe(self, run: Run, problem: Problem) -> Run:
        new = self.iterate(run, problem)
        seen = self._observe(self.finish(run, problem), self.finish(new, problem), problem)
        status = jnp.where(seen.status == Status.STOPPED, seen.status, new.state.status)
        return new._replace(state=dataclasses.replace(new.state, status=status))

    def _observe(self, old: Iterate, new: Iterate, problem: Problem) -> Iterate:
        if self.observer is None:
            return new
        flag, so_far = jax.ShapeDtypeStruct((), bool), problem._replace(iterate=new)
        tell = lambda: jax.pure_callback(self.observer, flag, self.report(so_far), problem.carried)
        stops = lax.cond(new.iterations > old.iterations, tell, lambda: jnp.asarray(False))
        return new.stopped_if(stops)


def _override(data: list[Any], overrides: Any) -> list[Any]:
    return [old if new is None else new for old, new in zip(data, overrides or [None] * len(data))]
