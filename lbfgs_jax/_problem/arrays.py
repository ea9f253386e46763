"""Telling what is an array, and reading one from pandas, xarray or whatever has `__array__`."""

import numbers
from typing import Any

import jax
import numpy as np


def is_array(value: Any) -> bool:
    """Whether `value` is a JAX or NumPy array or scalar of numbers."""
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufcV" and not value.dtype.names  # V is bfloat16's kind
    return isinstance(value, jax.Array)


def is_table(value: Any) -> bool:
    """Whether `value` offers an array that JAX does not take as it is, as a DataFrame does."""
    if isinstance(value, np.ndarray):
        return not is_array(value) and value.dtype.kind not in "SUT"  # strings are static
    return hasattr(type(value), "__array__") and not isinstance(value, np.generic | jax.Array)


def is_list_of_numbers(value: Any) -> bool:
    """Whether `value` is a plain, possibly nested, list or tuple of numbers."""
    return type(value) in (list, tuple) and all(
        isinstance(item, numbers.Number) or is_list_of_numbers(item) for item in value
    )


def read_array(value: Any, name: str) -> Any:
    """`value` as an array of numbers, in place where it can be. A missing entry is NaN."""
    if isinstance(value, jax.Array):
        return value
    is_wrapper = is_table(value) and not isinstance(value, np.ndarray)
    if is_wrapper and isinstance(getattr(value, "data", None), jax.Array):
        return value.data  # xarray can label a traced array
    try:
        array = np.asanyarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` is no array: {error}") from error
    if isinstance(array, np.ma.MaskedArray) and np.ma.is_masked(array):
        raise ValueError(
            f"`{name}` is a masked array, and JAX has no masks. Fill it, as by `.filled(np.nan)`."
        )
    array = np.asarray(array)
    if array.dtype == object:
        array = _read_objects(array, name)
    if not is_array(array):
        cure = " Use `(t - t[0]) / np.timedelta64(1, 's')`." if array.dtype.kind in "mM" else ""
        raise TypeError(f"`{name}` must hold numbers, got dtype {array.dtype}.{cure}")
    return array


def _read_objects(array: np.ndarray, name: str) -> np.ndarray:
    """pandas gives objects for nullable columns, and for booleans beside numbers."""
    items = array.ravel().tolist()
    kinds = dict.fromkeys(map(type, items))
    missing = {kind for kind in kinds if kind.__name__ in ("NoneType", "NAType")}
    for kind in kinds:
        if kind not in missing and not issubclass(kind, numbers.Number | np.bool_):
            example = next(item for item in items if type(item) is kind)
            raise TypeError(f"`{name}` must hold numbers, got {example!r}.")
    entries = np.array([np.nan if type(a) in missing else a for a in items]).reshape(array.shape)
    return entries.astype(float) if entries.dtype == object else entries  # as of decimals


def name_leaf(name: str, path: Any) -> str:
    return name + jax.tree_util.keystr(path)
