"""A batch on a CPU. See `platforms.Runner`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._batch.cpu import lanes as sizing
from lbfgs_jax._batch.cpu.chunks import ChunkProgram, Schedule, count_cores, solve_in_chunks
from lbfgs_jax._batch.cpu.kernel import as_one_kernel, cpu_compiler_options
from lbfgs_jax._batch.job import Job
from lbfgs_jax._batch.narrowing import Narrowing
from lbfgs_jax._batch.pool import Lanes, Pool, rescue_rows, solve_in_turn
from lbfgs_jax._result import Result
from lbfgs_jax._solver.descent import Run
from lbfgs_jax._solver.run import Plan, Problem, compiled
from lbfgs_jax._tracing import with_standard_promotion

GROUP_BYTES = 2**15  # within a core's cache


def choose_lanes(job: Job, problem: Problem) -> int:
    return sizing.choose_lanes(sizing.find_footprint(job.plan, job.batch, problem))


def trace_one(job: Job, problem: Problem) -> Result:
    return as_one_kernel(compiled(Plan.solve, job.plan), problem)


def trace_pool(job: Job, problem: Problem, span: Array) -> Result:
    if problem.resumed is not None:
        return rescue_rows(job, problem, span, 1, functools.partial(trace_one, job))
    if job.lanes == 0:
        return solve_in_turn(job, problem, span)
    if job.lanes == 1:
        return as_one_kernel(functools.partial(solve_in_turn, job), problem, span, is_batch=True)
    lanes = Lanes(job, problem, span)

    def work(pool: Pool) -> Pool:
        def tick(runs: Run) -> Run:
            now = pool._replace(runs=runs)
            return lanes.tick(now, Narrowing.to(lanes.is_going(now))).runs

        goes_on = lambda runs: ~lanes.wants_refill(pool._replace(runs=runs))
        ended = pool._replace(runs=lax.while_loop(goes_on, tick, pool.runs))
        job.report(jnp.sum(lanes.is_busy(ended) & ~ended.runs.state.running))
        return lanes.refill(ended)

    pool = lax.while_loop(lambda pool: jnp.any(lanes.is_busy(pool)), work, lanes.open())
    return lanes.conclude(pool.results)


def run_eagerly(job: Job, problem: Problem, device: Any, placement: Any) -> Result:
    with jax.default_device(device):  # as for the chunks, so that the solve is traced only once
        footprint = sizing.find_footprint(job.plan, job.batch, problem)
    lanes = 1 if problem.resumed else job.lanes or sizing.choose_lanes(footprint)
    capacity = sizing.choose_window(job.plan, footprint, lanes)
    lanes = min(lanes, capacity)
    chunk = Job(job.plan, job.batch.resize(capacity), lanes)
    program = _chunk_program(chunk, lanes == 1 and footprint.is_one_kernel)
    threads = count_cores() if lanes <= footprint.concurrent_lanes else 1
    schedule = Schedule(capacity, lanes, min(threads, job.batch.size))
    results = solve_in_chunks(program, job.batch, problem, schedule, device, job.on_solved)
    return jax.device_put(results, placement)


@functools.lru_cache(maxsize=32)
def _chunk_program(job: Job, is_one_kernel: bool) -> ChunkProgram:
    solve, options = with_standard_promotion(trace_pool, job), cpu_compiler_options(is_one_kernel)
    return ChunkProgram(jax.jit(solve, compiler_options=options))
