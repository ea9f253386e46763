"""`Solver`: the machine, for callers who own the loop."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.limits import Limits
from lbfgs_jax._frames.protocol import Method
from lbfgs_jax._problem.backend import place
from lbfgs_jax._problem.layout import Layout, read_start
from lbfgs_jax._problem.objective import read_value, trace_objective
from lbfgs_jax._problem.snapshot import call_on_snapshot, copy_limits
from lbfgs_jax._result import Result
from lbfgs_jax._solver.machine import Machine
from lbfgs_jax._solver.options import Options
from lbfgs_jax._solver.run import Plan, Problem, Run, call_compiled, compiled
from lbfgs_jax._solver.state import State
from lbfgs_jax._solver.tolerances import Tolerances
from lbfgs_jax._tracing import is_traced


class Solver:
    """A solver as pure functions of a state, which work under `jit`, `vmap` and `scan`.

    The options are those of `minimize`. The caller owns the loop, so there is no `callback` or
    `progress`. `has_aux` and `value_and_grad` describe the function given to `step`; the state
    keeps its shapes from `init` on, so it holds no aux.

    Example:
        >>> solver = Solver("lbfgs")
        >>> state = solver.init([3.0, -1.0])
        >>> while not solver.done(state):
        ...     x = solver.ask(state)
        ...     state = solver.tell(state, (x**2).sum(), 2 * x)
        >>> bool(solver.result(state).success)
        True
    """

    def __init__(
        self,
        method: str | Method = "auto",
        *,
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
        backend: Any = None,
    ) -> None:
        bounds, constraints = copy_limits((bounds, constraints))
        self._options = Options(
            method, bounds, constraints, gtol, ftol, xtol, max_iterations, max_evaluations,
            has_aux, value_and_grad, history, backend,
        )  # fmt: skip

    def init(self, x0: Any) -> State:
        """The state before the first evaluation. An infeasible `x0` is projected."""
        x0 = read_start(x0)
        machine, limits, _ = self._options.set_up(Layout.of(x0))
        start = lambda x0: _call(_init, machine, place(x0, self._options.backend), limits)
        return call_on_snapshot(start, x0)

    def ask(self, state: State) -> Any:
        """The point to evaluate next; once the run has ended, the solution."""
        return call_compiled(_ask, (), _checked(state).layout.size, state)

    def tell(self, state: State, value: Any, grad: Any) -> State:
        """Take in the value and gradient at `ask(state)`. A finished state stays as it is."""
        machine, limits, tolerances = self._options.set_up(_checked(state).layout)
        value, grad = read_value(value, "`value` must be"), state.layout.read_like(grad, "grad")
        return _call(_tell, machine, state, value, grad, limits, tolerances)

    def step(self, fun: Callable[..., Any], state: State, *args: Any) -> State:
        """One whole iteration on `fun(x, *args)`, which must be the same function at every step."""
        options, layout = self._options, _checked(state).layout
        flags = options.has_aux, options.value_and_grad
        objective, data = trace_objective(fun, layout, args, *flags)
        machine, limits, tolerances = options.set_up(layout, objective.resolution)
        problem = Problem(None, data, limits, tolerances)
        objective = objective if is_traced((state, problem)) else objective.first_order()
        return call_compiled(_step, (Plan(machine, objective),), layout.size, state, problem)

    def done(self, state: State) -> Array:
        """Whether the run has ended, for whatever reason."""
        return ~_checked(state).running

    def result(self, state: State) -> Result:
        """The result so far."""
        machine, limits, tolerances = self._options.set_up(_checked(state).layout)
        return _call(_result, machine, state, limits, tolerances)

    def inverse_hessian(self, state: State) -> Callable[[Any], Any]:
        """The method's estimate of the inverse Hessian, as a function on pytrees like `x0`."""
        machine, _, _ = self._options.set_up(_checked(state).layout)
        read = lambda vector: state.layout.read_like(vector, "vector")
        return lambda vector: _call(_apply_inverse_hessian, machine, state, read(vector))


def _call(function: Callable[..., Any], machine: Machine, *inputs: Any) -> Any:
    return call_compiled(function, (machine,), machine.layout.size, *inputs)


def _checked(state: Any) -> State:
    if not isinstance(state, State):
        raise TypeError(f"`state` must come from `Solver.init`, got {type(state).__name__}.")
    return state


def _check_origin(machine: Machine, state: State, limits: Limits) -> None:
    expected = jax.eval_shape(compiled(_init, machine), machine.layout.describe(), limits)
    shapes = lambda tree: (jax.tree.structure(tree), [a.shape for a in jax.tree.leaves(tree)])
    if shapes(state) != shapes(expected):
        raise ValueError(
            "`state` does not fit this solver: it was made with another method, memory, history "
            "or kind of constraint, or it is a batch that needs `jax.vmap`."
        )


def _init(machine: Machine, x0: Any, limits: Limits) -> State:
    return machine.init(machine.layout.flatten(x0), limits.region(machine.layout))


def _ask(state: State) -> Any:
    return state.layout.unflatten(jnp.where(state.running, state.trial, state.here.x))


def _tell(
    machine: Machine, state: State, value: Any, grad: Any, limits: Limits, tolerances: Tolerances
) -> State:
    _check_origin(machine, state, limits)
    layout = machine.layout
    if jnp.issubdtype(value.dtype, jnp.floating):
        resolution = max(machine.resolution, float(jnp.finfo(value.dtype).eps))
        machine = dataclasses.replace(machine, resolution=resolution)
    value, grad = value.astype(layout.dtype), layout.flatten_gradient(grad)
    return machine.tell(state, value, grad, limits.region(layout), tolerances)


def _step(plan: Plan, state: State, problem: Problem) -> State:
    _check_origin(plan.machine, state, problem.limits)
    return plan.iterate(Run(state, plan.objective.empty_aux()), problem).state


def _result(machine: Machine, state: State, limits: Limits, tolerances: Tolerances) -> Result:
    return machine.result(state, limits.region(machine.layout), tolerances)


def _apply_inverse_hessian(machine: Machine, state: State, vector: Any) -> Any:
    layout = machine.layout
    return layout.unflatten(machine.method.inverse_hessian(state.method, layout.flatten(vector)))
