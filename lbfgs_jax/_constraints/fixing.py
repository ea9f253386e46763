"""Limits on all variables, as limits on those that are not fixed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._constraints.limits import Limits
from lbfgs_jax._constraints.slacks import rounding_level
from lbfgs_jax._problem.carried import Carried, Kind, flat_entries
from lbfgs_jax._tracing import is_traced, with_standard_promotion


def restrict(limits: Limits, carried: Carried, dtype: np.dtype) -> Limits:
    """`dtype` is the solver's."""
    if not limits.bounds and not limits.blocks:
        return limits
    return with_standard_promotion(_restrict)(limits, carried, dtype)


def _restrict(limits: Limits, carried: Carried, dtype: np.dtype) -> Limits:
    bounds = _restrict_bounds(limits.bounds, carried) if limits.bounds else ()
    blocks = tuple(_restrict_rows(*block, carried, dtype) for block in limits.blocks)
    return limits._replace(bounds=bounds, blocks=blocks)


def _fixed_entries(carried: Carried) -> list[tuple[Any, Any]]:
    """For each leaf, flat: which entries are fixed, and their values."""
    entries = []
    for part, value, mask in carried.variables:
        if value is None:
            value = part.static if part.kind is Kind.FIXED else 0.0
        is_fixed = part.is_fixed if mask is None else flat_entries(mask, part.shape)
        entries.append((is_fixed, flat_entries(value, part.shape)))
    return entries


def _restrict_bounds(bounds: Any, carried: Carried) -> tuple[tuple[Any, Any], ...]:
    is_outside: Any = np.False_
    for shape, sides, (is_fixed, value) in zip(
        carried.whole.shapes, bounds, _fixed_entries(carried)
    ):
        if is_traced(is_fixed) or is_fixed.any():
            lower, upper = (flat_entries(side, shape) for side in sides)
            # A limit was rounded inward, and a value that was on it to the nearest.
            slack = jnp.finfo(lower.dtype).eps * abs(value)
            is_outside |= (is_fixed & ((value + slack < lower) | (value - slack > upper))).any(-1)
    if not is_traced(is_outside) and not is_outside.ndim and is_outside:
        raise ValueError("A variable in `fixed` lies outside its `bounds`.")

    moving = [(part, mask) for part, _, mask in carried.variables if part.moves]
    lowers, uppers = (carried.pick(side) for side in zip(*bounds))
    for place, (_, mask) in enumerate(moving):
        if mask is not None:
            lowers[place], uppers[place] = (jnp.where(mask, 0, a[place]) for a in (lowers, uppers))
    if is_traced(is_outside) or is_outside.any():  # such a problem ends as INFEASIBLE
        place = next(at for at, (part, _) in enumerate(moving) if np.prod(part.shape))
        part = moving[place][0]
        axes = 1 if part.kind is Kind.PICKED else len(part.shape)
        is_outside = is_outside.reshape(is_outside.shape + (1,) * axes)
        lowers[place] = jnp.where(is_outside, jnp.inf, lowers[place])
    return tuple(zip(lowers, uppers))


def _restrict_rows(A: Any, lower: Any, upper: Any, carried: Carried, dtype: np.dtype) -> Any:
    columns, taken, sizes = [], jnp.zeros((), dtype), jnp.zeros((), dtype)
    rows = zip(carried.variables, carried.whole.split(A), _fixed_entries(carried))
    for (part, _, mask), block, (is_fixed, value) in rows:
        if part.kind is not Kind.FREE:
            terms = (block * jnp.where(is_fixed, value, 0)[..., None, :]).astype(dtype)
            taken, sizes = taken + terms.sum(-1), sizes + jnp.abs(terms).sum(-1)
        if mask is not None:
            block = jnp.where(is_fixed[..., None, :], 0, block)
        columns.append(block[..., np.flatnonzero(~part.is_fixed)].astype(dtype))

    def shift(limit: Any) -> Any:
        """A row that the fixed variables meet by themselves must not be lost to rounding."""
        left = (limit - taken).astype(dtype)
        is_met = jnp.abs(left) <= rounding_level(left) * sizes
        return left - jax.lax.stop_gradient(jnp.where(is_met, left, 0))

    lead = np.broadcast_shapes(*(block.shape[:-1] for block in columns))
    columns = [jnp.broadcast_to(block, (*lead, block.shape[-1])) for block in columns]
    return jnp.concatenate(columns, axis=-1), shift(lower), shift(upper)
