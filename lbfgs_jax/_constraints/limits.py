"""Reading `bounds=` and `constraints=` in every spelling."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._checks import warn_caller
from lbfgs_jax._constraints.nonlinear import is_nonlinear, list_constraints
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._problem.arrays import is_array, is_table, read_array
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._problem.per_leaf import as_real, fit_shape, is_scalar, per_leaf
from lbfgs_jax._tracing import is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Bounds:
    """`lower <= x <= upper`.

    Each side is None, a scalar, an array, or a pytree that is a prefix of `x0`; a dictionary
    may leave keys out. In a batch, limits broadcast against the batch by NumPy's rules.
    """

    lower: Any = None
    upper: Any = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LinearConstraint:
    """`lower <= A @ x <= upper` over the flattened `x`. Equal limits make an equality.

    `A` is `(p, n)`, or `(batch, p, n)` in a batch. A limit of None is no limit.
    """

    A: Any
    lower: Any = None
    upper: Any = None


class Limits(NamedTuple):
    """Checked constraints, not yet broadcast, so that shared limits stay small in a batch."""

    bounds: tuple[tuple[Any, Any], ...]  # (lower, upper) per leaf of x; empty without bounds
    blocks: tuple[tuple[Any, Any, Any], ...]  # (A, lower, upper) per linear constraint

    def batched(self, layout: Layout) -> "Limits":
        """The same structure, with True for each array that has a batch axis."""
        return Limits(
            tuple(
                (lower.ndim > len(shape), upper.ndim > len(shape))
                for (lower, upper), shape in zip(self.bounds, layout.shapes)
            ),
            tuple((A.ndim > 2, lower.ndim > 1, upper.ndim > 1) for A, lower, upper in self.blocks),
        )

    def region(self, layout: Layout) -> FeasibleSet:
        """The region of one problem."""

        def join(parts: Any, shapes: Any) -> jax.Array:
            spread = (jnp.broadcast_to(part, shape).ravel() for part, shape in zip(parts, shapes))
            return jnp.concatenate([part.astype(layout.dtype) for part in spread])

        box: list[Any] = [join(side, layout.shapes) for side in zip(*self.bounds)] or [None, None]
        if not self.blocks:
            return FeasibleSet(*box)
        matrices, *sides = zip(*self.blocks)
        heights = [A.shape[:1] for A in matrices]
        row_lower, row_upper = (join(side, heights) for side in sides)
        return FeasibleSet(box[0], box[1], jnp.concatenate(matrices), row_lower, row_upper)


def read_limits(bounds: Any, constraints: Any, layout: Layout, batch: int | None = None) -> Limits:
    """Check the linear constraints of one problem, or of a batch of `batch` problems."""
    constraints = [item for item in list_constraints(constraints) if not is_nonlinear(item)]
    if (bounds is not None or constraints) and any(d.kind == "c" for d in layout.dtypes):
        raise TypeError("`bounds` and `constraints` need a real `x0`: split complex leaves in two.")
    blocks = (_read_block(constraint, layout, batch) for constraint in constraints)
    return Limits(
        () if bounds is None else _read_bounds(bounds, layout, batch),
        tuple(block for block in blocks if block[0].shape[-2]),
    )


def count_rows(constraints: Any) -> list[int]:
    """Of each linear constraint."""
    linear = (item for item in list_constraints(constraints) if not is_nonlinear(item))
    return [(1, 1, *np.shape(getattr(item, "A", ())))[-2] for item in linear]


def _read_bounds(bounds: Any, layout: Layout, batch: int | None) -> tuple[tuple[Any, Any], ...]:
    lower, upper = split_sides(bounds)
    lowers = per_leaf(lower, -np.inf, layout, batch, "bounds")
    uppers = per_leaf(upper, np.inf, layout, batch, "bounds")
    for pair in zip(lowers, uppers):
        _check_order(*pair, "bounds")
    return tuple(map(_round_inward, lowers, uppers, layout.dtypes))


def split_sides(bounds: Any) -> tuple[Any, Any]:
    if isinstance(bounds, Bounds):
        return bounds.lower, bounds.upper
    if isinstance(bounds, Mapping):
        pairs = {key: (None, None) if b is None else split_sides(b) for key, b in bounds.items()}
        lower, upper = ({key: pair[side] for key, pair in pairs.items()} for side in (0, 1))
        return lower, upper
    if hasattr(bounds, "lb") and hasattr(bounds, "ub") and not hasattr(bounds, "A"):
        # SciPy stores a scalar limit as an array of one entry.
        lower, upper = (np.squeeze(s) if np.size(s) == 1 else s for s in (bounds.lb, bounds.ub))
        return lower, upper
    if is_table(bounds):
        bounds = read_array(bounds, "bounds")
    if not (isinstance(bounds, list | tuple) or (is_array(bounds) and bounds.ndim)):
        raise TypeError(
            "`bounds` must be `Bounds(lower, upper)`, a tuple (lower, upper), or a list or "
            f"dictionary of (min, max) tuples, got {type(bounds).__name__}."
        )
    items = list(bounds)
    are_pairs = bool(items) and all(map(_has_two_entries, items))
    if len(items) == 2 and not all(type(item) is tuple for item in items):
        if are_pairs and (not isinstance(bounds, tuple) or tuple in map(type, items)):
            raise ValueError(
                "`bounds` of shape 2 x 2 reads both as (lower, upper) and as two (min, max) "
                "pairs. Write `Bounds(lower, upper)`."
            )
        return items[0], items[1]
    if not are_pairs:
        raise ValueError(
            "Each entry of `bounds` must be a (min, max) pair. For whole arrays or pytrees of "
            "limits, write `Bounds(lower, upper)`."
        )
    if len(items) == 2 and isinstance(bounds, tuple):
        _check_reading(*items)
    return [item[0] for item in items], [item[1] for item in items]


def _check_reading(first: Any, second: Any) -> None:
    """Two tuples are (min, max) pairs, but SciPy's `curve_fit` takes them for (lower, upper)."""
    if not all(is_scalar(limit) and _is_known(limit) for limit in (*first, *second)):
        return
    (a, b), (c, d) = first, second
    box = lambda *sides: np.array(
        [as_real(s, m, "bounds") for s, m in zip(sides, (-np.inf, np.inf))]
    )
    pairs, sides = box((a, c), (b, d)), box(first, second)
    if np.all(sides[0] < sides[1]) and not np.array_equal(pairs, sides):
        advice = (
            f"`bounds` is read as a (min, max) pair for each variable. To say so, write the list "
            f"`{[first, second]}`. For (lower, upper), as in `curve_fit`, write "
            f"`Bounds({list(first)}, {list(second)})`."
        )
        if np.any(pairs[0] > pairs[1]):
            raise ValueError(f"`bounds` has a lower limit above its upper limit. {advice}")
        warn_caller(advice)


def _has_two_entries(item: Any) -> bool:
    return item.shape == (2,) if is_array(item) else type(item) in (list, tuple) and len(item) == 2


def _is_known(*arrays: Any) -> bool:
    return not is_traced(arrays) and all(getattr(a, "is_fully_addressable", True) for a in arrays)


def _check_order(lower: Any, upper: Any, name: str) -> None:
    if any(np.isnan(np.asarray(side)).any() for side in (lower, upper) if _is_known(side)):
        raise ValueError(f"`{name}` has a NaN limit. Use None or infinity for no limit.")
    if _is_known(lower, upper) and (crossed := np.asarray(lower) > np.asarray(upper)).any():
        place = f" at index {np.argwhere(crossed)[0].tolist()}" if crossed.ndim else ""
        raise ValueError(f"`{name}` has a lower limit above its upper limit{place}.")


def _round_inward(lower: Any, upper: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """Cast to `dtype` without letting in a point that the given limits keep out."""
    if all(side.dtype.itemsize <= dtype.itemsize for side in (lower, upper)):
        return _cast(lower, dtype), _cast(upper, dtype)
    info = jnp.finfo(dtype)

    def cast(side: Any, inward: float) -> tuple[Any, Any]:
        xp: Any = np if _is_known(side) else jnp
        frozen: Any = np.asarray if xp is np else jax.lax.stop_gradient
        with np.errstate(over="ignore", invalid="ignore"):
            nearest = xp.asarray(side).astype(dtype)
            if xp is jnp and jnp.issubdtype(side.dtype, jnp.floating):
                # On a GPU, XLA drops a cast that is undone, as the comparison would undo this one.
                value = jax.lax.reduce_precision(frozen(side), info.nexp, info.nmant).astype(dtype)
            else:
                value = frozen(nearest)
            outside = inward * value < inward * frozen(side)
            gap = xp.abs(xp.nextafter(value, xp.asarray(inward * np.inf, dtype)) - value)
            shift = xp.where(outside & xp.isfinite(value), inward * xp.maximum(gap, info.tiny), 0)
        return nearest, nearest + shift.astype(dtype)

    (near_lower, lower), (near_upper, upper) = cast(lower, 1.0), cast(upper, -1.0)
    if _is_known(lower, upper) and not np.any(lower > upper):
        return lower, upper
    # Where `dtype` has no number between the limits, the nearest one is the best there is.
    where: Any = np.where if _is_known(lower, upper) else jnp.where
    return where(lower > upper, near_lower, lower), where(lower > upper, near_upper, upper)


def _read_block(constraint: Any, layout: Layout, batch: int | None) -> tuple[Any, Any, Any]:
    if isinstance(constraint, LinearConstraint):
        A, lower, upper = constraint.A, constraint.lower, constraint.upper
    elif all(hasattr(constraint, name) for name in ("A", "lb", "ub")):
        A, lower, upper = constraint.A, constraint.lb, constraint.ub
    else:
        raise TypeError(
            "`constraints` must be a `LinearConstraint`, a `NonlinearConstraint`, one of SciPy's, "
            f"or a list of them, got {type(constraint).__name__}."
        )
    A = as_real(A.toarray() if hasattr(A, "toarray") else A, np.nan, "constraints")
    A = A[None] if A.ndim == 1 else A
    if A.ndim == 3 and batch is not None and A.shape[0] == 1 != batch:
        A = A[0]
    if A.shape[-1:] != (layout.size,) or A.shape[:-2] not in ((), (batch,)):
        wanted = f"(p, {layout.size})"
        wanted += "" if batch is None else f" or ({batch}, p, {layout.size})"
        raise ValueError(f"`A` in `constraints` must have shape {wanted}, got {A.shape}.")
    if _is_known(A) and not np.isfinite(np.asarray(A)).all():
        raise ValueError("`A` in `constraints` has a NaN or infinite entry.")
    lower, upper = (
        fit_shape(as_real(side, missing, "constraints"), A.shape[-2:-1], batch, "constraints")
        for side, missing in ((lower, -np.inf), (upper, np.inf))
    )
    _check_order(lower, upper, "constraints")
    return _cast(A, layout.dtype), lower.astype(layout.dtype), upper.astype(layout.dtype)


def _cast(array: Any, dtype: np.dtype) -> Any:
    """No copy of a host array that JAX narrows to `dtype` by itself, a window at a time."""
    is_on_host = isinstance(array, np.ndarray)
    is_ready = is_on_host and jax.dtypes.canonicalize_dtype(array.dtype) == dtype
    return array if is_ready else array.astype(dtype)
