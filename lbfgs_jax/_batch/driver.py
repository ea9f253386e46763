"""Choosing how a batch runs, and letting `vmap` reach the pool."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lbfgs_jax._batch.batch import Batch
from lbfgs_jax._batch.chunks import ChunkProgram, Schedule, count_cores, solve_in_chunks
from lbfgs_jax._batch.devices import call_outside_vmap, find_split, solve_on_mesh
from lbfgs_jax._batch.kernel import as_one_kernel, cpu_compiler_options, is_debugging
from lbfgs_jax._batch.lanes import choose_lanes, choose_window, find_footprint
from lbfgs_jax._batch.pool import solve_in_pool
from lbfgs_jax._numerics import is_traced, with_standard_promotion
from lbfgs_jax._problem.shards import Split, sharding_of
from lbfgs_jax._problem.snapshot import call_on_snapshot, is_eager
from lbfgs_jax._result import Result
from lbfgs_jax._solver.run import Plan, Problem, compiled


@dataclasses.dataclass(frozen=True)
class Job:
    """The static description of a call."""

    plan: Plan
    batch: Batch
    lanes: int | None = None
    split: Split | None = None  # of the outermost batch axis; None follows the inputs
    on_solved: Callable[[Any], Any] | None = None  # hears, on the host, how many more have ended


def solve(job: Job, problem: Problem) -> Result:
    """The result of every problem, with the batch's axes leading."""
    job = dataclasses.replace(job, plan=job.plan.first_order())
    if is_eager(problem):
        return _solve_now(job, problem)

    @jax.custom_batching.custom_vmap
    def solve_traced(problem: Problem) -> Result:
        return _solve_in_one_program(job, None, problem)

    @solve_traced.def_vmap
    def solve_one_more_axis(size: int, varies: Any, problem: Problem) -> tuple[Result, Any]:
        batch = job.batch.nest(size, jax.tree.leaves(varies))
        outcomes = solve(dataclasses.replace(job, batch=batch), problem)
        return outcomes, jax.tree.map(lambda _: True, outcomes)

    return solve_traced(problem)


def _solve_now(job: Job, problem: Problem) -> Result:
    arrays = [leaf for leaf in jax.tree.leaves(problem) if isinstance(leaf, jax.Array)]
    committed = {device for a in arrays if a.committed for device in a.sharding.device_set}
    device = next(iter(committed or jax.device_put(np.int32(0)).devices()))
    is_plain = len(job.batch.shape) == 1 and job.batch.size and not job.plan.observer
    if len(committed) > 1 or job.split or is_debugging() or not is_plain:
        run = functools.partial(_solve_in_one_program, job, device.platform)
        # A `vmap` hands over NumPy arrays that the call itself saw only as tracers.
        return call_on_snapshot(run, problem) if job.batch.shape else run(problem)
    with jax.default_device(device):  # as for the chunks, so that the solve is traced only once
        footprint, platform = find_footprint(job.plan, job.batch, problem), device.platform
    lanes = job.lanes or choose_lanes(footprint, platform)
    capacity = choose_window(job.plan, footprint, job.batch.size, lanes, platform)
    lanes = min(lanes, capacity)
    chunk = Job(job.plan, job.batch.resize(capacity), lanes)
    program = _chunk_program(chunk, platform, lanes == 1 and footprint.is_one_kernel)
    threads = count_cores() if platform == "cpu" and lanes <= footprint.concurrent_lanes else 1
    schedule = Schedule(capacity, lanes, min(threads, job.batch.size))
    outcomes = solve_in_chunks(program, job.batch, problem, schedule, device, job.on_solved)
    return jax.device_put(outcomes, device if committed else None)


@functools.lru_cache(maxsize=32)
def _chunk_program(job: Job, platform: str, is_one_kernel: bool) -> ChunkProgram:
    options = cpu_compiler_options(is_one_kernel) if platform == "cpu" else None
    return ChunkProgram(
        jax.jit(with_standard_promotion(_run_pool, job, platform), compiler_options=options)
    )


def _solve_in_one_program(job: Job, platform: str | None, problem: Problem) -> Result:
    split = job.split or find_split(None, job.batch, problem)
    if split is not None and job.batch.size:
        program = compiled(_solve_split, job, platform, split)
        return call_outside_vmap(program, problem) if is_traced(problem) else program(problem)
    if any(map(sharding_of, jax.tree.leaves(problem))):
        # Each problem is itself spread over devices, so its loop holds collectives.
        job, platform = dataclasses.replace(job, lanes=job.lanes or 1), "mesh"
    return compiled(_solve_first, job, platform)(problem, np.int32(job.batch.size))


def _solve_split(job: Job, platform: str | None, split: Split, problem: Problem) -> Result:
    def solve_share(batch: Batch, problem: Problem, count: Array) -> Result:
        return _solve_first(dataclasses.replace(job, batch=batch), platform, problem, count)

    return solve_on_mesh(solve_share, split, job.batch, problem)


def _solve_first(job: Job, platform: str | None, problem: Problem, count: Array) -> Result:
    """Solve the first `count` problems. Under `jit`, the platform is known only at lowering."""
    if platform is None:
        on = lambda platform: functools.partial(_solve_first, job, platform)
        return lax.platform_dependent(problem, count, cpu=on("cpu"), default=on("accelerator"))
    if not job.batch.shape:
        solve_one = compiled(Plan.solve, job.plan)
        return as_one_kernel(solve_one, problem) if platform == "cpu" else solve_one(problem)
    job = dataclasses.replace(job, lanes=min(_count_lanes(job, platform, problem), job.batch.size))
    outcomes = _run_pool(job, platform, problem, jnp.stack([jnp.zeros_like(count), count]))
    return jax.tree.map(lambda rows: rows.reshape(job.batch.shape + rows.shape[1:]), outcomes)


def _run_pool(job: Job, platform: str, problem: Problem, span: Array) -> Result:
    run = functools.partial(solve_in_pool, job.plan, job.lanes or 1, job.batch, job.on_solved)
    if platform == "cpu" and job.lanes == 1:
        return as_one_kernel(run, problem, span, is_batch=True)
    return run(problem, span)


def _count_lanes(job: Job, platform: str, problem: Problem) -> int:
    if job.plan.observer:
        return 1  # the callback sees one problem after another
    return job.lanes or choose_lanes(find_footprint(job.plan, job.batch, problem), platform)
