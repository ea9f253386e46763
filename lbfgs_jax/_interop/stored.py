"""Reading stored leaves into the places that a template has for them."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._problem.arrays import is_array
from lbfgs_jax._tracing import is_traced


class Misfit(ValueError):
    """A stored leaf does not fit. `place` counts those before it that did."""

    def __init__(self, place: int, reason: str) -> None:
        super().__init__(f"`leaves` fit no release's state for this `template`: {reason}.")
        self.place = place


@dataclasses.dataclass(frozen=True)
class Slot:
    """What one leaf must be."""

    shape: tuple[int, ...]
    dtype: Any  # None admits any
    growth: tuple[int, int] = (0, 0)  # an axis as long as the first may be longer by the second

    def admits(self, array: Any) -> bool:
        size, more = self.growth
        fits = lambda own, given: given == own or (own >= size and given - own in (more, 2 * more))
        is_shaped = array.ndim == len(self.shape) and all(map(fits, self.shape, array.shape))
        return is_shaped and (self.dtype is None or array.dtype == self.dtype)


class Stored:
    """Arrays in order, or the nested dictionaries that Orbax gives, which are read by name."""

    def __init__(self, leaves: Any) -> None:
        if isinstance(leaves, str | bytes) or is_array(leaves) or not isinstance(leaves, Iterable):
            raise TypeError(
                "`leaves` must be a list of arrays, an open `.npz`, or what Orbax restores, got "
                f"{type(leaves).__name__}."
            )
        if isinstance(leaves, Mapping) and "arr_0" in leaves:  # it may hold named arrays too
            count = sum(bool(re.fullmatch(r"arr_\d+", name)) for name in leaves)
            leaves = [leaves[f"arr_{place}"] for place in range(count)]
        leaves = dict(leaves) if isinstance(leaves, Mapping) else list(leaves)
        named = jax.tree.leaves_with_path(leaves)
        self.arrays = [leaf if is_array(leaf) else np.asarray(leaf) for _, leaf in named]
        has_names = any(isinstance(key, jax.tree_util.DictKey) for path, _ in named for key in path)
        self._by_name = dict(zip((_name(path) for path, _ in named), self.arrays))
        self._by_name, self.used = self._by_name if has_names else {}, 0

    def take(self, form: Any, prefix: tuple[Any, ...]) -> Any:
        """The next leaves, in a tree like `form`. If any does not fit, none is used up."""
        named, structure = jax.tree.flatten_with_path(form)
        leaves = [
            self._read(place, (*prefix, *path), like)
            for place, (path, like) in enumerate(named, self.used)
        ]
        self.used += len(leaves)
        return structure.unflatten(leaves)

    def _read(self, place: int, path: tuple[Any, ...], like: Any) -> Any:
        label = f"leaf {place}, `{jax.tree_util.keystr(path)}`,"
        array = self.arrays[place] if place < len(self.arrays) else None
        array = self._by_name.get(_name(path)) if self._by_name else array
        if array is None:
            raise Misfit(place, f"{label} is missing from the {len(self.arrays)} stored")
        if not hasattr(like, "dtype"):  # a Python value that the caller keeps beside the state
            return array.item() if array.shape == () else array
        slot = like if isinstance(like, Slot) else Slot(like.shape, like.dtype)
        array = _decode(array, slot.dtype)
        if not slot.admits(array):
            found, wanted = f"{array.dtype}{list(array.shape)}", f"{slot.dtype}{list(slot.shape)}"
            raise Misfit(place, f"{label} is {found}, where the template has {wanted}")
        if isinstance(like, np.ndarray | np.generic):
            return np.array(array)
        is_concrete = isinstance(like, jax.Array) and not is_traced(like)
        sharding = like.sharding if is_concrete and like.committed else None
        return jax.device_put(array, sharding, may_alias=False)


def _name(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")


def _decode(array: Any, dtype: Any) -> Any:
    """NumPy stores a random key as its numbers, and bfloat16 as bytes."""
    if dtype is None or array.dtype == dtype:
        return array
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        like = jax.eval_shape(jax.random.key_data, jax.ShapeDtypeStruct((), dtype))
        is_key = array.dtype == like.dtype and array.shape[-1:] == like.shape
        return jax.random.wrap_key_data(array, dtype=dtype) if is_key else array
    is_bytes = isinstance(array, np.ndarray) and array.dtype == f"V{dtype.itemsize}"
    return array.view(dtype) if is_bytes else array
