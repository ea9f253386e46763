"""Square roots of `rows @ rows.T` and of its inverse, against NumPy's decompositions."""

import jax
import numpy as np
import pytest

from lbfgs_jax._batch.cpu.kernel import fits_one_kernel
from lbfgs_jax._linalg import roots

SIZE = 6
find_root = jax.jit(roots.find_root, static_argnums=1)
invert = jax.jit(roots.invert, static_argnums=1)


def draw(condition):
    rng = np.random.default_rng(0)
    left, _, right = np.linalg.svd(rng.normal(size=(SIZE, 30)), full_matrices=False)
    return left * np.geomspace(1, 1 / condition, SIZE) @ right


def dense(inverse):
    directions, weights = (np.asarray(part, float) for part in inverse)
    return directions.T * weights @ directions


def check_root(rows):
    """The errors grow with the condition number of the rows, not with its square."""
    eps = float(np.finfo(rows.dtype).eps)
    factor, norms, inverse = find_root(rows, eps**0.75)
    lengths = np.linalg.norm(rows.astype(float), axis=1)
    units = rows / lengths[:, None]
    np.testing.assert_allclose(norms, lengths, rtol=10 * eps)
    tolerance = 100 * eps * np.linalg.cond(units)
    expected = np.linalg.svd(units, compute_uv=False)
    found = np.linalg.svd(np.asarray(factor, float), compute_uv=False)
    np.testing.assert_allclose(found, expected, rtol=tolerance)
    np.testing.assert_allclose(factor @ factor.T, units @ units.T, atol=20 * eps)
    pseudo = np.linalg.pinv(units)
    expected = pseudo.T @ pseudo
    np.testing.assert_allclose(dense(inverse), expected, atol=tolerance * expected.max())


def test_a_root_keeps_the_digits_of_the_rows(dtype):
    for condition in (3, np.finfo(dtype).eps ** -0.55):
        check_root(draw(condition).astype(dtype))


def test_an_accelerator_finds_the_same_root(as_on_an_accelerator):
    for condition in (3, 1e9):
        check_root(draw(condition))


def test_rows_whose_squares_overflow_or_underflow():
    for scales in (1e25, 1e-25, np.geomspace(1e-25, 1e25, SIZE)[:, None]):
        check_root((scales * draw(3)).astype("float32"))


def test_dependent_and_zero_rows_are_left_out():
    rows, kept = draw(3), np.array([True, True, False, True, False, True])
    rows[2], rows[4] = rows[0] - 2 * rows[1], 0
    factor, norms, inverse = find_root(rows, 1e-12)
    root = norms[:, None] * factor
    np.testing.assert_allclose(root @ root.T, rows @ rows.T, atol=1e-14)
    np.testing.assert_array_equal(inverse.weights > 0, kept)
    np.testing.assert_allclose(inverse.directions[2] @ factor, 0, atol=1e-14)
    expected = np.linalg.inv(factor[kept] @ factor[kept].T)
    np.testing.assert_allclose(dense(inverse)[np.ix_(kept, kept)], expected, atol=1e-12)


def test_each_problem_of_a_batch_takes_its_own_way():
    batch = np.stack([draw(3), draw(1e9)])
    together = jax.jit(jax.vmap(lambda rows: roots.find_root(rows, 1e-12)))(batch)
    variances = lambda root: root.inverse.between(np.eye(SIZE), np.eye(SIZE))
    for rows, own in zip(batch, jax.vmap(variances)(together)):
        np.testing.assert_allclose(own, variances(find_root(rows, 1e-12)), rtol=1e-5)


@pytest.mark.parametrize("least, rank", [(0.9e-3, 2), (1.1e-3, 1)])
def test_a_row_is_left_out_by_its_distance_from_the_span(least, rank):
    assert np.count_nonzero(invert(np.array([[1, 0], [1, 1e-3]]), least).weights) == rank


def test_products_with_the_inverse():
    rows, (left, right) = draw(10), np.random.default_rng(1).normal(size=(2, 3, SIZE))
    inverse, expected = invert(rows, 0.0), np.linalg.inv(rows @ rows.T)
    np.testing.assert_allclose(inverse.times(left[0]), expected @ left[0], rtol=1e-10)
    np.testing.assert_allclose(inverse.between(left, right), np.diag(left @ expected @ right.T))


def test_it_fits_one_kernel():
    assert fits_one_kernel(jax.make_jaxpr(lambda rows: roots.find_root(rows, 0.0))(draw(3)).jaxpr)
