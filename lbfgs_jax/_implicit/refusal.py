"""Tangents for the fields that JAX cannot differentiate, which are an error only if they are used.

A derivative rule gives tangents for all fields at once. Reverse mode then shows which are used, by
transposing only those. Forward mode never does, so there they are NaN.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from lbfgs_jax._implicit.motion import Motion

NO_FIRST_DERIVATIVE = (
    "The derivative of `result.fun` needs that of `fun`'s value by its data, and JAX cannot take "
    "it. Give the value a `custom_vjp` or a `custom_jvp`."
)
NO_SECOND_DERIVATIVE = (
    "The derivative of a solution needs second derivatives of `fun`, and JAX cannot take them. "
    "Write the rules of a `custom_vjp` with operations that JAX can differentiate; in Diffrax, "
    "pass `adjoint=DirectAdjoint()`. Only `result.fun` does without: put "
    "`jax.lax.stop_gradient` around the other fields if they are to count as constants."
)


def refuse(names: Sequence[str], message: str, cause: Exception, motion: Motion) -> dict[str, Any]:
    """Tangents for these fields of the result."""
    reason = f"{message}\n\nJAX said: {type(cause).__name__}: {cause}"
    refused = _refused.bind(motion.touched, reason=reason)

    def like(leaf: Array) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return np.zeros(leaf.shape, jax.float0)
        return jnp.broadcast_to(refused, leaf.shape).astype(leaf.dtype)

    return {name: jax.tree.map(like, getattr(motion.result, name)) for name in names}


def _evaluate(tangent: Array, *, reason: str) -> Array:
    return tangent * jnp.nan


def _transpose(cotangent: Any, _: Any, *, reason: str) -> list[Any]:
    if not isinstance(cotangent, ad.Zero):
        raise TypeError(reason)
    return [cotangent]


_refused = Primitive("refused_derivative")
_refused.def_impl(_evaluate)
_refused.def_abstract_eval(lambda tangent, reason: tangent)
mlir.register_lowering(_refused, mlir.lower_fun(_evaluate, multiple_results=False))
ad.deflinear2(_refused, _transpose)
batching.primitive_batchers[_refused] = lambda inputs, axes, reason: (
    _refused.bind(*inputs, reason=reason),
    axes[0],
)
