"""What one evaluation of a problem gives."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._linalg.roots import Root
from lbfgs_jax._linalg.vectors import dot


class ConstraintValues(NamedTuple):
    """The nonlinear constraints `lower <= values <= upper`, at one point."""

    values: Array  # (m,)
    jacobian: Array  # (m, n)
    lower: Array
    upper: Array

    def excess(self, values: Any = None) -> Array:
        """How far each value lies above its upper limit, or if negative, below its lower one."""
        values = self.values if values is None else values
        return values - jnp.clip(values, self.lower, self.upper)

    def rounding(self, sizes: Array, eps: float) -> Array:
        """The violations that are no more than rounding, for variables of these sizes."""
        terms = dot(jnp.abs(self.jacobian), sizes)
        return max(4 * eps, 1e-14) * terms + 2 * eps * jnp.abs(self.values)

    def are_met(self, sizes: Array, eps: float) -> Array:
        """Allowing for terms that cancel unseen within a constraint."""
        return jnp.all(jnp.abs(self.excess()) <= eps**-0.35 * self.rounding(sizes, eps))


class Evaluation(NamedTuple):
    """Every method and every stage takes its news in this form. What a problem lacks is None."""

    x: Array
    value: Array
    grad: Array
    aux: Any = None
    root: Root | None = None  # of J'J, for a sum of squares
    constraints: ConstraintValues | None = None
    norms: Any = None  # of J's columns, as estimated for a sum of squares that has no root
    # From any point, to the product with J'J there. It is a function, and lives within one tick.
    gauss_newton: Any = None
