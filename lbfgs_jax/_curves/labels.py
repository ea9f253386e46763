"""The dimensions of pandas and xarray inputs. Neither library is imported here."""

import dataclasses
import re
from typing import Any, NamedTuple

import jax
import numpy as np

from lbfgs_jax._problem.arrays import is_table, read_array


class Axis(NamedTuple):
    name: Any = None
    index: Any = None  # a pandas index of its labels


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """Those of `y`, with its points last."""

    axes: tuple[Axis, ...]
    coordinates: dict[Any, Any]  # xarray's, of the batch

    def match(self, value: Any) -> list[int | None]:
        """For each axis of `value`, the axis of `y` with its name, or else with its labels."""
        return [self._find(axis) for axis in find_axes(value)]

    def align(self, value: Any, name: str, rank: int) -> Any:
        """As an array that broadcasts against the first `rank` axes of `y`, and then has its own.

        What shares no dimension with `y` stays as it is.
        """
        places = self.match(value)
        if all(place is None for place in places):
            return value
        array, axes = self.reorder(value, name), range(len(places))
        if None in places and len(places) == rank and not find_axes(value)[places.index(None)].name:
            return array  # its other axis has neither a name nor the labels of `y`
        known = sorted((place, axis) for axis, place in zip(axes, places) if place is not None)
        if known[-1][0] >= rank:
            raise ValueError(f"`{name}` is for whole curves, but has the dimension of the points.")
        array = array.transpose([a for _, a in known] + [a for a in axes if places[a] is None])
        return array[tuple(slice(None) if axis in places else None for axis in range(rank))]

    def reorder(self, value: Any, name: str) -> Any:
        """As an array, whose entries are in the order of the labels of `y`."""
        array = read_array(value, name)
        for axis, (own, place) in enumerate(zip(find_axes(value), self.match(value))):
            wanted = None if place is None else self.axes[place].index
            if own.index is None or wanted is None or own.index.equals(wanted):
                continue
            if not _have_same_labels(own.index, wanted):
                raise ValueError(f"`{name}` and `y` differ in their labels along {own.name!r}.")
            array = array.take(own.index.get_indexer(wanted), axis)
        return array

    def check_dimensions(self, value: Any, name: str) -> None:
        names = [axis.name for axis in self.axes]
        for axis, place in zip(find_axes(value), self.match(value)):
            if place is None and axis.name is not None and None not in names:
                raise ValueError(
                    f"`{name}` has the dimension {axis.name!r}, which `y` lacks: it has {names}."
                )

    def take(self, shape: tuple[int, ...], rows: np.ndarray) -> "Labels":
        """For the curves with these flat numbers, in a batch that had `shape`."""
        if rows.ndim == 1 == len(shape) and self.axes[0].index is not None:
            return Labels((self.axes[0]._replace(index=self.axes[0].index[rows]), Axis()), {})
        return Labels((Axis(),) * (rows.ndim + 1), {})

    def _find(self, axis: Axis) -> int | None:
        names = [own.name for own in self.axes]
        if axis.name is not None and axis.name in names:
            return names.index(axis.name)
        alike = [
            place
            for place, own in enumerate(self.axes)
            if None in (own.name, axis.name) and _have_same_labels(own.index, axis.index)
        ]
        return alike[0] if len(alike) == 1 else None


def read_labels(y: Any, t: Any) -> tuple[Labels, list[int]]:
    """Also the order of the axes of `y` that puts last the dimension that `t` runs along."""
    axes = find_axes(y) or [Axis()] * np.ndim(y)
    labels, last = Labels(tuple(axes), {}), len(axes) - 1
    # pandas numbers the rows of a lone column by default, which says nothing of its dimension.
    telling = [leaf for leaf in jax.tree.leaves(t) if np.shape(leaf) != np.shape(y)]
    along = [place for leaf in telling for place in labels.match(leaf) if place is not None]
    points = along[-1] if along and last not in along else last
    order = [axis for axis in range(len(axes)) if axis != points] + [points]
    coordinates = {
        name: coordinate.variable
        for name, coordinate in getattr(y, "coords", {}).items()
        if y.dims[points] not in coordinate.dims
    } if hasattr(type(y), "coords") else {}  # fmt: skip
    return Labels(tuple(axes[axis] for axis in order), coordinates), order


def find_axes(value: Any) -> list[Axis]:
    """Empty for what has no labels."""
    kind = type(value)
    if not is_table(value) or isinstance(value, np.ndarray):
        return []
    if hasattr(kind, "dims"):
        is_named = lambda name: not re.fullmatch(r"dim_\d+", str(name))  # xarray's default
        indexes = getattr(value, "indexes", {})
        return [Axis(name if is_named(name) else None, indexes.get(name)) for name in value.dims]
    indexes = value.axes if hasattr(kind, "axes") else [value] * hasattr(kind, "get_indexer")
    return [Axis(index.name, index) for index in indexes]


def _have_same_labels(first: Any, second: Any) -> bool:
    if first is None or second is None or len(first) != len(second):
        return False
    return first.equals(second) or (first.is_unique and set(first) == set(second))
