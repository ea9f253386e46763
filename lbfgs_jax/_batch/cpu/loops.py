"""One stage of a job on a CPU, as part of a program."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._batch.cpu.kernel import as_one_kernel
from lbfgs_jax._batch.job import Job
from lbfgs_jax._batch.narrowing import Narrowing
from lbfgs_jax._batch.pool import Lanes, Pool
from lbfgs_jax._batch.rows import map_rows
from lbfgs_jax._solver.descent import Run
from lbfgs_jax._solver.run import Plan, Problem


def trace_one(job: Job, problem: Problem) -> Any:
    return job.step(problem) if job.is_light(problem) else as_one_kernel(job.step, problem)


def trace_rows(job: Job, problem: Problem, span: Array) -> Any:
    if job.stage is Plan.rescue:
        return map_rows(job, problem, span, functools.partial(trace_one, job))
    if job.lanes == 1:
        return as_one_kernel(functools.partial(map_rows, job), problem, span, is_batch=True)
    if job.lanes == 0 or job.stage is not Plan.descend:
        return map_rows(job, problem, span)
    lanes = Lanes(job, problem, span)

    def work(pool: Pool) -> Pool:
        pool = lanes.set_out(pool)

        def tick(runs: Run) -> Run:
            now = pool._replace(runs=runs)
            return lanes.tick(now, Narrowing.to(lanes.is_going(now))).runs

        goes_on = lambda runs: ~lanes.wants_refill(pool._replace(runs=runs))
        ended = pool._replace(runs=lax.while_loop(goes_on, tick, pool.runs))
        job.report(jnp.sum(lanes.is_busy(ended) & ~ended.runs.state.running))
        return lanes.refill(ended)

    return lax.while_loop(lambda pool: jnp.any(lanes.is_busy(pool)), work, lanes.open()).results
