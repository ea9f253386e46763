"""A stage without a pool: for a fixed number of problems at a time, which end together."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._batch.job import Job
from lbfgs_jax._linalg import ring
from lbfgs_jax._linalg.platform import either_form
from lbfgs_jax._result import Status
from lbfgs_jax._solver.run import Plan, Problem

_SKIPPED_AT_ONCE = 256


def map_rows(job: Job, problem: Problem, span: Array, step: Any = None) -> Any:
    """The stage's output for the problems in `range(*span)`, with one flat batch axis.

    One lane needs no `vmap`, so its branches are real branches. `step` stands in for the job's.
    """
    batch, step, width = job.batch, step or job.step, job.lanes or 1
    is_update, find = job.stage in (Plan.certify, Plan.rescue), lambda number: number
    if width == batch.size > 1 and len(batch.shape) == 1 and job.stage is not Plan.rescue:
        return jax.vmap(step, (batch.map(lambda _: 0, lambda _: None, problem),))(problem)
    flatten = lambda rows: rows.reshape(batch.size, *rows.shape[len(batch.shape) :])
    rows = (
        jax.tree.map(flatten, problem.iterate) if is_update else empty_rows(job, problem, job.step)
    )
    skip = lambda first, rows: first
    if job.stage is Plan.rescue and width == 1:
        skip = lambda first, rows: _next_running(rows.status, first, span[1])
    elif job.stage is Plan.rescue:  # the span becomes one of the problems that are running
        is_due = (rows.status == Status.RUNNING) & (jnp.arange(batch.size) < span[1])
        ranks = jnp.cumsum(is_due, dtype=jnp.int32)
        find = lambda number: jnp.searchsorted(ranks, number + 1).astype(jnp.int32)
        span = jnp.stack([jnp.int32(0), ranks[-1]])

    def one(index: Array, rows: Any) -> Any:
        own, row = batch.take(problem, index), jax.tree.map(lambda a: ring.get(a, index), rows)
        return step(own._replace(iterate=row) if is_update else own)

    def add_group(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        first, rows = carry
        if width == 1:
            job.report(jnp.ones_like(first))
            put = lambda rows, new: ring.put(rows, first, new)
            rows = jax.tree.map(put, rows, one(first, rows))
            return skip(first + 1, rows), rows
        indices = find(jnp.minimum(first + jnp.arange(width, dtype=jnp.int32), span[1] - 1))
        store = lambda rows, new: rows.at[indices].set(new)
        return first + width, jax.tree.map(store, rows, jax.vmap(one, (0, None))(indices, rows))

    if not batch.size:
        return rows
    start = skip(span[0], rows), rows
    return lax.while_loop(lambda carry: carry[0] < span[1], add_group, start)[1]


def empty_rows(job: Job, problem: Problem, jitted: Any) -> Any:
    """Zeros like the output of `jitted(problem)`, with one flat batch axis."""
    shapes = jitted.eval_shape(job.batch.describe_one(problem))
    return jax.tree.map(lambda one: jnp.zeros((job.batch.size, *one.shape), one.dtype), shapes)


def _next_running(status: Array, first: Array, end: Array) -> Array:
    """From `first` on; at least `end` if there is none."""
    runs = lambda at: status[jnp.minimum(at, status.size - 1)] == Status.RUNNING

    def within(count: int, at: Array) -> Array:
        steps = jnp.arange(count, dtype=jnp.int32)
        return at + jnp.min(jnp.where(runs(at + steps), steps, count))

    goes_on, advance = lambda at: (at < end) & ~runs(at), lambda at: within(_SKIPPED_AT_ONCE, at)
    in_steps = lambda: lax.while_loop(goes_on, advance, first)
    return either_form(in_steps=in_steps, at_once=lambda: within(status.size, first))
