"""An objective in SciPy's conventions, with finite differences where it has no gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lbfgs_jax._interop.differences import Differences


class NumpyObjective:
    """Calls `fun` and `jac` on float64 copies of x, checks what they return, and counts."""

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Any,
        args: tuple[Any, ...],
        lower: np.ndarray,
        upper: np.ndarray,
        absolute_step: Any = None,
        relative_step: Any = None,
        most_calls: float | None = None,
    ) -> None:
        self._fun, self._jac, self._args = fun, jac, args
        self._differences = Differences(lower, upper, absolute_step, relative_step)
        self._most_calls = np.inf if most_calls is None else most_calls
        self.uses_differences = not (callable(jac) or jac is True)
        self.calls_per_point = 1 + 2 * int(np.sum(lower < upper)) * self.uses_differences
        self.calls = 0

    @property
    def points_left(self) -> float:
        """How many more values with their gradients the budget of calls allows."""
        return float(np.floor((self._most_calls - self.calls) / self.calls_per_point))

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value, in float32 if `fun` has no more digits than that, and the gradient."""
        output = self._call(x)
        if self._jac is True:
            output, grad = output
        value = _read_value(output)
        if not np.isfinite(value):
            return value, np.full_like(x, np.nan)
        if self.uses_differences:
            spare = min(max(self._most_calls - self.calls - self.calls_per_point + 1, 0), 2**31)
            grad = self._differences(lambda x: float(_read_value(self._call(x))), x, value, spare)
            is_coarse = self._differences.is_coarse and grad.any() and np.float32(value) == value
            return value.astype(np.float32) if is_coarse else value, grad
        if callable(self._jac):
            grad = self._jac(x.copy(), *self._args)
        grad = np.array(grad, np.float64)
        if grad.size != x.size:
            raise ValueError(
                f"`jac` must give {x.size} numbers, like `x0`, got shape {grad.shape}."
            )
        return value, grad.ravel()

    def _call(self, x: np.ndarray) -> Any:
        self.calls += 1
        return self._fun(x.copy(), *self._args)


def _read_value(output: Any) -> np.ndarray:
    if isinstance(output, tuple):
        raise ValueError("`fun` must return a real scalar. For (value, gradient), set `jac=True`.")
    value = np.asarray(output)
    if value.size != 1 or value.dtype.kind not in "biuf":
        raise ValueError(f"`fun` must return a real scalar, got {output!r}.")
    return value.reshape(()).astype(np.float32 if value.dtype == np.float32 else np.float64)
