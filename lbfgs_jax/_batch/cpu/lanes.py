"""How many problems to keep in flight on a core, and in one compiled chunk."""

import functools
from typing import Any, NamedTuple

import jax

from lbfgs_jax._batch.batch import Batch
from lbfgs_jax._batch.cpu.kernel import fits_one_kernel
from lbfgs_jax._batch.cpu.libraries import most_concurrent_lanes
from lbfgs_jax._batch.footprint import count_bytes, own_bytes, power_of_two, state_bytes
from lbfgs_jax._batch.job import Job, Stage
from lbfgs_jax._problem.jaxprs import equations
from lbfgs_jax._solver.run import Plan, Problem, compiled

PROBLEMS_PER_LANE = 16  # in a chunk: a shorter one spends much of its time draining the pool
_MOST_LANES = 32
_CACHE_BYTES = 2**18  # of all lanes' state and data: with the temporaries, a core's cache
_FEWEST_LANES = 4  # fewer cost more in masked work than they save in launches
# A shared matrix this large, and this many times a lane, is best read once for many lanes.
_LARGE_MATRIX_BYTES, _MATRIX_PER_LANE = 2**19, 8
_WINDOW_BYTES, _OUTPUT_BYTES = (
    2**23,
    2**19,
)  # a call writes all of the outputs, however few it solves
_TINY = 1500  # numbers, in the state and in the steps of the objective
_WINDOW_PROBLEMS = 4096


class Footprint(NamedTuple):
    """What a stage of one problem asks of a CPU."""

    own_bytes: int  # of the inputs that the batch does not share
    state_bytes: int
    matrix_bytes: int  # of the largest operand of a product in the objective
    is_one_kernel: bool  # with one lane
    concurrent_lanes: float  # the widest pool that every CPU core can run at once


def find_footprint(job: Job, one: Problem) -> Footprint:
    """`one` has the shapes of a single problem."""
    leaves, structure = jax.tree.flatten(one)
    return _find_footprint(job.plan, job.stage, job.batch.resize(1), structure, *leaves)


@functools.lru_cache(maxsize=64)
def _find_footprint(
    plan: Plan, stage: Stage, batch: Batch, structure: Any, *leaves: Any
) -> Footprint:
    one = structure.unflatten(leaves)
    solve = compiled(stage, plan).trace(one).jaxpr
    return Footprint(
        own_bytes=own_bytes(batch, one),
        state_bytes=state_bytes(plan.first_order(), one._replace(iterate=None)),
        matrix_bytes=plan.objective.program.largest_factor,
        is_one_kernel=fits_one_kernel(solve),
        concurrent_lanes=most_concurrent_lanes(solve),
    )


def is_tiny(plan: Plan, one: Problem) -> bool:
    """Whether one solve, even unoptimised, takes less time than Python's share of the call."""
    objective = plan.objective
    parts = (objective, objective.constraint.traced) if objective.constraint else (objective,)
    eqns = [eqn for part in parts for eqn in equations(part.program.jaxpr)]
    has_loops = any(eqn.primitive.name in ("scan", "while") for eqn in eqns)
    sizes = ([getattr(var.aval, "size", 0) for var in (*e.invars, *e.outvars)] for e in eqns)
    state = state_bytes(plan, one) // plan.machine.layout.dtype.itemsize
    return not has_loops and state + sum(max(each, default=0) for each in sizes) <= _TINY


def choose_lanes(footprint: Footprint) -> int:
    lane_bytes = footprint.own_bytes + footprint.state_bytes
    if footprint.matrix_bytes >= max(_LARGE_MATRIX_BYTES, _MATRIX_PER_LANE * lane_bytes):
        lanes = footprint.matrix_bytes // lane_bytes
    elif footprint.is_one_kernel:
        lanes = 1
    else:
        lanes = _CACHE_BYTES // lane_bytes
    lanes = int(min(lanes, _MOST_LANES, footprint.concurrent_lanes or lanes))
    return power_of_two(lanes) if lanes >= _FEWEST_LANES else 1


def choose_window(footprint: Footprint, iterate: Any, lanes: int) -> int:
    """How many problems one compiled chunk holds."""
    by_bytes = _WINDOW_BYTES // max(footprint.own_bytes, 1), _OUTPUT_BYTES // count_bytes(iterate)
    return max(min(_WINDOW_PROBLEMS, *by_bytes), 1 if lanes == 1 else lanes * PROBLEMS_PER_LANE)
