"""Gradients by finite differences, with a step for each variable that suits its units."""

from collections.abc import Callable
from typing import Any

import numpy as np

_VISIBLE = 100  # units of the last place, by which a step must change the value
_CURVED = 1e3  # times the second difference of a well-scaled objective, at which a step is too long
_MOST_RETRIES = 8


class Differences:
    """The slope of a parabola through x and two more points, all within the bounds.

    First-order differences would take half the calls, but their error near a minimiser is as
    large as the usual tolerances, and searches then fail. A step that the caller did not set grows
    if rounding hides its effect, and shrinks if its first effect is mostly curvature.
    """

    def __init__(
        self, lower: np.ndarray, upper: np.ndarray, absolute_step: Any, relative_step: Any
    ) -> None:
        self._lower, self._upper = lower, upper
        self._absolute_step = _read_step("eps", absolute_step, lower.shape)
        self._relative_step = _read_step("finite_diff_rel_step", relative_step, lower.shape)
        self.adapts = absolute_step is None and relative_step is None
        self._floors, self._caps = np.ones_like(lower), np.full_like(lower, np.inf)  # on the sizes
        self._was_seen = np.zeros(lower.shape, bool)
        self._gradients = 0
        self.least_calls = 2 * int(np.sum(lower < upper))  # for a gradient
        # Whether every value so far fits in float32, as those of a model in float32 do.
        self.is_coarse = True

    def __call__(
        self, fun: Callable[[np.ndarray], float], x: np.ndarray, value: np.ndarray, spare: float
    ) -> np.ndarray:
        """The gradient. Beyond two calls for each variable, it makes at most `spare`."""
        self._begin(x)
        grad = np.zeros_like(x)
        for i in np.flatnonzero(self._lower < self._upper).tolist():
            most = int(min(_MOST_RETRIES, spare // 2)) if self.adapts else 0
            grad[i], retries = self._slope(fun, x, i, value, most)
            spare -= 2 * retries
        return grad

    def jacobian(self, fun: Any, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Of a vector. Its values may be zero, so they cannot tell that a step is too long."""
        self._begin(x)
        columns = np.zeros((x.size, values.size))
        for i in np.flatnonzero(self._lower < self._upper).tolist():
            while True:
                size = max(abs(x[i]), self._floors[i])
                changes = {
                    float(moved[i] - x[i]): fun(moved) - values
                    for moved in self._probes(x, i, values.dtype, size)
                }
                least = _VISIBLE**3 * np.finfo(float).eps * np.abs(values)
                if size >= 1 or any(np.any(np.abs(a) > least) for a in changes.values()):
                    break
                self._floors[i] = min(100 * size, 1)
            slopes = {offset: change / offset for offset, change in changes.items()}
            columns[i] = _slope_at_zero(
                {h: s for h, s in slopes.items() if np.isfinite(s).all()} or slopes
            )
        return columns.T

    def _begin(self, x: np.ndarray) -> None:
        if self._gradients == 0 and self.adapts:
            self._floors = np.where(x == 0, 1, np.minimum(np.abs(x), 1))
        self._gradients += 1

    def _slope(
        self, fun: Any, x: np.ndarray, i: int, value: np.ndarray, most_retries: int
    ) -> tuple[float, int]:
        first_size = size = min(max(abs(x[i]), self._floors[i]), self._caps[i])
        changes, retries = self._changes(fun, x, i, value, size), 0
        # A variable without any effect is searched for one less and less often.
        searches = self._was_seen[i] or self._gradients.bit_count() == 1
        while retries < most_retries:
            factor = self._correction(changes, float(value), may_shrink=not self._was_seen[i])
            turns_back = (factor - 1) * (size - first_size) < 0
            if factor == 1 or turns_back or not (searches or any(changes.values())):
                break
            others, retries = self._changes(fun, x, i, value, size * factor), retries + 1
            is_worse = factor > 1 and not np.isfinite(list(others.values())).all()
            if is_worse or not others or others.keys() == changes.keys() != set():
                break
            changes, size = others, size * factor
        if any(changes.values()):
            self._was_seen[i] = True
            if size > first_size:
                self._floors[i], self._caps[i] = size, np.inf
            elif size < first_size:
                self._floors[i], self._caps[i] = size, size if size < abs(x[i]) else np.inf
        slopes = {offset: change / offset for offset, change in changes.items()}
        return _slope_at_zero(
            {h: s for h, s in slopes.items() if np.isfinite(s)} or slopes
        ), retries

    def _changes(
        self, fun: Any, x: np.ndarray, i: int, value: np.ndarray, size: float
    ) -> dict[float, float]:
        """The change of the value at each offset."""
        changes = {}
        for moved in self._probes(x, i, value.dtype, size):
            offset, found = float(moved[i] - x[i]), fun(moved)  # `fun` may write to its argument
            self.is_coarse &= _fits_float32(found)
            changes[offset] = found - float(value)
        return changes

    def _probes(self, x: np.ndarray, i: int, dtype: np.dtype, size: float) -> list[np.ndarray]:
        """Two points, which rounding can merge."""
        if self._absolute_step is not None:
            step = self._absolute_step[i]
        elif self._relative_step is not None:
            step = self._relative_step[i] * size
        else:  # this balances rounding against the error of the parabola
            step = float(np.finfo(dtype).eps) ** (1 / 3) * size
        below, above = x[i] - self._lower[i], self._upper[i] - x[i]
        inward = min(step, max(below, above) / 2) * (-1 if above < below else 1)
        offsets = [step, -step] if min(below, above) >= step else [inward, 2 * inward]
        ends = np.clip(x[i] + np.array(offsets), self._lower[i], self._upper[i])
        return [np.where(np.arange(x.size) == i, end, x) for end in ends if end != x[i]]

    def _correction(self, changes: dict[float, float], value: float, may_shrink: bool) -> float:
        """The factor for a better step, or 1."""
        eps = float(np.finfo(np.float32 if self.is_coarse else np.float64).eps)
        largest = max(map(abs, changes.values()), default=0.0)
        if not np.isfinite(list(changes.values())).all():
            return 1e-2 if may_shrink else 1
        if largest <= _VISIBLE * eps * abs(value):
            return 10 if largest else 100
        if may_shrink and len(changes) == 2:
            (near, near_change), (far, far_change) = changes.items()
            second = abs(near * (far_change / far - near_change / near))
            if second > max(_CURVED * eps ** (2 / 3) * abs(value), 1e-3 * largest):
                return 1 / 30
        return 1


def _fits_float32(value: float) -> bool:
    with np.errstate(over="ignore"):
        return not np.isfinite(value) or float(np.float32(value)) == value


def _slope_at_zero(slopes: dict[float, Any]) -> Any:
    if len(slopes) < 2:
        return sum(slopes.values())
    (near, near_slope), (far, far_slope) = slopes.items()
    return (far * near_slope - near * far_slope) / (far - near)


def _read_step(name: str, step: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    if step is None:
        return None
    step = np.asarray(step, np.float64)
    if step.shape not in ((), shape) or not np.all((step > 0) & np.isfinite(step)):
        raise ValueError(f"`{name}` must be a positive number, or one for each variable.")
    return np.broadcast_to(step, shape)
