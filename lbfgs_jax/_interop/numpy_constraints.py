"""Nonlinear constraints in SciPy's conventions, with finite differences for want of a `jac`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lbfgs_jax._constraints.nonlinear import Curve, fit_limits
from lbfgs_jax._interop.differences import Differences
from lbfgs_jax._problem.curves import Curves


class NumpyConstraints:
    """`expand` gives the caller's x for the solver's, which has the entries that are `is_free`."""

    def __init__(
        self,
        curves: list[Curve],
        args: tuple[Any, ...],
        x0: np.ndarray,
        is_free: np.ndarray,
        expand: Callable[[np.ndarray], np.ndarray],
        differences: Callable[[], Differences],
    ) -> None:
        self._curves = [c._replace(args=args) if c.args is None else c for c in curves]
        self._is_free, self._expand = is_free, expand
        self._differences = [None if callable(curve.jac) else differences() for curve in curves]
        self.uses_differences = any(self._differences)
        shapes = [self._call(curve, x0).shape for curve in self._curves]
        self.counts = [int(np.prod(shape)) for shape in shapes]
        limits = [
            [np.broadcast_to(side, shape).ravel() for side, _ in fit_limits(curve, shape, None)]
            for curve, shape in zip(curves, shapes)
        ]
        self._limits = [np.concatenate(sides).astype(float) for sides in zip(*limits)]

    def values(self, x: np.ndarray) -> Curves:
        """With zeros for the Jacobian."""
        values = np.concatenate([self._call(curve, x).ravel() for curve in self._curves])
        if values.size != sum(self.counts):
            raise ValueError(
                "A `fun` in `constraints` changed the number of values that it returns."
            )
        parts: list[Any] = [values, np.zeros((values.size, x.size)), *self._limits]
        return Curves(*parts)

    def with_jacobian(self, x: np.ndarray, curves: Any) -> Curves:
        blocks, parts = [], np.split(curves.values, np.cumsum(self.counts)[:-1])
        for curve, differences, values in zip(self._curves, self._differences, parts):
            if differences is not None:
                rows = lambda x, curve=curve: self._call(curve, x).ravel()
                blocks.append(differences.jacobian(rows, x, values))
                continue
            block = curve.jac(self._expand(x), *curve.args or ())
            block = np.asarray(block.toarray() if hasattr(block, "toarray") else block, float)
            shape = values.size, self._is_free.size
            if block.size != np.prod(shape) or (min(shape) > 1 and block.shape != shape):
                raise ValueError(
                    f"The `jac` of `{curve.label}` must have shape {shape}, got {block.shape}."
                )
            blocks.append(block.reshape(shape)[:, self._is_free])
        return curves._replace(jacobian=np.concatenate(blocks))

    def _call(self, curve: Curve, x: np.ndarray) -> np.ndarray:
        output = curve.fun(self._expand(x), *curve.args or ())
        values = np.asarray(output)
        if values.dtype.kind not in "iuf":
            raise TypeError(
                f"The `fun` of `{curve.label}` must return real numbers, got {output!r}."
            )
        return values.astype(float)
