"""Self-scaled Broyden: a dense method that sizes its matrix and picks its update at every step.

Pick it for up to some thousands of variables and many digits, as in physics-informed networks.

Source: Urbán, Stefanou and Pons, "Unveiling the optimization process of physics informed neural
networks" (2025), after Al-Baali (1998). With `v = s / y's - Hy / y'Hy`,

    H <- (H - Hy y'H / y'Hy + phi (y'Hy) vv') / tau + ss' / y's

Departures:

- The matrix kept is J in `H = J'J`. So H is definite in any precision, and keeps twice the digits.
- The first H is the multiple of the identity that gives a step of length 1.
- A search begins no further out than the last decrease suggests. The scaling keeps H large, so
  unit steps would often overshoot.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._checks import check_choice, check_dense
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._globalisation import wolfe
from lbfgs_jax._globalisation.line_search import Lesson, LineSearchMethod, LineSearchState
from lbfgs_jax._globalisation.protocol import Turn
from lbfgs_jax._linalg.loops import rarely
from lbfgs_jax._linalg.vectors import dot, safe_divide
from lbfgs_jax._matrices.factor import Change, Factor, Image
from lbfgs_jax._matrices.pair import Pair
from lbfgs_jax._tracing import select

_MOST_BYTES = 8 * 2**30
_ABOVE_NOISE = 10  # times its rounding, that a decrease must be to suggest a step


class Memory(NamedTuple):
    factor: Factor
    gradient: Image  # at the iterate


@dataclasses.dataclass(frozen=True)
class SSBroyden(LineSearchMethod):
    """Self-scaled Broyden with a Wolfe search. It keeps one n x n matrix.

    Args:
        variant: "broyden", or "bfgs" for self-scaled BFGS, which has `phi = 1`.
    """

    name: ClassVar[str] = "ssbroyden"
    variant: str = "broyden"

    def __post_init__(self) -> None:
        check_choice("variant", self.variant, ("broyden", "bfgs"))

    def empty_memory(self, x: Array, region: FeasibleSet) -> Memory:
        check_dense(self.name, x.size, int((_MOST_BYTES / x.dtype.itemsize) ** 0.5))
        zeros = jnp.zeros_like(x)
        return Memory(Factor.identity(x), Image(zeros, zeros))

    def clear(self, memory: Memory, scale: Array) -> Memory:
        restart = Change.none(memory.gradient.half)._replace(diagonal=jnp.sqrt(scale))
        return memory._replace(factor=memory.factor.changed(restart))

    def update(self, memory: Memory, pair: Pair) -> Memory:
        before = memory._replace(gradient=memory.factor.image(pair.grad_before))
        lesson = Lesson(pair, jnp.asarray(True), jnp.asarray(False), jnp.ones_like(pair.length))
        return self.precondition(before, lesson, pair.grad_before + pair.change)[0]

    def apply(self, memory: Memory, vector: Array) -> Array:
        return memory.factor.image(vector).whole

    def precondition(self, memory: Memory, lesson: Lesson, grad: Array) -> tuple[Memory, Array]:
        """It reads the matrix twice, for the gradient's image. That of y is a difference."""
        factor, before, pair = *memory, lesson.pair
        now = factor.image(grad)
        of_change = Image(now.half - before.half, now.whole - before.whole)
        if lesson.is_remeasured is not None:
            measure = lambda: factor.image(pair.change)
            of_change = lax.cond(lesson.is_remeasured, measure, lambda: of_change)
        change, after = self._find_change(pair, before, of_change, now, grad)
        is_sound = jnp.isfinite(dot(after.half, after.half) + dot(grad, after.whole))
        none, root = Change.none(grad), jnp.sqrt(lesson.scale)
        change, after = select(lesson.learns & is_sound, (change, after), (none, now))
        afresh = none._replace(diagonal=root), Image(root * grad, lesson.scale * grad)
        change, after = select(lesson.forgets, afresh, (change, after))
        return Memory(factor.changed(change), after), after.whole

    def propose(
        self, state: LineSearchState, turn: Turn, region: FeasibleSet
    ) -> tuple[LineSearchState, Array]:
        pair, here = self.measure(turn, state.search.step), turn.here
        lesson = Lesson(pair, turn.verdict.moved & pair.is_usable(), turn.forget, turn.scale)
        # A branch would copy the matrix.
        learn = lambda memory, read: self.precondition(memory, *read)[0]
        memory = rarely(turn.begins, learn, state.memory, (lesson, here.grad), is_cheap=True)
        change, slope = turn.trial.value - turn.before.value, dot(turn.trial.grad, state.direction)
        direction = -memory.gradient.whole
        search = lax.cond(
            turn.begins,
            lambda: _begin_search(turn, dot(here.grad, direction)),
            lambda: wolfe.advance(state.search, change, slope, turn.noise),
        )
        return LineSearchState(memory, direction, search), here.x + search.step * direction

    def _find_change(
        self, pair: Pair, before: Image, y: Image, now: Image, grad: Array
    ) -> tuple[Change, Image]:
        """The update, and what it makes of `now`, the image of `grad`.

        Where H is the identity, the update acts in the plane of y and the step. It sends y to the
        step, and stretches the direction across y.
        """
        yHy, gHy = dot(y.half, y.half), dot(before.half, y.half)
        across = Image(*(of_g - gHy / yHy * of_y for of_g, of_y in zip(before, y)))
        a = (yHy / gHy) * (dot(across.half, across.half) / gHy)  # bh - 1, with no cancellation
        phi, tau = self._parameters(a, yHy / pair.curvature, grad.size)
        kept, length = lax.rsqrt(tau), jnp.sqrt(yHy)
        weight = phi / (1 + jnp.sqrt(1 + phi * a))  # the stretch is 1 + a * weight
        left = jnp.stack([y.half / length, across.half * (length / gHy)])
        images = jnp.stack([y.whole / length, across.whole * (length / gHy)])
        to_step = pair.step * lax.rsqrt(pair.curvature) - kept * images[0]
        right = jnp.stack([to_step, kept * weight * images[1]])

        shares = dot(right, grad)
        half = kept * now.half + dot(shares, left)
        whole = kept * (kept * now.whole + dot(shares, images)) + dot(dot(left, half), right)
        return Change(kept, left, right, jnp.zeros_like(kept)), Image(half, whole)

    def _parameters(self, a: Array, h: Array, size: int) -> tuple[Any, Array]:
        """The paper's phi and tau, in its letters."""
        b = (1 + a) / h
        rho_plus = jnp.minimum(1, 1 / b)
        if self.variant == "bfgs" or size == 1:
            return 1, rho_plus
        rho_minus = jnp.minimum(1, 1 / (b * (1 + jnp.sqrt(a / (1 + a)))))  # h (1 - c)
        least = safe_divide(rho_minus - 1, a, -jnp.inf)
        theta = jnp.maximum(least, jnp.minimum(1 / rho_minus, (1 - b) / b))
        sigma = jnp.maximum(1 + a * theta, rho_minus)  # rounding may take it lower
        q = sigma ** (1 / (1 - size))
        tau = jnp.where(
            theta <= 0, jnp.minimum(rho_plus * q, sigma), rho_plus * jnp.minimum(q, 1 / theta)
        )
        return (1 - theta) / sigma, tau


def _begin_search(turn: Turn, slope: Array) -> wolfe.Search:
    """By (3.60) of Nocedal and Wright, "Numerical Optimization" (2006)."""
    fell = turn.before.value - turn.here.value
    is_known = turn.verdict.moved & ~turn.forget & (fell > _ABOVE_NOISE * turn.noise) & (slope < 0)
    step = jnp.where(is_known, jnp.minimum(-2.02 * fell / slope, 1), 1)
    return wolfe.start(slope)._replace(step=step)
