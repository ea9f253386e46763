"""Dense BFGS within bounds: `auto` for small problems that have them.

Each iteration minimises the model over the box exactly, and searches the line to that point. The
matrix stays inverted over the free variables from one iteration to the next, so an iteration costs
about what it does without bounds, plus O(n^2) for each variable that meets or leaves one.

The pairs and the scaling are those of `cubic_bfgs`, or of `hybrid_bfgs`. The first step, and the
answer to a step without positive curvature, are those of `lbfgsb`.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._globalisation.box_search import GROWTH, BoxSearchMethod, aim
from lbfgs_jax._globalisation.protocol import Point, Turn
from lbfgs_jax._linalg.vectors import dot, epsilon
from lbfgs_jax._matrices.pair import Pair
from lbfgs_jax._matrices.swept import Swept, minimise_in_box, most_changes
from lbfgs_jax._methods.cubic_bfgs import CubicBFGS
from lbfgs_jax._methods.hybrid_bfgs import HybridBFGS, sr1_root

_LEAST = 0.1  # share of a gradient step's decrease, that an unfinished step must promise


class BoxDense(NamedTuple):
    swept: Swept
    scale: Array  # of the inverse Hessian along the last step
    is_guess: Array  # no pair has been taken in: the inverse Hessian is `scale * I`


@dataclasses.dataclass(frozen=True)
class BoxBFGS(BoxSearchMethod):
    name: ClassVar[str] = "box_bfgs"
    takes_overshoot: ClassVar[bool] = CubicBFGS.takes_overshoot
    is_hybrid: bool = False

    def empty_memory(self, x: Array, region: FeasibleSet) -> BoxDense:
        one = jnp.ones((), x.dtype)
        return BoxDense(Swept.identity(one, jnp.ones(x.size, bool)), one, jnp.asarray(True))

    def clear(self, memory: BoxDense, scale: Array) -> BoxDense:
        return memory._replace(scale=scale, is_guess=jnp.asarray(True))

    def measure(self, turn: Turn, length: Array) -> Pair:
        # Under `vmap`, a step of zero keeps a lane that learns nothing out of the update's loop.
        pair = CubicBFGS().measure(turn, length)
        return pair._replace(step=jnp.where(turn.verdict.moved, pair.step, 0))

    def can_learn_from(self, memory: BoxDense, pair: Pair) -> Array:
        return jnp.asarray(True)

    def update(self, memory: BoxDense, pair: Pair) -> BoxDense:
        s, b = pair.step, pair.curvature
        swept = memory.swept.release(s != 0, most_changes(s.size))
        y = jnp.where(swept.free, pair.change, 0)
        image = dot(swept.matrix, y)
        a, scale = dot(y, image), b / dot(y, y)
        rises = b > epsilon(s) * jnp.abs(dot(pair.grad_before, s))
        learns = rises & pair._replace(change_squared=dot(y, y)).is_usable() & (a > 0)

        most_growth = (HybridBFGS if self.is_hybrid else CubicBFGS).most_growth
        gamma = jnp.where(memory.is_guess, b / a, jnp.clip(b / a, 1, most_growth))
        longer = jnp.maximum(pair.length, GROWTH)
        gamma = jnp.where(learns, gamma, jnp.where(memory.scale * longer < jnp.inf, longer, 1))
        # The step moved free variables only. The update then leaves S as it is, and gives G the
        # row that makes `G' y` the change of the held slopes.
        u = (1 + gamma * (a / b)) / (2 * b) * s - (gamma / b) * image
        u = jnp.where(learns, jnp.where(swept.free, u, -(pair.change + image) / b), 0)
        matrix = swept.scaled(gamma).matrix + (u[:, None] * s + s[:, None] * u)
        if self.is_hybrid:
            root = sr1_root(s, image, a, b, learns & ~memory.is_guess & swept.free)
            matrix += root[:, None] * root
        scale = jnp.where(learns, scale, gamma * memory.scale)
        return BoxDense(Swept(matrix, swept.free), scale, memory.is_guess & ~learns)

    def direction(
        self, memory: BoxDense, here: Point, region: FeasibleSet
    ) -> tuple[BoxDense, Array, Any]:
        below, above = region.lower - here.x, region.upper - here.x
        swept, step, is_whole = minimise_in_box(
            memory.swept, here.grad, below, above, ~memory.is_guess
        )
        # An unfinished step may be next to nothing, which would pass for a minimiser.
        downhill = jnp.clip(jnp.where(swept.free, -memory.scale * here.grad, 0), below, above)
        step = jnp.where(is_whole | (dot(here.grad, step - _LEAST * downhill) < 0), step, downhill)

        def afresh() -> tuple[BoxDense, Array]:
            step = jnp.clip(-memory.scale * here.grad, below, above)
            identity = Swept.identity(memory.scale, ~region.is_binding(here.x, here.grad))
            return BoxDense(identity, memory.scale, jnp.asarray(True)), step

        # Rounding may have cost the matrix its definiteness.
        is_sound = ~memory.is_guess & (dot(here.grad, step) <= 0)
        memory, step = lax.cond(is_sound, lambda: (memory._replace(swept=swept), step), afresh)
        return memory, *aim(step, below, above)

    def apply(self, memory: BoxDense, vector: Array) -> Array:
        return dot(memory.swept.release(jnp.ones(vector.size, bool), vector.size).matrix, vector)
