"""What every entry point does, from its arguments to its result."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from lbfgs_jax._api.constrain import constrain
from lbfgs_jax._api.l1 import Penalty
from lbfgs_jax._api.progress import Bar, make_observer, solve_observed
from lbfgs_jax._batch.batch import Batch
from lbfgs_jax._batch.job import Job
from lbfgs_jax._batch.mesh import solve_on_any_mesh
from lbfgs_jax._checks import check_count, check_flag
from lbfgs_jax._globalisation.protocol import Method
from lbfgs_jax._implicit.covariance import Covariance, check_size
from lbfgs_jax._implicit.rule import solve
from lbfgs_jax._problem.backend import beside, check_transfers, pin, place
from lbfgs_jax._problem.carried import Split, of_free, split_start
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._problem.leaves import Start, read_start
from lbfgs_jax._problem.objective import Objective, read_args, trace_objective
from lbfgs_jax._problem.snapshot import call_on_snapshot, is_eager
from lbfgs_jax._result import Result
from lbfgs_jax._solver.machine import Machine
from lbfgs_jax._solver.options import Options
from lbfgs_jax._solver.rejoin import rejoin
from lbfgs_jax._solver.run import Plan, Problem
from lbfgs_jax._solver.tolerances import Tolerances
from lbfgs_jax._solver.x_scale import batched_x_scale, read_x_scale
from lbfgs_jax._tracing import full_precision

_MOST_LANES = 2**17  # more would fill no device any better


@dataclasses.dataclass(frozen=True)
class Goal:
    """What is minimised. This one is a scalar function."""

    fun: Callable[..., Any]

    def trace(
        self,
        layout: Layout,
        args: tuple[Any, ...],
        batched: list[bool],
        options: Options,
        size: int | None,
    ) -> tuple[Objective, list[Any]]:
        check_flag("covariance", options.covariance)
        if options.covariance:
            check_size(layout, size or 1)
        flags = options.has_aux, options.value_and_grad
        return trace_objective(self.fun, layout, args, *flags, batched)

    def choose_method(self, objective: Any, options: Options) -> str | Method:
        return options.method

    def plan(self, machine: Machine, objective: Objective, options: Options) -> Plan:
        return Plan(machine, objective, annotate=Covariance() if options.covariance else None)

    def solve(self, job: Job, problem: Problem) -> Result:
        return solve(job, problem)

    def present(self, result: Result) -> Result:
        """As the caller is to see it, over the solver's variables."""
        return result

    def as_scalar(self, layout: Layout, options: Options, size: int | None) -> Any:
        """For a penalty to add to: a scalar function, its further `args`, and their batch axes."""
        return self.fun, (), []


def solve_one(
    goal: Goal, x0: Any, args: Any, options: Options, callback: Any, progress: bool
) -> Result:
    start, args = read_start(x0), read_args(args)
    unbatched = [False] * len(jax.tree.leaves((start.tree, args)))
    return _solve(goal, start, args, unbatched, None, options, callback, progress)


def solve_many(
    goal: Goal,
    start: Start,
    args: tuple[Any, ...],
    batched: list[bool],
    size: int,
    lanes: int | None,
    callback: Any = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """The arguments from `start` to `size` are as `read_axes` gives them."""
    if lanes is not None:
        check_count("lanes", lanes)
    checked = Options.by_name(options)
    return _solve(goal, start, args, batched, size, checked, callback, progress, lanes)


def _solve(
    goal: Goal,
    start: Start,
    args: tuple[Any, ...],
    batched: list[bool],
    size: int | None,
    options: Options,
    callback: Any,
    progress: bool,
    lanes: int | None = None,
) -> Result:
    """`batched` marks the leaves of `(x0, args)` that lead with a batch axis of `size`."""
    check_flag("progress", progress)
    count = len(start.roles)
    split = split_start(start, options.fixed, batched[:count], size)
    if options.l1 is not None:
        if callback is not None:
            raise ValueError("`l1` takes no `callback`. Use `history` or `progress`.")
        penalty = Penalty.read(split, options, size)
        fun, further, varies = goal.as_scalar(split.layout, options, size)
        (x0, own, smooth), (weights, theirs) = penalty.pose(), penalty.inputs()
        inputs = read_start(x0), (*args, *further, weights), own + batched[count:] + varies + theirs
        goal = Goal(penalty.add_to(fun))
        return penalty.join(_solve(goal, *inputs, size, smooth, None, progress, lanes))
    job, problem, order = _set_up(
        goal, split, args, options, batched[count:], size, callback is not None
    )
    bar = Bar("iteration" if size is None else "problem", size) if progress else None
    observer = make_observer(callback, bar if size is None else None, order, goal.present)
    if size is not None:
        on_solved = bar.advance if bar else None
        job = dataclasses.replace(
            job, lanes=lanes and min(int(lanes), _MOST_LANES), on_solved=on_solved
        )
    run = lambda problem: _place_and_solve(goal, job, problem, options.backend, observer)
    try:
        # Tolerances and windows are no transfers of the caller's. The precision is part of the key
        # of a trace, so with one for the whole call no stage is traced twice.
        with jax.transfer_guard("allow"), full_precision():
            # A callback may write to the inputs while the call still reads them.
            result = call_on_snapshot(run, problem, must_copy=observer is not None)
            carried = beside(result.status, split.carried, options.backend)
            return rejoin(goal.present(result), carried, order)
    finally:
        if bar is not None:
            bar.close()


def _set_up(
    goal: Goal,
    split: Split,
    args: tuple[Any, ...],
    options: Options,
    arg_varies: list[bool],
    size: int | None,
    has_callback: bool,
) -> tuple[Job, Problem, Any]:
    x0, carried, layout = split
    if carried is not None:
        goal = dataclasses.replace(goal, fun=of_free(goal.fun, options.value_and_grad))
        args, arg_varies = (*args, carried), arg_varies + carried.batched()
        if options.covariance:
            check_size(layout, size or 1, reported=carried.whole.size)
    objective, data = goal.trace(layout, args, arg_varies, options, size)
    inputs = args, arg_varies, size, carried is not None
    objective, data, order = constrain(objective, data, options.constraints, *inputs)
    nonlinear_rows = objective.constraint.count if objective.constraint else 0
    options = dataclasses.replace(options, method=goal.choose_method(objective, options))
    machine, limits, tolerances = options.set_up(
        layout, objective.resolution, size, False, carried, nonlinear_rows
    )
    x_scale = read_x_scale(options.x_scale, layout, size, carried)
    shown = carried if has_callback else None
    problem = Problem(x0, data, limits, tolerances, x_scale, shown)
    if options.backend is None:
        check_transfers((x0, args))

    batch = Batch.single(problem)
    if size is not None:
        varies = Problem(
            split.batched(),
            objective.batched(data),
            limits.batched(layout),
            Tolerances(*(np.ndim(number) > 0 for number in tolerances)),
            batched_x_scale(x_scale, layout),
            shown and shown.batched(),
        )
        batch = batch.nest(size, jax.tree.leaves(varies))
    job = Job(goal.plan(machine, objective, options), batch, verifies=options.gtol is None)
    return job, problem, order


def _place_and_solve(goal: Goal, job: Job, problem: Problem, backend: Any, observer: Any) -> Result:
    problem = place(problem, backend, [any(axes) for axes in job.batch.varies])
    if observer is not None and job.batch.size and is_eager(problem):
        return _run_observed(job, problem, observer, backend)
    last_success = pin(problem.tolerances.last_success, backend)
    problem = problem._replace(tolerances=problem.tolerances._replace(last_success=last_success))
    job = dataclasses.replace(job, plan=dataclasses.replace(job.plan, observer=observer))
    run = lambda split, problem: goal.solve(dataclasses.replace(job, split=split), problem)
    mesh = backend if isinstance(backend, Mesh) else None
    return solve_on_any_mesh(run, mesh, job.batch, problem)


def _run_observed(job: Job, problem: Problem, observer: Any, backend: Any) -> Result:
    if not job.batch.shape:
        return solve_observed(job.plan, problem, observer)
    results = []
    for index in range(job.batch.size):
        one = job.batch.map(lambda rows: rows[index], lambda leaf: leaf, problem)  # noqa: B023
        results.append(solve_observed(job.plan, one, observer))
        if job.on_solved is not None:
            job.on_solved(1)
    stacked, status = jax.tree.map(lambda *rows: np.stack(rows), *results), results[0].status
    if isinstance(backend, Mesh):
        return place(stacked, backend, [True] * len(jax.tree.leaves(stacked)))
    return jax.device_put(stacked, status.sharding if status.committed else None)
