"""Two physics-informed networks, each with a solution that is known another way."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import qmc

VISCOSITY = 0.01 / np.pi  # of Raissi, Perdikaris and Karniadakis (2019)


class Pinn(NamedTuple):
    widths: tuple[int, ...]
    draw: Callable  # collocation points, from a generator
    loss: Callable  # of the layers and the points
    error: Callable  # of the layers: the relative L2 distance from the solution, on a grid


def initial_layers(widths, rng, dtype):
    return [
        (rng.normal(0, (2 / (a + b)) ** 0.5, (b, a)).astype(dtype), np.zeros((b, 1), dtype))
        for a, b in zip(widths, widths[1:])
    ]


def network(layers, x, y):
    hidden = jnp.stack([x, y])
    for weights, biases in layers[:-1]:
        hidden = jnp.tanh(weights @ hidden + biases)
    return (layers[-1][0] @ hidden + layers[-1][1])[0]


def _slope(function):
    return lambda z: jax.jvp(function, (z,), (jnp.ones_like(z),))[1]


def _distance(field, layers, x, y, truth):
    layers = jax.tree.map(lambda leaf: np.asarray(leaf, float), layers)
    return float(np.linalg.norm(field(layers, x, y) - truth) / np.linalg.norm(truth))


def _grid(second):
    return (axis.ravel() for axis in np.meshgrid(np.linspace(-1, 1, 256), second))


def velocity(layers, x, t):
    """It meets the initial and boundary conditions by construction."""
    return -jnp.sin(np.pi * x) + t * (1 - x * x) * network(layers, x, t)


def burgers_loss(layers, points):
    x, t = points
    along_x = lambda x: velocity(layers, x, t)
    u_t = _slope(lambda t: velocity(layers, x, t))(t)
    u_x, u_xx = _slope(along_x)(x), _slope(_slope(along_x))(x)
    return jnp.mean((u_t + along_x(x) * u_x - VISCOSITY * u_xx) ** 2)


def burgers_solution(x, t):
    """By the Cole-Hopf transform and Gauss-Hermite quadrature (Basdevant and others, 1986)."""
    nodes, weights = np.polynomial.hermite.hermgauss(200)
    angles = np.pi * (x[:, None] - np.sqrt(4 * VISCOSITY * t)[:, None] * nodes)
    weights = weights * np.exp(-np.cos(angles) / (2 * np.pi * VISCOSITY))
    return -np.sum(weights * np.sin(angles), axis=1) / np.sum(weights, axis=1)


def burgers_error(layers):
    x, t = _grid(np.linspace(0, 1, 51))
    return _distance(velocity, layers, x, t, burgers_solution(x, t))


def burgers_points(rng):
    """Evenly in time, and ever denser towards the shock at x = 0."""
    u, t = qmc.Sobol(2, seed=rng).random(2048).T
    return np.stack([np.sinh(4 * (2 * u - 1)) / np.sinh(4), t])


def wave(layers, x, y):
    return (1 - x * x) * (1 - y * y) * network(layers, x, y)


def helmholtz_solution(x, y):
    return jnp.sin(np.pi * x) * jnp.sin(2 * np.pi * y)


def helmholtz_loss(layers, points):
    x, y = points
    u_xx = _slope(_slope(lambda x: wave(layers, x, y)))(x)
    u_yy = _slope(_slope(lambda y: wave(layers, x, y)))(y)
    source = (1 - 5 * np.pi**2) * helmholtz_solution(x, y)
    return jnp.mean((u_xx + u_yy + wave(layers, x, y) - source) ** 2)


def helmholtz_error(layers):
    x, y = _grid(np.linspace(-1, 1, 51))
    return _distance(wave, layers, x, y, helmholtz_solution(x, y))


def helmholtz_points(rng):
    """Denser towards the edges, where a network is least held."""
    return np.cos(np.pi * qmc.Sobol(2, seed=rng).random(1024).T)


PINNS = {
    "burgers": Pinn((2, 12, 12, 12, 1), burgers_points, burgers_loss, burgers_error),
    "helmholtz": Pinn((2, 16, 16, 1), helmholtz_points, helmholtz_loss, helmholtz_error),
}
