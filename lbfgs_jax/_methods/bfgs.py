"""Dense BFGS: the whole inverse Hessian, in O(n^2) work and memory. For small problems.

Source: Nocedal and Wright, "Numerical Optimization" (2006), equations 6.17 and 6.20.

Departure: a matrix that proves too small along the last step is scaled up before the update.
BFGS shrinks a matrix quickly but grows it slowly.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._checks import check_dense
from lbfgs_jax._constraints.region import FeasibleSet
from lbfgs_jax._globalisation.line_search import LineSearchMethod
from lbfgs_jax._linalg.vectors import dot
from lbfgs_jax._matrices.pair import Pair


class Dense(NamedTuple):
    inverse: Array  # (n, n): H
    is_guess: Array  # no pair has set the scale of H yet


@dataclasses.dataclass(frozen=True)
class BFGS(LineSearchMethod):
    """Dense BFGS with a strong Wolfe search."""

    name: ClassVar[str] = "bfgs"
    # Of the whole matrix in one update: one step says little about the rest.
    most_growth: ClassVar[float] = 2.0

    def empty_memory(self, x: Array, region: FeasibleSet) -> Dense:
        check_dense(self.name, x.size)
        return Dense(jnp.eye(x.size, dtype=x.dtype), jnp.asarray(True))

    def clear(self, memory: Dense, scale: Array) -> Dense:
        return Dense(scale * jnp.eye(len(memory.inverse), dtype=scale.dtype), jnp.asarray(True))

    def update(self, memory: Dense, pair: Pair) -> Dense:
        s, b = pair.step, pair.curvature
        Hy = dot(memory.inverse, pair.change)
        a = dot(pair.change, Hy)
        gamma = jnp.where(memory.is_guess, b / a, jnp.clip(b / a, 1, self.most_growth))
        u = (1 + gamma * (a / b)) / (2 * b) * s - (gamma / b) * Hy
        inverse = gamma * memory.inverse + (u[:, None] * s + s[:, None] * u)
        return Dense(inverse, jnp.asarray(False))

    def apply(self, memory: Dense, vector: Array) -> Array:
        return dot(memory.inverse, vector)
