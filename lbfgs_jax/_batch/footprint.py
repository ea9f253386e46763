"""What one problem of a batch takes of a device's memory."""

from typing import Any

import jax

from lbfgs_jax._batch.batch import Batch
from lbfgs_jax._solver.run import Plan, Problem, compiled


def count_bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def own_bytes(batch: Batch, one: Problem) -> int:
    """Of the inputs that the batch does not share."""
    return count_bytes(batch.map(lambda leaf: leaf, lambda _: None, one))


def state_bytes(plan: Plan, one: Problem) -> int:
    """With the Jacobian, where each evaluation makes one."""
    objective: Any = plan.objective
    jacobian = plan.machine.method.needs_root and objective.count * count_bytes(
        objective.layout.describe()
    )
    return count_bytes(compiled(Plan.begin, plan).eval_shape(one)) + jacobian


def power_of_two(at_most: int) -> int:
    return 1 << max(at_most.bit_length() - 1, 0)
