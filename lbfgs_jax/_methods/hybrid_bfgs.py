"""SR1 updates where they keep the matrix definite, else BFGS: `auto` for a few variables.

BFGS is slow to grow a matrix that is too small. Scaling the whole matrix up mends that, but spoils
what it has learnt, and with few variables that is soon every direction. SR1 grows it only where
it is wrong.

Source: both are members of the Broyden class; see Nocedal and Wright, "Numerical Optimization"
(2006), section 6.3. The limit on the class's parameter is ours.
"""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._linalg.vectors import dot
from lbfgs_jax._matrices.pair import Pair
from lbfgs_jax._methods.bfgs import Dense
from lbfgs_jax._methods.cubic_bfgs import CubicBFGS

_MOST_WEIGHT = 10.0  # BFGS has 1; that of SR1 grows without limit as its denominator vanishes


@dataclasses.dataclass(frozen=True)
class HybridBFGS(CubicBFGS):
    """`CubicBFGS` that grows its matrix by SR1 updates in place of scaling."""

    name: ClassVar[str] = "hybrid_bfgs"
    most_growth: ClassVar[float] = 1.0

    def update(self, memory: Dense, pair: Pair) -> Dense:
        Hy = dot(memory.inverse, pair.change)
        a, b = dot(pair.change, Hy), pair.curvature
        root = sr1_root(pair.step, Hy, a, b, ~memory.is_guess)
        updated = super().update(memory, pair)
        return updated._replace(inverse=updated.inverse + root[:, None] * root)


def sr1_root(s: Array, Hy: Array, a: Array, b: Array, applies: Array) -> Array:
    """The vector whose square turns a BFGS update into SR1, if H must grow. a is y'Hy, b is s'y."""
    weight = jnp.minimum(b / (b - a), _MOST_WEIGHT)
    grows = applies & (a > 0) & (b > a)
    return jnp.where(grows, jnp.sqrt((weight - 1) / a) * ((a / b) * s - Hy), 0)
