"""What a run's own steps prove about the decrease that is left. It costs no evaluation.

For a convex quadratic, any step s with its change of gradient y gives `H_ii >= y_i^2 / s.y`, by
the Cauchy-Schwarz inequality. So the last steps bound from above the gain, `sum(g_i^2 / H_ii)`,
which is twice what the variables could each still take off the value. Neither the bound nor
what it is compared with depends on units. A variable that the method has overlooked, because
its units hide it, has a slope that hardly changed, and so a large bound.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints.region import Region
from lbfgs_jax._frames.protocol import Point
from lbfgs_jax._linalg.vectors import dot, epsilon, norm, safe_divide

_FALL = 1e-2  # of its steepest, that a slope must have fallen to: at a kink it never does
_LOCAL = 0.1  # a step that spends more than this share of a yardstick saw the curvature elsewhere
_LOCAL_AT_ZERO = 1e-7  # likewise, where the least of them is zero
_VANISHED = 1e-3  # of its largest size, below which a variable counts as zero
_PROMISE = 3  # times a negligible gain, that the method itself may still expect
_DRIFT = 1e4  # times its start, beyond which a variable may be on its way to infinity
_CREDIT = 1e3  # a proof lapses once later steps have taken this many tolerances off the value


class Slopes(NamedTuple):
    """The gradient, less what the constraints hold back."""

    along_rows: Array  # less the rows' part only
    free: Array
    is_held: Any  # by a bound
    row_multipliers: Any
    slack_gain: Any  # from meeting the rows that have a multiplier, yet are not quite met

    @classmethod
    def at(cls, here: Point, region: Region, row_multipliers: Any) -> "Slopes":
        slopes, slack_gain, eps = here.grad, jnp.zeros_like(here.value), epsilon(here.x)
        if region.has_rows:
            sizes, weights = jnp.abs(region.rows), jnp.abs(row_multipliers)
            slopes = slopes + dot(row_multipliers, region.rows)
            slopes = jnp.where(jnp.abs(slopes) <= 8 * eps * dot(weights, sizes), 0, slopes)
            limits = jnp.where(row_multipliers > 0, region.row_upper, region.row_lower)
            slack = jnp.sign(row_multipliers) * (limits - dot(region.rows, here.x))
            slack -= 32 * eps * dot(sizes, jnp.abs(here.x))
            slack_gain = dot(weights, jnp.where((weights > 0) & (slack > 0), slack, 0))
        if not region.has_bounds:
            return cls(slopes, slopes, jnp.zeros(slopes.shape, bool), row_multipliers, slack_gain)
        is_held = region.is_held(here.x, slopes, 4 * eps * jnp.abs(here.x))
        return cls(slopes, jnp.where(is_held, 0, slopes), is_held, row_multipliers, slack_gain)


class Yardsticks(NamedTuple):
    """Three amounts of the objective that a gain can be small beside.

    Each can be far too large, so a gain must be small beside the least. Since the first two can be
    zero at a sound solution, a gain is also negligible at the level of rounding.
    """

    value: Array  # too large with an offset, zero at a minimum of zero
    descent: Array  # too large from a far start, zero from the solution
    stiffness: Array  # sum(H_ii x_i^2): too large with an offset in x

    @property
    def least(self) -> Array:
        return jnp.minimum(jnp.minimum(self.value, self.descent), self.stiffness)

    @property
    def nonzero(self) -> Array:
        """The least, but for the one of the first two that may be zero."""
        return jnp.minimum(jnp.maximum(self.value, self.descent), self.stiffness)

    def small(self, precision: float, is_strict: Array) -> Array:
        """A gain that is not worth going on for.

        Along a narrow valley the variables gain far more together than each alone. A long run
        is the sign of one, and `is_strict` then asks for nearly all that rounding allows.
        """
        strict, usual = max(1e3 * precision**2, 1e-20), max(precision / 2, 1e-13)
        return jnp.where(is_strict, min(strict, usual), usual) * self.least

    def tiny(self, precision: float, is_strict: Array) -> Array:
        """A gain at the level of rounding in x, or at the end of a long way down to zero."""
        share = jnp.where(is_strict, 10 * precision**2, max(10 * precision**2, 1e-22))
        vanished = jnp.minimum(precision**2.75 * self.descent, 1e-5 * self.stiffness)
        return jnp.maximum(share * self.nonzero, vanished)


class Evidence(NamedTuple):
    """With too many variables to judge each, the vectors here are single numbers."""

    roots: tuple[Array, Array]  # of the curvatures that the last two steps showed, or zero
    steepest: Array  # slope so far
    extent: Array  # the largest |x| so far
    descent: Array  # since the start; by the slopes where an offset blurs the values
    value: Array  # at the last move that was weighed
    credit: Array  # positive while the iterate is proven
    slopes: Any  # with rows: at the iterate, along them

    @classmethod
    def empty(cls, x: Array, by_variable: bool, has_rows: bool) -> "Evidence":
        zero = jnp.zeros((), x.dtype)
        zeros = jnp.zeros_like(x) if by_variable else zero
        slopes = jnp.zeros_like(x) if has_rows else None
        return cls((zeros, zeros), zeros, zeros, zero, zero - jnp.inf, zero, slopes)

    @property
    def is_proven(self) -> Array:
        return self.credit > 0

    def may_use(self, before: Array, value: Array) -> Array:
        """Whether a move between these values matters. One that is far from the end does not."""
        is_short = before - value <= _LOCAL**2 * jnp.abs(value) + _LOCAL_AT_ZERO * self.descent
        return is_short | self.is_proven | (self.slopes is not None)

    def noting(self, here: Point, fell: Array, is_proven: Array) -> "Evidence":
        """With only what a survey needs, for a method that brings its own proof."""
        return self._replace(
            steepest=jnp.fmax(self.steepest, jnp.abs(here.grad)),
            extent=jnp.maximum(self.extent, jnp.abs(here.x)),
            descent=self.descent + jnp.abs(fell),
            credit=is_proven.astype(fell.dtype),
        )

    def has_fallen(self, slopes: Array) -> Array:
        return jnp.abs(slopes) <= _FALL * self.steepest

    def sizes(self, x: Array) -> Array:
        """`|x|`, with a floor that gives a minimum of zero at zero a yardstick."""
        return jnp.maximum(jnp.abs(x), _VANISHED * self.extent)


def has_drifted(x: Array, start: Array) -> Array:
    return (jnp.abs(x) > _DRIFT * jnp.abs(start)) & (start != 0)


def weigh(
    evidence: Evidence,
    before: Point,
    here: Point,
    slopes: Slopes,
    ahead: Array,
    precision: float,
    is_strict: Array,
    lengths: Any,
    start: Any,
) -> tuple[Evidence, Array]:
    """Take in a move, after which the method would step to `ahead`.

    Also returns whether only variables that have no slope, or have drifted, lack a proof.
    """
    step, by_variable = here.x - before.x, evidence.steepest.ndim > 0
    slopes_before = before.grad if evidence.slopes is None else evidence.slopes
    energy = dot(step, here.grad - before.grad)
    fell = evidence.value - here.value - 4 * precision * jnp.abs(here.value)
    spent = jnp.maximum(jnp.abs(dot(step, slopes_before)) / 2, fell)
    x, slope, change = here.x, jnp.abs(slopes.free), jnp.abs(slopes.along_rows - slopes_before)
    if not by_variable:
        lengths = 1 if lengths is None else lengths
        x, slope = norm(x / lengths), norm(slope * lengths)
        change = safe_divide(energy, norm(step / lengths))
    evidence = evidence._replace(
        steepest=jnp.maximum(evidence.steepest, slope),
        extent=jnp.maximum(evidence.extent, jnp.abs(x)),
        descent=evidence.descent + spent,
        value=here.value,
        slopes=None if evidence.slopes is None else slopes.along_rows,
    )

    per_root = jnp.where(energy > 0, lax.rsqrt(energy), 0)
    stiffness = (jnp.sum(change * evidence.sizes(x)) * per_root) ** 2 / x.size  # at least
    sticks = Yardsticks(jnp.abs(here.value), evidence.descent, stiffness)
    root, (last, older) = change * per_root, evidence.roots
    if by_variable:
        local = jnp.maximum(_LOCAL * sticks.least, _LOCAL_AT_ZERO * sticks.nonzero)
        is_local = jnp.maximum(energy, spent) <= local
        root, last, older = (jnp.where(is_local, roots, 0) for roots in (root, last, older))
    roots = jnp.maximum(root, jnp.maximum(last, older))
    shares = jnp.where(slope == 0, 0, jnp.where(evidence.has_fallen(slope), slope / roots, jnp.inf))
    gain = jnp.sum(shares * shares) + slopes.slack_gain

    # A tiny gain may be all that a valley shows, until the method has tried a step along it.
    tiny = sticks.tiny(precision, is_strict)
    has_tried = spent <= jnp.where(sticks.value <= _CREDIT**2 * tiny, _CREDIT * tiny, tiny)
    negligible = jnp.maximum(sticks.small(precision, is_strict), jnp.where(has_tried, tiny, 0))
    promised = jnp.abs(dot(slopes.free, ahead - here.x))
    is_settled = (gain == 0) | (jnp.maximum(gain, promised / _PROMISE) <= negligible)
    is_seen = jnp.asarray(True)
    if by_variable:
        is_seen = jnp.all(((roots > 0) & ~has_drifted(here.x, start)) | slopes.is_held)
    granted = jnp.maximum(_CREDIT * negligible, jnp.finfo(step.dtype).tiny)
    credit = jnp.where(is_settled & is_seen, granted, evidence.credit - spent)
    return evidence._replace(roots=(root, last), credit=credit), is_settled
