"""Conjugate directions, against NumPy's eigenvalues."""

import jax
import numpy as np
import pytest

from lbfgs_jax._optimality.conjugation import conjugate
from tests.support.oracles import quadratic

run = jax.jit(lambda matrix, is_first: conjugate(matrix, is_first, 0 * matrix[0], 1e-12))
EVERY = np.ones(6, bool)


@pytest.mark.parametrize(
    "spectrum", [[1, 2, 3, 4, 5, 6], [3, 1, -2, -1e-3, 5, 1], [4, 1, -1, 0, 0, 2]]
)
def test_they_diagonalise_and_keep_the_inertia_in_any_units(spectrum):
    for seed in range(10):
        units = 10 ** np.random.default_rng(seed).uniform(-4, 4, 6) if min(spectrum) > 0 else 1
        matrix = quadratic(spectrum, seed)[1] * np.outer(units, units)
        mixes, curvatures, is_resolved = run(matrix, EVERY)
        np.testing.assert_allclose(mixes @ matrix @ mixes.T, np.diag(curvatures), atol=1e-11)
        assert sorted(np.sign(curvatures) * is_resolved) == sorted(np.sign(spectrum))


def test_a_diagonal_of_zeros_hides_no_negative_curvature():
    matrix = np.kron(np.diag([1.0, -2, 3]), [[0, 1], [1, 0]])
    mixes, curvatures, is_resolved = run(matrix, EVERY)
    assert is_resolved.all() and np.sum(curvatures < 0) == 3
    np.testing.assert_allclose(mixes @ matrix @ mixes.T, np.diag(curvatures), atol=1e-14)


def test_the_first_rows_span_their_own_block():
    matrix, is_first = quadratic([3, 1, -2, 2, 5, 1])[1], np.arange(6) % 2 == 0
    mixes, curvatures, _ = map(np.asarray, run(matrix, is_first))
    assert not mixes[is_first][:, ~is_first].any()
    block = mixes[is_first][:, is_first]
    inverse = block.T / curvatures[is_first] @ block
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix[is_first][:, is_first]), atol=1e-12)
