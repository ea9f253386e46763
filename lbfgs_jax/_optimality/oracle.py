"""What the test of success may ask of a problem: evaluations, and products with its Hessian."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints.linearised import shorten_to_fit
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._linalg.conjugate_gradients import Product
from lbfgs_jax._linalg.loops import rarely, while_at_most
from lbfgs_jax._linalg.platform import either_form, unrolls
from lbfgs_jax._linalg.vectors import all_finite, dot, max_abs, safe_divide
from lbfgs_jax._problem import jaxprs
from lbfgs_jax._problem.evaluation import Evaluation
from lbfgs_jax._problem.objective import Objective
from lbfgs_jax._tracing import Tree

_LEAST_SIZE = 1e-3  # of a variable, over its start
_FINEST = 1e-10  # of the way from the start, which is enough even in float64
_PRODUCTS_AT_ONCE = 8  # on an accelerator
_HEADROOM = 1e3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Setting:
    """What is known of a problem without evaluating it."""

    region: FeasibleSet
    start: Array
    lengths: Any  # a guess at each variable's size, which serves where it starts at zero
    eps: float = dataclasses.field(metadata={"static": True})  # of x and of the value
    precision: float = dataclasses.field(metadata={"static": True})  # of the gradient

    def sizes(self, x: Array) -> Array:
        """`|x|`, with a floor, for terms that may cancel where x is zero."""
        return jnp.maximum(jnp.abs(x), _LEAST_SIZE * jnp.abs(self.start))

    def has_vanished(self, x: Array) -> Array:
        return jnp.abs(x) < _LEAST_SIZE * jnp.abs(self.start)

    def resolution(self, x: Array) -> Array:
        """The rounding of x, or of the way that led there."""
        return jnp.maximum(self.eps * jnp.abs(x), max(self.eps, _FINEST) * jnp.abs(x - self.start))

    def reach(self, x: Array) -> Array:
        """For each variable, a positive length over which it surely matters, if it ever does."""
        return jnp.maximum(
            jnp.abs(x), jnp.where(self.start == 0, self.lengths, jnp.abs(self.start))
        )


@dataclasses.dataclass(frozen=True)
class Oracle:
    setting: Setting
    evaluate: Callable[[Array], Evaluation]  # as `screen` leaves it, at the nearest allowed point
    # Of the Lagrangian, from `x` and the nonlinear constraints' multipliers. None if it is not
    # differentiable: differences of gradients then stand in.
    gradient: Callable[[Array, Any], Array] | None
    is_traced: bool = True  # or else `evaluate` is plain Python, and so are the loops around it
    distrusts: bool = False  # an exact product that is not finite gives way to differences
    has_fixed_cost: bool = False  # so that it may be evaluated many decades away
    is_derived: bool = False  # the gradient, from the value by JAX's primitives alone

    @property
    def product_cost(self) -> int:
        """In evaluations."""
        return 0 if self.gradient else 2

    def within(self, sizes: Array) -> "Oracle":
        """As if each variable had started near enough to its size to need no floor."""
        old, most = self.setting, sizes / (2 * _LEAST_SIZE)
        start, lengths = jnp.clip(old.start, -most, most), jnp.minimum(old.lengths, most)
        setting = dataclasses.replace(old, start=start, lengths=lengths)
        return dataclasses.replace(self, setting=setting)

    def loop(
        self, goes_on: Callable[[Tree], Any], step: Callable[[Tree], Tree], state: Tree
    ) -> Tree:
        if self.is_traced:
            return lax.while_loop(goes_on, step, state)
        while goes_on(state):
            state = step(state)
        return state

    def briefly(
        self, passes: int, goes_on: Callable[[Tree], Any], step: Callable[[Tree], Tree], state: Tree
    ) -> Tree:
        """`loop`, which an accelerator cuts off after a few `passes` rather than wait."""
        if self.is_traced:
            return while_at_most(passes, goes_on, step, state)
        return self.loop(goes_on, step, state)

    def when(self, is_due: Array, step: Callable[[Tree], Tree], state: Tree) -> Tree:
        """A branch that is skipped under `vmap` too, if no problem needs it."""
        if self.is_traced and unrolls(1):
            closed_over, run = jaxprs.without_closure(step, state)
            return rarely(is_due, run, state, closed_over)
        once = lambda pair: (jnp.asarray(False), step(pair[1]))
        return self.loop(lambda pair: pair[0], once, (is_due, state))[1]

    def map(self, function: Product, rows: Array) -> Array:
        if not self.is_traced:
            return jnp.stack([function(row) for row in rows])
        in_steps = functools.partial(lax.map, function, rows)
        if self.gradient is None:  # it may hold a callback that `vmap` cannot take
            return in_steps()
        at_once = lambda: in_steps(batch_size=_PRODUCTS_AT_ONCE)
        return either_form(in_steps=in_steps, at_once=at_once)

    def hessian(self, x: Array, multipliers: Any, spacing: Array, base: Any = None) -> Product:
        """The Lagrangian's Hessian at `x`. A difference moves no variable beyond its `spacing`.

        Given the `base` evaluation there, differences are one-sided. That halves their cost, but
        lends an inflection some curvature, so another product must check them.
        """
        by_differences = functools.partial(self._difference, x, multipliers, spacing, base)
        if (gradient := self.gradient) is None:
            return by_differences
        exact = jax.linearize(lambda x: gradient(x, multipliers), x)[1]

        def cautious(vector: Array) -> Array:
            image = exact(vector)
            is_lost = ~jnp.all(jnp.isfinite(image))
            return self.when(is_lost, lambda _: by_differences(vector), image)

        return cautious if self.distrusts else exact

    def _difference(
        self, x: Array, multipliers: Any, spacing: Array, base: Any, vector: Array
    ) -> Array:
        ends, length = _straddle(self.setting.region, x, spacing, vector, base is not None)
        if base is not None:
            change = forces(self.evaluate(ends[1]), multipliers) - forces(base, multipliers)
            return jnp.where(length != 0, change / length, 0)

        def subtract(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            end = self.evaluate(jnp.where(carry[0] == 0, ends[0], ends[1]))
            return carry[0] + 1, forces(end, multipliers) - carry[1]

        start = jnp.int32(0), jnp.zeros_like(x)
        change = self.briefly(2, lambda carry: carry[0] < 2, subtract, start)[1]
        return jnp.where(length > 0, change / length, 0)


@functools.partial(jax.jit, static_argnums=4)
def _straddle(
    region: FeasibleSet, x: Array, spacing: Array, vector: Array, is_one_sided: bool
) -> tuple[Any, Array]:
    """Two feasible points around `x`, and the multiple of `vector` between them."""
    if region.has_bounds:
        widths = region.upper - region.lower
        spacing = jnp.where(widths > 0, jnp.minimum(spacing, widths / 2), jnp.inf)
    length = safe_divide(1.0, max_abs(vector / spacing))
    move = length * vector
    if region.has_rows or is_one_sided:
        back, forth = shorten_to_fit(region, x, -move), shorten_to_fit(region, x, move)
        if is_one_sided:
            back, forth = 0 * back, jnp.where(forth >= back, forth, -back)
        return (x - back * move, x + forth * move), (back + forth) * length
    if region.has_bounds:
        x = jnp.clip(x, region.lower + jnp.abs(move), region.upper - jnp.abs(move))
    return (x - move, x + move), 2 * length


def find_reactions(point: Evaluation, multipliers: Any) -> Any:
    """What the nonlinear constraints add to the gradient of the Lagrangian."""
    if point.constraints is None:
        return 0
    return dot(multipliers[-point.constraints.values.size :], point.constraints.jacobian)


@jax.jit
def forces(point: Evaluation, multipliers: Any) -> Array:
    """The gradient of the Lagrangian, but for the linear constraints."""
    total = point.grad + find_reactions(point, multipliers)
    return jnp.where(point.value < jnp.inf, total, jnp.nan)


def find_differentiable_gradient(objective: Objective, data: Any, x: Array, is_quick: bool) -> Any:
    """The `Oracle.gradient` of a traced objective.

    A gradient that the caller supplies need not have the right derivative, nor a program's key tell
    one rule for it from another. So any rule within it leaves the work to differences.
    They also serve a first try that `is_quick`, if the objective factorises a matrix, whose
    second derivatives cost more.
    """
    names = {eqn.primitive.name for eqn in jaxprs.equations(objective.program.jaxpr)}
    if is_quick and names & {"cholesky", "eigh", "lu", "qr", "svd"}:
        return None
    constraint = objective.constraint
    if any(part.has_gradient and _overrides_derivatives(part) for part in _list_parts(objective)):
        return None

    def gradient(x: Array, multipliers: Any) -> Array:
        slopes = objective(x, data)[1]
        if constraint is None:
            return slopes
        return slopes + dot(multipliers[-constraint.count :], constraint(x, data).jacobian)

    multipliers = constraint and jnp.zeros(constraint.count, x.dtype)
    try:
        jax.eval_shape(lambda x: jax.jvp(lambda x: gradient(x, multipliers), (x,), (x,)), x)
    except Exception:  # JAX has many ways to say that there is no derivative
        return None
    return gradient


def has_fixed_cost(objective: Objective) -> bool:
    """Whether it runs no loop or callback, such as an ODE solver's, that a wild `x` might stall."""
    eqns = (eqn for part in _list_parts(objective) for eqn in jaxprs.equations(part.program.jaxpr))
    return not any(eqn.primitive.name in {"while", *jaxprs.FOREIGN} for eqn in eqns)


def is_derived(objective: Objective) -> bool:
    return not (objective.has_gradient or any(map(_overrides_derivatives, _list_parts(objective))))


def _overrides_derivatives(part: Objective) -> bool:
    eqns = jaxprs.equations(part.program.jaxpr)
    return any(jaxprs.has_rules(eqn) or eqn.primitive.name == "stop_gradient" for eqn in eqns)


def _list_parts(objective: Objective) -> tuple[Any, ...]:
    return (objective, objective.constraint.traced) if objective.constraint else (objective,)


def screen(point: Evaluation, region: FeasibleSet, typical: Any = 0.0) -> tuple[Evaluation, Array]:
    """The point as it is safe to compute with, and whether it is finite.

    If not, its value is +inf and its derivatives are zero. `typical` is that of `FeasibleSet.tame`.
    """
    grad, constraints = region.tame(point.x, point.grad, typical), point.constraints
    finite = jnp.isfinite(point.value) & all_finite(grad, point.x)
    if constraints is not None:
        # Terms near overflow would make every violation look like rounding.
        finite &= jnp.all(jnp.isfinite(constraints.rounding(jnp.abs(point.x), _HEADROOM)))
        values, jacobian = (jnp.where(finite, part, 0) for part in constraints[:2])
        constraints = constraints._replace(values=values, jacobian=jacobian)
    value, grad = jnp.where(finite, point.value, jnp.inf), jnp.where(finite, grad, 0)
    return point._replace(value=value, grad=grad, constraints=constraints), finite
