"""A batch on a GPU or TPU. See `platforms.Runner`."""

import functools
from typing import Any

import jax
from jax import Array

from lbfgs_jax._batch.cpu.chunks import ChunkProgram, Schedule, solve_in_chunks
from lbfgs_jax._batch.footprint import own_bytes, power_of_two, state_bytes
from lbfgs_jax._batch.job import Job
from lbfgs_jax._batch.pool import solve_in_pool
from lbfgs_jax._result import Result
from lbfgs_jax._solver.run import Plan, Problem, compiled
from lbfgs_jax._tracing import with_standard_promotion

GROUP_BYTES = 2**28  # a small part of a device's memory
_MOST_LANES, _POOL_BYTES = 4096, 2**30


def choose_lanes(job: Job, problem: Problem) -> int:
    one = job.batch.describe_one(problem)
    lane_bytes = own_bytes(job.batch, one) + state_bytes(job.plan, one)
    return power_of_two(min(_MOST_LANES, _POOL_BYTES // lane_bytes))


def trace_one(job: Job, problem: Problem) -> Result:
    return compiled(Plan.solve, job.plan)(problem)


def trace_pool(job: Job, problem: Problem, span: Array) -> Result:
    return solve_in_pool(job, problem, span)


def run_eagerly(job: Job, problem: Problem, device: Any) -> Result:
    lanes = job.lanes or choose_lanes(job, problem)
    # Padding is dear here, so the window follows the batch's size, by powers of four.
    capacity = min(4 ** -(-(job.batch.size - 1).bit_length() // 2), 64 * lanes)
    lanes = min(lanes, capacity)
    program = _chunk_program(Job(job.plan, job.batch.resize(capacity), lanes))
    schedule = Schedule(capacity, lanes, 1)
    return solve_in_chunks(program, job.batch, problem, schedule, device, job.on_solved)


@functools.lru_cache(maxsize=32)
def _chunk_program(job: Job) -> ChunkProgram:
    return ChunkProgram(jax.jit(with_standard_promotion(trace_pool, job)))
