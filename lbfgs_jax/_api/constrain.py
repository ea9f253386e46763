"""Adding a call's nonlinear constraints to its objective."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._constraints.limits import count_rows
from lbfgs_jax._constraints.nonlinear import (
    ConstraintSpec,
    check_values,
    fit_limits,
    order_rows,
    read_nonlinear,
)
from lbfgs_jax._problem.carried import of_free
from lbfgs_jax._problem.constraint import add_constraint
from lbfgs_jax._problem.objective import Objective, trace_objective


def constrain(
    objective: Objective,
    data: list[Any],
    constraints: Any,
    args: tuple[Any, ...],
    batched: list[bool],
    size: int | None,
    is_carrying: bool,
) -> tuple[Objective, list[Any], np.ndarray | None]:
    """The objective, its data, and the order of its rows. `args` may end with a `Carried`."""
    specs = read_nonlinear(constraints)
    if not specs:
        return objective, data, None
    layout, shapes = objective.layout, list[tuple[int, ...]]()
    if any(dtype.kind == "c" for dtype in layout.dtypes):
        raise TypeError("`constraints` need a real `x0`: split complex leaves in two.")
    evaluate = lambda x, *args: [_call(spec, x, args) for spec in specs]
    evaluate = of_free(evaluate) if is_carrying else evaluate

    def measure(x: Any, *args: Any) -> Any:
        shapes[:] = [values.shape for values in evaluate(x, *args)]
        return 0.0, x

    trace_objective(measure, layout, args, False, True, batched)
    if not any(map(math.prod, shapes)):
        return objective, data, None
    fitted = [fit_limits(spec, shape, size) for spec, shape in zip(specs, shapes)]
    limits = [[side.astype(layout.dtype) for side, _ in pair] for pair in fitted]

    def stacked(x: Any, *inputs: Any) -> Any:
        *args, limits = inputs
        join = lambda parts: jnp.concatenate(
            [
                jnp.broadcast_to(a, shape).ravel().astype(layout.dtype)
                for a, shape in zip(parts, shapes)
            ]
        )
        return join(evaluate(x, *args)), *map(join, zip(*limits))

    varies = batched + [has_axis for pair in fitted for _, has_axis in pair]
    order = order_rows(constraints, count_rows(constraints), list(map(math.prod, shapes)))
    return *add_constraint(objective, data, stacked, (*args, limits), varies), order


def _call(spec: ConstraintSpec, x: Any, args: tuple[Any, ...]) -> jax.Array:
    try:
        values = spec.fun(x, *(args if spec.args is None else spec.args))
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"The `fun` of `{spec.label}` turns a traced array into a NumPy one. Write it with "
            "`jax.numpy`, or solve by `scipy_method`."
        ) from error
    except TypeError as error:
        if error.__traceback__ is None or error.__traceback__.tb_next is not None:
            raise
        takes = f"and the {len(args)} `args` of the call" if spec.args is None else "as in SciPy"
        raise TypeError(f"The `fun` of `{spec.label}` must take `x`, {takes}: {error}") from None
    return check_values(values, spec.label)
