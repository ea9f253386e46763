"""When the descent hands over to Newton steps. Too soon or too late costs time, and no more."""

import jax.numpy as jnp
from jax import Array, lax

from lbfgs_jax._constraints.scaling import Scaling
from lbfgs_jax._linalg.vectors import dot, max_abs
from lbfgs_jax._methods.levenberg_marquardt import find_norms
from lbfgs_jax._problem.evaluation import Evaluation
from lbfgs_jax._solver.certify import is_matrix_free
from lbfgs_jax._solver.machine import Machine
from lbfgs_jax._solver.state import Events, State

# The next step's length and its decrease, relative to x and to the value, at which Newton steps
# finish the work. Without a factor they cost more, and the method goes on for longer.
_SHORT, _SLIGHT, _SLIGHT_IF_MATRIX_FREE = 2e-4, 1e-6, 1e-9
_LEVEL = 3e-3  # of the gradient. In other units the hand-over only comes a little later.
_TOO_LONG = 1e4  # times the way to the minimum, for the first step of a run that starts there
_LONG_RUN = 10, 100  # iterations for each variable, and beyond, after which Newton's are cheaper
_LONG_FIT = 30_000  # products, likewise: large residuals make Gauss-Newton steps slow


def is_nearly_there(
    machine: Machine, old: State, new: State, trial: Evaluation, events: Events, scaling: Scaling
) -> Array:
    """After the tick that took `trial` in."""
    (x, value, grad), eps = new.here, machine.resolution
    step, root = new.trial - x, getattr(new.method, "root", None)
    norms = find_norms(new.method)
    is_fit, is_large = norms is not None, is_matrix_free(x.size, root, machine.method.takes_rows)
    slight = max(_SLIGHT_IF_MATRIX_FREE if is_large else _SLIGHT, 64 * eps)
    gain, fall = jnp.abs(dot(grad, step)), jnp.maximum(jnp.abs(value), new.origin[0] - value)
    is_slight = gain <= slight * jnp.abs(value)
    # On the way to a minimum of zero, each step promises all that is left.
    is_slight |= (2 * gain > jnp.abs(value)) & (gain <= slight**0.5 * fall)
    # A trial that has been cut short says little of what is left. Nor does a model that has yet to
    # learn the soft directions, which a gradient that is still large gives away.
    is_slight &= (events.moved | old.is_anchor) & (is_fit or new.optimality <= _LEVEL)
    is_slight |= gain <= eps * jnp.abs(value)

    def look() -> Array:
        weigh = (lambda vector: norms * vector) if is_fit else scaling.of_x
        length, size = max_abs(weigh(step)), max_abs(weigh(x))
        stride = length if is_fit else jnp.maximum(length, max_abs(weigh(x - old.here.x)) / 10)
        size_at_zero = jnp.sqrt(fall) if is_fit else 1
        is_near = is_slight & (stride <= _SHORT * jnp.maximum(size, size_at_zero))
        # The first trial of a start at the solution shows a parabola whose minimum is at hand.
        first, change = trial.x - old.here.x, trial.value - old.here.value
        rise = dot(trial.grad - old.here.grad, first)
        is_there = (_TOO_LONG * jnp.abs(dot(old.here.grad, first)) < rise) & (rise < 8 * change)
        return is_near | (length <= eps**0.75 * size) | (is_there & (old.evaluations == 1))

    # Most ticks are spared these passes over x.
    may_be_near = is_slight | (new.iterations == 0) | is_fit
    is_near = lax.cond(may_be_near, look, lambda: is_slight)
    if root is None:  # which keeps more digits of a narrow valley than a Hessian does
        is_near |= new.iterations > _LONG_RUN[0] * x.size + _LONG_RUN[1]
    if machine.method.needs_products:
        is_near |= new.method.products > _LONG_FIT
    is_feasible = machine.method.is_feasible(new.method)
    if is_feasible is None:
        return is_near
    return is_near & (is_feasible | (events.moved & (new.optimality < jnp.inf)))
