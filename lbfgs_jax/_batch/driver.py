"""Choosing how a batch runs, and letting `vmap` reach the pool."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lbfgs_jax._batch import platforms
from lbfgs_jax._batch.batch import Batch
from lbfgs_jax._batch.job import Job
from lbfgs_jax._batch.mesh import call_outside_vmap, find_split, solve_on_mesh
from lbfgs_jax._batch.platforms import Runner
from lbfgs_jax._batch.pool import rescue_rows
from lbfgs_jax._problem.shards import Split, sharding_of
from lbfgs_jax._problem.snapshot import call_on_snapshot, is_eager
from lbfgs_jax._result import Result, Status
from lbfgs_jax._solver.run import Plan, Problem, compiled
from lbfgs_jax._tracing import is_debugging, is_traced


def solve(job: Job, problem: Problem) -> Result:
    """The result of every problem, with the batch's axes leading."""
    plain = dataclasses.replace(job, plan=job.plan.first_order(), may_rescue=True)
    may_rescue = job.may_rescue and job.batch.size > 0
    if is_eager(problem):
        results = _run_now(plain, problem)
        # The rescue is compiled only once a problem needs it.
        is_due = may_rescue and _any_running(results.status)
        return _run_now(*plain.resuming(problem, results)) if is_due else results

    @jax.custom_batching.custom_vmap
    def traced(problem: Problem) -> Result:
        results = _as_one_program(plain, None, problem)
        if not may_rescue:
            return results
        rescue, resumed = plain.resuming(problem, results)
        return _as_one_program(rescue, None, resumed)

    @traced.def_vmap
    def with_one_more_axis(size: int, varies: Any, problem: Problem) -> tuple[Result, Any]:
        batch = job.batch.nest(size, jax.tree.leaves(varies))
        results = solve(dataclasses.replace(job, batch=batch), problem)
        return results, jax.tree.map(lambda _: True, results)

    return traced(problem)


def _any_running(status: Array) -> bool:
    with platforms.running_on(next(iter(status.devices()))) as runner:
        # A CPU's array is read in place, which spares a compilation.
        is_at_hand = runner is platforms.cpu and status.is_fully_addressable
    codes: Any = np.asarray(status) if is_at_hand else status
    return bool((codes == Status.RUNNING).any())


def _run_now(job: Job, problem: Problem) -> Result:
    arrays = [leaf for leaf in jax.tree.leaves(problem) if isinstance(leaf, jax.Array)]
    committed = {device for a in arrays if a.committed for device in a.sharding.device_set}
    device = next(iter(committed or jax.device_put(np.int32(0)).devices()))
    is_plain = len(job.batch.shape) == 1 and job.batch.size and not job.plan.observer
    with platforms.running_on(device) as runner:
        if len(committed) > 1 or job.split or is_debugging() or not is_plain:
            run = functools.partial(_as_one_program, job, runner)
            # A `vmap` hands over NumPy arrays that the call itself saw only as tracers.
            return call_on_snapshot(run, problem) if job.batch.shape else run(problem)
        return runner.run_eagerly(job, problem, device, device if committed else None)


def _as_one_program(job: Job, runner: Runner | None, problem: Problem) -> Result:
    split = job.split or find_split(None, job.batch, problem)
    if split is not None and job.batch.size:
        program = compiled(_on_each_device, job, runner, split)
        return call_outside_vmap(program, problem) if is_traced(problem) else program(problem)
    if any(map(sharding_of, jax.tree.leaves(problem))):
        # Each problem is itself spread over devices.
        job, runner = dataclasses.replace(job, lanes=job.lanes or 1), platforms.PLAIN
    return compiled(_on_one_device, job, runner)(problem, np.int32(job.batch.size))


def _on_each_device(job: Job, runner: Runner | None, split: Split, problem: Problem) -> Result:
    def share(batch: Batch, problem: Problem, count: Array) -> Result:
        return _on_one_device(dataclasses.replace(job, batch=batch), runner, problem, count)

    return solve_on_mesh(share, split, job.batch, problem)


def _on_one_device(job: Job, runner: Runner | None, problem: Problem, count: Array) -> Result:
    """Solve the first `count` problems."""
    span = jnp.stack([jnp.zeros_like(count), count])
    if problem.resumed is not None:
        return _rescue(job, problem, span)
    if runner is None:
        return platforms.with_either_runner(functools.partial(_on_one_device, job), problem, count)
    if not job.batch.shape:
        return runner.trace_one(job, problem)
    # A callback sees one problem after another.
    lanes = 1 if job.plan.observer else job.lanes or runner.choose_lanes(job, problem)
    job = dataclasses.replace(job, lanes=min(lanes, job.batch.size))
    return _unflatten(job, runner.trace_pool(job, problem, span))


def _rescue(job: Job, problem: Problem, span: Array) -> Result:
    """One form serves every platform, so that it is traced once."""
    if not job.batch.shape:
        solve = lambda _: compiled(Plan.solve, job.plan)(problem)
        return lax.cond(
            problem.resumed.status == Status.RUNNING, solve, lambda old: old, problem.resumed
        )
    width = 1 if job.plan.observer else platforms.choose_rescue_lanes(job.lanes)
    return _unflatten(job, rescue_rows(job, problem, span, width))


def _unflatten(job: Job, results: Result) -> Result:
    return jax.tree.map(lambda rows: rows.reshape(job.batch.shape + rows.shape[1:]), results)
