"""Objectives that several test files share."""

import jax
import jax.numpy as jnp
import numpy as np


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def bowl(x, centre):
    """Strictly convex, not quadratic, unevenly curved, and least at `centre`."""
    offset = x - centre
    weights = np.arange(1, x.size + 1).astype(x.dtype)
    return jnp.sum(weights * (jnp.sqrt(1 + offset**2) + offset**2)) + jnp.sum(offset) ** 2 / 4


def quadratic(x, hessian, linear):
    return 0.5 * x @ hessian @ x - linear @ x


def random_hessian(rng, size, condition=100.0):
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return basis * np.geomspace(1, condition, size) @ basis.T


def counted(fun, calls):
    """`fun`, noting the number of points in each call."""

    def note(x):
        calls.append(x.size // x.shape[-1])
        return np.zeros(x.shape[:-1])

    def wrapped(x, *args):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        frozen = jax.lax.stop_gradient(x)
        return fun(x, *args) + jax.pure_callback(note, shape, frozen, vmap_method="expand_dims")

    return wrapped
