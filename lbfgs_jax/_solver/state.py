"""A run between two evaluations."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from lbfgs_jax._globalisation.protocol import Point
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._result import History, Status
from lbfgs_jax._solver import stall

FORMAT = 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """Its leaves are a stored format: see docs/saving.md."""

    format: Array  # the version of this layout
    here: Point  # the last accepted point
    trial: Array  # the point to evaluate next
    is_anchor: Array  # the trial is a start, to be taken as it is
    status: Array
    iterations: Array
    evaluations: Array
    optimality: Array
    origin: Array  # the value and the largest entry of x at the start
    moved_in_iteration: Array  # the decrease and the longest move since the iteration began
    watch: stall.Watch
    method: Any
    history: History | None
    layout: Layout = dataclasses.field(metadata={"static": True})

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING


class Events(NamedTuple):
    """What the first half of a tick tells the second."""

    moved: Array
    finished: Array  # an iteration
    starts_nonfinite: Array
    gives_up: Array
    finding: Array  # of the stall's probe
    decrease: Array  # since the iteration began
    longest: Array  # move, likewise
