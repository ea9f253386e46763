"""The static description of a call, and the stages that it goes through."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lbfgs_jax._batch.batch import Batch
from lbfgs_jax._problem.shards import Split
from lbfgs_jax._result import Result, Status
from lbfgs_jax._solver.choice import choose_method
from lbfgs_jax._solver.iterate import Iterate
from lbfgs_jax._solver.run import Plan, Problem, compiled

Stage = Callable[[Plan, Problem], Any]


@dataclasses.dataclass(frozen=True)
class Job:
    """A `Plan`, and how the problems that share it are laid out and run."""

    plan: Plan
    batch: Batch
    lanes: int | None = None
    split: Split | None = None  # of the outermost batch axis; None follows the inputs
    on_solved: Callable[[Any], Any] | None = None  # hears, on the host, how many more have ended
    verifies: bool = True  # false where the caller's `gtol` is all the test there is
    stage: Any = None  # of a job that `at` has made

    def at(self, stage: Stage, iterates: Any = None) -> "Job":
        """One stage, with only what it depends on, so that other calls can share it."""
        plan = self.plan if stage is Plan.report and self.plan.annotate else self.plan.first_order()
        added = ((True,) * len(self.batch.shape),) * len(jax.tree.leaves(iterates))
        batch = Batch(self.batch.shape, self.batch.varies + added)
        if stage in (Plan.attempt, Plan.descend):
            on_solved = self.on_solved if stage is Plan.descend else None
            return Job(plan, batch, self.lanes, self.split, on_solved, stage=stage)
        refits = stage is Plan.report and not self.verifies and iterates.multipliers is not None
        machine, method = plan.machine, plan.machine.method
        is_special = method.needs_root or method.needs_products or method.is_rescue
        if not is_special and iterates.multipliers is None:  # the later stages are then alike
            machine = dataclasses.replace(
                machine, method=choose_method("auto", machine.layout.size)
            )
        plan = dataclasses.replace(plan, machine=machine, observer=None, refits=refits)
        return Job(plan, batch, self.lanes, self.split, stage=stage)

    @property
    def step(self) -> Any:
        """The stage, for one problem."""
        return compiled(self.stage, self.plan)

    @property
    def stages(self) -> tuple[list[Stage], list[Stage]]:
        """Before the report: those that always run, and those that few problems need."""
        if self.plan.observer or not self.batch.size:
            return [Plan.descend], []
        if self.plan.machine.method.is_rescue:
            return [Plan.descend], [Plan.rescue]
        if self.plan.shortcut:
            return [Plan.attempt], [Plan.descend, Plan.certify, Plan.rescue]
        if self.verifies:
            return [Plan.descend, Plan.certify], [Plan.rescue]
        return [Plan.descend], []

    def is_light(self, problem: Problem) -> bool:
        """Whether the stage has no loop and makes no matrix, so that all rows can go at once."""
        return self.stage is Plan.report and not (self.plan.annotate or problem.limits.blocks)

    def through_stages(
        self,
        run: Callable[[Stage, Problem], Any],
        problem: Problem,
        is_unfinished: Callable[[Iterate], bool] = lambda _: True,
    ) -> Result:
        """`run(stage, problem)` for each. Outside `jit`, a rare one is compiled only if needed."""
        (usual, rare), iterates = self.stages, problem.iterate
        for stage in usual + rare:
            if stage in usual or is_unfinished(iterates):
                iterates = run(stage, problem._replace(iterate=iterates))
        return run(Plan.report, problem._replace(iterate=iterates))

    def report(self, count: Any) -> None:
        """Tell `on_solved`, from within a program."""
        if self.on_solved is not None:
            jax.debug.callback(self.on_solved, count)


def any_running(iterates: Iterate) -> bool:
    # Reading it spares a compilation, but no process can read what another holds.
    status: Any = iterates.status
    status = np.asarray(status) if status.is_fully_addressable else status
    return bool((status == Status.RUNNING).any())
