"""Dense BFGS that also learns from the values of the objective: `auto` for small problems.

A change of gradient gives the mean curvature along a step. The cubic through the values and
slopes at both ends gives the curvature at the new point, which is the one that the next step
needs. The two agree on a quadratic, and differ most in curved valleys and at flat minimisers.

Source: the modified secant condition of Zhang, Deng and Chen, "New quasi-Newton equation and
related methods for unconstrained optimization" (1999), applied as a factor on the change of
gradient. The limits on that factor are ours.
"""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._globalisation.protocol import Turn
from lbfgs_jax._linalg.vectors import dot
from lbfgs_jax._matrices.pair import Pair
from lbfgs_jax._methods.bfgs import BFGS

_MOST_FACTOR = 3.0  # between the two curvatures: beyond it the objective is no cubic either
_STIFF = 1.5  # times the mean curvature
_ABOVE_NOISE = 100  # values are used only where they show this much more than rounding


@dataclasses.dataclass(frozen=True)
class CubicBFGS(BFGS):
    """Dense BFGS on the curvature at the end of each step."""

    name: ClassVar[str] = "cubic_bfgs"
    takes_overshoot: ClassVar[bool] = True

    def measure(self, turn: Turn, length: Array) -> Pair:
        pair = super().measure(turn, length)
        mean_slope = dot(pair.grad_before, pair.step) + pair.curvature / 2
        cubic_term = mean_slope - (turn.trial.value - turn.before.value)  # zero on a quadratic
        factor = jnp.clip(1 + 6 * cubic_term / pair.curvature, 1 / _MOST_FACTOR, _MOST_FACTOR)
        # An inexact gradient makes every cubic stiffen a model that was already too stiff, and the
        # run would crawl.
        by_model = -pair.length * dot(pair.grad_before, pair.step) / pair.curvature
        is_credible = jnp.minimum(factor, by_model) < _STIFF
        is_credible &= 2 * jnp.abs(cubic_term) > _ABOVE_NOISE * turn.noise
        factor = jnp.where(is_credible, factor, 1)
        return pair._replace(
            change=factor * pair.change,
            curvature=factor * pair.curvature,
            change_squared=factor**2 * pair.change_squared,
        )
