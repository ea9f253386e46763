"""`minimize`, `minimize_batch` and `multistart`: read the arguments, pick a driver."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from lbfgs_jax._batch.batch import Batch
from lbfgs_jax._batch.job import Job
from lbfgs_jax._batch.mesh import solve_on_any_mesh
from lbfgs_jax._checks import check_count, check_flag
from lbfgs_jax._frames.protocol import Method
from lbfgs_jax._implicit.rule import solve
from lbfgs_jax._problem.axes import read_axes
from lbfgs_jax._problem.backend import check_transfers, place
from lbfgs_jax._problem.layout import Layout, read_start
from lbfgs_jax._problem.objective import read_args, trace_objective
from lbfgs_jax._problem.snapshot import call_on_snapshot, is_eager
from lbfgs_jax._progress import Bar, make_observer, solve_observed
from lbfgs_jax._result import Result
from lbfgs_jax._solver.options import Options
from lbfgs_jax._solver.run import Plan, Problem, call_compiled
from lbfgs_jax._solver.x_scale import batched_x_scale, read_x_scale


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method = "auto",
    bounds: Any = None,
    constraints: Any = None,
    gtol: Any = None,
    ftol: Any = 0.0,
    xtol: Any = 0.0,
    max_iterations: Any = None,
    max_evaluations: Any = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
    history: int = 0,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    backend: Any = None,
    x_scale: Any = None,
) -> Result:
    """Minimise `fun(x, *args)` from `x0`. Works under `jit`, `vmap` and `grad`.

    Args:
        fun: Returns a real scalar.
        x0: A pytree of real or complex arrays, or a list of numbers.
        args: Further arguments of `fun`; a non-tuple is one argument. Arrays, Python floats
            and whatever has `__array__` are data, and the rest is static.
        method: A name, or an object such as `LBFGS(memory=5)`.
        bounds: `Bounds`, SciPy's `Bounds`, a list of `(min, max)` tuples, or `(lower, upper)`.
        constraints: A `LinearConstraint`, SciPy's, or a list of them, over the flattened `x`.
        gtol: Stop when no entry of the (projected) gradient exceeds this. By default a run
            must reach 1e-8 in float64 and 1e-5 in float32, or as near as the dtype allows, and
            also pass a check that does not depend on units.
        ftol: Stop when an iteration lowers the value by at most `ftol * max(|value|, 1)`.
        xtol: Stop when an iteration moves no entry by `xtol * max(max|x|, 1)`.
        max_iterations: The budget of iterations; 15000 if neither budget is given.
        max_evaluations: The budget of evaluations.
        has_aux: `fun` returns `(value, aux)`.
        value_and_grad: `fun` returns `(value, grad)`, or `((value, aux), grad)` with `has_aux`.
        history: How many iterations to record in `Result.history`.
        callback: Called on the host with a `Result` after each iteration. It stops the run by
            returning True or raising `StopIteration`.
        progress: Show a progress bar.
        backend: "cpu", "gpu", "tpu", a device or a `Mesh`. None follows the inputs.
        x_scale: The typical size of each variable: a scalar, or a pytree prefix of `x0`. It
            replaces the solver's own estimate, and is a diagonal preconditioner at any size.

    Example:
        >>> result = minimize(lambda x, target: ((x - target) ** 2).sum(), [0, 0], args=2.0)
        >>> result.x.round(3).tolist()
        [2.0, 2.0]
    """
    options = Options(
        method, bounds, constraints, gtol, ftol, xtol, max_iterations, max_evaluations,
        has_aux, value_and_grad, history, backend, x_scale,
    )  # fmt: skip
    check_flag("progress", progress)
    x0, args = read_start(x0), read_args(args)
    unbatched = [False] * len(jax.tree.leaves((x0, args)))
    job, problem = _set_up(fun, x0, args, options, unbatched, None)
    bar = Bar("iteration") if progress else None
    return _run(job, problem, options.backend, make_observer(callback, bar), bar)


def minimize_batch(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    in_axes: Any = 0,
    lanes: int | None = None,
    **options: Any,
) -> Result:
    """Solve a batch of problems. Every leaf of the result has a leading batch axis.

    Args:
        fun: The objective of one problem.
        x0: The starts.
        args: Further arguments of `fun`.
        in_axes: As in `jax.vmap`, over `(x0, *args)`; None marks what the batch shares.
        lanes: How many problems are in flight on each device or CPU core. None chooses.
        **options: Those of `minimize`. Limits broadcast against the batch, the progress bar
            counts problems, and a callback sees the problems one after another.

    Example:
        >>> fun = lambda x, target: (x - target) ** 2
        >>> result = minimize_batch(fun, 0.0, args=np.arange(3.0), in_axes=(None, 0))
        >>> result.x.round(3).tolist()
        [0.0, 1.0, 2.0]
    """
    return _solve_batch(fun, *read_axes(read_start(x0), read_args(args), in_axes), lanes, **options)


def multistart(
    fun: Callable[..., Any],
    starts: Any,
    args: Any = (),
    *,
    lanes: int | None = None,
    **options: Any,
) -> Result:
    """The best successful run from `starts`; if none succeeds, the one with the lowest value.

    Args:
        fun: The objective.
        starts: Like `x0`, with a leading axis on every leaf.
        args: Further arguments of `fun`, shared by all runs.
        lanes: As in `minimize_batch`.
        **options: Those of `minimize`.
    """
    args = read_args(args)
    in_axes = (0, *[None] * len(args))
    starts, args, batched, size = read_axes(read_start(starts, "starts"), args, in_axes, "starts")
    if size == 0:
        raise ValueError("`starts` is empty: it must hold at least one start.")
    results = _solve_batch(fun, starts, args, batched, size, lanes, **options)
    return call_compiled(_best, (), 0, results)


def _best(results: Result) -> Result:
    eligible = (results.success | ~jnp.any(results.success)) & jnp.isfinite(results.fun)
    best = jnp.argmin(jnp.where(eligible, results.fun, jnp.inf))
    return jax.tree.map(lambda rows: rows[best], results)


def _solve_batch(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...],
    batched: list[bool],
    size: int,
    lanes: int | None,
    callback: Any = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    if lanes is not None:
        check_count("lanes", lanes)
    check_flag("progress", progress)
    checked = Options.by_name(options)
    job, problem = _set_up(fun, x0, args, checked, batched, size)
    bar = Bar("problem", size) if progress else None
    job = dataclasses.replace(
        job, lanes=lanes and int(lanes), on_solved=bar.advance if bar else None
    )
    return _run(job, problem, checked.backend, make_observer(callback, None), bar)


def _set_up(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...],
    options: Options,
    batched: list[bool],
    size: int | None,
) -> tuple[Job, Problem]:
    """`batched` marks the leaves of `(x0, args)` that lead with a batch axis of `size`."""
    starts, structure = jax.tree.flatten(x0)
    start_varies, arg_varies = batched[: len(starts)], batched[len(starts) :]
    one = (jax.ShapeDtypeStruct(a.shape[own:], a.dtype) for a, own in zip(starts, start_varies))
    layout = Layout.of(structure.unflatten(one))
    flags = options.has_aux, options.value_and_grad
    objective, data = trace_objective(fun, layout, args, *flags, arg_varies)
    machine, limits, tolerances = options.set_up(
        layout, objective.resolution, size, is_stored=False
    )
    x_scale = read_x_scale(options.x_scale, layout, size)
    problem = Problem(x0, data, limits, tolerances, x_scale)
    if options.backend is None:
        check_transfers((x0, args))

    batch = Batch.single(problem)
    if size is not None:
        data_varies = objective.batched(data)
        varies = start_varies, data_varies, limits.batched(layout), [False] * len(tolerances)
        batch = batch.nest(size, jax.tree.leaves((varies, batched_x_scale(x_scale, layout))))
    return Job(Plan(machine, objective), batch), problem


def _run(job: Job, problem: Problem, backend: Any, observer: Any, bar: Bar | None) -> Result:
    run = lambda problem: _place_and_solve(job, problem, backend, observer)
    try:
        with jax.transfer_guard("allow"):  # tolerances and windows are no transfers of the caller's
            # A callback may write to the inputs while the call still reads them.
            return call_on_snapshot(run, problem, must_copy=observer is not None)
    finally:
        if bar is not None:
            bar.close()


def _place_and_solve(job: Job, problem: Problem, backend: Any, observer: Any) -> Result:
    problem = place(problem, backend, [any(axes) for axes in job.batch.varies])
    if observer is not None and job.batch.size and is_eager(problem):
        return _run_observed(job, problem, observer)
    job = dataclasses.replace(job, plan=dataclasses.replace(job.plan, observer=observer))
    run = lambda split, problem: solve(dataclasses.replace(job, split=split), problem)
    mesh = backend if isinstance(backend, Mesh) else None
    return solve_on_any_mesh(run, mesh, job.batch, problem)


def _run_observed(job: Job, problem: Problem, observer: Any) -> Result:
    plan = job.plan.first_order()
    if not job.batch.shape:
        return solve_observed(plan, problem, observer)
    results = []
    for index in range(job.batch.size):
        one = job.batch.map(lambda rows: rows[index], lambda leaf: leaf, problem)  # noqa: B023
        results.append(solve_observed(plan, one, observer))
        if job.on_solved is not None:
            job.on_solved(1)
    return jax.device_put(jax.tree.map(lambda *rows: np.stack(rows), *results))
