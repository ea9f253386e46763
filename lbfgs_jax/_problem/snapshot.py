"""Letting a call see the caller's NumPy arrays as they were when it was made.

JAX reads a host array in place, or copies it in the background, after the call has returned.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lbfgs_jax._problem.arrays import is_array
from lbfgs_jax._tracing import is_traced

_ALIGNMENT = 64  # bytes: XLA reads a host array in place if it starts at a multiple of this
_MOST_COPIED = 2**20  # bytes: copying these takes a small part of the quickest call


def is_eager(inputs: Any) -> bool:
    """Whether the work runs now. Under `jit`, even an operation on constants is deferred."""
    return not is_traced(inputs) and not is_traced(jax.device_put(np.int32(0)))


def is_aligned(array: np.ndarray) -> bool:
    return array.flags.c_contiguous and array.ctypes.data % _ALIGNMENT == 0


def has_view(leaf: Any) -> bool:
    """Whether NumPy can hold it. Random keys have no such form."""
    return not jax.numpy.issubdtype(leaf.dtype, jax.dtypes.extended)


def allocate(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty host array that XLA need not copy. Pages that nobody touches cost nothing."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def call_on_snapshot(function: Callable[..., Any], *inputs: Any, must_copy: bool = False) -> Any:
    """`function(*inputs)`. Rather than copy large inputs, it waits until they have been read."""
    leaves, structure = jax.tree.flatten(inputs)
    size = sum(leaf.nbytes for leaf in leaves if _is_on_host(leaf))
    if size > _MOST_COPIED and not must_copy and is_eager(leaves):
        return jax.block_until_ready(function(*inputs))
    return function(*structure.unflatten(_copy(a) if _is_on_host(a) else a for a in leaves))


def on_device(leaf: Any) -> Any:
    """A JAX array that later writes to `leaf` do not reach."""
    return leaf if isinstance(leaf, jax.Array) else jax.numpy.asarray(np.array(leaf))


def copy_limits(limits: Any) -> Any:
    """`bounds` or `constraints` in any spelling, for an object that outlives its call."""

    def copy_leaf(leaf: Any) -> Any:
        holds_arrays = any(hasattr(leaf, name) for name in ("__array__", "toarray", "lb"))
        return copy.deepcopy(leaf) if holds_arrays and not isinstance(leaf, jax.Array) else leaf

    return jax.tree.map(copy_leaf, limits)


def _is_on_host(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and is_array(leaf)


def _copy(array: np.ndarray) -> np.ndarray:
    if array.nbytes <= _MOST_COPIED:
        return np.array(array)
    # In the form that XLA reads, so that this copy takes the place of JAX's own.
    aligned = allocate(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))
    aligned[...] = array
    return aligned
