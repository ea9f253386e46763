"""What the dense and the matrix-free form of a quadratic model have in common."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

RESOLVED = 8  # roundings of its terms, that a curvature must exceed
# Of the curvatures over a Newton step, in all. Those of a power or an exponential change by more.
MOST_CHANGE = 0.25


class NewtonStep(NamedTuple):
    move: Array
    target: Array  # where it leads, within the constraints
    decrement: Array  # twice the decrease that the model predicts
    is_sound: Array  # it has a solution, whose multipliers have the right signs
    multipliers: Any = None  # of the rows
    basis: Any = None  # along which to form the next Hessian
    keeps_active: Any = np.True_  # the constraints that the Hessian was reduced to
    products: Any = np.int32(0)
    is_venturing: Any = np.False_  # it follows a slope whose curvature is not to be trusted
    is_blocked: Any = np.False_  # it gains most by meeting a constraint
    is_damped: Any = np.False_  # by the trust radius


class Aim(NamedTuple):
    """Asks for a step that lowers the objective across a line, and makes no move along it."""

    line: Array
    weight: Array  # of the Newton step
    shift: Array  # of the point that it starts from


class Terms(NamedTuple):
    """On which a model is made."""

    products: Any  # that the budget has left
    multipliers: Any = None  # of the rows, in the Lagrangian
    radius: Any = np.inf  # of a step, relative to the size of x
    futile: Any = 0.0  # a gain that a search has looked for in vain
