"""Square systems, against NumPy."""

import jax
import numpy as np
import pytest

from lbfgs_jax._linalg.elimination import solve_square


@pytest.mark.parametrize("size", [1, 2, 7, 20])
def test_rows_in_any_units_and_a_zero_in_the_first_place(size):
    rng = np.random.default_rng(size)
    matrix, solution = rng.normal(size=(size, size)), rng.normal(size=size)
    matrix[0, 0] *= size == 1
    matrix *= 10 ** rng.uniform(-20, 20, (size, 1))
    found = jax.jit(solve_square)(matrix, matrix @ solution)
    np.testing.assert_allclose(found, solution, rtol=1e-10)


def test_a_singular_system_has_no_finite_solution():
    assert not np.isfinite(solve_square(np.array([[1.0, 2], [2, 4]]), np.array([1.0, 1]))).all()
