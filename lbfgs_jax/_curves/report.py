"""A `Fit` for people: as text, as a pandas table and as an xarray data set."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from lbfgs_jax._curves.parameters import list_entries, name_parameter
from lbfgs_jax._result import Status

_MOST_LISTED, _MOST_CORRELATIONS = 50, 10
_STRONG = 0.7  # a correlation at which half of a parameter's variance comes from the other
_STATISTICS = "success", "status", "chi_square", "dof"


def list_parameters(fit: Any) -> Iterator[tuple[str, Any, Any, bool]]:
    """Each variable leaf's name, its values and errors by curve, and whether it is shared."""
    named, structure = jax.tree.flatten_with_path(fit.x)
    slopes, shape = structure.flatten_up_to(fit.grad), np.shape(fit.status)
    errors = [None] * len(named) if fit.stderr is None else structure.flatten_up_to(fit.stderr)
    outer = len(shape) - len(fit.data.shape)  # the axes of a `vmap`
    for (path, leaf), slope, error, is_shared in zip(named, slopes, errors, fit.model.is_shared):
        if slope is not None:
            pair: Any = np.asarray(leaf), np.nan * leaf if error is None else np.asarray(error)
            if is_shared:
                widened = (np.expand_dims(a, tuple(range(outer, len(shape)))) for a in pair)
                pair = tuple(np.broadcast_to(a, shape + leaf.shape[outer:]) for a in widened)
            yield name_parameter(path), pair[0], pair[1], is_shared and not outer


def list_numbers(fit: Any) -> Iterator[tuple[str, Any, Any, bool]]:
    """As `list_parameters`, entry by entry."""
    rank = np.ndim(fit.status)
    for name, values, errors, is_shared in list_parameters(fit):
        pairs = zip(list_entries(name, values, rank), list_entries(name, errors, rank))
        yield from ((label, value, error, is_shared) for (label, value), (_, error) in pairs)


def describe(fit: Any) -> list[str]:
    success = np.asarray(fit.success)
    statistic = "deviance" if fit.model.is_poisson else "chi-square"
    chi_square, dof = (
        np.asarray(a)[success | (not success.ndim)].sum() for a in (fit.chi_square, fit.dof)
    )
    quality = f"{statistic} {chi_square:.6g} for {dof} degrees of freedom"
    numbers = list(list_numbers(fit))
    listed, rest = numbers[:_MOST_LISTED], len(numbers) - _MOST_LISTED
    if success.ndim:
        lines = [f"Fit: {success.sum()} of {success.size} curves solved", *_count_statuses(fit)]
        if not success.any():
            return lines
        table = [_describe_spread(*number, success) for number in listed]
        if not all(number[3] for number in listed):
            table.insert(0, ("", "median", "5%", "95%", "median error"))
    else:
        lines = [f"Fit: {Status(int(fit.status)).name}, success={bool(success)}"]
        lines += [] if success else [fit.message]
        table = [(name, f"= {x:.6g}", f"± {error:.2g}") for name, x, error, _ in listed]
    lines += [quality, *_align(table), *[f"... and {rest} more"] * (rest > 0)]
    return lines + ([] if success.ndim else _list_correlations(fit, numbers))


def to_pandas(fit: Any) -> Any:
    import pandas

    columns: dict[str, Any] = {}
    for name, values, errors, _ in list_numbers(fit):
        name += "_fit" * (name in _STATISTICS)
        columns |= {name: values.ravel(), f"{name}_stderr": errors.ravel()}
    columns |= {name: np.ravel(np.asarray(getattr(fit, name))) for name in _STATISTICS}
    indexes = [
        pandas.RangeIndex(size, name=name) if index is None else index
        for size, (name, index) in zip(np.shape(fit.status), _find_axes(fit))
    ]
    if len(indexes) > 1:
        names = [index.name for index in indexes]
        indexes = [
            pandas.MultiIndex.from_product([a.to_flat_index() for a in indexes], names=names)
        ]
    return pandas.DataFrame(columns, index=indexes[0] if indexes else None)


def to_xarray(fit: Any) -> Any:
    import xarray

    axes = _find_axes(fit)
    dims = tuple(f"dim_{at}" if name is None else name for at, (name, _) in enumerate(axes))
    coordinates = fit.labels.coordinates if fit.labels else {}
    indexes = {
        dim: index.to_flat_index() for dim, (_, index) in zip(dims, axes) if index is not None
    }
    coordinates = {dim: (dim, np.asarray(index)) for dim, index in indexes.items()} | coordinates
    variables = {}
    for name, values, errors, is_shared in list_parameters(fit):
        name += "_fit" * (name in (*dims, *coordinates, *_STATISTICS))
        own = tuple(f"{name}_dim_{at}" for at in range(values.ndim - len(dims)))
        for label, array in (name, values), (f"{name}_stderr", errors):
            variables[label] = (own, array[(0,) * len(dims)]) if is_shared else (dims + own, array)
    variables |= {name: (dims, np.asarray(getattr(fit, name))) for name in _STATISTICS}
    return xarray.Dataset(variables, coordinates)


def _find_axes(fit: Any) -> list[tuple[Any, Any]]:
    known = list(fit.labels.axes[:-1]) if fit.labels else []
    return [(None, None)] * (np.ndim(fit.status) - len(known)) + known


def _count_statuses(fit: Any) -> Iterator[str]:
    """Only a failure needs its advice."""
    codes, success = np.asarray(fit.status), np.asarray(fit.success)
    for line, code in zip(fit.message.splitlines(), np.unique(codes)):
        is_plain = code == Status.EXCLUDED or success[codes == code].all()
        yield line.partition(":")[0] if is_plain else line


def _describe_spread(name: str, values: Any, errors: Any, is_shared: bool, success: Any) -> Any:
    values, errors = values[success], errors[success]
    if is_shared:
        return name, f"{values[0]:.6g}", f"± {errors[0]:.2g}", "shared"
    if np.iscomplexobj(values):
        name, values, errors = f"|{name}|", abs(values), abs(errors)
    quantiles = (f"{value:.4g}" for value in np.quantile(values.astype(float), [0.5, 0.05, 0.95]))
    return name, *quantiles, f"{np.median(errors):.2g}"


def _align(table: list[Any]) -> Iterator[str]:
    widths = [
        max(len(row[at]) for row in table if at < len(row)) for at in range(max(map(len, table)))
    ]
    return ("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def _list_correlations(fit: Any, numbers: list[Any]) -> list[str]:
    if fit.covariance is None or len(fit.covariance) != len(numbers):  # complex ones count twice
        return []
    covariance = np.asarray(fit.covariance, float)
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diag(covariance))
        matrix = np.triu(np.nan_to_num(covariance / errors / errors[:, None]), 1)
    pairs = sorted(np.argwhere(abs(matrix) >= _STRONG).tolist(), key=lambda at: -abs(matrix[*at]))
    return [
        f"correlation of {numbers[i][0]} and {numbers[j][0]}: {matrix[i, j]:+.3f}"
        for i, j in pairs[:_MOST_CORRELATIONS]
    ]
