"""Options that give each variable a value: a side of the bounds, `x_scale` and `fixed`."""

import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._checks import suggest
from lbfgs_jax._problem.arrays import is_array, is_table, name_leaf, read_array
from lbfgs_jax._problem.integers import find_wide
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._tracing import is_traced


def is_scalar(item: Any) -> bool:
    return item is None or isinstance(item, numbers.Number) or (is_array(item) and not item.ndim)


def per_leaf(side: Any, missing: float, layout: Layout, batch: Any, name: str) -> list[Any]:
    """A side of the bounds, or an option spelled like one, as an array for each leaf of x.

    `batch` is None, a size or a shape.
    """
    if is_table(side):
        side = _read_table(side, layout.describe(), name)
    is_one_array = jax.tree_util.treedef_is_leaf(layout.tree)
    is_flat_list = type(side) is list and len(side) == layout.size and all(map(is_scalar, side))
    if is_one_array or is_flat_list or is_array(side) or is_scalar(side):
        array = as_real(side, missing, name)
        spans_x = array.shape[-1:] == (layout.size,) and array.ndim <= 1 + len(_as_shape(batch))
        spans_x &= all(dtype.kind != "c" for dtype in layout.dtypes)
        if spans_x and not (is_one_array and layout.shapes[0][-1:] == (layout.size,)):
            parts = zip(layout.split(array), layout.shapes)
            leaves = [part.reshape(array.shape[:-1] + shape) for part, shape in parts]
        else:
            leaves = [array] * len(layout.shapes)
    else:
        leaves = _match_prefix(side, missing, layout, name)
    return [fit_shape(leaf, shape, batch, name) for leaf, shape in zip(leaves, layout.shapes)]


def _read_table(side: Any, x0: Any, name: str) -> Any:
    """Labels that name the keys of `x0` are followed: JAX orders those keys alphabetically."""
    labels = list(side.keys()) if hasattr(side, "keys") else []
    if isinstance(x0, dict) and any(isinstance(label, str) and label in x0 for label in labels):
        return {label: side[label] for label in labels}
    return read_array(side, name)


def _match_prefix(side: Any, missing: float, layout: Layout, name: str) -> list[Any]:
    leaves: list[Any] = []

    def add(node: Any, subtree: Any, path: tuple[Any, ...]) -> None:
        count, is_leaf = len(jax.tree.leaves(subtree)), isinstance(subtree, jax.ShapeDtypeStruct)
        if not count:  # nothing here can vary
            return
        node = _read_table(node, subtree, name) if is_table(node) else node
        if is_scalar(node) or is_array(node) or is_leaf:
            leaves.extend([as_real(node, missing, name)] * count)
            return
        (given, structure), (wanted, expected) = _children(node), _children(subtree)
        nodes = [child for _, child in given]
        if structure != expected and isinstance(node, Mapping):
            nodes = _by_name(node, [key for (key,), _ in wanted], name_leaf(name, path))
        elif structure != expected:
            raise ValueError(
                f"`{name}` must match the structure of `x0`, {expected}, got {structure}."
            )
        for child, (key, inner) in zip(nodes, wanted):
            add(child, inner, path + key)

    add(side, layout.describe(), ())
    return leaves


def _children(tree: Any) -> tuple[list[Any], Any]:
    if isinstance(tree, dict) and len(set(map(type, tree))) > 1:  # JAX could not sort its keys
        return [], None
    return jax.tree.flatten_with_path(tree, is_leaf=lambda child: child is not tree)


def _by_name(given: Mapping[Any, Any], keys: list[Any], label: str) -> list[Any]:
    """A dictionary's entry for each key, attribute or index of a node, or None."""
    names = [next(getattr(k, f) for f in ("key", "name", "idx") if hasattr(k, f)) for k in keys]
    for unknown in (name for name in given if name not in names):
        raise ValueError(
            f"`{label}` has the key {unknown!r}, which `x0` lacks.{suggest(unknown, names)} "
            f"The keys there are {names}."
        )
    return [given.get(name) for name in names]


def as_real(value: Any, missing: float, name: str) -> Any:
    """A real array, on the host unless it came from JAX. None stands for `missing`."""
    if isinstance(value, list | tuple):
        items = [as_real(item, missing, name) for item in value]
        if len({item.shape for item in items}) > 1:
            raise ValueError(f"`{name}` has a list whose entries differ in shape.")
        return (jnp if is_traced(items) else np).asarray(items)
    if isinstance(value, Mapping):
        raise TypeError(f"`{name}` has the keys {list(value)} where `x0` has one array.")
    value = read_array(missing if value is None else value, name)
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"`{name}` must hold real numbers shaped like the problem, got {value!r}.")
    return value.astype(float) if find_wide(value, name) else value


def fit_shape(array: Any, shape: tuple[int, ...], batch: Any, name: str) -> Any:
    """Check that `array` broadcasts to `shape`; it keeps a lone batch axis only if it is whole."""
    target = _as_shape(batch) + shape
    matches = all(have in (1, want) for have, want in zip(array.shape[::-1], target[::-1]))
    if array.shape == (1,) and not shape and batch is None:
        return array[0]
    if array.ndim > len(target) or not matches:
        raise ValueError(
            f"`{name}` has an entry of shape {array.shape}, which does not broadcast to {target}."
        )
    if array.ndim <= len(shape) or isinstance(batch, tuple):
        return array
    return array if array.shape[0] == batch else array[0]


def _as_shape(batch: Any) -> tuple[int, ...]:
    return batch if isinstance(batch, tuple) else () if batch is None else (batch,)
