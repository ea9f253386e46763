"""Whether a point meets the KKT conditions, in whatever units. It costs no evaluation.

A violation is compared with the terms of its own constraint. A slope of the Lagrangian is compared
with the terms that cancel in it, or else turned into the decrease that it could still bring. The
curvature for that comes from the last steps: a step s and its change of slopes y show at least
`y_i^2 / sum|s y|` along variable i.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._linalg.vectors import dot, safe_divide
from lbfgs_jax._problem.curves import Curves

_VANISHED = 1e-3  # of its largest size, below which a variable counts as zero
_FALL = 1e-2  # of its steepest, that a slope must have fallen to: at a kink it never does
_SPACINGS = 30  # of x, by which the last steps may miss the best point that the dtype has
_BLUR = 1e3  # times a negligible gain, that rounding may keep a run from


class Balance(NamedTuple):
    """The parts of the Lagrangian's gradient at a point."""

    gradient: Array
    rows: Array
    multipliers: Array  # of the rows
    is_held: Array  # by a bound
    slack_gain: Array  # from meeting the limits that have a multiplier, yet are not quite met
    promise: Array  # the model's own decrease

    @property
    def slopes(self) -> Array:
        return jnp.where(self.is_held, 0, self.gradient + dot(self.multipliers, self.rows))

    @property
    def terms(self) -> Array:
        return jnp.abs(self.gradient) + dot(jnp.abs(self.multipliers), jnp.abs(self.rows))

    def without_rows_of(self, variables: Array) -> "Balance":
        touches = jnp.any(variables & (self.rows != 0), axis=1)
        return self._replace(multipliers=jnp.where(touches, 0, self.multipliers))


class Finding(NamedTuple):
    is_proven: Array
    is_close: Array  # but for a factor that rounding explains
    is_blurred: Array  # no more can be gained than the rounding of the value or of x hides
    gain: Array


class Proof(NamedTuple):
    roots: Array  # (3, n): of the curvatures that the last steps showed
    steepest: Array
    descent: Array
    extent: Array  # the largest |x| so far
    swing: Array  # the largest change or violation of each nonlinear constraint so far

    @classmethod
    def empty(cls, x: Array, count: int) -> "Proof":
        zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        return cls(jnp.stack([zeros] * 3), zeros, zero, jnp.abs(x), jnp.zeros(count, x.dtype))

    def without_slopes(self) -> "Proof":
        """For another objective."""
        return self._replace(
            roots=0 * self.roots, steepest=0 * self.steepest, descent=0 * self.descent
        )

    def noting(self, x: Array, step: Array, change: Array, fell: Array, swing: Array) -> "Proof":
        """Take in a step to `x`, and the `change` of the Lagrangian's slopes along it."""
        root = safe_divide(jnp.abs(change), jnp.sqrt(dot(jnp.abs(step), jnp.abs(change))))
        return Proof(
            roots=jnp.concatenate([root[None], self.roots[:-1]]),
            steepest=jnp.maximum(self.steepest, jnp.abs(change)),
            descent=self.descent + fell,
            extent=jnp.maximum(self.extent, jnp.abs(x)),
            swing=jnp.maximum(self.swing, swing),
        )

    def sizes(self, x: Array) -> Array:
        return jnp.maximum(jnp.abs(x), _VANISHED * self.extent)

    def allowances(self, x: Array, curves: Curves, eps: float) -> tuple[Array, Array]:
        """The violations that are rounding, and those that may be if terms cancel unseen."""
        weights = jnp.abs(curves.jacobian)
        terms = dot(weights, self.sizes(x))
        strict = max(4 * eps, 1e-14) * terms + 2 * eps * jnp.abs(curves.values)
        return strict, 4 * strict + eps**0.6 * jnp.minimum(10 * terms, self.swing)

    def judge(
        self, x: Array, value: Array, balance: Balance, noise: Array, eps: float, precision: float
    ) -> Finding:
        """`precision` is that of the derivatives."""
        roots, sizes = jnp.max(self.roots, axis=0), self.sizes(x)

        def find_shares(balance: Balance, cancelled: float) -> Array:
            slopes, terms = jnp.abs(balance.slopes), balance.terms
            has_fallen = slopes <= _FALL * jnp.maximum(self.steepest, terms)
            shares = jnp.where(has_fallen, slopes / roots, jnp.inf)
            return jnp.where(slopes <= cancelled * terms, 0, shares * shares)

        def find_gain(cancelled: float) -> Array:
            # A slack variable has no curvature, and no term to cancel a multiplier that is only
            # rounding. Any multipliers will do for a proof, so that one may be zero.
            shares = find_shares(balance, cancelled)
            other = balance.without_rows_of((balance.gradient == 0) & (shares == jnp.inf))
            gain = jnp.minimum(jnp.sum(shares), jnp.sum(find_shares(other, cancelled)))
            return gain + balance.slack_gain

        bent = dot(roots * sizes, roots * sizes)
        stiffness = bent + dot(balance.terms, sizes)
        # Each of the three can be far too large, and the first two can be zero at a solution.
        least = jnp.minimum(jnp.minimum(jnp.abs(value), self.descent), stiffness)
        nonzero = jnp.minimum(jnp.maximum(jnp.abs(value), self.descent), stiffness)
        small, tiny = max(1e-15, 2e6 * precision**2), max(1e-18, 100 * precision**2)
        negligible = jnp.maximum(small * least, tiny * nonzero)
        cancelled = max(1e-9, 32 * precision)
        gain, rough = find_gain(cancelled), find_gain(_SPACINGS * cancelled)
        is_in_range = jnp.all(x * x < jnp.inf)  # far out on an endless slope, all underflows
        hidden = noise + _BLUR * negligible + 100 * (_SPACINGS * eps) ** 2 * bent
        return Finding(
            is_proven=is_in_range & (jnp.maximum(gain, balance.promise / 3) <= negligible),
            is_close=is_in_range & (jnp.maximum(rough, balance.promise) <= _BLUR * negligible),
            is_blurred=is_in_range & (rough <= hidden),
            gain=gain + balance.promise,
        )
