"""How many problems to keep in flight on a core, and in one compiled chunk."""

import functools
from typing import Any, NamedTuple

import jax

from lbfgs_jax._batch.batch import Batch
from lbfgs_jax._batch.cpu.kernel import fits_one_kernel
from lbfgs_jax._batch.cpu.libraries import most_concurrent_lanes
from lbfgs_jax._batch.footprint import count_bytes, own_bytes, power_of_two, state_bytes
from lbfgs_jax._problem.jaxprs import equations
from lbfgs_jax._solver.run import Plan, Problem, compiled

PROBLEMS_PER_LANE = 16  # in a chunk: a shorter one spends much of its time draining the pool
_MOST_LANES = 32
_CACHE_BYTES = 2**18  # of all lanes' state and data: with the temporaries, a core's cache
_FEWEST_LANES = 4  # fewer cost more in masked work than they save in launches
# A shared matrix this large, and this many times a lane, is best read once for many lanes.
_LARGE_MATRIX_BYTES, _MATRIX_PER_LANE = 2**19, 8
_WINDOW_BYTES = 2**23
_WINDOW_PROBLEMS = 4096


class Footprint(NamedTuple):
    """What the solve of one problem asks of a CPU."""

    own_bytes: int  # of the inputs that the batch does not share
    state_bytes: int
    matrix_bytes: int  # of the largest operand of a product in the objective
    is_one_kernel: bool  # with one lane
    concurrent_lanes: float  # the widest pool that every CPU core can run at once


def find_footprint(plan: Plan, batch: Batch, problem: Problem) -> Footprint:
    leaves, structure = jax.tree.flatten(batch.describe_one(problem))
    return _find_footprint(plan, batch.resize(1), structure, *leaves)


@functools.lru_cache(maxsize=64)
def _find_footprint(plan: Plan, batch: Batch, structure: Any, *leaves: Any) -> Footprint:
    one = structure.unflatten(leaves)
    solve = compiled(Plan.solve, plan).trace(one).jaxpr
    objective = equations(plan.objective.program.jaxpr)
    products = [eqn for eqn in objective if eqn.primitive.name == "dot_general"]
    return Footprint(
        own_bytes=own_bytes(batch, one),
        state_bytes=state_bytes(plan, one),
        matrix_bytes=max((count_bytes(v.aval) for e in products for v in e.invars), default=0),
        is_one_kernel=fits_one_kernel(solve),
        concurrent_lanes=most_concurrent_lanes(solve),
    )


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


def choose_window(plan: Plan, footprint: Footprint, lanes: int) -> int:
    """How many problems one compiled chunk holds."""
    layout = plan.machine.layout
    vectors = 2 + (layout.size if plan.annotate else 0)  # in a result, which may hold a covariance
    problem_bytes = footprint.own_bytes + vectors * count_bytes(layout.describe())
    capacity = min(_WINDOW_PROBLEMS, _WINDOW_BYTES // problem_bytes)
    return max(capacity, 1 if lanes == 1 else lanes * PROBLEMS_PER_LANE)
