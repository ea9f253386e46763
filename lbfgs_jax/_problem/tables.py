"""Handing pandas and xarray objects in `args` to an objective, in a form that it can use.

One objective writes `frame["y"].to_numpy()`, another `x - series`, and no one object serves both.
So each table is offered in turn as itself, as an array and as named columns, until the trace works.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from lbfgs_jax._checks import warn_caller
from lbfgs_jax._problem.arrays import is_table, name_leaf, read_array
from lbfgs_jax._problem.integers import WrapError

Traced = TypeVar("Traced")
Form = Callable[[Any, str], Any]  # of a table and its name

_MOST_ATTEMPTS = 32  # an objective with a mistake of its own is traced this often at worst


@dataclasses.dataclass(frozen=True, eq=False)
class Misfit:
    """A table that `in_axes` batches, but that is not as long as the batch.

    An objective that can use its rows has been given the wrong number. Any other means it to be
    shared, as a table is by an `in_axes` that was left at its default.
    """

    table: Any
    complaint: str


@jax.tree_util.register_pytree_with_keys_class
class Columns:
    """The columns of a table that hold numbers, by key or by attribute."""

    def __init__(self, arrays: dict[Any, Any]) -> None:
        self._arrays = arrays

    def __getitem__(self, name: Any) -> Any:
        return self._arrays[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._arrays:
            raise AttributeError(f"There is no column of numbers named {name!r}.")
        return self._arrays[name]

    def tree_flatten_with_keys(self) -> tuple[Any, Any]:
        return [(jax.tree_util.DictKey(k), a) for k, a in self._arrays.items()], tuple(self._arrays)

    @classmethod
    def tree_unflatten(cls, names: Any, arrays: Any) -> "Columns":
        return cls(dict(zip(names, arrays)))


def find_shape(table: Any) -> tuple[int, ...] | None:
    """An xarray Dataset is no array: its shape is the length that its variables have, if any."""
    if not isinstance(table, Mapping):
        return tuple(np.shape(table))
    lengths = {tuple(np.shape(column))[:1] for column in table.values()}
    return lengths.pop() if len(lengths) == 1 else None


def trace_with_tables(
    trace: Callable[[tuple[Any, ...], list[bool]], Traced],
    args: tuple[Any, ...],
    batched: Sequence[bool] | None,
) -> Traced:
    """`trace(args, batched)`, with each table in the first form that works."""
    named, structure = jax.tree.flatten_with_path(args)
    leaves = [leaf for _, leaf in named]
    varies = list(batched or [False] * len(leaves))
    names = {}
    for place, (path, leaf) in enumerate(named):
        if isinstance(leaf, np.ma.MaskedArray):
            leaves[place] = read_array(leaf, name_leaf("args", path))
        elif is_table(leaf) or isinstance(leaf, Misfit):
            names[place] = name_leaf("args", path)
    if not names:
        return trace(structure.unflatten(leaves), varies)
    misfits = {place: leaves[place] for place in names if isinstance(leaves[place], Misfit)}

    def attempt(forms: dict[int, Form]) -> Traced:
        given, has_rows = list(leaves), list(varies)
        for place, form in forms.items():
            table = misfits[place].table if place in misfits else leaves[place]
            given[place] = form(table, names[place])
            has_rows[place] |= place in misfits and form is read_array
        flags = [own for own, item in zip(has_rows, given) for _ in jax.tree.leaves(item)]
        return trace(structure.unflatten(given), flags)

    errors = []
    for forms in _combine({place: _list_forms(leaves[place], varies[place]) for place in names}):
        try:
            traced = attempt(forms)
        except WrapError:  # `fun` can use this form, and another might hide the fault
            raise
        except Exception as error:
            errors.append(error)
            continue
        for place, misfit in misfits.items():
            if forms[place] is read_array:
                raise ValueError(misfit.complaint)
            warn_caller(
                f"`{names[place]}` is shared by the batch, since `fun` cannot use its rows. "
                "Give it None in `in_axes`."
            )
        return traced
    for misfit in misfits.values():
        raise ValueError(misfit.complaint) from errors[-1]
    raise _explain(errors, list(names.values()), any(varies[place] for place in names))


def _itself(table: Any, name: str) -> Any:
    return table


def read_columns(table: Any, name: str) -> Columns:
    arrays = {}
    for column in _list_columns(table):
        try:
            arrays[column] = read_array(table[column], f"{name}[{column!r}]")
        except TypeError:  # labels or dates
            continue
    return Columns(arrays)


def _list_columns(table: Any) -> Sequence[Any]:
    if isinstance(table, np.ndarray):
        return table.dtype.names or ()
    return list(table if isinstance(table, Mapping) else getattr(table, "columns", ()))


def _list_forms(leaf: Any, is_batched: bool) -> list[Form]:
    if isinstance(leaf, Misfit):
        return [read_array, _itself]
    # Itself comes first: an array has methods of the same names, such as `std`, that differ.
    forms: list[Form] = [read_array] if is_batched else [_itself, read_array]
    # With numbers for names, `table[0]` would be a column in one form and a row in another.
    has_names = any(isinstance(column, str) for column in _list_columns(leaf))
    return [*forms, read_columns] if has_names else forms


def _combine(choices: dict[int, list[Form]]) -> Iterator[dict[int, Form]]:
    """A form for each table: first alike for all, then mixed."""
    lists = choices.values()
    alike = [tuple(f[0] for f in lists), (read_array,) * len(lists), tuple(f[-1] for f in lists)]
    mixed = itertools.islice(itertools.product(*lists), _MOST_ATTEMPTS - len(alike))
    return (dict(zip(choices, forms)) for forms in dict.fromkeys([*alike, *mixed]))


def _explain(errors: list[Exception], names: list[str], is_batched: bool) -> Exception:
    """The objective's own error if the tables have no part in it, or else one that names them."""
    lines = (str(error).partition("\n")[0] for error in errors)
    reasons = [f"{type(error).__name__}: {line}" for error, line in zip(errors, lines)]
    may_be_misuse = any(isinstance(e, TypeError | AttributeError | LookupError) for e in errors)
    if not may_be_misuse or (len(errors) > 1 and reasons[0] == reasons[-1]):
        return errors[0]
    forms = "A table is offered as it is, as an array, and as columns by name."
    if is_batched:
        forms = (
            "Each problem gets its row of a batched table as an array, or by the columns' names; "
            "a shared table needs None in `in_axes`."
        )
    listed = ", ".join(f"`{name}`" for name in names)
    opening = f"`fun` cannot be traced with {listed}. {forms}"
    error = TypeError("\n  ".join([opening, *dict.fromkeys(reasons)]))
    error.__cause__ = ExceptionGroup("the attempts", errors)
    return error
