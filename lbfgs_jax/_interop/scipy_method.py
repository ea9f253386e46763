"""`scipy_method`: any method as a custom minimiser for `scipy.optimize.minimize`.

Only the solver's own calls run in JAX's 64-bit mode. The caller's functions run outside it, as
they would under any other method. SciPy is imported late, since `scipy.optimize` loads slowly.
"""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lbfgs_jax._checks import check_choice, check_count
from lbfgs_jax._constraints.limits import Bounds, Limits
from lbfgs_jax._interop.numpy_objective import NumpyObjective
from lbfgs_jax._methods.base import Method
from lbfgs_jax._methods.registry import choose_method
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._problem.objective import read_args
from lbfgs_jax._problem.snapshot import copy_limits
from lbfgs_jax._result import Result, Status
from lbfgs_jax._solver.machine import Machine, State
from lbfgs_jax._solver.options import Options
from lbfgs_jax._solver.run import compiled
from lbfgs_jax._solver.solver import Solver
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
    layout, report = Layout.of(x0), _read_callback(callback)
    with jax.enable_x64(True):
        options = Options(method, _read_bounds(bounds, x0.size), constraints)
        machine, limits, _ = options.set_up(layout)
        if maxcor is not None:
            machine = dataclasses.replace(machine, method=_with_memory(method, maxcor, limits))
        state, box = compiled(_start, machine)(x0, limits)
        lower, upper = map(np.asarray, box)
        objective = NumpyObjective(
            fun, jac, read_args(args), lower, upper, eps, finite_diff_rel_step
        )
        tolerances = _read_tolerances(objective, tol, gtol, ftol, xtol, maxiter, maxfun)
        limits, tolerances = jax.device_put((copy_limits(limits), tolerances))

    stopped, iterations = False, 0
    while int(state.status) == Status.RUNNING and not stopped:
        value, grad = objective(np.array(state.trial))
        with jax.enable_x64(True):
            state = compiled(_tick, machine)(state, value, grad, limits, tolerances)
        if report is not None and int(state.iterations) > iterations:
            iterations = int(state.iterations)
            stopped = report(np.array(state.here.x), float(state.here.value), iterations)

    with jax.enable_x64(True):
        if stopped:
            state = dataclasses.replace(state, status=jnp.int32(Status.STOPPED))
        result = jax.device_get(compiled(_result, machine)(state, limits, tolerances))
    answer = _translate(result, objective.calls)
    if machine.method.name != "conjugate_directions":
        answer.hess_inv = _inverse_hessian(machine.method, state)
    if disp:
        print(result)
    return answer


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


def _with_memory(method: str | Method, memory: int, limits: Limits) -> Method:
    check_count("maxcor", memory)
    if method == "auto" and not limits.blocks:
        method = "lbfgsb" if limits.bounds else "lbfgs"
    chosen: Any = choose_method(method, 1, bool(limits.bounds), bool(limits.blocks))
    if "memory" not in (field.name for field in dataclasses.fields(chosen)):
        raise ValueError(f"`maxcor` sets a method's memory, and {chosen.name!r} has none.")
    return dataclasses.replace(chosen, memory=memory)


def _read_tolerances(
    objective: NumpyObjective, tol: Any, gtol: Any, ftol: Any, xtol: Any, maxiter: Any, maxfun: Any
) -> Tolerances:
    for name, budget, least in (("maxiter", maxiter, 0), ("maxfun", maxfun, 1)):
        if budget is not None and not budget >= least:
            raise ValueError(f"`{name}` must be at least {least}, got {budget}.")
    points = None if maxfun is None else max(np.floor(maxfun / objective.calls_per_point), 1)
    default = _GTOL_OF_DIFFERENCES if tol is None and objective.uses_differences else tol
    tolerances = read_tolerances(
        np.dtype(np.float64), default if gtol is None else gtol, ftol, xtol, maxiter, points
    )
    # In SciPy `tol` bounds the decrease too, and at the precision limit there is none left.
    return tolerances._replace(last_success=last_success(gtol is not None))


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


def _start(machine: Machine, x0: Array, limits: Limits) -> tuple[State, tuple[Array, Array]]:
    region, open_side = limits.region(machine.layout), jnp.full_like(x0, jnp.inf)
    return machine.init(x0, region), (region.clip(-open_side), region.clip(open_side))


def _tick(
    machine: Machine,
    state: State,
    value: Array,
    grad: Array,
    limits: Limits,
    tolerances: Tolerances,
) -> State:
    machine = dataclasses.replace(machine, resolution=float(jnp.finfo(value.dtype).eps))
    region = limits.region(machine.layout)
    return machine.tick(state, value.astype(grad.dtype), grad, region, tolerances)[0]


def _result(machine: Machine, state: State, limits: Limits, tolerances: Tolerances) -> Result:
    return machine.result(state, limits.region(machine.layout), tolerances)


def _translate(result: Result, calls: int) -> Any:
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
        nfev=calls,
        njev=int(result.nfev),
        optimality=float(result.optimality),
    )
    if result.multipliers is not None:
        answer.multipliers = result.multipliers
    return answer


def _inverse_hessian(method: Method, state: State) -> Any:
    from scipy.sparse.linalg import LinearOperator

    size = state.layout.size

    class InverseHessian(LinearOperator):
        """Like L-BFGS-B's `hess_inv`: a symmetric operator with `todense`."""

        def _matvec(self, vector: np.ndarray) -> np.ndarray:
            with jax.enable_x64(True):
                apply = Solver(method).inverse_hessian(state)
                return np.array(apply(np.asarray(vector, np.float64).ravel()))

        def _adjoint(self) -> Any:
            return self

        def todense(self) -> np.ndarray:
            return self.matmat(np.eye(size))

    return InverseHessian(np.float64, (size, size))
