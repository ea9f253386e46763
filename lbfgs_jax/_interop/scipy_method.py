"""`scipy_method`: any method as a custom minimiser for `scipy.optimize.minimize`.

Only the solver's own calls run on the CPU, in JAX's 64-bit mode. The caller's functions run as they
would under any other method. SciPy is imported late, since `scipy.optimize` loads slowly.
"""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lbfgs_jax._checks import check_choice
from lbfgs_jax._constraints.limits import Bounds, count_rows
from lbfgs_jax._constraints.nonlinear import order_rows, read_nonlinear
from lbfgs_jax._globalisation.protocol import Method
from lbfgs_jax._interop.differences import Differences
from lbfgs_jax._interop.host import Host, on_the_host
from lbfgs_jax._interop.numpy_constraints import NumpyConstraints
from lbfgs_jax._interop.numpy_objective import NumpyObjective
from lbfgs_jax._problem.carried import Carried, split_start
from lbfgs_jax._problem.leaves import read_start
from lbfgs_jax._problem.objective import read_args
from lbfgs_jax._problem.snapshot import copy_limits
from lbfgs_jax._result import Result, Status
from lbfgs_jax._solver.choice import with_memory
from lbfgs_jax._solver.options import Options
from lbfgs_jax._solver.rejoin import rejoin
from lbfgs_jax._solver.tolerances import Tolerances, last_success, read_tolerances

# Differences are too rough for the usual default, so they get L-BFGS-B's.
_GTOL_OF_DIFFERENCES = 1e-5
# SciPy's arguments that mean nothing here. They draw a warning, so that old calls still run.
_UNUSED = ("hess", "hessp", "maxls", "iprint", "workers")
# L-BFGS-B's codes: 0 is success, and 2 any failure not listed.
_SCIPY_CODES = {Status.MAX_ITERATIONS: 1, Status.MAX_EVALUATIONS: 1, Status.STOPPED: 99}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    method: str | Method = "auto",
    tol: float | None = None,
    gtol: float | None = None,
    ftol: float = 0.0,
    xtol: float = 0.0,
    maxiter: int | None = None,
    maxfun: int | None = None,
    maxcor: int | None = None,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    fixed: Any = None,
    disp: bool = False,
    **others: Any,
) -> Any:
    """Pass this as `method=` to `scipy.optimize.minimize`, to minimise a NumPy objective.

    The arguments up to `callback`, and `tol`, are SciPy's. The rest go in its `options`.

    Args:
        method: A name or a method object.
        gtol: Stop when the projected gradient is at most this. The default is `tol`, else 1e-8,
            or 1e-5 with finite differences.
        ftol: Stop when an iteration lowers the value by at most this, relatively.
        xtol: Stop when an iteration moves x by less than this, relatively.
        maxiter: The most iterations.
        maxfun: The most calls of `fun`, those for finite differences included.
        maxcor: The method's `memory`.
        eps: The absolute step of finite differences.
        finite_diff_rel_step: Their step as a share of `max(1, |x|)`.
        fixed: True for each entry of `x0` that is to stay as it is.
        disp: Print the outcome.

    Returns:
        A `scipy.optimize.OptimizeResult`.

    Example:
        >>> from scipy.optimize import minimize, rosen
        >>> minimize(rosen, [-1.2, 1.0], method=scipy_method, options={"method": "bfgs"}).success
        True
    """
    _check_others(others)
    x0 = np.array(x0, np.float64).ravel()
    args, report = read_args(args), _read_callback(callback)
    with on_the_host():
        free, carried, layout = split_start(read_start(x0), fixed)
        options = Options(method, _read_bounds(bounds, x0.size), constraints)
        limits = jax.device_get(options.limits(layout, None, carried))  # from whatever device
    start, is_free = np.ravel(free), _find_free(carried, x0.size)
    box = limits.bounds[0] if limits.bounds else (-np.inf, np.inf)
    lower, upper = (np.broadcast_to(side, start.shape).astype(float) for side in box)

    def expand(x: np.ndarray) -> np.ndarray:
        whole = x0.copy()
        whole[is_free] = x
        return whole if carried is None or carried.masks[0] is None else x0.copy()  # all are fixed

    steps = [
        np.asarray(a)[is_free] if np.shape(a) == x0.shape else a
        for a in (eps, finite_diff_rel_step)
    ]
    differences = lambda: Differences(lower, upper, *steps)
    objective = NumpyObjective(fun, jac, args, is_free, expand, differences(), maxfun)
    specs, nonlinear, order = read_nonlinear(constraints), None, None
    if specs:
        nonlinear = NumpyConstraints(
            specs, args, np.clip(start, lower, upper), is_free, expand, differences
        )
        order = order_rows(constraints, count_rows(constraints), nonlinear.counts)
        nonlinear = nonlinear if sum(nonlinear.counts) else None
    with on_the_host():
        count = sum(nonlinear.counts) if nonlinear else 0
        machine = options.set_up(layout, is_stored=False, carried=carried, nonlinear_rows=count)[0]
        if maxcor is not None:
            named = machine.method if limits.blocks or nonlinear else method
            chosen = with_memory(named, maxcor, "maxcor", bool(limits.bounds))
            machine = dataclasses.replace(machine, method=chosen)
        tolerances = _read_tolerances(objective, tol, gtol, ftol, xtol, maxiter, maxfun)
        limits, tolerances = jax.device_put((copy_limits(limits), tolerances))

    observe = report and (lambda x, *others: report(expand(x), *others))
    result, run = Host(machine, limits, tolerances, objective, nonlinear, observe).solve(start)
    with on_the_host():
        result = jax.device_get(rejoin(result, carried, order))
    answer = _translate(result, objective)
    if objective.uses_differences or (nonlinear and nonlinear.uses_differences):
        answer.jac[np.flatnonzero(is_free)[lower == upper]] = np.nan  # no step fits, as in SciPy
    if machine.method.name not in ("conjugate_directions", "newton"):
        from lbfgs_jax._interop.inverse_hessian import InverseHessian

        answer.hess_inv = InverseHessian(machine.method, run.state.method, run.scaling, is_free)
    if disp:
        print(result)
    return answer


def _find_free(carried: Carried | None, size: int) -> np.ndarray:
    return np.ones(size, bool) if carried is None else ~carried.parts[0].is_fixed


def _check_others(others: dict[str, Any]) -> None:
    parameters = inspect.signature(scipy_method).parameters
    for name, value in others.items():
        # A later SciPy may pass arguments that it has gained, as None.
        if value is not None:
            check_choice("options", name, (*list(parameters)[7:-1], *_UNUSED))
            warnings.warn(f"`scipy_method` does not use `{name}`.", RuntimeWarning, stacklevel=4)


def _read_bounds(bounds: Any, size: int) -> Any:
    """Here a sequence is always SciPy's (min, max) pairs, even if it is 2 x 2."""
    if bounds is None or isinstance(bounds, Bounds) or hasattr(bounds, "lb"):
        return bounds
    pairs = [tuple(pair) if np.iterable(pair) else () for pair in bounds]
    if len(pairs) not in (1, size) or any(len(pair) != 2 for pair in pairs):
        raise ValueError(f"`bounds` must be a `Bounds`, or {size} (min, max) pairs.")
    return Bounds(*map(list, zip(*pairs)))


def _read_tolerances(
    objective: NumpyObjective, tol: Any, gtol: Any, ftol: Any, xtol: Any, maxiter: Any, maxfun: Any
) -> Tolerances:
    for name, budget, least in (("maxiter", maxiter, 0), ("maxfun", maxfun, 1)):
        if budget is not None and not budget >= least:
            raise ValueError(f"`{name}` must be at least {least}, got {budget}.")
    maxiter = math.floor(maxiter) if maxiter is not None and maxiter < np.inf else maxiter
    points = None if maxfun is None else max(objective.points_left, 1)
    default = _GTOL_OF_DIFFERENCES if tol is None and objective.uses_differences else tol
    tolerances = read_tolerances(
        np.dtype(np.float64), default if gtol is None else gtol, ftol, xtol, maxiter, points
    )
    # In SciPy `tol` bounds the decrease too, and at the precision limit there is none left.
    return tolerances._replace(
        last_success=last_success(gtol is not None),
        has_own_gtol=np.asarray(gtol is not None or tol is not None, np.int32),
    )


def _read_callback(callback: Any) -> Callable[[np.ndarray, float, int], bool] | None:
    """Either of SciPy's two forms, as a function that returns whether to stop."""
    from scipy.optimize import OptimizeResult

    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"`callback` must be callable, got {callback!r}.")
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-in functions have no signature
        wants_result = False

    def report(x: np.ndarray, value: float, iterations: int) -> bool:
        try:
            if wants_result:
                callback(intermediate_result=OptimizeResult(x=x, fun=value, nit=iterations))
            else:
                callback(x)
        except StopIteration:
            return True
        return False

    return report


def _translate(result: Result, objective: NumpyObjective) -> Any:
    from scipy.optimize import OptimizeResult

    status = Status(int(result.status))
    answer = OptimizeResult(
        x=np.array(result.x),
        fun=float(result.fun),
        jac=np.array(result.grad),
        success=bool(result.success),
        status=0 if result.success else _SCIPY_CODES.get(status, 2),
        message=f"{status.name}: {result.message}",
        nit=int(result.nit),
        nfev=objective.calls,
        njev=objective.gradients,
        nhev=int(result.nhev),
        optimality=float(result.optimality),
    )
    if status == Status.STOPPED:
        answer.message = f"`callback` raised `StopIteration`. {answer.message}"
    if status == Status.SEARCH_FAILED and objective.uses_differences:
        answer.message += " The gradient came from differences: pass `jac`, or another step `eps`."
    if result.violation is not None:
        answer.maxcv = answer.violation = float(result.violation)
    if result.multipliers is not None:
        answer.multipliers = result.multipliers
    return answer
