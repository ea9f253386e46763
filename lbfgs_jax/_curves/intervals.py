"""The profiles of a batch of fits, set up and solved in blocks."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._checks import warn_caller
from lbfgs_jax._constraints.limits import Bounds
from lbfgs_jax._curves.data import BLOCK_BYTES, DataSet
from lbfgs_jax._curves.goal import Model
from lbfgs_jax._curves.parameters import Parameters, unknown_derivative
from lbfgs_jax._curves.profile import Outcome, Profiles, find_limits, find_quantile
from lbfgs_jax._problem.arrays import is_array
from lbfgs_jax._problem.snapshot import is_eager
from lbfgs_jax._result import Result
from lbfgs_jax._tracing import is_traced

_MOST_JOINED = 500  # curves, each of whose own profiles refits all the others
_FRESH = dict(callback=None, progress=False, history=0, covariance=False)


def find_intervals(model: Model, fits: Any, curves: DataSet, level: float) -> list[Any]:
    """Both limits, as trees like `stderr`. The `fits` and the `curves` have one batch axis."""
    xp: Any = np if is_eager((fits, curves)) else jnp
    given, stderr = (fits, curves), fits.stderr
    fits, curves = jax.tree.map(lambda a: _settle(a, xp) if is_array(a) else a, given)
    batch = _Batch(model, fits, curves, xp)
    count, size = batch.x.shape

    # A shared parameter is profiled once, in the name of the first curve.
    is_wanted = ~batch.is_shared | (np.arange(count) == 0)[:, None]
    if batch.is_joint and count > _MOST_JOINED and not batch.is_shared.all():
        warn_caller(
            f"Beyond {_MOST_JOINED} curves, a joint fit has intervals only for its shared "
            "parameters, and NaN for the others. Use their `stderr`."
        )
        is_wanted &= batch.is_shared
    if xp is np:
        is_wanted &= ~batch.is_fixed & (fits.success[:, None] | batch.is_shared)
    rows, columns, sides = np.nonzero(np.stack([is_wanted] * 2, axis=-1))
    limits = xp.where(batch.is_fixed & fits.success[:, None], batch.x, np.nan)
    limits = xp.stack([limits] * 2, axis=-1)

    group_bytes = (count if batch.is_joint else 1) * (curves.curve_bytes + 64 * size * size)
    width = min(max(BLOCK_BYTES // group_bytes, 1), len(rows)) if xp is np else len(rows)
    for first in range(0, len(rows), max(width, 1)):
        block = np.minimum(np.arange(first, first + width), len(rows) - 1)
        index = rows[block], columns[block], sides[block]
        with np.errstate(all="ignore"):
            found = batch.profile(*index, level)
        if xp is np:
            limits[index] = found
        else:
            limits = limits.at[index].set(found)
    limits = xp.where(batch.is_shared[:, None], limits[:1], limits)
    if xp is jnp:
        limits = unknown_derivative(limits, stderr)
    split, tree = batch.parameters.split, batch.parameters.layout.tree
    return [tree.unflatten(split(limits[..., side])) for side in (0, 1)]


def _settle(array: Any, xp: Any) -> Any:
    """Without a derivative. What is known stays so, as `fixed` must to spare its variables."""
    is_known = xp is np or not is_traced(array)
    return np.asarray(array) if is_known else jax.lax.stop_gradient(array)


class _Batch:
    def __init__(self, model: Model, fits: Any, curves: DataSet, xp: Any) -> None:
        self.model, self.fits, self.curves, self.xp = model, fits, curves, xp
        self.parameters = parameters = Parameters.of(fits.x, fits.grad)
        layout, options = parameters.layout, curves.inputs.options
        if any(dtype.kind == "c" for dtype in layout.dtypes):
            raise TypeError("`intervals` need real parameters: split complex ones in two.")
        flatten = functools.partial(parameters.flatten, count=curves.size, xp=xp)
        everywhere = lambda value: [value] * len(layout.shapes)
        self.x, self.grad, self.stderr = map(
            flatten, (parameters.variables, fits.grad, fits.stderr)
        )
        bounds = options.get("bounds", Bounds(everywhere(-np.inf), everywhere(np.inf)))
        self.box = xp.stack([flatten(bounds.lower), flatten(bounds.upper)], axis=-1)
        self.is_fixed = flatten(options.get("fixed", everywhere(False))) > 0
        self.is_shared = np.repeat([model.is_shared[at] for at in parameters.places], layout.sizes)
        self.is_joint = bool(self.is_shared.any())

    def profile(
        self, rows: np.ndarray, columns: np.ndarray, sides: np.ndarray, level: float
    ) -> Any:
        """The limit for each curve, variable and side."""
        xp, fits, (count, size) = self.xp, self.fits, self.x.shape
        groups = np.tile(np.arange(count), (len(rows), 1)) if self.is_joint else rows[:, None]
        is_shared, is_member = self.is_shared[columns], xp.asarray(fits.success)[groups]
        is_moved = (groups == rows[:, None]) | is_shared[:, None]
        is_pinned = is_moved[:, :, None] & (np.arange(size) == columns[:, None, None])
        rows = xp.where(is_shared, xp.argmax(fits.success), rows)
        over_members = lambda terms: xp.sum(xp.where(is_member, terms, 0), axis=1)
        of_pinned = lambda terms: over_members(xp.sum(xp.where(is_pinned, terms, 0), axis=2))

        values, freedom = xp.asarray(fits.fun)[groups], over_members(xp.asarray(fits.dof)[groups])
        quantile = find_quantile(level, None if self.model.is_absolute else freedom, xp)
        variance = xp.where(freedom > 0, 2 * over_members(values) / freedom, np.inf)
        rise = quantile**2 * (xp.ones_like(variance) if self.model.is_absolute else variance) / 2
        centre, stderr, sign = self.x[rows, columns], self.stderr[rows, columns], 2 * sides - 1
        # A variable on its bound has no error, but a slope.
        first = xp.where(stderr > 0, quantile * stderr, rise / abs(of_pinned(self.grad[groups])))
        first = xp.where(first < np.inf, first, xp.where(centre == 0, 1, abs(centre)))
        first = xp.where(self.is_fixed[rows, columns], 0, first)
        first = xp.where(xp.asarray(fits.success)[rows], first, np.nan)
        covariances = xp.asarray(fits.covariance)[groups, columns[:, None]]
        trend = covariances * (sign / stderr**2)[:, None, None]
        # The other curves of a joint fit follow through the shared variables alone.
        own = xp.asarray(fits.covariance)[rows, columns] * (sign / stderr**2)[:, None]
        trend = xp.where(self.is_shared, own[:, None], xp.where(is_moved[:, :, None], trend, 0))
        trend = xp.where(xp.isfinite(trend), trend, 0)
        edges = xp.where(
            is_pinned, self.box[groups, :, sides[:, None]] * sign[:, None, None], np.inf
        )
        x = xp.where(is_member[:, :, None], self.x[groups], np.nan)
        numbers = trend, centre, sign, sign * xp.min(edges, axis=(1, 2)), rise, first
        profiles = Profiles(x, is_pinned, *(xp.asarray(a).astype(x.dtype) for a in numbers))

        def solve(starts: Any, pins: Any) -> Outcome:
            is_held = is_pinned & (starts == starts)
            box = xp.where(is_held[..., None], pins[:, None, None, None], self.box[groups])
            found = self._solve(groups, starts, box)
            return Outcome(
                x=found.x,
                rise=over_members(found.fun - values),
                slope=-of_pinned(found.multipliers),
                success=xp.all(found.success | ~is_member, axis=1),
            )

        return find_limits(profiles, solve, xp)

    def _solve(self, groups: np.ndarray, starts: Any, box: Any) -> Any:
        """Each field leads with the axes of `groups`. `x` and the multipliers are flat."""
        parameters, rows = (
            self.parameters,
            np.arange(groups.shape[1]) if self.is_joint else groups[:, 0],
        )
        curves, tree = self.curves.take(rows), parameters.layout.tree

        def solve(starts: Any, box: Any) -> Any:
            x0 = parameters.join(parameters.split(starts), lambda array: array[rows])
            bounds = Bounds(*(tree.unflatten(parameters.split(box[..., side])) for side in (0, 1)))
            is_own = list(map(is_array, jax.tree.leaves(x0)))
            changes = _FRESH | {"bounds": bounds, "covariance": self.is_joint}
            found: Result = self.model.solve(x0, is_own, curves, curves.shape, **changes)[0]
            assert found.multipliers is not None
            x = Parameters.of(found.x, found.grad).variables
            return x, jax.tree.leaves(found.multipliers.bounds), found.fun, found.success

        found = jax.vmap(solve)(starts, box) if self.is_joint else solve(starts[:, 0], box[:, 0])
        x, multipliers, fun, success = jax.tree.map(lambda a: _settle(a, self.xp), found)
        flatten = lambda leaves: self.xp.concatenate(
            [leaf.reshape(*groups.shape, -1).astype(starts.dtype) for leaf in leaves], axis=-1
        )
        return _Found(
            flatten(x), flatten(multipliers), *(a.reshape(groups.shape) for a in (fun, success))
        )


class _Found(NamedTuple):
    x: Any
    multipliers: Any
    fun: Any
    success: Any
