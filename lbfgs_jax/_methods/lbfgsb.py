"""L-BFGS-B: L-BFGS within bounds. The choice for bounds at any size.

Each iteration follows the projected gradient to the Cauchy point of the quadratic model, which
fixes some variables at their bounds. It minimises the model over the others, projects the
answer onto the box, and searches along the straight line to it. Memory is O(mn). Work is
O(mn + n log n), plus O(m^2) for each variable that meets or leaves a bound.

Sources: Byrd, Lu, Nocedal and Zhu, "A limited memory algorithm for bound constrained
optimization" (1995), with the direct primal method of section 5.1; Morales and Nocedal, "Remark
on Algorithm 778" (2011), for the projection. Departures:

- The scaling s.y / y.y counts only the variables that moved. The gradient of a variable that
  rests on a bound says nothing of the curvature among the others, and only shortens their steps.
- A step without positive curvature lengthens the next one. Otherwise a linear or concave
  objective meets its bounds one per iteration.
- The first step has length 1, as without bounds. In a finite box the authors take the whole
  projected gradient step. We do so only where that is longer, yet stays near the start, so
  that neither a tiny objective nor a huge box with a huge objective spoils it.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._checks import check_memory
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._globalisation.box_search import GROWTH, BoxSearchMethod, aim, longest_step
from lbfgs_jax._globalisation.protocol import Point
from lbfgs_jax._linalg import ring
from lbfgs_jax._linalg.vectors import dot, epsilon, norm
from lbfgs_jax._matrices import box_models
from lbfgs_jax._matrices.box_models import CompactModel, Model, Products
from lbfgs_jax._matrices.cauchy import cauchy_point
from lbfgs_jax._matrices.pair import Pair


class BoxMemory(NamedTuple):
    basis: Array  # (2m, n): a ring of y / |y| above a ring of s / |s|; zero in empty slots
    scales: Array  # (m,): s.y / y.y of each pair
    scale: Array  # the initial inverse Hessian is scale * I: the paper's 1 / theta
    count: Array  # type: ignore[assignment]  # pairs added since the last clearing
    products: Any  # `Products`, or None where n <= 2m and the matrix is built whole


@dataclasses.dataclass(frozen=True)
class LBFGSB(BoxSearchMethod):
    """Limited-memory BFGS for bounds, with a strong Wolfe search inside the box.

    Args:
        memory: How many steps are remembered.
    """

    name: ClassVar[str] = "lbfgsb"
    memory: int = 10

    def __post_init__(self) -> None:
        check_memory(self.memory, rows=2)

    def empty_memory(self, x: Array, region: FeasibleSet) -> BoxMemory:
        rows = 2 * self.memory
        products = Products.empty(rows, x) if x.size > rows else None
        ones = jnp.ones(self.memory, x.dtype)
        return BoxMemory(ring.empty(rows, x), ones, ones[0], jnp.int32(0), products)

    def clear(self, memory: BoxMemory, scale: Array) -> BoxMemory:
        empty = self.empty_memory(memory.basis[0], FeasibleSet())
        return empty._replace(scales=scale * empty.scales, scale=scale)

    def can_learn_from(self, memory: BoxMemory, pair: Pair) -> Array:
        return jnp.asarray(True)

    def update(self, memory: BoxMemory, pair: Pair) -> BoxMemory:
        step_norm, change_norm = norm(pair.step), norm(pair.change)
        step, change = pair.step / step_norm, pair.change / change_norm
        pair_scale = dot(step, change) * step_norm / change_norm
        of_moved = jnp.where(pair.step != 0, change, 0)
        scale = pair_scale / dot(of_moved, of_moved)
        # The test of the authors' code: the slope must have risen by more than its rounding.
        rises = pair.curvature > epsilon(step) * jnp.abs(dot(pair.grad_before, pair.step))

        def add() -> BoxMemory:
            slot = ring.slot(memory.count, self.memory)
            basis = ring.put(ring.put(memory.basis, slot, change), self.memory + slot, step)
            products = memory.products
            if products is not None:
                products = products.with_row(basis, slot).with_row(basis, self.memory + slot)
            scales = ring.put(memory.scales, slot, pair_scale)
            return BoxMemory(basis, scales, scale, memory.count + 1, products)

        def lengthen() -> BoxMemory:
            longer = memory.scale * jnp.maximum(pair.length, GROWTH)
            return memory._replace(scale=jnp.where(jnp.isfinite(longer), longer, memory.scale))

        return lax.cond(rises & (pair_scale > 0) & jnp.isfinite(scale), add, lengthen)

    def apply(self, memory: BoxMemory, vector: Array) -> Array:
        every = jnp.ones(vector.size, bool)
        return _solve(memory, _model(memory), every, memory.scale * vector)[1]

    def direction(
        self, memory: BoxMemory, here: Point, region: FeasibleSet
    ) -> tuple[BoxMemory, Array, Any]:
        if not region.has_bounds:
            return super().direction(memory, here, region)
        below, above = region.lower - here.x, region.upper - here.x
        model, grad = _model(memory), memory.scale * here.grad
        cauchy, free = cauchy_point(model, grad, below, above, memory.count == 0)

        # Solving for the whole step of the free variables, not for a correction to the Cauchy
        # point, keeps B out of the right side once the active variables have settled.
        landed = jnp.where(free, 0, cauchy)
        memory, newton = _solve(memory, model, free, -grad - model.times(landed))
        newton += landed

        projected = jnp.clip(newton, below, above)
        share = jnp.minimum(longest_step(newton - cauchy, below - cauchy, above - cauchy), 1)
        truncated = jnp.clip(cauchy + share * (newton - cauchy), below, above)
        step = jnp.where(dot(here.grad, truncated) < 0, truncated, cauchy)
        step = jnp.where(dot(here.grad, projected) < 0, projected, step)
        return memory, *aim(step, below, above)


def _model(memory: BoxMemory) -> Model:
    """The Hessian estimate times `memory.scale`."""
    stiffness = memory.scale / memory.scales
    if memory.products is None:
        return box_models.factored_model(memory.basis, stiffness, memory.count)
    return box_models.compact_model(memory.basis, stiffness, memory.count, memory.products)


def _solve(memory: BoxMemory, model: Model, free: Array, vector: Array) -> tuple[BoxMemory, Array]:
    """Solve with the model's free rows and columns. The memory notes the new partition."""
    if not isinstance(model, CompactModel):
        return memory, model.solve(free, vector)
    products = memory.products.with_partition(memory.basis, free, memory.count == 0)
    return memory._replace(products=products), model.solve(products, vector)
