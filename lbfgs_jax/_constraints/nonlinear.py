"""Reading nonlinear constraints in every spelling."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lbfgs_jax._checks import check_choice
from lbfgs_jax._problem.arrays import is_array, is_table
from lbfgs_jax._problem.per_leaf import as_real
from lbfgs_jax._tracing import is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class NonlinearConstraint:
    """`lower <= fun(x, *args) <= upper`. Equal limits make an equality, and None is no limit.

    `fun` gets the pytree `x` and the call's `args`, and returns a real scalar or array. The limits
    broadcast against that, and in a batch against the batch, by NumPy's rules.

    Example:
        >>> from lbfgs_jax import minimize
        >>> disc = NonlinearConstraint(lambda x: x @ x, upper=1)
        >>> result = minimize(lambda x: -3 * x[0] - 4 * x[1], [0, 0], constraints=disc)
        >>> print(np.round(result.x, 3))
        [0.6 0.8]
    """

    fun: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    lower: Any = None
    upper: Any = None


class ConstraintSpec(NamedTuple):
    """One nonlinear constraint, however it was spelled."""

    label: str
    fun: Callable[..., Any]
    jac: Any  # SciPy's, which only `scipy_method` uses
    args: tuple[Any, ...] | None  # None for those of the call
    lower: Any
    upper: Any


def list_constraints(constraints: Any) -> list[Any]:
    if isinstance(constraints, list | tuple):
        return list(constraints)
    return [] if constraints is None else [constraints]


def is_nonlinear(constraint: Any) -> bool:
    return isinstance(constraint, Mapping) or hasattr(constraint, "fun")


def read_nonlinear(constraints: Any) -> list[ConstraintSpec]:
    """The nonlinear ones among `constraints`."""
    is_listed, specs = isinstance(constraints, list | tuple), []
    for place, constraint in enumerate(list_constraints(constraints)):
        if is_nonlinear(constraint):
            specs.append(_read(constraint, f"constraints[{place}]" if is_listed else "constraints"))
    return specs


def _read(given: Any, label: str) -> ConstraintSpec:
    if isinstance(given, Mapping):
        if "type" not in given or "fun" not in given:
            raise ValueError(f"`{label}` is a dictionary, and needs the keys 'type' and 'fun'.")
        kind = str(given["type"]).lower()
        check_choice(f"{label}['type']", kind, ("eq", "ineq"))
        args = _read_args(given.get("args", ()), given["fun"])
        parts: Any = given["fun"], given.get("jac"), args, 0.0, 0.0 if kind == "eq" else None
    elif isinstance(given, NonlinearConstraint):
        parts = given.fun, None, None, given.lower, given.upper
    elif hasattr(given, "lb") and hasattr(given, "ub"):
        parts = given.fun, getattr(given, "jac", None), (), given.lb, given.ub
    else:
        raise TypeError(f"`{label}` is no constraint, got {type(given).__name__}.")
    fun, jac, args, lower, upper = parts
    if not callable(fun):
        raise TypeError(f"The `fun` of `{label}` must be callable, got {fun!r}.")
    sides = as_real(lower, -np.inf, label), as_real(upper, np.inf, label)
    if any(not is_traced(side) and np.isnan(side).any() for side in sides):
        raise ValueError(f"`{label}` has a NaN limit. Use None or infinity for no limit.")
    return ConstraintSpec(label, fun, jac, args, *sides)


def _read_args(args: Any, fun: Any) -> tuple[Any, ...]:
    """SciPy unpacks an array too. It is one argument if `fun` has no room for its entries."""
    if isinstance(args, list | tuple | range):
        return tuple(args)
    with contextlib.suppress(TypeError, ValueError):
        if (is_array(args) or is_table(args)) and np.shape(args) != (1,):
            inspect.signature(fun).bind(None, *range(len(args)))
            return tuple(args)
    return (args,)


def check_values(values: Any, label: str) -> Array:
    """What a constraint's function has returned, as one real array."""
    try:
        is_numeric = all(is_array(a) or type(a) in (int, float) for a in jax.tree.leaves(values))
        array = jnp.asarray(values) if is_numeric and values is not None else None
    except (TypeError, ValueError):
        array = None
    if array is not None and jnp.issubdtype(array.dtype, jnp.integer):
        array = jnp.asarray(values, float)
    if array is None or not jnp.issubdtype(array.dtype, jnp.floating):
        found = type(values).__name__ if array is None else f"dtype {array.dtype}"
        raise TypeError(
            f"The `fun` of `{label}` must return a real float or one array of them, got {found}. "
            "Return the quantity, and give its limits as `lower` and `upper`."
        )
    return array


def fit_limits(
    spec: ConstraintSpec, shape: tuple[int, ...], batch: int | None
) -> list[tuple[Any, bool]]:
    """Both limits, each with whether it leads with a batch axis."""
    fitted = []
    for side in (spec.lower, spec.upper):
        given = side.shape
        if not shape and side.ndim and side.shape[-1] == 1:  # a scalar is also a row of one
            side = side[..., 0]
        target = shape if batch is None else (batch, *shape)
        fits = all(have in (1, want) for have, want in zip(side.shape[::-1], target[::-1]))
        if side.ndim > len(target) or not fits:
            raise ValueError(
                f"`{spec.label}` has a limit of shape {given}, which does not broadcast to "
                f"{target}: its `fun` returns shape {shape}."
            )
        has_axis = side.ndim > len(shape)
        fitted.append((side[0], False) if has_axis and len(side) != batch else (side, has_axis))
    (lower, _), (upper, _) = fitted
    if not is_traced((lower, upper)) and np.any(np.asarray(lower) > np.asarray(upper)):
        raise ValueError(f"`{spec.label}` has a lower limit above its upper limit.")
    return fitted


def order_rows(constraints: Any, linear: list[int], nonlinear: list[int]) -> np.ndarray | None:
    """Where each row of the caller's lies, if the solver's order of linear ones first differs.

    `linear` and `nonlinear` count the rows of each constraint of that kind.
    """
    starts = np.cumsum([0, *linear, *nonlinear])
    spans = [np.arange(a, b) for a, b in zip(starts, starts[1:])]
    kinds = iter(spans[: len(linear)]), iter(spans[len(linear) :])
    order = np.concatenate([next(kinds[is_nonlinear(c)]) for c in list_constraints(constraints)])
    return None if np.all(np.diff(order) > 0) else order
