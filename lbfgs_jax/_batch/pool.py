"""The lane pool: a fixed number of problems in flight, and a finished lane takes the next."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._batch.batch import Batch
from lbfgs_jax._batch.job import Job
from lbfgs_jax._linalg import ring
from lbfgs_jax._solver.run import Plan, Problem, Run, compiled
from lbfgs_jax._tracing import select

# A refill touches every lane's data, so it waits until one lane in this many has finished.
_REFILL_SHARE = 32
# As the last problems end, the objective is evaluated on these shares of the lanes. Each compiles
# it once more, which pays only in a pool wider than a CPU's.
_SHARES, _WIDE_POOL = (1 / 2, 1 / 4, 1 / 12, 1 / 36), 64


class _Pool(NamedTuple):
    runs: Run  # by lane
    problems: Problem  # by lane, except for shared arrays
    indices: Array  # which problem each lane holds; none if it is past the end
    upcoming: Array  # the first problem that has not started
    results: Any


def solve_in_pool(job: Job, problem: Problem, span: Array) -> Any:
    """Solve the problems in `range(*span)`. Results have one flat batch axis, zero elsewhere."""
    plan, lanes, batch, on_solved = job.plan, job.lanes or 1, job.batch, job.on_solved
    solve_one = compiled(Plan.solve, plan)
    shapes = solve_one.eval_shape(batch.describe_one(problem))
    results = jax.tree.map(lambda one: jnp.zeros((batch.size, *one.shape), one.dtype), shapes)
    if batch.size == 0:
        return results

    def report(count: Any) -> None:
        if on_solved is not None:
            jax.debug.callback(on_solved, count)

    if lanes > 1:
        return _solve_in_lanes(plan, lanes, batch, report, problem, span, results)

    # One lane needs no vmap, so its branches are real branches.
    def solve_next(index: Array, results: Any) -> Any:
        report(jnp.ones_like(index))
        store = lambda rows, row: ring.put(rows, index, row)
        return jax.tree.map(store, results, solve_one(batch.take(problem, index)))

    return lax.fori_loop(span[0], span[1], solve_next, results)


def _solve_in_lanes(
    plan: Plan,
    lanes: int,
    batch: Batch,
    report: Any,
    problem: Problem,
    span: Array,
    results: Any,
) -> Any:
    start, stop = span
    axes = batch.map(lambda _: 0, lambda _: None, problem)
    load = jax.vmap(lambda index: batch.take(problem, index), out_axes=axes)
    begin = jax.vmap(plan.begin, (axes,), axis_size=lanes)
    finish = jax.vmap(plan.finish, (0, axes))
    evaluate = jax.vmap(plan.objective, (0, axes.data))
    take_in = jax.vmap(plan.take_in, (0, axes, 0))

    def tick(runs: Run, problems: Problem, busy: Array) -> Run:
        going = busy & runs.state.running

        def on(pick: Any) -> Any:
            return evaluate(pick(runs.state.trial), batch.map(pick, lambda a: a, problems).data)

        return jax.vmap(select)(going, take_in(runs, problems, _on_few_lanes(on, going)), runs)

    def refill(pool: _Pool) -> _Pool:
        free = ~pool.runs.state.running
        places = jnp.where(free & (pool.indices < stop), pool.indices, batch.size)
        report(jnp.sum(places < batch.size))
        store = lambda rows, new: rows.at[places].set(new, mode="drop")
        results = jax.tree.map(store, pool.results, finish(pool.runs, pool.problems))
        queue = pool.upcoming + jnp.cumsum(free, dtype=jnp.int32)
        indices = jnp.where(free, queue - 1, pool.indices)
        # A lane with nothing left to take keeps its last problem, at a point that is safe.
        takes = free & (indices < stop)
        fresh = load(jnp.minimum(indices, stop - 1))
        swap = lambda new, old: jax.vmap(select)(takes, new, old)
        problems = batch.map(swap, lambda new, _: new, fresh, pool.problems)
        runs = swap(begin(fresh), pool.runs)
        return _Pool(runs, problems, indices, jnp.minimum(queue[-1], stop), results)

    def work(pool: _Pool) -> _Pool:
        busy = pool.indices < stop
        enough = jnp.where(pool.upcoming < stop, max(lanes // _REFILL_SHARE, 1), jnp.sum(busy))
        too_few_ended = lambda runs: jnp.sum(busy & ~runs.state.running) < enough
        advance = lambda runs: tick(runs, pool.problems, busy)
        return refill(pool._replace(runs=lax.while_loop(too_few_ended, advance, pool.runs)))

    indices = start + jnp.arange(lanes, dtype=jnp.int32)
    problems = load(jnp.minimum(indices, stop - 1))
    pool = _Pool(begin(problems), problems, indices, jnp.minimum(start + lanes, stop), results)
    return lax.while_loop(lambda pool: jnp.any(pool.indices < stop), work, pool).results


def _on_few_lanes(function: Any, needed: Array) -> Any:
    """`function(pick)`, where `pick` takes a few rows that include the needed ones.

    The outputs have a row for every lane, which means nothing where it was not needed.
    """
    lanes = needed.size
    on_all = lambda: function(lambda rows: rows)
    if lanes < _WIDE_POOL:
        return on_all()

    def on_some(width: int) -> Any:
        (places,) = jnp.nonzero(needed, size=width, fill_value=0)
        ranks = jnp.maximum(jnp.cumsum(needed) - 1, 0)
        return jax.tree.map(lambda rows: rows[ranks], function(lambda rows: rows[places]))

    widths = [int(lanes * share) for share in _SHARES]
    narrowest = jnp.sum(jnp.sum(needed) <= jnp.asarray(widths))
    return lax.switch(narrowest, [on_all, *(functools.partial(on_some, w) for w in widths)])
