"""Least-squares problems of thousands of variables. Each is written for NumPy and for JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.signal
import numpy as np
import scipy.signal
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial


class Problem(NamedTuple):
    residuals: Callable  # of x and the array module
    x0: np.ndarray
    for_scipy: dict[str, Any]  # the sparsity, or an operator
    bounds: Any = None

    def by_jax(self, x):
        return self.residuals(x, jnp)


def _sparsity(columns, size):
    """From the variables that each residual reads."""
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    entries = np.ones(rows.size), (rows, columns.ravel())
    return {"jac_sparsity": scipy.sparse.csr_array(entries, shape=(len(columns), size))}


def sensors(count=3000, dtype="float64", seed=0):
    """Points in a square, from noisy distances to their neighbours and to a few anchors."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(size=(count + count // 50, 2))
    nearest = scipy.spatial.KDTree(places).query(places[:count], 11)[1]
    first, second = np.repeat(np.arange(count), 10), nearest[:, 1:].ravel()
    distances = np.linalg.norm(places[first] - places[second], axis=1)
    distances = (distances * (1 + 0.01 * rng.normal(size=first.size))).astype(dtype)
    anchors = places[count:].astype(dtype)

    def residuals(x, xp):
        points = xp.concatenate([x.reshape(-1, 2), anchors])
        return xp.sqrt(xp.sum((points[first] - points[second]) ** 2, axis=1)) - distances

    x0 = places[:count] + 0.1 * count**-0.5 * rng.normal(size=(count, 2))
    ends = np.stack([first, np.where(second < count, second, first)], axis=1)
    columns = (2 * ends[:, :, None] + np.arange(2)).reshape(-1, 4)
    return Problem(residuals, x0.ravel().astype(dtype), _sparsity(columns, 2 * count))


def bundle(points=2000, dtype="float64", seed=0, cameras=20):
    """Each point is seen by four cameras, with the camera model of Agarwal and others (2010).

    Nothing pins the scene's place, turn or size, so seven directions are flat.
    """
    rng = np.random.default_rng(seed)
    lenses = np.zeros((cameras, 9))
    lenses[:, :3] = 0.4 * rng.normal(size=(cameras, 3))
    lenses[:, 3:6] = [0, 0, -5] + 0.3 * rng.normal(size=(cameras, 3))
    lenses[:, 6] = 500 + 20 * rng.normal(size=cameras)
    truth = np.concatenate([lenses.ravel(), rng.uniform(-1.5, 1.5, 3 * points)])
    seen_by = np.argsort(rng.random((points, cameras)))[:, :4].ravel()
    seen = np.repeat(np.arange(points), 4)

    def project(x, xp):
        lens, point = (
            x[: 9 * cameras].reshape(-1, 9)[seen_by],
            x[9 * cameras :].reshape(-1, 3)[seen],
        )
        angle = xp.sqrt(xp.sum(lens[:, :3] ** 2, axis=1, keepdims=True))
        axis, cosine = lens[:, :3] / angle, xp.cos(angle)
        along = xp.sum(axis * point, axis=1, keepdims=True) * axis
        point = cosine * point + xp.sin(angle) * xp.cross(axis, point) + (1 - cosine) * along
        point = point + lens[:, 3:6]
        flat = -point[:, :2] / point[:, 2:]
        square = xp.sum(flat**2, axis=1, keepdims=True)
        return (lens[:, 6:7] * (1 + lens[:, 7:8] * square + lens[:, 8:] * square**2) * flat).ravel()

    pixels = (project(truth, np) + 0.5 * rng.normal(size=2 * seen.size)).astype(dtype)
    errors = np.r_[np.tile([0.01] * 3 + [0.05] * 3 + [5, 0, 0], cameras), np.full(3 * points, 0.05)]
    x0 = (truth + errors * rng.normal(size=truth.size)).astype(dtype)
    own = 9 * seen_by[:, None] + np.arange(9), 9 * cameras + 3 * seen[:, None] + np.arange(3)
    options = _sparsity(np.repeat(np.hstack(own), 2, axis=0), x0.size) | {"x_scale": "jac"}
    return Problem(lambda x, xp: project(x, xp) - pixels, x0, options)


def deblurring(side=128, dtype="float64", seed=0):
    """Discs under a Gaussian blur, with Tikhonov's penalty and no negative light."""
    rng, grid = np.random.default_rng(seed), np.mgrid[:side, :side].T / side
    discs = zip(rng.uniform(size=(12, 2)), rng.uniform(0.03, 0.15, 12), rng.uniform(0.3, 1, 12))
    image = sum(height * (np.linalg.norm(grid - at, axis=2) < size) for at, size, height in discs)
    line = np.exp(-(np.arange(-4, 5) ** 2) / 4.5)
    kernel, weight = (np.outer(line, line) / line.sum() ** 2).astype(dtype), 0.03

    def blur(x, xp=np):
        signal = scipy.signal if xp is np else jax.scipy.signal
        return signal.fftconvolve(x.reshape(side, side), kernel, "same").ravel()

    data = (blur(image) + 0.01 * rng.normal(size=image.size)).astype(dtype)
    operator = scipy.sparse.linalg.LinearOperator(
        (2 * data.size, data.size),
        lambda v: np.concatenate([blur(v), weight * v.ravel()]),
        lambda u: blur(u[: data.size]) + weight * u[data.size :].ravel(),
        dtype=dtype,
    )
    residuals = lambda x, xp: xp.concatenate([blur(x, xp) - data, weight * x])
    options = {"jac": lambda *_: operator, "bounds": (0, np.inf)}
    return Problem(residuals, np.maximum(data, 0.01), options, (0, np.inf))
