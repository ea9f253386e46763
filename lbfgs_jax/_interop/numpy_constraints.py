"""Nonlinear constraints in SciPy's conventions, with finite differences for want of a `jac`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lbfgs_jax._constraints.nonlinear import ConstraintSpec, fit_limits
from lbfgs_jax._interop.differences import Differences
from lbfgs_jax._problem.evaluation import ConstraintValues


class NumpyConstraints:
    """`expand` gives the caller's x for the solver's, which has the entries that are `is_free`."""

    def __init__(
        self,
        specs: list[ConstraintSpec],
        args: tuple[Any, ...],
        x0: np.ndarray,
        is_free: np.ndarray,
        expand: Callable[[np.ndarray], np.ndarray],
        differences: Callable[[], Differences],
    ) -> None:
        self._specs = [c._replace(args=args) if c.args is None else c for c in specs]
        self._is_free, self._expand = is_free, expand
        self._differences = [None if callable(spec.jac) else differences() for spec in specs]
        self.uses_differences = any(self._differences)
        shapes = [self._call(spec, x0).shape for spec in self._specs]
        self.counts = [int(np.prod(shape)) for shape in shapes]
        limits = [
            [np.broadcast_to(side, shape).ravel() for side, _ in fit_limits(spec, shape, None)]
            for spec, shape in zip(specs, shapes)
        ]
        self._limits = [np.concatenate(sides).astype(float) for sides in zip(*limits)]

    def values(self, x: np.ndarray) -> ConstraintValues:
        """With zeros for the Jacobian."""
        values = np.concatenate([self._call(spec, x).ravel() for spec in self._specs])
        if values.size != sum(self.counts):
            raise ValueError(
                "A `fun` in `constraints` changed the number of values that it returns."
            )
        parts: list[Any] = [values, np.zeros((values.size, x.size)), *self._limits]
        return ConstraintValues(*parts)

    def with_jacobian(self, x: np.ndarray, known: Any) -> ConstraintValues:
        blocks, parts = [], np.split(known.values, np.cumsum(self.counts)[:-1])
        for spec, differences, values in zip(self._specs, self._differences, parts):
            if differences is not None:
                rows = lambda x, spec=spec: self._call(spec, x).ravel()
                blocks.append(differences.jacobian(rows, x, values))
                continue
            block = spec.jac(self._expand(x), *spec.args or ())
            block = np.asarray(block.toarray() if hasattr(block, "toarray") else block, float)
            shape = values.size, self._is_free.size
            if block.size != np.prod(shape) or (min(shape) > 1 and block.shape != shape):
                raise ValueError(
                    f"The `jac` of `{spec.label}` must have shape {shape}, got {block.shape}."
                )
            blocks.append(block.reshape(shape)[:, self._is_free])
        return known._replace(jacobian=np.concatenate(blocks))

    def _call(self, spec: ConstraintSpec, x: np.ndarray) -> np.ndarray:
        output = spec.fun(self._expand(x), *spec.args or ())
        values = np.asarray(output)
        if values.dtype.kind not in "iuf":
            raise TypeError(
                f"The `fun` of `{spec.label}` must return real numbers, got {output!r}."
            )
        return values.astype(float)
