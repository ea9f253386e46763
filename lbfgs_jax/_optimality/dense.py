"""The quadratic model of Newton's method, for any Hessian that is small enough to form.

Its factor is a set of conjugate directions, whose first ones move no active constraint. Where a
curvature is negative the model takes its size (Nocedal and Wright, "Numerical Optimization", 2006,
section 3.4). A Hessian that is formed along the last one's directions resolves a valley that no
single one can.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints.basis import euclidean_basis
from lbfgs_jax._constraints.linearised import (
    complete,
    find_step,
    find_tangents,
    linearise,
)
from lbfgs_jax._constraints.scaling import Scaling
from lbfgs_jax._linalg.roots import invert
from lbfgs_jax._linalg.vectors import (
    dot,
    epsilon,
    power_of_two,
    product,
    safe_divide,
    scatter,
)
from lbfgs_jax._optimality.conjugation import conjugate
from lbfgs_jax._optimality.model import MOST_CHANGE, RESOLVED, Aim, NewtonStep, Terms
from lbfgs_jax._optimality.oracle import Oracle, Product, Setting, find_reactions
from lbfgs_jax._optimality.reduced_hessian import ConjugateBasis, draw_mix, find_drift, find_spreads
from lbfgs_jax._optimality.rounding import Rounding, is_unseen
from lbfgs_jax._problem.evaluation import Evaluation
from lbfgs_jax._tracing import select

# Why a direction is in doubt, in the order of urgency.
_FLAT, _CHANGING, _NEGATIVE = 1, 2, 3
_NEAR = 1 / 16  # of x, for the distance to a valley's floor
_LENT = 4  # times the decrement. An objective that ignores the scale of x has the factor 1.


class DenseModel(NamedTuple):
    """The model's curvature along each row of its basis is 1."""

    basis: ConjugateBasis
    duals: Array  # give a move's coordinates on the stiff rows
    is_stiff: Array  # the row's curvature is well above rounding
    is_used: Array  # a step follows the row's slope
    doubts: Array  # why only values can show that nothing is lower along the row; or 0
    concavity: Array  # the most that a negative curvature promises, over the size of x
    tilt: Array  # likewise, a slope without curvature
    lengths: Array  # of the variables, for the quadratic programme
    change: Array  # of the stiff curvatures, since the basis was made
    is_damped: Array  # the radius has shortened the step
    multipliers: Any  # of the Lagrangian whose Hessian this is

    @classmethod
    def form(
        cls,
        oracle: Oracle,
        hessian: Product,
        point: Evaluation,
        basis: ConjugateBasis,
        terms: Terms,
    ) -> "DenseModel":
        images = oracle.map(hessian, basis.rows)
        return _conjugate(basis, images, point, oracle.setting, terms)

    @property
    def products(self) -> int:
        return self.roots.size

    @property
    def spreads(self) -> Array:
        return find_spreads(self.basis.rows)

    @property
    def random_line(self) -> Array:
        return dot(draw_mix(self.duals, self.basis.is_free & self.is_stiff), self.basis.rows)

    @property
    def roots(self) -> Array:
        return self.basis.roots

    @property
    def is_doubtful(self) -> Array:
        return jnp.any(self.doubts > 0)

    @property
    def is_definite(self) -> Array:
        """And is so along each constraint whose multiplier may be rounding."""
        return jnp.all((self.doubts == 0) | (self.doubts == _CHANGING))

    def step(
        self, oracle: Oracle, hessian: Product, point: Evaluation, aim: Aim | None = None
    ) -> NewtonStep:
        return _step(self, point, oracle.setting, aim)

    def drift(self, hessian: Product) -> Array:
        return find_drift(self.basis.rows, self.basis.is_free, hessian)

    @property
    def soft(self) -> Array:
        """A direction in doubt, or zero. The flattest row is the longest."""
        return dot((self.doubts > 0).astype(self.roots.dtype), self.basis.rows)

    def stiffness(self, lengths: Array) -> Array:
        """The Hessian in units of `lengths`, without the curvatures that may be rounding."""
        duals = jnp.where(self.is_stiff[:, None], self.duals * lengths, 0)
        return product(duals.T, duals)

    def line(self, number: Array, travelled: Array, reach: Array) -> Array:
        """A direction in doubt, or zero: the worst, the way back, a random one, then the others."""
        rows, doubts = self.basis.rows, self.doubts
        rows = rows * safe_divide(1.0, jnp.max(jnp.abs(rows) / reach, axis=1))[:, None]
        count, index = jnp.sum(doubts > 0), jnp.arange(doubts.size)
        is_ahead = (doubts > doubts[:, None]) | (
            (doubts == doubts[:, None]) & (index < index[:, None])
        )
        one = (jnp.sum(is_ahead, axis=1) == jnp.maximum(number - 3, 0)) & (doubts > 0)
        comes_first = (count == 1) | (jnp.max(doubts) > _FLAT)
        one &= jnp.where(number == 0, comes_first, (number > 3) | ~comes_first)
        relative = jnp.where(doubts[:, None] > 0, rows / reach, 0)
        back = invert(relative, RESOLVED * epsilon(rows)).times(dot(relative, travelled / reach))
        mix = jnp.where(number == 1, back, scatter(doubts.size, 1, rows.dtype))
        mix = jnp.where((doubts > 0) & (count > 1), mix, 0)
        line = dot(jnp.where((number == 1) | (number == 2), mix, one), rows)
        return jnp.where((number == 1) & (count == doubts.size) & (count > 1), travelled, line)


def _find_equalities(point: Evaluation, setting: Setting) -> Array:
    """For each bound and each row of the constraints."""
    region = complete(linearise(setting.region, point.x, point.constraints), point.x)
    return jnp.concatenate([region.lower == region.upper, region.row_lower == region.row_upper])


@jax.jit
def _conjugate(
    basis: ConjugateBasis,
    images: Array,
    point: Evaluation,
    setting: Setting,
    given: Terms,
) -> DenseModel:
    _, multipliers, radius, futile = given
    rows, is_free, reach = basis.rows, basis.is_free, setting.reach(point.x)
    images = jnp.where(jnp.isfinite(images), images, 0)
    matrix = product(images, rows.T)
    # A difference along a row that is not free may have had no room.
    weights = (1 + is_free[:, None].astype(rows.dtype) - is_free.astype(rows.dtype)) / 2
    matrix = weights * matrix + (weights * matrix).T
    least, terms = RESOLVED * setting.precision, jnp.sum(jnp.abs(rows * images), axis=1)
    # A flat row must come last, or its rounding would be mixed into the others.
    terms = jnp.maximum(terms, setting.precision**0.5 * jnp.sum((rows * basis.roots) ** 2, axis=1))
    mixes, signed, is_resolved = conjugate(matrix, is_free, terms, least)
    rows, images, curvatures = product(mixes, rows), product(mixes, images), jnp.abs(signed)
    roots = find_spreads(images * jnp.where(is_resolved, lax.rsqrt(curvatures), 0)[:, None])
    terms = jnp.sum((rows * roots) ** 2, axis=1)
    if point.constraints is not None:  # their curvature may cancel all of the objective's
        terms += jnp.sum((rows / reach) ** 2, axis=1) * dot(jnp.abs(point.grad), reach)
    is_stiff = is_resolved & (curvatures > least * terms)
    spans = jnp.max(jnp.abs(rows), axis=1) * lax.rsqrt(curvatures)
    is_stiff &= ~is_unseen(jnp.min(jnp.where(rows != 0, abs(point.grad), jnp.inf), 1), spans)
    rounding = Rounding.at(point, roots, setting)

    # A variable without curvature takes its length from its slope, or from the others.
    works = jnp.abs(point.grad) * reach
    energies = jnp.where((roots * reach) ** 2 > setting.eps * works, (roots * reach) ** 2, works)
    energies = jnp.where(
        energies > 0, energies, jnp.where(jnp.any(energies > 0), jnp.max(energies), 1)
    )
    lengths = power_of_two(reach * lax.rsqrt(energies))

    # Raising a curvature shortens the step along its row, as a trust region would.
    slopes = dot(rows, point.grad)
    if point.constraints is not None:  # the free rows were tangent at the last point
        slopes += jnp.where(is_free, dot(rows, find_reactions(point, multipliers)), 0)
    slopes = jnp.abs(slopes)
    extents = jnp.max(jnp.abs(rows) / reach, axis=1)
    pulls = slopes * extents
    is_convex = is_stiff & (signed > 0)
    usable = jnp.where(
        is_convex | (is_stiff & ~is_free), curvatures, jnp.maximum(curvatures, pulls)
    )
    is_convex &= is_free
    tilts, bends = slopes / extents, signed / extents**2  # over the size of x
    gains = slopes * safe_divide(slopes, usable)
    is_visible = gains > jnp.maximum(rounding.usual, 2 * futile)
    # The distance to the floor of a flat valley lends that valley a slope and a curvature.
    lent = _LENT * jnp.sum(jnp.where(is_convex, gains, 0))
    lent = jnp.where(jnp.any(is_convex & (pulls > _NEAR * curvatures)), 0, lent)
    waits = ~is_convex & (jnp.maximum(tilts, abs(bends)) < lent)
    is_used = ((is_stiff | is_visible) & ~waits) | ~is_free
    idle = setting.eps**0.5 * jnp.sum((rows / lengths) ** 2, axis=1)
    usable = jnp.where(is_stiff | is_visible, usable, jnp.maximum(usable, idle))
    modelled = jnp.where(is_free & is_used, jnp.maximum(usable, pulls / radius), usable)

    # The basis's own rows had the curvature 1.
    units = jnp.where((is_free & is_stiff)[:, None], mixes * lax.rsqrt(curvatures)[:, None], 0)
    changes = product(units, units.T) - jnp.diag((is_free & is_stiff).astype(units.dtype))
    changes = jnp.sum(changes * changes, axis=1)
    change = jnp.nan_to_num(jnp.sqrt(jnp.sum(changes)), nan=jnp.inf)
    is_changing = (change > MOST_CHANGE) & ~(
        changes < jnp.minimum(jnp.max(changes) / 4, MOST_CHANGE**2)
    )
    doubts = jnp.where(is_stiff, jnp.where(signed < 0, _NEGATIVE, is_changing * _CHANGING), _FLAT)
    # Its multiplier may be rounding.
    is_weak = ~(gains > jnp.maximum(rounding.of_slopes, 2 * futile)) & (signed < 0) & is_stiff
    is_weak &= jnp.any(basis.is_active & ~_find_equalities(point, setting))
    return DenseModel(
        basis=basis._replace(rows=rows * lax.rsqrt(modelled)[:, None], roots=roots),
        duals=images * safe_divide(jnp.sqrt(modelled), signed)[:, None],
        is_stiff=is_stiff,
        is_used=is_used,
        doubts=jnp.where(is_free | is_weak, doubts, 0),
        concavity=jnp.max(jnp.where(is_free & is_stiff, -bends, 0)),
        tilt=jnp.max(jnp.where(is_free & ~is_stiff, tilts, 0)),
        lengths=lengths,
        change=change,
        is_damped=jnp.any(modelled > usable),
        multipliers=multipliers,
    )


def _find_slopes(model: DenseModel, point: Evaluation, setting: Setting, aim: Aim | None) -> Array:
    """The objective's along each row, less that part of the Lagrangian's which a step ignores."""
    (rows, is_free), weight = model.basis[:2], 1 if aim is None else aim.weight
    reactions = find_reactions(point, model.multipliers)
    is_moved = model.is_stiff & is_free
    is_used = model.is_used if aim is None else is_moved | ~is_free
    slopes = jnp.where(is_used, dot(rows, point.grad + reactions), 0)
    if aim is not None:
        along = jnp.where(is_moved, dot(model.duals, aim.line), 0)
        # A line that has no curvature lies along the other rows, which stay as they are anyway.
        terms = RESOLVED * setting.precision * jnp.sum((aim.line * model.roots) ** 2)
        square = dot(along, along)
        slopes -= jnp.where(square > terms, safe_divide(dot(slopes, along), square), 0) * along
        # Along a row with next to no curvature, a correction would throw a variable far away.
        most = 1 / jnp.max(jnp.where(is_free[:, None], abs(rows), 0) / setting.reach(point.x), 1)
        slopes = jnp.clip(weight * slopes, -most, most)
    return slopes if point.constraints is None else slopes - weight * dot(rows, reactions)


@jax.jit
def _step(model: DenseModel, point: Evaluation, setting: Setting, aim: Aim | None) -> NewtonStep:
    basis, region, x = model.basis, setting.region, point.x if aim is None else point.x + aim.shift
    slopes = _find_slopes(model, point, setting, aim)
    if aim is not None and point.constraints is not None:
        # The way back to the constraints must not lead along the directions that are being tested.
        extents = jnp.max(jnp.abs(basis.rows) / setting.reach(point.x), axis=1)
        shares = setting.eps**0.25 * jnp.min(jnp.where(basis.is_free, jnp.inf, extents)) / extents
        shares = jnp.where(basis.is_free & (model.doubts > 0), jnp.minimum(shares, 1), 1)
        basis, slopes = basis._replace(rows=shares[:, None] * basis.rows), shares * slopes
    target = x - dot(slopes, basis.rows)
    plain = NewtonStep(
        move=target - point.x,
        target=target,
        decrement=dot(slopes, slopes),
        is_sound=jnp.asarray(True),
        basis=basis,
        is_venturing=jnp.any(model.is_used & basis.is_free & ~model.is_stiff),
        is_damped=model.is_damped,
    )
    if not (region.has_bounds or region.has_rows or point.constraints is not None):
        return plain

    scaling, tangents = Scaling(model.lengths), None
    if (constraints := scaling.of_point(point).constraints) is not None:
        values = constraints.values + dot(constraints.jacobian, scaling.of_x(x - point.x))
        rounding = constraints.rounding(scaling.of_x(setting.sizes(x)), setting.eps)
        tangents = find_tangents(constraints._replace(values=values), rounding)
    metric = euclidean_basis(x)._replace(factor=basis.rows / model.lengths)
    step = find_step(metric, scaling.of_region(region), scaling.of_x(x), slopes, tangents)
    found = ConjugateBasis(
        step.basis.factor * model.lengths, ~step.basis.active, step.is_active, basis.roots
    )
    # The programme mixes stiff rows with flat ones, so the old ones stay if they still serve.
    # It holds no equality that the step meets by itself.
    is_passed_over = basis.is_active & ~found.is_active & _find_equalities(point, setting)
    is_active = found.is_active | is_passed_over
    is_same = jnp.all(is_active == basis.is_active) & ((tangents is None) | jnp.any(is_passed_over))
    target = region.clip(step.target * model.lengths)
    return plain._replace(
        move=target - point.x,
        target=target,
        decrement=dot(step.coordinates, step.coordinates) + step.slack_gain,
        is_blocked=step.slack_gain > dot(step.coordinates, step.coordinates),
        is_sound=step.is_solved,
        multipliers=step.multipliers[x.size :] if step.multipliers.size > x.size else None,
        keeps_active=jnp.all(is_active | ~basis.is_active | ~jnp.any(found.is_free)),
        basis=select(is_same | ~step.is_solved, basis, found),
    )
