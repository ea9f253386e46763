"""`least_squares` and `least_squares_batch`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from lbfgs_jax._api.call import Goal, solve_many, solve_one
from lbfgs_jax._checks import check_choice
from lbfgs_jax._constraints.nonlinear import list_constraints
from lbfgs_jax._globalisation.protocol import Method
from lbfgs_jax._implicit.covariance import CovarianceOfFit, check_size
from lbfgs_jax._problem import losses
from lbfgs_jax._problem.axes import read_axes
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._problem.leaves import read_start
from lbfgs_jax._problem.objective import read_args
from lbfgs_jax._problem.per_leaf import as_real
from lbfgs_jax._problem.residuals import SumOfSquares, read_residuals, trace_residuals
from lbfgs_jax._result import Result
from lbfgs_jax._solver.choice import choose_for_squares
from lbfgs_jax._solver.machine import Machine
from lbfgs_jax._solver.options import Options
from lbfgs_jax._solver.run import Plan
from lbfgs_jax._tracing import is_traced


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    loss: str = "linear",
    f_scale: Any = 1.0,
    nan_policy: str = "propagate",
    **options: Any,
) -> Result:
    """Minimise half the sum of squares of `residuals(x, *args)`. Works under `jit`, `vmap`, `grad`.

    Args:
        residuals: Returns an array or a pytree, real or complex.
        x0: As in `minimize`.
        args: As in `minimize`.
        loss: "linear", or one of SciPy's robust losses: "soft_l1", "huber", "cauchy", "arctan".
        f_scale: The size of residual at which a robust loss begins to bend.
        nan_policy: "omit" leaves out each residual that a NaN in the data makes NaN.
        **options: Those of `minimize`, but for `value_and_grad`. `covariance=True` scales the
            inverse of J'J by the residual variance, as SciPy's `curve_fit` does, and "absolute"
            does not. `method="auto"` is Levenberg-Marquardt where that applies.

    Example:
        >>> line = lambda p, t, y: p["slope"] * t + p["offset"] - y
        >>> t, y = np.arange(4.0), np.array([1.0, 3.1, 4.9, 7.0])
        >>> fit = least_squares(line, {"slope": 1.0, "offset": 0.0}, (t, y), covariance=True)
        >>> print(f"{fit.x['slope']:.2f} ± {fit.stderr['slope']:.2f}")
        1.98 ± 0.04
    """
    callback, progress = options.pop("callback", None), options.pop("progress", False)
    goal = Squares(residuals, loss, f_scale, nan_policy)
    return solve_one(goal, x0, args, Options.by_name(options), callback, progress)


def least_squares_batch(
    residuals: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    in_axes: Any = 0,
    lanes: int | None = None,
    loss: str = "linear",
    f_scale: Any = 1.0,
    nan_policy: str = "propagate",
    **options: Any,
) -> Result:
    """A batch of fits: `least_squares`, with the `in_axes` and `lanes` of `minimize_batch`.

    `f_scale` may have an entry for each problem.

    Example:
        >>> y = np.array([[1.0, 2.0, 3.0], [4.0, np.nan, 6.0]])
        >>> fits = least_squares_batch(lambda m, y: m - y, np.zeros(2), y, nan_policy="omit")
        >>> fits.x.round(3).tolist()
        [2.0, 5.0]
    """
    goal = Squares(residuals, loss, f_scale, nan_policy)
    return solve_many(goal, *read_axes(read_start(x0), read_args(args), in_axes), lanes, **options)


@dataclasses.dataclass(frozen=True)
class Squares(Goal):
    loss: str
    f_scale: Any
    nan_policy: str

    def __post_init__(self) -> None:
        check_choice("loss", self.loss, losses.NAMES)

    @property
    def kind(self) -> str:
        """Of `losses.cost`."""
        return self.loss

    def trace(
        self,
        layout: Layout,
        args: tuple[Any, ...],
        batched: list[bool],
        options: Options,
        size: int | None,
    ) -> tuple[SumOfSquares, list[Any]]:
        check_choice("nan_policy", self.nan_policy, ("propagate", "omit"))
        if not isinstance(options.covariance, bool | np.bool_):
            check_choice("covariance", str(options.covariance), (False, True, "absolute"))
        if options.value_and_grad:
            raise TypeError("`value_and_grad` is for `minimize`. Give `residuals` a `custom_jvp`.")

        def needs_jacobian(objective: SumOfSquares) -> bool:
            if options.covariance:
                check_size(layout, size or 1, objective.count)
            method = self.choose_method(objective, options)
            return bool(options.covariance) or getattr(method, "needs_root", False)

        terms = self.kind, _read_f_scale(self.f_scale, layout, size), self.nan_policy == "omit"
        return trace_residuals(
            self.fun, layout, args, batched, options.has_aux, *terms, needs_jacobian
        )

    def as_scalar(self, layout: Layout, options: Options, size: int | None) -> Any:
        if options.value_and_grad or self.nan_policy != "propagate":
            raise ValueError("With `l1`, least squares takes no `value_and_grad` or `nan_policy`.")

        def cost(x: Any, *inputs: Any) -> Any:
            residuals, aux = read_residuals(self.fun(x, *inputs[:-1]), options.has_aux)
            value = losses.cost(self.loss, residuals, inputs[-1])
            return (value, aux) if options.has_aux else value

        f_scale = _read_f_scale(self.f_scale, layout, size)
        return cost, (f_scale,), [f_scale.ndim > 0]

    def choose_method(self, objective: Any, options: Options) -> str | Method:
        has_rows = bool(list_constraints(options.constraints))
        return choose_for_squares(options.method, objective, has_rows, options.x_scale is not None)

    def plan(self, machine: Machine, objective: Any, options: Options) -> Plan:
        errors = CovarianceOfFit(isinstance(options.covariance, str))
        return Plan(machine, objective, annotate=errors if options.covariance else None)


def _read_f_scale(f_scale: Any, layout: Layout, size: int | None) -> Any:
    f_scale = as_real(f_scale, np.nan, "f_scale")
    f_scale = f_scale if is_traced(f_scale) else np.asarray(f_scale)
    if f_scale.dtype == bool:
        raise TypeError(f"`f_scale` must be a positive number, got {f_scale!r}.")
    if f_scale.shape not in ((), (size,)):
        each = "" if size is None else f", or one for each of the {size} problems"
        raise ValueError(f"`f_scale` must be one number{each}, got shape {f_scale.shape}.")
    if not is_traced(f_scale) and not np.all((f_scale > 0) & np.isfinite(f_scale)):
        raise ValueError(f"`f_scale` must be positive and finite, got {f_scale}.")
    return f_scale.astype(layout.dtype)
