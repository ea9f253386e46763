"""A batch outside `jit`, in windows of a few sizes: see `sizing.choose_window`.

The pool stays on the device from one call to the next. Each call plays rounds for about a quarter
of a second, so that the host can show progress and hear Ctrl-C.
"""

import dataclasses
import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lbfgs_jax._batch.accelerator import sizing
from lbfgs_jax._batch.accelerator.rounds import Rounds
from lbfgs_jax._batch.footprint import count_bytes
from lbfgs_jax._batch.job import Job, Stage
from lbfgs_jax._batch.pool import Pool
from lbfgs_jax._batch.rows import map_rows
from lbfgs_jax._batch.threads import compiling_side_by_side
from lbfgs_jax._problem.backend import describe, find_devices, like_outputs
from lbfgs_jax._problem.snapshot import allocate, has_view
from lbfgs_jax._result import Result, Status
from lbfgs_jax._solver.iterate import Iterate
from lbfgs_jax._solver.run import Plan, Problem, compiled
from lbfgs_jax._tracing import with_standard_promotion

_SECONDS = 0.25
_MOST_GROWTH = 8  # of the rounds from one call to the next


def run_eagerly(job: Job, problem: Problem, device: Any, placement: Any) -> Result:
    batch, budget = job.batch, sizing.find_budget(device)
    send = lambda tree: jax.device_put(tree, placement)
    size = sizing.choose_window(job, problem, budget)
    if size == batch.size:
        return _run_window(job, send(problem), budget, size)

    # Cutting on the host compiles nothing.
    own = lambda rows: np.asarray(rows) if size > batch.size and has_view(rows) else rows
    problem = batch.map(own, send, problem)
    window_job = dataclasses.replace(job, batch=batch.resize(size))
    results: Any = None
    for first in range(0, batch.size, size):
        count = min(size, batch.size - first)
        cut = functools.partial(_cut, first=first, size=size)
        part = _run_window(window_job, send(batch.map(cut, lambda a: a, problem)), budget, count)
        make = lambda rows: allocate((batch.size, *rows.shape[1:]), rows.dtype)
        results = results or jax.tree.map(make, part)
        for rows, new in zip(jax.tree.leaves(results), jax.tree.leaves(part)):
            rows[first : first + count] = np.asarray(new)[:count]
        del part, new  # before the next window needs their room
    if count_bytes(results) <= budget:
        return send(results)
    host = find_devices("cpu")  # `jax_platforms` may leave it out
    return jax.device_put(results, host[0]) if host else results


def _cut(rows: Any, first: int, size: int) -> Any:
    """`size` rows from `first` on. Past the end, the last is repeated."""
    if first + size <= len(rows):
        return rows[first : first + size]
    return rows[np.minimum(np.arange(first, first + size), len(rows) - 1)]


def _run_window(job: Job, problem: Problem, budget: int, count: int) -> Result:
    """The first `count` problems, all of whose arrays are on the device."""
    lanes = min(job.lanes or sizing.choose_lanes(job, problem, budget), job.batch.size)
    silent = Job(job.plan, job.batch, lanes, verifies=job.verifies)
    span = np.array([0, count], np.int32)
    leaves, structure = jax.tree.flatten((problem, span))
    _compile(silent, structure, *map(describe, leaves))

    def run(stage: Stage, problem: Problem) -> Any:
        width = min(lanes, sizing.RESCUE_LANES) if stage is Plan.rescue else lanes
        own = dataclasses.replace(silent, lanes=width).at(stage, problem.iterate)
        if stage is Plan.descend:
            return _descend(own, problem, span, job.on_solved)
        return compiled(map_rows, own)(problem, span)

    is_unfinished = lambda iterates: bool(compiled(_any_running)(iterates.status))
    return job.through_stages(run, problem, is_unfinished)


@functools.lru_cache(maxsize=32)
def _compile(job: Job, structure: Any, *leaves: Any) -> None:
    """All but the rare stages."""
    problem, span = structure.unflatten(leaves)

    def start(jitted: Any, *inputs: Any) -> Any:
        traced = jitted.trace(*inputs)
        start_compiling(traced)
        return like_outputs(traced.out_info, inputs)

    def run(stage: Stage, problem: Problem) -> Any:
        own = job.at(stage, problem.iterate)
        if stage is not Plan.descend:
            return start(compiled(map_rows, own), problem, span)
        pool = start(compiled(_open, own), problem, span)
        start(_donating(_play, own), pool, problem, span, np.int32(1))
        return start(compiled(_close, own), pool, problem, span)

    with compiling_side_by_side() as start_compiling:
        job.through_stages(run, problem, lambda _: False)


def _descend(silent: Job, problem: Problem, span: np.ndarray, on_solved: Any) -> Iterate:
    pool, rounds, solved = compiled(_open, silent)(problem, span), 1, 0
    while True:
        began = time.perf_counter()
        pool, news = _donating(_play, silent)(pool, problem, span, np.int32(rounds))
        has_work, now_solved = np.asarray(news).tolist()
        if on_solved is not None and now_solved > solved:
            on_solved(now_solved - solved)
        if not has_work:
            return compiled(_close, silent)(pool, problem, span)
        growth = min(_SECONDS / (time.perf_counter() - began), _MOST_GROWTH)
        rounds, solved = max(int(rounds * growth), 1), now_solved


@functools.lru_cache(maxsize=32)
def _donating(function: Any, job: Job) -> Any:
    return jax.jit(with_standard_promotion(function, job), donate_argnums=0)


def _any_running(status: Array) -> Array:
    return jnp.any(status == Status.RUNNING)


def _open(job: Job, problem: Problem, span: Array) -> Pool:
    return Rounds(job, problem, span).open()


def _play(job: Job, pool: Pool, problem: Problem, span: Array, most: Array) -> tuple[Pool, Array]:
    rounds = Rounds(job, problem, span)
    goes_on = lambda carry: rounds.has_work(carry[0]) & (carry[1] > 0)
    pool, _ = lax.while_loop(goes_on, lambda c: (rounds.play(c[0]), c[1] - 1), (pool, most))
    return pool, jnp.stack([rounds.has_work(pool), rounds.count_solved(pool)])


def _close(job: Job, pool: Pool, problem: Problem, span: Array) -> Iterate:
    return Rounds(job, problem, span).close(pool)
