"""Random convex programs built around a known solution, and their derivatives by NumPy."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from tests.support.objectives import random_hessian

ROWS = 7
KINDS = ["plain", "sparse", "repeated", "equal_bounds", "vertex", "pinched", "slack"]


class Program(NamedTuple):
    """Minimise `d H d / 2 + sum(quartic d^4) + slope d`, with `d = x - solution`.

    The limits are on `normals @ x`: first the bounds, then the rows.
    """

    hessian: np.ndarray
    quartic: np.ndarray
    slope: np.ndarray
    solution: np.ndarray
    normals: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    multipliers: np.ndarray
    active: np.ndarray  # the limits that the solution stays on when the slope changes


def make_program(seed, kind, size=6, has_rows=True):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    hessian = random_hessian(rng, size)
    # Eighths add up without rounding, so limits that are meant to meet do so in either dtype.
    eighths = lambda *shape: rng.integers(-16, 17, shape) / 8
    solution = eighths(size) * (rng.random(size) < 0.7)
    rows = eighths(ROWS, size)
    if kind == "sparse":
        rows *= rng.random(rows.shape) < 0.4
    sides = np.zeros(size + ROWS)
    sides[rng.choice(np.arange(1, size), size // 3, replace=False)] = rng.choice([-1, 1], size // 3)
    sides[size : size + 2] = rng.choice([-1, 1], 2)
    is_equality = np.arange(size + ROWS) == size
    is_idle = np.zeros(size + ROWS, bool)  # touched, with no multiplier
    quartic = rng.random(size) / 10

    if kind == "repeated":
        rows[2:6] = rows[0], -2 * rows[1], 3 * rows[0] - rows[1], 0 * rows[0]
        sides[size + 2 : size + 6] = 1, -sides[size + 1], -sides[size + 1], 1
        is_idle[size + 2 : size + 6] = is_equality[size + 2] = True
    elif kind == "equal_bounds":
        sides[0], is_equality[0] = rng.choice([-1, 1]), True
    elif kind == "vertex":  # more limits than variables, all of which one direction leaves
        inward = rng.normal(size=size)
        sides, is_equality[size] = -np.sign(np.r_[inward, rows @ inward]), False
    elif kind == "pinched":  # an equality written as two inequalities, with no force on it
        rows[3], sides[size + 2 : size + 4] = rows[2], (1, -1)
        is_idle[size + 2 : size + 4] = True
    elif kind == "slack":  # a variable with no curvature, which the first row determines
        hessian[0], hessian[:, 0], quartic[0], rows[0, 0] = 0, 0, 0, 1
    if not has_rows:
        sides[size:] = 0

    normals = np.concatenate([np.eye(size), rows])
    values, active = normals @ solution, sides != 0
    room = lambda: np.where(
        rng.random(len(values)) < 0.3, np.inf, rng.integers(2, 9, len(values)) / 8
    )
    lower = np.where((sides < 0) | is_equality, values, values - room())
    upper = np.where((sides > 0) | is_equality, values, values + room())
    multipliers = np.where(is_idle, 0, sides * rng.uniform(0.5, 2, len(sides)))
    slope = -multipliers @ normals
    return Program(hessian, quartic, slope, solution, normals, lower, upper, multipliers, active)


def exact_jacobians(program):
    """Of the solution by the slope, and by a shift of the whole feasible set."""
    size, normals = len(program.slope), scipy.linalg.orth(program.normals[program.active].T).T
    count = len(normals)
    kkt = np.block([[program.hessian, normals.T], [normals, np.zeros((count, count))]])
    right_sides = scipy.linalg.block_diag(-np.eye(size), normals)
    return np.split(np.linalg.solve(kkt, right_sides)[:size], 2, axis=1)


def has_unique_multipliers(program):
    return np.linalg.matrix_rank(program.normals[program.active]) == program.active.sum()


class Units(NamedTuple):
    objective: float
    variables: np.ndarray
    constraints: np.ndarray  # for the bounds too, where they are written as rows


def make_units(seed, size, dtype, objective=False, variables=False, rows=False):
    rng, extra = np.random.default_rng(seed), 3 * (dtype == "float64")
    draw = lambda decades, *shape: 10 ** (rng.uniform(-1, 1, shape) * (decades + extra))
    return Units(draw(9) ** objective, draw(6, size) ** variables, draw(6, size + ROWS) ** rows)
