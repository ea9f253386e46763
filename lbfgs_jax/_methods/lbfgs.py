"""L-BFGS: the BFGS updates of the last few steps, applied to a scaled identity.

The standard choice for smooth unconstrained problems of any size, in O(mn) work and memory.

Sources: Liu and Nocedal, "On the limited memory BFGS method for large scale optimization"
(1989); Byrd, Nocedal and Schnabel, "Representations of quasi-Newton matrices and their use in
limited memory methods" (1994).
"""

import dataclasses
from typing import ClassVar

from jax import Array

from lbfgs_jax._checks import check_choice, check_memory
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._globalisation.line_search import EitherWolfeMethod
from lbfgs_jax._matrices.pair import Pair
from lbfgs_jax._matrices.pairs import Pairs


@dataclasses.dataclass(frozen=True)
class LBFGS(EitherWolfeMethod):
    """Limited-memory BFGS with a Wolfe search.

    Args:
        memory: How many steps are remembered.
        form: How the same matrix is applied: "compact", by a few matrix-vector products, or
            "two_loop", by Nocedal's recursion of 4m dependent vector operations.
        wolfe: The conditions of the search, "strong" or "weak".
    """

    name: ClassVar[str] = "lbfgs"
    memory: int = 10
    form: str = "compact"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_memory(self.memory, rows=self.form == "compact")
        if self.form == "two-loop":
            object.__setattr__(self, "form", "two_loop")
        check_choice("form", self.form, ("compact", "two_loop"))

    def empty_memory(self, x: Array, region: FeasibleSet) -> Pairs:
        return Pairs.empty(self.memory, x, compact=self.form == "compact")

    def clear(self, memory: Pairs, scale: Array) -> Pairs:
        return memory.clear(scale)

    def update(self, memory: Pairs, pair: Pair) -> Pairs:
        scale = pair.curvature / pair.change_squared
        return memory.add(pair.step, pair.change, pair.curvature, scale)

    def apply(self, memory: Pairs, vector: Array) -> Array:
        return memory.apply(vector)
