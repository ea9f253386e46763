"""Reading `in_axes`: which leaves of `(x0, *args)` carry the batch, and where."""

import itertools
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._checks import warn_caller
from lbfgs_jax._problem.arrays import is_array, is_list_of_numbers, is_table, name_leaf, read_array
from lbfgs_jax._problem.leaves import Start
from lbfgs_jax._problem.tables import Misfit, find_shape


def read_axes(
    start: Start, args: tuple[Any, ...], in_axes: Any
) -> tuple[Start, tuple[Any, ...], list[bool], int]:
    """Move each batch axis to the front.

    Returns `x0`, `args`, whether each of their leaves is batched, and the size of the batch.
    Static leaves and Python numbers are always shared.
    """
    inputs, name = (start.tree, *args), start.name
    named, structure = jax.tree.flatten_with_path(inputs)
    leaves = [leaf for _, leaf in named]
    axes, lists = _spread(in_axes, inputs, name)
    labels, sizes, tables = {}, {}, {}
    for place, ((path, leaf), axis) in enumerate(zip(named, axes)):
        if axis is not None and (is_array(leaf) or (is_table(leaf) and find_shape(leaf) != ())):
            labels[place] = _label(path, name)
            leaves[place], sizes[place] = _move_to_front(leaf, axis, labels[place])
            tables[place] = [(labels[place], names, axis) for names in _name_dimensions(leaf)]

    if not sizes:
        if name == "starts":
            raise ValueError("`starts` must have a leading axis, with an entry for each start.")
        hint = "".join(f" The list `{label}` needs `np.asarray` to have one." for label in lists)
        raise ValueError(
            f"`in_axes` gives no array a batch axis.{hint} For one problem use `minimize`."
        )
    listed = ", ".join(
        f"`{labels[place]}` has {'several' if size is None else size}"
        for place, size in sizes.items()
    )
    complaint = f"The batch axes disagree: {listed}. Give shared arrays None in `in_axes`."
    # Arrays set the size. Only the objective can tell whether a table was meant to agree.
    deciding = {size for place, size in sizes.items() if is_array(leaves[place])}
    size, *others = deciding or set(sizes.values())
    if others or size is None:
        raise ValueError(complaint)
    _check_dimensions([table for at in sizes if sizes[at] == size for table in tables[at]])
    for place in sizes:
        if sizes[place] != size:
            leaves[place] = Misfit(leaves[place], complaint)
    for label, length in lists.items():
        if length == size:
            warn_caller(
                f"`{label}` is as long as the batch, but Python numbers are shared: each problem "
                "gets them all. Batch them with `np.asarray`, or give them None in `in_axes`."
            )
    x0, *moved = structure.unflatten(leaves)
    batched = [sizes.get(place) == size for place in range(len(leaves))]
    return start._replace(tree=x0), tuple(moved), batched, size


def _name_dimensions(leaf: Any) -> list[tuple[Any, ...]]:
    """Those of an xarray or pandas object, or of each variable of a Dataset."""
    if isinstance(leaf, Mapping):
        return [names for variable in leaf.values() for names in _name_dimensions(variable)]
    if hasattr(type(leaf), "axes"):
        return [tuple(getattr(index, "name", None) for index in leaf.axes)]
    return [tuple(leaf.dims)] if hasattr(type(leaf), "dims") else []


def _check_dimensions(tables: list[tuple[str, tuple[Any, ...], int]]) -> None:
    """Lengths may agree by chance. Names show an axis that lies within another's problems."""
    for (label, names, axis), (other, others, own) in itertools.permutations(tables, 2):
        name, batch = names[axis], others[own]
        is_named = name is not None and not str(name).startswith("dim_")  # xarray's default
        if is_named and name != batch and name in others:
            raise ValueError(
                f"`{label}` would be batched along {name!r}, but `{other}` along {batch!r}, with "
                f"{name!r} within each problem. Give a shared array None in `in_axes`, as an "
                "argument of its own, and each other one the axis of the batch's dimension."
            )


def _spread(in_axes: Any, inputs: tuple[Any, ...], name: str) -> tuple[list[Any], dict[str, Any]]:
    """The axis of each leaf; and the length along its axis of each list of numbers, by label."""
    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    entries: list[Any] = []
    try:
        note = lambda *entry: entries.append(entry)
        jax.tree.map_with_path(note, prefix, inputs, is_leaf=lambda axis: axis is None)
    except ValueError as error:
        raise ValueError(
            f"`in_axes` must be an axis, or a tuple with an entry for `x0` and for each of the "
            f"{len(inputs) - 1} `args`, as in `jax.vmap`. Got {in_axes!r}."
        ) from error

    axes, lists = [], {}
    is_list = lambda node: (isinstance(node, range) or is_list_of_numbers(node)) and len(node) > 0
    for path, axis, subtree in entries:
        if isinstance(axis, bool) or not isinstance(axis, numbers.Integral | None):
            raise TypeError(f"`in_axes` must hold integers or None, got {axis!r}.")
        axes += [axis] * len(jax.tree.leaves(subtree))
        for inner, node in jax.tree.leaves_with_path(subtree, is_leaf=is_list):
            if axis is not None and is_list(node):
                lists[_label((*path, *inner), name)] = _find_length(node, int(axis))
    return axes, lists


def _find_length(numbers_in_rows: Any, axis: int) -> int | None:
    try:
        return np.shape(numbers_in_rows)[axis]
    except (IndexError, ValueError):  # no such axis, or rows of unequal length
        return len(numbers_in_rows) if axis == 0 else None


def _label(path: Any, name: str) -> str:
    return name_leaf(f"args[{path[0].idx - 1}]" if path[0].idx else name, path[1:])


def _move_to_front(leaf: Any, axis: int, label: str) -> tuple[Any, int | None]:
    """`leaf` with its batch axis first, and that axis's length. A table stays one if it can."""
    if is_table(leaf):
        if axis == 0:
            shape = find_shape(leaf)
            return leaf, None if shape is None else shape[0]
        leaf = read_array(leaf, label)
    if not -leaf.ndim <= axis < leaf.ndim:
        raise ValueError(
            f"`{label}` has shape {leaf.shape}, so it has no batch axis {axis}. "
            "If it is shared by the batch, give it None in `in_axes`."
        )
    if axis:
        leaf = (jnp if isinstance(leaf, jax.Array) else np).moveaxis(leaf, axis, 0)
    return leaf, leaf.shape[0]
