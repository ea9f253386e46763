"""The Hessian of many variables, known only by its products. Time and memory are linear in n.

Conjugate gradients solve for a random vector. The residual cannot shrink along a direction whose
curvature is not positive, so convergence shows that there is none, unless the vector all but misses
it (Royer, O'Neill and Wright, "A Newton-CG algorithm with complexity guarantees for smooth
unconstrained optimization", 2020). The bounds that hold are left out, as in Bertsekas (1982).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lbfgs_jax._linalg.conjugate_gradients import Conjugate, conjugate_gradients
from lbfgs_jax._linalg.vectors import dot, max_abs_or_nan, norm, safe_divide, scatter
from lbfgs_jax._optimality.model import MOST_CHANGE, RESOLVED, Aim, NewtonStep, Terms
from lbfgs_jax._optimality.oracle import Oracle, Product, Setting
from lbfgs_jax._optimality.rounding import Rounding, is_unseen
from lbfgs_jax._problem.evaluation import Evaluation

_MISSED = 1e-2  # the residual of the random vector: about the chance that it hides a direction
_FORCING = 1e-6  # of the decrement, that a step may leave
_SLOWING = 1e-2
_ITERATIONS_PER_VARIABLE = 20  # rounding costs an ill-conditioned system many more than one
_PLAIN_PER_VARIABLE = 3
_PROBES = 4  # products that estimate the sizes of the Hessian's rows
_SWEEPS = 8  # each halves the decades between the variables' scales
# Rows between these multiples of the typical size may differ by the probes' chance alone.
_LEAST_EVEN, _MOST_EVEN = 1 / 32, 4


def equilibrate(loop: Any, hessian: Product, scales: Array) -> tuple[Array, Array]:
    """Scales that bring the Hessian's rows to size 1, and the products that it took.

    A scale of zero stays so, and a row of zeros gets one. This is Ruiz's equilibration (2001), with
    the rows' sizes estimated from products with fixed probes.
    """

    def add_probe(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        scales, total, count, _ = carry
        probe = scatter(scales.size, count % _PROBES, scales.dtype)
        return _sweep(scales, total + jnp.abs(hessian(scales * probe)), count + 1)

    start = scales, jnp.zeros_like(scales), jnp.int32(0), jnp.asarray(False)
    end = loop(lambda carry: ~carry[3] & (carry[2] < _SWEEPS * _PROBES), add_probe, start)
    return end[0], end[2]


@jax.jit
def _sweep(scales: Array, total: Array, count: Array) -> tuple[Array, ...]:
    sizes, is_due = scales * total / _PROBES, count % _PROBES == 0
    counts = (scales != 0) & (sizes > 0) & (sizes < jnp.inf)
    sizes = jnp.where(counts, sizes, 1)
    typical = jnp.exp(jnp.sum(jnp.log(sizes)) / jnp.maximum(jnp.sum(counts), 1))
    is_uneven = counts & ((sizes < _LEAST_EVEN * typical) | (sizes > _MOST_EVEN * typical))
    # Variables that are alike keep one scale, since noise in it would cost iterations.
    is_done = (count == _PROBES) & ~jnp.any(is_uneven)
    new = jnp.where(counts, scales / jnp.sqrt(jnp.where(is_done, typical, sizes)), 0)
    return jnp.where(is_due, new, scales), jnp.where(is_due, 0, total), count, is_done


class Witness(NamedTuple):
    """A direction and its image, by which to tell whether the Hessian has changed."""

    direction: Array
    scales: Array  # in which the image is the random vector

    @staticmethod
    def at(point: Evaluation, row_multipliers: Any, setting: Setting) -> "Witness":
        return Witness(jnp.zeros_like(point.x), jnp.zeros_like(point.x))


class Krylov(NamedTuple):
    basis: Witness
    is_free: Array
    soft: Array  # a direction whose curvature is not surely positive, or zero
    concavity: Array  # what a negative one there promises, over the size of x
    roots: Array  # of the sizes of the Hessian's rows
    softness: Array  # about a bound on the scaled inverse
    change: Array  # of the curvatures, since the last basis was made
    is_definite: Array
    products: Array
    terms: Terms

    @classmethod
    def form(
        cls, oracle: Oracle, hessian: Product, point: Evaluation, basis: Witness, terms: Terms
    ) -> "Krylov":
        """For Newton's method, which scales the variables afresh."""
        is_free = _find_free(point, oracle.setting)
        lengths = _first_scales(point, is_free, oracle.setting)
        scales, count = equilibrate(oracle.loop, hessian, lengths)
        scales = jnp.where(is_unseen(point.grad, scales), 0, scales)
        model = _examine(oracle, hessian, point.x, is_free, scales, terms)
        return model._replace(
            roots=safe_divide(1.0, scales),
            change=_drift(basis, hessian),
            is_definite=model.is_definite & jnp.all((scales > 0) | ~is_free),
            products=model.products + count + 1,
        )

    @property
    def spreads(self) -> Array:
        return self.basis.scales * jnp.sqrt(self.softness)

    @property
    def random_line(self) -> Array:
        return self.basis.scales * _random(self.basis.scales)

    @property
    def is_doubtful(self) -> Array:
        return ~self.is_definite | ~(self.change <= MOST_CHANGE)

    def stiffness(self, lengths: Array) -> None:
        """There is no matrix."""

    def drift(self, hessian: Product) -> Array:
        return _drift(self.basis, hessian)

    def step(
        self, oracle: Oracle, hessian: Product, point: Evaluation, aim: Aim | None = None
    ) -> NewtonStep:
        setting, scales = oracle.setting, self.basis.scales
        target, size, across, negligible = _pose(self, point, setting, aim)
        if aim is None and not isinstance(self, PlainKrylov):
            negligible = 0  # a tail shows only over a whole step, however little that gains
        scaled = _scaled(hessian, scales)
        flatten = lambda vector: vector - dot(vector, across) * across
        operator = scaled if aim is None else lambda vector: flatten(scaled(flatten(vector)))
        most = _most_iterations(target, self.terms.products - self.products)

        def goes_on(state: Conjugate) -> Array:
            is_open = state.square * self.softness > jnp.maximum(_FORCING * state.gain, negligible)
            if aim is not None:  # other flat directions would in time throw a correction far off
                is_open &= self.is_definite | state.is_gaining(_SLOWING)
            return is_open & (state.square > setting.precision**2) & (state.iterations < most)

        least = RESOLVED * setting.precision
        found = conjugate_gradients(oracle.loop, operator, target, goes_on, least)
        return _step(self, found, size, point, setting, aim)

    def line(self, number: Array, travelled: Array, reach: Array) -> Array:
        """A direction in doubt, or zero: the soft one, then two among those without curvature."""
        idle = jnp.where(number == 1, travelled, reach * scatter(reach.size, 1, reach.dtype))
        idle = jnp.where(self.is_free & (self.basis.scales == 0) & (number < 3), idle, 0)
        return jnp.where(number == 0, self.soft, idle)


class PlainKrylov(Krylov):
    """The quick form, in the scaling that the descent had."""

    @classmethod
    def form(
        cls, oracle: Oracle, hessian: Product, point: Evaluation, basis: Witness, terms: Terms
    ) -> "Krylov":
        x, is_free = point.x, _find_free(point, oracle.setting)
        scales = _first_scales(point, is_free, oracle.setting)
        image = _scaled(hessian, scales)(scatter(scales.size, 0, scales.dtype))
        typical = jnp.mean(jnp.abs(image))
        unit = jnp.where(typical > 0, jax.lax.rsqrt(typical), 1)
        # A scaling in which this takes longer is better replaced, by the rescue.
        brief = terms._replace(products=jnp.minimum(terms.products, _PLAIN_PER_VARIABLE * x.size))
        model = _examine(oracle, hessian, point.x, is_free, unit * scales, brief)
        roots = safe_divide(jnp.sqrt(jnp.abs(image)), scales)
        is_definite = model.is_definite & ~jnp.any(is_unseen(point.grad, unit * scales))
        products = model.products + 1
        return model._replace(roots=roots, is_definite=is_definite, products=products, terms=terms)


def _find_free(point: Evaluation, setting: Setting) -> Array:
    region = setting.region
    if not region.has_bounds:
        return jnp.ones(point.x.size, bool)
    return (region.box_multipliers(point.x, point.grad) == 0) & (region.lower < region.upper)


def _first_scales(point: Evaluation, is_free: Array, setting: Setting) -> Array:
    lengths = setting.lengths
    if point.norms is not None:
        lengths = safe_divide(1.0, point.norms, lengths)
    return jnp.where(is_free, lengths, 0 * point.x)


def _scaled(hessian: Product, scales: Array) -> Product:
    return lambda vector: jnp.where(scales == 0, 0, scales * hessian(scales * vector))


def _random(scales: Array) -> Array:
    return jnp.where(scales == 0, 0, scatter(scales.size, _PROBES, scales.dtype))


def _most_iterations(target: Array, left: Any) -> Array:
    return jnp.minimum(left, min(_ITERATIONS_PER_VARIABLE * target.size, 2**30))


def _examine(
    oracle: Oracle, hessian: Product, x: Array, is_free: Array, scales: Array, terms: Terms
) -> Krylov:
    most, least = _most_iterations(scales, terms.products), RESOLVED * oracle.setting.precision
    goes_on = lambda state: (state.square > _MISSED**2) & (state.iterations < most)
    operator = _scaled(hessian, scales)
    found = conjugate_gradients(oracle.loop, operator, _random(scales), goes_on, least)
    is_definite = found.square <= _MISSED**2
    extent = max_abs_or_nan(scales * found.direction / oracle.setting.reach(x))
    return Krylov(
        basis=Witness(jnp.where(is_definite, scales * found.solution, 0), scales),
        is_free=is_free,
        soft=jnp.where(is_definite, 0, scales * found.direction),
        concavity=jnp.where(found.is_stuck, -found.curvature / extent**2, 0),
        roots=scales,
        softness=jnp.where(is_definite, norm(found.solution), 1 / least),
        change=jnp.zeros_like(found.square),
        is_definite=is_definite,
        products=found.iterations,
        terms=terms,
    )


def _drift(basis: Witness, hessian: Product) -> Array:
    """The soft directions, which make up most of the witness, may be spread over every entry."""
    direction, scales = basis
    image, random = jnp.where(scales == 0, 0, scales * hessian(direction)), _random(scales)
    witness = safe_divide(direction, scales)
    along = jnp.abs(dot(witness, image) / dot(witness, random) - 1)
    return jnp.where(jnp.any(direction != 0), jnp.maximum(max_abs_or_nan(image - random), along), 0)


@jax.jit
def _pose(model: Krylov, point: Evaluation, setting: Setting, aim: Aim | None) -> tuple[Any, ...]:
    """The right side over its size, that size, the line to keep off, and the gain to leave."""
    scales, across = model.basis.scales, None
    target = -scales * point.grad
    if aim is not None:
        across = safe_divide(aim.line, scales)
        across = safe_divide(across, norm(across))
        target = aim.weight * (target - dot(target, across) * across)
    size, rounding = max_abs_or_nan(target), Rounding.at(point, model.roots, setting)
    negligible = safe_divide(jnp.sqrt(rounding.negligible / 4), size) ** 2
    return safe_divide(target, size), size, across, negligible


@jax.jit
def _step(
    model: Krylov, found: Conjugate, size: Array, point: Evaluation, setting: Setting, aim: Any
) -> NewtonStep:
    scales, region, is_venturing = model.basis.scales, setting.region, jnp.asarray(False)
    left = jnp.where(model.is_definite, found.square * model.softness, 0)
    move, decrement = size * scales * found.solution, size * (size * (found.gain + left))
    if aim is None:
        # A slope without curvature to trust is followed for as far as the variables are large.
        reach, rounding = setting.reach(point.x), Rounding.at(point, model.roots, setting)
        idle = jnp.where(model.is_free & (scales == 0), -jnp.sign(point.grad) * reach, 0)
        soft = jnp.where(found.is_stuck, scales * found.direction, 0)
        for line, curvature in (soft, jnp.abs(found.curvature)), (idle, 0):
            slope = -dot(point.grad, line)
            length = jnp.fmin(slope / curvature, 1 / max_abs_or_nan(line / reach))
            is_visible = slope * length > jnp.maximum(rounding.usual, 2 * model.terms.futile)
            move += jnp.where(is_visible, length * line, 0)
            decrement += jnp.where(is_visible, slope * length, 0)
            is_venturing |= is_visible
    else:
        move += aim.shift
    return NewtonStep(
        move=move,
        target=region.clip(point.x + move),
        decrement=decrement,
        is_sound=jnp.all(model.is_free | ~_find_free(point, setting)) | (aim is not None),
        basis=model.basis,
        products=found.iterations,
        is_venturing=is_venturing,
    )
