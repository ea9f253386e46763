"""The loss of one optax step, and a fingerprint that shows when it changes."""

import inspect
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lbfgs_jax._linalg.platform import by_bits
from lbfgs_jax._problem.carried import Carried, of_free
from lbfgs_jax._problem.jaxprs import constants, equations
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._problem.objective import Objective, trace_objective

# The odd number nearest 2^32 over the golden ratio: multiplying by it spreads bits upward.
_SPREAD = np.uint32(0x9E3779B9)


def trace_loss(
    value_fn: Callable[..., Any], layout: Layout, extra: dict[str, Any], carried: Carried | None
) -> tuple[Objective, list[Any]]:
    """Trace `value_fn` with the keywords that it takes. The rest are for others in a chain."""
    if not callable(value_fn):
        raise TypeError(f"`value_fn` must be the loss as a function of `params`, got {value_fn!r}.")
    if extra:
        parameters = inspect.signature(value_fn).parameters
        if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters.values()):
            extra = {name: item for name, item in extra.items() if name in parameters}
    call = lambda params, keywords: value_fn(params, **keywords)
    fun, args = (of_free(call), (extra, carried)) if carried else (call, (extra,))
    return trace_objective(fun, layout, args, has_aux=False, value_and_grad=False)


def fingerprint(objective: Objective, data: Sequence[Any]) -> Array:
    """A 32-bit hash of the loss: its operations, its arguments and what it closes over.

    It takes one pass over the data, where comparing values would take an evaluation.
    """
    jaxpr = objective.program.jaxpr
    digest = jnp.asarray(np.uint32(zlib.crc32(str(jaxpr).encode())))
    inner = (item for equation in equations(jaxpr) for item in equation.params.values())
    arrays = [*data, *(array for item in inner for array in constants(item))]
    # The barrier keeps the compiler from hashing a closed-over data set itself, slowly.
    for array in lax.optimization_barrier(arrays):
        digest = extend(digest, array)
    return digest


def extend(digest: Array, array: Array) -> Array:
    """The hash of what `digest` stands for, followed by `array`."""
    words = _words(array).ravel()
    places = jnp.arange(words.size, dtype=jnp.uint32) * _SPREAD
    return _mix(digest) + jnp.sum(_mix(words + places), dtype=jnp.uint32)


def _words(array: Array) -> Array:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(array)
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag])
    if array.dtype.itemsize < 4:
        array = array.astype(jnp.float32)
    native = lambda array: lax.bitcast_convert_type(array, jnp.uint32)

    def in_halves(array: Array) -> Array:
        # XLA may drop a cast that is undone, and the low half with it.
        high = lax.reduce_precision(array, exponent_bits=8, mantissa_bits=23)
        return native(jnp.stack([high, array - high], axis=-1).astype(jnp.float32))

    return by_bits(array, native, in_halves)


def _mix(words: Array) -> Array:
    for _ in range(2):
        words = (words ^ (words >> 16)) * _SPREAD
    return words ^ (words >> 16)
