"""A batch on a CPU. See `platforms.Runner`."""

import functools
from typing import Any

import jax
from jax import Array

from lbfgs_jax._batch.cpu import lanes as sizing
from lbfgs_jax._batch.cpu.chunks import ChunkProgram, Schedule, count_cores, solve_in_chunks
from lbfgs_jax._batch.cpu.kernel import as_one_kernel, cpu_compiler_options
from lbfgs_jax._batch.job import Job
from lbfgs_jax._batch.pool import solve_in_pool
from lbfgs_jax._result import Result
from lbfgs_jax._solver.run import Plan, Problem, compiled
from lbfgs_jax._tracing import with_standard_promotion

GROUP_BYTES = 2**15  # within a core's cache


def choose_lanes(job: Job, problem: Problem) -> int:
    return sizing.choose_lanes(sizing.find_footprint(job.plan, job.batch, problem))


def trace_one(job: Job, problem: Problem) -> Result:
    return as_one_kernel(compiled(Plan.solve, job.plan), problem)


def trace_pool(job: Job, problem: Problem, span: Array) -> Result:
    run = functools.partial(solve_in_pool, job)
    return (
        as_one_kernel(run, problem, span, is_batch=True) if job.lanes == 1 else run(problem, span)
    )


def run_eagerly(job: Job, problem: Problem, device: Any) -> Result:
    with jax.default_device(device):  # as for the chunks, so that the solve is traced only once
        footprint = sizing.find_footprint(job.plan, job.batch, problem)
    lanes = job.lanes or sizing.choose_lanes(footprint)
    capacity = sizing.choose_window(job.plan, footprint, lanes)
    lanes = min(lanes, capacity)
    chunk = Job(job.plan, job.batch.resize(capacity), lanes)
    program = _chunk_program(chunk, lanes == 1 and footprint.is_one_kernel)
    threads = count_cores() if lanes <= footprint.concurrent_lanes else 1
    schedule = Schedule(capacity, lanes, min(threads, job.batch.size))
    return solve_in_chunks(program, job.batch, problem, schedule, device, job.on_solved)


@functools.lru_cache(maxsize=32)
def _chunk_program(job: Job, is_one_kernel: bool) -> ChunkProgram:
    solve, options = with_standard_promotion(trace_pool, job), cpu_compiler_options(is_one_kernel)
    return ChunkProgram(jax.jit(solve, compiler_options=options))
