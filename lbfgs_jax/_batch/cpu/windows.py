"""The fixed-size view of a batch that one compiled chunk reads."""

from typing import Any

import jax
import numpy as np

from lbfgs_jax._batch.batch import Batch
from lbfgs_jax._problem.snapshot import allocate, has_view, is_aligned


def stage(batch: Batch, problem: Any, device: Any, placement: Any) -> Any:
    """Shared arrays go to the device once. The others stay where a window is cheapest to cut."""

    def own(leaf: Any) -> Any:
        return np.asarray(leaf) if has_view(leaf) else leaf  # a view slices without compiling

    def shared(leaf: Any) -> Any:
        # A small host array travels with each call for less than one `device_put` costs.
        is_ready = (
            leaf.devices() == {device} if isinstance(leaf, jax.Array) else np.size(leaf) < 256
        )
        return leaf if is_ready else jax.device_put(leaf, placement)

    return batch.map(own, shared, problem)


class Window:
    """`capacity` rows of a staged problem, among which are those of a chunk. For one thread."""

    def __init__(self, batch: Batch, problem: Any, capacity: int) -> None:
        self._batch, self._problem, self._capacity = batch, problem, capacity
        self._buffers = batch.map(self._allocate, lambda leaf: leaf, problem)

    def over(self, chunk: range) -> tuple[Any, range]:
        """The window, valid until the next call, and the chunk's rows. Others hold anything."""
        # Near the end of the batch it starts early, so that it is still a view and no copy.
        first = max(min(chunk.start, self._batch.size - self._capacity), 0)
        rows = range(chunk.start - first, chunk.stop - first)
        cut = lambda leaf, buffer: self._cut(leaf, buffer, first, rows)
        return self._batch.map(cut, lambda leaf, _: leaf, self._problem, self._buffers), rows

    def _allocate(self, leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray):
            return leaf
        return allocate(
            (self._capacity, *leaf.shape[1:]), jax.dtypes.canonicalize_dtype(leaf.dtype)
        )

    def _cut(self, leaf: Any, buffer: Any, first: int, rows: range) -> Any:
        if not isinstance(leaf, np.ndarray):
            return leaf[np.minimum(first + np.arange(self._capacity), len(leaf) - 1)]
        view = leaf[first : first + self._capacity]
        is_alike = view.shape == buffer.shape and view.dtype == buffer.dtype
        if is_alike and is_aligned(view):
            return view
        buffer[rows.start : rows.stop] = view[rows.start : rows.stop]
        return buffer
