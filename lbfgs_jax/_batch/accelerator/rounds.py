"""The pool's loop on an accelerator, where each test of a loop's condition waits for the host.

A round is several ticks in a loop of known length, which waits for nothing.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._batch.accelerator.sizing import has_costly_objective
from lbfgs_jax._batch.job import Job
from lbfgs_jax._batch.narrowing import Narrowing
from lbfgs_jax._batch.pool import Lanes, Pool
from lbfgs_jax._linalg.packing import Packing
from lbfgs_jax._solver.iterate import Iterate
from lbfgs_jax._solver.run import Plan, Problem, compiled

TICKS = 4  # in a round. The last one idles for half of them, on average.


class Rounds:
    """A pool with a lane for every problem never refills, and reads the batch in place.

    The pools that go in and out hold their runs packed.
    """

    def __init__(self, job: Job, problem: Problem, span: Array) -> None:
        self._job, self._refills = job, job.lanes != job.batch.size
        self._lanes = Lanes(job, problem, span)
        # Projecting a start makes the device wait, so with rows lanes change only between rounds.
        self._has_rows = bool(problem.limits.blocks)
        # Picking lanes takes launches, which a cheap objective does not repay.
        self._narrows = self._refills or has_costly_objective(job, problem)
        run = compiled(Plan.begin, job.plan).eval_shape(job.batch.describe_one(problem))
        self._packing = Packing(run)

    def open(self) -> Pool:
        """Without refills, the span must start at 0."""
        pool = self._pack(self._lanes.open())
        if self._refills:
            return pool
        is_in_place = len(self._job.batch.shape) == 1
        return pool._replace(data=None if is_in_place else pool.data, results=None)

    def has_work(self, pool: Pool) -> Array:
        is_open = self._lanes.is_busy if self._refills else self._lanes.is_unsolved
        return jnp.any(is_open(self._unpack(pool)))

    def count_solved(self, pool: Pool) -> Array:
        unsolved = jnp.sum(self._lanes.is_unsolved(self._unpack(pool)), dtype=jnp.int32)
        return pool.upcoming - self._lanes.span[0] - unsolved

    def play(self, pool: Pool) -> Pool:
        """One round."""
        lanes, narrowing = self._lanes, Narrowing()
        if self._has_rows:
            pool = self._pack(lanes.set_out(self._unpack(pool)))
        if self._narrows:
            # It holds for the whole round: while problems are waiting, any lane may be refilled.
            is_waiting = pool.upcoming < lanes.span[1]
            narrowing = Narrowing.to(lanes.is_going(self._unpack(pool)) | is_waiting)
        refill = lambda pool: self._pack(lanes.refill(self._unpack(pool)))

        def step(pool: Pool, _: Any) -> tuple[Pool, None]:
            new = lanes.tick(self._unpack(pool), narrowing)
            if self._has_rows or not self._refills:
                return self._pack(new), None
            return lax.cond(lanes.wants_refill(new), refill, lambda p: p, self._pack(new)), None

        pool = lax.scan(step, pool, length=TICKS)[0]
        return refill(pool) if self._has_rows and self._refills else pool

    def close(self, pool: Pool) -> Iterate:
        if self._refills:
            return pool.results
        iterates = self._lanes.finish(self._unpack(pool))
        return jax.vmap(Iterate.stopped_if)(iterates, ~self._lanes.is_busy(pool))  # the padding

    def _pack(self, pool: Pool) -> Pool:
        packed: Any = jax.vmap(self._packing.pack)(pool.runs)
        return pool._replace(runs=packed)

    def _unpack(self, pool: Any) -> Pool:
        return pool._replace(runs=jax.vmap(self._packing.unpack)(pool.runs))
