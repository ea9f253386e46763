"""Loops and branches that stay cheap under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._tracing import Tree, select


def rarely(is_due: Array, update: Callable[[Tree, Any], Tree], carried: Tree, read: Any) -> Tree:
    """`update(carried, read)` if `is_due`, else `carried`. `update` may close over no array.

    `lax.cond` would copy `carried` when it skips, and under `vmap` would never skip.
    """

    @jax.custom_batching.custom_vmap
    def branch(is_due: Array, carried: Tree, read: Any) -> Tree:
        once = lambda pair: (jnp.asarray(False), update(pair[1], read))
        return lax.while_loop(lambda pair: pair[0], once, (is_due, carried))[1]

    @branch.def_vmap
    def branch_together(size: int, batched: Any, *operands: Any) -> Any:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        over_lanes = lambda function: jax.vmap(function, axes, axis_size=size)(*operands)
        some = lambda: over_lanes(lambda due, old, read: select(due, update(old, read), old))
        new = lax.cond(jnp.any(operands[0]), some, lambda: over_lanes(lambda _, old, __: old))
        return new, jax.tree.map(lambda _: True, new)

    return branch(is_due, carried, read)
