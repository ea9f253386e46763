"""A call on a CPU. See `platforms.Runner`."""

import collections
import dataclasses
from typing import Any

import jax
import numpy as np

from lbfgs_jax._batch.batch import Batch
from lbfgs_jax._batch.cpu import lanes as sizing
from lbfgs_jax._batch.cpu import loops
from lbfgs_jax._batch.cpu.chunks import count_cores, solve_in_chunks
from lbfgs_jax._batch.cpu.programs import find_programs
from lbfgs_jax._batch.cpu.windows import stage
from lbfgs_jax._batch.job import Job
from lbfgs_jax._problem.snapshot import has_view
from lbfgs_jax._result import Result
from lbfgs_jax._solver.run import Problem

GROUP_BYTES = 2**15  # within a core's cache

trace_one, trace_rows = loops.trace_one, loops.trace_rows

# The layouts of recent batches that take one problem at a time, and so serve a single one as well.
_RECENT: collections.deque[tuple[Any, Batch]] = collections.deque(maxlen=8)


def choose_lanes(job: Job, problem: Problem) -> int:
    return sizing.choose_lanes(sizing.find_footprint(job, job.batch.describe_one(problem)))


def run_eagerly(job: Job, problem: Problem, device: Any, placement: Any) -> Result:
    one = job.batch.describe_one(problem)
    key = jax.tree.flatten(one), job.plan.first_order()
    known = next((batch for other, batch in list(_RECENT) if other == key), None)
    problem, is_single = stage(job.batch, problem, device, placement), not job.batch.shape
    with jax.default_device(device):
        if is_single and ((programs := find_programs(job, one)).is_compiled or known is None):
            programs.compile(problem)
            return programs(problem)
        job, problem = _widen(job, problem, known)
        programs = find_programs(job, one)
        has_keys = not all(map(has_view, key[0][0]))  # which the host could not repeat
        if known is None and programs.lanes == 1 and job.lanes is None and not has_keys:
            _RECENT.append((key, job.batch))
        results = solve_in_chunks(programs, job, problem, count_cores())
    if is_single:
        results = jax.tree.map(lambda rows: rows[0, ...], results)
    return jax.device_put(results, placement)


def _widen(job: Job, problem: Problem, known: Batch | None) -> tuple[Job, Problem]:
    """With a row for each problem in the start, so that a restart finds the same programs.

    A single problem becomes a batch like the `known` one.
    """
    leaves, structure = jax.tree.flatten(problem)
    own, count = [any(axes) for axes in job.batch.varies], len(jax.tree.leaves(problem.x0))
    varies = [True] * count + own[count:]
    if known is not None and not job.batch.shape:
        varies = [any(axes) for axes in known.varies]
    repeat = lambda leaf: np.broadcast_to(leaf, (job.batch.size, *np.shape(leaf)))
    leaves = [repeat(leaf) if new > old else leaf for leaf, old, new in zip(leaves, own, varies)]
    batch = Batch.single(problem).nest(job.batch.size, varies)
    return dataclasses.replace(job, batch=batch), structure.unflatten(leaves)
