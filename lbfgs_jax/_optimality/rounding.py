"""How much of a change in the objective may be rounding. Nothing here depends on units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._linalg.vectors import dot, epsilon
from lbfgs_jax._optimality.oracle import Setting
from lbfgs_jax._problem.evaluation import Evaluation

_LAST_PLACES = 16  # by which a computed value may be off
_FINEST = 1e-16  # relative decrement: eight digits of x, which is enough even in float64
_ROUGHEST = 1e-10  # likewise: five digits, which a gradient by forward differences leaves


class Rounding(NamedTuple):
    """Each of these is an amount of the objective."""

    of_x: Array  # the decrement that rounding x alone would leave
    least: Array  # the error of a value in which nothing cancels
    usual: Array  # that of a sum of squares whose residuals do
    of_terms: Array  # that of a value whose own terms cancel, but for any offset
    most: Array  # with both of those. Any more is no rounding.
    negligible: Array  # a decrement that is not worth another evaluation

    @classmethod
    def at(cls, point: Evaluation, roots: Array, setting: Setting) -> "Rounding":
        """`roots` are those of the Hessian's diagonal."""
        eps, sizes, size = setting.eps, setting.sizes(point.x), jnp.abs(point.value)
        square = lambda lengths: dot(roots * lengths, roots * lengths)
        # A variable may end far below its start, which counts only if the value vanishes with it.
        # Then by Euler's theorem the slope along x is a multiple of that value.
        is_gone = size <= _LAST_PLACES * eps * (eps * square(setting.resolution(point.x)))
        is_gone &= size <= dot(jnp.abs(point.grad), jnp.abs(point.x))
        terms = square(sizes)
        stiffness = jnp.where(is_gone, terms, square(point.x))
        of_x = _LAST_PLACES * eps * (eps * stiffness)
        least = _LAST_PLACES * eps * size + of_x + _floor(size)
        of_terms = _find_of_terms(terms, eps)
        if setting.region.has_rows or point.constraints is not None:
            # A point is on its constraints only to rounding, and the slope across them is not zero.
            least += _LAST_PLACES * eps * dot(jnp.abs(point.grad), sizes)
        usual = least + setting.precision * jnp.sqrt(size) * jnp.sqrt(stiffness)
        most = usual + eps**0.5 * size + of_terms
        negligible = max(setting.precision**1.5, _FINEST) * jnp.minimum(size, terms)
        return cls(of_x, least, usual, of_terms, most, negligible)

    @property
    def of_slopes(self) -> Array:
        """The gain that a slope may promise by rounding alone. An offset adds nothing to it."""
        return jnp.minimum(self.usual, self.of_terms)

    def along_one_of(self, count: int) -> Array:
        """What a gradient's error may cost along a random line, among `count` directions."""
        of_differences = self.of_terms * (_ROUGHEST / (_LAST_PLACES * epsilon(self.most)))
        return jnp.maximum(self.usual, (self.most + of_differences) / count)


def find_of_terms(point: Evaluation, roots: Array, setting: Setting) -> Array:
    """`Rounding.of_terms` alone."""
    terms = roots * setting.sizes(point.x)
    return _find_of_terms(dot(terms, terms), setting.eps)


def _find_of_terms(stiffness: Array, eps: float) -> Array:
    return _LAST_PLACES * eps * stiffness + _floor(stiffness)


def has_underflowed(point: Evaluation, rounding: Rounding) -> Array:
    """Whether the objective and its curvature have all but vanished, and yet are not zero."""
    is_left = ((point.value != 0) | jnp.any(point.grad != 0)) & jnp.any(point.x != 0)
    return is_left & (rounding.usual < 2 * _floor(point.value))


def find_idle(point: Evaluation, roots: Array, lengths: Array, noise: Array) -> Array:
    """The variables that the objective seems to ignore, by its slope and its curvature."""
    return (roots * lengths) ** 2 + jnp.abs(point.grad * lengths) <= noise


def find_blank(point: Evaluation, roots: Array, setting: Setting) -> Array:
    """The variables that have no slope and no curvature at all, and have not vanished."""
    return (roots == 0) & (point.grad == 0) & ~setting.has_vanished(point.x)


def is_unseen(slopes: Array, lengths: Array) -> Array:
    """Where a slope of zero may have underflowed. Over `lengths`, the curvature adds about 1."""
    return (slopes == 0) & (lengths > _floor(slopes) ** -0.5)


def _floor(value: Array) -> float:
    """Below this, the terms of a value may have underflowed."""
    return float(jnp.finfo(value.dtype).tiny) / epsilon(value)


def mismatch(start: Evaluation, end: Evaluation) -> Array:
    """By how much the change of value differs from what the two gradients foretell."""
    return jnp.abs(end.value - start.value - dot(start.grad + end.grad, end.x - start.x) / 2)


def find_spacing(point: Evaluation, setting: Setting, model: Any = None) -> Array:
    """How far a difference of gradients may move each variable.

    `model` has the roots of the diagonals of the Hessian and of its inverse, once they are known.
    """
    reach, precision = setting.reach(point.x), setting.precision
    if model is None:
        return 3 * precision**0.5 * reach
    roots, spreads = model
    sizes = setting.sizes(point.x)
    energy = jnp.abs(point.value) + precision ** (2 / 3) * dot(roots * sizes, roots * sizes)
    lengths = spreads * jnp.sqrt(energy)
    lengths = jnp.where(lengths > 0, jnp.minimum(lengths, reach), reach)
    return jnp.maximum(precision ** (1 / 3) * lengths, setting.eps ** (2 / 3) * jnp.abs(point.x))
