"""The caller's tolerances and budgets. They are data, so changing them compiles nothing."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._result import Status
from lbfgs_jax._tracing import is_traced

_DEFAULT_ITERATIONS = 15000  # as in SciPy's L-BFGS-B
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


def last_success(has_own_gtol: bool) -> np.ndarray:
    """The precision limit is a success only for a caller who set no `gtol`."""
    return np.asarray(Status.SMALL_STEP if has_own_gtol else Status.PRECISION_LIMIT, np.int32)


def read_tolerances(
    dtype: np.dtype, gtol: Any, ftol: Any, xtol: Any, max_iterations: Any, max_evaluations: Any
) -> Tolerances:
    """Check the options and fill in their defaults, for the working dtype."""
    if max_iterations is None and max_evaluations is None:
        max_iterations = _DEFAULT_ITERATIONS
    return Tolerances(
        _read_scalar("gtol", _DEFAULT_GTOL[dtype.itemsize] if gtol is None else gtol, dtype),
        _read_scalar("ftol", 0.0 if ftol is None else ftol, dtype),
        _read_scalar("xtol", 0.0 if xtol is None else xtol, dtype),
        _read_budget("max_iterations", max_iterations, least=0),
        _read_budget("max_evaluations", max_evaluations, least=1),
        last_success(gtol is not None),
        np.asarray(gtol is not None, np.int32),
    )


def _read_scalar(name: str, value: Any, dtype: Any, least: int = 0) -> Any:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    is_array = isinstance(value, jax.Array | np.ndarray) and value.dtype.kind in "iuf"
    if not (is_number or (is_array and value.shape == ())):
        raise TypeError(f"`{name}` must be a real number, got {value!r}.")
    if is_traced(value):
        return value.astype(dtype)
    if not float(value) >= least:
        raise ValueError(f"`{name}` must be at least {least}, got {value}.")
    return np.asarray(float(value), dtype)


def _read_budget(name: str, value: Any, least: int) -> Any:
    if is_traced(value):
        return _read_scalar(name, value, jnp.int32)
    count = min(
        _read_scalar(name, _UNLIMITED if value is None else value, float, least), _UNLIMITED
    )
    if count != int(count):
        raise ValueError(f"`{name}` must be a whole number, got {value}.")
    return np.asarray(count, np.int32)
