"""optax's `params`, as the solver's variables, and back."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._problem.arrays import is_array
from lbfgs_jax._problem.carried import Carried, Split, split_start
from lbfgs_jax._problem.earlier import earlier_splits
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._problem.leaves import read_start


def is_empty(params: Any) -> bool:
    """As a group of `optax.partition` may be, and the stand-in of `optax.tree_map_params` is."""
    return not any(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(params))


def split_params(params: Any, fixed: Any = None, stored: Any = None) -> Split:
    """Empty parameters get a state of the usual structure, for one variable.

    `stored` is a flat vector from a state, whose size shows if an earlier release made it.
    """
    if is_empty(params):
        spare = np.zeros(1, np.float32)
        return Split(spare, None, Layout.of(spare))
    split = split_start(read_start(params, "params"), fixed)
    if stored is None or stored.size == split.layout.size:
        return split
    return next((old for old in earlier_splits(split) if old.layout.size == stored.size), split)


def like_params(free: Any, carried: Carried | None, params: Any) -> Any:
    """Updates or a gradient: zero where `optax.apply_updates` must add something, or else None."""
    if carried is None:
        return free
    leaves = carried.structure.flatten_up_to(carried.spread(free))
    for place, (param, part) in enumerate(zip(jax.tree.leaves(params), carried.parts)):
        if not part.moves and is_array(param):
            is_key = jnp.issubdtype(param.dtype, jax.dtypes.prng_key)
            leaves[place] = None if is_key else jnp.zeros_like(param)
        elif part.static is not None and not part.moves and not part.is_number:
            leaves[place] = None  # so that a module keeps its Python numbers
    return carried.structure.unflatten(leaves)


def find_frozen(layout: Layout, incoming: Any, grad: Any, is_chained: jax.Array) -> jax.Array:
    """The entries whose updates an earlier transformation, such as `optax.freeze`, has zeroed.

    Updates that are all zero are a mere stand-in, unless it is known that one `is_chained`.
    """
    frozen = is_zero = layout.flatten(incoming) == 0
    if grad is not None:
        # A frozen leaf may happen to have no gradient. To hold a free one once is harmless.
        leaves = [jnp.full(part.shape, jnp.all(part)) for part in layout.split(is_zero)]
        frozen = jnp.concatenate(leaves) | (is_zero & (layout.flatten(grad) != 0))
    return frozen & (is_chained | ~jnp.all(is_zero))
