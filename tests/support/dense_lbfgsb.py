"""L-BFGS-B's step with a dense matrix and plain loops, as a truth for the tests."""

import numpy as np


def bfgs_matrix(steps, changes, scale):
    matrix = scale * np.eye(steps.shape[1])
    for s, y in zip(steps, changes, strict=True):
        bent = matrix @ s
        matrix += np.outer(y, y) / (s @ y) - np.outer(bent, bent) / (s @ bent)
    return matrix


def cauchy_point(matrix, grad, below, above):
    """The first local minimiser along the projected path, and its free variables."""
    wall = np.where(grad > 0, below, above)
    breaks = np.divide(wall, -grad, out=np.full(grad.size, np.inf), where=grad != 0)
    breaks[(grad == 0) & ((below == 0) | (above == 0))] = 0
    time = 0.0
    for end in np.unique(np.append(breaks[breaks > 0], np.inf)):
        velocity = np.where(breaks > time, -grad, 0)
        bent = matrix @ velocity
        slope = grad @ velocity + np.clip(-time * grad, below, above) @ bent
        if slope >= 0:
            break
        time = min(time - slope / (velocity @ bent), end)
        if time < end:
            break
    return np.clip(-time * grad, below, above), breaks > time


def step(matrix, grad, below, above):
    """The step of an iteration, and whether the projection of 2011 was kept."""
    cauchy, free = cauchy_point(matrix, grad, below, above)
    move = np.zeros_like(grad)
    residual = grad + matrix @ cauchy
    move[free] = -np.linalg.solve(matrix[np.ix_(free, free)], residual[free])
    projected = np.clip(cauchy + move, below, above)
    if grad @ projected < 0:
        return projected, True
    room = np.where(move > 0, above, below) - cauchy
    share = np.min(room[move != 0] / move[move != 0], initial=1.0)
    return cauchy + share * move, False
