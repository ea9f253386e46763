"""A batch on a GPU or TPU. See `platforms.Runner`."""

from typing import Any

from jax import Array, lax

from lbfgs_jax._batch.accelerator import sizing, stream
from lbfgs_jax._batch.accelerator.rounds import Rounds
from lbfgs_jax._batch.job import Job
from lbfgs_jax._batch.pool import Pool
from lbfgs_jax._batch.rows import map_rows
from lbfgs_jax._solver.run import Plan, Problem

GROUP_BYTES = 2**28  # a small part of a device's memory

run_eagerly = stream.run_eagerly


def choose_lanes(job: Job, problem: Problem) -> int:
    return sizing.choose_lanes(job, problem, sizing.find_budget())


def trace_one(job: Job, problem: Problem) -> Any:
    return job.step(problem)


def trace_rows(job: Job, problem: Problem, span: Array) -> Any:
    if (job.lanes or 0) <= 1 or job.stage is not Plan.descend:
        return map_rows(job, problem, span)
    rounds = Rounds(job, problem, span)

    def play(pool: Pool) -> Pool:
        new = rounds.play(pool)
        job.report(rounds.count_solved(new) - rounds.count_solved(pool))
        return new

    pool = rounds.open()
    job.report(rounds.count_solved(pool))  # those that cannot start
    return rounds.close(lax.while_loop(rounds.has_work, play, pool))
