"""A diagonal initial matrix for L-BFGS, which learns the scale of each variable.

Source: the diagonal BFGS update of Gilbert and Lemaréchal, "Some numerical experiments
with variable-storage quasi-Newton algorithms" (1989). It multiplies the curvature of variable i
by 1 + p_i - q_i, where p_i and q_i are the variable's shares of y'Dy and of s'D^-1 s.

We use a quotient that agrees with it to first order, and change its pace in two ways. Large
shares are damped: a step that moves a few variables, as along a chained Rosenbrock valley, says
little about their scale later on. And shares fall as 1/n, so very large problems are sped up.
"""

import jax.numpy as jnp
from jax import Array

from lbfgs_jax._linalg.vectors import safe_divide

_DAMPING = 10.0  # one step changes an entry by at most a tenth
# Beyond this size the pace per variable stays constant. A faster pace fits noise when the
# Hessian is far from diagonal.
_PACED_SIZE = 1000


def reshape(diagonal: Array, step: Array, change: Array) -> Array:
    """Move `diagonal`, up to a factor, towards one that maps `change` to `step`."""
    p, q = _shares(diagonal * change * change), _shares(step / diagonal * step)
    inertia = _DAMPING * (p + q) + min(1.0, _PACED_SIZE / step.size)
    return diagonal * ((inertia + q) / (inertia + p))


def _shares(terms: Array) -> Array:
    return terms * safe_divide(1.0, jnp.sum(terms))
