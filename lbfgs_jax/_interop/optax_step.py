"""`as_optax`: a whole iteration of any method as one optax update."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from lbfgs_jax._constraints.limits import Limits
from lbfgs_jax._constraints.region import Region
from lbfgs_jax._frames.protocol import Method
from lbfgs_jax._interop import loss
from lbfgs_jax._linalg.vectors import epsilon
from lbfgs_jax._problem.layout import Layout, read_start
from lbfgs_jax._problem.objective import read_value
from lbfgs_jax._problem.snapshot import copy_limits
from lbfgs_jax._solver.machine import Machine
from lbfgs_jax._solver.options import Options
from lbfgs_jax._solver.run import Plan, Problem, call_compiled
from lbfgs_jax._solver.state import State
from lbfgs_jax._tracing import is_traced

_RIGHT_CALL = """The search evaluates the loss itself, so call it like this:

    value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
    updates, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=loss)

For a direction without a search, use `scale_by`."""


class OptaxState(NamedTuple):
    """A stored format. The names shared with `optax.lbfgs` mean what they mean there."""

    count: Array  # type: ignore[assignment]  # updates so far
    value: Array  # the loss after the last update; infinite before the first
    grad: Any  # its gradient
    num_linesearch_steps: Array  # evaluations in the last update
    status: Array  # a `Status`: RUNNING until this loss can be lowered no further
    fingerprint: Array  # of the loss and the parameters that `value` and `grad` belong to
    # The leaves of the solver's state. They are nameless because `optax.tree.get`, and so
    # `value_and_grad_from_state`, refuses a name that occurs twice.
    solver: tuple[Array, ...]


def as_optax(
    method: str | Method = "lbfgs", *, bounds: Any = None
) -> optax.GradientTransformationExtraArgs:
    """A replacement for `optax.lbfgs()`: each update is one iteration, search included.

    Call `update(grad, state, params, value=value, grad=grad, value_fn=loss, **extra)`. Keywords
    in `extra` that `loss` takes are passed to it. The loss may differ from one update to the next.
    Once it can be lowered no further the updates are zero, until it changes.

    Args:
        method: A name or a method object. With `bounds`, "lbfgs" stands for "lbfgsb".
        bounds: Limits on the parameters, spelled as for `minimize`.

    Example:
        >>> import jax.numpy as jnp, optax
        >>> loss = lambda w: jnp.sum((w - 2) ** 2)
        >>> optimiser, w = as_optax(bounds=(0.0, 1.0)), jnp.zeros(2)
        >>> state = optimiser.init(w)
        >>> for _ in range(3):
        ...     value, grad = optax.value_and_grad_from_state(loss)(w, state=state)
        ...     dw, state = optimiser.update(grad, state, w, value=value, grad=grad, value_fn=loss)
        ...     w = optax.apply_updates(w, dw)
        >>> w.tolist()
        [1.0, 1.0]
    """
    if bounds is not None and method == "lbfgs":
        method = "lbfgsb"
    # The caller's loop decides when to stop.
    options = Options(method, copy_limits(bounds), gtol=0.0, max_iterations=float("inf"))

    def init(params: Any) -> OptaxState:
        params = read_start(params, "params")
        machine, limits, _ = options.set_up(Layout.of(params, "params"))
        return call_compiled(_init, (machine,), machine.layout.size, params, limits)

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[Any, OptaxState]:
        if value_fn is None or params is None:
            missing = "value_fn" if value_fn is None else "params"
            raise TypeError(f"`update` needs `{missing}`. {_RIGHT_CALL}")
        params = read_start(params, "params")
        layout = Layout.of(params, "params")
        objective, data = loss.trace_loss(value_fn, layout, extra)
        machine, limits, tolerances = options.set_up(layout, objective.resolution)
        given = None
        if value is not None and grad is not None:
            given = read_value(value, "`value` must be"), layout.read_like(grad, "grad")
        problem = Problem(params, data, limits, tolerances)
        objective = objective if is_traced((state, problem, given)) else objective.first_order()
        return call_compiled(
            _update, (Plan(machine, objective),), layout.size, state, problem, given
        )

    return optax.GradientTransformationExtraArgs(init, update)


def restore(leaves: tuple[Array, ...], like: Any) -> Any:
    """Nameless leaves, put back in the structure of `like`."""
    expected, structure = jax.tree.flatten(like)
    if [(a.shape, a.dtype) for a in leaves] != [(a.shape, a.dtype) for a in expected]:
        raise ValueError(
            "`state` does not fit: it must come from `init` of the same method, on `params` of "
            "the same shapes and dtypes."
        )
    return structure.unflatten(leaves)


def _init(machine: Machine, params: Any, limits: Limits) -> OptaxState:
    layout = machine.layout
    solver = machine.init(layout.flatten(params), limits.region(layout))
    # `value_and_grad_from_state` needs the dtype of the loss, which is not known yet.
    value_dtype = jnp.finfo(jnp.result_type(*layout.dtypes)).dtype
    return OptaxState(
        count=jnp.int32(0),
        value=jnp.full((), jnp.inf, value_dtype),
        grad=layout.unflatten_gradient(solver.here.grad),
        num_linesearch_steps=jnp.int32(0),
        status=solver.status,
        fingerprint=jnp.uint32(0),
        solver=tuple(jax.tree.leaves(solver)),
    )


def _update(
    plan: Plan, state: OptaxState, problem: Problem, given: tuple[Array, Any] | None
) -> tuple[Any, OptaxState]:
    machine, layout, params = plan.machine, plan.machine.layout, problem.x0
    x, region = layout.flatten(params), problem.limits.region(layout)
    solver = restore(state.solver, jax.eval_shape(machine.init, x, region))
    of_loss = loss.fingerprint(plan.objective, problem.data)

    # With another loss, or parameters moved by someone else, the iteration starts anew from
    # `params`. The memory stays, and both ends of the next pair are from the present loss.
    resumes = (state.count > 0) & (loss.extend(of_loss, x) == state.fingerprint)
    is_fresh = jnp.asarray(False)
    if given is not None:
        # `value_and_grad_from_state` hands back what we stored, whatever has changed since.
        value = given[0].astype(state.value.dtype)
        is_fresh = value != state.value
        # A loss can also change unseen, as through a callback.
        resumes &= ~(jnp.abs(value - state.value) > machine.resolution**0.5 * jnp.abs(value))
    solver = lax.cond(resumes, lambda: solver, lambda: _start_anew(machine, solver, x, region))

    known = None
    if given is not None:
        value, grad = given[0].astype(layout.dtype), layout.flatten_gradient(given[1])
        known = is_fresh & jnp.all(solver.trial == x), value, grad
    solver, evaluations = _iterate(plan, problem, solver, known)

    updates = _difference(layout, solver.here.x, params, region)
    landed = layout.round(x + layout.flatten(updates))
    return updates, OptaxState(
        count=optax.safe_increment(state.count),
        value=solver.here.value.astype(state.value.dtype),
        grad=layout.unflatten_gradient(solver.here.grad),
        num_linesearch_steps=evaluations,
        status=solver.status,
        fingerprint=loss.extend(of_loss, landed),
        solver=tuple(jax.tree.leaves(solver)),
    )


def _start_anew(machine: Machine, solver: State, x: Array, region: Region) -> State:
    # Until a step has been taken the memory holds nothing, and its scale may be from a NaN.
    evaluations = jnp.where(solver.iterations == 0, 0, solver.evaluations)
    return machine.anchor(dataclasses.replace(solver, evaluations=evaluations), x, region)


def _iterate(
    plan: Plan, problem: Problem, solver: State, known: tuple[Array, Array, Array] | None
) -> tuple[State, Array]:
    """One iteration, and its evaluations. `known` may spare the one at the anchor."""
    region = problem.limits.region(plan.machine.layout)

    def tick(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, evaluations = carry
        evaluate = lambda: plan.objective(state.trial, problem.data)[:2]
        if known is None:
            spared, (value, grad) = jnp.asarray(False), evaluate()
        else:
            spared = state.is_anchor & known[0]
            value, grad = lax.cond(spared, lambda: known[1:], evaluate)
        state, _ = plan.machine.tick(state, value, grad, region, problem.tolerances)
        return state, evaluations + ~spared

    unfinished = lambda carry: carry[0].running & (carry[0].iterations == solver.iterations)
    return lax.while_loop(unfinished, tick, (solver, jnp.int32(0)))


def _difference(layout: Layout, x: Array, params: Any, region: Region) -> Any:
    """The updates that lead from `params` to `x`, and never past a bound by rounding."""
    start = layout.flatten(params)
    step = layout.round(jnp.where(jnp.isfinite(start), x - start, 0))
    if region.has_bounds:
        landed, leaves = layout.round(start + step), layout.unflatten(step)
        nudge = layout.flatten(jax.tree.map(lambda leaf: epsilon(leaf) * jnp.abs(leaf), leaves))
        step += jnp.where(landed < region.lower, nudge, jnp.where(landed > region.upper, -nudge, 0))
    return layout.unflatten(layout.round(step))
