"""The Cholesky factorisation, against NumPy's."""

import jax
import numpy as np
import pytest

from lbfgs_jax._batch.cpu.kernel import fits_one_kernel
from lbfgs_jax._linalg import cholesky
from tests.support.objectives import random_hessian

SIZE = 8
factorise = jax.jit(cholesky.factorise, static_argnames=["stops", "pivoting"])
inverse_factor = jax.jit(cholesky.inverse_factor)


def indefinite(rng):
    axes = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
    return axes * np.append(-0.1, 10 ** rng.uniform(-2, 2, SIZE - 1)) @ axes.T


@pytest.mark.parametrize("stops", [False, True])
def test_the_factor_of_a_definite_matrix_and_its_inverse(stops, dtype):
    matrix = random_hessian(np.random.default_rng(0), SIZE)
    factor, inverse, is_complete, _ = factorise(matrix.astype(dtype), stops=stops)
    lower, tolerance = np.linalg.cholesky(matrix), 1e3 * np.finfo(dtype).eps
    assert is_complete and factor.dtype == inverse.dtype == dtype
    np.testing.assert_allclose(factor, lower.T, atol=tolerance)
    np.testing.assert_allclose(inverse, np.linalg.inv(lower), atol=tolerance)


@pytest.mark.parametrize("platform", ["cpu", "accelerator"])
def test_each_platform_tells_a_definite_matrix(platform, as_on_an_accelerator, monkeypatch):
    if platform == "cpu":
        monkeypatch.setattr(cholesky, "either_form", lambda in_steps, at_once: in_steps())
    invert = jax.jit(lambda matrix, least: cholesky.definite_inverse_factor(matrix, least))
    rng = np.random.default_rng(1)
    matrix = random_hessian(rng, SIZE)
    least = np.diag(np.linalg.cholesky(matrix)).min() ** 2
    factor, is_definite = invert(matrix, 0.99 * least)
    np.testing.assert_allclose(factor.T @ factor, np.linalg.inv(matrix), atol=1e-10)
    assert is_definite and not invert(matrix, 1.01 * least)[1]
    assert not invert(indefinite(rng), 0.0)[1] and not invert(np.nan * matrix, 0.0)[1]


def test_an_indefinite_matrix_gives_a_direction_of_negative_curvature():
    rng = np.random.default_rng(6)
    for _ in range(50):
        matrix = indefinite(rng)
        _, is_definite, downward = map(np.asarray, inverse_factor(matrix))
        assert not is_definite and not factorise(matrix).is_complete
        assert downward @ matrix @ downward < 0


@pytest.mark.parametrize("noise, is_dependent", [(1e-3, True), (1.0, False)])
def test_a_small_pivot_gives_the_residual_of_a_regression_at_any_scale(noise, is_dependent):
    rng = np.random.default_rng(7)
    rows, scales = rng.normal(size=(SIZE, 40)), 10 ** rng.uniform(-30, 30, SIZE)
    rows[5] = rows[1] - rows[3] + noise * rows[5]
    scaled = scales[:, None] * rows
    gram = scaled @ scaled.T
    _, is_independent, mix = inverse_factor(gram, 0.01 * np.diag(gram))
    assert is_independent != is_dependent
    if is_dependent:
        residual = rows[5] - np.linalg.lstsq(rows[:5].T, rows[5])[0] @ rows[:5]
        np.testing.assert_allclose(mix @ scaled / scales[5], residual, atol=1e-12)


@pytest.mark.parametrize("rank", [0, 1, 5, SIZE])
def test_pivoting_finds_an_orthonormal_basis_from_products(rank):
    rng = np.random.default_rng(rank)
    rows = rng.normal(size=(SIZE, rank)) @ rng.normal(size=(rank, 20)) / 10
    factor, mixing, is_complete, _ = map(np.asarray, factorise(rows @ rows.T, 1e-13, pivoting=True))
    basis = mixing @ rows
    assert is_complete == (rank == SIZE)
    np.testing.assert_allclose(basis @ basis.T, np.diag(np.arange(SIZE) < rank), atol=1e-9)
    np.testing.assert_allclose(factor.T @ basis, rows, atol=1e-9)


@pytest.mark.parametrize("kept", [SIZE, SIZE - 1])
def test_signs_invert_a_saddle_but_for_a_row_lost_in_rounding(kept):
    rng, signs = np.random.default_rng(2), np.repeat([-1.0, 1.0], SIZE // 2)
    upper = np.triu(rng.normal(size=(SIZE, SIZE)), 1) + np.diag(2.0 * (np.arange(SIZE) < kept))
    saddle = 1e20 * upper.T * signs @ upper
    _, inverse, is_complete, _ = factorise(saddle, 1e-14, signs=signs)
    expected = np.pad(np.linalg.inv(saddle[:kept, :kept]), (0, SIZE - kept))
    assert is_complete == (kept == SIZE)
    np.testing.assert_allclose(inverse.T * signs @ inverse, expected, atol=1e-30)


@pytest.mark.parametrize(
    "option", [{}, {"stops": True}, {"pivoting": True}, {"signs": np.ones(20)}]
)
def test_it_fits_one_kernel(option):
    traced = jax.make_jaxpr(lambda matrix: cholesky.factorise(matrix, **option))(np.eye(20))
    assert fits_one_kernel(traced.jaxpr)
