"""`scale_by`: a method's direction alone, as an optax transformation."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._checks import check_flag
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._globalisation.line_search import Lesson, LineSearchMethod
from lbfgs_jax._globalisation.protocol import Method
from lbfgs_jax._interop import loss
from lbfgs_jax._interop.optax_step import name_leaves
from lbfgs_jax._interop.parameters import is_empty, like_params, split_params
from lbfgs_jax._linalg.vectors import dot, norm, safe_divide
from lbfgs_jax._matrices.pair import Pair
from lbfgs_jax._methods.lbfgs import LBFGS
from lbfgs_jax._problem.carried import read_free
from lbfgs_jax._problem.layout import Layout
from lbfgs_jax._problem.objective import Objective
from lbfgs_jax._problem.snapshot import copy_limits
from lbfgs_jax._solver.choice import METHODS, check_is_first_order, choose_method, with_memory
from lbfgs_jax._solver.run import call_compiled
from lbfgs_jax._tracing import is_traced

if TYPE_CHECKING:  # optax takes longer to import than all of this package
    import optax


class ScaleByState(NamedTuple):
    """A stored format. No name clashes with those of optax's searches."""

    count: Array  # type: ignore[assignment]  # updates so far
    last_params: Array  # flat
    last_updates: Array  # flat: the gradient that came in
    last_loss: Array  # the fingerprint of `value_fn`, or 0 without one
    memory: tuple[Array, ...]  # the leaves of the method's curvature estimate


def scale_by(
    method: str | Method = "lbfgs",
    *,
    memory_size: int | None = None,
    scale_init_precond: bool = True,
    fixed: Any = None,
) -> "optax.GradientTransformationExtraArgs":
    """Multiply gradients by the method's inverse Hessian, like `optax.scale_by_lbfgs()`.

    The result points uphill, so follow it with a negative scale or a learning rate. `update`
    needs `params`. If the loss changes between updates, as with minibatches, pass `value_fn` and
    its keywords too: the curvature is then measured on one loss, for two more gradients.

    Args:
        method: A line-search method, by name or as an object.
        memory_size: The method's `memory`.
        scale_init_precond: False starts L-BFGS from the identity, in place of a multiple of it.
        fixed: The parameters that get no update, spelled as for `minimize`.

    Example:
        >>> import jax.numpy as jnp, optax
        >>> optimiser = optax.chain(scale_by("lbfgs"), optax.scale_by_learning_rate(1.0))
        >>> w = jnp.array([3.0, 4.0])
        >>> state = optimiser.init(w)
        >>> for _ in range(2):
        ...     step, state = optimiser.update(2 * w, state, w)
        ...     w = optax.apply_updates(w, step)
        >>> bool(jnp.abs(w).max() < 1e-5)
        True
    """
    import optax

    check_is_first_order(method, "`scale_by`")
    check_flag("scale_init_precond", scale_init_precond)
    if memory_size is not None:
        method = with_memory(method, memory_size, "memory_size")
    if type(_choose(method, size=1)) is not LBFGS and not scale_init_precond:
        raise ValueError("`scale_init_precond=False` is for the method 'lbfgs' alone.")
    fixed = copy_limits(fixed)

    def init(params: Any) -> ScaleByState:
        free, _, layout = split_params(params, fixed)
        return call_compiled(_init, (_choose(method, layout.size), layout), layout.size, free)

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[Any, ScaleByState]:
        if params is None:
            raise TypeError("`update` needs `params`: call `update(grad, state, params)`.")
        if is_empty(params):
            return updates, state._replace(count=optax.safe_increment(state.count))
        free, carried, layout = split_params(params, fixed, state.last_params)
        objective: Objective | None = None
        data: list[Any] = []
        if value_fn is not None and not _is_masked(params):
            extra = {name: item for name, item in extra.items() if name not in ("value", "grad")}
            objective, data = loss.trace_loss(value_fn, layout, extra, carried)
            if not is_traced((updates, state, free, data)):
                objective = objective.first_order()
        static = _choose(method, layout.size), layout, objective, bool(scale_init_precond)
        inputs = read_free(layout, carried, updates, "updates"), state, free, data
        directions, state = call_compiled(_update, static, layout.size, *inputs)
        return like_params(directions, carried, params), state

    return optax.GradientTransformationExtraArgs(init, update)


def _is_masked(params: Any) -> bool:
    """Whether `optax.masked` or `partition` has hidden parameters that the loss needs."""
    import optax

    is_hidden = lambda node: isinstance(node, optax.MaskedNode)
    return any(map(is_hidden, jax.tree.leaves(params, is_leaf=is_hidden)))


def _choose(method: str | Method, size: int) -> LineSearchMethod:
    chosen = choose_method(method, size)
    if not isinstance(chosen, LineSearchMethod):
        able = [repr(name) for name, cls in METHODS.items() if issubclass(cls, LineSearchMethod)]
        raise ValueError(
            f"`method` {chosen.name!r} has no direction apart from its own control of the step, so "
            f"`scale_by` cannot offer it. Use `as_optax`, or one of {', '.join(able)}."
        )
    return chosen


def _init(method: LineSearchMethod, layout: Layout, params: Any) -> ScaleByState:
    x = layout.flatten(params)
    zeros = lax.optimization_barrier((jnp.zeros_like(x), x))[0]  # so that it runs where `x` is
    memory = tuple(jax.tree.leaves(method.empty_memory(zeros, FeasibleSet())))
    return ScaleByState(jnp.int32(0), zeros, zeros, jnp.uint32(0), memory)


def _update(
    method: LineSearchMethod,
    layout: Layout,
    objective: Objective | None,
    is_scaled: bool,
    updates: Any,
    state: ScaleByState,
    params: Any,
    data: list[Any],
) -> tuple[Any, ScaleByState]:
    # By optax's convention, complex updates are conjugated before they come here.
    import optax

    x, grad = layout.flatten(params), layout.flatten(updates)
    memory = name_leaves(state.memory, jax.eval_shape(method.empty_memory, x, FeasibleSet()))
    is_first = state.count == 0

    change, of_loss, is_remeasured = grad - state.last_updates, jnp.uint32(0), None
    if objective is not None:
        of_loss = loss.fingerprint(objective, data)

        def measure() -> Array:
            ends = lax.map(lambda x: objective(x, data)[1], jnp.stack([state.last_params, x]))
            return ends[1] - ends[0]

        is_remeasured = ~is_first & (of_loss != state.last_loss)
        change = lax.cond(is_remeasured, measure, lambda: change)

    # The multiple of our last direction that the rest of the chain took. Only some methods use it.
    step, before = x - state.last_params, state.last_updates
    length = safe_divide(-dot(step, before), dot(before, method.apply(memory, before)))
    pair = Pair.of(step, change, before, length)
    # As in optax, the first direction is at most 1 long.
    first_scale = jnp.minimum(safe_divide(1.0, norm(grad), 1.0), 1)
    lesson = Lesson(pair, ~is_first & pair.is_usable(), is_first, first_scale, is_remeasured)
    if is_scaled:
        memory, direction = method.precondition(memory, lesson, grad)
    else:
        memory = method.learn(memory, lesson)._replace(scale=jnp.ones_like(first_scale))
        direction = method.apply(memory, grad)

    leaves = tuple(jax.tree.leaves(memory))
    new = ScaleByState(optax.safe_increment(state.count), x, grad, of_loss, leaves)
    return layout.unflatten(direction), new
