"""The lane pool: a fixed number of problems in flight, and a finished lane takes the next."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lbfgs_jax._batch.job import Job
from lbfgs_jax._batch.narrowing import Narrowing
from lbfgs_jax._batch.rows import empty_rows
from lbfgs_jax._solver.descent import Run
from lbfgs_jax._solver.iterate import Iterate
from lbfgs_jax._solver.run import Plan, Problem, compiled
from lbfgs_jax._tracing import select

# A refill touches every lane's data, so it waits until one lane in this many has finished.
_REFILL_SHARE = 32


class Pool(NamedTuple):
    runs: Run  # by lane
    data: Any  # the lanes' own arrays of their problems, and None for the shared ones
    indices: Array  # which problem each lane holds; none if it is past the end
    upcoming: Array  # the first problem that has not started
    results: Any  # of the descent: an `Iterate` for each problem


@dataclasses.dataclass(frozen=True)
class Lanes:
    """The steps of a pool over the problems in `range(*span)`. A platform's loop joins them."""

    job: Job
    problem: Problem
    span: Array

    @property
    def count(self) -> int:
        return self.job.lanes or 1

    def open(self) -> Pool:
        start, stop = self.span
        results = empty_rows(self.job, self.problem, compiled(Plan.blank_iterate, self.job.plan))
        indices = start + jnp.arange(self.count, dtype=jnp.int32)
        runs, data = self._load(indices)
        return Pool(runs, data, indices, jnp.minimum(start + self.count, stop), results)

    def is_busy(self, pool: Pool) -> Array:
        return pool.indices < self.span[1]

    def is_unsolved(self, pool: Pool) -> Array:
        return self.is_busy(pool) & pool.runs.state.running

    def is_going(self, pool: Pool) -> Array:
        return self.is_unsolved(pool) & ~pool.runs.is_waiting

    def wants_refill(self, pool: Pool) -> Array:
        """Whether enough lanes have ended; once no problem is waiting, whether all have."""
        busy = self.is_busy(pool)
        some = max(self.count // _REFILL_SHARE, 1)
        enough = jnp.where(pool.upcoming < self.span[1], some, jnp.sum(busy))
        return jnp.sum(busy & ~self.is_going(pool)) >= enough

    def set_out(self, pool: Pool) -> Pool:
        """Call it between a refill and the next tick."""
        runs = jax.vmap(self.job.plan.set_out, (0, self._axes))(pool.runs, self._join(pool.data))
        return pool._replace(runs=runs)

    def tick(self, pool: Pool, narrowing: Narrowing) -> Pool:
        plan, axes, runs = self.job.plan, self._axes, pool.runs

        def evaluate(pick: Any) -> Any:
            problems = self.job.batch.map(pick, lambda shared: shared, self._join(pool.data))
            trial, overrides = jax.tree.map(pick, (runs.state.trial, runs.overrides))
            return jax.vmap(plan.evaluate, (0, axes, 0))(trial, problems, overrides)

        going, evaluation = self.is_going(pool), narrowing.call(evaluate)
        # A lane that has ended rejects its trial and has no slope, which asks the least of a
        # method's inner loops.
        here = runs.state.here._replace(grad=jnp.where(going[:, None], runs.state.here.grad, 0))
        idle = runs._replace(state=dataclasses.replace(runs.state, here=here))
        evaluation = evaluation._replace(value=jnp.where(going, evaluation.value, jnp.inf))
        new = jax.vmap(plan.take_in, (0, axes, 0))(idle, self._join(pool.data), evaluation)
        return pool._replace(runs=jax.vmap(select)(going, new, runs))

    def finish(self, pool: Pool) -> Iterate:
        """Where each lane stands."""
        finish = compiled(Plan.finish, self.job.plan)
        return jax.vmap(finish, (0, self._axes))(pool.runs, self._join(pool.data))

    def refill(self, pool: Pool) -> Pool:
        """Store the results of the lanes that have ended, and give them new problems."""
        free, stop = ~pool.runs.state.running, self.span[1]
        places = jnp.where(free & self.is_busy(pool), pool.indices, self.job.batch.size)
        store = lambda rows, new: rows.at[places].set(new, mode="drop")
        results = jax.tree.map(store, pool.results, self.finish(pool))
        queue = pool.upcoming + jnp.cumsum(free, dtype=jnp.int32)
        indices = jnp.where(free, queue - 1, pool.indices)
        # A lane with nothing left to take keeps its last problem, at a point that is safe.
        takes = free & (indices < stop)
        runs, data = jax.vmap(select)(takes, self._load(indices), (pool.runs, pool.data))
        return Pool(runs, data, indices, jnp.minimum(queue[-1], stop), results)

    @property
    def _axes(self) -> Problem:
        return self.job.batch.map(lambda _: 0, lambda _: None, self.problem)

    def _join(self, data: Any) -> Problem:
        """The lanes' problems. Without `data`, each row of the batch is a lane."""
        if data is None:
            return self.problem
        leaves, structure = jax.tree.flatten(self.problem)
        return structure.unflatten(a if b is None else b for a, b in zip(leaves, data))

    def _load(self, indices: Array) -> tuple[Run, Any]:
        batch, begin = self.job.batch, compiled(Plan.begin, self.job.plan)

        def load(index: Array) -> tuple[Run, Any]:
            one = batch.take(self.problem, index)
            data = [a if any(axes) else None for a, axes in zip(jax.tree.leaves(one), batch.varies)]
            return begin(one), data

        return jax.vmap(load)(jnp.minimum(indices, self.span[1] - 1))
