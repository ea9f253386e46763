"""Small tools for code that JAX traces."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """One of two states of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def with_standard_promotion(function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """`partial(function, *static)`, exempt from the strict promotion that a caller may have set.

    The objective's derivative rules are traced here too, so they get `full_precision`.
    """

    def solve(*data: Any) -> Any:
        ranks, dtypes = jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard")
        with ranks, dtypes, full_precision():
            return function(*static, *data)

    return solve


def full_precision() -> AbstractContextManager[Any]:
    """For matrix products, unless the caller has chosen a precision.

    An accelerator's default keeps three digits in float32, and such noise can pass for a minimiser.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def is_traced(tree: Any) -> bool:
    """Whether any leaf is under a JAX transformation, so that its value is unknown."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_debugging() -> bool:
    """Whether JAX may run a program one operation at a time, which takes a plain jitted call."""
    return jax.debug_nans.value or jax.debug_infs.value or jax.config.values["jax_disable_jit"]
