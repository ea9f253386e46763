"""The static description of a call."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from lbfgs_jax._batch.batch import Batch
from lbfgs_jax._problem.shards import Split
from lbfgs_jax._result import Result
from lbfgs_jax._solver.run import Plan, Problem


@dataclasses.dataclass(frozen=True)
class Job:
    """A `Plan`, and how the problems that share it are laid out and run."""

    plan: Plan
    batch: Batch
    lanes: int | None = None
    split: Split | None = None  # of the outermost batch axis; None follows the inputs
    on_solved: Callable[[Any], Any] | None = None  # hears, on the host, how many more have ended
    covariance: str | None = None  # the kind to add after the solve
    may_rescue: bool = True  # false where the caller's `gtol` is all the test there is

    def resuming(self, problem: Problem, results: Result) -> tuple["Job", Problem]:
        """The third stage of these results."""
        added = ((True,) * len(self.batch.shape),) * len(jax.tree.leaves(results))
        batch = Batch(self.batch.shape, self.batch.varies + added)
        return Job(self.plan, batch, self.lanes, self.split), problem._replace(resumed=results)

    def report(self, count: Any) -> None:
        """Tell `on_solved`, from within a program."""
        if self.on_solved is not None:
            jax.debug.callback(self.on_solved, count)
