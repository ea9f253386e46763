"""`scipy_method`: any method as a custom minimiser for `scipy.optimize.minimize`.

Only the solver's own calls run on the CPU, in JAX's 64-bit mode. The caller's functions run as they
would under any other method. SciPy is imported late, since `scipy.optimize` loads slowly.
"""

import contextlib
import dataclasses
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lbfgs_jax._checks import check_choice
from lbfgs_jax._constraints.limits import Bounds, Limits
from lbfgs_jax._frames.protocol import Method
from lbfgs_jax._interop.numpy_objective import NumpyObjective
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._problem.objective import read_args
from lbfgs_jax._problem.snapshot import copy_limits
from lbfgs_jax._result import Result, Status
from lbfgs_jax._solver.choice import with_memory
from lbfgs_jax._solver.guard.guard import Guard, Vigil
from lbfgs_jax._solver.machine import Machine
from lbfgs_jax._solver.options import Options
from lbfgs_jax._solver.run import compiled
from lbfgs_jax._solver.solver import Solver
from lbfgs_jax._solver.state import State
from lbfgs_jax._solver.tolerances import Tolerances, last_success, read_tolerances
from lbfgs_jax._solver.units import Units

# Differences are too rough for the usual default, so they get L-BFGS-B's.
_GTOL_OF_DIFFERENCES = 1e-5
_ERROR_OF_DIFFERENCES = 1e-8  # relative, with room for their bias in a curved valley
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
    with _on_the_host():
        options = Options(method, _read_bounds(bounds, x0.size), constraints)
        machine, limits, _ = options.set_up(layout, is_stored=False)
        limits = jax.device_get(limits)  # the caller's may be on another device
        if maxcor is not None:
            chosen = machine.method if limits.blocks else method
            chosen = with_memory(chosen, maxcor, "maxcor", bool(limits.bounds))
            machine = dataclasses.replace(machine, method=chosen)
        lower, upper = map(np.asarray, compiled(_box, layout)(x0, limits))
        objective = NumpyObjective(
            fun, jac, read_args(args), lower, upper, eps, finite_diff_rel_step, maxfun
        )
        tolerances = _read_tolerances(objective, tol, gtol, ftol, xtol, maxiter, maxfun)
        limits, tolerances = jax.device_put((copy_limits(limits), tolerances))
        guard = Guard(machine, _ERROR_OF_DIFFERENCES if objective.uses_differences else 0.0)
        state, vigil = compiled(_start, guard)(x0, limits, tolerances)

    stopped, iterations = False, 0
    while int(state.status) == Status.RUNNING and not stopped:
        value, grad = objective(np.array(state.trial))
        if maxfun is not None:  # the calls for a gradient vary while its steps are being sized
            points = int(state.evaluations) + 1 + max(objective.points_left, 0)
            tolerances = tolerances._replace(max_evaluations=np.int32(min(points, 2**31 - 1)))
        with _on_the_host():
            state, vigil = compiled(_tick, guard)(state, vigil, value, grad, limits, tolerances)
        if report is not None and int(state.iterations) > iterations:
            iterations = int(state.iterations)
            stopped = report(np.array(state.here.x), float(state.here.value), iterations)

    with _on_the_host():
        if stopped:
            state = dataclasses.replace(state, status=jnp.int32(Status.STOPPED))
        units = vigil.course.units
        result = jax.device_get(compiled(_result, machine)(state, limits, tolerances, units))
    answer = _translate(result, objective)
    if machine.method.name != "conjugate_directions":
        answer.hess_inv = _inverse_hessian(machine.method, state, units)
    if disp:
        print(result)
    return answer


@contextlib.contextmanager
def _on_the_host() -> Iterator[None]:
    """Float64 on the CPU. On another device every tick would be two transfers and a wait."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # `jax_platforms` leaves it out
        device = None
    with jax.enable_x64(True), jax.default_device(device):
        yield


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


def _box(layout: Layout, x0: Array, limits: Limits) -> tuple[Array, Array]:
    region, open_side = limits.region(layout), jnp.full_like(x0, jnp.inf)
    return region.clip(-open_side), region.clip(open_side)


def _start(guard: Guard, x0: Array, limits: Limits, tolerances: Tolerances) -> tuple[State, Vigil]:
    return guard.init(x0, None, limits.region(guard.machine.layout), tolerances)


def _tick(
    guard: Guard,
    state: State,
    vigil: Vigil,
    value: Array,
    grad: Array,
    limits: Limits,
    tolerances: Tolerances,
) -> tuple[State, Vigil]:
    machine = dataclasses.replace(guard.machine, resolution=float(jnp.finfo(value.dtype).eps))
    guard, region = dataclasses.replace(guard, machine=machine), limits.region(machine.layout)
    return guard.tick(state, vigil, value.astype(grad.dtype), grad, region, tolerances)[:2]


def _result(
    machine: Machine, state: State, limits: Limits, tolerances: Tolerances, units: Units
) -> Result:
    return machine.result(state, limits.region(machine.layout), tolerances, units=units)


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
        njev=int(result.nfev),
        optimality=float(result.optimality),
    )
    if status == Status.SEARCH_FAILED and objective.uses_differences:
        answer.message += " The gradient came from differences: pass `jac`, or another step `eps`."
    if result.multipliers is not None:
        answer.multipliers = result.multipliers
    return answer


def _inverse_hessian(method: Method, state: State, units: Units) -> Any:
    from scipy.sparse.linalg import LinearOperator

    size = state.layout.size

    class InverseHessian(LinearOperator):
        """Like L-BFGS-B's `hess_inv`: a symmetric operator with `todense`."""

        def _matvec(self, vector: np.ndarray) -> np.ndarray:
            with _on_the_host():
                apply = Solver(method).inverse_hessian(state)
                return np.array(
                    units.apply_inverse_hessian(apply, jnp.asarray(vector, float).ravel())
                )

        def _adjoint(self) -> Any:
            return self

        def todense(self) -> np.ndarray:
            return self.matmat(np.eye(size))

    return InverseHessian(np.float64, (size, size))
