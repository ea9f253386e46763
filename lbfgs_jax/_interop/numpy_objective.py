"""An objective in SciPy's conventions, with finite differences where it has no gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lbfgs_jax._interop.differences import Differences


class NumpyObjective:
    """Calls `fun` and `jac` on float64 copies of x, checks what they return, and counts.

    `expand` gives the caller's x for the solver's, which holds the entries that are `is_free`.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Any,
        args: tuple[Any, ...],
        is_free: np.ndarray,
        expand: Callable[[np.ndarray], np.ndarray],
        differences: Differences,
        most_calls: float | None = None,
    ) -> None:
        self._fun, self._jac, self._args = fun, jac, args
        self._is_free, self._expand, self._differences = is_free, expand, differences
        self._most_calls = np.inf if most_calls is None else most_calls
        self._last_gradient: Any = None  # where `fun` returns it
        self.uses_differences = not (callable(jac) or jac is True)
        self.calls_per_point = 1 + differences.least_calls * self.uses_differences
        self.calls = self.gradients = 0

    @property
    def points_left(self) -> float:
        """How many more values with their gradients the budget of calls allows."""
        return float(np.floor((self._most_calls - self.calls) / self.calls_per_point))

    def hold_steps(self) -> None:
        """From now on each gradient takes the same calls, and has the same error."""
        self._differences.adapts = False

    def value(self, x: np.ndarray) -> np.ndarray:
        self.calls += 1
        output = self._fun(self._expand(x), *self._args)
        if self._jac is True:
            output, self._last_gradient = output
        return _read_value(output)

    def gradient(self, x: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At the last point: its value, in float32 if it has no more digits, and its gradient."""
        if not np.isfinite(value):
            return value, np.full_like(x, np.nan)
        self.gradients += 1
        if self.uses_differences:
            spare = min(max(self._most_calls - self.calls - self.calls_per_point + 1, 0), 2**31)
            grad = self._differences(lambda x: float(self.value(x)), x, value, spare)
            is_coarse = self._differences.is_coarse and grad.any() and np.float32(value) == value
            return value.astype(np.float32) if is_coarse else value, grad
        is_own = callable(self._jac)
        grad = np.array(
            self._jac(self._expand(x), *self._args) if is_own else self._last_gradient, float
        )
        if grad.size != self._is_free.size:
            raise ValueError(
                f"`jac` must give {self._is_free.size} numbers, like `x0`, got shape {grad.shape}."
            )
        return value, grad.ravel()[self._is_free]


def _read_value(output: Any) -> np.ndarray:
    if isinstance(output, tuple):
        raise ValueError("`fun` must return a real scalar. For (value, gradient), set `jac=True`.")
    value = np.asarray(output)
    if value.size != 1 or value.dtype.kind not in "biuf":
        raise ValueError(f"`fun` must return a real scalar, got {output!r}.")
    return value.reshape(()).astype(np.float32 if value.dtype == np.float32 else np.float64)
