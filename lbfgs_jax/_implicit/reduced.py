"""What the reduced Hessian determines of a derivative, and how accurately."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._implicit.system import allowed_error, passing_curvature
from lbfgs_jax._linalg.cholesky import diagonal
from lbfgs_jax._linalg.vectors import dot, epsilon, max_abs_or_nan, scatter
from lbfgs_jax._optimality.reduced_hessian import factorise_reduced

_RIDGE = 4  # times the error of a curvature: lets a singular Hessian be factorised
_PROBES = 3  # one might happen to miss a singular direction


class Reduced(NamedTuple):
    """A step is a length along each direction, in that direction's scale."""

    directions: Array | None  # as columns; None stands for the variables themselves
    scales: Array  # give each direction terms of size 1; zero for one that is flat or not in use
    is_flat: Array
    factor: Array  # the inverse of Cholesky's, with the ridge
    probes: Array  # as columns, each through the inverse twice: what grew has little curvature
    error: Any  # of a curvature

    @classmethod
    def of(cls, matrix: Array, in_use: Array, directions: Array | None) -> "Reduced":
        in_use &= directions is None or diagonal(directions) != 0
        error = len(matrix) ** 0.5 * epsilon(matrix)
        scales, factor, _ = factorise_reduced(matrix, in_use, directions, 0, _RIDGE * error)
        is_curved = scales != 0
        probes = scatter(scales.size * _PROBES, 0, scales.dtype).reshape(-1, _PROBES)
        probes = _divide(factor, _divide(factor, jnp.where(is_curved[:, None], probes, 0)))
        return cls(directions, scales, in_use & ~is_curved, factor, probes, error)

    @property
    def softest(self) -> Array:
        """A step of length 1 along which the curvature is about the least."""
        step = self.probes[:, 0] / jnp.maximum(max_abs_or_nan(self.probes[:, 0]), 1)
        return step * lax.rsqrt(jnp.maximum(dot(step, step), epsilon(step)))

    def without(self, is_ignored: Array) -> "Reduced":
        return self._replace(is_flat=self.is_flat & ~is_ignored)

    def doubting(self, curvature: Array, further: Array) -> "Reduced":
        """Count the `curvature` along `softest` as error if it is gone a Newton step `further`."""
        return self._replace(error=jnp.maximum(self.error, passing_curvature(curvature, further)))

    def steps(self, forces: Array) -> Array:
        """The step that balances these forces on the variables, but for the ridge."""
        return _divide(self.factor, self.scales * _along(self.directions, forces))

    def move(self, steps: Array) -> Array:
        """What a step does to the variables."""
        return _expand(self.directions, self.scales * steps)

    def is_accurate(self, steps: Array, left: Array, sizes: Array) -> Array:
        """Whether forces of these `sizes` are balanced, when `steps` have `left` these."""
        left = _along(self.directions, left)
        allowed = allowed_error(left) * _along(self._spans, sizes)
        error = max_abs_or_nan(self.scales * left) + self.error * max_abs_or_nan(steps)
        is_level = jnp.all(~self.is_flat | (jnp.abs(left) <= allowed))
        return is_level & (error <= jnp.max(self.scales * allowed))

    def find_undetermined(self) -> tuple[Array, Array]:
        """The variables that move along a flat direction, and along a singular one."""
        drifts = self.scales[:, None] * self.probes * (_RIDGE * self.error) ** 2
        drifts = jnp.max(jnp.abs(_expand(self.directions, drifts)), axis=1)
        is_loose = drifts > allowed_error(drifts) * _expand(self._spans, self.scales)
        return _expand(self._spans, self.is_flat.astype(drifts.dtype)) > 0, is_loose

    @property
    def _spans(self) -> Array | None:
        return None if self.directions is None else jnp.abs(self.directions)


def _divide(factor: Array, vector: Array) -> Array:
    return dot(factor.T, dot(factor, vector))


def _along(directions: Array | None, forces: Array) -> Array:
    return forces if directions is None else dot(forces, directions)


def _expand(directions: Array | None, lengths: Array) -> Array:
    return lengths if directions is None else dot(directions, lengths)
