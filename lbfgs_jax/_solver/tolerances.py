"""The caller's tolerances and budgets. They are data, so changing them compiles nothing."""

import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from lbfgs_jax._methods.matrix_free_marquardt import MOST_PRODUCTS
from lbfgs_jax._result import Status
from lbfgs_jax._tracing import is_traced

_DEFAULT_ITERATIONS = 15000  # as in SciPy's L-BFGS-B
_PRODUCTS_PER_STEP = 10  # matrix-free ones, for each iteration or evaluation in a budget
_DEAR_STEPS = 100  # of a matrix-free fit, for which a budget allows all that they may take
_UNLIMITED = int(np.iinfo(np.int32).max)
_DEFAULT_GTOL = {4: 1e-5, 8: 1e-8}  # by the size of the working dtype, in bytes


class Tolerances(NamedTuple):
    gtol: Any
    ftol: Any
    xtol: Any
    max_iterations: Any
    max_evaluations: Any
    # The highest status that is a success. As a flag, the x86 backend of JAX 0.10 miscompiles it.
    last_success: Any
    has_own_gtol: Any  # 0 or 1

    @property
    def verifies(self) -> Any:
        """Whether the solver must judge for itself what counts as a minimiser."""
        return self.last_success >= Status.PRECISION_LIMIT

    def most_products(self, is_fit: bool) -> Any:
        """Without a matrix. `is_fit` says that the descent takes them too."""
        steps = jnp.minimum(jnp.minimum(self.max_iterations, self.max_evaluations), 2**27) + 1
        return _PRODUCTS_PER_STEP * steps + is_fit * MOST_PRODUCTS * jnp.minimum(steps, _DEAR_STEPS)


def last_success(has_own_gtol: bool) -> np.ndarray:
    """The precision limit is a success only for a caller who set no `gtol`."""
    return np.asarray(Status.SMALL_STEP if has_own_gtol else Status.PRECISION_LIMIT, np.int32)


def read_tolerances(
    dtype: np.dtype,
    gtol: Any,
    ftol: Any,
    xtol: Any,
    max_iterations: Any,
    max_evaluations: Any,
    batch: int | None = None,
) -> Tolerances:
    """Check the options and fill in their defaults, for the working dtype.

    In a `batch` of that many problems, each may have its own.
    """
    if max_iterations is None and max_evaluations is None:
        max_iterations = _DEFAULT_ITERATIONS
    default = _DEFAULT_GTOL[dtype.itemsize]
    return Tolerances(
        _read_number("gtol", default if gtol is None else gtol, batch).astype(dtype),
        _read_number("ftol", 0.0 if ftol is None else ftol, batch).astype(dtype),
        _read_number("xtol", 0.0 if xtol is None else xtol, batch).astype(dtype),
        _read_budget("max_iterations", max_iterations, batch, least=0),
        _read_budget("max_evaluations", max_evaluations, batch, least=1),
        last_success(gtol is not None),
        np.asarray(gtol is not None, np.int32),
    )


def _read_number(name: str, value: Any, batch: int | None, least: int = 0) -> Any:
    array = value
    if isinstance(value, list | tuple) and is_traced(value):
        array = jnp.asarray(value)
    elif not is_traced(value):
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        array = np.asarray(float(value) if is_number else value)
    if array.dtype.kind not in "iuf" or (array.ndim and batch is None):
        raise TypeError(f"`{name}` must be a real number, got {value!r}.")
    if array.shape not in ((), (batch,)):
        raise ValueError(
            f"`{name}` must be one number, or one for each of the {batch} problems, got shape "
            f"{array.shape}."
        )
    if not is_traced(array) and not np.all(array >= least):
        raise ValueError(f"`{name}` must be at least {least}, got {value}.")
    return array


def _read_budget(name: str, value: Any, batch: int | None, least: int) -> Any:
    counts = _read_number(name, _UNLIMITED if value is None else value, batch, least)
    if is_traced(counts):
        return counts.astype(jnp.int32)
    counts = np.minimum(counts.astype(float), _UNLIMITED)
    if np.any(counts != np.floor(counts)):
        raise ValueError(f"`{name}` must be a whole number, got {value}.")
    return np.asarray(counts, np.int32)
