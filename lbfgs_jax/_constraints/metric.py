"""The damped BFGS update, applied to the factors of a projection.

Sources: Powell, "A fast algorithm for nonlinearly constrained optimization calculations" (1978), in
the product form of Brodlie, Gourlay and Greenstadt (1973).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.basis import Basis, stretch
from lbfgs_jax._linalg.vectors import dot, epsilon
from lbfgs_jax._tracing import select

_LEAST_CURVATURE = 0.2  # Powell's: the share of the model's curvature that a step is credited with
_MOST_GROWTH = 3.0  # of the whole metric in one iteration
_MOST_FIRST_GROWTH = 1e3  # the first scale is a guess, and may be far too small


class Metric(NamedTuple):
    basis: Basis  # the factors of the inverse Hessian estimate
    is_guess: Array  # no step has set its scale yet
    growth: Array  # the factor by which it has been scaled up since then

    @classmethod
    def guess(cls, basis: Basis) -> "Metric":
        return cls(basis, jnp.asarray(True), jnp.ones((), basis.side.dtype))

    def updated(self, s: Array, change: Array, is_full_step: Array) -> "Metric":
        """For the step `s`, in the coordinates where the model's Hessian is the identity."""
        y = dot(self.basis.factor, change)
        sy = dot(s, y)

        # Nothing corrects the scale of a direction that no step explores. So the held directions
        # keep theirs, and the growth of the others has a limit.
        ratio = jnp.where(sy > 0, dot(s, s) / sy, _MOST_GROWTH)
        most = jnp.where(
            is_full_step, jnp.minimum(_MOST_GROWTH, epsilon(s) ** -0.5 / self.growth), 1
        )
        gain = jnp.where(self.is_guess, 1, jnp.clip(ratio, 1, most))
        ratios = jnp.where(self.basis.active, 1, gain)
        roots = jnp.sqrt(jnp.where(self.is_guess, jnp.minimum(ratio, _MOST_FIRST_GROWTH), ratios))
        basis, s, y = stretch(self.basis, roots), s / roots, y * roots

        ss = dot(s, s)
        # Damping lengthens the next step, which is no answer to a step that had to be cut.
        is_usable = (sy > 0) | is_full_step
        theta = jnp.where(sy < _LEAST_CURVATURE * ss, (1 - _LEAST_CURVATURE) * ss / (ss - sy), 1)
        y = theta * y + (1 - theta) * s
        sy = dot(s, y)
        # J changes only along the step, so the factors stay true for every held constraint that the
        # step did not move. The others were marked stale when the segment was found.
        column = y / sy - s / (jnp.sqrt(sy) * jnp.sqrt(ss))
        basis = basis._replace(factor=basis.factor - jnp.outer(column, dot(s, basis.factor)))
        new = Metric(basis, jnp.asarray(False), self.growth * gain)
        return select(is_usable & jnp.all(jnp.isfinite(column)), new, self)
