"""The fourteen square systems of Moré, Garbow and Hillstrom, "Testing unconstrained optimization
software" (1981), in the sizes of their tables."""

import jax
import jax.numpy as jnp
import numpy as np


def rosenbrock(x):
    return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def powell_singular(x):
    a, b, c, d = x
    return jnp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def powell_badly_scaled(x):
    return jnp.stack([1e4 * x[0] * x[1] - 1, jnp.sum(jnp.exp(-x)) - 1.0001])


def wood(x):
    a, b, c, d = x
    first, second = b - a**2, d - c**2
    return jnp.stack(
        [
            -200 * a * first - (1 - a),
            200 * first + 20.2 * (b - 1) + 19.8 * (d - 1),
            -180 * c * second - (1 - c),
            180 * second + 20.2 * (d - 1) + 19.8 * (b - 1),
        ]
    )


def helical_valley(x):
    turn = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + (x[0] < 0) / 2
    return jnp.stack([10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def watson(x):
    powers = np.vander(np.arange(1, 30) / 29, x.size, increasing=True)

    def half_sum(x):
        misses = powers[:, :-1] @ (np.arange(1, x.size) * x[1:]) - (powers @ x) ** 2 - 1
        return (misses @ misses + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2) / 2

    return jax.grad(half_sum)(x)


def chebyquad(x):
    rows = [jnp.ones_like(x), 2 * x - 1]
    while len(rows) <= x.size:
        rows.append(2 * rows[1] * rows[-1] - rows[-2])
    integrals = [0 if k % 2 else 1 / (1 - k * k) for k in range(1, x.size + 1)]
    return jnp.mean(jnp.stack(rows[1:]), axis=1) - np.array(integrals)


def brown_almost_linear(x):
    return jnp.append(x[:-1] + jnp.sum(x) - (x.size + 1), jnp.prod(x) - 1)


def grid(size):
    return np.arange(1, size + 1) / (size + 1)


def boundary_value(x):
    t, padded = grid(x.size), jnp.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:] + t[0] ** 2 * (x + t + 1) ** 3 / 2


def integral_equation(x):
    t = grid(x.size)
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] * kernel @ (x + t + 1) ** 3 / 2


def trigonometric(x):
    return x.size - jnp.sum(jnp.cos(x)) + np.arange(1, x.size + 1) * (1 - jnp.cos(x)) - jnp.sin(x)


def variably_dimensioned(x):
    numbers = np.arange(1, x.size + 1)
    total = jnp.sum(numbers * (x - 1))
    return x - 1 + numbers * total * (1 + 2 * total**2)


def broyden_tridiagonal(x):
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(x):
    band = np.tri(x.size, k=1) - np.tri(x.size, k=-6) - np.eye(x.size)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


SYSTEMS = [
    (rosenbrock, np.array([-1.2, 1])),
    (powell_singular, np.array([3.0, -1, 0, 1])),
    (powell_badly_scaled, np.array([0.0, 1])),
    (wood, np.array([-3.0, -1, -3, -1])),
    (helical_valley, np.array([-1.0, 0, 0])),
    *((watson, np.zeros(size)) for size in (6, 9)),
    *((chebyquad, grid(size)) for size in range(5, 10)),  # with 8 there is no root
    *((brown_almost_linear, np.full(size, 0.5)) for size in (10, 30, 40)),
    (boundary_value, grid(10) * (grid(10) - 1)),
    *((integral_equation, grid(size) * (grid(size) - 1)) for size in (1, 10)),
    (trigonometric, np.full(10, 0.1)),
    (variably_dimensioned, 1 - np.arange(1, 11) / 10),
    (broyden_tridiagonal, -np.ones(10)),
    (broyden_banded, -np.ones(10)),
]


def list_starts(x0):
    """The standard one, and 10 and 100 times that. A start of zero becomes those numbers."""
    return np.stack([x0, *((x0 if x0.any() else 1 + x0) * factor for factor in (10, 100))])
