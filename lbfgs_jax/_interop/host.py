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
from lbfgs_jax._interop.numpy_constraints import NumpyConstraints
from lbfgs_jax._interop.numpy_objective import NumpyObjective
from lbfgs_jax._optimality.oracle import Oracle, Setting, screen
from lbfgs_jax._problem.backend import find_devices
from lbfgs_jax._problem.evaluation import Evaluation
from lbfgs_jax._result import Result, Status
from lbfgs_jax._solver import descent, excursion, stall
from lbfgs_jax._solver.certify import certify
from lbfgs_jax._solver.descent import Run
from lbfgs_jax._solver.iterate import Iterate
from lbfgs_jax._solver.machine import Machine
from lbfgs_jax._solver.report import report
from lbfgs_jax._solver.run import compiled
from lbfgs_jax._solver.tolerances import Tolerances
from lbfgs_jax._tracing import full_precision

_screen = jax.jit(screen)


@contextlib.contextmanager
def on_the_host() -> Iterator[None]:
    """Float64 on the CPU. On another device every tick would be two transfers and a wait."""
    device = next(iter(find_devices("cpu")), None)  # `jax_platforms` may leave it out
    with jax.enable_x64(True), jax.default_device(device):
        yield


@dataclasses.dataclass
class Host:
    """One run. `observe` hears of each iteration, and says whether to stop."""

    machine: Machine
    limits: Limits
    tolerances: Tolerances
    objective: NumpyObjective
    constraints: NumpyConstraints | None
    observe: Callable[[np.ndarray, float, int], bool] | None
    seen: int = 0  # iterations

    def __post_init__(self) -> None:
        self._callers = jax.enable_x64.value, jax.default_device.value

    def solve(self, x0: np.ndarray) -> tuple[Result, Run]:
        with on_the_host():
            run = self._call(_begin, x0)
            while run.state.running and not self._stops(run.state.here, run.state.iterations):
                run = self._call(_set_out, run) if run.is_waiting else self._tick(run)
            iterate = self._call(_finish, run).stopped_if(run.state.running)
            if not run.state.running and (iterate := self._show(iterate)).running:
                iterate = self._test(iterate, x0)
            return jax.device_get(self._call(_report, iterate)), run

    def _tick(self, run: Run) -> Run:
        point = self._evaluate(run.state.trial, run)
        if self.objective.points_left < np.inf:  # the calls for a gradient vary
            points = int(run.state.evaluations) + 1 + max(self.objective.points_left, 0)
            self.tolerances = self.tolerances._replace(
                max_evaluations=np.int32(min(points, 2**31 - 1))
            )
        return self._call(_tick, run, point)

    def _test(self, iterate: Iterate, x0: np.ndarray) -> Iterate:
        """The second and the third stage."""
        region, eps = self.limits.region(self.machine.layout), self.machine.resolution
        sources = self.objective, self.constraints
        is_rough = any(source is not None and source.uses_differences for source in sources)
        # Central differences keep two thirds of the digits.
        setting = Setting(
            region, region.clip(jnp.asarray(x0)), 1, eps, eps ** (2 / 3 if is_rough else 1)
        )
        evaluate = lambda x: _screen(self._evaluate(region.clip(x)), region)[0]
        oracle = Oracle(setting, evaluate, None, is_traced=False)
        self.objective.hold_steps()
        if not self.machine.method.is_rescue:
            iterate = self._show(certify(oracle, iterate, self.tolerances))

        def advance(old: excursion.Tour) -> excursion.Tour:
            new = excursion.advance(oracle, old, self.tolerances)
            return new.with_iterate(self._show(new.iterate))

        if not iterate.running:
            return iterate
        start = excursion.begin(oracle, iterate, self.tolerances)
        return oracle.loop(lambda state: state.iterate.running, advance, start).iterate

    def _evaluate(self, trial: Array, run: Run | None = None) -> Evaluation:
        """A trial of `run` that will be rejected takes no differences."""
        x, objective, constraints = np.array(trial), self.objective, self.constraints
        with self._as_the_caller():
            value: Any = objective.value(x)
            values = constraints.values(x) if constraints else None
        if run is not None and (objective.uses_differences or constraints):
            point = Evaluation(trial, value.astype(float), run.state.here.grad, constraints=values)
            is_needed, stand_in = self._call(_foresee, run, point)
            if not is_needed:
                return point._replace(grad=stand_in)
        with self._as_the_caller():
            value, grad = objective.gradient(x, value)
            values = constraints.with_jacobian(x, values) if constraints else None
        if run is not None and np.isfinite(value):
            self.machine = self.machine.with_resolution(float(np.finfo(value.dtype).eps))
        return Evaluation(trial, value.astype(float), jnp.asarray(grad), constraints=values)

    def _call(self, function: Callable[..., Any], *inputs: Any) -> Any:
        return compiled(function, self.machine)(*inputs, self.limits, self.tolerances)

    @contextlib.contextmanager
    def _as_the_caller(self) -> Iterator[None]:
        has_x64, device = self._callers
        with jax.enable_x64(has_x64), jax.default_device(device), full_precision():
            yield

    def _stops(self, here: Any, iterations: Array) -> bool:
        if self.observe is None or int(iterations) == self.seen:
            return False
        self.seen = int(iterations)
        with self._as_the_caller():
            return self.observe(np.array(here.x), float(here.value), self.seen)

    def _show(self, iterate: Iterate) -> Iterate:
        stops = self._stops(iterate.here, iterate.iterations)
        return iterate._replace(status=jnp.int32(Status.STOPPED)) if stops else iterate


def _begin(machine: Machine, x0: Array, limits: Limits, tolerances: Tolerances) -> Run:
    return descent.begin(machine, x0, None, limits.region(machine.layout), tolerances)


def _set_out(machine: Machine, run: Run, limits: Limits, tolerances: Tolerances) -> Run:
    return descent.set_out(machine, run, limits.region(machine.layout))


def _foresee(
    machine: Machine, run: Run, trial: Evaluation, limits: Limits, tolerances: Tolerances
) -> tuple[Array, Array]:
    """Whether the trial needs derivatives, and if not, a gradient to stand in.

    A rejected trial serves only to choose a shorter step. It gets the slope of the parabola through
    the two values.
    """
    state, here, method, scaling = run.state, run.state.here, machine.method, run.scaling
    is_needed = state.is_anchor | method.needs_gradient(state.method)
    if trial.constraints is not None:
        verdict = method.judge(
            state.method, scaling.of_point(here), scaling.of_point(trial), 0 * here.value
        )
        return is_needed | verdict.moved, here.grad
    has_rows, step = limits.region(machine.layout).has_rows, trial.x - here.x
    rise = trial.value - here.value
    is_needed |= ~(rise > stall.noise(state.watch, here, machine.resolution, has_rows))
    is_needed |= state.watch.finding != stall.NO_STALL
    normal = scaling.of_x(scaling.of_x(step))
    stand_in = here.grad + 2 * (rise - jnp.sum(here.grad * step)) / jnp.sum(step * normal) * normal
    return is_needed | ~jnp.all(jnp.isfinite(stand_in)), stand_in


def _tick(
    machine: Machine, run: Run, trial: Evaluation, limits: Limits, tolerances: Tolerances
) -> Run:
    return descent.tick(machine, run, trial, limits.region(machine.layout), tolerances)


def _finish(machine: Machine, run: Run, limits: Limits, tolerances: Tolerances) -> Iterate:
    return descent.finish(machine, run, limits.region(machine.layout), tolerances)


def _report(machine: Machine, iterate: Iterate, limits: Limits, tolerances: Tolerances) -> Result:
    return report(machine.layout, iterate, limits.region(machine.layout), tolerances)
