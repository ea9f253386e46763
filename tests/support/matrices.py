"""Feed steps to a line-search method, and read off its inverse Hessian as a dense matrix."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from lbfgs_jax._matrices.pair import Pair
from tests.support.objectives import random_hessian

SIZE = 14
STEPS = 11  # a ring of 3 or 4 wraps twice, and no ring ends where it began


@functools.partial(jax.jit, static_argnums=0)
def _learn(method, memory, s, y, gradient, length):
    memory = method.update(memory, Pair.of(s, y, gradient, length))
    return memory, jax.vmap(lambda v: method.apply(memory, v))(jnp.eye(s.size, dtype=s.dtype)).T


class Learner:
    """One of our methods, with the `H` and `update` of the dense forms. `H` starts as I."""

    def __init__(self, method, size=SIZE, dtype="float64"):
        self.method, self.dtype, self.H = method, np.dtype(dtype), np.eye(size)
        self.memory = method.empty_memory(jnp.zeros(size, dtype), None)

    def update(self, s, y, length=0.7, gradient=None):
        if gradient is None:
            gradient = -np.linalg.solve(self.H, s) / length
        pair = (np.asarray(part, self.dtype) for part in (s, y, gradient, length))
        self.memory, H = _learn(self.method, self.memory, *pair)
        assert H.dtype == self.dtype
        self.H = np.asarray(H, float)

    def clear(self, scale):
        self.memory = self.method.clear(self.memory, jnp.asarray(scale, self.dtype))
        self.H = np.asarray(self.method.apply(self.memory, jnp.ones(len(self.H), self.dtype)))
        self.H = np.diag(self.H.astype(float))


def random_pairs(seed, count=STEPS, size=SIZE, curvature=1.0):
    """Steps that overlap, through a Hessian that drifts: no formula meets a special case."""
    rng = np.random.default_rng(seed)
    hessian, s, pairs = random_hessian(rng, size), rng.normal(size=size), []
    for _ in range(count):
        s = 0.6 * s + rng.normal(size=size)
        drifted = rng.uniform(0.5, 2) * (hessian + random_hessian(rng, size, 10))
        pairs.append((s, curvature * drifted @ s))
    return pairs


def distance(matrix, reference):
    return np.linalg.norm(matrix - reference) / np.linalg.norm(reference)


def assert_same_matrices(ours, reference, pairs, tolerance=1e-9):
    for index, (s, y) in enumerate(pairs):
        ours.update(s, y)
        reference.update(s, y)
        assert distance(ours.H, reference.H) < tolerance, f"after update {index + 1}"


def assert_secant_and_definite(ours, pairs, tolerance=1e-9):
    for s, y in pairs:
        ours.update(s, y)
        assert distance(ours.H @ y, s) < tolerance
        assert distance(ours.H.T, ours.H) < tolerance
        assert np.linalg.eigvalsh(ours.H)[0] > 0


def assert_clearing_forgets(method):
    used, fresh = Learner(method), Learner(method)
    for pair in random_pairs(0):
        used.update(*pair)
    for learner in (used, fresh):
        learner.clear(0.25)
        np.testing.assert_array_equal(learner.H, 0.25 * np.eye(SIZE))
    assert_same_matrices(used, fresh, random_pairs(1), 1e-12)


def descend_exactly(ours, seed):
    """The gradient's norms, relative to the first, under exact line searches on a quadratic."""
    rng = np.random.default_rng(seed)
    # Evenly spaced eigenvalues keep conjugate gradients from amplifying rounding.
    hessian, gradient = np.diag(np.linspace(1, 30, SIZE)), rng.normal(size=SIZE)
    norms = [np.linalg.norm(gradient)]
    for _ in range(SIZE):
        direction = -ours.H @ gradient
        length = -(gradient @ direction) / (direction @ hessian @ direction)
        s = length * direction
        ours.update(s, hessian @ s, length)
        gradient = gradient + hessian @ s
        norms.append(np.linalg.norm(gradient))
    return np.array(norms[1:]) / norms[0]
