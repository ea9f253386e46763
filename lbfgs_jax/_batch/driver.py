"""Choosing how a batch runs, and letting `vmap` reach the pool."""

import contextlib
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lbfgs_jax._batch import platforms
from lbfgs_jax._batch.batch import Batch
from lbfgs_jax._batch.job import Job, Stage, any_running
from lbfgs_jax._batch.mesh import call_outside_vmap, find_split, solve_on_mesh
from lbfgs_jax._batch.platforms import Runner
from lbfgs_jax._problem.shards import Split, sharding_of
from lbfgs_jax._problem.snapshot import call_on_snapshot, is_eager
from lbfgs_jax._result import Result
from lbfgs_jax._solver.run import Plan, Problem, compiled
from lbfgs_jax._tracing import is_debugging, is_traced

# Under `grad`, JAX would make other programs than those that are compiled ahead, which costs time.
_outside_transformations = getattr(jax.core, "eval_context", contextlib.nullcontext)


def solve(job: Job, problem: Problem) -> Result:
    """The result of every problem, with the batch's axes leading."""
    if job.plan.annotate is None:
        job = dataclasses.replace(job, plan=job.plan.first_order())
    if is_eager(problem):
        return _run_now(job, problem)

    @jax.custom_batching.custom_vmap
    def traced(problem: Problem) -> Result:
        return job.through_stages(functools.partial(_as_one_program, job, None), problem)

    @traced.def_vmap
    def with_one_more_axis(size: int, varies: Any, problem: Problem) -> tuple[Result, Any]:
        batch = job.batch.nest(size, jax.tree.leaves(varies))
        results = solve(dataclasses.replace(job, batch=batch), problem)
        return results, jax.tree.map(lambda _: True, results)

    return traced(problem)


def _run_now(job: Job, problem: Problem) -> Result:
    arrays = [leaf for leaf in jax.tree.leaves(problem) if isinstance(leaf, jax.Array)]
    committed = {device for a in arrays if a.committed for device in a.sharding.device_set}
    device = next(iter(committed or jax.device_put(np.int32(0)).devices()))
    is_plain = len(job.batch.shape) <= 1 and job.batch.size > 0 and not job.plan.observer
    with platforms.running_on(device) as runner:
        is_plain &= bool(job.batch.shape) or runner is platforms.cpu
        if is_plain and len(committed) <= 1 and not job.split and not is_debugging():
            with _outside_transformations():
                return runner.run_eagerly(job, problem, device, device if committed else None)
        stage = functools.partial(_as_one_program, job, runner)
        run = lambda problem: job.through_stages(stage, problem, any_running)
        # A `vmap` hands over NumPy arrays that the call itself saw only as tracers.
        return call_on_snapshot(run, problem) if job.batch.shape else run(problem)


def _as_one_program(job: Job, runner: Runner | None, stage: Stage, problem: Problem) -> Any:
    split = job.split or find_split(None, job.batch, problem._replace(iterate=None))
    job = job.at(stage, problem.iterate)
    if split is not None and job.batch.size:
        program = compiled(_on_each_device, job, runner, split)
        return call_outside_vmap(program, problem) if is_traced(problem) else program(problem)
    if any(map(sharding_of, jax.tree.leaves(problem))):
        # Each problem is itself spread over devices.
        job, runner = dataclasses.replace(job, lanes=job.lanes or 1), platforms.PLAIN
    return compiled(_on_one_device, job, runner)(problem, np.int32(job.batch.size))


def _on_each_device(job: Job, runner: Runner | None, split: Split, problem: Problem) -> Any:
    def share(batch: Batch, problem: Problem, count: Array) -> Any:
        return _on_one_device(dataclasses.replace(job, batch=batch), runner, problem, count)

    return solve_on_mesh(share, split, job.batch, problem)


def _on_one_device(job: Job, runner: Runner | None, problem: Problem, count: Array) -> Any:
    """The job's stage of the first `count` problems."""
    if job.stage is Plan.rescue:  # one form serves every platform, so that it is traced once
        runner, lanes = platforms.PLAIN, platforms.choose_rescue_lanes(job.lanes)
    elif job.is_light(problem):
        runner, lanes = platforms.PLAIN, job.batch.size
    elif runner is None:
        return platforms.with_either_runner(functools.partial(_on_one_device, job), problem, count)
    elif job.batch.shape:  # a callback sees one problem after another
        lanes = 1 if job.plan.observer else job.lanes or runner.choose_lanes(job, problem)
    if not job.batch.shape:
        return runner.trace_one(job, problem)
    job = dataclasses.replace(job, lanes=min(lanes, job.batch.size))
    rows = runner.trace_rows(job, problem, jnp.stack([jnp.zeros_like(count), count]))
    return jax.tree.map(lambda rows: rows.reshape(job.batch.shape + rows.shape[1:]), rows)
