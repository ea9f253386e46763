"""Why a rescue that finds no lower point may still not be at a minimiser.

Values show a slope only while it outweighs their rounding, and only as far as a line can follow the
valley. Beyond that the evidence is in the gradient, and in the way that the run has come.
"""

import dataclasses
from functools import cached_property
from typing import Any

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.linearised import lagrangian_gradient, linearise
from lbfgs_jax._linalg.vectors import dot, max_abs, safe_divide
from lbfgs_jax._optimality.model import NewtonStep
from lbfgs_jax._optimality.oracle import Setting
from lbfgs_jax._optimality.profile import FIRST
from lbfgs_jax._optimality.rounding import Rounding, has_underflowed
from lbfgs_jax._optimality.search import Search
from lbfgs_jax._problem.evaluation import Evaluation
from lbfgs_jax._solver.iterate import Iterate

FAIR = 1e-3  # share of a promised fall, or of x
CLEAR = 1e3  # times the noise, that is well clear of it
RUNAWAY = 30  # times its start, that a variable of a failed run has grown
_MODEST = 30  # times x, for a Gauss-Newton step
_LONG = 1 / 16  # of x, for a step. Along the tail of x⁻ᵖ it is 1 / (p + 1).
_SHARE = 1 / 16  # of the value, that a tail's slope promises
_TILTED = 4  # times the noise, that a slope may promise by chance


@dataclasses.dataclass(frozen=True)
class Scene:
    """One iteration of the rescue."""

    old: Iterate
    new: Iterate
    model: Any
    step: NewtonStep
    found: Search
    rounding: Rounding
    setting: Setting
    length: Array  # of the step, in sizes of the variables
    has_ended: Array  # the probe, without a lower point
    noise: Array  # that earlier steps have met
    last_slide: Array
    plateau: Array  # the run has met one, so below this value no valley passes; or -inf

    @cached_property
    def first_sizes(self) -> Array:
        setting = self.setting
        first, (lower, upper) = setting.reach(setting.start), setting.region[:2]
        if setting.region.has_bounds:  # between two of which no variable can run away
            first = jnp.where(upper - lower < jnp.inf, jnp.maximum(first, upper - lower), first)
        return first

    @cached_property
    def growth(self) -> Array:
        """The most times that a variable exceeds its size at the start."""
        return max_abs(self.new.here.x / self.first_sizes)

    @cached_property
    def aim(self) -> Array:
        """The growth where the step leads."""
        return max_abs((self.old.here.x + self.step.move) / self.first_sizes)

    @cached_property
    def slide(self) -> Array:
        """The fall of the last step that led outward without a curvature to trust, or 0."""
        found, ventures = self.found, self.step.is_venturing
        before = max_abs(self.old.here.x / self.first_sizes)
        is_long = (found.best_length != 0) & (self.growth > (1 + _LONG) * before)
        slides = is_long & (found.is_probe | ventures)
        # A bend in the valley may cut such a step short, or leave it no more than rounding to gain.
        slides |= self.old.is_dense & ventures & (self.aim > (1 + FAIR) * before)
        fall = jnp.maximum(-found.best_change, self.rounding.least)
        return jnp.where(slides, fall, self.last_slide)

    @cached_property
    def is_due(self) -> Array:
        """A verdict on the profile. A probe that resumes its scan has had one."""
        return self.has_ended & (self.found.scan.leads == self.found.scan.has_lead)


def runs_away(scene: Scene) -> Array:
    """Towards infinity, or onto a plateau."""
    model, found, rounding, setting = scene.model, scene.found, scene.rounding, scene.setting
    here, point, growth, slide = scene.old.here, scene.new.here, scene.growth, scene.slide
    # A slope that ends at infinity sinks at last into the rounding, and only its history shows it.
    has_sunk = (slide < CLEAR * rounding.usual) | found.is_cut_short
    has_slid = (slide > 0) & has_sunk & (growth > RUNAWAY)
    # So far out, the rounding of x hides a slope, and makes a tail look like an edge.
    has_an_end = found.has_risen | found.is_cut_short
    farthest = jnp.where(has_an_end, max(setting.precision**-0.5, 1e5), setting.eps**-1.25)
    is_lost = (has_slid | (growth > farthest)) & (~found.is_enclosed | found.is_cut_short)
    # Nearer, the slopes still show a tail that the values do not: the step leads far outward.
    goes_out = scene.aim > (1 + _LONG) * jnp.maximum(growth, 1)
    goes_out &= model.is_definite  # along a flat direction a step may be any length
    is_lost = model.is_doubtful & (is_lost | (goes_out & ~found.is_enclosed))
    is_lost |= jnp.any(found.is_idle & (setting.eps * abs(point.x) > scene.first_sizes))
    is_outward = scene.is_due & (scene.length > FAIR) & (growth >= 1)
    underflows = has_underflowed(here, rounding) & (is_outward | (growth > RUNAWAY))
    overflows = ~jnp.isfinite(jnp.sum(point.x * point.x) + point.value * CLEAR)
    # Where one flat valley was no symmetry, the next is not taken for one.
    is_plateau = found.is_plateau | (model.is_doubtful & (here.value < scene.plateau))
    is_plateau &= scene.has_ended & (found.scan.has_lead == 0)
    return (scene.is_due & is_lost) | is_plateau | underflows | overflows


def is_unproven(scene: Scene) -> Array:
    """Whether the derivatives promise a fall that the values could neither show nor refute."""
    old, model, rounding, setting = scene.old, scene.model, scene.rounding, scene.setting
    # A variable that is thrown onto a plateau can swamp the basis, or make it overflow.
    least = _find_least_decrement(scene.new, model.roots, setting)
    is_swamped = least > rounding.most + CLEAR * scene.step.decrement
    is_swamped |= ~jnp.all(jnp.isfinite(scene.step.move))
    is_short = _is_short(old.here, model, rounding, setting)
    is_tilted = old.is_dense and _is_tilted(scene)
    is_denied = _is_denied(old, model, rounding, setting)
    return scene.is_due & (is_swamped | is_short | is_tilted | is_denied)


def _is_short(point: Evaluation, model: Any, rounding: Rounding, setting: Setting) -> Any:
    """Whether a fit's Gauss-Newton step is a modest one, and still promises a gain.

    The root of J'J resolves a valley that is too narrow for the Hessian, and bends too much for its
    profile to be followed. At a minimiser where J is singular, that step is huge. Noise in the
    residuals can lend the Hessian a curvature, so even a definite one excuses only a short step.
    """
    if point.root is None:
        return False
    slopes = safe_divide(point.grad, point.root.norms)
    step = point.root.inverse.times(slopes)
    move = -safe_divide(step, point.root.norms)
    length = max_abs(move / setting.reach(point.x))
    is_modest = (length < _MODEST) & (model.is_doubtful | (length > _LONG))
    is_modest &= jnp.all(setting.region.clip(point.x + move) == point.x + move)
    return is_modest & (dot(slopes, step) > rounding.usual)


def _is_denied(iterate: Iterate, model: Any, rounding: Rounding, setting: Setting) -> Any:
    """Whether values had to show a negative curvature. If they have not, the Hessian is wrong."""
    if iterate.multipliers is not None:  # a constraint without a multiplier may be in its way
        return False
    here, reach = iterate.here, setting.reach(iterate.here.x)
    ends = here.x + FIRST * jnp.stack([-reach, reach])
    is_clear = jnp.all(setting.region.clip(ends) == ends, axis=0)
    is_clear |= jnp.abs(here.grad) * reach > rounding.most  # and so is held
    return jnp.all(is_clear) & (model.concavity * FIRST**2 > rounding.most)


def _is_tilted(scene: Scene) -> Array:
    """Whether a valley may have a slope that values could not refute, for a bend or for noise.

    Noisy values suggest a noisy slope. That does not explain a run that has followed it outward.
    There, noise may as well have cancelled a true slope, or lent the valley a curvature.
    """
    model, found, rounding, slide = scene.model, scene.found, scene.rounding, scene.slide
    is_far, is_noisy = scene.growth > RUNAWAY, found.measured > _TILTED * rounding.usual
    noise = jnp.maximum(rounding.usual, jnp.where(is_far | (slide > 0), 0, found.measured))
    # The last step of an exact fit is negligible, and so not tried, or a few roundings long.
    has_stuck = (found.evaluations > 0) & (scene.length > scene.setting.precision ** (2 / 3))
    met = jnp.maximum(found.measured, scene.noise)
    is_drowned = (met > _TILTED * rounding.usual) & (slide > 0) & (slide < CLEAR * met)
    is_hidden = is_drowned | (has_stuck & (scene.step.decrement > noise))
    is_hidden |= is_noisy & found.has_risen & ~model.is_definite
    # A tail's slope promises a share of all that is left, which an offset's rounding does not.
    is_tail = (slide > 0) & (model.tilt > _SHARE * abs(scene.old.here.value))
    by_chance = jnp.maximum(jnp.where(is_tail, noise, _TILTED * noise), _TILTED * found.refuted)
    return (is_far & is_hidden) | (found.is_cut_short & (model.tilt > by_chance))


def _find_least_decrement(iterate: Iterate, roots: Array, setting: Setting) -> Array:
    """The best that a step in one variable promises. A Newton step promises no less."""
    here, region = iterate.here, setting.region
    tangents = linearise(region, here.x, here.constraints)
    slopes = lagrangian_gradient(here.grad, tangents, iterate.multipliers)
    slopes = jnp.where(abs(slopes) > setting.precision**0.5 * abs(here.grad), slopes, 0)
    move = -safe_divide(slopes, jnp.maximum(roots**2, abs(slopes) / setting.reach(here.x)))
    return jnp.max(jnp.where(roots > 0, slopes * (here.x - region.clip(here.x + move)), 0))
