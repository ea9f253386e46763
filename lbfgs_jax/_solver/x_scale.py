"""Reading `x_scale=`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lbfgs_jax._problem.carried import Carried
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._problem.per_leaf import per_leaf
from lbfgs_jax._tracing import is_traced


def read_x_scale(
    x_scale: Any, layout: Layout, batch: int | None, carried: Carried | None
) -> list[Any] | None:
    """An array for each leaf of x. It is spelled, and broadcast in a batch, as a bound is."""
    if x_scale is None:
        return None

    def read(missing: float) -> list[Any]:
        leaves = per_leaf(x_scale, missing, carried.whole if carried else layout, batch, "x_scale")
        with np.errstate(over="ignore"):
            return [a.astype(layout.dtype) for a in (carried.pick(leaves) if carried else leaves)]

    for leaf in read(missing=1.0):
        if not is_traced(leaf) and not bool(_is_usable(leaf).all()):
            raise ValueError(
                f"`x_scale` must be positive and finite in {layout.dtype}, got {leaf}."
            )
    return [lax.stop_gradient(leaf) if is_traced(leaf) else leaf for leaf in read(missing=0.0)]


def batched_x_scale(leaves: list[Any] | None, layout: Layout) -> list[bool]:
    return [leaf.ndim > len(shape) for leaf, shape in zip(leaves or [], layout.shapes)]


def flatten_x_scale(leaves: list[Any], layout: Layout, x0: Array) -> Array:
    """The start's size, or 1, stands in for an entry that is left out, or traced and no size."""
    parts = [
        jnp.tile(jnp.broadcast_to(leaf, shape).ravel(), 2 if dtype.kind == "c" else 1)
        for leaf, shape, dtype in zip(leaves, layout.shapes, layout.dtypes)
    ]
    flat = jnp.concatenate(parts)
    return jnp.where(_is_usable(flat), flat, jnp.where(_is_usable(jnp.abs(x0)), jnp.abs(x0), 1))


def _is_usable(sizes: Any) -> Any:
    with jax.ensure_compile_time_eval():
        tiny = np.finfo(sizes.dtype).tiny
        return (sizes >= tiny) & (sizes <= 1 / tiny)
