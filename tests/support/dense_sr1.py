"""The formulas of Lu, "A study of the limited memory SR1 method in practice" (1996), in NumPy.

Matrices are dense. Steps and changes of gradient are rows, the oldest first.
"""

import numpy as np
import scipy.linalg
import scipy.optimize


def is_safe(matrix, step, change):
    """(2.17)."""
    residual = change - matrix @ step
    return abs(residual @ step) > 1e-7 * np.linalg.norm(residual) * np.linalg.norm(step)


def update(matrix, step, change):
    """(2.14), skipped where it is not safe."""
    if not is_safe(matrix, step, change):
        return matrix
    residual = change - matrix @ step
    return matrix + np.outer(residual, residual) / (residual @ step)


def optimal_scale(matrix, step, change):
    """Omega of Algorithm 4.1."""
    a, b, c = change @ np.linalg.solve(matrix, change), change @ step, step @ matrix @ step
    if b > a * (1 + 1e-12):  # rounding must not decide a tie
        return 1.0
    spread = np.sqrt(max((c / b) ** 2 - c / a, 0))
    psi = lambda theta: (c - b * theta) / (b * theta - a * theta**2)
    return 1 / max(c / b + spread, c / b - spread, key=psi)


def scaled_update(matrix, step, change):
    """(4.2), skipped where the curvature is negative."""
    if change @ step <= 0:
        return matrix
    return update(optimal_scale(matrix, step, change) * matrix, step, change)


def crossed(steps, changes):
    """W of (2.22). With the arguments exchanged, it is the W~ of (2.24)."""
    products = changes @ steps.T
    return np.triu(products) + np.triu(products, 1).T


def compact(steps, changes, gamma):
    """(2.20)."""
    q, kernel = changes - gamma * steps, crossed(steps, changes) - gamma * steps @ steps.T
    return gamma * np.eye(steps.shape[1]) + q.T @ np.linalg.solve(kernel, q)


def safe_order(steps, changes, gamma):
    """Algorithm 3.5: the pairs that are used, in their order of use."""
    order, used, candidate = list(range(len(steps))), 0, 0
    matrix = gamma * np.eye(steps.shape[1])
    while candidate < len(order):
        order[used], order[candidate] = order[candidate], order[used]
        pair = steps[order[used]], changes[order[used]]
        if is_safe(matrix, *pair):
            matrix, used, candidate = update(matrix, *pair), used + 1, used + 1
        else:
            candidate += 1
    return order[:used]


def largest_quotient(rows, kernel):
    """The largest eigenvalue of `inv(kernel) rows rows'`; NaN unless `kernel` is definite."""
    if np.linalg.eigvalsh(kernel)[0] <= 0:
        return np.nan
    return scipy.linalg.eigvalsh(rows @ rows.T, kernel)[-1]


def definite_edges(steps, changes):
    """The two numbers of Theorem 4.2, each NaN if its condition fails."""
    lower = 1 / largest_quotient(steps, crossed(steps, changes))
    return lower, largest_quotient(changes, crossed(changes, steps))


def initial_curvature(scaling, steps, changes, previous):
    """Gamma by (4.1), or by Algorithm 4.5 or 4.6."""
    lower, upper = definite_edges(steps, changes)
    edge = {"definite_small": 0.9 * lower, "definite_large": 1.1 * upper}.get(scaling, np.nan)
    if np.isfinite(edge):
        return edge
    s, y = steps[-1], changes[-1]
    if s @ y <= 0:
        return previous
    small, large = (s @ y) / (s @ s), (y @ y) / (s @ y)
    return {"small": small, "geometric": np.sqrt(small * large)}.get(scaling, large)


def decrease(matrix, gradient, step):
    """What the quadratic model gains by a step."""
    return -(gradient @ step + step @ matrix @ step / 2)


def exact_step(matrix, gradient, radius):
    """The model's minimiser within the radius, by an eigendecomposition as in Algorithm 2.5."""
    values, vectors = np.linalg.eigh(matrix)
    slopes, gaps = vectors.T @ gradient, values - min(values[0], 0)
    at = lambda shift: -slopes / (gaps + shift)
    least = 1e-13 * np.linalg.norm(gradient) / radius
    if np.linalg.norm(at(least)) > radius:
        excess = lambda log_shift: np.linalg.norm(at(np.exp(log_shift))) - radius
        bracket = np.log([least / 2, 2 * np.linalg.norm(gradient) / radius])
        return vectors @ at(np.exp(scipy.optimize.brentq(excess, *bracket, xtol=1e-14)))
    step = at(least)
    if values[0] < 0:  # the hard case
        step[0] = np.copysign(np.sqrt(radius**2 - step[1:] @ step[1:]), step[0])
    return vectors @ step
