"""optax's `params`, as the solver's variables, and back."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._problem.arrays import is_array
from lbfgs_jax._problem.carried import Carried, Split, split_start
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._problem.leaves import read_start


def is_empty(params: Any) -> bool:
    """As a group of `optax.partition` may be, and the stand-in of `optax.tree_map_params` is."""
    return not any(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(params))


def split_params(params: Any, fixed: Any = None) -> Split:
    """Empty parameters get a state of the usual structure, for one variable."""
    if is_empty(params):
        spare = np.zeros(1, np.float32)
        return Split(spare, None, Layout.of(spare))
    return split_start(read_start(params, "params"), fixed)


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


def find_frozen(layout: Layout, incoming: Any, grad: Any, was_frozen: jax.Array) -> jax.Array:
    """The entries whose updates an earlier transformation, such as `optax.freeze`, has zeroed."""
    is_zero = layout.flatten(incoming) == 0
    if grad is None:  # then updates that are all zero may be a mere stand-in
        return is_zero & (was_frozen | ~jnp.all(is_zero))
    # A frozen leaf may happen to have no gradient. To hold a free one for one update is harmless.
    leaves = [jnp.full(part.shape, jnp.all(part)) for part in layout.split(is_zero)]
    return jnp.concatenate(leaves) | (is_zero & (layout.flatten(grad) != 0))
