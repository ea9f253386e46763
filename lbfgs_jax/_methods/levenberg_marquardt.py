"""Levenberg-Marquardt in a trust region, within bounds: the method of `least_squares`.

Each evaluation brings a square root of J'J. Lengths are measured by the largest norm that each
column of J has had, so nothing depends on units.

Source: Moré, "The Levenberg-Marquardt algorithm: implementation and theory" (1978), which is
MINPACK's method. Departures:

- The first radius is the length of the start or of the residuals, not 100 times the former.
- A change of value within rounding is estimated from the gradients.
- A run ends by the test of success, not by a short step or a small decrease.
- With bounds, a variable that the step would carry across one stops there.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._globalisation.interpolation import denoise
from lbfgs_jax._globalisation.protocol import Method, Point, Turn, Verdict
from lbfgs_jax._linalg.roots import Conjugates, Root
from lbfgs_jax._linalg.vectors import dot, norm, safe_divide
from lbfgs_jax._matrices import damped_step
from lbfgs_jax._problem.evaluation import Evaluation
from lbfgs_jax._tracing import select

_ACCEPTED, _POOR, _GOOD = 1e-4, 0.25, 0.75  # shares of the predicted decrease
_LEAST_SHRINK, _MOST_SHRINK = 0.5, 0.1
_MOST_REJECTED = 30  # trials in a row
_ROUNDING = 4  # of a residual, in units of the last place of the model's terms


class Marquardt(NamedTuple):
    root: Root  # of J'J at the iterate
    longest: Array  # norm of each column so far
    radius: Array
    rejected: Array
    # The trial.
    length: Array
    predicted: Array
    is_undamped: Array


def find_norms(state: Any) -> Any:
    """Of J's columns at the iterate, from any method's state; None if it has no J."""
    return getattr(getattr(state, "root", state), "norms", None)


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt(Method):
    name: ClassVar[str] = "levenberg_marquardt"
    takes_bounds: ClassVar[bool] = True
    needs_root: ClassVar[bool] = True
    resolution: float  # machine epsilon of the coarsest of x and the residuals
    has_scale: bool = False  # the caller's `x_scale` measures lengths, in place of the columns

    def init(self, x: Array, region: FeasibleSet) -> Marquardt:
        zero, zeros, no = jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.asarray(False)
        square = jnp.zeros((x.size, x.size), x.dtype)
        root = Root(square, zeros, Conjugates(square, zeros))
        return Marquardt(root, zeros, zero, jnp.int32(0), zero, zero, no)

    def judge(self, state: Marquardt, here: Point, trial: Evaluation, noise: Array) -> Verdict:
        decrease = -self._change(state, here, trial)[0]
        accepted = (decrease > _ACCEPTED * state.predicted) & (state.predicted > 0)
        is_spent = (state.rejected >= _MOST_REJECTED) | ~(state.predicted > 0)
        return Verdict(accepted, accepted, ~accepted & is_spent)

    def propose(self, state: Marquardt, turn: Turn, region: FeasibleSet) -> tuple[Marquardt, Array]:
        (x, value, grad), is_start = turn.here, turn.anchor & turn.forget
        assert turn.trial.root is not None
        root = select(turn.verdict.moved | is_start, turn.trial.root, state.root)
        longest = jnp.where(turn.forget, root.norms, jnp.maximum(state.longest, root.norms))
        if self.has_scale:
            longest = jnp.full_like(longest, jnp.max(longest))
        first_radius = jnp.maximum(norm(longest * x), jnp.sqrt(2 * value))
        radius = jnp.where(turn.anchor, state.radius, self._next_radius(state, turn))
        radius = jnp.where(turn.forget, first_radius, radius)

        # In these units the columns and the residuals have length 1.
        size = jnp.sqrt(2 * value)
        scales = safe_divide(size, root.norms)
        slopes = safe_divide(safe_divide(grad, root.norms), size)
        weights = jnp.clip(safe_divide(longest, root.norms, 1.0), 1, self.resolution**-1.5)
        box = None
        if region.has_bounds:
            below, above = (jnp.where(scales > 0, (side - x) / scales, 0) for side in region[:2])
            box = below, above, ~region.is_binding(x, grad)
        step, is_undamped = damped_step.solve(
            root, slopes, weights, safe_divide(radius, size), box, self.resolution**0.75
        )
        trial = x + scales * step
        if box is not None:
            for side, room in zip(region[:2], box):
                trial = jnp.where((step == room) & (step != 0), side, trial)
        return Marquardt(
            root=root,
            longest=longest,
            radius=radius,
            rejected=jnp.where(turn.begins, 0, state.rejected + 1),
            length=size * norm(weights * step),
            predicted=2 * value * damped_step.predict(root.factor, slopes, step),
            is_undamped=is_undamped,
        ), trial

    def inverse_hessian(self, state: Marquardt, vector: Array) -> Array:
        _, norms, inverse = state.root
        return safe_divide(inverse.times(safe_divide(vector, norms)), norms)

    def _change(self, state: Marquardt, here: Point, trial: Evaluation) -> tuple[Array, Array]:
        """The change of value over the trial step, and the slope at its start."""
        step, size = trial.x - here.x, jnp.sqrt(2 * here.value)
        slopes = dot(here.grad, step), dot(trial.grad, step)
        noise = _ROUNDING * self.resolution * size * (2 * size + norm(find_norms(state) * here.x))
        return denoise(trial.value - here.value, 1.0, slopes, noise), slopes[0]

    def _next_radius(self, state: Marquardt, turn: Turn) -> Array:
        change, slope = self._change(state, turn.before, turn.trial)
        share = jnp.clip(safe_divide(slope, 2 * (slope - change)), _MOST_SHRINK, _LEAST_SHRINK)
        grows = state.is_undamped | (-change >= _GOOD * state.predicted)
        kept = jnp.where(grows, 2 * state.length, state.radius)
        is_fair = -change > _POOR * state.predicted
        return jnp.where(is_fair, kept, share * jnp.fmin(state.radius, state.length))
