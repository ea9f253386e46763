"""Curves for the tests of `fit`, and their fits by other means."""

import jax.numpy as jnp
import numpy as np
import scipy.optimize

T = np.linspace(0, 4, 30)
START = {"floor": 0.1, "height": 1.0, "rate": 1.0}
NOISE = 0.05


def decay(p, t):
    return p["height"] * jnp.exp(-p["rate"] * t) + p["floor"]


def plain_decay(t, floor, height, rate):
    return height * np.exp(-rate * t) + floor


def simulate(*shape, rate=None, seed=0):
    rng = np.random.default_rng(seed)
    floors, heights, rates = rng.uniform(0.7, 2, (3, *shape, 1))
    curves = plain_decay(T, floors / 4, heights, rate or rates)
    return curves + NOISE * rng.normal(size=curves.shape)


def by_curve_fit(y, t=T, sigma=None, **options):
    """The parameters and their covariance."""
    kept = ~np.isnan(y + t)
    if sigma is not None:
        options |= dict(sigma=np.broadcast_to(sigma, y.shape)[kept], absolute_sigma=True)
    start = list(START.values())
    return scipy.optimize.curve_fit(
        plain_decay, t[kept], y[kept], start, xtol=1e-15, ftol=1e-15, **options
    )


def columns(tree):
    """The leaves of a dictionary side by side, in the order of their names."""
    return np.stack(np.broadcast_arrays(*(tree[name] for name in sorted(tree))), axis=-1)
