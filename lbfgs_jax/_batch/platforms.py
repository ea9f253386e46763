"""The one place that picks between a CPU's way to run a batch and an accelerator's."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Protocol

import jax
from jax import Array

from lbfgs_jax._batch.accelerator import runner as accelerator
from lbfgs_jax._batch.accelerator.sizing import RESCUE_LANES
from lbfgs_jax._batch.cpu import runner as cpu
from lbfgs_jax._batch.job import Job
from lbfgs_jax._linalg.platform import assuming, by_platform
from lbfgs_jax._result import Result
from lbfgs_jax._solver.run import Problem


class Runner(Hashable, Protocol):
    GROUP_BYTES: int  # for the largest temporary of one group: see `groups`

    def choose_lanes(self, job: Job, problem: Problem) -> int: ...

    def trace_one(self, job: Job, problem: Problem) -> Any:
        """The job's stage of a single problem, as part of a program."""

    def trace_rows(self, job: Job, problem: Problem, span: Array) -> Any:
        """Likewise, of the problems in `range(*span)`."""

    def run_eagerly(self, job: Job, problem: Problem, device: Any, placement: Any) -> Result:
        """All stages outside `jit`; of a batch, in pieces between which the host hears Ctrl-C.

        `placement` is the device, or None to leave the results uncommitted on the default one.
        """


# It asks nothing special of the compiler, so it also suits a loop that holds collectives.
PLAIN: Runner = accelerator


@contextlib.contextmanager
def running_on(device: Any) -> Iterator[Runner]:
    with assuming(is_cpu=device.platform == "cpu"):
        yield with_either_runner(lambda runner: runner)


def choose_rescue_lanes(lanes: int | None) -> int:
    """For a program whose platform may be unknown. Any number is right on any platform."""
    return 1 if jax.default_backend() == "cpu" else min(lanes or RESCUE_LANES, RESCUE_LANES)


def with_either_runner(function: Callable[..., Any], *operands: Any) -> Any:
    """`function(runner, *operands)`. Under `jit`, the platform is known only at lowering."""
    on = lambda runner: functools.partial(function, runner)
    return by_platform(*operands, cpu=on(cpu), accelerator=on(accelerator))
