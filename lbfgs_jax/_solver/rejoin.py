"""A result over the solver's variables, as one over the caller's."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from lbfgs_jax._problem.carried import Carried
from lbfgs_jax._result import Result
from lbfgs_jax._tracing import with_standard_promotion


def rejoin(result: Result, carried: Carried | None, order: Any = None) -> Result:
    """`order` is that of the caller's rows among the solver's."""
    if order is not None and result.multipliers is not None:
        multipliers = result.multipliers._replace(rows=result.multipliers.rows[..., order])
        result = dataclasses.replace(result, multipliers=multipliers)
    return result if carried is None else with_standard_promotion(_rejoin)(result, carried)


def find_absent(carried: Carried) -> np.ndarray:
    """For each entry of the caller's flattened `x`, whether the solver is without it."""
    copies = [2 if dtype.kind == "c" else 1 for dtype in carried.whole.dtypes]
    return np.concatenate(
        [np.tile(row[0].is_fixed, n) for row, n in zip(carried.variables, copies)]
    )


def _rejoin(result: Result, carried: Carried) -> Result:
    lead = np.shape(result.status)
    fields = {"x": carried.join(result.x, lead), "grad": carried.spread(result.grad, lead)}
    if result.multipliers is not None:
        on_bounds = carried.spread(result.multipliers.bounds, lead)
        fields["multipliers"] = result.multipliers._replace(bounds=on_bounds)
    if result.covariance is not None:
        of_fixed = jnp.where(result.success, 0, jnp.nan).astype(result.covariance.dtype)
        fields["stderr"] = carried.spread(result.stderr, lead, of_fixed)
        fields["covariance"] = _spread_matrix(result.covariance, carried, of_fixed)
    return dataclasses.replace(result, **fields)


def _spread_matrix(matrix: Any, carried: Carried, of_fixed: Any) -> Any:
    copies = [2 if dtype.kind == "c" else 1 for dtype in carried.whole.dtypes]
    parts, lead = list(carried.variables), of_fixed.shape
    is_fixed = []
    for (part, _, mask), count in zip(parts, copies):
        entries = part.is_fixed
        own = entries.reshape(part.shape) if mask is None else mask
        is_fixed += [jnp.broadcast_to(own, lead + part.shape).reshape(*lead, entries.size)] * count
    fixed, ranks = (
        jnp.concatenate(is_fixed, axis=-1),
        np.maximum(np.cumsum(~find_absent(carried)) - 1, 0),
    )
    either = fixed[..., :, None] | fixed[..., None, :]
    return jnp.where(either, of_fixed[..., None, None], matrix[..., ranks[:, None], ranks])
