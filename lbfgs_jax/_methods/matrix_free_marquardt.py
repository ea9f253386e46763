"""Levenberg-Marquardt without a Jacobian, for fits of many variables. Memory is linear in them.

Conjugate gradients solve the damped normal equations inexactly (Wright and Holt, "An inexact
Levenberg-Marquardt method for large sparse nonlinear least squares", 1985). The norms of J's
columns, estimated by random probes, scale the damping and are the preconditioner. The damping
follows Nielsen, "Damping parameter in Marquardt's method" (1999), but may fall tenfold in a step.
The accuracy of each solve is the second choice of Eisenstat and Walker, "Choosing the forcing terms
in an inexact Newton method" (1996).
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._globalisation.protocol import Turn
from lbfgs_jax._linalg.vectors import dot, norm, safe_divide
from lbfgs_jax._matrices import inexact_step
from lbfgs_jax._methods.levenberg_marquardt import LevenbergMarquardt

_FIRST_DAMPING, _MOST_EASING = 1e-4, 0.1
_LOOSEST, _TIGHTEST = 0.1, 1e-3  # forcing terms
_PRODUCTS_PER_VARIABLE, MOST_PRODUCTS = 10, 2000  # for one step


class Damped(NamedTuple):
    norms: Array  # of J's columns at the iterate
    longest: Array  # norm of each so far
    damping: Array
    steepness: Array  # of the scaled and projected gradient
    rejected: Array
    products: Array
    predicted: Array  # decrease at the trial


@dataclasses.dataclass(frozen=True)
class MatrixFreeMarquardt(LevenbergMarquardt):
    name: ClassVar[str] = "matrix_free_levenberg_marquardt"
    needs_root: ClassVar[bool] = False
    needs_products: ClassVar[bool] = True

    def init(self, x: Array, region: FeasibleSet) -> Any:
        zero, zeros, none = jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.int32(0)
        return Damped(zeros, zeros, zero, zero, none, none, zero)

    def propose(self, state: Any, turn: Turn, region: FeasibleSet) -> tuple[Any, Array]:
        (x, value, grad), is_start = turn.here, turn.anchor & turn.forget
        norms = jnp.where(turn.verdict.moved | is_start, turn.trial.norms, state.norms)
        longest = jnp.where(turn.forget, norms, jnp.maximum(state.longest, norms))
        if self.has_scale:
            longest = jnp.full_like(longest, jnp.max(longest))
        damping = jnp.where(turn.forget, _FIRST_DAMPING, self._next_damping(state, turn))

        # In these units the columns and the residuals have about length 1.
        size, inverses = jnp.sqrt(2 * value), safe_divide(1.0, longest)
        scales, slopes, box = size * inverses, safe_divide(grad * inverses, size), FeasibleSet()
        if region.has_bounds:
            box = FeasibleSet(*(jnp.where(scales > 0, (end - x) / scales, 0) for end in region[:2]))
        steepness = norm(inverses * (grad + region.box_multipliers(x, grad)))
        forcing = jnp.clip(safe_divide(steepness, state.steepness, 1.0) ** 2, _TIGHTEST, _LOOSEST)
        times = turn.trial.gauss_newton(x)
        matrix = lambda vector: inverses * times(inverses * vector) + damping * vector
        most = min(_PRODUCTS_PER_VARIABLE * x.size, MOST_PRODUCTS)
        step, last_slopes, products, _ = inexact_step.solve(matrix, slopes, box, forcing, most)

        trial = x + scales * step
        for end, room in zip(region[:2], box[:2]) if region.has_bounds else ():
            trial = jnp.where((step == room) & (step != 0), end, trial)
        return Damped(
            norms=norms,
            longest=longest,
            damping=damping,
            steepness=steepness,
            rejected=jnp.where(turn.begins, 0, state.rejected + 1),
            products=state.products + products,
            predicted=value * dot(step, damping * step - slopes - last_slopes),
        ), trial

    def inverse_hessian(self, state: Any, vector: Array) -> Array:
        return safe_divide(vector, state.norms**2)

    def _next_damping(self, state: Any, turn: Turn) -> Array:
        ratio = -self._change(state, turn.before, turn.trial)[0] / state.predicted
        eased = jnp.maximum(_MOST_EASING, 1 - (2 * jnp.minimum(ratio, 1) - 1) ** 3)
        raised = 2.0 ** (state.rejected + 1).astype(ratio.dtype)
        damping = state.damping * jnp.where(turn.verdict.moved, eased, raised)
        return jnp.clip(damping, self.resolution, self.resolution**-2)
