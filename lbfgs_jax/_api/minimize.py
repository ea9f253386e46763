"""`minimize`, `minimize_batch` and `multistart`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._api.call import Goal, solve_many, solve_one
from lbfgs_jax._globalisation.protocol import Method
from lbfgs_jax._problem.axes import read_axes
from lbfgs_jax._problem.leaves import map_arrays, read_start
from lbfgs_jax._problem.objective import read_args
from lbfgs_jax._result import Result
from lbfgs_jax._solver.options import Options
from lbfgs_jax._solver.run import call_compiled


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method = "auto",
    bounds: Any = None,
    constraints: Any = None,
    gtol: Any = None,
    ftol: Any = 0.0,
    xtol: Any = 0.0,
    max_iterations: Any = None,
    max_evaluations: Any = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
    history: int = 0,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    backend: Any = None,
    x_scale: Any = None,
    fixed: Any = None,
    covariance: bool = False,
    l1: Any = None,
) -> Result:
    """Minimise `fun(x, *args)` from `x0`. Works under `jit`, `vmap` and `grad`.

    Args:
        fun: Returns a real scalar.
        x0: A pytree of real or complex arrays, such as an Equinox or NNX module, or a list of
            numbers. Functions, strings, booleans and keys in it are carried unchanged.
        args: Further arguments of `fun`; a non-tuple is one argument. Arrays, Python floats
            and whatever has `__array__` are data, and the rest is static.
        method: A name, or an object such as `LBFGS(memory=5)`.
        bounds: `Bounds`, SciPy's `Bounds`, `(lower, upper)`, or `(min, max)` tuples in a list or
            by name.
        constraints: A `LinearConstraint`, a `NonlinearConstraint`, one of SciPy's classes or
            dictionaries, or a list of them.
        gtol: Stop when no entry of the (projected) gradient exceeds this. By default a run
            must reach 1e-8 in float64 and 1e-5 in float32, or as near as the dtype allows, and
            also pass a check that does not depend on units.
        ftol: Stop when an iteration lowers the value by at most `ftol * max(|value|, 1)`.
        xtol: Stop when an iteration moves no entry by `xtol * max(max|x|, 1)`.
        max_iterations: The budget of iterations; 15000 if neither budget is given.
        max_evaluations: The budget of evaluations.
        has_aux: `fun` returns `(value, aux)`.
        value_and_grad: `fun` returns `(value, grad)`, or `((value, aux), grad)` with `has_aux`.
        history: How many iterations to record in `Result.history`.
        callback: Called on the host with a `Result` after each iteration. It stops the run by
            returning True or raising `StopIteration`.
        progress: Show a progress bar.
        backend: "cpu", "gpu", "tpu", a device or a `Mesh`. None follows the inputs.
        x_scale: The typical size of each variable: a scalar, or a pytree prefix of `x0`. It
            replaces the solver's own estimate, and is a diagonal preconditioner at any size.
        fixed: True for each leaf or entry that is to stay as it is: a pytree prefix of `x0`, in
            which a dictionary may leave keys out.
        covariance: Add `Result.covariance`, the inverse of the true Hessian, and `Result.stderr`.
            They are the errors of `x` where `fun` is a negative log-likelihood.
        l1: Adds `sum(l1 * abs(x))` to the objective, and gives exact zeros. It is spelled as a
            bound is, and a variable that it leaves out has no penalty.

    Example:
        >>> result = minimize(lambda x, target: ((x - target) ** 2).sum(), [0, 0], args=2.0)
        >>> result.x.round(3).tolist()
        [2.0, 2.0]
    """
    options = Options(
        method, bounds, constraints, gtol, ftol, xtol, max_iterations, max_evaluations,
        has_aux, value_and_grad, history, backend, x_scale, covariance, fixed, l1,
    )  # fmt: skip
    return solve_one(Goal(fun), x0, args, options, callback, progress)


def minimize_batch(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    in_axes: Any = 0,
    lanes: int | None = None,
    **options: Any,
) -> Result:
    """Solve a batch of problems. Every leaf of the result has a leading batch axis.

    Args:
        fun: The objective of one problem.
        x0: The starts.
        args: Further arguments of `fun`.
        in_axes: As in `jax.vmap`, over `(x0, *args)`; None marks what the batch shares.
        lanes: How many problems are in flight on each device or CPU core. None chooses.
        **options: Those of `minimize`. Limits broadcast against the batch, and each problem may
            have its own tolerances and budgets. The progress bar counts problems, and a callback
            sees the problems one after another.

    Example:
        >>> fun = lambda x, target: (x - target) ** 2
        >>> result = minimize_batch(fun, 0.0, args=jnp.arange(3.0), in_axes=(None, 0))
        >>> result.x.round(3).tolist()
        [0.0, 1.0, 2.0]
    """
    return solve_many(
        Goal(fun), *read_axes(read_start(x0), read_args(args), in_axes), lanes, **options
    )


def multistart(
    fun: Callable[..., Any],
    starts: Any,
    args: Any = (),
    *,
    lanes: int | None = None,
    **options: Any,
) -> Result:
    """The best successful run from `starts`; if none succeeds, the one with the lowest value.

    Args:
        fun: The objective.
        starts: Like `x0`, with a leading axis on every leaf.
        args: Further arguments of `fun`, shared by all runs.
        lanes: As in `minimize_batch`.
        **options: Those of `minimize`.
    """
    args = read_args(args)
    in_axes = (0, *[None] * len(args))
    starts, args, batched, size = read_axes(read_start(starts, "starts"), args, in_axes)
    if size == 0:
        raise ValueError("`starts` is empty: it must hold at least one start.")
    results = solve_many(Goal(fun), starts, args, batched, size, lanes, **options)
    pick = lambda arrays: call_compiled(_best, (), 0, results.success, results.fun, arrays)
    return map_arrays(pick, results)


def _best(success: Array, values: Array, arrays: list[Array]) -> list[Array]:
    eligible = (success | ~jnp.any(success)) & jnp.isfinite(values)
    best = jnp.argmin(jnp.where(eligible, values, jnp.inf))
    return [rows[best] for rows in arrays]
