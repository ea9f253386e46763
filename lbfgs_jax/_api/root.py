"""`root` and `root_batch`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._api.call import Goal, solve_many, solve_one
from lbfgs_jax._globalisation.protocol import Method
from lbfgs_jax._methods.levenberg_marquardt import LevenbergMarquardt
from lbfgs_jax._problem.axes import read_axes
from lbfgs_jax._problem.equations import Equations
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._problem.leaves import read_start
from lbfgs_jax._problem.objective import read_args
from lbfgs_jax._problem.residuals import read_residuals, trace_residuals
from lbfgs_jax._result import Result
from lbfgs_jax._solver.choice import choose_for_squares
from lbfgs_jax._solver.machine import Machine
from lbfgs_jax._solver.newton_raphson import attempt
from lbfgs_jax._solver.options import Options
from lbfgs_jax._solver.root_test import RootTest
from lbfgs_jax._solver.run import Plan
from lbfgs_jax._tracing import is_traced

_MOST_VARIABLES = 2000  # of a dense Jacobian
_REFUSED = "constraints", "covariance", "l1", "value_and_grad", "gtol", "ftol", "xtol"


def root(fun: Callable[..., Any], x0: Any, args: Any = (), **options: Any) -> Result:
    """Solve `fun(x, *args) = 0` from `x0`. Works under `jit`, `vmap` and `grad`.

    A success is a root to the precision of the dtype, whatever the units of each equation and
    variable. `result.residuals` is what `fun` returned, and `result.fun` half its sum of squares.

    Args:
        fun: Returns an array or a pytree, with as many numbers as `x0` has.
        x0: As in `minimize`.
        args: As in `minimize`.
        **options: Those of `minimize`, such as `bounds`. It takes no tolerances, `constraints`,
            `covariance`, `l1` or `value_and_grad`.

    Example:
        >>> kepler = lambda anomaly, mean: anomaly - 0.5 * jnp.sin(anomaly) - mean
        >>> print(f"{root(kepler, 1.0, args=1.0).x:.4f}")
        1.4987
    """
    goal = _read(fun, options)
    callback, progress = options.pop("callback", None), options.pop("progress", False)
    return solve_one(goal, x0, args, Options.by_name(options), callback, progress)


def root_batch(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    in_axes: Any = 0,
    lanes: int | None = None,
    **options: Any,
) -> Result:
    """A batch of systems: `root`, with the `in_axes` and `lanes` of `minimize_batch`.

    Example:
        >>> squares = np.array([4.0, -1.0])
        >>> roots = root_batch(lambda x, a: x * x - a, 1.0, squares, in_axes=(None, 0))
        >>> roots.success.tolist()
        [True, False]
    """
    goal = _read(fun, options)
    return solve_many(goal, *read_axes(read_start(x0), read_args(args), in_axes), lanes, **options)


def _read(fun: Callable[..., Any], options: dict[str, Any]) -> Goal:
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, got {fun!r}.")
    for name in _REFUSED:
        if options.get(name) is not None and options[name] is not False:
            raise ValueError(f"`root` takes no `{name}`. For that, use `least_squares`.")
    return _System(fun)


@dataclasses.dataclass(frozen=True)
class _System(Goal):
    def trace(
        self,
        layout: Layout,
        args: tuple[Any, ...],
        batched: list[bool],
        options: Options,
        size: int | None,
    ) -> tuple[Equations, list[Any]]:
        if layout.size > _MOST_VARIABLES:
            raise ValueError(
                f"`x0` has {layout.size} numbers, and `root` forms a dense Jacobian of at most "
                f"{_MOST_VARIABLES}. Use `least_squares`."
            )

        def weighted(x: Any, *inputs: Any) -> Any:
            output = self.fun(x, *inputs[:-1])
            values, aux = read_residuals(output, options.has_aux, "fun")
            if values.size != layout.size:
                raise ValueError(
                    f"`fun` returns {values.size} numbers for the {layout.size} unknowns of `x0`. "
                    "For a system that is not square, use `least_squares`."
                )
            return values * inputs[-1], (aux, output[0] if options.has_aux else output)

        args, one = (*args, np.ones(layout.size, layout.dtype)), np.ones((), layout.dtype)
        terms = True, "linear", one, False, lambda _: True
        squares, data = trace_residuals(weighted, layout, args, [*batched, False], *terms)
        return Equations(**vars(squares)), data

    def choose_method(self, objective: Any, options: Options) -> str | Method:
        method = LevenbergMarquardt.name if options.method == "auto" else options.method
        return choose_for_squares(method, objective, False, options.x_scale is not None)

    def plan(self, machine: Machine, objective: Any, options: Options) -> Plan:
        is_plain = machine.method.needs_root and not machine.history
        return Plan(machine, objective, annotate=RootTest(), shortcut=attempt if is_plain else None)

    def present(self, result: Result) -> Result:
        aux, residuals = result.aux
        if result.residuals is None:  # a callback's, whose gradient is of the weighted equations
            value = jnp.sum(read_residuals(residuals, False)[0] ** 2) / 2
            unknown = jax.tree.map(lambda leaf: jnp.nan * leaf, (result.grad, result.optimality))
            result = dataclasses.replace(result, residuals=(value, *unknown))
        value, grad, optimality = result.residuals
        if is_traced(value):  # both stay zero at a root, and elsewhere have no derivative
            still = jnp.where(jnp.isfinite(result.fun), result.fun, 0)
            still -= jax.lax.stop_gradient(still)
            beside = lambda leaf: jnp.expand_dims(still, range(still.ndim, leaf.ndim))
            value, grad = jax.tree.map(lambda a: a + beside(a).astype(a.dtype), (value, grad))
        fields = dict(fun=value, grad=grad, optimality=optimality, aux=aux, residuals=residuals)
        return dataclasses.replace(result, **fields, multipliers=None)
