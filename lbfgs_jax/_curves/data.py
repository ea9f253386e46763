"""Reading a data set: the curves, their errors, and the options that each may have of its own."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._constraints.limits import Bounds, split_sides
from lbfgs_jax._constraints.nonlinear import NonlinearConstraint, list_constraints
from lbfgs_jax._curves.labels import Labels, read_labels
from lbfgs_jax._problem.arrays import is_array, is_list_of_numbers, is_table, name_leaf, read_array
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._problem.per_leaf import as_real, per_leaf
from lbfgs_jax._problem.shards import sharding_of
from lbfgs_jax._problem.tables import read_columns
from lbfgs_jax._tracing import is_traced

BLOCK_BYTES = 2**28  # of host data that are copied at once
_PER_CURVE = "f_scale", "gtol", "ftol", "xtol", "max_iterations", "max_evaluations"


@dataclasses.dataclass(frozen=True, eq=False)
class _Own:
    """Marks an array that leads with the axes of the batch."""

    array: Any


class Inputs(NamedTuple):
    t: Any
    y: Any
    sigma: Any
    options: Any


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class DataSet:
    """`Inputs`, as a pytree that holds only their arrays."""

    arrays: list[Any]  # None in the place of any other leaf
    others: tuple[Any, ...] = _static()
    is_own: tuple[bool, ...] = _static()
    structure: Any = _static()
    shape: tuple[int, ...] = _static()  # of the batch

    @classmethod
    def of(cls, inputs: Inputs, shape: tuple[int, ...]) -> "DataSet":
        marked, structure = jax.tree.flatten(inputs)
        is_own = tuple(isinstance(leaf, _Own) for leaf in marked)
        leaves = [leaf.array if own else leaf for leaf, own in zip(marked, is_own)]
        arrays = [leaf if is_array(leaf) else None for leaf in leaves]
        others = tuple(None if is_array(leaf) else leaf for leaf in leaves)
        return cls(arrays, others, is_own, structure, shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def inputs(self) -> Inputs:
        pairs = zip(self.arrays, self.others)
        return self.structure.unflatten(other if a is None else a for a, other in pairs)

    @property
    def varies(self) -> Inputs:
        """Whether each leaf of the `inputs` leads with the axes of the batch."""
        return self.structure.unflatten(self.is_own)

    @property
    def curve_bytes(self) -> int:
        own = (array for array, is_own in zip(self.arrays, self.is_own) if is_own)
        return sum(8 * math.prod(array.shape[len(self.shape) :]) for array in own)

    def without(self, is_left_out: Any) -> "DataSet":
        """With every point of those curves missing. It has one batch axis."""
        inputs = self.inputs
        y = jnp.where(is_left_out[:, None], jnp.nan, as_floats(inputs.y))
        arrays = [
            leaf if is_array(leaf) else None for leaf in jax.tree.leaves(inputs._replace(y=y))
        ]
        return dataclasses.replace(self, arrays=arrays)

    def take(self, rows: Any) -> "DataSet":
        """The curves with these flat numbers, which are an array or a range."""
        pick = lambda array, is_own: take_rows(array, self.shape, rows) if is_own else array
        shape = (len(rows),) if isinstance(rows, range) else rows.shape
        arrays = list(map(pick, self.arrays, self.is_own))
        return dataclasses.replace(self, arrays=arrays, shape=shape)


def take_rows(array: Any, shape: tuple[int, ...], rows: Any) -> Any:
    """From an array that leads with a batch of `shape`. It copies no more than those rows."""
    is_whole = isinstance(rows, range) and len(rows) == math.prod(shape)
    if not is_whole or any(getattr(sharding_of(array), "spec", ())[1:]):
        array = off_mesh(array)
    size, is_on_host = math.prod(shape), isinstance(array, np.ndarray | np.generic)
    is_view = len(shape) <= 1 or not is_on_host or array.flags.c_contiguous
    if not is_view and not is_whole:
        return array[np.unravel_index(np.asarray(rows, int), shape)]
    flat = array if len(shape) == 1 else array.reshape(size, *array.shape[len(shape) :])
    if isinstance(rows, range):
        return flat if is_whole else flat[rows.start : rows.stop]
    return flat[rows]


def off_mesh(array: Any) -> Any:
    """On the host, if it is on an explicit mesh, where JAX cannot index or reshape it freely."""
    sharding = None if is_traced(array) else sharding_of(array)
    is_explicit = sharding is not None and sharding.mesh.explicit_axes
    return np.asarray(array) if is_explicit and array.is_fully_addressable else array


def read_curves(t: Any, y: Any, sigma: Any) -> tuple[Inputs, tuple[int, ...], Labels]:
    """The inputs without options, the shape of the batch, and its labels."""
    if isinstance(y, Mapping):
        raise TypeError(f"`y` must be one array. Pick it from among {list(y)}.")
    array, t = _read_numbers(y, "y"), _open_tables(t)
    if not array.ndim or not array.shape[-1]:
        raise ValueError(f"`y` must have points on its last axis, got shape {array.shape}.")
    labels, order = read_labels(y if is_table(y) else array, t)
    y = array if order == sorted(order) else array.transpose(order)
    read_leaf = lambda path, leaf: _read_abscissa(leaf, name_leaf("t", path), y, labels)
    t = jax.tree.map_with_path(read_leaf, t)
    if sigma is not None:
        sigma = _read_sigma(sigma, y, labels)
    return Inputs(t, _Own(y), sigma, None), y.shape[:-1], labels


def read_new_abscissae(t: Any) -> Any:
    read = lambda path, leaf: read_array(leaf, name_leaf("t", path)) if is_table(leaf) else leaf
    return jax.tree.map_with_path(read, _open_tables(t))


def read_where(where: Any, shape: tuple[int, ...], labels: Labels) -> Any:
    labels.check_dimensions(where, "where")
    mask = _read_numbers(labels.align(where, "where", len(shape)), "where")
    if mask.dtype != bool:
        raise TypeError(f"`where` must hold True or False, got dtype {mask.dtype}.")
    return _broadcast(mask, shape, "where", f"the batch of `y`, which has shape {shape}")


def read_options(
    options: dict[str, Any], whole: Layout, shape: tuple[int, ...], labels: Labels
) -> dict[str, Any]:
    """With an array for each variable where an option gives those a value, so that rows can be cut.

    `whole` is the layout of the parameters, fixed ones too.
    """
    options = {name: value for name, value in options.items() if value is not None}

    def align(value: Any, name: str) -> Any:
        return jax.tree.map(lambda leaf: labels.align(leaf, name, len(shape)), value)

    def mark(array: Any, own: tuple[int, ...], name: str) -> Any:
        if array.ndim <= len(own):
            return _snapshot(array)
        return _Own(_broadcast(_snapshot(array), shape + own, name, f"the batch, {shape}"))

    def spread(value: Any, missing: Any, name: str) -> Any:
        leaves = per_leaf(align(value, name), missing, whole, shape, name)
        return whole.tree.unflatten(mark(*pair, name) for pair in zip(leaves, whole.shapes))

    if "bounds" in options:
        sides = zip(split_sides(options["bounds"]), (-np.inf, np.inf))
        options["bounds"] = Bounds(*(spread(*side, "bounds") for side in sides))
    if "fixed" in options:
        options["fixed"] = spread(options["fixed"], False, "fixed")
    if "x_scale" in options:  # a variable that it leaves out is to stay so
        scales = spread(options["x_scale"], 1.0, "x_scale")
        if any(isinstance(leaf, _Own) for leaf in jax.tree.leaves(scales)):
            options["x_scale"] = scales
    for name in _PER_CURVE:
        if np.ndim(options.get(name, 0)):
            options[name] = mark(as_real(align(options[name], name), np.nan, name), (), name)
    if "constraints" in options:
        options["constraints"] = list(map(_of_parameters, list_constraints(options["constraints"])))
    return options


def check_values(inputs: Inputs, is_poisson: bool) -> None:
    """Of curves that are to be fitted. Under `jit`, a curve with such values fails instead."""
    y, sigma = inputs.y, inputs.sigma
    if is_poisson and not is_traced(is_negative := (y < 0).any()) and is_negative:
        raise ValueError(
            f"`y` must hold counts for `noise='poisson'`, but has {np.nanmin(y)}. If a background "
            "was subtracted, fit the raw counts, with that background in the model."
        )
    if sigma is None or is_traced(is_positive := (sigma > 0).all()) or is_positive:
        return
    is_bad = ~(sigma > 0) & (y == y)
    if not is_traced(is_bad) and is_bad.any():
        example = np.broadcast_to(sigma, y.shape)[np.asarray(is_bad)][0]
        raise ValueError(f"`sigma` must be positive wherever `y` is not NaN, but has {example}.")


def as_floats(array: Any) -> Any:
    """Counts often come as integers, and files in another byte order."""
    if jnp.issubdtype(array.dtype, jnp.inexact) and array.dtype.isnative:
        return array
    dtype = array.dtype.newbyteorder("=") if array.dtype.kind in "fc" else float
    return array.astype(jax.dtypes.canonicalize_dtype(dtype))


def _read_numbers(value: Any, name: str) -> Any:
    if isinstance(value, np.ma.MaskedArray) and value.dtype != bool:
        value = as_floats(value).filled(np.nan)
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    array = read_array(value, name)
    return array if isinstance(value, np.memmap) else _snapshot(array)


def _snapshot(array: Any) -> Any:
    """A `Fit` keeps its data, and the caller may write to them later."""
    is_small = isinstance(array, np.ndarray) and array.nbytes <= BLOCK_BYTES
    return np.array(array) if is_small else array


def _open_tables(t: Any) -> Any:
    """Lists of numbers become arrays, and a table of several predictors becomes its columns."""

    def open_leaf(path: Any, leaf: Any) -> Any:
        if is_list(leaf):
            return np.asarray(leaf)
        names = list(leaf if isinstance(leaf, Mapping) else getattr(leaf, "columns", ()))
        if is_table(leaf) and any(isinstance(name, str) for name in names):
            columns = read_columns(leaf, name_leaf("t", path))
            return jax.tree.map_with_path(lambda path, _: leaf[path[0].key], columns)
        return leaf

    is_list = lambda node: (
        isinstance(node, range) or (type(node) is list and is_list_of_numbers(node))
    )
    return jax.tree.map_with_path(open_leaf, t, is_leaf=is_list)


def _read_abscissa(leaf: Any, name: str, y: Any, labels: Labels) -> Any:
    if not (is_array(leaf) or is_table(leaf)):
        return leaf
    is_own = any(place not in (None, y.ndim - 1) for place in labels.match(leaf))
    array = labels.align(leaf, name, y.ndim) if is_own else labels.reorder(leaf, name)
    array = array if isinstance(leaf, np.memmap) else _snapshot(array)
    # A NaN makes its point a missing one, which only a curve's own abscissae are checked for.
    has_gaps = array.shape == y.shape[-1:] and not is_traced(array) and np.isnan(array).any()
    if is_own or has_gaps or array.shape == y.shape:
        return _Own(_broadcast(array, y.shape, name, f"`y`, which has shape {y.shape}"))
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _read_sigma(sigma: Any, y: Any, labels: Labels) -> Any:
    labels.check_dimensions(sigma, "sigma")
    sigma = _read_numbers(labels.align(sigma, "sigma", y.ndim), "sigma")
    if jnp.iscomplexobj(sigma) or sigma.dtype == bool:
        raise TypeError(f"`sigma` must hold positive real numbers, got dtype {sigma.dtype}.")
    target = f"`y`, which has shape {y.shape}"
    points = sigma.shape[-1:] if sigma.shape[-1:] == (1,) else y.shape[-1:]
    spread = _broadcast(sigma, y.shape[:-1] + points, "sigma", target)
    return _Own(spread) if sigma.ndim > 1 else sigma


def _broadcast(array: Any, shape: tuple[int, ...], name: str, target: str) -> Any:
    fits = all(have in (1, want) for have, want in zip(array.shape[::-1], shape[::-1]))
    if array.ndim > len(shape) or not fits:
        raise ValueError(f"`{name}` of shape {array.shape} does not broadcast against {target}.")
    if array.shape == shape:
        return array
    return (jnp if isinstance(array, jax.Array) else np).broadcast_to(array, shape)


def _of_parameters(constraint: Any) -> Any:
    """A fit has no `args` to pass on."""
    if not isinstance(constraint, NonlinearConstraint) or not callable(constraint.fun):
        return constraint
    return dataclasses.replace(constraint, fun=lambda x, *_: constraint.fun(x))
