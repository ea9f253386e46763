"""`as_optax`: a whole iteration of any method as one optax update."""

import contextlib
import dataclasses
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints.limits import Bounds, Limits
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._globalisation.protocol import Method
from lbfgs_jax._interop import loss
from lbfgs_jax._interop.parameters import find_frozen, is_empty, like_params, split_params
from lbfgs_jax._linalg.vectors import epsilon
from lbfgs_jax._problem.carried import read_free
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._problem.objective import read_value
from lbfgs_jax._problem.snapshot import copy_limits
from lbfgs_jax._solver.choice import check_is_first_order, with_memory
from lbfgs_jax._solver.machine import Machine
from lbfgs_jax._solver.options import Options
from lbfgs_jax._solver.run import Plan, Problem, call_compiled
from lbfgs_jax._solver.state import State
from lbfgs_jax._tracing import is_traced, select

if TYPE_CHECKING:  # optax takes longer to import than all of this package
    import optax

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
    method: str | Method = "lbfgs",
    *,
    memory_size: int | None = None,
    bounds: Any = None,
    fixed: Any = None,
) -> "optax.GradientTransformationExtraArgs":
    """A replacement for `optax.lbfgs()`: each update is one iteration, search included.

    Call `update(grad, state, params, value=value, grad=grad, value_fn=loss, **extra)`. Keywords
    in `extra` that `loss` takes are passed to it. The loss may differ from one update to the next.
    Once it can be lowered no further the updates are zero, until it changes.

    Args:
        method: A name or a method object. With `bounds`, "lbfgs" stands for "lbfgsb".
        memory_size: The method's `memory`.
        bounds: Limits on the parameters, spelled as for `minimize`.
        fixed: The parameters that get no update, likewise.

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
    import optax

    check_is_first_order(method, "`as_optax`")
    if bounds is not None and method == "lbfgs":
        method = "lbfgsb"
    if memory_size is not None:
        method = with_memory(method, memory_size, "memory_size", bounds is not None)
    bounds, fixed = copy_limits((bounds, fixed))
    # The caller's loop decides when to stop.
    options = Options(method, bounds, gtol=0.0, max_iterations=float("inf"))

    def init(params: Any) -> OptaxState:
        free, carried, layout = split_params(params, fixed)
        own = options
        if is_empty(params) and bounds is not None:  # they cannot be matched to anything
            own = dataclasses.replace(options, bounds=Bounds())
        machine, limits, _ = own.set_up(layout, carried=carried)
        state = call_compiled(_init, (machine,), layout.size, free, limits)
        grad = params if is_empty(params) else like_params(state.grad, carried, params)
        return state._replace(grad=grad)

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
        if is_empty(params):
            return params, state._replace(count=optax.safe_increment(state.count))
        free, carried, layout = split_params(params, fixed, state.solver[1])
        objective, data = loss.trace_loss(value_fn, layout, extra, carried)
        machine, limits, tolerances = options.set_up(layout, objective.resolution, carried=carried)
        given = incoming = None
        if value is not None and grad is not None:
            given = read_value(value, "`value` must be"), read_free(layout, carried, grad, "grad")
        if updates is not grad:  # something came before us in a chain
            with contextlib.suppress(ValueError):
                passes = any(map(operator.is_, jax.tree.leaves(updates), jax.tree.leaves(grad)))
                incoming = read_free(layout, carried, updates, "updates"), passes
        if carried:
            state = state._replace(grad=read_free(layout, carried, state.grad, "state"))
        inputs = state, Problem(free, data, limits, tolerances), given, incoming
        objective = objective if is_traced(inputs) else objective.first_order()
        steps, state = call_compiled(_update, (Plan(machine, objective),), layout.size, *inputs)
        state = state._replace(grad=like_params(state.grad, carried, params))
        return like_params(steps, carried, params), state

    return optax.GradientTransformationExtraArgs(init, update)


def name_leaves(leaves: tuple[Array, ...], like: Any) -> Any:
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
    plan: Plan, state: OptaxState, problem: Problem, given: tuple[Array, Any] | None, incoming: Any
) -> tuple[Any, OptaxState]:
    import optax

    machine, layout, params = plan.machine, plan.machine.layout, problem.x0
    x, region = layout.flatten(params), problem.limits.region(layout)
    solver = name_leaves(state.solver, jax.eval_shape(machine.init, x, region))
    of_loss, frozen = loss.fingerprint(plan.objective, problem.data), None
    last_grad = layout.flatten_gradient(state.grad)
    if incoming is not None:
        was_frozen = jnp.any((solver.here.grad == 0) & (last_grad != 0))
        frozen = find_frozen(layout, incoming[0], given and given[1], was_frozen | incoming[1])
        of_loss = jnp.where(jnp.any(frozen), loss.extend(of_loss, frozen), of_loss)

    # With another loss, or parameters moved by someone else, the iteration starts anew from
    # `params`. The memory stays, and both ends of the next pair are from the present loss.
    resumes = (state.count > 0) & (loss.extend(of_loss, x) == state.fingerprint)
    known = None
    if given is not None:
        value = given[0].astype(state.value.dtype)
        # A loss can also change unseen, as through a callback.
        resumes &= ~(jnp.abs(value - state.value) > machine.resolution**0.5 * jnp.abs(value))
    solver = _start_anew(machine, solver, x, region, ~resumes)
    # Callers conjugate a complex gradient or not, and nothing tells which.
    if given is not None and all(dtype.kind != "c" for dtype in layout.dtypes):
        # `value_and_grad_from_state` hands back what we stored, whatever has changed since.
        is_fresh = (value != state.value) & jnp.all(solver.trial == x)
        known = is_fresh, given[0].astype(layout.dtype), layout.flatten(given[1])
    solver, evaluations, grad = _iterate(plan, problem, solver, known, frozen, last_grad)

    end = solver.here.x if frozen is None else jnp.where(frozen, x, solver.here.x)
    updates = _difference(layout, end, params, region)
    landed = layout.round(x + layout.flatten(updates))
    return updates, OptaxState(
        count=optax.safe_increment(state.count),
        value=solver.here.value.astype(state.value.dtype),
        grad=layout.unflatten_gradient(grad),
        num_linesearch_steps=evaluations,
        status=solver.status,
        fingerprint=loss.extend(of_loss, landed),
        solver=tuple(jax.tree.leaves(solver)),
    )


def _start_anew(
    machine: Machine, solver: State, x: Array, region: FeasibleSet, is_due: Array
) -> State:
    # Until a step has been taken the memory holds nothing, and its scale may be from a NaN.
    evaluations = jnp.where(solver.iterations == 0, 0, solver.evaluations)
    rest = dataclasses.replace(solver, method=None)  # a branch would copy the memory
    anew = lambda: machine.anchor(dataclasses.replace(rest, evaluations=evaluations), x, region)
    return dataclasses.replace(lax.cond(is_due, anew, lambda: rest), method=solver.method)


def _iterate(
    plan: Plan, problem: Problem, solver: State, known: Any, frozen: Any, last_grad: Array
) -> tuple[State, Array, Array]:
    """One iteration, its evaluations, and the last gradient with the entries that are `frozen`.

    `known` is a flag, and the value and gradient that may spare the evaluation at the anchor.
    """
    layout = plan.machine.layout
    x, region = layout.flatten(problem.x0), problem.limits.region(layout)
    hold = lambda held, free: free if frozen is None else jnp.where(frozen, held, free)

    def tick(carry: tuple[State, Array, Any]) -> tuple[State, Array, Any]:
        state, evaluations, whole = carry
        evaluate = lambda: plan.objective(hold(x, state.trial), problem.data)[:2]
        if known is None:
            spared, (value, grad) = jnp.asarray(False), evaluate()
        else:
            spared = state.is_anchor & known[0]
            value, grad = lax.cond(spared, lambda: known[1:], evaluate)
        state, moved = plan.machine.tick(state, value, hold(0, grad), region, problem.tolerances)
        return state, evaluations + ~spared, None if whole is None else select(moved, grad, whole)

    unfinished = lambda carry: carry[0].running & (carry[0].iterations == solver.iterations)
    start = solver, jnp.int32(0), None if frozen is None else last_grad
    state, evaluations, whole = lax.while_loop(unfinished, tick, start)
    return state, evaluations, hold(whole, state.here.grad)


def _difference(layout: Layout, x: Array, params: Any, region: FeasibleSet) -> Any:
    """The updates that lead from `params` to `x`, and never past a bound by rounding."""
    start = layout.flatten(params)
    step = layout.round(jnp.where(jnp.isfinite(start), x - start, 0))
    if region.has_bounds:
        landed, leaves = layout.round(start + step), layout.unflatten(step)
        nudge = layout.flatten(jax.tree.map(lambda leaf: epsilon(leaf) * jnp.abs(leaf), leaves))
        step += jnp.where(landed < region.lower, nudge, jnp.where(landed > region.upper, -nudge, 0))
    return layout.unflatten(layout.round(step))
