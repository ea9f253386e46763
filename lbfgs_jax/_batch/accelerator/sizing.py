"""How many problems an accelerator holds at once."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from lbfgs_jax._batch.batch import Batch
from lbfgs_jax._batch.footprint import count_bytes, own_bytes, power_of_two, state_bytes
from lbfgs_jax._batch.job import Job
from lbfgs_jax._problem.jaxprs import equations
from lbfgs_jax._solver.run import Plan, Problem, compiled

# Of a device's memory: for the pool, and as much again for a window on data from the host.
SHARE = 1 / 8
_ASSUMED_MEMORY = 16 * 2**30  # where no device says, as in a program that is exported
_MOST_LANES = 2**17  # these fill any device, and more would only idle while the pool drains
# Copies of a lane that are alive at once: its own, a new one, and one for a refill or a branch.
_COPIES = 3
RESCUE_LANES = 256  # few problems need it, and each waits for the slowest beside it
_COSTLY_BYTES = 2**29  # most are fused away; the rest take less time than the launches of a tick
_PADDED_BYTES = 2**26  # of a batch's inputs and results, which then pass through the host
_LEAST_WINDOW, _SIZES_PER_DOUBLING = 1024, 4
_SOLVER_TEMPORARIES = 8  # of the size of its largest array


class Footprint(NamedTuple):
    """In bytes, for one problem."""

    own: int  # the inputs that the batch does not share
    state: int
    objective: int  # every array that an evaluation makes, though not all are alive at once
    largest: int  # array of the solver
    result: int

    @property
    def lane(self) -> int:
        temporaries = self.objective + _SOLVER_TEMPORARIES * self.largest
        return _COPIES * (self.own + self.state) + self.result + temporaries


def find_budget(device: Any = None) -> int:
    """The bytes for a pool. Under `jit` the device is unknown, and taken to be the default."""
    stats = (device or jax.local_devices()[0]).memory_stats() or {}
    memory = stats.get("bytes_limit", _ASSUMED_MEMORY)
    free = memory - (stats.get("bytes_in_use", 0) if device else 0)
    return int(min(SHARE * memory, free / 3))


def choose_lanes(job: Job, problem: Problem, budget: int) -> int:
    most = min(budget // find_footprint(job, problem).lane, _MOST_LANES)
    return job.batch.size if job.batch.size <= most else power_of_two(most)


def choose_window(job: Job, problem: Problem, budget: int) -> int:
    """How many problems a program takes at once, outside `jit`.

    A batch is padded to one of a few sizes, so that others share its programs. A large one is read
    in place if it is on the device, and streams through it if it does not fit.
    """
    size, footprint = job.batch.size, find_footprint(job, problem)
    own = job.batch.map(lambda rows: rows, lambda _: None, problem)
    on_host = count_bytes([rows for rows in jax.tree.leaves(own) if isinstance(rows, np.ndarray)])
    if on_host > budget:
        return min(power_of_two(budget // (footprint.own + footprint.result)), size)
    if size * (footprint.own + footprint.result) > min(_PADDED_BYTES, budget / 2):
        return size
    idle = min(_COSTLY_BYTES, budget) // footprint.lane  # lanes that cost less than the launches
    grain = max(power_of_two(size) // (1 if 2 * size <= idle else _SIZES_PER_DOUBLING), 1)
    return max(-(-size // grain) * grain, power_of_two(min(idle, _LEAST_WINDOW)))


def has_costly_objective(job: Job, problem: Problem) -> bool:
    footprint = find_footprint(job, problem)
    return (job.lanes or 1) * (footprint.own + footprint.objective) > _COSTLY_BYTES


def find_footprint(job: Job, problem: Problem) -> Footprint:
    leaves, structure = jax.tree.flatten(job.batch.describe_one(problem._replace(iterate=None)))
    batch = Batch((1, *job.batch.shape[1:]), job.batch.varies[: len(leaves)])
    return _find_footprint(job.plan, batch, structure, *leaves)


@functools.lru_cache(maxsize=64)
def _find_footprint(plan: Plan, batch: Batch, structure: Any, *leaves: Any) -> Footprint:
    one = structure.unflatten(leaves)
    layout, axes = plan.machine.layout, batch.map(lambda _: 0, lambda _: None, one)

    def made_by(lanes: int) -> int:
        widen = lambda a: jax.ShapeDtypeStruct((lanes, *a.shape), a.dtype, weak_type=a.weak_type)
        x = jax.ShapeDtypeStruct((lanes, layout.size), layout.dtype)
        evaluate = jax.vmap(
            functools.partial(plan.evaluate, overrides=None, with_root=False), (0, axes)
        )
        made = equations(jax.make_jaxpr(evaluate)(x, batch.map(widen, lambda leaf: leaf, one)))
        return count_bytes(
            [var.aval for eqn in made for var in eqn.outvars if hasattr(var.aval, "size")]
        )

    passes = -(-layout.size // 2) if plan.machine.method.needs_root else 1  # like a gradient's
    state = compiled(Plan.begin, plan).eval_shape(one).state
    iterate = compiled(Plan.blank_iterate, plan).eval_shape(one)
    rows = count_bytes([block[0] for block in one.limits.blocks])
    return Footprint(
        own=own_bytes(batch, one),
        state=state_bytes(plan, one),
        objective=passes * (made_by(3) - made_by(2)),  # what the lanes share does not count
        largest=max(rows, *map(count_bytes, jax.tree.leaves(state))),
        result=count_bytes(iterate)
        + layout.size * count_bytes(iterate.here.x) * bool(plan.annotate),
    )
