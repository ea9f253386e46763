"""An L1 penalty as a smooth problem with bounds: `x` is its positive part less its negative one.

A part that is on its bound is exactly zero, and the test of success and the derivative hold as for
any bound. Source: Figueiredo, Nowak and Wright, "Gradient projection for sparse reconstruction"
(2007), section II.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._constraints.limits import Bounds
from lbfgs_jax._constraints.nonlinear import list_constraints
from lbfgs_jax._methods.cubic_bfgs import CubicBFGS
from lbfgs_jax._problem.carried import Split, of_free
from lbfgs_jax._problem.objective import read_output
from lbfgs_jax._problem.per_leaf import per_leaf
from lbfgs_jax._result import Multipliers, Result
from lbfgs_jax._solver.choice import choose_method, list_able
from lbfgs_jax._solver.options import Options
from lbfgs_jax._solver.rejoin import rejoin
from lbfgs_jax._solver.x_scale import read_x_scale
from lbfgs_jax._tracing import is_traced, with_standard_promotion


class Parts(NamedTuple):
    """Each has an array for each leaf of the solver's variables."""

    plus: Any  # or the whole of a variable without a penalty
    minus: Any


@dataclasses.dataclass(frozen=True)
class Penalty:
    """The caller's problem, and its form in `Parts`."""

    split: Split
    options: Options
    size: int | None  # of the batch
    weights: list[Any]  # for each leaf, fixed ones too
    box: Any  # `(lower, upper)` for each of the solver's

    @classmethod
    def read(cls, split: Split, options: Options, size: int | None) -> "Penalty":
        whole = split.carried.whole if split.carried else split.layout
        _check_combination(options, whole.dtypes)
        weights = per_leaf(options.l1, 0.0, whole, size, "l1")
        for leaf in weights:
            if leaf.dtype == bool:
                raise TypeError(f"`l1` must hold weights, such as 0.1, got {leaf}.")
            if not is_traced(leaf) and not np.all((leaf >= 0) & (leaf < np.inf)):
                raise ValueError(f"`l1` must be finite and at least 0, got {leaf}.")
        weights = [leaf.astype(dtype) for leaf, dtype in zip(weights, whole.dtypes)]
        bounds = options.limits(split.layout, size, split.carried).bounds
        unbounded = [np.array([-np.inf, np.inf], dtype) for dtype in split.layout.dtypes]
        return cls(split, options, size, weights, bounds or unbounded)

    def pose(self) -> tuple[Parts, list[bool], Options]:
        """The start, which of its leaves have a batch axis, and the options."""
        layout, carried = self.split.layout, self.split.carried
        leaves = zip(jax.tree.leaves(self.split.free), self._of_free(self.weights), self.box)
        halve = with_standard_promotion(_halve)
        halves = [halve(x, weights, *sides) for x, weights, sides in leaves]
        x0, lower, upper = (Parts(*map(list, zip(*side))) for side in zip(*halves))
        batched = [a.ndim > len(shape) for part in x0 for a, shape in zip(part, layout.shapes)]
        scales = read_x_scale(self.options.x_scale, layout, self.size, carried)
        if scales is not None:  # zero stands for a scale that was left out
            scales = [a if is_traced(a) or np.all(a) else None for a in scales]
        changes: dict[str, Any] = dict(bounds=Bounds(lower, upper), l1=None, fixed=None)
        changes["x_scale"] = scales and Parts(scales, scales)
        return x0, batched, dataclasses.replace(self.options, **changes)

    def inputs(self) -> tuple[Any, list[bool]]:
        """One more argument for `add_to`'s function, and which of its leaves have a batch axis."""
        carried = self.split.carried
        shapes = (carried.whole if carried else self.split.layout).shapes
        batched = [leaf.ndim > len(shape) for leaf, shape in zip(self.weights, shapes)]
        return (self.weights, carried), batched + (carried.batched() if carried else [])

    def add_to(self, fun: Callable[..., Any]) -> Callable[..., Any]:
        """`fun` of the parts, with the penalty."""
        layout, has_aux, has_gradient = (
            self.split.layout, self.options.has_aux, self.options.value_and_grad,
        )  # fmt: skip

        def penalised(parts: Parts, *inputs: Any) -> Any:
            *args, (weights, carried) = inputs
            x = layout.tree.unflatten(map(jnp.subtract, *parts))
            output = of_free(fun, has_gradient)(x, *args, carried) if carried else fun(x, *args)
            value, gradient, aux = read_output(output, layout, has_aux, has_gradient)
            # A traced weight that is negative fails its problem.
            weights = [jnp.where(leaf >= 0, leaf, jnp.nan) for leaf in weights]
            own = carried.pick(weights) if carried else weights
            terms = [w * (abs(plus) + minus) for w, plus, minus in zip(own, *parts)]
            for weight, (part, fixed, mask) in zip(weights, carried.variables if carried else ()):
                is_fixed = part.is_fixed.reshape(part.shape) if mask is None else mask
                fixed = part.static if fixed is None else fixed
                terms += [] if fixed is None else [jnp.where(is_fixed, weight * abs(fixed), 0)]
            value += sum(jnp.sum(term).astype(value.dtype) for term in terms)
            output = (value, aux) if has_aux else value
            if not has_gradient:
                return output
            slopes = list(zip(jax.tree.leaves(gradient), own))
            return output, Parts([w + g for g, w in slopes], [w - g for g, w in slopes])

        return penalised if callable(fun) else fun

    def join(self, result: Result) -> Result:
        """A result over the caller's variables. Its gradient is that of the smooth part."""
        return rejoin(with_standard_promotion(self._join)(result), self.split.carried)

    def _join(self, result: Result) -> Result:
        tree, multipliers = self.split.layout.tree, None
        x = list(map(jnp.subtract, *result.x))
        if self.options.bounds is not None:
            slopes = zip(x, *result.grad, self.box)
            multipliers = Multipliers(tree.unflatten(_hold(*terms) for terms in slopes), None)
        grad = tree.unflatten((plus - minus) / 2 for plus, minus in zip(*result.grad))
        return dataclasses.replace(result, x=tree.unflatten(x), grad=grad, multipliers=multipliers)

    def _of_free(self, leaves: list[Any]) -> list[Any]:
        return self.split.carried.pick(leaves) if self.split.carried else leaves


def _halve(x: Any, weights: Any, lower: Any, upper: Any) -> tuple[Any, Any, Any]:
    """Both parts of one leaf: their starts, their lower bounds and their upper ones."""
    xp: Any = jnp if is_traced((x, weights, lower, upper)) else np
    is_whole = weights == 0
    plus = lambda a, keeps: xp.where(is_whole | keeps, a, xp.zeros_like(a))
    minus = lambda a, keeps: xp.where(~is_whole & keeps, -a, xp.zeros_like(a))
    # Just one part follows a bound at zero, for the sake of the derivative by it.
    lowers = plus(lower, ~(lower <= 0)), minus(upper, upper < 0)
    uppers = plus(upper, ~(upper < 0)), minus(lower, lower <= 0)
    return (plus(x, ~(x < 0)), minus(x, x < 0)), lowers, uppers


def _hold(x: Any, up: Any, down: Any, sides: Any) -> Any:
    """The multiplier of a caller's bound, from the slopes of the positive and negative parts."""
    upward, downward = jnp.where(x < 0, -down, up), jnp.where(x > 0, -up, down)
    at_upper = jnp.where(x == sides[1], jnp.maximum(-upward, 0), 0)
    return at_upper - jnp.where(x == sides[0], jnp.maximum(-downward, 0), 0)


def _check_combination(options: Options, dtypes: Any) -> None:
    if list_constraints(options.constraints):
        raise ValueError("`l1` takes `bounds`, but no `constraints`.")
    if options.covariance:
        raise ValueError(
            "`l1` has no `covariance`: errors would ignore that the data chose the support. "
            "Fit again without the penalty, with the zeros `fixed`, or use a bootstrap."
        )
    if any(dtype.kind == "c" for dtype in dtypes):
        raise TypeError("`l1` needs a real `x0`: split complex leaves in two.")
    method = choose_method(options.method, 1)
    if not (method.takes_bounds or isinstance(method, CubicBFGS)):
        raise ValueError(f"`l1` needs a `method` that takes bounds: 'auto', {list_able(False)}.")
