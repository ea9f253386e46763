"""`Solver`: the machine, for callers who own the loop."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lbfgs_jax._constraints.limits import Limits
from lbfgs_jax._constraints.nonlinear import is_nonlinear, list_constraints
from lbfgs_jax._globalisation.protocol import Method
from lbfgs_jax._problem.backend import pin, place
from lbfgs_jax._problem.carried import Carried, of_free, read_free, split_start
from lbfgs_jax._problem.leaves import read_start
from lbfgs_jax._problem.objective import read_value, trace_objective
from lbfgs_jax._problem.snapshot import call_on_snapshot, copy_limits, on_device
from lbfgs_jax._result import Result
from lbfgs_jax._solver import descent
from lbfgs_jax._solver.choice import check_is_first_order
from lbfgs_jax._solver.machine import Machine
from lbfgs_jax._solver.options import Options
from lbfgs_jax._solver.rejoin import rejoin
from lbfgs_jax._solver.report import report
from lbfgs_jax._solver.run import Plan, Problem, call_compiled, compiled
from lbfgs_jax._solver.state import State
from lbfgs_jax._solver.tolerances import Tolerances
from lbfgs_jax._tracing import is_traced


class Carrying(NamedTuple):
    """The state where `x0` has more than the solver's variables. It is a stored format."""

    state: State
    carried: Any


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
        fixed: Any = None,
    ) -> None:
        if any(map(is_nonlinear, list_constraints(constraints))):
            raise TypeError(
                "`Solver` takes only linear `constraints`. For nonlinear ones use `minimize`, with "
                "a `callback` to follow the run, or `scipy_method`."
            )
        check_is_first_order(method, "a `Solver`")
        bounds, constraints, fixed = copy_limits((bounds, constraints, fixed))
        self._options = Options(
            method, bounds, constraints, gtol, ftol, xtol, max_iterations, max_evaluations,
            has_aux, value_and_grad, history, backend, fixed=fixed,
        )  # fmt: skip
        self._options.tolerances(np.dtype(np.float32))

    def init(self, x0: Any) -> State | Carrying:
        """The state before the first evaluation. An infeasible `x0` is projected."""
        free, carried, layout = split_start(read_start(x0), self._options.fixed)
        machine, limits, _ = self._options.set_up(layout, carried=carried)
        backend = self._options.backend
        state = call_on_snapshot(lambda x: _call(_init, machine, place(x, backend), limits), free)
        state = dataclasses.replace(state, status=pin(state.status, backend))
        return _pack(state, place(jax.tree.map(on_device, carried), backend))

    def ask(self, state: State | Carrying) -> Any:
        """The point to evaluate next; once the run has ended, the solution."""
        own, carried = _unpack(state)
        x = call_compiled(_ask, (), own.layout.size, own)
        return carried.join(x, ()) if carried else x

    def tell(self, state: State | Carrying, value: Any, grad: Any) -> State | Carrying:
        """Take in the value and gradient at `ask(state)`. A finished state stays as it is."""
        own, carried = _unpack(state)
        machine, limits, tolerances = self._options.set_up(own.layout, carried=carried)
        value, grad = (
            read_value(value, "`value` must be"),
            read_free(own.layout, carried, grad, "grad"),
        )
        return _pack(_call(_tell, machine, own, value, grad, limits, tolerances), carried)

    def step(self, fun: Callable[..., Any], state: State | Carrying, *args: Any) -> Any:
        """One whole iteration on `fun(x, *args)`, which must be the same function at every step."""
        (own, carried), options = _unpack(state), self._options
        layout, flags = own.layout, (options.has_aux, options.value_and_grad)
        if carried:
            fun, args = of_free(fun, options.value_and_grad), (*args, carried)
        objective, data = trace_objective(fun, layout, args, *flags)
        machine, limits, tolerances = options.set_up(layout, objective.resolution, carried=carried)
        problem = Problem(None, data, limits, tolerances)
        objective = objective if is_traced((own, problem)) else objective.first_order()
        own = call_compiled(_step, (Plan(machine, objective),), layout.size, own, problem)
        return _pack(own, carried)

    def done(self, state: State | Carrying) -> Array:
        """Whether the run has ended, for whatever reason."""
        return ~_unpack(state).state.running

    def result(self, state: State | Carrying) -> Result:
        """The result so far."""
        own, carried = _unpack(state)
        machine, limits, tolerances = self._options.set_up(own.layout, carried=carried)
        return rejoin(_call(_result, machine, own, limits, tolerances), carried)

    def inverse_hessian(self, state: State | Carrying) -> Callable[[Any], Any]:
        """The method's estimate of the inverse Hessian, as a function on pytrees like `x0`."""
        own, carried = _unpack(state)
        machine, _, _ = self._options.set_up(own.layout, carried=carried)

        def apply(vector: Any) -> Any:
            free = read_free(own.layout, carried, vector, "vector")
            image = _call(_apply_inverse_hessian, machine, own, free)
            return carried.spread(image) if carried else image

        return apply


def _call(function: Callable[..., Any], machine: Machine, *inputs: Any) -> Any:
    return call_compiled(function, (machine,), machine.layout.size, *inputs)


def _pack(state: State, carried: Carried | None) -> State | Carrying:
    return Carrying(state, carried) if carried else state


def _unpack(state: Any) -> Carrying:
    if not isinstance(state, State | Carrying):
        raise TypeError(f"`state` must come from `Solver.init`, got {type(state).__name__}.")
    return Carrying(state, None) if isinstance(state, State) else state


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
        machine = machine.with_resolution(resolution)
    value, grad = value.astype(layout.dtype), layout.flatten_gradient(grad)
    return machine.tell(state, value, grad, limits.region(layout), tolerances)


def _step(plan: Plan, state: State, problem: Problem) -> State:
    _check_origin(plan.machine, state, problem.limits)
    return plan.iterate(descent.Run(state, None), problem).state


def _result(machine: Machine, state: State, limits: Limits, tolerances: Tolerances) -> Result:
    region = limits.region(machine.layout)
    iterate = descent.finish(machine, descent.Run(state, None), region, tolerances)
    return report(machine.layout, iterate._replace(status=state.status), region, tolerances)


def _apply_inverse_hessian(machine: Machine, state: State, vector: Any) -> Any:
    layout = machine.layout
    return layout.unflatten(machine.method.inverse_hessian(state.method, layout.flatten(vector)))
