"""Driving the machine from Python, for functions that JAX cannot trace."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lbfgs_jax._constraints.limits import Limits
from lbfgs_jax._frames.protocol import Point
from lbfgs_jax._interop.numpy_constraints import NumpyConstraints
from lbfgs_jax._interop.numpy_objective import NumpyObjective
from lbfgs_jax._result import Result, Status
from lbfgs_jax._solver import stall
from lbfgs_jax._solver.guard.guard import Guard
from lbfgs_jax._solver.machine import Machine
from lbfgs_jax._solver.run import Run, compiled
from lbfgs_jax._solver.tolerances import Tolerances


@contextlib.contextmanager
def on_the_host() -> Iterator[None]:
    """Float64 on the CPU. On another device every tick would be two transfers and a wait."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # `jax_platforms` leaves it out
        device = None
    with jax.enable_x64(True), jax.default_device(device):
        yield


def drive(
    guard: Guard,
    x0: np.ndarray,
    limits: Limits,
    tolerances: Tolerances,
    objective: NumpyObjective,
    constraints: NumpyConstraints | None,
    report: Callable[[np.ndarray, float, int], bool] | None,
) -> tuple[Result, Run]:
    """Run to the end. `report` hears of each iteration, and says whether to stop."""

    def call(function: Callable[..., Any], *inputs: Any) -> Any:
        with on_the_host():
            return compiled(function, guard)(*inputs)

    run, iterations = call(_start, x0, limits, tolerances), 0
    while int(run.state.status) == Status.RUNNING:
        x = np.array(run.state.trial)
        value, curves = objective.value(x), constraints and constraints.values(x)
        grad = None
        if objective.uses_differences or constraints:
            is_needed, stand_in = call(_screen, run, value, curves, limits, tolerances)
            grad = None if is_needed else stand_in
        if grad is None:
            value, grad = objective.gradient(x, value)
            curves = constraints and constraints.with_jacobian(x, curves)
        if objective.points_left < np.inf:  # the calls for a gradient vary
            points = int(run.state.evaluations) + 1 + max(objective.points_left, 0)
            tolerances = tolerances._replace(max_evaluations=np.int32(min(points, 2**31 - 1)))
        run = call(_tick, run, value, grad, curves, limits, tolerances)
        if report is not None and int(run.state.iterations) > iterations:
            iterations, here = int(run.state.iterations), run.state.here
            if report(np.array(here.x), float(here.value), iterations):
                run = run._replace(
                    state=dataclasses.replace(run.state, status=np.int32(Status.STOPPED))
                )
    return jax.device_get(call(_result, run, limits, tolerances)), run


def _start(guard: Guard, x0: Array, limits: Limits, tolerances: Tolerances) -> Run:
    state, vigil = guard.init(x0, None, limits.region(guard.machine.layout), tolerances)
    return Run(state, None, vigil)


def _at_precision_of(value: Array, guard: Guard) -> Guard:
    resolution = float(jnp.finfo(value.dtype).eps)
    return dataclasses.replace(guard, machine=guard.machine.with_resolution(resolution))


def _screen(
    guard: Guard, run: Run, value: Array, curves: Any, limits: Limits, tolerances: Tolerances
) -> tuple[Array, Array]:
    """Whether the trial needs derivatives, and if not, a gradient to stand in.

    A rejected trial serves only to choose a shorter step. It gets the slope of the parabola through
    the two values.
    """
    machine: Machine = _at_precision_of(value, guard).machine
    state, here, method, units = run.state, run.state.here, machine.method, run.units
    value, step = value.astype(here.value.dtype), units.of_x(state.trial - here.x)
    is_needed = state.is_anchor | method.needs_gradient(state.method)
    if curves is not None:
        trial, curved = Point(state.trial, value, here.grad), method
        verdict = curved.judge(state.method, here, trial, 0 * value, curves)  # type: ignore[call-arg]
        return is_needed | verdict.moved, here.grad
    has_rows = limits.region(machine.layout).has_rows
    noise = stall.noise(state.watch, units.of_point(here), machine.resolution, has_rows)
    rise = units.of_point(here._replace(value=value - here.value))
    is_needed |= ~(rise.value > noise) | (state.watch.finding != stall.NO_STALL)
    is_needed |= run.vigil.is_probing | (tolerances.verifies & (state.iterations == 0))
    bend = 2 * (rise.value - jnp.sum(rise.grad * step)) / jnp.sum(step * step)
    stand_in = here.grad + bend * step / units.slope
    return is_needed | ~jnp.all(jnp.isfinite(stand_in)), stand_in


def _tick(
    guard: Guard,
    run: Run,
    value: Array,
    grad: Array,
    curves: Any,
    limits: Limits,
    tolerances: Tolerances,
) -> Run:
    guard, region = _at_precision_of(value, guard), limits.region(guard.machine.layout)
    news = value.astype(grad.dtype), grad, region, tolerances, curves
    state, vigil, _ = guard.tick(run.state, run.vigil, *news)
    return Run(state, None, vigil)


def _result(guard: Guard, run: Run, limits: Limits, tolerances: Tolerances) -> Result:
    machine, units = guard.machine, run.units
    return machine.result(run.state, limits.region(machine.layout), tolerances, units=units)
