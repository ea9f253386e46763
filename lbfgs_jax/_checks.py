"""Checks of scalar options. Each error names the argument."""

import difflib
import numbers
import sys
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np

_LARGEST_DENSE = 16384  # 2 GiB a matrix in float64, and an update holds several
_MOST_STORED, _LONGEST_HISTORY = 2**36, 2**27  # bytes, and iterations


def check_count(name: str, value: Any, least: int = 1, most: float = np.inf) -> None:
    """Require a Python or NumPy integer from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer, got {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, got {value}.")
    if int(value) > most:
        raise ValueError(f"`{name}` of {value} would exhaust memory. Lower it to {most} or less.")


def check_memory(memory: Any, rows: int = 1) -> None:
    """For a method with a square matrix that has `rows` for each pair, or none."""
    check_count("memory", memory, most=_LARGEST_DENSE // rows if rows else 2**24)


def check_storage(method: Any, history: int, size: int, dtype: np.dtype, problems: int) -> None:
    """Refuse the counts that are too large for `size` variables, or for so many problems."""
    entries = _MOST_STORED // dtype.itemsize
    check_count("history", history, 0, min(_LONGEST_HISTORY, entries // (3 * problems)))
    # A usual memory is never refused: a problem that large is spread over many devices.
    check_count("memory", getattr(method, "memory", 1), most=max(100, entries // (2 * size)))


def check_share(name: str, value: Any, most: float = 1.0, positive: bool = False) -> None:
    """Require a real number from 0, or if `positive` from above 0, up to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a number, got {value!r}.")
    if not 0 <= float(value) <= most or (positive and value == 0):
        raise ValueError(
            f"`{name}` must be in {'(' if positive else '['}0, {most:g}], got {value}."
        )


def check_flag(name: str, value: Any) -> None:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, got {value!r}.")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Require one of `choices`, and suggest the nearest."""
    if value in tuple(choices):
        return
    hint = suggest(value, choices)
    listed = ", ".join(repr(choice) for choice in choices)
    raise ValueError(f"Unknown `{name}` {value!r}.{hint} The choices are {listed}.")


def suggest(value: Any, choices: Collection[Any]) -> str:
    """A sentence that names the nearest choice, or nothing if none is near."""
    plain = str(value).lower().replace("-", "")
    nearest = difflib.get_close_matches(plain, [str(choice) for choice in choices], 1, 0.5)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def warn_caller(message: str) -> None:
    """Warn at the line that called this library, however deep inside it we are."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("lbfgs_jax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def check_dense(method: str, size: int, largest: int = _LARGEST_DENSE) -> None:
    """Refuse a problem whose n x n matrix would exhaust memory."""
    if size > largest:
        raise ValueError(
            f"`method` {method!r} keeps an n x n matrix, and `x0` has {size} entries; the limit "
            f"is {largest}. Use a limited-memory method: 'lbfgs', 'corrected', 'projective', "
            "'invariant', 'lsr1' or 'lbfgsb'."
        )
