"""Newton's method, with the exact Hessian, under bounds and linear constraints.

Pick it for a small problem that is ill-conditioned, or where a Hessian costs little beside the
iterations that it saves. It is the same iteration that rescues a run of any other method: see
`_solver/rescue.py`. So all that the machine does for it is to evaluate the start.
"""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints import feasibility
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._globalisation.protocol import Method, Point, Turn, Verdict
from lbfgs_jax._problem.evaluation import Evaluation
from lbfgs_jax._result import Multipliers


@dataclasses.dataclass(frozen=True)
class Newton(Method):
    """Newton's method with negative curvature. Bounds and rows hold at every evaluation."""

    name: ClassVar[str] = "newton"
    takes_bounds: ClassVar[bool] = True
    takes_rows: ClassVar[bool] = True
    is_rescue: ClassVar[bool] = True

    def init(self, x: Array, region: FeasibleSet) -> None:
        if region.has_rows:
            feasibility.check_size(self.name, x, len(region.rows))

    def judge(self, state: None, here: Point, trial: Evaluation, noise: Array) -> Verdict:
        return Verdict(*[jnp.asarray(False)] * 3)

    def propose(self, state: None, turn: Turn, region: FeasibleSet) -> tuple[None, Array]:
        return None, turn.here.x

    def inverse_hessian(self, state: None, vector: Array) -> Array:
        raise TypeError("'newton' keeps no estimate of the inverse Hessian.")

    def multipliers(self, state: Any, here: Point, region: FeasibleSet) -> Multipliers:
        rows = jnp.zeros_like(region.row_lower) if region.has_rows else None
        return super().multipliers(state, here, region)._replace(rows=rows)
